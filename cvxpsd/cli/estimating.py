"""`cvxpsd estimate` and `cvxpsd info`."""

import time
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from cvxpsd.cli import options as flag
from cvxpsd.cli.pictures import PICTURES, overview, save
from cvxpsd.cli.terminal import say
from cvxpsd.estimators.table import METHODS
from cvxpsd.io.readers.formats import open_file
from cvxpsd.io.readers.recording import TOO_MANY_GATES, arrange
from cvxpsd.io.readers.stored import check_size
from cvxpsd.io.writers import results, volume
from cvxpsd.pipeline import dataset, door, settings
from cvxpsd.pipeline.job import Status
from cvxpsd.radar.geometry import has_array
from cvxpsd.support import checks
from cvxpsd.support.progress import progress

EXAMPLES = """\b
Examples:
  cvxpsd estimate iq.npy --radar pawr -o spectra.nc --plot spectra.png
  cvxpsd estimate scan.iwrf_ts --pulses 32 --plot scan.png
  cvxpsd estimate beam.csv --wavelength 0.1 --prt 1e-3 --clutter --plot beam.png
  cvxpsd estimate iq.mat --wavelength 0.0318 --prt 4e-4 --elements 16 --spacing 0.0165 \\
      --angles=-15:30:12 --var iq --axes gate,element,pulse --gate 60 -o spectra.nc
  cvxpsd estimate big.npy --radar site.toml --workers 2 -o spectra.zarr
"""


def estimate(
    file: flag.File,
    output: Annotated[
        Path | None, Option("--output", "-o", help=".nc, or .zarr to stream and resume.")
    ] = None,
    plot: Annotated[Path | None, Option(help="A picture to write: .png, .pdf or .svg.")] = None,
    radar_name: flag.RadarName = None,
    wavelength: flag.Wavelength = None,
    prt: flag.Prt = None,
    elements: flag.Elements = None,
    spacing: flag.Spacing = None,
    angles: flag.Angles = None,
    mixing: flag.Mixing = None,
    polarizations: flag.Polarizations = None,
    pulses: flag.Pulses = None,
    mode: flag.Mode = None,
    var: flag.Var = None,
    axes: flag.Axes = None,
    dtype: flag.Dtype = None,
    shape: flag.Shape = None,
    gate: flag.Gate = None,
    subarray: flag.Subarray = None,
    ranges: Annotated[str | None, Option(help="Metres to the gates, as first:last.")] = None,
    method: Annotated[str, Option(help=", ".join(METHODS) + ".")] = "refined",
    window: Annotated[str, Option(help="boxcar, hamming or another SciPy name.")] = "boxcar",
    segments: Annotated[int, Option(help="Split the pulses into this many trials.")] = 1,
    noise: Annotated[float | None, Option(help="Variance of a sample, if known.")] = None,
    clutter: flag.Clutter = False,
    unfold: Annotated[bool, Option("--unfold", help="Undo aliasing across the sources.")] = False,
    lam: Annotated[float | None, Option(help="Sparsity, for convex, l1 and group.")] = None,
    alpha: Annotated[float | None, Option(help="Bound on roughness, for convex.")] = None,
    block: Annotated[int | None, Option(help="Bins in a block, for group.")] = None,
    daniell: Annotated[
        int | None, Option(help="Smooth a baseline over this many bins a side.")
    ] = None,
    backend: Annotated[
        str | None, Option(help="admm, clarabel or scs, where a solver runs.")
    ] = None,
    workers: Annotated[
        int | None, Option(help="Processes on this machine; else every core.")
    ] = None,
    scheduler: Annotated[str | None, Option(help="A Dask scheduler's address, for .zarr.")] = None,
) -> None:
    """Estimate spectra and moments from a file of I/Q."""
    contents = open_file(file, dtype, shape, pulses, mode)
    inputs = flag.inputs(file, contents, radar_name, mixing)
    output = output or (None if plot else Path(f"{file.stem}.spectra.nc"))
    for target, suffixes in ((output, (".nc", ".zarr")), (plot, PICTURES)):
        if target is not None:
            results.check_target(target, suffixes, inputs)
    streaming = output is not None and output.suffix.lower() == ".zarr"
    if scheduler is not None and (workers is not None or not streaming):
        raise ValueError("--scheduler needs -o NAME.zarr, and takes the place of --workers")
    if unfold and streaming:
        raise ValueError("--unfold needs -o NAME.nc; for a store, give it to cvxpsd plot or export")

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
    recording, radar = flag.recording_and_radar(
        file, contents, keys, var, axes, ranges, subarray, gate
    )
    given = {"lam": lam, "alpha": alpha, "block": block, "daniell": daniell, "backend": backend}
    chosen: dict[str, Any] = {"window": window, "segments": segments, "clutter": clutter}
    chosen |= {key: value for key, value in given.items() if value is not None}
    job, attrs = settings.plan(radar, recording.sizes["pulse"], method, **chosen)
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
        spectra = door.estimate(
            recording.labelled(), radar, method, noise=noise, workers=workers, **chosen
        )
        if (spectra.status == Status.BAD_DATA).all():
            raise ValueError(f"{file} has no gate with enough finite samples")
        spectra = dataset.unfold(spectra) if unfold else spectra
    seconds = time.perf_counter() - began
    figure = overview(spectra, file.name + (f", gate {gate}" if gate else "")) if plot else None
    if output is not None and not streaming:
        with results.replacing(output) as scratch:
            results.write_netcdf(spectra, scratch)
    if plot is not None:
        save(figure, plot)
    counts = [(int((spectra.status == s).sum()), s.name.lower().replace("_", " ")) for s in Status]
    say(f"{radar}, {recording.sizes['pulse']} pulses, {method}: {seconds:.2f} s")
    say("gates: " + ", ".join(f"{count} {name}" for count, name in counts if count))
    say("wrote " + " and ".join(str(path) for path in (output, plot) if path))


def info(
    file: flag.File,
    radar_name: flag.RadarName = None,
    var: flag.Var = None,
    axes: flag.Axes = None,
    dtype: flag.Dtype = None,
    shape: flag.Shape = None,
    pulses: flag.Pulses = None,
    mode: flag.Mode = None,
) -> None:
    """Show what is in a file, and how it would be read."""
    contents = open_file(file, dtype, shape, pulses, mode)
    say(f"{file}: {contents.format}")
    for note in contents.notes:
        say(f"  {note}")
    for v in contents.variables:
        say(f"  {v.name}  {v.dtype}  {v.shape}" + (f"  {','.join(v.dims)}" if v.dims else ""))
    if "format_version" in contents.attrs and "method" in contents.attrs:
        say(f"This is a result of method {contents.attrs['method']}; see it with cvxpsd plot.")
        return
    keys, radar = flag.radar_keys(radar_name, flag.own_keys(file, contents, radar_name)), None
    try:
        radar = flag.described(keys)
        say(f"radar: {radar}")
    except ValueError as error:
        say(f"radar: {'has ' + ', '.join(keys) + '; ' if keys else ''}{error}")
    try:
        array, both = has_array(radar) if radar else None, keys.get("polarizations") == "HV"
        recording = arrange(file, contents, var, axes, array, both)
        say(f"I/Q: {recording.variable.name} as {recording.layout}, axes by {recording.settled_by}")
        if radar is not None:
            recording.check_fits(radar)
    except ValueError as error:
        if not any(v.dtype.kind in "iufcV" for v in contents.variables):
            raise
        say(f"I/Q: {error}")
