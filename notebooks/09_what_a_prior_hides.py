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
# # 9. What a prior can hide
#
# **The question.** Every good score in this course came from assuming something: that spectra are smooth, or that
# neighbouring elevations are alike. Such an assumption is called a *prior*. What happens to the rare thing that
# breaks it?
#
# ## A thin outflow
#
# Cold air that falls out of a storm spreads along the ground in a thin, fast layer. It is a danger to aircraft, and
# one of the main reasons for having a radar. We simulate steady rain with such a layer in it: 10 m/s faster than the
# wind around it, and two beams thick.

# %%
import matplotlib.pyplot as plt
import numpy as np

import cvxpsd
from cvxpsd import TV, plot

plt.rcParams.update({"figure.dpi": 80, "figure.constrained_layout.use": True})
radar = cvxpsd.Radar.pawr()
BEAM, LAYER = 0.87, 36  # a beam's width in degrees, and the source in the middle of the layer
wind = radar.angles / 6


def outflow(speed=10, beams=2, seed=0):
    distance = (radar.angles - radar.angles[LAYER]) / (beams * BEAM)
    velocity = wind + speed * 0.5 ** ((2 * distance) ** 2)
    return cvxpsd.simulate(radar, power=60, velocity=velocity, width=1.6, seed=seed)


methods = {
    "pulse pair": {"method": "pulse-pair"},
    "a firm prior": {"method": "debiased", "smoothness": [0.3 * TV(2), 2 * TV(axis="source")]},
    "the default": {},
}
iq, truth = outflow()
_, axes = plt.subplots(1, 3, figsize=(11, 4), sharex=True, sharey=True)
for ax, (name, options) in zip(axes, methods.items(), strict=True):
    plot.moments(truth, ax, color="k", lw=1, label="truth")
    plot.moments(cvxpsd.estimate(iq, radar, **options), ax, label="estimate")
    ax.set_title(name)
    ax.label_outer()
_ = axes[0].legend()

# %% [markdown]
# Pulse pair assumes nothing about neighbours. It is noisy, but the outflow is there. The firm prior charges heavily
# for any change from one elevation to the next. It draws a far cleaner line, and has lost most of the outflow.
#
# ## An average does not show it
#
# The layer is a few sources out of 110. Let us score the velocity over all the sources, and in the layer alone.


# %%
def velocity_errors(options, runs=6, **scene):
    """(run, source), in m/s."""
    draws = [outflow(seed=seed, **scene) for seed in range(runs)]
    found = cvxpsd.estimate(np.array([each.iq for each in draws]), radar, workers=1, **options)
    return found.mean_velocity.values - draws[0].truth.mean_velocity.values


for name, options in methods.items():
    wrong = abs(velocity_errors(options))
    usual, in_layer = np.median(wrong), wrong[:, LAYER].mean()
    print(f"{name:13} median error {usual:.2f} m/s; in the layer {in_layer:.1f} m/s")

# %% [markdown]
# By the first number, the firm prior beats pulse pair. Someone who tuned on it alone would ship a radar that cannot
# see outflows.
#
# ## A prior that gives way
#
# The default also assumes that the wind changes gently. But it learns from each gate *how* gently, and lets that
# differ from place to place. Where the data insist on a jump, the prior gives way, there alone.
#
# That works only if the data can insist. A feature that is faint, or thinner than a beam, looks like noise.

# %%
thicknesses = [0.5, 1, 2, 4]
_, axes = plt.subplots(1, 2, figsize=(11, 3.4), sharey=True)
for ax, speed in zip(axes, (10, 2), strict=True):
    for name, options in methods.items():
        wrong = [velocity_errors(options, 4, speed=speed, beams=each) for each in thicknesses]
        ax.semilogx(
            thicknesses, [1 + each[:, LAYER].mean() / speed for each in wrong], "o-", label=name
        )
    ax.set(title=f"An outflow of {speed} m/s", xlabel="Thickness, in beams", ylim=(0, 1.15))
    ax.set_xticks(thicknesses, thicknesses)
    ax.minorticks_off()
axes[0].set_ylabel("Share of its speed that is found")
_ = axes[0].legend()

# %% [markdown]
# ## Conclusion
#
# A prior buys its low average error with the rare cases that break it, and those may be the ones that matter. The
# default keeps most of a strong outflow, but finds much less of a faint, thin one than pulse pair does.
# So test an estimator on the feature that you fear, and score it there.
#
# ## Exercises
#
# 1. Does the default's stated error own up to what it hides? Try the outflow of 2 m/s, one beam thick.
# 2. Let `"debiased"` choose the weights of the firm prior's two terms. Does that save the outflow?
# 3. Is there a sign of the hidden outflow in any other moment of the firm prior's estimate?
#
# ## Answers
#
# **1.** No. An error bar rests on the same prior as the estimate. Two standard errors should cover the truth 95% of
# the time, and away from the layer they do. In it, they mostly miss: what the fit cannot see, it cannot doubt.

# %%
draws = [outflow(2, 1, seed) for seed in range(30)]
found = cvxpsd.estimate(np.array([each.iq for each in draws]), radar, workers=1)
covered = abs(found.mean_velocity - draws[0].truth.mean_velocity) < 2 * found.mean_velocity_error
away, within = covered[:, 60:].mean(), covered[:, LAYER].mean()
print(f"covered: {away:.0%} away from the layer, {within:.0%} in it")

# %% [markdown]
# **2.** Hardly. A weight that is chosen from the data is one number for all the sources, and most of them are
# steady rain.

# %%
chosen = {"method": "debiased", "smoothness": [TV(2), TV(axis="source")]}
print(f"error in the layer: {abs(velocity_errors(chosen)[:, LAYER]).mean():.1f} m/s")

# %% [markdown]
# **3.** Yes, in the width. What is left of the outflow lies beside a copy of its neighbours' spectrum, so the layer
# looks turbulent. A hidden feature often comes back as a different one.

# %%
width = cvxpsd.estimate(iq, radar, **methods["a firm prior"]).spectrum_width
print(
    f"width: {width[LAYER]:.1f} m/s in the layer, {width.median():.1f} elsewhere; the truth is 1.6"
)
