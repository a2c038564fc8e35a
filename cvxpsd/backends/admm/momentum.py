"""Momentum for the bins in which the ADMM is slow.

A source has one ρ on u, and φ's curvature there is λ / σ. In a bin far above its source's scale
that ρ is too high, so the bin creeps towards the solution as under a gradient method with short
steps. Nesterov's (1983) momentum speeds that up. Other bins circle round the solution, and
momentum would make them diverge. So it fades out below the scale, and pauses in any bin whose σ has
turned back (O'Donoghue and Candès 2015).
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm import tuning
from cvxpsd.backends.admm.state import Block
from cvxpsd.support.jit import kernel


class Momentum:
    """Each call moves the copy z of φ's block on, by a share of its movement since the last.

        z ← z + μ (z − z_last),    μ = MOMENTUM · σ² / (σ² + (MOMENTUM_KNEE · weight)²)

    Args:
        block: φ's, in each source's scale.
        weight: (G·N·K,), of φ in each bin; or None for ones.
    """

    def __init__(self, block: Block, weight: NDArray | None) -> None:
        rows = len(block.x)
        self.target = block.target.reshape(rows, -1)
        self.carry = block.carry.reshape(rows, -1)
        self.last = block.z().reshape(rows, -1)
        self.last_step = np.zeros_like(self.last[0])
        self.weight = weight
        self.gamma = block.gamma

    def __call__(self) -> None:
        _advance(
            self.target,
            self.carry,
            self.gamma,
            self.last,
            self.last_step,
            self.weight,
            tuning.MOMENTUM,
            tuning.MOMENTUM_KNEE,
        )


@kernel
def _advance(
    target: NDArray,
    carry: NDArray,
    gamma: float,
    last: NDArray,
    last_step: NDArray,
    weight: NDArray | None,
    most: float,
    knee: float,
) -> None:
    cast = last.dtype.type
    to_z = cast(1 / (2 - gamma))
    rows, bins = last.shape
    share = np.empty(bins, last.dtype)
    for i in range(bins):
        sigma = (target[rows - 1, i] + carry[rows - 1, i]) * to_z
        step = sigma - last[rows - 1, i]
        own_knee = cast(knee) if weight is None else cast(knee) * weight[i]
        if_steady = cast(most) * sigma * sigma / (sigma * sigma + own_knee * own_knee)
        share[i] = if_steady if step * last_step[i] >= 0 else cast(0)
        last_step[i] = step
    for j in range(rows):
        for i in range(bins):
            z = (target[j, i] + carry[j, i]) * to_z
            jump = share[i] * (z - last[j, i])
            last[j, i] = z
            target[j, i] += jump
            carry[j, i] += cast(1 - gamma) * jump
