"""Numbers several at a time, so that a kernel can work on several beams or gates at once.

A compiler cannot vectorise a recursion such as Levinson's, since each step needs the last. It can
run several such recursions side by side. Inside a kernel, a value "in lanes" holds one number in
each lane of the processor's vector registers. It mixes with plain numbers in arithmetic, so the
kernel reads as if it worked on one beam:

    for first in range(0, len(x), LANES):
        beam = group(first, len(x))       # the numbers of the next few rows
        energy = 0.0
        for t in range(x.shape[1]):
            energy += squared(x[beam, t])
        out[beam] = energy

No lane affects another. An `if` would have to take all of them one way, so use `where`. Each
function here is written in NumPy, which says what it means; `vectors.py` compiles it.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.support.vectors import LANES, compiled

# Values in lanes, which only Numba tells apart.
Real: TypeAlias = Any
Complex: TypeAlias = Any
Rows: TypeAlias = Any


@compiled
def group(first: int, count: int) -> Rows:
    """The rows from `first` on, as an index to an array's first axis. The last fills any gap."""
    return np.minimum(first + np.arange(LANES), count - 1)


@compiled
def group_of(rows: NDArray, first: int) -> Rows:
    """The same, for rows that are taken in a given order."""
    return rows[group(first, len(rows))]


@compiled
def reals(shape: tuple[int, ...]) -> NDArray:
    """An array of real values in lanes, which are not yet set."""
    return np.empty((*shape, LANES))


@compiled
def complexes(shape: tuple[int, ...]) -> NDArray:
    """An array of complex values in lanes, which are not yet set."""
    return np.empty((*shape, LANES), complex)


@compiled
def fill(number: float) -> Real:
    """The same number in every lane."""
    return np.full(LANES, float(number))


@compiled
def where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return np.where(condition, chosen, otherwise)


@compiled
def maximum(a: Real, b: Real) -> Real:
    return np.where(a < b, b, a)


@compiled
def minimum(a: Real, b: Real) -> Real:
    return np.where(a > b, b, a)


@compiled
def any_lane(condition: Any) -> bool:
    """Whether a comparison holds in any lane. This is a plain value, so an `if` can take it."""
    return bool(np.any(condition))


@compiled
def conj(z: Complex) -> Complex:
    return np.conj(z)


@compiled
def real(z: Complex) -> Real:
    return np.real(z)


@compiled
def squared(z: Complex) -> Real:
    """|z|²."""
    return np.abs(z) ** 2


@compiled
def times_i(z: Complex) -> Complex:
    return 1j * z


@compiled
def phasor(radians: Real) -> Complex:
    return np.exp(1j * radians)


@compiled
def sqrt(x: Real) -> Real:
    return np.sqrt(x)


@compiled
def exp(x: Real) -> Real:
    return np.exp(x)


@compiled
def log(x: Real) -> Real:
    return np.log(x)
