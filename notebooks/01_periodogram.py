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
# # 1. Why a spectrum needs smoothing, and how to keep that convex
#
# **The question.** A radar records a short run of samples from rain. How can we find out how the
# echo's power is spread over frequency?
#
# You need complex numbers, the discrete Fourier transform (DFT), and the idea of a convex
# function. All data in this course are simulated.
#
# ## What a radar measures
#
# The radar sends a pulse every $T$ seconds. From each pulse it keeps one complex number $y[t]$ for
# the echo from a given distance. The real and imaginary parts are called I and Q.
#
# A drop that moves away at speed $v$ lengthens the round trip by $2vT$ between pulses. That turns
# the phase of its echo at the *Doppler frequency* $f = -2v / \text{wavelength}$. Millions of drops
# move at different speeds, so the echo holds a range of frequencies. The *power spectral density*
# (PSD) $S[k]$ says how much power lies at each frequency $k$. Its area tells how hard it rains, its
# centre gives the wind, and its width shows turbulence.
#
# ## The periodogram
#
# The obvious estimate takes the DFT of the $L$ samples and squares it:
#
# $$u[k] = \frac{1}{\sqrt L} \sum_{t=0}^{L-1} y[t]\, e^{-2\pi i k t / L}, \qquad \hat S[k] = |u[k]|^2 .$$
#
# This is the *periodogram*, and each $k$ is a *bin*. We score an estimate by its normalised mean
# absolute error, $\text{NMAE} = \sum |\hat S - S| \,/ \sum S$. An estimate of zero would score 1.

# %%
import matplotlib.pyplot as plt
import numpy as np

import cvxpsd
from cvxpsd import TV, Problem

plt.rcParams.update({"figure.dpi": 80, "figure.constrained_layout.use": True})
beam = cvxpsd.Radar(wavelength=0.0318, prt=4e-4)  # one antenna; prt is T


def record(pulses, seed=0):
    """The samples, each bin's velocity, the periodogram and the true PSD."""
    y, truth = cvxpsd.simulate(beam, pulses, power=100, velocity=-5, width=3, noise=1, seed=seed)
    u = np.fft.fftshift(np.fft.fft(y, norm="ortho"))
    return y, truth.velocity.values, abs(u) ** 2, truth.psd.values[0] / beam.prt


def nmae(estimate, true):
    return abs(estimate - true).sum() / true.sum()


_, axes = plt.subplots(1, 3, figsize=(11, 3), sharex=True, sharey=True)
for ax, pulses in zip(axes, (32, 128, 1024), strict=True):
    _, velocity, periodogram, true = record(pulses)
    ax.plot(velocity, periodogram, lw=0.8, label="periodogram")
    ax.plot(velocity, true, "k", label="truth")
    ax.set(title=f"{pulses} pulses: NMAE {nmae(periodogram, true):.2f}", xlabel="Velocity (m/s)")
axes[0].set_ylabel("PSD")
_ = axes[0].legend()

# %% [markdown]
# More pulses give more bins, but no better ones. Here is why. Each $u[k]$ adds up the echoes of
# many drops with random phases, so it is a complex Gaussian variable with variance $S[k]$. The
# squared size of such a variable is exponentially distributed, and the standard deviation of an
# exponential variable equals its mean. So every bin is wrong by about 100%, however large $L$ is.
#
# The way out is to use something that we know: the true PSD is smooth, so neighbouring bins can
# share their evidence.
#
# ## The obvious penalty is not convex
#
# We could look for a $u$ that fits the samples, and charge it for being rough. But rough in what?
#
# - A charge on $|u[k+1] - u[k]|$ is convex, but wrong. Neighbouring bins have unrelated phases,
#   so $u$ itself is not smooth.
# - A charge on $\big|\,|u[k+1]| - |u[k]|\,\big|$ is what we mean, but it is not convex. A solver
#   could then stop in any of many local minima.
#
# ## A second variable restores convexity
#
# The idea of Kuroda and colleagues (2023) is to give each bin a second unknown, a real number
# $\sigma > 0$, and to charge
#
# $$\varphi(u, \sigma) = \frac{|u|^2}{2\sigma} + \frac{\sigma}{2}.$$
#
# Its derivative in $\sigma$ is $\tfrac12 (1 - |u|^2 / \sigma^2)$, which is zero at $\sigma = |u|$.
# So $\sigma$ follows the size of $u$ and ignores its phase, and $\sigma^2$ can stand for the PSD.
#
# And $\varphi$ is convex in $u$ and $\sigma$ together. For real $u$, the matrix of its second
# derivatives is $w w^T / \sigma^3$ with $w = (\sigma, -u)$, which has no negative eigenvalue.

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4))
u = np.linspace(-2, 2, 201)
left.plot(u, abs(abs(u) - 1))
left.plot([-0.8, 0.8], [0.2, 0.2], "o--", label="a chord below the curve")
left.set(
    xlabel="u, with its neighbour held at 1", ylabel="Charge", title="Not convex", ylim=(0, 1.25)
)
left.legend(loc="upper center")
sigma = np.linspace(0.02, 2.5, 200)[:, None]
levels = right.contourf(u, sigma[:, 0], u**2 / (2 * sigma) + sigma / 2, np.arange(0, 2.6, 0.2))
right.plot(u, abs(u), "r--", label="the best σ, which is |u|")
right.set(xlabel="u", ylabel="σ", title="Convex", ylim=(0, 2.5))
plt.colorbar(levels, label="φ(u, σ)")
_ = right.legend(loc="upper center")

