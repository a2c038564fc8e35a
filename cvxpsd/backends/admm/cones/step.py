"""The linear step in a cone program's variables, by a sparse factorisation, and its projection."""

import numpy as np
import qdldl
from numpy.typing import NDArray
from scipy import sparse

from cvxpsd.backends.admm.block import Block
from cvxpsd.backends.admm.cones.program import Program
from cvxpsd.backends.admm.kernels import RELAX
from cvxpsd.backends.admm.projections import project

_HOLD = 1e-6  # of each auxiliary variable to its last value, so that no pivot is zero


class ConeStep:
    """`block.unit` and `block.price` give each row's scale, and `columns` each variable's."""

    def __init__(
        self, program: Program, lam: float, weight: float, columns: NDArray, block: Block
    ) -> None:
        self.program, self.block, self.unit = program, block, columns[program.sigma]
        self.hold = _HOLD / columns
        self.hold[program.sigma] = weight / self.unit
        top = program.p / lam + sparse.diags_array(self.hold)
        slack = sparse.diags_array(-block.unit / block.price)
        kkt = sparse.block_array([[top, program.a.T], [None, slack]])
        self.factors = qdldl.Solver(sparse.csc_matrix(sparse.triu(kkt)), upper=True)
        self.x, self.cost = np.zeros(len(columns)), program.c / lam
        self.roots = np.zeros(program.layout.exponential + len(program.layout.powers))

    def linear(self, target: NDArray, out: NDArray) -> None:
        program, block = self.program, self.block
        self.x[program.sigma] = target.ravel() * self.unit
        right = [self.hold * self.x - self.cost, program.b - block.unit * block.target]
        solved = self.factors.solve(np.concatenate(right))
        self.x = solved[: len(self.x)]
        out[:] = (self.x[program.sigma] / self.unit).reshape(out.shape)
        block.x[:] = block.target - solved[len(self.x) :] / block.price

    def prox(self) -> None:
        block = self.block
        z = block.carry + RELAX * block.x
        project(p := z.copy(), self.program.layout, self.roots)
        block.target[:], block.carry[:] = 2 * p - z, z - RELAX * p
