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
# # 6. Where half of the power goes
#
# **The question.** In notebook 4, the paper's method gave about half of the true power.
# Where does the rest go, and how can we get it back without giving up our own penalty?
#
# ## An experiment
#
# We keep the array and the simulated weather the same, and change only how many elevations we ask for.

# %%
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np

import cvxpsd
from cvxpsd import TV, plot

plt.rcParams.update({"figure.dpi": 80, "figure.constrained_layout.use": True})
base = cvxpsd.Radar(wavelength=0.0318, prt=4e-4, elements=32, spacing=0.0165, angles="-15:30:28")


def share(radar, method, noise=1.0):
    """The estimated power over the true power."""
    power = 2800 / radar.shape[1]
    iq, truth = cvxpsd.simulate(radar, 64, power=power, velocity=4, width=3, noise=noise)
    return float(cvxpsd.estimate(iq, radar, method).power.sum() / truth.power.sum())


counts = np.array([6, 10, 14, 20, 28, 40, 56])
radars = [replace(base, angles=f"-15:30:{n}") for n in counts]
usable = [(np.linalg.svd(r.steering, compute_uv=False) > 1).sum() for r in radars]
paper = [share(r, "convex") for r in radars]

_, ax = plt.subplots(figsize=(7, 3.5))
ax.plot(counts, paper, "o-", label="the paper's method")
ax.plot(counts, usable / counts, "k--", label="usable singular values of A, over N")
ax.set(xlabel="Elevations, N", ylabel="Share of the true power", ylim=(0, 1.2))
_ = ax.legend()

# %% [markdown]
# With few elevations, next to nothing is lost. The loss begins when we ask for more elevations than the array can
# tell apart, and it roughly follows the share of the steering matrix $A$ that is usable. On the paper's radar that
# share is about a half.
#
# ## Why
#
# Take two sources so close together that the array hears only their sum, $y = u_1 + u_2$. Let them be
# independent, with power $S$ each, so that $y$ has power $2S$. The best guess for each is $\hat u = y/2$, and
# the power of that guess is $2S/4 = S/2$.
#
# The other half lies in the difference $u_1 - u_2$, which the array does not hear. Zero is the best guess for
# that difference, but zero is a bad guess for its *power*. In general,
#
# $$\mathrm{E}\big[\,|u|^2 \mid y\,\big] = |\hat u|^2 + \mathrm{Var}(u \mid y).$$
#
# The paper's $\sigma^2$ is a smoothed $|\hat u|^2$. It leaves out the second term, the uncertainty.
#
# ## Computing the uncertainty
#
# At one Doppler bin, the elements record $y = Au + \text{noise}$. If the sources have spectra $S_n$ and the
# noise has variance $\nu$, then $y$ has the covariance $R = A\,\mathrm{diag}(S)\,A^H + \nu I$.
#
# Take one source, with the column $a$ of $A$. Its coefficient $u$ has variance $S$, and its covariance with $y$ is
# $S a^H$. The usual formulas for Gaussian variables then give
#
# $$\hat u = S\, a^H R^{-1} y, \qquad \mathrm{Var}(u \mid y) = S - S^2\, a^H R^{-1} a .$$
#
# With $p = |a^H R^{-1} y|^2$ and $q = a^H R^{-1} a$, the two terms add up to
#
# $$I = S + S^2 (p - q).$$
#
# Let us check this in a simulation, where we know $S$.

# %%
iq, truth = cvxpsd.simulate(base, 256, power=100, velocity=4, width=3, noise=1)
A, S = base.steering, truth.psd.values / base.prt
Y = np.fft.fftshift(np.fft.fft(iq, norm="ortho"), axes=-1)


def guess_and_variance(S):
    """|û|² and Var(u | y), for each source and bin."""
    p, q = np.zeros((2, *S.shape))
    for k in range(S.shape[1]):
        filters = np.linalg.solve(A * S[:, k] @ A.conj().T + np.eye(len(A)), A)
        p[:, k] = abs(filters.conj().T @ Y[:, k]) ** 2
        q[:, k] = (A.conj() * filters).sum(axis=0).real
    return S**2 * p, S - S**2 * q


