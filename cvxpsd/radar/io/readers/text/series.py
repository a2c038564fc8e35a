"""I/Q from a table: two real columns or one complex one, with any times and gates."""

import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from cvxpsd.radar.io.readers.metadata import range_coordinate
from cvxpsd.radar.io.readers.stored import Contents, Variable
from cvxpsd.radar.io.readers.text import cells
from cvxpsd.radar.io.readers.text.table import SAMPLES, Table, find
from cvxpsd.radar.pipeline.pulse_times import PulseTimes
from cvxpsd.radar.support import units
from cvxpsd.radar.support.encoding import decode

MAX_BYTES = 128 * 2**20
_AXES = "ray", "gate", "polarization", "element"  # columns that sort the rows into series


def read_text(path: Path) -> Contents:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"it is too large for text, at over {MAX_BYTES // 2**20} MiB; use .npy")
    table = find(decode(path.read_bytes()))
    columns = _columns(table)
    table = _without_blank_rows(table, numbered=bool(columns.keys() - set(SAMPLES)))
    iq = _samples(table, columns)
    row_numbers, dims, coords = _row_numbers(table, columns)
    variable = Variable.of("samples", iq[row_numbers], (*dims, "pulse"))
    times = [
        _times(table, columns, role, row_numbers) for role in ("time", "index") if role in columns
    ]
    return Contents("text", [variable], coords=coords, pulse_times=next(filter(None, times), None))


def _columns(table: Table) -> dict[str, int]:
    """Which column has each role."""
    roles = [cells.role(name) for name in table.names]
    named = {role: i for i, role in reversed(list(enumerate(roles))) if role}
    if roles.count("real") == roles.count("imag") == 1:
        return {role: i for role, i in named.items() if role not in ("polar", "complex")}
    first = table.cells.head(1000)
    used = [i for i in range(len(roles)) if first[i].any()]
    joined = [i for i in used if any(isinstance(cells.number(x), complex) for x in first[i])]
    wanted = 1 if joined else 2
    width = len(used)
    beside = {role: i for role, i in named.items() if role not in (*SAMPLES, "polar") and i in used}
    if len(used) > wanted:
        used = [i for i in used if i not in beside.values()]
    elif "polar" in named or 0 < len(beside) < len(used) or roles[0] != roles[-1] in beside:
        raise ValueError(f"its columns must be I and Q, got {table.names}")
    else:
        beside = {}
    if len(used) == wanted + 1 and (joined or table.dated) and not beside:
        beside = {"time" if table.dated else "index": used.pop(0)}
    if len(joined) == 1 and (used == joined or named.get("complex") == joined[0]):
        return beside | {"complex": joined[0]}
    if len(used) == 2 and not joined and "polar" in named:
        raise ValueError(f"its columns must be I and Q, got {table.names}")
    if len(used) != 2 or joined:
        kind = "complex" if joined else "real"
        raise ValueError(
            f"it has {width} {kind} column{'s' if width > 1 else ''}, and"
            " I/Q as text is two real columns or one such as 1+2j. Name them I and Q in a header."
            " With decimal commas, separate the columns by semicolons"
        )
    return beside | {"real": used[0], "imag": used[1]}


def _without_blank_rows(table: Table, numbered: bool) -> Table:
    """A row of empty cells is a missing pulse, unless other rows have their place written down."""
    is_blank = (table.cells == "").all(axis=1)
    if numbered:
        return table._replace(cells=table.cells[~is_blank])
    if is_blank.any():
        warnings.warn(
            f"line {is_blank.idxmax()} has only empty cells, and is taken for a missing pulse;"
            " delete it if it is none",
            stacklevel=1,
        )
    return table


def _numbers(table: Table, column: int, kind: type = float) -> NDArray:
    text = table.cells[column]
    with suppress(ValueError):  # a plain column needs none of the other spellings
        if not text.str.contains("_", regex=False).any():
            return text.to_numpy(float).astype(kind)
    numbers = pd.Series(list(map(cells.number, text)), text.index, object)
    table.refuse(~numbers.map(type).isin([float, kind]), f"have a number in column {column + 1}")
    return numbers.to_numpy(kind)


