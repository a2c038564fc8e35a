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
# # 4. A storm, from samples to wind
#
# **The question.** A phased array lights up every elevation at once, so each element hears all of
# them mixed. How well can we recover the rain and the wind at each elevation?
#
# ## The mixture
#
# An echo from the elevation $\theta$ travels $x \sin\theta$ further to reach the element at position $x$.
# That element therefore hears it multiplied by
#
# $$a(\theta) = e^{-2\pi i\, x \sin\theta / \text{wavelength}} .$$
#
# The vectors $a(\theta_n)$ are the columns of the steering matrix $A$. We simulate the paper's radar, with
# 128 elements and 110 elevations, and take 64 pulses from one distance. One distance is called a *gate*.

# %%
import matplotlib.pyplot as plt
import numpy as np

import cvxpsd
from cvxpsd import plot

plt.rcParams.update({"figure.dpi": 72, "figure.constrained_layout.use": True})
radar = cvxpsd.Radar.pawr()
iq, truth = cvxpsd.simulate(radar, 64, seed=1)
A = radar.steering

_, (left, right) = plt.subplots(1, 2, figsize=(11, 3.3))
response = abs(A[:, 55].conj() @ A) ** 2 / 128**2
left.plot(radar.angles, 10 * np.log10(response), ".-", lw=0.7)
left.set(xlabel="Elevation of the echo (°)", ylabel="Power heard (dB)", ylim=(-45, 2))
left.set_title(f"A beam that points at {radar.angles[55]:.1f}°")
right.semilogy(np.linalg.svd(A, compute_uv=False).clip(1e-6))
_ = right.set(xlabel="Number", ylabel="Singular value", title="How much of A is usable")

# %% [markdown]
# The classic way to listen to one elevation is to undo its phases and add the elements up, as
# $a(\theta)^H y$. This is called a *beam*. The left picture shows its two faults. It is wider than the step
# between our elevations, and it has *sidelobes*, through which strong echoes leak in from far away.
#
# The right picture shows that no cleverer algebra can cure that. Only about half of the 110 singular
# values of $A$ are large, so the samples hold about 55 numbers where we want 110. Every method must
# assume something to fill the gap.
#
# ## Three methods
#
# - `"fourier"` takes the periodogram of each beam. With `daniell=2` it then averages five bins.
# - `"convex"` is the paper's model from notebook 2. It assumes that spectra are sparse and smooth.
# - `"refined"` is the default. It also assumes that spectra change gradually with elevation, and that
#   they are bell-shaped unless the data show otherwise.

# %%
methods = {"fourier": {"daniell": 2}, "convex": {}, "refined": {}}
found = {name: cvxpsd.estimate(iq, radar, name, **given) for name, given in methods.items()}

figure, axes = plt.subplots(1, 4, figsize=(13, 4), sharex=True, sharey=True)
top = float(10 * np.log10(truth.psd.max()))
for ax, (name, spectra) in zip(axes, ({"truth": truth} | found).items(), strict=True):
    error = float(abs(spectra.psd - truth.psd).sum() / truth.psd.sum())
    plot.elevation_velocity(spectra, ax, top=top, colorbar=False).label_outer()
    ax.set_title(name if spectra is truth else f"{name}: NMAE {error:.2f}")
_ = figure.colorbar(ax.collections[0], ax=axes, label="PSD (dB, per Hz)")

# %% [markdown]
# The vertical streaks in the second picture are the sidelobes of the strongest echo.
#
# ## Moments
#
# A forecaster wants three numbers for each elevation, called the *moments*. The *power* is the area under
# the spectrum, the *mean velocity* is its centre, and the *width* is its standard deviation.
#
# The velocity needs care. Pulses $T$ apart cannot tell a phase step from one that is a whole turn larger.
# So speeds beyond the *Nyquist velocity* $v_N = \text{wavelength} / (4T)$ wrap around, and the velocity axis
# is really a circle. The mean is taken on that circle:
#
# $$\bar v = \frac{v_N}{\pi} \arg \sum_k S[k]\, e^{i\pi v_k / v_N} .$$

# %%
_, axes = plt.subplots(1, 3, figsize=(12, 4.5), sharey=True)
for ax, moment in zip(axes, ("power", "mean_velocity", "spectrum_width"), strict=True):
    plot.moments(truth, ax, moment=moment, color="k", lw=1, label="truth")
    for name, spectra in found.items():
        plot.moments(spectra, ax, moment=moment, lw=1.2, label=name).label_outer()
_ = axes[0].legend()

# %% [markdown]
# The shaded band is the default's own standard error. The true width jumps at random from one
# elevation to the next, more finely than the array can see, so no method follows it.
#
# ## Conclusion
#
# Plain beams get the power about right, but leakage widens their spectra wherever the echo is weak.
# The paper's method removes most of the leakage, but its power is about 3 dB low on average; notebook 6
# explains why. The default gets both right, because it lets neighbouring elevations share evidence.
#
# ## Exercises
#
# 1. Repeat the default with 16 and with 256 pulses. How do you expect the error in velocity to change?
# 2. An echo has half of its power at +18 m/s and half at −18 m/s. The Nyquist velocity is 19.9 m/s.
#    What is its mean velocity?
# 3. Simulate a wind that rises from 0 to 35 m/s with elevation. What do you see, and can it be undone?
#
# ## Answers
#
# **1.** Sixteen times as many samples should make a random error about $\sqrt{16} = 4$ times smaller. The
# gain is a little less than that, because the beam's blur does not shrink with more pulses.

# %%
for pulses in (16, 256):
    samples, true = cvxpsd.simulate(radar, pulses, seed=1)
    wrong = cvxpsd.estimate(samples, radar).mean_velocity - true.mean_velocity
    print(f"{pulses:3} pulses: rms error {float(np.sqrt((wrong**2).mean())):.2f} m/s")

# %% [markdown]
# **2.** On the circle, the two halves are only 3.8 m/s apart, on either side of the wrap. Their mean is
# ±19.9 m/s. An ordinary average would give 0, where there is no power at all.

# %%
speeds, nyquist = np.array([18, -18]), radar.nyquist
on_the_circle = nyquist / np.pi * np.angle(np.exp(1j * np.pi * speeds / nyquist).sum())
print(f"{2 * nyquist - np.ptp(speeds):.1f} m/s apart, with a mean of ±{abs(on_the_circle):.1f} m/s")

# %% [markdown]
# **3.** The velocity jumps from +19.9 to −19.9 m/s. Real wind changes gradually, so `cvxpsd.unfold` adds
# whole turns wherever that removes a jump. It cannot know how many turns all elevations have in common,
# and leaves most of the power where it was.

# %%
samples, _ = cvxpsd.simulate(radar, 64, power=100, velocity=np.linspace(0, 35, 110), width=2)
folded = cvxpsd.estimate(samples, radar)
ax = plot.moments(cvxpsd.unfold(folded), plt.subplots(figsize=(6, 3.4))[1], lw=4, label="unfolded")
_ = plot.moments(folded, ax, label="as measured").legend()
