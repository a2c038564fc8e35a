"""The exact likelihood of a single beam's pulses, for one Gaussian echo in white noise.

The pulses have covariance noise · (snr · D C Dᴴ + I). D turns each pulse by the echo's mean
frequency. C[s, t] = exp(−2π² width² (s − t)²) depends on the width alone, so its eigenvectors are
found once for all gates. Missing pulses and clutter are series of unknown strength, which are
integrated out.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cvxpsd.gate.gate import Gate
from cvxpsd.model.mixing import apply

WIDEST, WIDTH_STEP = 0.3, 0.04  # cycles per pulse; and between the widths that are tried, in log
_BLOCK = 64  # pulses; the cost grows with its square, so a longer record is cut into pieces
MOST = 512  # pulses in all; with more, the Whittle likelihood is as good
_MOST_UNKNOWN = 24  # series in one piece


def width_at(index: NDArray | float) -> NDArray:
    """The widths are numbered from the widest."""
    return WIDEST * np.exp(-WIDTH_STEP * np.asarray(index))


@lru_cache(maxsize=1024)
def _eigen(pulses: int, index: int) -> tuple[NDArray, NDArray]:
    lag = np.arange(pulses) - np.arange(pulses)[:, None]
    values, vectors = np.linalg.eigh(np.exp(-2 * (np.pi * width_at(index) * lag) ** 2))
    return values.clip(0), np.ascontiguousarray(vectors.T)


class Dwell:
    """A record's pieces, in groups (pulses, K + pieces). The first K are the unknown series."""

    def __init__(self, groups: list[tuple[NDArray, int]], filtered: bool) -> None:
        self.groups, self.pulses, self.filtered = groups, len(groups[0][0]), filtered
        self.samples = sum((len(x) - k) * (x.shape[1] - k) for x, k in groups)
        self.pieces = np.hstack([x[:, k:] for x, k in groups])
        self.power = float(np.vdot(self.pieces, self.pieces).real) / self.samples

    @classmethod
    def of(cls, gate: Gate) -> "Dwell | None":
        """About the first MOST pulses. None if holes or a long clutter filter prevent it."""
        pulses = gate.y.shape[-1]
        blocks = 1 if gate.clutter is not None else -(-pulses // _BLOCK)
        if (size := pulses // blocks) > 2 * _BLOCK:
            return None
        y, valid = (
            x[:, : size * blocks].reshape(-1, size)[: -(-MOST // size)]
            for x in (gate.y[:, 0], gate.valid)
        )
        whole = valid.all(axis=1)
        groups = []
        for rows in [np.flatnonzero(whole), *np.flatnonzero(~whole)[:, None]]:
            if len(rows):
                unknown = np.eye(size)[:, ~valid[rows[0]]]
                if gate.clutter is not None:
                    unknown = np.hstack([unknown, gate.clutter[rows[0]]])
                if unknown.shape[1] > min(_MOST_UNKNOWN, size - 3):
                    return None
                groups.append((np.hstack([unknown, y[rows].T]), unknown.shape[1]))
        return cls(groups, gate.clutter is not None)

    def _turned(self, x: NDArray, means: NDArray) -> NDArray:
        """(pulses, means, columns): x as it would be if each of the means were zero."""
        turn = np.exp(-2j * np.pi * np.outer(np.arange(self.pulses), means))
        return turn[:, :, None] * x[:, None]

    def terms(
        self, widths: NDArray, snr: NDArray, means: NDArray, added: float = 0.0
    ) -> tuple[NDArray, NDArray]:
        """xᴴR⁻¹x and log det R for a noise of one, over a grid (widths, snr, means).

        The first is as expected if white noise of variance `added` were added to the pulses.
        """
        values, vectors = map(np.array, zip(*(_eigen(self.pulses, i) for i in widths), strict=True))
        weights, pieces = 1 / (1 + snr[:, None] * values[:, None]), self.pieces.shape[1]
        quadratic = added * pieces * weights.sum(axis=2, keepdims=True)
        logs = -pieces * np.log(weights).sum(axis=2, keepdims=True)
        for x, k in self.groups:
            parts = vectors @ self._turned(x, means).reshape(self.pulses, -1).view(float)
            parts = parts.view(complex).reshape(*values.shape, len(means), -1)
            quadratic = quadratic + weights @ (abs(parts[..., k:]) ** 2).sum(axis=3)
            if k:
                pairs = parts[..., :k, None].conj() * parts[..., None, :]
                flat, shape = pairs.reshape(*values.shape, -1), (len(widths), -1, *pairs.shape[2:])
                gram, twice = (apply(w, flat).reshape(shape) for w in (weights, weights**2))
                inverse, cross = np.linalg.inv(gram[..., :k]), gram[..., k:]
                lost = (inverse * twice[..., :k].conj()).sum(axis=(3, 4)) * added * (len(x.T) - k)
                quadratic -= (lost + (cross.conj() * (inverse @ cross)).sum(axis=(3, 4))).real
                logs = logs + np.linalg.slogdet(gram[..., :k])[1] * (len(x.T) - k)
        return np.maximum(quadratic, 1e-300), logs

    def ratios(self, width: int, snr: float, mean: float) -> NDArray:
        """|aᴴR⁻¹x|² / aᴴR⁻¹a at each bin, counted from the mean. The model expects the noise."""
        values, vectors = _eigen(self.pulses, width)
        root, p, q = vectors / np.sqrt(1 + snr * values)[:, None], 0.0, 0.0
        for x, k in self.groups:
            white, rows = root @ self._turned(x, np.array([mean]))[:, 0], root
            if k:
                unknown = np.linalg.qr(white[:, :k])[0]
                rows = root - unknown @ (unknown.conj().T @ root)
            waves = np.fft.fft(rows.conj())
            p = p + (abs(white[:, k:].T @ waves) ** 2).sum(axis=0)
            q = q + (abs(waves) ** 2).sum(axis=0) * (x.shape[1] - k)
        return np.where(q > 1e-6 / (1 + snr * values.max()), p / (q + 1e-300), np.nan)
