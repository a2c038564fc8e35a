"""The proximal operators, on flat float32 or float64 arrays.

Each `prox_` kernel makes the whole z- and w-update of a `Block`, for the relaxation γ:

    v = carry + γ x,    z = prox(v),    target = 2z − v,    carry = v − γ z.
"""

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cvxpsd.backends.admm.compiler.form import StandardForm
from cvxpsd.support.jit import inner_kernel, kernel
from cvxpsd.support.memory import aligned

_CHUNK = 1024  # bins handled at a time, so that their three passes stay in the L1 cache
_TINY = 1e-150  # so that 0 / 0 is 0

_SINGLE_TINY = 1e-19  # the same in single precision, which must hold its square
_MAX_NEWTON_STEPS = 100
_LAST_STEP = 1e-2  # of the multiplier: the error after a Newton step this small is about its square


@kernel
def prox_phi(
    x: NDArray,
    carry: NDArray,
    target: NDArray,
    gamma: float,
    root: NDArray,
    inverse_rho: NDArray,
    newton_steps: int,
    weight: NDArray | None = None,
    limits: NDArray | None = None,
) -> None:
    """In each bin, z = (u, σ) minimises c φ(u, σ) + ‖u − vᵤ‖² / 2 + ρ (σ − v_σ)² / 2.

    With m = c + σ, the minimum has u = vᵤ σ / m, and m solves the cubic

        m − b − e / m² = 0,    b = v_σ + c (1 − J / 2ρ),    e = c ‖vᵤ‖² / 2ρ,

    or else is c. The left side is concave and rising, so Newton's method converges from any m ≥ c.
    What is left once u is eliminated is convex in σ, so limits on σ only clip it.

    Args:
        x, carry, target: (2J + 1, bins), the block's. The rows are u's real parts, and then σ.
        gamma: the block's.
        root: (bins,), m. It is kept between calls.
        inverse_rho: (bins,), 1 / ρ.
        newton_steps: to take from the last root.
        weight: (bins,), c. By default it is one.
        limits: (2, bins), σ's floor and ceiling.
    """
    # Constants are cast to the arrays' type, since one float64 would widen the whole loop.
    cast = x.dtype.type
    parts = x.shape[0] - 1
    bins = x.shape[1]
    relaxation = cast(gamma)
    half_trials = cast(parts / 4)
    scratch = np.empty(_CHUNK, x.dtype)
    for first in range(0, bins, _CHUNK):
        chunk = slice(first, min(first + _CHUNK, bins))
        roots = root[chunk]
        step = inverse_rho[chunk]

        energy = scratch[: len(roots)]
        energy[:] = 0
        for j in range(parts):
            x_u = x[j, chunk]
            v_u = carry[j, chunk]
            for i in range(len(roots)):
                v = v_u[i] + relaxation * x_u[i]
                v_u[i] = v
                energy[i] += v * v

        x_sigma = x[parts, chunk]
        carry_sigma = carry[parts, chunk]
        target_sigma = target[parts, chunk]
        for _ in range(newton_steps):
            for i in range(len(roots)):
                c = cast(1) if weight is None else weight[first + i]
                b = carry_sigma[i] + relaxation * x_sigma[i] + c * (cast(1) - half_trials * step[i])
                e = c * cast(0.5) * step[i] * energy[i]
                m = roots[i]
                m *= (b * m * m + cast(3) * e) / (m * m * m + cast(2) * e)
                if limits is not None:
                    m = min(max(m, c + limits[0, first + i]), c + limits[1, first + i])
                roots[i] = m if m > c else c

        shrinkage = energy  # which is no longer needed
        for i in range(len(roots)):
            v = carry_sigma[i] + relaxation * x_sigma[i]
            z = roots[i] - (cast(1) if weight is None else weight[first + i])
            shrink = z / roots[i]
            target_sigma[i] = cast(2) * z - v
            carry_sigma[i] = v - relaxation * z
            shrinkage[i] = shrink
        for j in range(parts):
            carry_u = carry[j, chunk]
            target_u = target[j, chunk]
            for i in range(len(roots)):
                v = carry_u[i]
                z = v * shrinkage[i]
                target_u[i] = cast(2) * z - v
                carry_u[i] = v - relaxation * z


class Proximal:
    """The z- and w-update for the prox functions of a form, without its cones."""

    def __init__(self, form: StandardForm) -> None:
        self.form = form
        self.group = form.function.group.ravel()[: form.edges[-1]]
        self.radius = form.function.upper.ravel()
        self.group_norms = np.zeros(form.group_count)
        self.slopes: dict[np.dtype, list[NDArray]] = {}

    def set_rho(self, rho: NDArray, dtype: DTypeLike) -> None:
        """Prepare for this ρ on each entry, and for iterates of this precision."""
        function = self.form.function
        self.inverse_rho = aligned(1 / rho.ravel(), dtype)
        if self.inverse_rho.dtype not in self.slopes:
            slopes = function.lower, function.upper, function.smoothing
            self.slopes[np.dtype(dtype)] = [aligned(each.ravel(), dtype) for each in slopes]

    def __call__(
        self, x: NDArray, carry: NDArray, target: NDArray, gamma: float, multipliers: NDArray
    ) -> None:
        form = self.form
        lower, upper, smoothing = self.slopes[x.dtype]
        if form.group_count:
            set_group_slopes(
                x, carry, gamma, self.group, self.radius, self.group_norms, lower, upper
            )
        entries = self.inverse_rho, lower, upper, smoothing
        prox_functions(x, carry, target, gamma, *entries, form.edges, form.alphas, multipliers)