# %% [markdown]
# ## The model
#
# Since $\sigma$ is real, we can ask for it to be smooth. Let $F$ be the DFT, and let $D$ take
# differences between neighbouring bins, so that $D^2\sigma$ measures how much $\sigma$ bends:
#
# $$\min_{u,\,\sigma}\ \tfrac12 \|y - F^H u\|^2 + \lambda \sum_k \varphi(u[k], \sigma[k])
# \quad \text{subject to} \quad \|D^2 \sigma\|_1 \le \alpha .$$
#
# The first term makes $u$ fit the samples. The second ties $\sigma$ to $u$, and pulls weak bins to
# zero. The bound $\alpha$ is a budget for bending. In cvxpsd it is `TV(order=2) <= alpha`.

# %%
y, velocity, periodogram, true = record(128)
alphas = [2000, 30, 5]
problem = Problem(y, lam=0.05, smoothness=TV(order=2) <= alphas[0])
_, axes = plt.subplots(1, 3, figsize=(11, 3), sharex=True, sharey=True)
for ax, alpha, solution in zip(axes, alphas, problem.path(alpha=alphas), strict=True):
    ax.plot(velocity, solution.psd[0], label="σ²")
    ax.plot(velocity, true, "k", label="truth")
    ax.set(title=f"α = {alpha}: NMAE {nmae(solution.psd[0], true):.2f}", xlabel="Velocity (m/s)")
axes[0].set_ylabel("PSD")
_ = axes[0].legend()

# %% [markdown]
# ## Conclusion
#
# A periodogram is as noisy as it is large, at any length. The function $\varphi$ lets us smooth the
# *size* of the Fourier coefficients within a convex problem. With a loose bound, $\sigma^2$ is the
# periodogram. With a tight one it is smooth, and far nearer to the truth.
#
# ## Exercises
#
# 1. Suppose that $J$ independent records $u_1, \dots, u_J$ share one $\sigma$, and that the charge is
#    $\sum_j |u_j|^2 / (2\sigma) + J\sigma/2$. What is the best $\sigma^2$?
# 2. Predict the NMAE of a very long periodogram without noise. Then check it.
# 3. Set $\alpha = 0$, so that $\sigma$ may not bend at all. The differences wrap around from the last bin to the
#    first. What shape must $\sigma$ then have? Use answer 1 to predict its height for the samples `y` above.
#
# ## Answers
#
# **1.** The derivative is $-\sum_j |u_j|^2 / (2\sigma^2) + J/2$. It is zero when
# $\sigma^2 = \frac1J \sum_j |u_j|^2$, which is the mean of the $J$ periodograms.
#
# **2.** Each bin is $S$ times an exponential variable $x$ of mean one, so the NMAE is
# $\int_0^\infty |x - 1|\, e^{-x} dx = 2/e \approx 0.74$.

# %%
_, _, long, long_true = record(65536)
print(f"NMAE {nmae(long, long_true):.3f}; 2/e is {2 / np.e:.3f}")

# %% [markdown]
# **3.** A $\sigma$ that never bends is a straight line. It must also end where it began, so it is
# flat. All bins then share one $\sigma$, and by answer 1, $\sigma^2$ is the mean of $|u|^2$. For a
# small $\lambda$, that is close to the mean power of the samples.

# %%
flat = Problem(y, lam=0.05, smoothness=TV(order=2) <= 0).solve().psd
print(f"σ² is {flat.min():.1f} to {flat.max():.1f}; the mean power is {np.mean(abs(y) ** 2):.1f}")
