"""The forward model in CVXPY, as a chain of sparse matrices on u's real and imaginary parts.

A variable stands between each two matrices, which keeps CVXPY from multiplying them out.
"""

import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cvxpsd.model.observation import Observation
from cvxpsd.model.synthesis import Synthesis


class ResidualVariable(NamedTuple):
    """y − H u, or a shorter vector of the same length.

    Attributes:
        parts: a variable with its real parts and then its imaginary parts, over the mixing's norm.
        constraints: that define it.
        outside: half the energy that it leaves out.
    """

    parts: Any
    constraints: list[Any]
    outside: float = 0.0


def whole_residual(data: Observation, real: Any, imag: Any) -> ResidualVariable:
    """Every sample's, in the order of the user's y. It is zero at a hole."""
    to_elements = sparse.kron(data.mixing.basis, sparse.eye_array(data.y.shape[-1]))
    stages = [*_in_space(data), *_in_time(data), to_elements]
    return _chain(data, stages, data.y, data.known, real, imag)


def reduced_residual(data: Observation, real: Any, imag: Any) -> ResidualVariable:
    """For least squares, which needs only the part in the range of the mixing."""
    if data.is_scattered:
        return whole_residual(data, real, imag)
    if _is_separate_in_each_bin(data):
        y = data.synthesis.adjoint(data.modes)
        residual = _chain(data, _in_space(data), y, np.ones(1), real, imag)
    else:
        stages = [*_in_space(data), *_in_time(data)]
        residual = _chain(data, stages, data.modes, data.weights, real, imag)
    return residual._replace(outside=data.unexplainable)


def matrix_entries(data: Observation, whole: bool) -> int:
    """About how many entries a solver's factors of the residual will have."""
    rank = len(data.mixing.matrix)
    pulses = data.y.shape[-1]
    entries = data.mixing.matrix.size * data.synthesis.bins
    if whole or not _is_separate_in_each_bin(data):
        entries += rank * pulses * data.synthesis.bins
    if whole or data.is_scattered:
        entries += data.mixing.basis.size * pulses
    return 4 * len(data.y) * data.gates * entries


def _is_separate_in_each_bin(data: Observation) -> bool:
    return data.synthesis.is_unitary and bool(data.weights.all())


def _chain(
    data: Observation, stages: list[Any], y: NDArray, known: NDArray, real: Any, imag: Any
) -> ResidualVariable:
    """known · (y − the stages applied to u). Each stage acts on one trial of one gate."""
    blocks = sparse.eye_array(len(data.y) * data.gates)
    stages = [sparse.kron(blocks, stage, "csr") for stage in stages]
    kept = np.broadcast_to(known, y.shape).swapaxes(0, 1).ravel()
    stages[-1] = sparse.diags_array(kept.astype(float)) @ stages[-1]
    x = cp.hstack([cp.vec(part, order="C") for part in (real, imag)])
    constraints = []
    for stage in stages[:-1]:
        before = x
        x = cp.Variable(2 * stage.shape[0])
        constraints.append(x == _real_form(stage) @ before)
    y = y.swapaxes(0, 1).ravel() / data.mixing.norm
    parts = cp.Variable(2 * len(y))
    constraints.append(parts == np.append(y.real, y.imag) - _real_form(stages[-1]) @ x)
    return ResidualVariable(parts, constraints)


def _real_form(matrix: sparse.csr_array) -> sparse.csr_array:
    """The matrix as it acts on real parts stacked above imaginary parts."""
    blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
    real = sparse.block_array(blocks, format="csr")
    real.eliminate_zeros()
    return real


def _in_space(data: Observation) -> list[Any]:
    """From the sources to the mixing's basis, over its norm."""
    factors = sparse.diags_array(data.mixing.phase), data.mixing.matrix / data.mixing.norm
    return [sparse.kron(factor, sparse.eye_array(data.synthesis.bins)) for factor in factors]


def _in_time(data: Observation) -> list[Any]:
    modes = sparse.eye_array(len(data.mixing.matrix))
    return [sparse.kron(modes, factor) for factor in _factors(data.synthesis)]


def _factors(synthesis: Synthesis) -> list[Any]:
    """G as matrices to apply in order. A DFT is split once, as by Cooley and Tukey: K = a·b."""
    if synthesis.slots is None:
        return [synthesis.matrix]
    bins = synthesis.bins
    a = max(d for d in range(1, math.isqrt(bins) + 1) if bins % d == 0)
    b = bins // a

    k1, n2, k2 = np.indices((a, b, b)).reshape(3, -1)  # frequency k1 + a·k2, pulse n2 (mod b)
    frequency = (k1 + a * k2 + bins // 2) % bins
    twiddles = np.exp(2j * np.pi * k2 * n2 / b) / b**0.5
    first = sparse.csr_array((twiddles, (k1 * b + n2, frequency)), (bins, bins))

    pulse, k1 = np.indices((len(synthesis.slots), a)).reshape(2, -1)
    n = synthesis.slots[pulse]
    twiddles = np.exp(2j * np.pi * k1 * n / bins) / (a**0.5 * synthesis.taper[pulse])
    second = sparse.csr_array((twiddles, (pulse, k1 * b + n % b)), (len(synthesis.slots), bins))
    return [first, second]
