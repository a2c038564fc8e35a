"""Each command's flags. Its work is imported only when it runs, so that help comes at once."""

from pathlib import Path
from typing import Annotated

from typer import Option, Typer

from cvxpsd.cli import flags as flag
from cvxpsd.cli.flags import Given
from cvxpsd.radar.pipeline.fields import DISPLAYS

# For the help alone. A test keeps them in step with the tables that define them.
METHODS = "refined, debiased, convex, l1, group, mmse, capon, fourier, pulse-pair"
SCENES = (
    "storm, paper, two-winds, noise, outflow, jet, turbulence, bright-band, weak-peak, hail,"
    " flat-top"
)
FLAWS = "gains, inverted, weak, noisy, spikes, zeros, clutter, offsets, outside"

_ESTIMATE_EXAMPLES = """\b
Examples:
  cvxpsd estimate iq.npy --radar pawr -o spectra.nc --plot spectra.png
  cvxpsd estimate scan.iwrf_ts --pulses 32 --plot scan.png
  cvxpsd estimate beam.csv --wavelength 0.1 --prt 1e-3 --clutter --plot beam.png
  cvxpsd estimate iq.mat --wavelength 0.0318 --prt 4e-4 --elements 16 --spacing 0.0165 \\
      --angles=-15:30:12 --var iq --axes gate,element,pulse --gate 60 -o spectra.nc
  cvxpsd estimate beam.csv --frequency 9.4GHz --prf 2500 -o moments.csv
  cvxpsd estimate big.npy --radar site.toml --workers 2 -o spectra.zarr
"""
_CALIBRATE_EXAMPLES = """\b
Example:
  cvxpsd calibrate storm.nc -o site.toml --plot gains.png
  cvxpsd estimate storm.nc --radar site.toml -o spectra.nc
"""

declared = Typer()


@declared.command()
def demo(
    output: Annotated[
        Path | None, Option("--output", "-o", "--plot", help="The picture; else demo.png.")
    ] = None,
    method: Annotated[str, Option(help="For the last panel; as for estimate.")] = "refined",
    pulses: Annotated[int, Option(help="In each gate.")] = 64,
    seed: flag.Seed = 0,
) -> None:
    """Draw a simulated storm beside three estimates of it."""
    from cvxpsd.cli import examples

    examples.demo(output, method, pulses, seed)


@declared.command()
def simulate(
    output: Annotated[
        Path | None,
        Option("--output", "-o", help=".nc (iq.nc) or .npz, with the truth; .npy; or .iwrf_ts."),
    ] = None,
    radar_name: Annotated[
        str | None, Option("--radar", help="'pawr' (the default) or a TOML file.")
    ] = None,
    wavelength: flag.Wavelength = None,
    frequency: flag.Frequency = None,
    prt: flag.Prt = None,
    prf: flag.Prf = None,
    elements: flag.Elements = None,
    spacing: flag.Spacing = None,
    angles: flag.Angles = None,
    polarizations: flag.Polarizations = None,
    pulses: Annotated[int, Option(help="In each gate.")] = 32,
    rays: Annotated[int | None, Option(help="How many, around the compass; else one.")] = None,
    gates: Annotated[int | None, Option(help="How many, spread over 30 km; else one.")] = None,
    scene: Annotated[str, Option(help=f"{SCENES}.")] = "storm",
    noise: Annotated[float, Option(help="Variance of a sample.")] = 2.5,
    seed: flag.Seed = 0,
    continuous: Annotated[
        bool, Option("--continuous", help="Fill the sky between the angles.")
    ] = False,
    flaws: Annotated[str | None, Option(help=f"Such as gains=5,spikes=2; any of {FLAWS}.")] = None,
) -> None:
    """Write simulated I/Q. --wavelength and --prt alone make a single beam."""
    from cvxpsd.cli import examples

    chosen = {"scene": scene, "noise": noise, "gates": gates, "rays": rays, "seed": seed}
    chosen |= {"continuous": continuous}
    examples.simulate(output, Given.among(locals()), pulses, flaws, chosen)


@declared.command()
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
    from cvxpsd.cli import estimating

    estimating.info(file, Given.among(locals()))


