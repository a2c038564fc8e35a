"""`cvxpsd plot` and `cvxpsd export`."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from cvxpsd.cli import options as flag
from cvxpsd.cli.pictures import PICTURES, overview, save
from cvxpsd.cli.terminal import say
from cvxpsd.io.writers.cfradial import to_cfradial
from cvxpsd.io.writers.results import check_target, open_result
from cvxpsd.pipeline import dataset
from cvxpsd.plot.fields import FIELDS
from cvxpsd.radar.geometry import parse_range
from cvxpsd.support import checks

Result = Annotated[Path, Argument(metavar="RESULT", help="A .nc or .zarr from cvxpsd estimate.")]
Unfold = Annotated[bool, Option("--unfold", help="Undo aliasing across the sources.")]


def plot(
    result: Result,
    output: Annotated[
        Path | None, Option("--output", "-o", help="By default RESULT as .png.")
    ] = None,
    gate: flag.Gate = None,
    unfold: Unfold = False,
    sweep: Annotated[int, Option(help="Which one, counted from 0.")] = 0,
    field: Annotated[str | None, Option(help=f"Only one of {', '.join(FIELDS)}.")] = None,
    limits: Annotated[
        str | None, Option(help="--limits=low,high for that field, or else for the spectra in dB.")
    ] = None,
) -> None:
    """Draw a sweep's maps, or the spectra and moments of a gate or a ray."""
    scale = None if limits is None else parse_range("--limits", limits.replace(":", ","))
    if scale is not None and (len(scale) != 2 or not -np.inf < scale[0] < scale[1] < np.inf):
        raise ValueError(f"--limits must be low,high, got {limits}")
    if field is not None:
        checks.choice("--field", field, FIELDS)
    with open_result(result) as spectra:
        output = output or result.with_suffix(".png")
        check_target(output, PICTURES, [result])
        if gate is not None:
            spectra = spectra.isel(flag.gate_index(gate, dict(spectra.noise.sizes)))
        if unfold:
            spectra = (
                dataset.unfold(spectra)
                if spectra.noise.size == 1
                else dataset.unfold_means(spectra)
            )
        name = result.name + (f", gate {gate}" if gate else "")
        save(overview(spectra, name, field, scale, sweep), output)
    say(f"wrote {output}")


def export(
    result: Result,
    output: Annotated[Path, Option("--output", "-o", help="The CfRadial file, .nc.")],
    azimuth: Annotated[float | None, Option(help="Degrees from north.")] = None,
    time: Annotated[str | None, Option(help="In UTC, such as 2024-06-01T12:00:00.")] = None,
    site: Annotated[str | None, Option(help="latitude,longitude,altitude.")] = None,
    unfold: Unfold = False,
) -> None:
    """Write a volume's moments as CfRadial, for xradar and Py-ART."""
    check_target(output, (".nc",), [result])
    place = None if site is None else tuple(parse_range("--site", site))
    with open_result(result) as spectra:
        spectra = dataset.unfold_means(spectra) if unfold else spectra
        to_cfradial(spectra, output, azimuth=azimuth, time=time, site=place)
    say(f"wrote {output}")
