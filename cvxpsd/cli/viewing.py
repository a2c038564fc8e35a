"""`cvxpsd plot` and `cvxpsd export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cvxpsd.cli import options as flag
from cvxpsd.cli.pictures import PICTURES, overview, save
from cvxpsd.cli.terminal import say
from cvxpsd.io.writers.cfradial import to_cfradial
from cvxpsd.io.writers.results import check_target, open_result
from cvxpsd.pipeline import dataset
from cvxpsd.radar.geometry import parse_range

Result = Annotated[Path, Argument(metavar="RESULT", help="A .nc or .zarr from cvxpsd estimate.")]
Unfold = Annotated[bool, Option("--unfold", help="Undo aliasing across the sources.")]


def plot(
    result: Result,
    output: Annotated[
        Path | None, Option("--output", "-o", help="By default RESULT as .png.")
    ] = None,
    gate: flag.Gate = None,
    unfold: Unfold = False,
) -> None:
    """Draw a gate's spectra and moments, or a volume's range-height picture."""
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
        save(overview(spectra, result.name + (f", gate {gate}" if gate else "")), output)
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
