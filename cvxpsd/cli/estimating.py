"""`cvxpsd estimate` and `cvxpsd info`."""

import math
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from typer import Exit

from cvxpsd.cli import options, outputs, summary
from cvxpsd.cli.flags import Given
from cvxpsd.cli.pictures import PICTURES, overview, save
from cvxpsd.cli.terminal import say
from cvxpsd.plot.detail import periodogram
from cvxpsd.radar.geometry import has_array, pulses_in_a_turn, wavelength_of
from cvxpsd.radar.io.readers.recording import arrange
from cvxpsd.radar.io.readers.stored import Contents
from cvxpsd.radar.io.writers import results, volume
from cvxpsd.radar.io.writers.cfradial import to_cfradial
from cvxpsd.radar.io.writers.moments import write_moments
from cvxpsd.radar.pipeline import api, dataset, settings, trees
from cvxpsd.radar.pipeline.fields import DISPLAYS, FIELDS
from cvxpsd.radar.pipeline.status import Status
from cvxpsd.radar.support.progress import progress
from cvxpsd.support import checks

# What CfRadial and a sweep's maps need.
_ON_MAPS = {"power", "noise", "status", "misfit_cause"}
_ON_MAPS |= {name for name, field in FIELDS.items() if field.cfradial}
_ON_MAPS |= {name for name, display in DISPLAYS.items() if display.in_overview}


class Targets(NamedTuple):
    """The files to write."""

    output: Path | None
    plot: Path | None
    cfradial: Path | None

    @property
    def ending(self) -> str:
        return self.output.suffix.lower() if self.output else ""

    def check(self, inputs: list[Path]) -> None:
        endings = (".nc", ".csv", ".zarr"), PICTURES, (".nc",)
        for target, suffixes in zip(self, endings, strict=True):
            if target is not None:
                results.check_target(target, suffixes, inputs)
        if self.output and self.cfradial and self.output.resolve() == self.cfradial.resolve():
            raise ValueError(f"-o and --cfradial must differ, got {self.output} for both")


