"""A few Gaussians for one series, by Fisher scoring on its exact likelihood.

With uneven pulses a spectrum of free form keeps some of every alias, which ruins its moments. A
sum of Gaussians has too little freedom for that. Humps are added while they explain enough.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage

from cvxpsd.likelihood.dwell import WIDEST, Dwell

_MOST, _WORTH = 4, 7.0  # humps; and the log likelihood that one more must gain
_STARTS = 4  # places at which a new hump is tried
_FIRST_WIDTH = 0.03  # of a new hump, in cycles for the shortest interval
_TRIAL, _FINAL = 5, 8  # passes for every start, and then for the best
_STEPS = np.array(
    [1.5, 1.0, 0.5]
)  # at most, in a pass: of log power, the mean in widths, log width


class _Likelihood:
    """Humps are (..., H, 3): log power over the noise, mean, and log width."""

    def __init__(self, dwell: Dwell, noise: float) -> None:
        self.span, self.shortest, self.groups = dwell.span, dwell.shortest, []
        for times, unknown, places in dwell.groups:
            rest = linalg.null_space(unknown) if len(unknown) else None
            self.groups.append((times, rest, dwell.x[0, places].T / np.sqrt(noise)))

    def _solved(self, humps: NDArray) -> list[tuple]:
        """For each group: its times, R's slopes, R⁻¹, R⁻¹x and minus the log likelihood."""
        lag, (log_power, mean, log_width) = np.arange(1 - self.span, self.span), humps.T[..., None]
        decay = 2 * (np.pi * np.exp(log_width) * lag) ** 2
        r = np.exp(log_power - decay.clip(max=100) + 2j * np.pi * mean * lag)
        slopes = np.array([r, r * (2j * np.pi * lag), r * (-2 * decay)]).transpose(2, 1, 0, 3)
        found = []
        for times, rest, x in self.groups:
            each = np.take(slopes, times[:, None] - times + self.span - 1, axis=-1)
            whole = each[:, :, 0].sum(axis=1) + np.eye(len(times))
            whole = whole if rest is None else rest.T @ whole @ rest
            inverse = np.linalg.inv(whole) if rest is None else rest @ np.linalg.inv(whole) @ rest.T
            white = inverse @ x
            cost = (x.conj() * white).real.sum(axis=(1, 2)) + len(x.T) * np.linalg.slogdet(whole)[1]
            found.append(
                (times, each.reshape(len(each), -1, *each.shape[-2:]), inverse, white, cost)
            )
        return found

    def improved(self, humps: NDArray, passes: int) -> tuple[float, NDArray]:
        """The least cost that any of the starts (S, H, 3) reaches, and its humps."""
        best = np.inf, humps[0]
        for _ in range(passes):
            gradient, fisher, costs = (np.zeros(()) for _ in range(3))
            for _, slopes, inverse, white, cost in self._solved(humps):
                # The information is that of these data, which needs no product of two matrices.
                pushed = slopes @ white[:, None]
                flat = pushed.reshape(*pushed.shape[:2], -1)
                back = (inverse[:, None] @ pushed).reshape(flat.shape)
                heard = np.vecdot(white.reshape(len(flat), 1, -1), flat)
                expected = np.vecdot(
                    inverse.reshape(len(flat), 1, -1), slopes.reshape(*flat.shape[:2], -1)
                )
                gradient = gradient + (heard - white.shape[2] * expected).real
                fisher, costs = fisher + (flat.conj() @ back.mT).real, costs + cost
            if costs.min() < best[0]:
                best = costs.min(), humps[costs.argmin()]
            limit = (_STEPS * np.exp(humps[..., 2:] * (0, 1, 0))).reshape(len(humps), -1)
            # A weak prior on each step keeps what the data do not show where it is.
            fisher = fisher + np.eye(limit.shape[1]) / limit[:, None] ** 2
            step = np.linalg.solve(fisher, gradient[..., None])[..., 0]
            humps = humps + step.clip(-limit, limit).reshape(humps.shape)
            humps[..., 2] = humps[..., 2].clip(
                -np.log(100 * self.span), np.log(WIDEST / self.shortest)
            )
        return best

    def new_humps(self, humps: NDArray) -> NDArray:
        """(_STARTS, 3), where these leave most unexplained."""
        p, q = np.zeros((2, 2 * self.span))
        for times, _, inverse, white, _ in self._solved(humps[None]):
            waves = np.exp(-1j * np.pi * np.outer(np.arange(len(p)) / self.span, times))
            p += (abs(waves @ white[0]) ** 2).sum(axis=1)
            q += white.shape[2] * np.vecdot(waves, waves @ inverse[0]).real
        p, q = ndimage.gaussian_filter1d([p, q.clip(1e-9 * q.max())], 1.5, mode="wrap")
        peaks = p / q * (p / q == ndimage.maximum_filter1d(p / q, 5, mode="wrap"))
        at = np.argsort(-peaks)[:_STARTS]
        power, width = (
            (p / q**2)[at] * len(self.groups),
            np.full(len(at), _FIRST_WIDTH / self.shortest),
        )
        return np.array([np.log(power + 1e-9), at / len(p), np.log(width)]).T


def fit_mixture(dwell: Dwell, noise: float, single: NDArray) -> NDArray:
    """The humps (H, 3) of one series. It is `single` (3,) alone, if no more are worth having."""
    likelihood = _Likelihood(dwell, noise)
    cost, humps = likelihood.improved(single[None, None], 3)
    while len(humps) < _MOST:
        starts = [np.vstack([humps, new]) for new in likelihood.new_humps(humps)]
        if len(humps) == 1:  # it may have been stretched over two, or over their aliases
            apart = np.outer([-0.8, 0.8], (0, np.exp(single[2]), 0))
            first = likelihood.new_humps(humps - (100, 0, 0))[0]
            first[0] = single[0]
            starts += [single + apart - (0.7, 0, 0.7)]
            starts += [np.array([first, new]) for new in likelihood.new_humps(first[None])]
        tried = likelihood.improved(np.array(starts), _TRIAL)[1]
        lower, more = likelihood.improved(tried[None], _FINAL)
        if lower > cost - _WORTH:
            break
        cost, humps = lower, more
    return humps if len(humps) > 1 else single[None]
