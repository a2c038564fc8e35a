"""How a pulse's I and Q are packed. The numbers are IWRF's."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

FLOAT32, SCALED_16, DBM_AND_PHASE, SIGMET_FLOAT16, SCALED_32 = range(1, 6)
TYPES = {FLOAT32: "f4", SCALED_16: "i2", DBM_AND_PHASE: "i2", SIGMET_FLOAT16: "u2", SCALED_32: "i4"}


def pair_bytes(encoding: int) -> int:
    return 2 * int(TYPES[abs(encoding)][1])


@cache
def _sigmet() -> NDArray:
    """Every code's value. It has 4 bits of exponent, then a sign and 11 bits of mantissa."""
    exponent, low = np.divmod(np.arange(2**16), 2**12)
    negative = low >= 2**11
    normal = low + np.where(negative, -3 * 2**11, 2**11)  # with its hidden bit
    return np.where(exponent, normal * 2.0 ** (exponent - 25), (low - negative * 2**12) / 2**24)


def decode(raw: bytes, encoding: int, scale: float, offset: float) -> NDArray:
    """Complex samples. A negative `encoding` is big-endian."""
    kind = abs(encoding)
    values = np.frombuffer(raw, "<>"[encoding < 0] + TYPES[kind])
    if kind == DBM_AND_PHASE:
        dbm = values[::2] * scale + offset
        turn = values[1::2] / 32767
        return 10 ** (dbm / 20) * np.exp(1j * np.pi * turn)
    if kind == SIGMET_FLOAT16:
        return (_sigmet()[values] * scale).view(complex)
    return (values.astype(float) if kind == FLOAT32 else values * scale + offset).view(complex)
