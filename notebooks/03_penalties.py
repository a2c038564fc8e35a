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
# # 3. Choosing a penalty
#
# **The question.** The paper asks for a $\sigma$ that bends little. Is that the best thing to ask
# for, and how would we find out?
#
# ## What a penalty prefers
#
# A *penalty* is a number that is large for spectra that we find unlikely. The ones here add up the
# absolute values of differences between bins. Such a sum, called an $\ell_1$ norm, charges as much
# for one large difference as for many small ones. Near zero it is steep, so it removes small
# differences altogether. The result has differences that are *exactly zero* nearly everywhere.
#
# | Penalty | Formula | What is mostly zero | So $\sigma$ is made of |
# |---|---|---|---|
# | `TV()`, total variation | $\lVert D\sigma \rVert_1$ | The slope | Flat steps |
# | `TV(order=2)`, **the paper's** | $\lVert D^2\sigma \rVert_1$ | The bend | Straight pieces that join |
# | `TGV(ratio)` | $\min_w \lVert D\sigma - w \rVert_1 + \text{ratio}\, \lVert Dw \rVert_1$ | One or the other | Straight pieces, with jumps |
#
# In TGV, $w$ is a guess at the slope. Where $\sigma$ follows $w$, only the bends of $\sigma$ are charged.
# Where it jumps, the jump is charged once, as in TV.
#
# ## Two scenes
#
# We make two simulated scenes for a small array. One has the bell shape of rain. The other has
# flat bands with sharp edges, as interference can have. To draw samples with a given PSD $S$, give each
# bin a random complex coefficient of variance $S$, and take the inverse DFT.

# %%
import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxpsd
from cvxpsd import TGV, TV, Constraint, Custom, diff

plt.rcParams.update({"figure.dpi": 80, "figure.constrained_layout.use": True})
radar = cvxpsd.Radar(wavelength=0.0318, prt=4e-4, elements=8, spacing=0.0165, angles="-30:30:4")
L, rng = 128, np.random.default_rng(0)
f = np.fft.fftshift(np.fft.fftfreq(L))  # in cycles per pulse


def white(*shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def scene(shape, runs=10):
    """Samples (run, element, pulse), and their true PSD per hertz. `shape` is (L,) or (4, L)."""
    S = np.broadcast_to(shape, (runs, 4, L))
    x = np.fft.ifft(np.fft.ifftshift(np.sqrt(S) * white(*S.shape), axes=-1), norm="ortho")
    return radar.steering @ x + white(runs, 8, L), S * radar.prt


def bell(centre, width=0.07, height=400):
    return height * np.exp(-((f - centre) ** 2) / (2 * width**2))


bands = 300.0 * (abs(f - 0.2) < 0.12) + 100.0 * (abs(f + 0.2) < 0.1)
scenes = {"bell": scene(bell(0.1)), "bands": scene(bands)}

# %% [markdown]
# ## The paper's method, and three penalties
#
# `method="convex"` is the paper's model, with its penalty as a bound. `method="debiased"` takes any
# penalty, and corrects a loss of power that notebook 6 explains. Both choose the penalty's strength
# from the data.

# %%
methods = {
    "the paper": {"method": "convex", "smoothness": TV(order=2)},
    "TV, order 2": {"method": "debiased", "smoothness": TV(order=2)},
    "TV": {"method": "debiased", "smoothness": TV()},
    "TGV": {"method": "debiased", "smoothness": TGV(ratio=12)},
}

_, axes = plt.subplots(2, 4, figsize=(12, 5), sharex=True, sharey=True)
for row, (name, (iq, psd)) in zip(axes, scenes.items(), strict=True):
    for ax, (title, options) in zip(row, methods.items(), strict=True):
        found = cvxpsd.estimate(iq[0], radar, **options)
        ax.plot(f, np.sqrt(found.psd[1] / radar.prt), label="estimate")
        ax.plot(f, np.sqrt(psd[0, 1] / radar.prt), "k", lw=1, label="truth")
        ax.set(title=f"{name}: {title}", xlabel="Cycles per pulse", ylabel="σ")
        ax.label_outer()
_ = axes[0, 0].legend()

# %% [markdown]
# Each penalty leaves its mark: steps for TV, and straight pieces for order 2. But one picture shows
# one random draw, and proves nothing.
#
# ## A fair comparison
#
# `cvxpsd.compare` runs every method on the same draws. It reports the mean error (NMAE, as in notebook 1)
# with its standard error, so that we can tell a real difference from luck.
#
# Let us enter a penalty of our own too. In these scenes all sources change at the same bins. So we charge
# the *length* of each bin's vector of slopes, $\sum_k \big(\sum_n (D\sigma_n)[k]^2\big)^{1/2}$. Four steps of
# height one then cost 2 if they fall in the same bin, and 4 if they do not. Any convex CVXPY expression
# will do.

# %%
shared_steps = Custom(lambda sigma: cp.sum(cp.norm(diff(sigma), 2, axis=0)))
methods["shared steps"] = {"method": "debiased", "smoothness": shared_steps}

table = cvxpsd.compare(methods, radar, scenes, workers=1, progress=False)
cvxpsd.plot.comparison(table, plt.subplots(figsize=(8, 3.6))[1])
table[["nmae", "nmae_error", "power_bias"]].round(3)

# %% [markdown]
# The paper's penalty suits the bell, which is the shape of rain, and first-order TV suits the bands. Take a
# difference seriously only if it is well above the standard errors. The paper's method loses little power
# here, because these four sources are far apart.
#
# ## Saying what you know
#
# A penalty is a statement about the weather. It helps where the statement is true, and harms where it is false.
# Here are four, each with a scene of either kind.
#
# | What we state | How | True of | False of |
# |---|---|---|---|
# | There are both slopes and edges | `TGV(12)` | Ramps that end in an edge | A narrow bell, which has no edge |
# | There may be a line at zero velocity | `TV(2, weights)`, with no charge there | The ground, under a broad echo | A bell that lies there |
# | Neighbouring sources are alike | A second `TV`, with `axis="source"` | Even rain | A strong shear |
# | No echo has a negative frequency | A `Constraint` | Faint rain that falls | A bell across zero |
#
# Each is compared with the paper's penalty alone.

# %%
free_at_zero = np.where(abs(f) < 0.03, 0.01, 1)
one_sided = Constraint(lambda sigma: sigma[:, f < 0] == 0)
ramps = (20 * ((2 * f + 0.3) % 1) * (abs(f) < 0.45)) ** 2
shear = [bell(centre, 0.04) for centre in (-0.3, 0.1, -0.1, 0.3)]
statements = {
    "TGV": (TGV(ratio=12), ramps, bell(0.1, 0.03)),
    "Weighted TV": (TV(2, free_at_zero), bell(0, 0.2, 50) + 3000 * (f == 0), bell(0, 0.04)),
    "Across sources": ([TV(2), 1 * TV(axis="source")], bell(0.1), shear),
    "Constraint": ([TV(2), one_sided], bell(0.25, 0.06, 0.15), bell(0.03)),
}

_, axes = plt.subplots(2, 4, figsize=(12, 5.4), sharex=True)
warnings.filterwarnings("ignore", ".*the power is wrong")  # the false constraint says so; see below
for column, (name, (smoothness, *shapes)) in zip(axes.T, statements.items(), strict=True):
    two = {"order 2 alone": TV(2), "with the statement": smoothness}
    two = {key: {"method": "debiased", "smoothness": each, "noise": 1} for key, each in two.items()}
    for ax, shape, kind in zip(column, shapes, ("true", "false"), strict=True):
        iq, psd = scene(np.array(shape))
        before, after = cvxpsd.compare(two, radar, (iq, psd), workers=1, progress=False).nmae
        ax.plot(f, np.sqrt(psd[0, 1] / radar.prt), "k", lw=1, label="truth")
        for key, options in two.items():
            found = cvxpsd.estimate(iq[0], radar, **options)
            ax.plot(f, np.sqrt(found.psd[1] / radar.prt), label=key)
        ax.set_title(f"{name}, {kind}\nNMAE {before:.2f} → {after:.2f}")
    column[1].set_xlabel("Cycles per pulse")
plt.setp(axes[:, 0], ylabel="σ")
_ = ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)

