"""The figures of the paper's Tables 1 and 2."""

from typing import Any, NamedTuple

M, N, NOISE = 128, 110, 2.5


class Setting(NamedTuple):
    pulses: int  # L
    trials: int  # J
    window: str

    def __str__(self) -> str:
        return f"L={self.pulses}, J={self.trials}, {self.window}"


SETTINGS = [Setting(L, J, w) for J in (1, 2) for L in (32, 128) for w in ("boxcar", "hamming")]
FITTED = [each for each in SETTINGS if each[1:] == (1, "boxcar")]  # the stand-in storm's, that is

# NMAE of mmse, l1 and group, each without and with smoothing; then of the paper's own method.
_TABLE_1 = [
    (1.1775, 0.9217, 0.8771, 0.6802, 0.7725, 0.6447, 0.6278),
    (1.1055, 0.9494, 0.8236, 0.7239, 0.7644, 0.7004, 0.6780),
    (1.1808, 0.7396, 0.8161, 0.4874, 0.6843, 0.4906, 0.4693),
    (1.1767, 0.7975, 0.7899, 0.5428, 0.6970, 0.5244, 0.5097),
    (0.9345, 0.7767, 0.6917, 0.5582, 0.6201, 0.5590, 0.5580),
    (0.9292, 0.8318, 0.6596, 0.5865, 0.6169, 0.5790, 0.5718),
    (0.9815, 0.7057, 0.6676, 0.4345, 0.5700, 0.4623, 0.4335),
    (0.9763, 0.7418, 0.6435, 0.4684, 0.5723, 0.4771, 0.4548),
]
# mmse's R; l1's λ and R; group's λ, B and R; the paper's λ and α. λ is in M/N, and α in N.
_TABLE_2: list[Any] = [
    (1, 0.003, 1, 0.03, 7, 1, 0.02, 60),
    (1, 0.003, 1, 0.02, 9, 1, 0.01, 60),
    (5, 0.005, 4, 0.05, 36, 4, 0.05, 20),
    (5, 0.003, 5, 0.02, 36, 4, 0.03, 20),
    (1, 0.01, 1, 0.02, 7, 1, 0.03, 60),
    (1, 0.006, 1, 0.01, 6, 1, 0.02, 60),
    (4, 0.005, 4, 0.02, 36, 3, 0.04, 20),
    (4, 0.004, 4, 0.02, 36, 3, 0.03, 20),
]


def nmae(setting: Setting) -> dict[str, float]:
    names = [m + then for m in ("mmse", "l1", "group", "convex") for then in ("", " + Daniell")]
    return dict(zip(names, _TABLE_1[SETTINGS.index(setting)], strict=False))


def parameters(setting: Setting) -> dict[str, dict[str, Any]]:
    """Each method's arguments to `estimate`."""
    r0, lam1, r1, lam2, block, r2, lam3, alpha = _TABLE_2[SETTINGS.index(setting)]
    return {
        "mmse": {"daniell": r0},
        "l1": {"lam": lam1 * M / N, "daniell": r1},
        "group": {"lam": lam2 * M / N, "block": block, "daniell": r2},
        "convex": {"lam": lam3 * M / N, "alpha": float(alpha * N)},
    }