@kernel
def prox_functions(
    x: NDArray,
    carry: NDArray,
    target: NDArray,
    gamma: float,
    inverse_rho: NDArray,
    lower: NDArray,
    upper: NDArray,
    smoothing: NDArray,
    edges: NDArray,
    alphas: NDArray,
    multipliers: NDArray,
) -> None:
    """z = prox_{μf/ρ}(v), for the f of compiler/prox_function.py.

    A cost's multiplier μ is fixed. A bound's is found so that Σ f(z) = α, which makes z the
    projection of v onto the bound.

    Args:
        x, carry, target, gamma: the block's.
        inverse_rho, lower, upper, smoothing: for each entry.
        edges: (bounds + 2,), of the costs' entries, and of each bound's.
        alphas: (bounds,).
        multipliers: (bounds + 1,), for the costs and each bound. They are kept between calls.
    """
    for i in range(edges[-1]):
        carry[i] += x.dtype.type(gamma) * x[i]
    for part in range(len(multipliers)):
        rows = slice(edges[part], edges[part + 1])
        v = carry[rows]
        entries = inverse_rho[rows], lower[rows], upper[rows], smoothing[rows]
        if part > 0:
            multipliers[part] = _multiplier(v, *entries, alphas[part - 1], multipliers[part])
        _shrink(v, target[rows], gamma, *entries, multipliers[part])


@inner_kernel
def _shrink(
    v: NDArray,
    target: NDArray,
    gamma: float,
    inverse_rho: NDArray,
    lower: NDArray,
    upper: NDArray,
    smoothing: NDArray,
    multiplier: float,
) -> None:
    """By Moreau's identity z = v − step · dual, where dual is f's slope at z. v becomes `carry`."""
    cast = v.dtype.type
    tiny = cast(_TINY if v.itemsize == 8 else _SINGLE_TINY)
    for i in range(len(v)):
        step = cast(multiplier) * inverse_rho[i]
        dual = min(max(v[i] / (step + smoothing[i] + tiny), lower[i]), upper[i])
        z = v[i] - step * dual
        target[i] = cast(2) * z - v[i]
        v[i] -= cast(gamma) * z


@inner_kernel
def _multiplier(
    v: NDArray,
    inverse_rho: NDArray,
    lower: NDArray,
    upper: NDArray,
    smoothing: NDArray,
    alpha: float,
    multiplier: float,
) -> float:
    """Solve Σ f(z) = α for the multiplier, from its last value. It is 0 if v is within the bound.

    The sum is convex and falling in the multiplier, so Newton's method converges, with no sort.
    """
    cast = v.dtype.type
    tiny = cast(_TINY if v.itemsize == 8 else _SINGLE_TINY)
    for _ in range(_MAX_NEWTON_STEPS):
        total = cast(0)
        descent = cast(0)  # minus the total's derivative
        for i in range(len(v)):
            step = cast(multiplier) * inverse_rho[i]
            inverse = cast(1) / (step + smoothing[i] + tiny)
            unclipped = v[i] * inverse
            dual = min(max(unclipped, lower[i]), upper[i])
            is_inside = dual == unclipped
            z = smoothing[i] * unclipped if is_inside else v[i] - step * dual
            total += dual * (z - cast(0.5) * smoothing[i] * dual)
            descent += (
                inverse_rho[i] * dual * dual * (smoothing[i] * inverse if is_inside else cast(1))
            )
        if descent == 0 and (multiplier == 0 or alpha == 0):
            break
        last = multiplier
        multiplier = multiplier + (total - alpha) / descent if descent > 0 else 0.0
        multiplier = min(
            max(multiplier, 0.0), 1 / tiny
        )  # a square bounded by zero has no finite one
        if abs(multiplier - last) <= _LAST_STEP * multiplier:
            break
    return multiplier


@kernel
def set_group_slopes(
    x: NDArray,
    carry: NDArray,
    gamma: float,
    group: NDArray,
    radius: NDArray,
    norms: NDArray,
    lower: NDArray,
    upper: NDArray,
) -> None:
    """Set the slopes of grouped entries, so that soft thresholding each is block thresholding.

    The prox keeps a group's direction. Along that direction, c ‖z‖₂ is the weighted ℓ1 norm with
    the weights c |v| / ‖v‖₂.

    Args:
        x, carry, gamma: the block's.
        group: of each entry, or a negative number.
        radius: c, for each entry.
        norms: (groups,), to work in.
        lower, upper: for each entry. They are overwritten.
    """
    norms[:] = 0
    for i in range(len(group)):
        if group[i] >= 0:
            norms[group[i]] += (carry[i] + gamma * x[i]) ** 2
    inverse_norms = norms
    for g in range(len(norms)):
        inverse_norms[g] = 1 / (np.sqrt(norms[g]) + _TINY)
    for i in range(len(group)):
        if group[i] >= 0:
            upper[i] = radius[i] * abs(carry[i] + gamma * x[i]) * inverse_norms[group[i]]
            lower[i] = -upper[i]
