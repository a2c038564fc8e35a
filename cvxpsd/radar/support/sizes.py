"""The limit on what is held in memory."""

import math

MAX_BYTES = 4 * 2**30  # of any one array that is loaded whole, and of a result


def check_size(name: str, shape: tuple[int, ...], itemsize: int, advice: str = "") -> None:
    size = math.prod(shape) * itemsize
    if size > MAX_BYTES:
        what = f"{name} of shape {shape}" if len(shape) > 1 else name
        raise ValueError(
            f"{what} is too large to hold in memory: {size / 2**30:,.1f} GiB,"
            f" and the limit is {MAX_BYTES / 2**30:g} GiB{advice}"
        )
