"""The iterates that a solve starts from. They can change its time, and never its answer."""

from dataclasses import replace

import numpy as np
from scipy import fft

from cvxpsd.backends.admm import tuning
from cvxpsd.backends.admm.iteration import ADMM, fits_single
from cvxpsd.backends.admm.state import PrimalDual, State
from cvxpsd.backends.admm.step_sizes import first_scale
from cvxpsd.backends.admm.u_update import from_parts, to_parts
from cvxpsd.model.objective import Model
from cvxpsd.model.solution import Solution


def first_state(admm: ADMM, start: Solution | None) -> State:
    """The iterates of `start`, as far as they fit this model; or else a rough estimate's.

    The step sizes are always chosen anew. Those that suited the end of an earlier solve are too
    short for the start of this one."""
    model = admm.model
    form = admm.form
    single = admm.may_be_single and fits_single(model.amplitudes()) and fits_single(form.floor)
    phi = _at_the_ridge_estimate(replace(model, data=admm.data_side.without_outliers()), single)
    phi.primal[-1] = np.maximum(phi.primal[-1], form.floor)
    if not phi.primal[-1].any():
        phi.primal[-1] = model.amplitude()

    earlier = None if start is None else _state_of(model, start)
    offered = None if earlier is None else earlier.phi
    if offered is None and start is not None and start._sigma.any():
        offered = _at_a_solution(model, start)
    if offered is None or not _is_plausible(model, offered, phi):
        return _with_no_other_duals(admm, phi)
    state = _with_no_other_duals(admm, offered)
    if earlier is not None and earlier.shapes() == state.shapes():
        warm = earlier._replace(scale=state.scale, beta=state.beta, gamma=state.gamma)
        return warm._replace(needs_double=False)
    return state


def _is_plausible(model: Model, offered: PrimalDual, guess: PrimalDual) -> bool:
    """Whether σ is of the right size in each gate. The step sizes of any other would stall."""
    sizes = [each.primal[-1].reshape(model.data.gates, -1) for each in (offered, guess)]
    own, expected = (np.linalg.norm(each, axis=1) for each in sizes)
    lowest, highest = tuning.START_RANGE
    return bool(np.all((lowest * expected <= own) & (own <= highest * expected)))


def _state_of(model: Model, start: Solution) -> State | None:
    """The ADMM's own iterates. They hold u in the phase of a mixing, so that must be the same."""
    same_phase = np.array_equal(start._origin.model.data.mixing.phase, model.data.mixing.phase)
    return start._origin.state if same_phase else None


def _with_no_other_duals(admm: ADMM, phi: PrimalDual) -> State:
    model = admm.model
    form = admm.form
    sigma = phi.primal[-1].astype(float)
    scale = first_scale(model, sigma)
    x = form.as_x(sigma)
    splits = {}
    if form.splits:
        splits = admm.data_side.first_states(from_parts(phi.primal[:-1], model.data), scale)
    for name, split in form.splits.items():
        if split.form is None:
            x.ravel()[split.order] = splits[name].values
    rows = form.image(x)
    return State(
        phi=phi,
        x=x,
        penalties=PrimalDual(rows, np.zeros_like(rows)),
        multipliers=np.zeros(len(form.alphas) + 1),
        scale=scale,
        beta=admm.penalties.step_sizes.first_beta(),
        splits=splits,
        gamma=tuning.RELAXATION if form.cones is None else tuning.CONE_RELAXATION,
    )


def _at_a_solution(model: Model, start: Solution) -> PrimalDual:
    """φ's block at a σ and u from elsewhere, with φ's gradient there as its dual variable."""
    sigma = start._sigma
    parts = to_parts(start._u, model.data)
    trials = len(start._u)
    # Where σ is far below u that gradient is huge, and says nothing about the solution's.
    by_u = parts / np.maximum(sigma + 1e-6 * sigma.max(), abs(parts) / tuning.MAX_START_SLOPE)
    by_sigma = (trials - (by_u**2).sum(axis=0)) / 2
    gradient = np.concatenate([by_u, by_sigma[None]])
    return PrimalDual(np.concatenate([parts, sigma[None]]), gradient * model.lams / model.lam)


def _at_the_ridge_estimate(model: Model, single: bool) -> PrimalDual:
    """φ's block at a ridge regression's u, and at the root of its smoothed periodogram."""
    data = model.data
    dtype = np.float32 if single else np.float64
    parts = to_parts(data.ridge(model.lam / model.amplitudes()), data)
    primal, dual = np.zeros((2, len(parts) + 1, *parts.shape[1:]), dtype)
    u = primal[:-1]
    u[:] = parts
    bins = u.shape[-1]
    lag_window = np.exp(-2 * (np.pi * tuning.START_SMOOTHING * np.arange(bins // 2 + 1)) ** 2)
    periodogram = np.einsum("jnk,jnk->nk", u, u) / data.shape[0]
    primal[-1] = np.sqrt(abs(fft.irfft(fft.rfft(periodogram) * lag_window.astype(dtype), bins)))
    least = abs(u) / tuning.MAX_START_SLOPE + np.finfo(dtype).tiny
    np.divide(u, np.maximum(primal[-1], least), out=dual[:-1])
    return PrimalDual(primal, dual)