def _samples(table: Table, columns: dict[str, int]) -> NDArray:
    held = [columns[role] for role in SAMPLES if role in columns]
    if any(units.is_polar(_unit(table, i)) for i in held):
        raise ValueError(
            "its columns must be I and Q, but their units are those of power and phase"
        )
    distinct = pd.unique(table.cells[held].to_numpy().ravel())
    body = "".join(cell for cell in distinct if not cells.is_missing(cell))
    if "," in body and "." in body:
        raise ValueError("its numbers mix '.' and ',', so the decimal mark is ambiguous; use one")
    if "complex" in columns:
        return _numbers(table, held[0], complex)
    return np.column_stack([_numbers(table, i) for i in held]).view(complex)[:, 0]


def _unit(table: Table, column: int, kind: str = "") -> str:
    """From the row of units, or from a name such as "time (ms)" or "time_ms"."""
    name = table.names[column]
    inside = re.search(r"[(\[]([^)\]]+)", name)
    if inside:
        return inside[1]
    last = re.split(r"[\s_/.]+", name)[1:][-1:]
    if kind and last and units.size_of(last[0], kind):
        return last[0]
    return "" if cells.is_missing(table.units[column]) else table.units[column].strip("()[]- ")


def _row_numbers(
    table: Table, columns: dict[str, int]
) -> tuple[NDArray, list[str], dict[str, Any]]:
    """The row of each sample (..., pulses); the leading axes' names; their coordinates."""
    labels = pd.DataFrame(index=table.cells.index)
    coords = {}
    for axis in _AXES:
        column = columns.get(axis, columns.get("range") if axis == "gate" else None)
        if column is None:
            continue
        text = table.cells[column]
        table.refuse(text == "", f"say which {axis} it belongs to")
        is_numeric = all(isinstance(cells.number(x), float) for x in text.unique())
        values = _numbers(table, column) if is_numeric else text.to_numpy(str)
        distinct, first = np.unique(values, return_index=True)
        if len(distinct) == 1:
            continue
        labels[axis] = values
        if axis == "gate" and "range" in columns:
            unit = _unit(table, columns["range"], "length")
            metres = units.convert(
                "range", _numbers(table, columns["range"])[first], unit, "length"
            )
            coords["range"] = range_coordinate(axis, metres)
        if axis in ("ray", "gate") and axis in columns:
            whole = is_numeric and not (distinct % 1).any()
            coords[axis] = xr.Variable(axis, distinct.astype(int) if whole else distinct)
    if labels.columns.empty:
        return np.arange(len(labels)), [], coords
    sizes = labels.nunique(dropna=False)
    series = labels.groupby(list(labels), dropna=False)
    counts = series.size()
    least = counts.min() if len(counts) == sizes.prod() else 0
    if least < counts.max():
        raise ValueError(
            f"each {' and '.join(labels)} must have as many rows as the others, got {least} to"
            f" {counts.max()}. Write a missing pulse as NA"
        )
    order = np.argsort(series.ngroup().to_numpy(), kind="stable")
    return order.reshape(*sizes, -1), list(labels), coords


def _times(
    table: Table, columns: dict[str, int], role: str, row_numbers: NDArray
) -> PulseTimes | None:
    column = columns[role]
    name = f"column {column + 1}" + (f" ({table.names[column]})" if table.names[column] else "")
    values = _numbers(table, column)[row_numbers].reshape(-1, row_numbers.shape[-1])
    gaps = np.diff(values)
    unit = "s" if table.dated else _unit(table, column, "time")
    if (gaps < 0).any():
        n = table.cells.index[row_numbers.reshape(values.shape)[:, 1:][gaps < 0].min()]
        raise ValueError(
            f"{name} runs backwards at line {n}. Put the pulses in order, and name a column gate"
            " if there are several"
        )
    if role == "index" or (not unit and (gaps == 1).all()):  # they only number the pulses
        times = PulseTimes.of(name, xr.Variable("pulse", values[0]))
        if times:
            times.check(1.0)
        return None
    size = units.convert(name, 1.0, unit, "time")
    of_one_series = table.cells[column].iloc[row_numbers.flat[: row_numbers.shape[-1]]]
    resolution = cells.resolution([x for x in of_one_series if not cells.is_missing(x)])
    known = np.isfinite(values[0])
    if not known.all() and known.sum() > 1:  # a missing pulse may lack its time too
        every = np.arange(len(known))
        values[0, ~known] = np.polyval(np.polyfit(every[known], values[0, known], 1), every[~known])
    attrs = {"units": "s", "resolution": resolution * size}
    return PulseTimes.of(name, xr.Variable("pulse", values[0] * size, attrs))
