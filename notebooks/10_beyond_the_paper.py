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
# # 10. Beyond the paper
#
# **The question.** The paper fixes its loss, its grid and its weights, and solves one gate at a time. What do we gain
# by changing each of those, and what can we lose?
#
# Each change is one argument of `Problem`. All data are simulated: a signal whose spectrum is $\sigma^2$, plus white
# noise of variance one. The error is the relative distance from the true $\sigma$, over 20 separate runs.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

from cvxpsd import TV, Huber, Problem, diff

plt.rcParams.update({"figure.dpi": 80, "figure.constrained_layout.use": True})
rng = np.random.default_rng(0)
L, RUNS = 64, 20
f = np.fft.fftshift(np.fft.fftfreq(L))


def white(*shape):
    return rng.normal(size=(*shape, 2)) @ (1, 1j) / np.sqrt(2)


def record(sigma):
    """Noisy samples of a signal for each row of sigma."""
    u = sigma * white(*sigma.shape)
    return np.fft.ifft(np.fft.ifftshift(u, axes=-1), norm="ortho") + white(*sigma.shape)


def peak(centre):
    return 10 * np.exp(-(((f - centre) / 0.08) ** 2))


def error(solution, sigma):
    return np.linalg.norm(solution.sigma[:, 0] - sigma) / np.linalg.norm(sigma)


def draw(ax, title, sigma, solutions):
    """The first run of each solution, with the error of all its runs."""
    ax.plot(f, sigma[0], "k--", label="truth")
    for name, solution in solutions.items():
        ax.plot(f, solution.sigma[0, 0], label=f"{name}: {error(solution, sigma):.2f}")
    ax.set(title=title, xlabel="Frequency (cycles per pulse)", ylabel="σ")
    ax.legend()


# %% [markdown]
# ## A loss that ignores interference
#
# Least squares pays $\tfrac12|r|^2$ for a residual $r$, so it will do anything to fit a spike. Huber's loss is the same up
# to a threshold, and then grows only as $|r|$. With `gates=True`, each row of `y` has a spectrum of its own, so one
# solve makes all 20 runs.

# %%
sigma = np.tile(peak(0.1), (RUNS, 1))
clean = record(sigma)
spiky = clean + 60 * white(RUNS, L) * (rng.random((RUNS, L)) < 0.05)


def with_loss(y, loss):
    return Problem(y, lam=0.5, smoothness=0.5 * TV(2), loss=loss, gates=True).solve()


_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.3))
for ax, title, y, threshold in (left, "Spikes", spiky, 0.7), (right, "No spikes", clean, 0.25):
    solutions = {
        "squares": with_loss(y, None),
        f"Huber({threshold})": with_loss(y, Huber(threshold)),
    }
    draw(ax, title, sigma, solutions)

# %% [markdown]
# On the left, the spikes lift the whole least-squares spectrum, and Huber's loss leaves them in the residual.
#
# **Where it harms.** On the right the threshold is too low. Each sample can then pull on the fit only weakly, λ wins, and
# the echo itself is taken for interference.
#
# ## Gates that help each other
#
# Neighbouring gates often hold much the same weather. `TV(axis="gate")` charges for each difference between them.

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.3))
thin_layer = np.array([peak(-0.25)] + [peak(0.1)] * (RUNS - 1))
for ax, title, truth in (
    (left, "All gates alike", sigma),
    (right, "A layer in one gate", thin_layer),
):
    y = record(truth)
    solutions = {
        name: Problem(y, lam=0.5, smoothness=terms, gates=True).solve()
        for name, terms in (("alone", 0.2 * TV(2)), ("coupled", [0.2 * TV(2), 2 * TV(axis="gate")]))
    }
    draw(ax, title, truth, solutions)

# %% [markdown]
# **Where it harms.** On the right, the first gate differs from all the others. Coupling gives it much of its
# neighbour's peak, and takes away much of its own. The error over all the gates hardly shows that.
#
# ## A finer grid
#
# Two lines that are one bin apart, and lie between the bins, merge on the usual grid. With `bins=8 * L` there are more
# unknowns than samples, and it is the sparsity of φ that chooses among the fits.

# %%
lines = np.array([10.4, 11.4]) / L
y = np.exp(2j * np.pi * np.outer(np.arange(L), lines)) @ [5, -5j] + white(L)
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.3))
for bins in L, 8 * L:
    fine = np.fft.fftshift(np.fft.fftfreq(bins))
    lam = 2.5 * np.sqrt(L / bins)  # which keeps the threshold at 2.5 times the noise
    for ax, samples in (left, y), (right, clean[0]):
        solution = Problem(samples, lam=lam, bins=bins).solve(tol=1e-2)
        ax.plot(fine, solution.sigma[0] / np.sqrt(bins), ".-", label=f"{bins} bins")
left.vlines(lines, 0, 5, "k", "dashed", label="truth")
right.plot(f, sigma[0] / np.sqrt(L), "k--", label="truth")
for ax, title, band in (left, "Two lines", (0.12, 0.22)), (right, "A broad echo", (-0.1, 0.3)):
    ax.set(title=title, xlim=band, xlabel="Frequency (cycles per pulse)", ylabel="Amplitude")
    ax.legend()

# %% [markdown]
# **Where it harms.** On the right, the same sparsity breaks a broad echo into lines that are not there. A finer grid adds
# no information. It only lets an assumption show.
#
# ## A penalty that is not convex
#
# TV charges for the height of an edge, so it lowers every edge. $\sum \log(\varepsilon + |D\sigma|)$ charges mostly for
# there being an edge at all. It is not convex, but its tangent is a weighted TV, with weights $1 / (\varepsilon + |D\sigma|)$.
# So we solve, update the weights, and solve again (Candès, Wakin and Boyd 2008). The weights are a `cp.Parameter`, and
# each solve starts from the last.


# %%
def reweighted(y):
    weights = cp.Parameter((RUNS, 1, L), nonneg=True, value=np.ones((RUNS, 1, L)))
    problem = Problem(y, lam=0.5, smoothness=1.5 * TV(weights=weights), gates=True)
    first = last = problem.solve()
    for _ in range(4):
        weights.value = 1 / (0.5 + abs(diff(last.sigma)))
        last = problem.solve()
    return {"TV": first, "reweighted": last}


band = np.tile(10.0 * (abs(f - 0.1) < 0.15), (RUNS, 1))
wide = np.tile(10 * np.exp(-((f / 0.25) ** 2)), (RUNS, 1))
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.3))
draw(left, "A flat band", band, reweighted(record(band)))
draw(right, "A smooth peak", wide, reweighted(record(wide)))

# %% [markdown]
# **Where it harms.** On the right there are no edges. The error is no worse, but reweighting makes a few tall edges
# that look like findings. Its answer also depends on where it
# starts, which that of a convex problem never does.
#
# ## Exercises
#
# 1. Find the samples that the interference hit, from `with_loss(spiky, Huber(0.7)).residual`.
# 2. State a model that needs no weight for its loss, if the noise is known.
#
# ## Answers
#
# 1. They are those whose residual is far above the noise, as in `abs(residual) > 10`.
# 2. Bound the residual by the noise's energy: `loss=Custom(cp.sum_squares) <= y.size`, for a variance of one. The
#    solution's last multiplier is the weight that would have given the same answer.
