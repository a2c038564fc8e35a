"""`cvxpsd plot` and `cvxpsd export`."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cvxpsd.cli import outputs
from cvxpsd.cli.options import gate_index
from cvxpsd.cli.pictures import PICTURES, chosen_ray, chosen_sweep, overview, save
from cvxpsd.cli.terminal import say
from cvxpsd.radar.io.writers.cfradial import to_cfradial
from cvxpsd.radar.io.writers.moments import write_moments
from cvxpsd.radar.io.writers.results import check_target, open_result, replacing
from cvxpsd.radar.pipeline import dataset, sweeps
from cvxpsd.radar.pipeline.fields import DISPLAYS
from cvxpsd.radar.pipeline.trees import parts_of
from cvxpsd.radar.toml import parse_range
from cvxpsd.support import checks


def plot(
    result: Path,
    output: Path | None,
    gate: str | None,
    unfold: bool,
    sweep: int,
    field: str | None,
    limits: str | None,
    ray: int | None = None,
) -> None:
    if ray is not None and gate is not None:
        raise ValueError("give --ray or --gate, and not both")
    scale = None if limits is None else parse_range("--limits", limits.replace(":", ","))
    if scale is not None and (len(scale) != 2 or not -np.inf < scale[0] < scale[1] < np.inf):
        raise ValueError(f"--limits must be low,high, got {limits}")
    if field is not None:
        field = checks.choice("--field", field, DISPLAYS)
    with open_result(result) as opened:
        spectra: Any = opened
        output = output or outputs.for_picture(result.with_suffix(".png"))
        check_target(output, PICTURES, [result])
        if gate is not None:
            if isinstance(spectra, xr.DataTree):
                spectra = chosen_sweep(parts_of(spectra), sweep)
                sweep = 0
            spectra = spectra.isel(gate_index(gate, dict(spectra.noise.sizes)))
        if ray is not None:
            is_scan = sweeps.ray_dim(parts_of(spectra)[0]) is not None
            spectra = chosen_ray(spectra, sweep, ray)
            sweep = 0 if is_scan else sweep
        if unfold and isinstance(spectra, xr.Dataset):  # a tree's single beam has one source
            is_one_gate = spectra.noise.size == 1
            spectra = dataset.unfold(spectra) if is_one_gate else dataset.unfold_means(spectra)
        name = result.name + (f", gate {gate}" if gate else "")
        name += "" if ray is None else f", ray {ray}"
        save(overview(spectra, name, field, scale, sweep), output)
    say(f"wrote {output}")


def export(
    result: Path,
    output: Path,
    azimuth: float | None,
    time: str | None,
    site: str | None,
    unfold: bool,
    mask: bool = True,
) -> None:
    check_target(output, (".nc", ".csv"), [result])
    position = None if site is None else tuple(parse_range("--site", site))
    with open_result(result) as spectra:
        if unfold and isinstance(spectra, xr.Dataset):
            spectra = dataset.unfold_means(spectra)
        if output.suffix.lower() == ".nc":
            to_cfradial(spectra, output, azimuth=azimuth, time=time, site=position, mask=mask)
        elif (azimuth, time, site) != (None,) * 3:
            raise ValueError("--azimuth, --time and --site are for CfRadial, as -o NAME.nc")
        else:
            with replacing(output) as scratch:
                write_moments(spectra, scratch)
    say(f"wrote {output}")
