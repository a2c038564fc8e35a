# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 1. Why smoothing a spectrum is hard, and how φ gets round it
#
# All data here are simulated.
#
# ## A periodogram never settles
#
# Each DFT coefficient u[k] of a random echo is a complex Gaussian whose variance is the PSD. So
# |u[k]|² is exponential: its standard deviation equals its mean. More pulses give more bins, and
# no better ones.

# %%
import matplotlib.pyplot as plt
import numpy as np

import cvxpsd
from cvxpsd import TV, Problem

beam = cvxpsd.Radar(wavelength=0.0318, prt=4e-4)


def record(pulses):
    """Samples, their frequencies in cycles per pulse, the periodogram and the true PSD."""
    y, truth = cvxpsd.simulate(beam, pulses, power=100, velocity=-5, width=3, noise=1)
    periodogram = abs(np.fft.fftshift(np.fft.fft(y, norm="ortho"))) ** 2
    return y, truth.frequency.values * beam.prt, periodogram, truth.psd.values[0] / beam.prt


_, axes = plt.subplots(1, 3, figsize=(12, 3), sharey=True, layout="constrained")
for ax, pulses in zip(axes, (32, 128, 1024), strict=True):
    _, f, periodogram, true = record(pulses)
    ax.plot(f, periodogram, lw=0.8, label="periodogram")
    ax.plot(f, true, "k", label="truth")
    error = abs(periodogram - true).sum() / true.sum()
    ax.set(title=f"{pulses} pulses: error {error:.2f}", xlabel="Cycles per pulse")
axes[0].set_ylabel("PSD")
_ = axes[0].legend()

# %% [markdown]
# ## Penalising the roughness of |u| is not convex
#
# The PSD is smooth, so it is tempting to penalise | |u₁| − |u₂| | for neighbouring bins. Hold
# u₂ = 1 and move u₁ along the real line: the penalty has two separate minima, and a convex function
# cannot. Penalising |u₁ − u₂| is convex, but wrong, because neighbouring phases are unrelated.
#
# ## A second variable restores convexity
#
# Give each bin a number σ ≥ 0, and charge φ(u, σ) = |u|² / 2σ + σ / 2. This is convex in u and σ
# together. Its least value over σ is |u|, at σ = |u|. So σ follows the magnitude, and since it is
# real, any convex roughness penalty can act on it.

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
u = np.linspace(-2, 2, 201)
left.plot(u, abs(abs(u) - 1))
left.plot([-0.8, 0.8], [0.2, 0.2], "o--", label="a chord below the curve")
left.set(xlabel="u₁", title="| |u₁| − 1 | is not convex")
left.legend(loc="upper center")
sigma = np.linspace(0.02, 2.5, 200)[:, None]
right.contourf(u, sigma[:, 0], u**2 / (2 * sigma) + sigma / 2, np.arange(0, 2.6, 0.2))
right.plot(u, abs(u), "r--", label="σ = |u|")
right.set(xlabel="u", ylabel="σ", title="φ has convex level sets", ylim=(0, 2.5))
_ = right.legend()

# %% [markdown]
# The model fits u to the samples, charges λ Σ φ, and bounds the roughness of σ by α. With a loose
# bound σ² is the periodogram; as the bound tightens, σ² becomes a smooth spectrum.

# %%
y, f, _, true = record(128)
alphas = [2000, 30, 5]
problem = Problem(y, lam=0.05, smoothness=TV(order=2) <= alphas[0])
_, axes = plt.subplots(1, 3, figsize=(12, 3), sharey=True, layout="constrained")
for ax, alpha, solution in zip(axes, alphas, problem.path(alpha=alphas), strict=True):
    ax.plot(f, solution.psd[0], f, true, "k")
    error = abs(solution.psd[0] - true).sum() / true.sum()
    ax.set(title=f"α = {alpha}: error {error:.2f}", xlabel="Cycles per pulse")
_ = axes[0].set_ylabel("PSD")

# %% [markdown]
# ## Exercises
#
# 1. Show that the least of φ over σ is |u|. What is it when J trials share one σ?
# 2. Draw a histogram of periodogram / truth near the peak for 4096 pulses. Is it exponential?
# 3. What does σ become at α = 0? Predict its value, then check.
# 4. Plot the mean of σ² against α. Where does the power go?
