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
# # 2. Building the solver, step by step
#
# **The question.** The model of notebook 1 is convex, so CVXPY can solve it. But a radar gives
# thousands of such problems a second. How does the paper's own solver work, and how do we know that
# it finds the same answer?
#
# ## The model for an array
#
# A *phased array* has $M$ antennas, called elements, in a line. Echoes arrive from $N$ elevations at
# once, and we call each elevation a *source*. The echo from source $n$ reaches element $m$ with a
# phase that geometry fixes. Those phases make up the $M \times N$ *steering matrix* $A$.
#
# Take the DFT of each element's $L$ samples, and call the result $Y$. Row $n$ of $u$ holds the Fourier
# coefficients of source $n$, so that $Y = Au + \text{noise}$. The model is
#
# $$\min_{u,\,\sigma}\ \tfrac12 \|Y - A u\|^2 + \lambda \sum_{n,k} \varphi(u_n[k], \sigma_n[k])
# \quad \text{subject to} \quad \sum_n \|D^2 \sigma_n\|_1 \le \alpha ,$$
#
# with $\varphi(u, \sigma) = |u|^2 / (2\sigma) + \sigma / 2$. This is the paper's model for one record
# and no window. The data are simulated.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize

import cvxpsd
from cvxpsd import TV, Problem

plt.rcParams.update({"figure.dpi": 80, "figure.constrained_layout.use": True})
radar = cvxpsd.Radar(wavelength=0.0318, prt=4e-4, elements=12, spacing=0.0165, angles="-15:30:8")
A, N, L, lam, alpha = radar.steering, 8, 24, 0.5, 300
y, truth = cvxpsd.simulate(radar, L)
Y = np.fft.fftshift(np.fft.fft(y, norm="ortho"), axes=-1)
D = np.roll(np.eye(L), 1, axis=1) - np.eye(L)
D2 = D @ D

# %% [markdown]
# ## A reference, from CVXPY
#
# First we write the model down as it stands, in real and imaginary parts. CVXPY calls $|u|^2 / \sigma$
# `quad_over_lin`.

# %%
re, im, s = cp.Variable((N, L)), cp.Variable((N, L)), cp.Variable((N, L), nonneg=True)
fit = cp.sum_squares(Y.real - A.real @ re + A.imag @ im)
fit += cp.sum_squares(Y.imag - A.real @ im - A.imag @ re)
phi = [cp.quad_over_lin(cp.hstack([re[i], im[i]]), s[i]) + s[i] for i in np.ndindex(N, L)]
objective = cp.Minimize(fit / 2 + lam * cp.sum(cp.hstack(phi)) / 2)
cp.Problem(objective, [cp.sum(cp.abs(s @ D2.T)) <= alpha]).solve("CLARABEL")
reference = s.value


def distance(sigma):
    return np.linalg.norm(sigma - reference) / np.linalg.norm(reference)


# %% [markdown]
# ## The idea of the ADMM
#
# The model has three parts: the fit, the charge $\varphi$ and the bound. Each is easy alone. They are
# hard together because they share variables. The *alternating direction method of multipliers*
# (ADMM) gives each part its own copy, and then drives the copies to agree. The names below are those
# of Algorithm 1 in the paper's appendix.
#
# | Part | Its copy | Must equal | Sum of past disagreements |
# |---|---|---|---|
# | The fit | $x$ | $u$ | $q$ |
# | The charge $\varphi$ | $\tilde u, \tilde\sigma$ | $u, \sigma$ | $r, \tau$ |
# | The bound | $\eta$ | $D^2\sigma$ | $\zeta$ |
#
# One iteration does three things:
#
# 1. Choose $u$ and $\sigma$ to lie as near as they can to all their copies.
# 2. Let each part improve its own copy, without moving it far.
# 3. Add the disagreement that is left to $q$, $r$, $\tau$ and $\zeta$. These sums push on the next
#    iteration, and keep growing until the copies agree.
#
# For a part with cost $f$, step 2 is called the *prox*. With a step size $\gamma$,
#
# $$\operatorname{prox}_{\gamma f}(v) = \arg\min_z\ \gamma f(z) + \tfrac12 \|z - v\|^2 .$$
#
# We need three of them.
#
# ### The prox of the fit
#
# Set the gradient of $\tfrac{\gamma}{2}\|Y - Ax\|^2 + \tfrac12\|x - v\|^2$ to zero. That gives
# $x = (I + \gamma A^H A)^{-1} (\gamma A^H Y + v)$.


