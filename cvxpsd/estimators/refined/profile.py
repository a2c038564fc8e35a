"""A prior for how one moment varies from source to source, which learns its own smoothness.

The moment is a level, plus scatter, plus a random walk, plus a smooth curve (Matérn's, of order
3/2). That is a state-space model, so a Kalman smoother takes time in proportion to the sources.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.array.response import Array
from cvxpsd.support.jit import kernel

_FREEDOM = 4  # of Student's t
_FREE = 100  # the level's variance over the others', so that it follows the data
_COARSEST = 6.0  # degrees; a wider beam sees weather that has been smoothed already


class Profiles(NamedTuple):
    """The priors of F moments, along one row of N sources.

    The three variances are fitted to the marginal likelihood by MacKay's updates, in which `guess`
    counts as one observation of each. The scatter and the walk's steps follow Student's t, so that
    a profile can follow a lone target or jump at an edge.
    """

    gaps: NDArray  # (N,): degrees from the last source
    moves: NDArray  # (N, 2, 2), which take the curve and its slope across each gap
    shocks: NDArray  # (N, 2, 2): the covariance added on the way, for a curve of variance one
    guess: NDArray  # (F, 3): at the variances of the scatter, the walk and the curve
    variances: NDArray  # (F, 3)
    tails: NDArray  # (F, 2, N): the variance of each scatter and each step, over the usual one
    errors: NDArray  # (F, N): the posterior's standard deviation, after the last step

    @classmethod
    def along(cls, array: Array, curve_degrees: float, guess: NDArray) -> "Profiles":
        degrees, beams = (np.diff(x, prepend=x[0]) for x in (array.degrees, array.place))
        gaps = np.minimum(degrees, _COARSEST * beams.clip(max=1))
        d = gaps / curve_degrees
        moves = (np.array([[1 + d, d], [-d, 1 - d]]) * np.exp(-d)).transpose(2, 0, 1).copy()
        moves[0] = 0
        tails, errors = np.ones((len(guess), 2, len(d))), np.empty((len(guess), len(d)))
        return cls(gaps, moves, np.eye(2) - moves @ moves.mT, guess, guess.copy(), tails, errors)


@kernel
def scoring_step(
    prior: Profiles, which: int, values: NDArray, gradient: NDArray, fisher: NDArray, learn: bool
) -> NDArray:
    """The step from one moment's `values`, given the log likelihood's derivatives there."""
    guess, variances, tails = prior.guess[which], prior.variances[which], prior.tails[which]
    count, level, middle = len(values), _FREE * guess.max(), values.mean()
    seen, doubt, noise, walks = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for n in range(count):
        doubt[n] = 1 / (fisher[n] + 1e-4 / level)
        seen[n] = values[n] - middle + gradient[n] * doubt[n]
        noise[n] = doubt[n] + variances[0] * tails[0, n]
        walks[n] = variances[1] * tails[1, n] * prior.gaps[n] if n else level
    pulls, precisions = smooth(seen, noise, walks, prior.moves, prior.shocks * variances[2])
    step = np.empty(count)
    for n in range(count):
        step[n] = (gradient[n] - pulls[0, n]) * doubt[n]
        prior.errors[which, n] = np.sqrt(max(doubt[n] * (1 - doubt[n] * precisions[0, n]), 0))
    for part in range(3 if learn else 0):
        old, used, room = variances[part], 0.0, 0.0
        for n in range(count):
            size = 1 / old if part == 2 else tails[part, n] * (prior.gaps[n] if part else 1)
            square = pulls[part, n] if part == 2 else pulls[part, n] ** 2
            used, room = used + size * square, room + size * precisions[part, n]
            if part < 2:
                spread = tails[part, n] * (1 + size * old * (square - precisions[part, n]))
                tails[part, n] = (_FREEDOM + max(spread, 0)) / (_FREEDOM + 1)
        variances[part] = (old**2 * used + guess[part]) / (old * max(room, 0) + 1)
    return step


@kernel
def smooth(
    seen: NDArray, noise: NDArray, walks: NDArray, moves: NDArray, shocks: NDArray
) -> tuple[NDArray, NDArray]:
    """Koopman's disturbance smoother, for seen = walk + curve + noise, whose covariance is V.

    The state is the walk, the curve and its slope. Row 0 of the results is V⁻¹ seen and the
    diagonal of V⁻¹. Row 1 is the same for each step of the walk. Row 2 is, for each shock to the
    curve, the square of the first and the trace of the second, in that shock's own metric.
    """
    count = len(seen)
    state, cover, turn, work = np.zeros(3), np.zeros((3, 3)), np.eye(3), np.empty((3, 3))
    gains, surprises, spreads = np.empty((count, 3)), np.empty(count), np.empty(count)
    for n in range(count):
        _set(turn, moves[n], False)
        _carry(turn, state, cover, work)
        cover[0, 0] += walks[n]
        for i in range(4):
            cover[1 + i // 2, 1 + i % 2] += shocks[n, i // 2, i % 2]
        surprises[n] = seen[n] - state[0] - state[1]
        spreads[n] = cover[0, 0] + 2 * cover[0, 1] + cover[1, 1] + noise[n]
        for i in range(3):
            gains[n, i] = (cover[i, 0] + cover[i, 1]) / spreads[n]
        for i in range(3):
            state[i] += gains[n, i] * surprises[n]
            for j in range(3):
                cover[i, j] -= gains[n, i] * gains[n, j] * spreads[n]
    pulls, precisions, held = np.zeros((3, count)), np.zeros((3, count)), np.empty(3)
    state[:], cover[:] = 0, 0
    for n in range(count - 1, -1, -1):
        pull, precision = surprises[n] / spreads[n], 1 / spreads[n]
        for i in range(3):
            held[i] = (
                cover[i, 0] * gains[n, 0] + cover[i, 1] * gains[n, 1] + cover[i, 2] * gains[n, 2]
            )
            pull, precision = pull - gains[n, i] * state[i], precision + gains[n, i] * held[i]
        for i in range(3):
            state[i] += pull * (i < 2)
            for j in range(3):
                cover[i, j] += (precision * (j < 2) - held[j]) * (i < 2) - held[i] * (j < 2)
        pulls[0, n], pulls[1, n], precisions[0, n], precisions[1, n] = (
            pull,
            state[0],
            precision,
            cover[0, 0],
        )
        for i in range(4):
            a, b = 1 + i // 2, 1 + i % 2
            pulls[2, n] += state[a] * state[b] * shocks[n, a - 1, b - 1]
            precisions[2, n] += cover[a, b] * shocks[n, a - 1, b - 1]
        _set(turn, moves[n], True)
        _carry(turn, state, cover, work)
    return pulls, precisions


@kernel
def _set(turn: NDArray, move: NDArray, backwards: bool) -> None:
    for i in range(2):
        for j in range(2):
            turn[1 + i, 1 + j] = move[j, i] if backwards else move[i, j]


@kernel
def _carry(turn: NDArray, state: NDArray, cover: NDArray, work: NDArray) -> None:
    """state becomes turn @ state, and cover becomes turn @ cover @ turnᵀ."""
    a, b = state[1], state[2]
    state[1], state[2] = turn[1, 1] * a + turn[1, 2] * b, turn[2, 1] * a + turn[2, 2] * b
    for i in range(3):
        for j in range(3):
            work[i, j] = (
                turn[i, 0] * cover[0, j] + turn[i, 1] * cover[1, j] + turn[i, 2] * cover[2, j]
            )
    for i in range(3):
        for j in range(3):
            cover[i, j] = (
                work[i, 0] * turn[j, 0] + work[i, 1] * turn[j, 1] + work[i, 2] * turn[j, 2]
            )
