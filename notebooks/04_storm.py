# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 4. A phased-array storm, from I/Q to moments
#
# A phased array lights up every elevation at once, so each element hears all of them mixed. This is
# one simulated range gate of the paper's radar: 128 elements, 110 elevations and 64 pulses.

# %%
import matplotlib.pyplot as plt
import numpy as np

import cvxpsd
from cvxpsd import plot

radar = cvxpsd.Radar.pawr()
iq, truth = cvxpsd.simulate(radar, 64, seed=1)

_, (left, right) = plt.subplots(1, 2, figsize=(11, 3.5), layout="constrained")
left.imshow(iq.real, aspect="auto", cmap="RdBu")
left.set(xlabel="Pulse", ylabel="Element", title="The in-phase samples")
right.semilogy(np.linalg.svd(radar.steering, compute_uv=False).clip(1e-6))
_ = right.set(xlabel="Index", title="The steering matrix's singular values")

# %% [markdown]
# Only about 50 of the 110 singular values are large: the array cannot tell neighbouring elevations
# apart by itself. Every method has to assume something to fill the gap.
#
# ## Spectra

# %%
methods = {
    "fourier": {"daniell": 2},
    "mmse": {"daniell": 2},
    "l1": {"daniell": 2},
    "convex": {},
    "refined": {},
}
found = {name: cvxpsd.estimate(iq, radar, name, **given) for name, given in methods.items()}

figure, axes = plt.subplots(2, 3, figsize=(13, 7), sharex=True, sharey=True, layout="constrained")
top = float(10 * np.log10(truth.psd.max()))
for ax, (name, spectra) in zip(axes.flat, ({"truth": truth} | found).items(), strict=True):
    error = float(abs(spectra.psd - truth.psd).sum() / truth.psd.sum())
    bias = float(10 * np.log10(spectra.power.sum() / truth.power.sum()))
    plot.elevation_velocity(spectra, ax, top=top, colorbar=False).label_outer()
    ax.set_title(name if spectra is truth else f"{name}: error {error:.2f}, power {bias:+.1f} dB")
_ = figure.colorbar(ax.collections[0], ax=axes, label="PSD (dB, per Hz)")

# %% [markdown]
# ## Moments
#
# A forecaster wants three numbers for each elevation: power (how hard it rains), mean velocity (the
# wind) and width (turbulence). The sparse methods shrink the power. `"refined"` starts from the
# convex solution and lets the likelihood put it back.

# %%
_, axes = plt.subplots(1, 3, figsize=(12, 5), sharey=True, layout="constrained")
for ax, moment in zip(axes, ("power", "mean_velocity", "spectrum_width"), strict=True):
    plot.moments(truth, ax, moment=moment, color="k", lw=1, label="truth")
    for name in ("fourier", "convex", "refined"):
        plot.moments(found[name], ax, moment=moment, lw=1.2, label=name).label_outer()
_ = axes[0].legend()

# %% [markdown]
# The true width jumps at random from one elevation to the next, more finely than the beam resolves,
# so no method follows it.
#
# ## Exercises
#
# 1. Repeat with 16 and with 256 pulses. Which moment gains most?
# 2. Use `scene="two-winds"`. What does the mean velocity mean now? Look at `plot.spectrum`.
# 3. Use `window="hamming"`. What happens to each error, and why?
# 4. Simulate `power=100, velocity=np.linspace(0, 35, 110), width=2`, and apply `cvxpsd.unfold`.