def estimate(
    file: Path,
    given: Given,
    targets: Targets,
    chosen: dict[str, Any],
    noise: float | None,
    unfold: bool,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """`chosen` has the method and its settings."""
    sweeps = options.opened_sweeps(file, given)
    targets = targets if any(targets) else Targets(outputs.for_spectra(file), None, None)
    targets.check(options.inputs(file, sweeps[0], given))
    streaming = targets.ending == ".zarr"
    if scheduler is not None and (workers is not None or not streaming):
        raise ValueError("--scheduler needs -o NAME.zarr, and takes the place of --workers")
    if unfold and streaming:
        raise ValueError("--unfold needs -o NAME.nc; for a store, give it to cvxpsd plot or export")
    noise = None if noise is None else checks.number("--noise", noise, zero=True)
    workers = None if workers is None else checks.count("--workers", workers)
    works = [_work(file, contents, given, chosen, noise) for contents in sweeps]
    if targets.cfradial:
        wavelength_of(works[0].job.radar, "CfRadial")

    began = time.perf_counter()
    if targets.output is not None and streaming:
        try:
            with progress("gates") as report:
                volume.stream(works, targets.output, workers, scheduler, report)
        except KeyboardInterrupt:
            say("interrupted; run the same command again to resume", error=True)
            raise Exit(130) from None
        result = results.open_result(targets.output)
    else:
        result = _in_memory(works, targets, unfold, workers)
    seconds = time.perf_counter() - began
    parts = trees.parts_of(result)
    status, causes = (
        np.concatenate([part[name].values.ravel() for part in parts])
        for name in ("status", "misfit_cause")
    )
    api.warn_of_trouble(status, causes)
    if not streaming and (status == Status.BAD_DATA).all():
        raise ValueError(f"{file} has no gate with enough finite samples")

    _write(result, targets, file.name + (f", gate {given.gate}" if given.gate else ""))
    job = works[0].job
    pulses = works[0].recording.sizes["pulse"]
    what = job.radar if len(works) == 1 else f"{len(works)} sweeps"
    say(f"{what}, {pulses} pulses, {job.method}: {seconds:.2f} s")
    say(summary.statuses(status))
    for line in summary.one_gate(parts[0]) if status.size == 1 else ():
        say(line)
    say("wrote " + " and ".join(str(path) for path in targets if path))


def _work(
    file: Path, contents: Contents, given: Given, chosen: dict[str, Any], noise: float | None
) -> volume.Work:
    recording, radar = options.recording_and_radar(file, contents, given)
    return volume.Work(recording, *settings.plan(radar, recording.sizes["pulse"], **chosen), noise)


def _in_memory(
    works: list[volume.Work], targets: Targets, unfold: bool, workers: int | None
) -> xr.Dataset | xr.DataTree:
    """Only what is stored, drawn or unfolded is kept."""
    recording = works[0].recording
    radar = works[0].job.radar
    draws_spectra = targets.plot is not None and "sweep" not in recording.contents.coords
    keep = targets.ending == ".nc" or draws_spectra or unfold
    names = {name for work in works for name in work.job.blank(())}
    if not keep and math.prod(works[0].gates) > 1:
        names = names - {"psd"} if targets.ending == ".csv" else _ON_MAPS
    spectra, *_ = parts = volume.in_memory(works, workers, names)
    if len(parts) > 1:
        return trees.as_tree(parts)
    if unfold and not works[0].timing:
        spectra = dataset.unfold(spectra)
    if "psd" in names and spectra.power.size == radar.shape[0] == 1 and not pulses_in_a_turn(radar):
        spectra["periodogram"] = periodogram(spectra, recording.load())
    return spectra


def _write(result: xr.Dataset | xr.DataTree, targets: Targets, name: str) -> None:
    figure = overview(result, name) if targets.plot else None
    if targets.output is not None and targets.ending != ".zarr":
        with results.replacing(targets.output) as scratch:
            (write_moments if scratch.suffix == ".csv" else results.write_netcdf)(result, scratch)
    if targets.cfradial is not None:
        to_cfradial(result, targets.cfradial)
    if targets.plot is not None:
        save(figure, targets.plot)


def info(file: Path, given: Given) -> None:
    contents, *others = options.opened_sweeps(file, given)
    say(f"{file}: {contents.format}")
    for note in contents.notes:
        say(f"  {note}")
    for number, sweep in enumerate([contents, *others] if others else ()):
        say(f"  sweep {number}: {summary.sweep(sweep)}")
    for v in contents.variables:
        say(f"  {v.name}  {v.dtype}  {v.shape}" + (f"  {','.join(v.dims)}" if v.dims else ""))
    for each in contents.skipped:
        say(f"  not read: {each}")
    if "format_version" in contents.attrs and "method" in contents.attrs:
        say(f"This is a result of method {contents.attrs['method']}; see it with cvxpsd plot.")
        return
    keys = options.keys_for(file, contents, given)
    radar = None
    with suppress(ValueError):  # said below
        keys = arrange(file, contents, given.var, given.axes, None).radar_keys | keys
    try:
        radar = options.described(keys)
        say(f"radar: {radar}")
    except ValueError as error:
        say(f"radar: {'has ' + ', '.join(keys) + '; ' if keys else ''}{error}")
    try:
        array = has_array(radar) if radar else None
        both = keys.get("polarizations") == "HV"
        recording = arrange(file, contents, given.var, given.axes, array, both)
        say(f"I/Q: {recording.variable.name} as {recording.layout}, axes by {recording.settled_by}")
        if radar is not None:
            recording.check_fits(radar)
    except ValueError as error:
        if not any(v.dtype.kind in "iufcV" for v in contents.variables):
            raise
        say(f"I/Q: {error}")
