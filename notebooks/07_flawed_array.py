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
# # 7. A flawed array, from wrong to calibrated
#
# **The question.** So far, every element has behaved exactly as the steering matrix says. Real cables
# and amplifiers differ a little. How much does that matter, and can the weather itself tell us the errors?
#
# ## A small error, and a large effect
#
# Let element $m$ multiply what it hears by an unknown complex *gain* $g_m = 1 + \epsilon_m$. An echo of power $P$
# then arrives as its ideal vector $a$, plus an error $\epsilon \circ a$ with random phases.
#
# The beam that points at the echo adds the ideal part in phase over the $M$ elements, and collects $M^2 P$.
# *Every* beam adds the error with random phases, and collects $M \overline{|\epsilon|^2} P$. So the echo appears at all
# elevations, weaker by the factor
#
# $$\overline{|\epsilon|^2} / M .$$
#
# Errors of 10° in phase, and as large ones in size, make $\overline{|\epsilon|^2} \approx 2 \times 0.17^2 = 0.06$. With 64
# elements, the factor is −30 dB. The core of a storm is often more than 30 dB stronger than the rain around it.
#
# We simulate such an array. One of its elements is also wired the wrong way round, and one is noisy.

# %%
import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np

import cvxpsd
from cvxpsd import plot

plt.rcParams.update({"figure.dpi": 72, "figure.constrained_layout.use": True})
warnings.showwarning = lambda message, *_, **__: print("warning:", message)
radar = cvxpsd.Radar(wavelength=0.0318, prt=4e-4, elements=64, spacing=0.0165, angles="-15:30:50")
flaws = {"gains": 10, "inverted": 1, "noisy": 1}
iq, truth = cvxpsd.simulate(radar, 64, gates=40, flaws=flaws)

power = 3 + 3e4 * np.exp(-(((radar.angles - 5) / 1.5) ** 2))  # a core in light rain
wind = {"power": power, "velocity": np.linspace(-12, 12, 50), "width": 1.5}
gate, true = cvxpsd.simulate(radar, 64, flaws=flaws, **wind)  # the same seed: the same flaws


def show(results):
    """Each result beside the truth, on one colour scale."""
    figure, axes = plt.subplots(1, 1 + len(results), figsize=(12, 3.8), sharex=True, sharey=True)
    top = float(10 * np.log10(true.psd.max()))
    for ax, (name, found) in zip(axes, ({"truth": true} | results).items(), strict=True):
        plot.elevation_velocity(found, ax, top=top, span=55, colorbar=False).label_outer()
        wrong = float(np.sqrt(((found.mean_velocity - true.mean_velocity) ** 2).mean()))
        ax.set_title(name if found is true else f"{name}: wind off by {wrong:.1f} m/s")
    figure.colorbar(ax.collections[0], ax=axes, label="PSD (dB, per Hz)")


show({name: cvxpsd.estimate(gate, radar, name) for name in ("convex", "refined")})

# %% [markdown]
# The paper's method trusts the steering matrix. To explain the error, it must use the directions in which
# $A$ has tiny singular values, and so it invents enormous echoes everywhere. It does not fail silently,
# though: cvxpsd warns, and marks the gate.
#
# ## How can it know?
#
# Our elevations fill only part of the sky, so their steering vectors span only some of the 64 dimensions in
# which the samples lie. The other dimensions should hold nothing but noise. The error $\epsilon \circ a$ points in a
# random direction, so some of it lands there, where it stands out.
#
# The same fact lets us find the gains: look for the $g$ for which $y / g$ leaves only noise where there should be
# only noise. The default method, on the right above, does that for each gate by itself.
#
# ## Calibrating once
#
# Gains change slowly, so it is better to learn them once from many gates. `cvxpsd.calibrate` returns a `Radar` that
# holds them. Here it gets 40 gates of an ordinary storm.

# %%
calibrated = cvxpsd.calibrate(iq, radar)
_, axes = plt.subplots(2, figsize=(10, 4.6), sharex=True)
for ax, part, name in zip(axes, ("size", "phase"), ("gain_db", "gain_phase"), strict=True):
    plot.gains(calibrated, ax, part=part).label_outer()
    ax.plot(truth[name], "o", mfc="none", color="k", label="truth")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))

# %% [markdown]
# The stems are the estimates. The inverted element shows as a phase near ±180°, and the noisy one is switched off.
# With this radar, every method gets the right steering matrix, and the warning is gone.

# %%
show({name: cvxpsd.estimate(gate, calibrated, name) for name in ("convex", "refined")})

# %% [markdown]
# ## Conclusion
#
# Errors of a few degrees copy a strong echo to every elevation, and spoil the weak ones. Part of that copy
# falls where no weather could, so it can be detected and undone. Calibrate from ordinary weather, and always
# look at `status`.
#
# ## Exercises
#
# 1. Test the factor $\overline{|\epsilon|^2} / M$ with random gains.
# 2. Weather cannot reveal two kinds of error in the gains. Which?
# 3. How small must the errors be for an echo 50 dB below the core to stand above the core's copy, with 64
#    elements and no correction?
#
# ## Answers
#
# **1.** We measure what the beams hear of the error alone, relative to the peak.

# %%
rng, A = np.random.default_rng(0), radar.steering
epsilon = np.deg2rad(10) * (rng.normal(size=(500, 64)) + 1j * rng.normal(size=(500, 64)))
heard = np.mean(abs((epsilon * A[:, 20]) @ A.conj()) ** 2) / 64**2
predicted = np.mean(abs(epsilon) ** 2) / 64
print(f"measured {10 * np.log10(heard):.1f} dB, predicted {10 * np.log10(predicted):.1f} dB")

# %% [markdown]
# **2.** A gain that all elements share looks like stronger rain. And a phase that grows evenly along the array turns
# each $a(\theta)$ into the vector of another elevation, so it looks like a storm that has moved. Both give a possible
# sky. Only a target of known strength and position can settle them. Below, such a tilt moves the core, and the
# status is still 0.

# %%
tilt = np.exp(-2j * np.pi * 0.0165 * np.arange(64) * np.sin(np.deg2rad(3)) / 0.0318)
for name, gains in (("no tilt", np.ones(64)), ("tilt", tilt)):
    found = cvxpsd.estimate(cvxpsd.simulate(replace(radar, gains=gains), 64, **wind)[0], radar)
    core = float((found.angle * found.power).sum() / found.power.sum())
    print(f"{name:8} the core is at {core:.1f}°, status {found.status.item()}")

# %% [markdown]
# **3.** We need $\overline{|\epsilon|^2} / 64 < 10^{-5}$. Shared equally between size and phase, that allows 0.018 in each: about
# 1° and 0.15 dB. Few arrays stay that good without calibration.

# %%
each = np.sqrt(64 * 1e-5 / 2)
print(f"{each:.3f} in each: {np.rad2deg(each):.1f}° and {20 * np.log10(1 + each):.2f} dB")
