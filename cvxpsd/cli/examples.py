"""`cvxpsd demo` and `cvxpsd simulate`."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from cvxpsd import plot
from cvxpsd.cli import options as flag
from cvxpsd.cli.pictures import PICTURES, figure, save
from cvxpsd.cli.terminal import say
from cvxpsd.io.writers.iwrf import write_iwrf
from cvxpsd.io.writers.results import check_target, replacing, write_netcdf
from cvxpsd.pipeline import door, simulator
from cvxpsd.radar.geometry import Radar, channels, core_dims, from_keys
from cvxpsd.radar.simulation.echoes import SCENES
from cvxpsd.radar.simulation.flaws import Flaws

Pulses = Annotated[int, Option(help="In each gate.")]
Seed = Annotated[int, Option(help="The same seed gives the same samples.")]


def demo(
    output: Annotated[Path, Option("--output", "-o", "--plot", help="The picture.")] = Path(
        "demo.png"
    ),
    method: Annotated[str, Option(help="As for estimate.")] = "refined",
    pulses: Pulses = 64,
    seed: Seed = 0,
) -> None:
    """Simulate a storm on the paper's radar, estimate it, and draw truth beside estimate."""
    check_target(output, PICTURES)
    radar = Radar.pawr()
    iq, truth = simulator.simulate(radar, pulses, seed=seed)
    say(f"Simulated a storm: {radar}, {pulses} pulses. The first run compiles for a few seconds.")
    door.estimate(iq, radar, method)
    began = time.perf_counter()
    found = door.estimate(iq, radar, method)
    seconds = time.perf_counter() - began
    error = float(abs(found.psd - truth.psd).sum() / truth.psd.sum())
    bias = float(10 * np.log10(found.power.sum() / truth.power.sum()))
    say(f"{method}: error (NMAE) {error:.3f}, power {bias:+.2f} dB, time {seconds:.3f} s")
    picture, top = figure("A simulated storm", (11, 5)), float(10 * np.log10(truth.psd.max()))
    left, right = picture.subplots(1, 2, sharey=True)
    plot.elevation_velocity(truth, left, top=top, colorbar=False).set_title("Truth")
    plot.elevation_velocity(found, right, top=top).set(
        title=f"Estimate ({method}), NMAE {error:.2f}", ylabel=""
    )
    save(picture, output)
    say(f"wrote {output}")


def _flaws(text: str | None) -> dict[str, float]:
    pairs = [part.partition("=") for part in text.split(",")] if text else []
    try:
        return {name.strip(): int(v) if v.isdecimal() else float(v) for name, _, v in pairs}
    except ValueError:
        raise ValueError(f"--flaws must be like gains=5,spikes=2; got {text}") from None


def simulate(
    output: Annotated[
        Path, Option("--output", "-o", help=".nc or .npz, with radar and truth; .npy; or .iwrf_ts.")
    ] = Path("iq.nc"),
    radar_name: Annotated[
        str | None, Option("--radar", help="'pawr' (the default) or a TOML file.")
    ] = None,
    wavelength: flag.Wavelength = None,
    prt: flag.Prt = None,
    elements: flag.Elements = None,
    spacing: flag.Spacing = None,
    angles: flag.Angles = None,
    polarizations: flag.Polarizations = None,
    pulses: Pulses = 32,
    rays: Annotated[int | None, Option(help="How many, around the compass; else one.")] = None,
    gates: Annotated[int | None, Option(help="How many, spread over 30 km; else one.")] = None,
    scene: Annotated[str, Option(help=", ".join(SCENES) + ".")] = "storm",
    noise: Annotated[float, Option(help="Variance of a sample.")] = 2.5,
    seed: Seed = 0,
    continuous: Annotated[
        bool, Option("--continuous", help="Fill the sky between the angles.")
    ] = False,
    flaws: Annotated[
        str | None, Option(help=f"Such as gains=5,spikes=2; any of {', '.join(vars(Flaws()))}.")
    ] = None,
) -> None:
    """Write simulated I/Q. --wavelength and --prt alone make a single beam."""
    check_target(output, (".nc", ".npz", ".npy", ".iwrf_ts"))
    name = radar_name or (None if wavelength and prt else "pawr")
    flags = {
        "wavelength": wavelength,
        "prt": prt,
        "elements": elements,
        "spacing": spacing,
        "angles": angles,
        "polarizations": polarizations,
    }
    radar = from_keys(flag.radar_keys(name, {}, **flags))
    iq, truth = simulator.simulate(
        radar,
        pulses,
        scene=scene,
        noise=noise,
        gates=gates,
        rays=rays,
        seed=seed,
        continuous=continuous,
        flaws=_flaws(flaws),
    )
    iq, dims = (
        iq.astype(np.complex64),
        (*truth.noise.dims, *core_dims(radar)),
    )
    saved = truth.rename({name: f"true_{name}" for name in truth.data_vars})
    saved.attrs = {"title": "Simulated I/Q", "radar": radar.to_toml(), "seed": seed}
    metres = 30e3 * (np.arange(gates or 1) + 0.5) / (gates or 1)
    if gates is not None:
        saved.coords["range"] = "gate", metres, {"units": "m"}
    with replacing(output) as scratch:
        if scratch.suffix == ".nc":  # plain NetCDF has no complex type
            write_netcdf(saved.assign(I=(dims, iq.real), Q=(dims, iq.imag)), scratch)
        elif scratch.suffix == ".npz":
            arrays: dict[str, Any] = {
                str(name): value.values for name, value in saved.variables.items()
            }
            np.savez(scratch, iq=iq, axes=",".join(map(str, dims)), **arrays, **saved.attrs)
        elif scratch.suffix == ".iwrf_ts":
            with scratch.open("wb") as file:
                each = iq.reshape(rays or 1, gates or 1, channels(radar), -1)
                write_iwrf(file, replace(radar, noise=noise), each, len(each), metres)
        else:
            np.save(scratch, iq)
    say(f"wrote {output}: {scene}, shape {iq.shape}, {radar}")
