"""`cvxpsd demo` and `cvxpsd simulate`."""

import time
from pathlib import Path
from typing import Any

import numpy as np

import cvxpsd.plot as plot
from cvxpsd.cli import outputs
from cvxpsd.cli.flags import Given
from cvxpsd.cli.options import radar_keys
from cvxpsd.cli.pictures import PICTURES, figure, save
from cvxpsd.cli.terminal import say
from cvxpsd.radar.geometry import Radar, core_shape, from_keys
from cvxpsd.radar.io.writers.results import check_target
from cvxpsd.radar.io.writers.simulated import write_simulation
from cvxpsd.radar.pipeline import api
from cvxpsd.radar.simulation import simulator
from cvxpsd.radar.support.progress import progress
from cvxpsd.radar.toml import plain

_FEW = 500  # gates, which need no progress bar


def demo(output: Path | None, method: str, pulses: int, seed: int) -> None:
    output = output or outputs.for_picture(Path("demo.png"))
    check_target(output, PICTURES)
    radar = Radar.pawr()
    iq, truth = simulator.simulate(radar, pulses, seed=seed)
    say(f"Simulated a storm: {radar}, {pulses} pulses.")
    picture = figure("A simulated storm", (15, 4.8))
    top = float(10 * np.log10(truth.psd.max()))
    axes = picture.subplots(1, 4, sharey=True)
    plot.elevation_velocity(truth, axes[0], top=top, colorbar=False).set_title("Truth")
    own = "The default" if method == "refined" else f"Method {method}"
    for ax, title, name in (
        (axes[3], own, method),
        (axes[2], "The paper's method", "convex"),
        (axes[1], "Plain beamformer", "fourier"),
    ):
        api.estimate(iq, radar, name)  # the first run also prepares the radar
        began = time.perf_counter()
        spectra = api.estimate(iq, radar, name)
        seconds = time.perf_counter() - began
        error = float(abs(spectra.psd - truth.psd).sum() / truth.psd.sum())
        bias = float(10 * np.log10(spectra.power.sum() / truth.power.sum()))
        say(f"{name}: error (NMAE) {error:.3f}, power {bias:+.2f} dB, time {seconds:.3f} s")
        plot.elevation_velocity(spectra, ax, top=top, colorbar=ax is axes[3]).set(
            title=f"{title}\nerror {error:.2f}, power {bias:+z.1f} dB", ylabel=""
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
    output: Path | None, given: Given, pulses: int, flaws: str | None, chosen: dict[str, Any]
) -> None:
    output = output or outputs.for_simulation()
    check_target(output, (".nc", ".npz", ".npy", ".iwrf_ts"))
    name = given.radar_name or (None if {"wavelength", "prt"} <= set(plain(given.keys)) else "pawr")
    radar = from_keys(radar_keys(name, {}, given.keys))
    simulation = simulator.Simulator(radar, pulses, flaws=_flaws(flaws), **chosen)
    with progress("gates") as report:
        write_simulation(simulation, output, report if simulation.count > _FEW else lambda *_: None)
    shape = simulation.shape + core_shape(radar, pulses)
    say(f"wrote {output}: {chosen['scene']}, shape {shape}, {radar}")
