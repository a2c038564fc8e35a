"""The general path for smoothness: any penalty that CVXPY turns into simple cones."""

import cvxpy as cp
import numpy as np
import qdldl
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from cvxpsd.backends.admm import kernels
from cvxpsd.backends.admm.block import Block, Pair
from cvxpsd.backends.cone_program import ConeProgram
from cvxpsd.model.objective import Model

_OTHER_CONES = {"exp": "exponential", "psd": "semidefinite", "p3d": "power", "pnd": "power"}


class Cones:
    """The terms alone as: minimise cᵀx + ½ xᵀPx with b − Ax in the cones, where x includes σ."""

    def __init__(self, model: Model) -> None:
        self.trials = model.data.shape[0]
        sigma = cp.Variable(model.data.shape[1:], nonneg=True)
        parts = [(term.penalty.expression(sigma), term.alpha) for term in model.terms]
        cost = sum(part for part, alpha in parts if alpha is None)
        bounds = [part <= alpha for part, alpha in parts if alpha is not None]
        if any(
            v.attributes["integer"] or v.attributes["boolean"]
            for p, _ in parts
            for v in p.variables()
        ):
            raise ValueError("smoothness is not convex: it has an integer variable")
        program = ConeProgram(cost, bounds, [sigma], "SCS")
        data, self.columns = program.data(), program.columns[0].ravel()
        dims = data["dims"]
        for key, name in _OTHER_CONES.items():
            if getattr(dims, key, None):
                raise ValueError(
                    f"smoothness needs the {name} cone, and backend='admm' has only the zero,"
                    " non-negative and second-order cones; use backend='clarabel' or 'scs'"
                )
        a = sparse.csr_array(data["A"])
        a.eliminate_zeros()
        # φ already keeps σ ≥ 0.
        row = np.arange(a.shape[0]) - dims.zero
        sign = (np.diff(a.indptr) == 1) & (a[:, self.columns].sum(axis=1) < 0) & (data["b"] == 0)
        keep = ~(sign & (row >= 0) & (row < dims.nonneg))
        self.a, self.b, self.c = a[keep], data["b"][keep], data["c"]
        self.p = (
            sparse.csc_array(data["P"]) if "P" in data else sparse.csc_array((len(self.c),) * 2)
        )
        self.zero = dims.zero
        self.edges = (
            len(self.b) - sum(dims.soc) + np.cumsum([0, *dims.soc])
        )  # of second-order cones
        self.shape: tuple[int, ...] = self.b.shape

    def start(self, sigma: NDArray) -> Pair:
        x = np.zeros(len(self.c))
        x[self.columns] = sigma.ravel()
        return Pair(self.b - self.a @ x, np.zeros(self.shape))

    def first_beta(self) -> NDArray:
        return np.array([3.0 * self.trials])

    def beta_range(self) -> tuple[float, float]:
        return 1e-2, 1e7

    def condition(self, beta: NDArray) -> float:
        return np.inf  # the sparse factors are float64 whatever it is

    def units(self, unit: NDArray) -> tuple[NDArray, NDArray]:
        """Scales for rows and columns that give each a norm of one, spreading out from σ."""
        square = self.a.power(2)
        rows, columns = np.zeros(self.shape), np.zeros(len(self.c))
        columns[self.columns] = np.repeat(unit, len(self.columns) // len(unit))
        for _ in range(10):
            rows = np.where(rows > 0, rows, square @ columns)
            if len(self.edges) > 1:  # the rows of one cone share a scale
                total, known = (
                    np.add.reduceat(x, self.edges[:-1]) for x in (rows, 1.0 * (rows > 0))
                )
                rows[self.edges[0] :] = np.repeat(total / np.maximum(known, 1), np.diff(self.edges))
            reach = square.T @ np.divide(1, rows, out=np.zeros(self.shape), where=rows > 0)
            np.divide(1, reach, out=columns, where=(columns == 0) & (reach > 0))
        return np.where(rows > 0, rows, unit.mean()), np.where(columns > 0, columns, unit.mean())

    def balance(self, pair: Pair, unit: NDArray) -> tuple[NDArray, NDArray]:
        rows = self.units(unit)[0]
        return np.array([(pair.primal**2 / rows).sum()]), np.array([(pair.dual**2 * rows).sum()])

    def step(
        self, lam: float, unit: NDArray, weight: float, beta: NDArray, start: Pair, _: DTypeLike
    ) -> "ConeStep":
        return ConeStep(self, lam, unit, weight, float(beta[0]), start)


class ConeStep:
    """The linear step in x by a cached sparse factorisation, and the projection onto the cones."""

    def __init__(
        self, cones: Cones, lam: float, unit: NDArray, weight: float, beta: float, start: Pair
    ) -> None:
        self.cones = cones
        rows, columns = cones.units(unit)
        rows[: cones.zero] /= 100  # an equality always binds
        self.block = Block(start, rows, beta, float)
        self.unit, self.rows = columns[cones.columns], rows
        # Auxiliary variables are held, very weakly, to their last values, so that no pivot is zero.
        self.hold = 1e-6 / columns
        self.hold[cones.columns] = weight / self.unit
        top = cones.p / lam + sparse.diags_array(self.hold)
        kkt = sparse.block_array([[top, cones.a.T], [None, sparse.diags_array(-rows / beta)]])
        self.factors = qdldl.Solver(sparse.csc_matrix(sparse.triu(kkt)), upper=True)
        self.x, self.cost, self.beta = np.zeros(len(columns)), cones.c / lam, beta

    def linear(self, target: NDArray, out: NDArray) -> None:
        cones, block = self.cones, self.block
        self.x[cones.columns] = target.ravel() * self.unit
        right = np.concatenate([self.hold * self.x - self.cost, cones.b - self.rows * block.target])
        solved = self.factors.solve(right)
        self.x = solved[: len(self.x)]
        out[:] = (self.x[cones.columns] / self.unit).reshape(out.shape)
        block.x[:] = block.target - solved[len(self.x) :] / self.beta

    def prox(self) -> None:
        block = self.block
        kernels.project_cones(block.x, block.carry, block.target, self.cones.zero, self.cones.edges)
