# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 8. Your own solver, and how to know that it is right
#
# **The question.** You have an idea for a solver, and it prints numbers that look right. Are they?
#
# We write a small one, put a typical mistake in it, and let `Problem.evaluate` find that. The data are simulated.
#
# ## A problem with one unknown
#
# Take the array model of notebook 2, with a smooth cost $w \sum (D\sigma)^2$ in place of its bound. For a fixed
# $\sigma$, the objective is a quadratic in $u$, so we can minimise over $u$ by hand. At bin $k$, let
#
# $$r_k = \big(I + A\,\mathrm{diag}(\sigma_k)\,A^H / \lambda\big)^{-1} Y_k ,$$
#
# which is what the best $u$ leaves of the samples. What remains, and its gradient, are
#
# $$F(\sigma) = \tfrac12 \sum_k Y_k^H r_k + \tfrac{\lambda}{2} \sum \sigma + w \sum (D\sigma)^2, \qquad
# \nabla F = \tfrac{\lambda}{2} - \frac{|A^H r|^2}{2\lambda} + 2w\,D^T D\sigma .$$

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxpsd
from cvxpsd import Custom, Problem, diff

plt.rcParams.update({"figure.dpi": 80, "figure.constrained_layout.use": True})
radar = cvxpsd.Radar(wavelength=0.0318, prt=4e-4, elements=8, spacing=0.0165, angles="-30:30:4")
A, N, L, lam, w = radar.steering, 4, 24, 1.0, 0.2
y, truth = cvxpsd.simulate(radar, L, power=20, velocity=[-17, -6, 5, 16], width=3)
Y = np.fft.fftshift(np.fft.fft(y, norm="ortho"), axes=-1)


def value_and_gradient(sigma, D):
    matrices = np.eye(len(A)) + (A * sigma.T[:, None]) @ A.conj().T / lam  # one for each bin
    r = np.linalg.solve(matrices, Y.T[..., None])[..., 0].T
    slopes = sigma @ D.T
    value = np.vdot(Y, r).real / 2 + lam * sigma.sum() / 2 + w * np.sum(slopes**2)
    return value, lam / 2 - abs(A.conj().T @ r) ** 2 / (2 * lam) + 2 * w * slopes @ D


# %% [markdown]
# ## The solver
#
# Step against the gradient, and set whatever falls below zero to zero. This is *projected gradient descent*. If a
# step gains less than half of what the gradient promised, try one of half the length.


# %%
def descend(D, steps):
    """Return σ and its value."""
    sigma, length = np.ones((N, L)), 1.0
    value, gradient = value_and_gradient(sigma, D)
    for _ in range(steps):
        tried = np.maximum(sigma - length * gradient, 0)
        new_value, new_gradient = value_and_gradient(tried, D)
        if value - new_value >= np.vdot(gradient, sigma - tried) / 2:
            sigma, value, gradient, length = tried, new_value, new_gradient, 1.2 * length
        else:
            length /= 2
    return sigma, value


D_first_try = np.diff(np.eye(L), axis=0)
first_try, my_value = descend(D_first_try, 300)

# %% [markdown]
# ## Checking it
#
# `evaluate` takes any $\sigma$, finds the best $u$ for it, and reports two numbers. Ask in this order:
#
# 1. **Do we mean the same problem?** Its `objective` must equal our own value.
# 2. **Have we solved it?** Its `gap` is an upper limit on how far that objective is above the minimum.

# %%
problem = Problem(y, A, lam=lam, smoothness=w * Custom(lambda s: cp.sum_squares(diff(s))))


def judge(sigma, value):
    judged = problem.evaluate(sigma)
    print(f"our value {value:.4f}, its objective {judged.objective:.4f}, gap {judged.gap:.1e}")


judge(first_try, my_value)

# %% [markdown]
# The two values differ, so more steps would not help. `np.diff` stops at the last bin, but velocity lies on a
# circle, and `diff` wraps around.

# %%
D = np.roll(np.eye(L), 1, axis=1) - np.eye(L)
mended, my_value = descend(D, 300)
judge(mended, my_value)

best = problem.solve(tol=1e-7)
_, (left, right) = plt.subplots(1, 2, figsize=(11, 3.4))
left.plot(truth.velocity, best.sigma[0], "k", lw=1, label="cvxpsd")
left.plot(truth.velocity, first_try[0], "x", label="first try")
left.plot(truth.velocity, mended[0], "o", ms=4, label="mended")
left.set(
    xlabel="Velocity (m/s)", ylabel="σ of the first source", title="The mistake is easy to miss"
)
left.legend()
counts = [5, 10, 20, 40, 80, 160]
for name, matrix in (("first try", D_first_try), ("mended", D)):
    gaps = [problem.evaluate(descend(matrix, count)[0]).gap for count in counts]
    right.loglog(counts, gaps, "o-", label=name)
right.set(xlabel="Steps", ylabel="Gap", title="But its gap stops falling")
_ = right.legend()

# %% [markdown]
# ## Conclusion
#
# A solver can converge well to the answer of the wrong problem, and a picture hardly shows it. Compare the
# objectives first, and then read the gap. Neither needs a second solution to compare with.
#
# ## Exercises
#
# 1. Check the gradient against a finite difference. Would that have found the mistake?
# 2. Leave out the `fftshift` in `Y`, as if by accident. What does `evaluate` say?
# 3. A solver for the bound `TV() <= alpha` overshoots it by 10%. Is its objective too high or too low, and what gives
#    it away?
#
# ## Answers
#
# **1.** No. The first try's gradient is the right one for its own, wrong, value.

# %%
nudge = 1e-6 * np.random.default_rng(0).normal(size=(N, L))
value, gradient = value_and_gradient(np.ones((N, L)), D_first_try)
change = value_and_gradient(1 + nudge, D_first_try)[0] - value
print(f"the value changes by {change:.4e}; the gradient predicts {np.vdot(gradient, nudge):.4e}")

# %% [markdown]
# **2.** The solver would find the same $\sigma$ and the same value, with the bins half a turn out of place. The
# objective is then far above that value.

# %%
judge(np.fft.ifftshift(mended, axes=-1), my_value)

# %% [markdown]
# **3.** It is too low, since it has more freedom than it should. So the gap is zero, and only `violation` objects.

# %%
allowed, taken = (Problem(y, A, lam=lam, smoothness=cvxpsd.TV() <= alpha) for alpha in (50, 55))
judged = allowed.evaluate(taken.solve().sigma)
print(f"objective {judged.objective:.2f} against a minimum of {allowed.solve().objective:.2f}")
print(f"gap {judged.gap:.0f}, violation {judged.violation:.2f}")