@declared.command(epilog=_ESTIMATE_EXAMPLES)
def estimate(
    file: flag.File,
    output: Annotated[
        Path | None, Option("--output", "-o", help=".nc; .csv for the moments; .zarr to stream.")
    ] = None,
    plot: Annotated[Path | None, Option(help="A picture to write: .png, .pdf or .svg.")] = None,
    cfradial: Annotated[Path | None, Option(help="A CfRadial .nc of the moments to write.")] = None,
    mask: flag.Mask = True,
    radar_name: flag.RadarName = None,
    wavelength: flag.Wavelength = None,
    frequency: flag.Frequency = None,
    prt: flag.Prt = None,
    prf: flag.Prf = None,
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
    method: Annotated[str, Option(help=f"{METHODS}.")] = "refined",
    window: Annotated[str, Option(help="boxcar, hamming or another SciPy name.")] = "boxcar",
    segments: Annotated[int, Option(help="Split the pulses into this many trials.")] = 1,
    noise: Annotated[float | None, Option(help="Variance of a sample, if known.")] = None,
    clutter: flag.Clutter = False,
    clutter_width: flag.ClutterWidth = None,
    unfold: flag.Unfold = False,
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
    from cvxpsd.cli import estimating

    own = {"lam": lam, "alpha": alpha, "block": block, "daniell": daniell, "backend": backend}
    chosen = {"method": method, "window": window, "segments": segments}
    chosen["clutter"] = clutter if clutter_width is None else clutter_width
    chosen |= {key: value for key, value in own.items() if value is not None}
    given = Given.among(locals())
    targets = estimating.Targets(output, plot, cfradial)
    estimating.estimate(file, given, targets, chosen, noise, unfold, workers, scheduler, mask)


@declared.command(epilog=_CALIBRATE_EXAMPLES)
def calibrate(
    file: flag.File,
    output: Annotated[Path, Option("--output", "-o", help="The radar's .toml file to write.")],
    plot: Annotated[Path | None, Option(help="A picture of the gains: .png, .pdf or .svg.")] = None,
    radar_name: flag.RadarName = None,
    wavelength: flag.Wavelength = None,
    frequency: flag.Frequency = None,
    prt: flag.Prt = None,
    prf: flag.Prf = None,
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
    clutter_width: flag.ClutterWidth = None,
) -> None:
    """Learn the elements' gains and the noise from weather."""
    from cvxpsd.cli import calibrating

    width = clutter if clutter_width is None else clutter_width
    calibrating.calibrate(file, Given.among(locals()), output, plot, width)


@declared.command()
def plot(
    result: flag.Result,
    output: Annotated[
        Path | None, Option("--output", "-o", help="By default RESULT as .png.")
    ] = None,
    gate: flag.Gate = None,
    unfold: flag.Unfold = False,
    sweep: Annotated[int, Option(help="Which one, counted from 0.")] = 0,
    ray: Annotated[
        int | None, Option(help="Draw this ray's spectra against range; counted from 0.")
    ] = None,
    field: Annotated[str | None, Option(help=f"Only one of {', '.join(DISPLAYS)}.")] = None,
    limits: Annotated[
        str | None, Option(help="--limits=low,high for that field, or else for the spectra in dB.")
    ] = None,
) -> None:
    """Draw a result: a sweep's maps, or spectra and moments."""
    from cvxpsd.cli import viewing

    viewing.plot(result, output, gate, unfold, sweep, field, limits, ray)


@declared.command()
def export(
    result: flag.Result,
    output: Annotated[Path, Option("--output", "-o", help="CfRadial as .nc, or a table as .csv.")],
    azimuth: Annotated[float | None, Option(help="Degrees from north.")] = None,
    time: Annotated[str | None, Option(help="In UTC, such as 2024-06-01T12:00:00.")] = None,
    site: Annotated[str | None, Option(help="latitude,longitude,altitude.")] = None,
    unfold: flag.Unfold = False,
    mask: flag.Mask = True,
) -> None:
    """Write a volume's moments as CfRadial, or as CSV."""
    from cvxpsd.cli import viewing

    viewing.export(result, output, azimuth, time, site, unfold, mask)
