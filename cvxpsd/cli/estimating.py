"""`cvxpsd estimate` and `cvxpsd info`."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from typer import Exit

from cvxpsd.cli import options, outputs, summary
from cvxpsd.cli.flags import Given
from cvxpsd.cli.pictures import PICTURES, overview, save
from cvxpsd.cli.terminal import say
from cvxpsd.io.readers.recording import TOO_MANY_GATES, arrange
from cvxpsd.io.readers.stored import check_size
from cvxpsd.io.writers import results, volume
from cvxpsd.io.writers.moments import write_moments
from cvxpsd.pipeline import dataset, door, settings
from cvxpsd.pipeline.job import Status
from cvxpsd.plot.detail import periodogram
from cvxpsd.radar.geometry import has_array
from cvxpsd.support import checks
from cvxpsd.support.progress import progress


def estimate(
    file: Path,
    given: Given,
    output: Path | None,
    plot: Path | None,
    chosen: dict[str, Any],
    noise: float | None,
    unfold: bool,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """`chosen` has the method and its settings."""
    contents = options.opened(file, given)
    inputs = options.inputs(file, contents, given)
    output = output or (None if plot else outputs.for_spectra(file))
    for target, suffixes in ((output, (".nc", ".csv", ".zarr")), (plot, PICTURES)):
        if target is not None:
            results.check_target(target, suffixes, inputs)
    streaming = output is not None and output.suffix.lower() == ".zarr"
    if scheduler is not None and (workers is not None or not streaming):
        raise ValueError("--scheduler needs -o NAME.zarr, and takes the place of --workers")
    if unfold and streaming:
        raise ValueError("--unfold needs -o NAME.nc; for a store, give it to cvxpsd plot or export")

    recording, radar = options.recording_and_radar(file, contents, given)
    job, attrs = settings.plan(radar, recording.sizes["pulse"], **chosen)
    noise = None if noise is None else checks.number("--noise", noise, zero=True)
    workers = None if workers is None else checks.count("--workers", workers)

    began = time.perf_counter()
    if output is not None and streaming:
        try:
            with progress("gates") as report:
                volume.stream(recording, job, attrs, noise, output, workers, scheduler, report)
        except KeyboardInterrupt:
            say("interrupted; run the same command again to resume", error=True)
            raise Exit(130) from None
        spectra = results.open_result(output)
    else:
        psd_shape = (*recording.gates.values(), radar.shape[1], len(job.window))
        check_size("the result", psd_shape, 8, TOO_MANY_GATES)
        iq = recording.labelled().drop_vars("pulse_time", errors="ignore")  # checked already
        spectra = door.estimate(iq, radar, noise=noise, workers=workers, **chosen)
        if (spectra.status == Status.BAD_DATA).all():
            raise ValueError(f"{file} has no gate with enough finite samples")
        spectra = dataset.unfold(spectra) if unfold else spectra
        if spectra.psd.size == spectra.frequency.size and radar.shape[0] == 1:
            spectra["periodogram"] = periodogram(spectra, iq)
    seconds = time.perf_counter() - began
    figure = (
        overview(spectra, file.name + (f", gate {given.gate}" if given.gate else ""))
        if plot
        else None
    )
    if output is not None and not streaming:
        with results.replacing(output) as scratch:
            (write_moments if scratch.suffix == ".csv" else results.write_netcdf)(spectra, scratch)
    if plot is not None:
        save(figure, plot)
    say(f"{radar}, {recording.sizes['pulse']} pulses, {job.method}: {seconds:.2f} s")
    say(summary.statuses(spectra))
    for line in summary.one_gate(spectra) if spectra.noise.size == 1 else ():
        say(line)
    say("wrote " + " and ".join(str(path) for path in (output, plot) if path))


def info(file: Path, given: Given) -> None:
    contents = options.opened(file, given)
    say(f"{file}: {contents.format}")
    for note in contents.notes:
        say(f"  {note}")
    for v in contents.variables:
        say(f"  {v.name}  {v.dtype}  {v.shape}" + (f"  {','.join(v.dims)}" if v.dims else ""))
    for each in contents.skipped:
        say(f"  not read: {each}")
    if "format_version" in contents.attrs and "method" in contents.attrs:
        say(f"This is a result of method {contents.attrs['method']}; see it with cvxpsd plot.")
        return
    keys, radar = options.keys_for(file, contents, given), None
    with suppress(ValueError):  # said below
        keys = arrange(file, contents, given.var, given.axes, None).radar_keys | keys
    try:
        radar = options.described(keys)
        say(f"radar: {radar}")
    except ValueError as error:
        say(f"radar: {'has ' + ', '.join(keys) + '; ' if keys else ''}{error}")
    try:
        array, both = has_array(radar) if radar else None, keys.get("polarizations") == "HV"
        recording = arrange(file, contents, given.var, given.axes, array, both)
        say(f"I/Q: {recording.variable.name} as {recording.layout}, axes by {recording.settled_by}")
        if radar is not None:
            recording.check_fits(radar)
    except ValueError as error:
        if not any(v.dtype.kind in "iufcV" for v in contents.variables):
            raise
        say(f"I/Q: {error}")
