"""How the ADMM will solve a model, in words."""

import numpy as np

from cvxpsd.backends.admm.compiler.assembly import compile_model
from cvxpsd.backends.admm.linear.choice import system_for
from cvxpsd.backends.admm.masked_steps import data_step_for
from cvxpsd.model.objective import Model


def describe(model: Model) -> str:
    """A line for each term and constraint, and one for each linear step."""
    form = compile_model(model)
    lines = [f"{route.term}: {', '.join(route.steps) or 'nothing to do'}" for route in form.routes]
    unit = np.full(len(form.floor), model.amplitude())
    data_step = data_step_for(model.data, model.lam, unit, form.ceiling > 0, float, 0.0)
    lines.append(f"least squares in σ: {system_for(form, model.lam).method}")
    lines.append(f"least squares in u: {data_step.method}")
    return "\n".join(lines)