# %% [markdown]
# Each title has the mean error over ten draws, without the statement and then with it. It falls all along the top
# row, and rises along the bottom one.
#
# The data can outvote a false penalty, unless we fix a high weight, as in the third column. A false constraint is final: in
# the last picture, it has cut off part of the echo. The result says so, with a warning and in its `status`.

# %%
print("status", found.status.item(), f"with {found.misfit.item():.0%} of the power missing")

# %% [markdown]
# On the ramps, TGV beats first-order TV too, which turns each slope into stairs.

# %%
three = {name: methods[name] for name in ("TV", "TV, order 2", "TGV")}
on_ramps = cvxpsd.compare(three, radar, {"ramps": scene(ramps, 20)}, workers=1, progress=False)
on_ramps[["nmae", "nmae_error"]].round(3)

# %% [markdown]
# ## Conclusion
#
# No penalty wins everywhere. State what you know about your scenes, and no more. Then judge the result on many
# draws, and also on scenes for which it was not designed.
#
# ## Exercises
#
# 1. A spectrum rises from 0 to 1 in one jump, or evenly over ten bins. What do `TV()` and `TV(order=2)`
#    charge in each case?
# 2. Shift each source's bands to a different place. How does `shared_steps` compare with `TV()` then?
# 3. Why is `Custom(lambda s: cp.sum(cp.sqrt(s)))` refused?
#
# ## Answers
#
# **1.** TV charges 1 for either, so it has no reason to blur an edge. Order 2 charges for a bend at each
# end of the rise: 2 for the jump, and 0.2 for the slope. That is why it turns edges into ramps. Below,
# each shape also falls again, which doubles the figures.

# %%
for bins in (1, 10):
    rise = np.clip(np.arange(32) / bins, 0, 1)
    sigma = np.concatenate([np.zeros(8), rise, rise[::-1]])[None]
    print(f"over {bins:2} bins: TV {TV().value(sigma):.1f}, order 2 {TV(2).value(sigma):.1f}")

# %% [markdown]
# **2.** It is now clearly worse. It assumes that the sources step together, and pays when that is false.

# %%
shifted = {"shifted bands": scene(np.array([np.roll(bands, 13 * n) for n in range(4)]))}
two = {name: methods[name] for name in ("TV", "shared steps")}
cvxpsd.compare(two, radar, shifted, workers=1, progress=False)[["nmae", "nmae_error"]].round(3)

# %% [markdown]
# **3.** The square root is concave. The problem could then have many local minima, and no solver could
# promise to find the best.

# %%
try:
    cvxpsd.Problem(white(L), lam=1, smoothness=Custom(lambda s: cp.sum(cp.sqrt(s)))).solve()
except ValueError as error:
    print(error)
