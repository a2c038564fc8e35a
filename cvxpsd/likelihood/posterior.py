"""The posterior of an echo's width, SNR and mean, on a grid that zooms in on it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.likelihood.dwell import WIDTH_STEP, WIDTHS, Dwell

_POINTS = np.arange(8) - 3.5  # of the grid along each axis, in steps
_PASSES = 40  # of which one or two are usual, and twenty for a pure tone
_EDGE, _RESOLVED = 0.03, 0.5  # the most weight on a grid's edge, and the least spread, in steps
_LOW, _HIGH = np.array([[0, WIDTHS - 1], np.log([1e-2, 1e11]), [-np.inf, np.inf]]).T
# The priors on log width and log SNR go as these powers. The second holds if the noise is not
# known, and puts a noise that cannot be seen about 30 dB below the most that it could be.
_WIDTH_PRIOR, _SNR_PRIOR = 0.5, -0.15
# Sums a flattened grid over each pair of its axes.
_MARGINS = np.indices((len(_POINTS),) * 3).reshape(3, -1).T[..., None] == np.arange(len(_POINTS))
_MARGINS = _MARGINS.reshape(len(_MARGINS), -1).astype(np.float32)
_TOGETHER = 128  # series, whose grids then stay in the cache


class Posterior(NamedTuple):
    """For each series. The three axes are the width's number, log SNR and the mean."""

    axes: NDArray  # (S, 3, points)
    shares: NDArray  # (S, 3, points): the weight along each axis
    peak: NDArray  # (S, 4): the likeliest point, and the noise there
    level: NDArray  # (S,): the mean log of the noise
    cost: NDArray  # (S,): minus the log likelihood at the peak
    mass: NDArray  # (S,): the log of the posterior's integral, before it is normalised


def zoom(
    dwell: Dwell, noise: NDArray | None, veil: NDArray, centre: NDArray, step: NDArray
) -> Posterior:
    """From a first centre and step (S, 3), until each grid resolves the peak and reaches its tails.

    The noise is fitted too, if it is None. It includes the `veil`, which the data lack.
    """
    count, centre, step = len(centre), centre.copy(), step.copy()
    shapes = (3, len(_POINTS)), (3, len(_POINTS)), (4,), (), (), ()
    found = Posterior(*(np.empty((count, *shape)) for shape in shapes))
    widest = np.append((_HIGH - _LOW)[:2] / (len(_POINTS) - 1), 1 / len(_POINTS) / dwell.shortest)
    left = np.arange(count)
    for _ in range(_PASSES):
        rows, left = left, left[:0]
        for at in np.array_split(rows, -(-len(rows) // _TOGETHER)):
            size = np.minimum(step[at], widest)
            size[:, 0] = np.floor(size[:, 0]).clip(1)
            middle = centre[at].clip(_LOW + _POINTS[-1] * size, _HIGH - _POINTS[-1] * size)
            axes = middle[..., None] + size[..., None] * _POINTS
            axes[:, 0] = np.floor(axes[:, 0] + 1e-6)
            now = _on_grid(dwell[at], None if noise is None else noise[at], veil[at], axes)
            for whole, part in zip(found, now, strict=True):
                whole[at] = part
            shift = now.shares @ _POINTS
            spread = np.sqrt((now.shares @ _POINTS**2 - shift**2).clip(0))
            cut = (now.shares[..., 0] > _EDGE) & (axes[..., 0] > _LOW + size / 2)
            cut |= (now.shares[..., -1] > _EDGE) & (axes[..., -1] < _HIGH - size / 2)
            cut[:, 2] &= size[:, 2] < widest[2]
            coarse = (spread < _RESOLVED) & (size > [1, 0, 0])
            # A grid shrinks only once it has stopped moving, since the axes depend on each other.
            scale = np.where(
                cut.any(axis=1)[:, None], 1 + cut, np.where(coarse, spread.clip(0.3), 1)
            )
            centre[at], step[at] = middle + shift * size, size * scale
            left = np.append(left, at[(cut | coarse).any(axis=1)])
        if not len(left):
            break
    return found


def _on_grid(dwell: Dwell, noise: NDArray | None, veil: NDArray, axes: NDArray) -> Posterior:
    quadratic, logs = dwell.terms(axes[:, 0].astype(int), np.exp(axes[:, 1]), axes[:, 2])
    steps, each = axes[..., 1] - axes[..., 0], np.s_[:, None, None, None]
    prior = -_WIDTH_PRIOR * WIDTH_STEP * axes[:, 0, :, None, None]
    if noise is None:
        levels = np.log(quadratic + 1e-300)
        cost, prior = dwell.samples * levels + logs, prior + _SNR_PRIOR * axes[:, 1, None, :, None]
    else:
        if veil.any():  # it would add its variance times tr R⁻¹, which the slope of log det gives
            trace = dwell.samples - np.gradient(logs, axis=2, edge_order=2) / steps[:, 1][each]
            logs = logs + (veil / noise)[each] * trace
        cost = quadratic * (1 / noise)[each] + logs
    flat = (prior - cost).reshape(len(axes), -1)
    series, best = np.arange(len(axes)), flat.argmax(axis=1)
    top = flat[series, best]
    weight = np.exp((flat - top[:, None]).astype(np.float32).clip(-60))
    shares = (weight @ _MARGINS).reshape(axes.shape).astype(float)
    total = shares[:, 0].sum(axis=1)
    place = np.transpose(np.unravel_index(best, cost.shape[1:]))
    if noise is None:
        level = np.vecdot(levels.reshape(flat.shape), weight) / weight.sum(axis=1, dtype=float)
        level -= np.log(dwell.samples)
        noise = quadratic.reshape(flat.shape)[series, best] / dwell.samples + 1e-300
    else:
        level = np.log(noise)
    return Posterior(
        axes,
        shares / shares.sum(axis=2, keepdims=True),
        np.column_stack([np.take_along_axis(axes, place[..., None], axis=2)[..., 0], noise]),
        level,
        cost.reshape(flat.shape)[series, best],
        top + np.log(total * steps.prod(axis=1)),
    )
