# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 3. Designing a penalty
#
# A penalty says which spectra you find plausible. Here four of them meet the same simulated scene:
# twelve sources that share one wind, with powers spread over 20 dB.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxpsd
from cvxpsd import TGV, TV, Custom, Problem

radar = cvxpsd.Radar(wavelength=0.0318, prt=4e-4, elements=32, spacing=0.0165, angles="-15:30:12")
power = np.geomspace(10, 1000, 12)
y, truth = cvxpsd.simulate(radar, 64, power=power, velocity=-4, width=3)
true = truth.psd.values / radar.prt

# %% [markdown]
# - **TV** counts the height of each step in σ, and gives plateaus.
# - **Weighted TV** of order 2 counts bends, and gives straight pieces. Weights that fall with a
#   source's amplitude keep the strong ones from using up the whole bound.
# - **TGV** chooses between a step and a bend at each bin.
# - **Our own** charges the ℓ2 norm, across sources, of each bend. Bends are cheaper when they fall
#   in the same bin for every source, which suits a shared wind.

# %%
amplitude = np.sqrt(cvxpsd.estimate(y, radar, "fourier").power.values)[:, None]
D = np.roll(np.eye(64), 1, axis=1) - np.eye(64)


def shared_bends(sigma):
    return cp.sum(cp.norm(cp.multiply(1 / amplitude, sigma @ (D @ D).T), 2, axis=0))


penalties = {
    "TV": TV(),
    "weighted TV": TV(order=2, weights=1 / amplitude),
    "TGV": TGV(ratio=3),
    "shared bends": Custom(shared_bends),
}

# %% [markdown]
# To compare them fairly, each gets its best bound from a path. That uses the truth, which only a
# simulation has; `estimate(y, radar, "convex", smoothness=penalty)` takes a bound from the data.

# %%
_, axes = plt.subplots(2, 4, figsize=(13, 5.5), sharex=True, sharey="row", layout="constrained")
for column, (name, penalty) in zip(axes.T, penalties.items(), strict=True):
    alphas = penalty.value(np.sqrt(true)) * np.geomspace(0.6, 2.5, 7)
    path = Problem(y, radar.steering, 0.1, penalty <= 1).path(alpha=alphas)
    errors = [np.mean(abs(s.psd - true).sum(axis=1) / true.sum(axis=1)) for s in path]
    best = path[np.argmin(errors)]
    for ax, source in zip(column, (11, 1), strict=True):
        ax.plot(truth.velocity, best.sigma[source], truth.velocity, np.sqrt(true[source]), "k")
    column[0].set_title(f"{name}: error {min(errors):.2f}")
    column[1].set_xlabel("Velocity (m/s)")
axes[0, 0].set_ylabel("σ of a strong source")
_ = axes[1, 0].set_ylabel("σ of a weak source")

# %% [markdown]
# Check a new penalty against Clarabel on a small problem before you run it at full size.

# %%
problem = Problem(y, radar.steering, 0.1, Custom(shared_bends) <= 4)
fast, exact = problem.solve(), problem.solve("clarabel")
print(problem)
print(f"σ differs by {np.linalg.norm(fast.sigma - exact.sigma) / np.linalg.norm(exact.sigma):.0e}")

# %% [markdown]
# ## Exercises
#
# 1. Give each source its own wind, with `velocity=np.linspace(-15, 15, 12)`. Which penalty wins?
# 2. Make the powers equal, and add the cost `0.02 * TV(axis="source")` in a list. Does it help?
# 3. Write a Huber penalty on the bends, with `cp.huber`. What does it do to the peak?
# 4. Try `Custom(lambda s: cp.sum(cp.sqrt(s)))`. Why is it refused?
