"""I/Q from a table: two real columns or one complex one, with any times and gates."""

import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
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
    for (n, line), row in zip(table.lines, table.rows, strict=True):
        if len(row) != len(table.names) and any(row):
            raise ValueError(f"line {n} must have {len(table.names)} cells, got {line[:60]!r}")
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
    rows = [row for row in table.rows[:1000] if any(row)]
    used = [i for i in range(len(roles)) if any(row[i] for row in rows)]
    joined = [i for i in used if any(isinstance(cells.number(row[i]), complex) for row in rows)]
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
    width = len(table.names)
    kept = [
        (line, row)
        for line, row in zip(table.lines, table.rows, strict=True)
        if any(row) or (len(row) == width and not numbered)
    ]
    holes = [n for (n, _), row in kept if not any(row)]
    if holes:
        warnings.warn(
            f"line {holes[0]} has only empty cells, and is taken for a missing pulse; delete it if"
            " it is none",
            stacklevel=1,
        )
    return table._replace(lines=[line for line, _ in kept], rows=[row for _, row in kept])


def _numbers(table: Table, column: int, kind: type = float) -> NDArray:
    numbers = [cells.number(row[column]) for row in table.rows]
    for (n, line), value in zip(table.lines, numbers, strict=True):
        if value is None or (kind is float and isinstance(value, complex)):
            raise ValueError(
                f"line {n} must have a number in column {column + 1}, got {line[:60]!r}"
            )
    return np.array(numbers, kind)


def _samples(table: Table, columns: dict[str, int]) -> NDArray:
    held = [columns[role] for role in SAMPLES if role in columns]
    if any(units.is_polar(_unit(table, i)) for i in held):
        raise ValueError(
            "its columns must be I and Q, but their units are those of power and phase"
        )
    body = "".join(row[i] for row in table.rows for i in held if not cells.is_missing(row[i]))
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
    group = np.zeros(len(table.rows), int)
    sizes = {}
    coords = {}
    for axis in _AXES:
        column = columns.get(axis, columns.get("range") if axis == "gate" else None)
        if column is None:
            continue
        labels = np.array([row[column] for row in table.rows])
        if (labels == "").any():
            n = table.lines[int(np.argmax(labels == ""))][0]
            raise ValueError(f"line {n} must say which {axis} it belongs to")
        if all(isinstance(cells.number(x), float) for x in set(labels)):
            labels = _numbers(table, column)
        distinct, first, index = np.unique(labels, return_index=True, return_inverse=True)
        if len(distinct) > 1:
            group = group * len(distinct) + index
            sizes[axis] = len(distinct)
            at = columns.get("range")
            if axis == "gate" and at is not None:
                unit = _unit(table, at, "length")
                metres = units.convert("range", _numbers(table, at)[first], unit, "length")
                coords["range"] = range_coordinate(axis, metres)
            if axis in ("ray", "gate") and axis in columns:
                whole = distinct.dtype.kind == "f" and not (distinct % 1).any()
                coords[axis] = xr.Variable(axis, distinct.astype(int) if whole else distinct)
    counts = np.unique(group, return_counts=True)[1]
    least = counts.min() if len(counts) == math.prod(sizes.values()) else 0
    if least < counts.max():
        raise ValueError(
            f"each {' and '.join(sizes)} must have as many rows as the others, got {least} to"
            f" {counts.max()}. Write a missing pulse as NA"
        )
    return np.argsort(group, kind="stable").reshape(*sizes.values(), -1), list(sizes), coords


def _times(
    table: Table, columns: dict[str, int], role: str, row_numbers: NDArray
) -> PulseTimes | None:
    column = columns[role]
    name = f"column {column + 1}" + (f" ({table.names[column]})" if table.names[column] else "")
    values = _numbers(table, column)[row_numbers].reshape(-1, row_numbers.shape[-1])
    gaps = np.diff(values)
    unit = "s" if table.dated else _unit(table, column, "time")
    if (gaps < 0).any():
        n = table.lines[row_numbers.reshape(values.shape)[:, 1:][gaps < 0].min()][0]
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
    resolution = cells.resolution(
        [
            table.rows[i][column]
            for i in row_numbers.flat[: row_numbers.shape[-1]]
            if not cells.is_missing(table.rows[i][column])
        ]
    )
    known = np.isfinite(values[0])
    if not known.all() and known.sum() > 1:  # a missing pulse may lack its time too
        every = np.arange(len(known))
        values[0, ~known] = np.polyval(np.polyfit(every[known], values[0, known], 1), every[~known])
    attrs = {"units": "s", "resolution": resolution * size}
    return PulseTimes.of(name, xr.Variable("pulse", values[0] * size, attrs))
