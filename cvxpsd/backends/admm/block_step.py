"""The latent group lasso, as a constraint on σ.

With a weight of √(J·B) on each periodic block of B bins, its norm is the least of Σ φ(u, σ) over
σ = Hη and η ≥ 0, where H averages B neighbours.
"""

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import fft

from cvxpsd.backends.admm import kernels
from cvxpsd.backends.admm.block import Block, Pair
from cvxpsd.model.objective import Model


class Blocks:
    def __init__(self, model: Model, size: int) -> None:
        self.relative = model.relative
        self.trials, self.size = model.data.shape[0], size
        self.shape: tuple[int, ...] = model.data.shape[1:]
        self.average = fft.rfft(np.ones(size) / size, self.shape[1])

    def start(self, sigma: NDArray) -> Pair:
        return Pair(sigma, np.zeros(self.shape))

    def refuse_if_unsolvable(self) -> None:
        """Zero is always allowed."""

    def first_beta(self) -> NDArray:
        return np.array([self.trials / self.size**2])

    def beta_range(self) -> tuple[float, float]:
        return 1e-2 * self.trials / self.size**3, self.trials

    def condition(self, beta: NDArray) -> float:
        return self.trials / float(beta[0])

    def balance(self, pair: Pair, unit: NDArray) -> tuple[NDArray, NDArray]:
        primal, dual = ((x**2).sum(axis=1)[None] for x in pair)
        return primal @ (1 / unit), dual @ unit

    def step(
        self, lam: float, unit: NDArray, weight: float, beta: NDArray, start: Pair, dtype: DTypeLike
    ) -> "BlockStep":
        block = Block(start, unit[:, None], float(beta[0]), dtype)
        return BlockStep(
            block, self.average.astype(np.result_type(dtype, 1j)), float(beta[0] / weight)
        )


class BlockStep:
    """The linear step in η, and its projection onto η ≥ 0."""

    def __init__(self, block: Block, average: NDArray, share: float) -> None:
        self.block, self.average = block, average
        self.from_sigma, self.from_copy = (
            x / (abs(average) ** 2 + share) for x in (average.conj(), share)
        )

    def linear(self, target: NDArray, out: NDArray) -> None:
        eta = self.from_sigma * fft.rfft(target) + self.from_copy * fft.rfft(self.block.target)
        out[:], self.block.x[:] = (fft.irfft(x, out.shape[1]) for x in (self.average * eta, eta))

    def prox(self) -> None:
        z = self.block.carry + kernels.RELAX * self.block.x
        self.block.target[:], self.block.carry[:] = abs(z), z - kernels.RELAX * z.clip(0)