# %%
def prox_fit(v, gamma):
    return np.linalg.solve(np.eye(N) + gamma * A.conj().T @ A, gamma * A.conj().T @ Y + v)


# %% [markdown]
# ### The prox of φ
#
# Each bin is a problem by itself. Write $\kappa = \gamma\lambda$, and minimise
# $\kappa\,\varphi(u, \sigma) + \tfrac12|u - v|^2 + \tfrac12(\sigma - w)^2$. For a fixed $\sigma$ this is
# a quadratic in $u$, which is least at $u = v\,\sigma / (\sigma + \kappa)$. Put that back in, and the
# derivative in $\sigma$ is
#
# $$g(\sigma) = \sigma - w + \frac{\kappa}{2} - \frac{\kappa\,|v|^2}{2(\sigma + \kappa)^2} .$$
#
# Since $g$ only rises, we can find its zero by bisection. If $g(0) > 0$ the answer is $\sigma = 0$, and
# this is where the model's exact zeros come from. The paper solves the same equation as a cubic.


# %%
def prox_phi(v, w, kappa):
    low, high = np.zeros_like(w), np.maximum(abs(v), w)
    for _ in range(40):
        sigma = (low + high) / 2
        above = sigma - w + kappa / 2 > kappa * abs(v) ** 2 / (2 * (sigma + kappa) ** 2)
        low, high = np.where(above, low, sigma), np.where(above, sigma, high)
    return v * sigma / (sigma + kappa), sigma


def cost(z):  # what the prox minimises, for v = 5, w = 1 and κ = 2
    return 2 * (z[0] ** 2 / (2 * z[1]) + z[1] / 2) + ((z[0] - 5) ** 2 + (z[1] - 1) ** 2) / 2


print("ours: ", np.round(prox_phi(5.0, 1.0, 2.0), 4))
print("SciPy:", optimize.minimize(cost, [1, 1], bounds=[(None, None), (1e-9, None)]).x.round(4))

# %% [markdown]
# ### The prox of the bound
#
# A bound costs nothing where it holds, and infinitely much elsewhere. Its prox is therefore the
# nearest point with $\|\eta\|_1 \le \alpha$. A Lagrange multiplier $\theta$ turns that into minimising
# $\theta|\eta| + \tfrac12(\eta - v)^2$ for each entry, which moves the entry towards zero by $\theta$.
#
# If the $j$ largest entries stay nonzero, they must sum to $\alpha$ afterwards, so
# $\theta = (\text{their sum} - \alpha) / j$. The right $j$ is the one that makes $\theta$ largest.


# %%
def prox_bound(v):
    sums = np.sort(abs(v).ravel())[::-1].cumsum()
    theta = max(0, np.max((sums - alpha) / np.arange(1, v.size + 1)))
    return np.sign(v) * np.maximum(abs(v) - theta, 0)


# %% [markdown]
# ## Algorithm 1
#
# Step 1 is left. The $u$ that is nearest to its two copies is their mean. The $\sigma$ that is nearest to
# $\tilde\sigma$, with $D^2\sigma$ nearest to $\eta$, is a least-squares solution. Each line of the loop
# below is one line of the paper's algorithm, in the same order. The paper's matrix $G$ has
# disappeared, because we took the DFT beforehand.


# %%
def admm(gamma, iterations):
    """Yield σ after each iteration."""
    x, u_copy, q, r = np.zeros((4, N, L), complex)
    sigma_copy, eta, tau, zeta = np.zeros((4, N, L))
    smoother = np.linalg.inv(np.eye(L) + D2.T @ D2)
    for _ in range(iterations):
        # 1. The variables, near their copies
        u = ((x - q) + (u_copy - r)) / 2
        sigma = ((eta - zeta) @ D2 + (sigma_copy - tau)) @ smoother
        # 2. Each part's prox
        x = prox_fit(u + q, gamma)
        u_copy, sigma_copy = prox_phi(u + r, sigma + tau, gamma * lam)
        eta = prox_bound(sigma @ D2.T + zeta)
        # 3. The disagreements
        q, r = q + u - x, r + u - u_copy
        tau, zeta = tau + sigma - sigma_copy, zeta + sigma @ D2.T - eta
        yield sigma_copy


