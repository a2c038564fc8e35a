"""Named tuples whose arrays all have one row for each gate of a batch."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Batch = TypeVar("Batch", bound=tuple)


def take(batch: Batch, rows: NDArray) -> Batch:
    """Copy some gates. Named tuples inside are searched too, and any other field is shared."""

    def part(field: Any) -> Any:
        if isinstance(field, np.ndarray):
            return field[rows]
        return take(field, rows) if isinstance(field, tuple) else field

    return type(batch)(*map(part, batch))


def put(batch: Batch, rows: NDArray, values: Batch) -> None:
    """Overwrite some gates, with a batch of the shape that `take` gives."""
    for field, value in zip(batch, values, strict=True):
        if isinstance(field, np.ndarray):
            field[rows] = value
        elif isinstance(field, tuple):
            put(field, rows, value)
