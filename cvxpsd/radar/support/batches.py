"""Picking and grouping the gates of a batch, whose arrays have one row for each gate."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Batch = TypeVar("Batch", bound=tuple)


def take(batch: Batch, rows: NDArray) -> Batch:
    """Copy some gates. Named tuples inside are searched too, and any other field is shared."""
    numbers = np.flatnonzero(rows) if rows.dtype == bool else rows

    def part(field: Any) -> Any:
        if isinstance(field, np.ndarray):
            return field.take(numbers, axis=0)  # which is faster than an index, for short rows
        return take(field, numbers) if isinstance(field, tuple) else field

    return type(batch)(*map(part, batch))


def put(batch: Batch, rows: NDArray, values: Batch) -> None:
    """Overwrite some gates, with a batch of the shape that `take` gives."""
    for field, value in zip(batch, values, strict=True):
        if isinstance(field, np.ndarray):
            field[rows] = value
        elif isinstance(field, tuple):
            put(field, rows, value)


def distinct(keys: NDArray) -> tuple[NDArray, NDArray]:
    """The first row with each distinct key (G, K); and which of those each row (G,) is like."""
    if (keys == keys[0]).all():
        return np.zeros(1, int), np.zeros(len(keys), int)
    whole_rows = np.ascontiguousarray(keys).view(f"V{keys[0].nbytes}")[:, 0]
    return np.unique(whole_rows, return_index=True, return_inverse=True)[1:]


def alike(keys: NDArray) -> list[NDArray]:
    """The numbers of the rows, for each distinct key (G, K)."""
    kind = distinct(keys)[1]
    return np.split(np.argsort(kind, kind="stable"), np.cumsum(np.bincount(kind))[:-1])


def quantile_of(values: NDArray, used: NDArray, share: float) -> NDArray:
    """A quantile along the last axis, of the `used` values alone. `np.nanquantile` is slow."""
    ranked = np.sort(np.where(used, values, np.inf))
    rank = share * (np.count_nonzero(used, axis=-1, keepdims=True) - 1)
    below = np.take_along_axis(ranked, np.floor(rank).astype(int), axis=-1)
    above = np.take_along_axis(ranked, np.ceil(rank).astype(int), axis=-1)
    return (below + rank % 1 * (above - below))[..., 0]