guess, variance = guess_and_variance(S)
_, ax = plt.subplots(figsize=(7, 3.5))
labels = "the guess, |û|²", "its uncertainty"
ax.stackplot(truth.velocity, guess.mean(axis=0), variance.mean(axis=0), labels=labels)
ax.plot(truth.velocity, S.mean(axis=0), "k", label="truth")
ax.set(xlabel="Velocity (m/s)", ylabel="PSD, mean of the sources")
_ = ax.legend()

# %% [markdown]
# Together, the two terms fill the true spectrum.
#
# ## The debiased method
#
# In practice we do not know $S$. So `method="debiased"` starts from plain beams, and repeats three steps:
#
# 1. From the present $S$, form $I$. It is a periodogram that includes the uncertainty.
# 2. Smooth $I$ with your penalty, by minimising $\sum I / (2\sigma) + \sigma / 2 + \text{penalty}(\sigma)$. This is
#    the charge $\varphi$ of notebook 1, with $I$ in the place of $|u|^2$. Then set $S = \sigma^2$.
# 3. Scale $S$, so that plain beams would receive as much power from it as they really did. A penalty also shrinks
#    $\sigma$, a little for TV and a lot for $\sum \sigma^2$, and step 1 cannot undo that.
#
# The last round's scaling is left out if you gave a bound or a constraint, which it could break. If the power is then
# wrong, the result says so.
#
# Statisticians know the first two steps as expectation–maximisation. cvxpsd takes longer steps than the plain form does,
# so that four rounds are enough. Here it is with the paper's own penalty, on the paper's radar.

# %%
radar = cvxpsd.Radar.pawr()
samples, true = cvxpsd.simulate(radar, 64, seed=1)
_, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8))
plot.moments(true, left, moment="power", color="k", label="truth")
for method in ("convex", "debiased"):
    found = cvxpsd.estimate(samples, radar, method, smoothness=TV(order=2))
    plot.moments(found, left, moment="power", label=method)
    print(f"{method:9} has {float(found.power.sum() / true.power.sum()):.2f} of the power")
left.legend()
right.plot(counts, paper, "o-", label="convex")
right.plot(counts, [share(r, "debiased") for r in radars], "o-", label="debiased")
right.set(xlabel="Elevations, N", ylabel="Share of the true power", ylim=(0, 1.2))
_ = right.legend()

# %% [markdown]
# ## Conclusion
#
# The paper's method does not lose its power to the penalty or to the noise. It lies in combinations of sources that the array
# cannot hear, and the paper's estimate counts those as zero. Adding the uncertainty of $u$ restores it. A last
# scaling makes up for whatever the penalty itself takes.
#
# ## Exercises
#
# 1. The array hears only the sum of $K$ equal sources. What share of the power does $|\hat u|^2$ hold?
# 2. Would a hundred times less noise cure the paper's method?
# 3. Show that the mean of $I$ is $S$, if the $S$ in $R$ is the true one.
# 4. Start from a flat spectrum, and repeat $S \leftarrow I$ with some smoothing. Does the power come out right?
#
# ## Answers
#
# **1.** The sum has power $KS$, and each guess is $y/K$, with power $S/K$. So the share is $1/K$.

# %%
for K in (2, 5):
    u = np.random.default_rng(0).normal(size=(K, 100_000, 2)) @ (1, 1j)
    print(f"K = {K}: {np.mean(abs(u.mean(axis=0)) ** 2) / np.mean(abs(u) ** 2):.2f} of the power")

# %% [markdown]
# **2.** No. Less noise makes only a few more singular values usable, because they fall so steeply.

# %%
for noise in (1, 0.01):
    print(f"noise {noise:4}: {share(base, 'convex', noise):.2f} of the power")

# %% [markdown]
# **3.** The mean of $y y^H$ is $R$. So the mean of $p = a^H R^{-1} y y^H R^{-1} a$ is $a^H R^{-1} a = q$, and the term
# $S^2(p - q)$ has a mean of zero.
#
# **4.** Yes. Here the smoothing is a running mean over nine bins.

# %%
estimate = np.full_like(S, 10.0)
for step in range(1, 9):
    both = np.sum(guess_and_variance(estimate), axis=0)
    estimate = np.mean([np.roll(both, shift, axis=1) for shift in range(-4, 5)], axis=0)
    print(f"round {step}: {estimate.sum() / S.sum():.2f} of the power")
