"""What the peaks are likely to be, and how they change from one source to the next.

Along the sky, each moment of each peak follows a trend, whose slope drifts like a first-order
autoregression. Log power and log width also scatter about their trends. The mean does not, since
sources in one beam could then take turns, and so pass for a spectrum with two peaks.

Both the scatter and the changes of slope are called differences here. Each has Student's t
distribution, as a Gaussian whose variance is itself uncertain. The variances are learnt from the
gate, so the prior gives way wherever the data show a jet or an edge.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cvxpsd.radar.parametric.gaussian import LOG_POWER, LOG_WIDTH, MEAN, PER_PEAK
from cvxpsd.radar.parametric.tuning import Tuning
from cvxpsd.radar.preprocessing.array import Array

_SOURCE_DEGREES_OF_FREEDOM = 4  # few enough that a pure tone can have no width and no noise
_WIDEST_BEAM_DEGREES = 6.0  # a wider one sees weather that it has smoothed already
_MIN_GAP_DEGREES = 1e-3  # between two sources, since an angle may be listed twice
# The data tie together all the sources in a beam, at a cost that grows with their number squared.
# Past this many, they are treated as if they were further apart.
_MAX_SOURCES_IN_A_BEAM = 4
_TAPS = 3  # the most unknowns in one difference


class SourcePrior(NamedTuple):
    """A weak prior on each of the P parameters of a source, with Student's t distribution.

    Attributes:
        mean, scale: (G, N, P).
        share: (G, N, P), how much of one such prior the source bears. Sources that move together
            share one, or a fine grid of angles would count it many times.
    """

    mean: NDArray
    scale: NDArray
    share: NDArray

    def precision(self, unknowns: NDArray) -> NDArray:
        """The precision (G, N, P) of the Gaussian with the same gradient at unknowns (G, N, U)."""
        distance = unknowns[..., : self.mean.shape[-1]] - self.mean
        freedom = _SOURCE_DEGREES_OF_FREEDOM
        return self.share * (freedom + 1) / (freedom * self.scale**2 + distance**2)


class Roughness(NamedTuple):
    """The variances of the D kinds of difference.

    Attributes:
        overall: (G, D, 1), for the whole gate.
        local: (G, D, N), at each source.
    """

    overall: NDArray
    local: NDArray


class PriorLayout(NamedTuple):
    """What the kernels need of a `ElevationPrior`.

    Attributes:
        indices, taps: (D·N, 3). Each difference is a sum of taps times unknowns at those indices,
            which count through all the sources, and never fall.
        trends: (P,), the unknown that is each parameter's trend, or zero if it has none.
        overlap: (N, N), how much the data on two sources have in common, from 0 to 1.
        neighbours: how many sources on either side have anything in common with a source.
        band_width: of the posterior's precision, which has N·U rows.
    """

    indices: NDArray
    taps: NDArray
    trends: NDArray
    overlap: NDArray
    neighbours: int
    band_width: int


class ElevationPrior:
    """The differences along one row of N sources, each with K peaks.

    A source has U unknowns. The first P = 3K + 1 are its parameters: the peaks, and the log of
    its beam's floor. The trends of the moments that scatter follow. A lone source has no trends
    and no differences.

    Attributes:
        peaks, parameters, unknowns: K, P and U.
        scattered: (U − P,), the parameter whose trend each further unknown is.
        moments: (D,), the parameter that each kind of difference is about.
        exists: (D, N), false where a source has no such difference.
        layout: the same for the kernels.
    """

    def __init__(self, array: Array, peaks: int, tuning: Tuning) -> None:
        self.sources = len(array.position)
        self.tuning = tuning
        self.peaks = peaks
        self.parameters = PER_PEAK * peaks + 1
        along_the_sky = np.arange(PER_PEAK * peaks if self.sources > 1 else 0)
        self.scattered = along_the_sky[along_the_sky % PER_PEAK != MEAN]
        self.unknowns = self.parameters + len(self.scattered)

        self._pool = sparse.csr_array(array.near(tuning.roughness_beams) / array.cell)
        near = array.near(tuning.resolved_beams)
        self._blur = sparse.csr_array(near / near.sum(axis=1, keepdims=True))

        kinds = [kind for moment in along_the_sky for kind in self._kinds(array, int(moment))]
        self.moments = np.array([kind.moment for kind in kinds], int)
        self._guess = np.array([kind.size**2 for kind in kinds])[:, None]
        none = sparse.csr_array((0, self.sources * self.unknowns))
        self._operator = sparse.vstack([none, *(kind.operator for kind in kinds)], format="csr")
        self.exists = (abs(self._operator).sum(axis=1) > 0).reshape(-1, self.sources)

        overlap = _overlap(array)
        rows, columns = np.nonzero(overlap)
        neighbours = int(abs(rows - columns).max())
        widest = max(neighbours * self.unknowns + self.parameters, 2 * self.unknowns + 1)
        band_width = min(widest, self.sources * self.unknowns)
        trends = np.zeros(self.parameters, int)
        trends[self.scattered] = np.arange(self.parameters, self.unknowns)
        self.layout = PriorLayout(
            *_stencils(self._operator), trends, overlap, neighbours, band_width
        )

    def _kinds(self, array: Array, moment: int) -> list["_Kind"]:
        """The differences that one moment of one peak has."""
        tuning = self.tuning
        scatter, slope, degrees = {
            LOG_POWER: (tuning.power_scatter, tuning.power_slope, tuning.power_degrees),
            MEAN: (None, tuning.mean_slope, tuning.mean_degrees),
            LOG_WIDTH: (tuning.width_scatter, tuning.width_slope, tuning.width_degrees),
        }[moment % PER_PEAK]
        value = self._column(moment)
        if scatter is None:
            return [_Kind(moment, slope, _slope_changes(array, degrees) @ value)]
        trend = self._column(self.parameters + int(np.searchsorted(self.scattered, moment)))
        return [
            _Kind(moment, scatter, value - trend),
            _Kind(moment, slope, _slope_changes(array, degrees) @ trend),
        ]

    def _column(self, unknown: int) -> sparse.csr_array:
        """The matrix (N, N·U) that picks one unknown of every source."""
        one = sparse.eye_array(1, self.unknowns, k=unknown)
        return sparse.csr_array(sparse.kron(sparse.eye_array(self.sources), one, format="csr"))

    def first_roughness(self, gates: int) -> Roughness:
        """The variances that a fit starts from."""
        overall = np.tile(self._guess, (gates, 1, 1))
        return Roughness(overall, np.repeat(overall, self.sources, axis=2))

    def differences(self, unknowns: NDArray) -> NDArray:
        """Take unknowns (G, N, U) to their differences (G, D, N)."""
        return _apply(self._operator, unknowns).reshape(len(unknowns), -1, self.sources)

    def learn(self, roughness: Roughness, squares: NDArray, determined: NDArray) -> Roughness:
        """Move the variances towards those that make the data likeliest (MacKay 1992).

        Each becomes a sum of squared differences, over how many of them the data settle. For the
        overall ones, the first guess counts as one more. For the local ones, the overall variance
        counts as Student's degrees of freedom.

        Args:
            roughness: as it is now.
            squares: (G, D, N), the squared differences of the posterior mean.
            determined: (G, D, N), as a `Laplace` has it.
        """
        as_if_even = squares * roughness.overall / roughness.local
        total = self._guess + as_if_even.sum(axis=2, keepdims=True)
        overall = total / (1 + determined.sum(axis=2, keepdims=True))
        freedom = self.tuning.degrees_of_freedom
        local = (freedom * overall + self._nearby(squares)) / (freedom + self._nearby(determined))
        return Roughness(overall, local)

    def resolved(self, values: NDArray) -> NDArray:
        """Take out of values (..., N) the detail that is much finer than a beam.

        They are blurred, and what that removes is blurred and put back (Tukey 1977). Slow changes
        then come through whole.
        """
        rows = values.reshape(-1, self.sources)
        blurred = _apply(self._blur, rows)
        return (blurred + _apply(self._blur, rows - blurred)).reshape(values.shape)

    def _nearby(self, values: NDArray) -> NDArray:
        return _apply(self._pool, values.reshape(-1, self.sources)).reshape(values.shape)


elevation_prior = lru_cache(maxsize=32)(ElevationPrior)


class _Kind(NamedTuple):
    """One kind of difference: its rms `size`, and the `operator` (N, N·U) that finds it."""

    moment: int
    size: float
    operator: sparse.csr_array


def _slope_changes(array: Array, degrees: float) -> sparse.csr_array:
    """The matrix (N, N) that takes a trend to the part of each slope that the last did not predict.

    The results are scaled to have the variance of a slope. The first source has none.

    Args:
        array: whose sources the trend runs along.
        degrees: over which the correlation between two slopes falls to 1 / e.
    """
    count = len(array.position)
    beams = np.diff(array.position).clip(max=1)
    gaps = np.minimum(np.diff(array.degrees), _WIDEST_BEAM_DEGREES * beams).clip(_MIN_GAP_DEGREES)
    slopes = sparse.diags_array([-1 / gaps, 1 / gaps], offsets=[0, 1], shape=(count - 1, count))
    persisting = np.exp(-(gaps[1:] + gaps[:-1]) / 2 / degrees)
    scale = 1 / np.sqrt(1 - persisting**2)
    diagonals = [np.append(1, scale), -scale * persisting]
    innovations = sparse.diags_array(diagonals, offsets=[-1, -2], shape=(count, count - 1))
    return sparse.csr_array(innovations @ slopes)


def _overlap(array: Array) -> NDArray:
    """The share (N, N) that two sources' beams have in common, if each is a box one beam wide."""
    gaps = np.diff(array.position).clip(1 / _MAX_SOURCES_IN_A_BEAM)
    place = np.append(0, np.cumsum(gaps))
    return (1 - abs(place - place[:, None])).clip(0).round(9)


def _stencils(operator: sparse.csr_array) -> tuple[NDArray, NDArray]:
    """The columns and the values in each row. A short row ends in zeros, in its last column."""
    operator.sort_indices()
    indices = np.zeros((operator.shape[0], _TAPS), int)
    taps = np.zeros((operator.shape[0], _TAPS))
    entries = operator.tocoo()
    entry = entries.row, np.arange(operator.nnz) - operator.indptr[entries.row]
    indices[entry] = entries.col
    taps[entry] = entries.data
    return np.maximum.accumulate(indices, axis=1), taps


def _apply(matrix: sparse.sparray, batch: NDArray) -> NDArray:
    """Multiply each gate's flattened values by a sparse matrix."""
    flat = batch.reshape(len(batch), matrix.shape[1])
    return np.ascontiguousarray((matrix @ flat.T).T)
