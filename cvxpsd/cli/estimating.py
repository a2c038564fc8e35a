"""`cvxpsd estimate` and `cvxpsd info`."""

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
from cvxpsd.cli.volumes import SweepTask, into_memory, into_zarr
from cvxpsd.plot.detail import periodogram
from cvxpsd.radar.geometry import has_array, pulses_in_a_turn, wavelength_of
from cvxpsd.radar.io.readers.recording import arrange
from cvxpsd.radar.io.writers import results
from cvxpsd.radar.io.writers.cfradial import to_cfradial
from cvxpsd.radar.io.writers.moments import write_moments
from cvxpsd.radar.pipeline import api, dataset, trees
from cvxpsd.radar.pipeline.fields import DISPLAYS, FIELDS
from cvxpsd.radar.pipeline.status import Status
from cvxpsd.radar.support.progress import progress
from cvxpsd.support import checks

# What CfRadial and a sweep's maps need.
_ON_MAPS = {"power", "total_power", "noise", "status", "misfit_cause"}
_ON_MAPS |= {"clutter_power", "clutter_order", "missing_pulses"}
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
    mask: bool,
) -> None:
    """`chosen` has the method and its settings."""
    contents = options.opened_sweeps(file, given)
    targets = targets if any(targets) else Targets(outputs.for_spectra(file), None, None)
    targets.check(options.inputs(file, contents[0], given))
    streaming = targets.ending == ".zarr"
    if scheduler is not None and (workers is not None or not streaming):
        raise ValueError("--scheduler needs -o NAME.zarr, and takes the place of --workers")
    if unfold and streaming:
        raise ValueError("--unfold needs -o NAME.nc; for a store, give it to cvxpsd plot or export")
    noise = None if noise is None else checks.number("--noise", noise, zero=True)
    workers = None if workers is None else checks.count("--workers", workers)
    sweeps = []
    for each in contents:
        recording, radar = options.recording_and_radar(file, each, given)
        sweeps.append(SweepTask.of(recording, radar, chosen, noise))
    job = sweeps[0].task.job
    if targets.cfradial:
        wavelength_of(job.radar, "CfRadial")

    began = time.perf_counter()
    if targets.output is not None and streaming:
        result = _in_zarr(sweeps, targets.output, workers, scheduler)
    else:
        result = _in_memory(sweeps, targets, unfold, workers)
    seconds = time.perf_counter() - began
    parts = trees.parts_of(result)
    status = np.concatenate([part.status.values.ravel() for part in parts])
    causes = np.concatenate([part.misfit_cause.values.ravel() for part in parts])
    api.warn_of_trouble(status, causes)
    if not streaming and (status == Status.BAD_DATA).all():
        raise ValueError(f"{file} has no gate with enough finite samples")

    _write(result, targets, file.name + (f", gate {given.gate}" if given.gate else ""), mask)
    what = job.radar if len(sweeps) == 1 else f"{len(sweeps)} sweeps"
    say(f"{what}, {sweeps[0].recording.sizes['pulse']} pulses, {job.method}: {seconds:.2f} s")
    say(summary.statuses(status))
    if status.size == 1:
        for line in summary.one_gate(parts[0]):
            say(line)
    say("wrote " + " and ".join(str(path) for path in targets if path))


def _in_zarr(
    sweeps: list[SweepTask], path: Path, workers: int | None, scheduler: str | None
) -> xr.Dataset | xr.DataTree:
    try:
        with progress("gates") as report:
            into_zarr(sweeps, path, workers, scheduler, report)
    except KeyboardInterrupt:
        say("interrupted; run the same command again to resume", error=True)
        raise Exit(130) from None
    return results.open_result(path)


def _in_memory(
    sweeps: list[SweepTask], targets: Targets, unfold: bool, workers: int | None
) -> xr.Dataset | xr.DataTree:
    """Only what is stored, drawn or unfolded is kept."""
    recording, task, _ = sweeps[0]
    draws_spectra = targets.plot is not None and "sweep" not in recording.contents.coords
    keeps_all = targets.ending == ".nc" or draws_spectra or unfold or task.noise.size == 1
    kept = {name for sweep in sweeps for name in sweep.task.job.fields}
    if not keeps_all:
        kept = kept - {"psd"} if targets.ending == ".csv" else _ON_MAPS
    parts = into_memory(sweeps, workers, kept)
    if len(parts) > 1:
        return trees.as_tree(parts)
    spectra = dataset.unfold(parts[0]) if unfold and not task.timing else parts[0]
    radar = task.job.radar
    if spectra.power.size == radar.shape[0] == 1 and not pulses_in_a_turn(radar):
        spectra["periodogram"] = periodogram(spectra, recording.load())
    return spectra


def _write(result: xr.Dataset | xr.DataTree, targets: Targets, name: str, mask: bool) -> None:
    figure = overview(result, name) if targets.plot else None
    if targets.output is not None and targets.ending != ".zarr":
        write = write_moments if targets.ending == ".csv" else results.write_netcdf
        with results.replacing(targets.output) as scratch:
            write(result, scratch)
    if targets.cfradial is not None:
        to_cfradial(result, targets.cfradial, mask=mask)
    if targets.plot is not None:
        save(figure, targets.plot)


def info(file: Path, given: Given) -> None:
    contents, *others = options.opened_sweeps(file, given)
    say(f"{file}: {contents.format}")
    for note in contents.notes:
        say(f"  {note}")
    for number, sweep in enumerate([contents, *others] if others else ()):
        say(f"  sweep {number}: {summary.sweep(sweep)}")
    for variable in contents.variables:
        dims = f"  {','.join(variable.dims)}" if variable.dims else ""
        say(f"  {variable.name}  {variable.dtype}  {variable.shape}{dims}")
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