*_, ours = admm(gamma=30, iterations=1000)
print(f"σ differs from CVXPY's by {distance(ours):.0e}")
_, ax = plt.subplots(figsize=(7, 3.2))
for n in (2, 3, 4):
    ax.plot(truth.velocity, reference[n], "k", lw=1, label="CVXPY" * (n == 2))
    ax.plot(truth.velocity, ours[n], "o", ms=4, label=f"our ADMM, source {n}")
ax.set(xlabel="Velocity (m/s)", ylabel="σ")
_ = ax.legend()

# %% [markdown]
# ## The step size decides the speed
#
# The ADMM converges for every $\gamma > 0$, but a poor choice is slow. The solver in cvxpsd is an ADMM
# too. It uses fewer copies, gives each source and bin its own step size, and revises them as it runs.

# %%
problem, errors = Problem(y, A, lam=lam, smoothness=TV(order=2) <= alpha), []
solution = problem.solve(tol=1e-6, callback=lambda _, sigma: errors.append(distance(sigma)))

_, ax = plt.subplots(figsize=(7, 3.6))
for gamma in (0.3, 3, 30, 3000):
    ax.loglog(range(1, 1001), [distance(x) for x in admm(gamma, 1000)], label=f"γ = {gamma}")
ax.loglog([check[0] for check in solution.history], errors, "k", label="cvxpsd")
ax.set(xlabel="Iteration", ylabel="Distance from CVXPY's σ")
_ = ax.legend()

# %% [markdown]
# The best curves level off where they meet the error of CVXPY's own answer.
#
# ## Conclusion
#
# Three small proxes and a dozen lines solve the model, and they agree with CVXPY. What makes a
# solver fast is its step sizes. Whenever you doubt cvxpsd's solver on a small problem, ask it for
# `backend="clarabel"`, which goes through CVXPY.
#
# ## Exercises
#
# 1. Check `prox_bound` against CVXPY on a random matrix.
# 2. For which $v$ and $w$ does the prox of $\varphi$ give exactly zero?
# 3. Scale the solution's $\sigma$ by $1 - \epsilon$, which keeps it within the bound. How does the objective's
#    error grow with $\epsilon$? What does that mean for deciding when to stop?
#
# ## Answers
#
# **1.** The prox is the nearest point that meets the bound, and CVXPY can find that directly.

# %%
v, z = 10 * np.random.default_rng(0).normal(size=(N, L)), cp.Variable((N, L))
cp.Problem(cp.Minimize(cp.sum_squares(z - v)), [cp.sum(cp.abs(z)) <= alpha]).solve("CLARABEL")
print(f"largest difference {abs(prox_bound(v) - z.value).max():.0e}")

# %% [markdown]
# **2.** It gives zero when $g(0) \ge 0$. Multiplying by $2\kappa$, that is $|v|^2 + 2\kappa w \le \kappa^2$.
# So weak bins become zero, and a larger $\lambda$ makes more of them.
#
# **3.** At a smooth minimum the error would grow as $\epsilon^2$. Here it grows in proportion to $\epsilon$, because the
# solution rests against the bound, where the objective still slopes. The multiplier of the bound gives that
# slope: the error is $\epsilon\,\alpha$ times the multiplier.
#
# But the factor is small, so the objective looks settled while $\sigma$ is still far out. That is why `tol` in
# cvxpsd refers to $\sigma$.

# %%
for epsilon in (1e-2, 1e-3, 1e-4):
    error = problem.evaluate((1 - epsilon) * solution.sigma).objective - solution.objective
    predicted = epsilon * alpha * solution.multipliers[0]
    share = error / solution.objective
    print(
        f"ε = {epsilon:g}: error {error:.4f}, predicted {predicted:.4f}; {share:.0e} of the objective"
    )
