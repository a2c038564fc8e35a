"""Simulated I/Q and its truth, written a block of gates at a time."""

import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain, groupby
from pathlib import Path
from typing import IO

import h5netcdf
import numpy as np
import xarray as xr
from numpy.lib import format as npy
from numpy.typing import NDArray

from cvxpsd.radar.geometry import channels, core_dims
from cvxpsd.radar.io.writers.iwrf import write_iwrf
from cvxpsd.radar.io.writers.results import replacing, write_netcdf
from cvxpsd.radar.simulation.simulator import Simulator

TITLE = "Simulated I/Q"
_BLOCK = 2**20  # the most samples in a block
_BLOCK_GATES = 250  # and the most gates
_MAX_RANGE = 30e3  # metres

Blocks = Iterator[tuple[int, dict[str, NDArray]]]  # the first gate's number, and the arrays


def write_simulation(simulator: Simulator, path: Path, report: Callable[[int, int], None]) -> None:
    """As .nc or .npz, with the radar and the truth; or as .npy or .iwrf_ts."""
    suffix = path.suffix.lower()
    blocks = _blocks(simulator, report)
    first = next(blocks)
    kept = {k: v for k, v in first[1].items() if k == "iq" or suffix in (".nc", ".npz")}
    # HDF5 can crash when a disk fills under it. An .npz is put together from scratch files.
    needed = simulator.count * sum(v[0].nbytes for v in kept.values()) * (1 + (suffix == ".npz"))
    free = shutil.disk_usage(path.parent).free
    if needed + 2**20 > free:
        raise OSError(
            f"cannot write {path}: it needs {needed / 2**30:,.2f} GiB, and the disk has"
            f" {free / 2**30:,.2f} free"
        )
    blocks = chain([first], blocks)
    with replacing(path) as scratch:
        if suffix == ".nc":
            return _netcdf(scratch, simulator, _template(simulator, kept), blocks)
        with scratch.open("wb") as file:
            if suffix == ".npz":
                _npz(file, path.parent, simulator, _template(simulator, kept), blocks)
            elif suffix == ".npy":
                _npy_header(file, simulator, kept["iq"])
                file.writelines(values["iq"].tobytes() for _, values in blocks)
            else:
                _iwrf(file, simulator, blocks)


def _blocks(simulator: Simulator, report: Callable[[int, int], None]) -> Blocks:
    """None reaches from one ray into the next."""
    ray = simulator.shape[-1] if simulator.shape else 1
    step = int(np.clip(_BLOCK // simulator.gate_size, 1, _BLOCK_GATES))
    for start in range(0, simulator.count, ray):
        for first in range(start, start + ray, step):
            end = min(first + step, start + ray)
            values = simulator.draw(first, end)
            iq = values.pop("iq").astype(np.complex64)
            yield first, {"iq": iq} | {f"true_{name}": v for name, v in values.items()}
            report(end, simulator.count)


def _metres(simulator: Simulator) -> NDArray:
    gates = simulator.sizes.get("gate", 1)
    return _MAX_RANGE * (np.arange(gates) + 0.5) / gates


def _template(simulator: Simulator, block: dict[str, NDArray]) -> xr.Dataset:
    """The whole file. The arrays that come in blocks take no memory, and hold nothing yet."""
    whole = {
        name.removeprefix("true_"): np.broadcast_to(v[0], simulator.shape + v.shape[1:])
        for name, v in block.items()
    }
    iq = (*simulator.sizes, *core_dims(simulator.radar)), whole.pop("iq")
    truth = simulator.truth(whole)
    out = truth.rename({name: f"true_{name}" for name in truth.data_vars}).assign(iq=iq)
    out.attrs = {"title": TITLE, "radar": simulator.radar.to_toml(), "seed": simulator.seed}
    if "gate" in simulator.sizes:
        out.coords["range"] = "gate", _metres(simulator), {"units": "m"}
    return out


def _netcdf(path: Path, simulator: Simulator, template: xr.Dataset, blocks: Blocks) -> None:
    """Plain NetCDF has no complex type, so the samples are I and Q."""
    with ExitStack() as stack:
        for first, values in blocks:
            if not first:
                write_netcdf(template.drop_vars(values), path)
                file = stack.enter_context(h5netcdf.File(path, "a"))
                for dim in template.sizes.keys() - file.dimensions.keys():
                    file.dimensions[dim] = template.sizes[dim]
                for name in values:
                    _declare(file, template[name])
            *ray, gate = np.unravel_index(first, simulator.shape or 1)
            iq = values.pop("iq")
            for name, value in (values | {"I": iq.real, "Q": iq.imag}).items():
                where = (*ray, slice(gate, gate + len(iq))) if simulator.shape else ...
                file[name][where] = value if simulator.shape else value[0]


def _declare(file: h5netcdf.File, like: xr.DataArray) -> None:
    coords = " ".join(str(name) for name in like.coords if name not in like.dims)
    for name in "IQ" if like.name == "iq" else [like.name]:
        variable = file.create_variable(name, like.dims, like.data.real.dtype)
        variable.attrs.update(like.attrs | ({"coordinates": coords} if coords else {}))


def _npy_header(file: IO[bytes], simulator: Simulator, block: NDArray) -> None:
    shape = simulator.shape + block.shape[1:]
    npy.write_array_header_1_0(
        file, {"descr": npy.dtype_to_descr(block.dtype), "fortran_order": False, "shape": shape}
    )


def _npz(
    file: IO[bytes], folder: Path, simulator: Simulator, template: xr.Dataset, blocks: Blocks
) -> None:
    with ExitStack() as stack, zipfile.ZipFile(file, "w") as archive:
        spools: dict[str, IO[bytes]] = {}
        for first, values in blocks:
            for name, value in values.items():
                if not first:
                    spools[name] = stack.enter_context(tempfile.TemporaryFile(dir=folder))
                    _npy_header(spools[name], simulator, value)
                spools[name].write(value.tobytes())
        small = {**template.drop_vars(spools).variables, **template.attrs}
        small["axes"] = ",".join(map(str, template.iq.dims))
        for key in (*spools, *small):
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                if key in spools:
                    spools[key].seek(0)
                    shutil.copyfileobj(spools[key], member)
                else:
                    npy.write_array(member, np.asarray(small[key]))


def _iwrf(file: IO[bytes], simulator: Simulator, blocks: Blocks) -> None:
    gates = simulator.sizes.get("gate", 1)
    radar = replace(simulator.radar, noise=simulator.noise)
    runs = groupby(blocks, lambda block: block[0] // gates)
    rays = chain.from_iterable(
        np.concatenate([values["iq"] for _, values in run]).reshape(
            -1, gates, channels(radar), simulator.pulses * radar.shape[0]
        )
        for _, run in runs
    )
    write_iwrf(file, radar, rays, simulator.count // gates, _metres(simulator))
