"""A lower bound on the optimum, by weak duality (Boyd and Vandenberghe 2004, chapter 5).

Take any residual r, and multipliers z that are slopes of the pieces. For every feasible u and x,

    objective ≥ Re⟨r, y⟩ − ½‖r‖² + (a constant of z) + force · x,

where the force on σ is λJ/2 − ‖Hᴴr‖²/(2λ) + Kᵀz, and on an auxiliary variable it is Kᵀz alone. At
the optimum no force is left, but for one that presses σ against a limit. Whatever is left before
then is charged at the most that x could be (Jansson 2004).
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.backends.admm.compiler.form import StandardForm
from cvxpsd.backends.admm.step_sizes import State
from cvxpsd.backends.admm.u_update import from_parts
from cvxpsd.model.mixing import energy
from cvxpsd.model.objective import Model
from cvxpsd.model.ridge import Ridge
from cvxpsd.support.threads import one_blas_thread

# Where nothing else bounds x at the optimum, it is taken to be within this many times its size now.
REACH = 10.0


@one_blas_thread
def lower_bound(model: Model, form: StandardForm, state: State) -> float:
    """From the multipliers of a state that a prox has just left."""
    data, trials, lams = model.data, model.data.shape[0], model.lams
    allowed, unit = form.ceiling > 0, state.unit[:, None]
    target = from_parts((state.phi.primal - state.phi.dual * unit)[:-1] * allowed, data)
    residual, _ = Ridge(data, allowed * unit / model.lam).residual(
        data.y - data.forward(target), 1e-10
    )
    value = np.vdot(residual, data.y).real - np.vdot(residual, residual).real / 2

    constant, force = _of_penalties(model, form, state)
    value += constant
    on_sigma = force[: form.sigma_width].reshape(form.floor.shape)
    on_sigma += lams * trials / 2 - energy(data.adjoint(residual)) / (2 * lams)
    value += np.vdot(on_sigma.clip(0), form.floor)

    sigma = state.penalties.x[: form.sigma_width].reshape(form.floor.shape).clip(0)
    pull = -on_sigma.clip(max=0)
    capped = form.ceiling <= REACH * sigma
    value -= pull[capped] @ form.ceiling[capped]
    value -= np.vdot(abs(force[form.sigma_width :]), _largest_auxiliaries(model, form, state))
    # φ is at least λJσ/2, so that sum cannot exceed the objective unless a cost is negative.
    most_phi = (
        max(value, 0)
        if model.is_declared()
        else max(value, REACH * np.sum(lams * trials * sigma / 2))
    )
    value -= most_phi * (pull / (lams * trials / 2))[~capped].max(initial=0)
    return float(data.outside + value)


def _of_penalties(model: Model, form: StandardForm, state: State) -> tuple[float, NDArray]:
    """The penalties are at least constant + force · x, wherever x is feasible."""
    x, (_, dual), multipliers, _ = state.penalties
    whole, z = form.whole, model.lam * dual
    multipliers = model.lam * multipliers
    binding = multipliers[1:] > 0
    constant = (
        form.constant + np.vdot(z, whole.offset) - multipliers[1:][binding] @ form.alphas[binding]
    )
    of_entries = np.repeat(multipliers, np.diff(form.edges))
    squares = (whole.smoothing * z**2).ravel()[: form.edges[-1]]
    constant -= np.sum(squares[of_entries > 0] / of_entries[of_entries > 0]) / 2

    if (cones := form.cones) is not None:
        constant += cones.unpack(x, z.ravel()[form.edges[-1] :]).constant
        constant -= x.ravel() @ cones.p @ x.ravel() / 2
    return float(constant), form.force(x, z)


def _largest_auxiliaries(model: Model, form: StandardForm, state: State) -> NDArray:
    """How large each auxiliary entry of x is taken to be at the optimum, at most."""
    x = state.penalties.x
    usual = np.full(x.size, max(x[: form.sigma_width].max(), model.amplitude()))
    if form.cones is not None:
        usual[form.cones.places] *= form.cones.sizes
    return REACH * np.maximum(abs(x), usual.reshape(x.shape))[form.sigma_width :]
