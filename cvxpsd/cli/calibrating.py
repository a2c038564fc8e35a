"""`cvxpsd calibrate`."""

from pathlib import Path

import numpy as np

import cvxpsd.plot as draw
from cvxpsd.cli import options
from cvxpsd.cli.flags import Given
from cvxpsd.cli.pictures import PICTURES, figure, save
from cvxpsd.cli.terminal import say
from cvxpsd.radar.io.writers import results
from cvxpsd.radar.pipeline.calibration import from_gates, sampled


def calibrate(
    file: Path, given: Given, output: Path, plot: Path | None, clutter: bool | float
) -> None:
    contents = options.opened(file, given)
    inputs = options.inputs(file, contents, given)
    for target, suffixes in ((output, (".toml",)), (plot, PICTURES)):
        if target is not None:
            results.check_target(target, suffixes, inputs)
    recording, radar = options.recording_and_radar(file, contents, given)
    size = radar.shape[0] * recording.sizes["pulse"]
    indices = sampled(tuple(recording.gates.values()), size)
    gates = (recording.load(tuple(slice(i, i + 1) for i in index)) for index in indices)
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
    total = np.prod(list(recording.gates.values()), dtype=int)
    say(f"{radar}, from {len(indices)} of {total} gates")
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
