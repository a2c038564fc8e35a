"""`cvxpsd calibrate`."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

from cvxpsd import plot as draw
from cvxpsd.cli import options as flag
from cvxpsd.cli.pictures import PICTURES, figure, save
from cvxpsd.cli.terminal import say
from cvxpsd.io.readers.formats import open_file
from cvxpsd.io.writers import results
from cvxpsd.pipeline.calibration import from_gates, sampled

EXAMPLES = """\b
Example:
  cvxpsd calibrate storm.nc -o site.toml --plot gains.png
  cvxpsd estimate storm.nc --radar site.toml -o spectra.nc
"""


def calibrate(
    file: flag.File,
    output: Annotated[Path, Option("--output", "-o", help="The radar's .toml file to write.")],
    plot: Annotated[Path | None, Option(help="A picture of the gains: .png, .pdf or .svg.")] = None,
    radar_name: flag.RadarName = None,
    wavelength: flag.Wavelength = None,
    prt: flag.Prt = None,
    elements: flag.Elements = None,
    spacing: flag.Spacing = None,
    angles: flag.Angles = None,
    mixing: flag.Mixing = None,
    polarizations: flag.Polarizations = None,
    var: flag.Var = None,
    axes: flag.Axes = None,
    dtype: flag.Dtype = None,
    shape: flag.Shape = None,
    subarray: flag.Subarray = None,
    clutter: flag.Clutter = False,
) -> None:
    """Learn the elements' gains and the noise from many gates of weather."""
    contents = open_file(file, dtype, shape)
    inputs = flag.inputs(file, contents, radar_name, mixing)
    for target, suffixes in ((output, (".toml",)), (plot, PICTURES)):
        if target is not None:
            results.check_target(target, suffixes, inputs)
    keys = flag.radar_keys(
        radar_name,
        flag.own_keys(file, contents, radar_name),
        wavelength=wavelength,
        prt=prt,
        elements=elements,
        spacing=spacing,
        angles=angles,
        mixing=mixing,
        polarizations=polarizations,
    )
    recording, radar = flag.recording_and_radar(file, contents, keys, var, axes, subarray=subarray)
    size = radar.shape[0] * recording.sizes["pulse"]
    places = sampled(tuple(recording.gates.values()), size)
    gates = (recording.load(tuple(slice(i, i + 1) for i in place)) for place in places)
    radar = from_gates(
        (iq.reshape(-1, radar.shape[0], iq.shape[-1]) for iq in gates), radar, clutter
    )

    if plot is not None:
        picture = figure(f"Gains from {file.name}", (9, 5.5))
        for ax, part in zip(picture.subplots(2, sharex=True), ("size", "phase"), strict=True):
            draw.gains(radar, ax, part=part).label_outer()
    with results.replacing(output) as scratch:
        scratch.write_text(radar.to_toml(), encoding="utf-8")
    if plot is not None:
        save(picture, plot)
    gains = radar.gains
    inverted = np.flatnonzero(abs(np.angle(gains)) > 0.75 * np.pi)
    usual = np.log(np.delete(gains, np.union1d(inverted, np.flatnonzero(gains == 0)).astype(int)))
    say(
        f"{radar}, from {len(places)} of {np.prod(list(recording.gates.values()), dtype=int)} gates"
    )
    say(
        f"gains: {20 / np.log(10) * usual.real.std():.2f} dB and"
        f" {np.rad2deg(usual.imag.std()):.1f}° rms; noise: "
        + " and ".join(f"{level:.4g}" for level in np.ravel(radar.noise))
    )
    for what, which in (("inverted", inverted), ("dead or noisy", np.flatnonzero(gains == 0))):
        if len(which):
            say(f"{what}, counted from 0: {', '.join(map(str, which))}")
    say("not known from weather: a gain common to all elements, and a tilt that moves the pointing")
    say("wrote " + " and ".join(str(path) for path in (output, plot) if path))
