# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 2. The model in CVXPY, then the ADMM
#
# A fast solver deserves trust only if it agrees with a plain one. Here is a small simulated array.

# %%
import time

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxpsd
from cvxpsd import TV, Problem

radar = cvxpsd.Radar(wavelength=0.0318, prt=4e-4, elements=12, spacing=0.0165, angles="-15:30:8")
y, _ = cvxpsd.simulate(radar, 24)
A, N, L, lam, alpha = radar.steering, 8, 24, 0.5, 300

# %% [markdown]
# ## The model, as it is written
#
# Minimise ½‖y − A u Fᴴ‖² + λ Σ φ(u, σ) subject to ‖D²σ‖₁ ≤ α. The DFT is unitary, so the data term
# can be written in frequency. |u|² / σ is CVXPY's `quad_over_lin`.

# %%
Y = np.fft.fftshift(np.fft.fft(y, norm="ortho"), axes=-1)
D = np.roll(np.eye(L), 1, axis=1) - np.eye(L)
re, im, sigma = cp.Variable((N, L)), cp.Variable((N, L)), cp.Variable((N, L), nonneg=True)

real_error, imag_error = Y.real - A.real @ re + A.imag @ im, Y.imag - A.real @ im - A.imag @ re
fit = (cp.sum_squares(real_error) + cp.sum_squares(imag_error)) / 2
phi = [cp.quad_over_lin(cp.hstack([re[i], im[i]]), sigma[i]) + sigma[i] for i in np.ndindex(N, L)]
smooth = cp.sum(cp.abs(sigma @ (D @ D).T)) <= alpha
plain = cp.Problem(cp.Minimize(fit + lam * cp.sum(cp.hstack(phi)) / 2), [smooth])
print(f"objective {plain.solve('CLARABEL'):.6f}")

# %% [markdown]
# ## The same, in one line
#
# The ADMM keeps two copies of (u, σ). One fits the data by least squares, the other takes the prox
# of φ, and a multiplier pulls them together. Every step is a matrix product or acts on one bin.

# %%
problem = Problem(y, A, lam=lam, smoothness=TV(order=2) <= alpha)


def distance(found):
    return np.linalg.norm(found - sigma.value) / np.linalg.norm(sigma.value)


for backend in ("admm", "clarabel", "scs"):
    found = problem.solve(backend)
    print(f"{backend:9} objective {found.objective:.6f}, σ differs by {distance(found.sigma):.0e}")

# %% [markdown]
# ## The evidence
#
# The ADMM cannot see the true error, so it estimates it from how its steps shrink, and stops when
# the estimate is below `tol`. A callback lets us compare the two. The curve of the true error
# flattens where it meets the accuracy of CVXPY's own answer.

# %%
errors = []
found = problem.solve(tol=1e-6, callback=lambda _, now: errors.append(distance(now)))
iterations, estimates, _ = np.transpose(found.history)

_, (left, right) = plt.subplots(1, 2, figsize=(11, 3.5), layout="constrained")
left.semilogy(iterations, errors, label="distance from CVXPY")
left.semilogy(iterations, estimates, label="the solver's own estimate")
left.set(xlabel="Iteration", ylabel="Relative error in σ")
left.legend()
right.plot(sigma.value[2:5].T, "k", lw=1)
right.plot(found.sigma[2:5].T, "o", ms=4)
_ = right.set(xlabel="Bin", ylabel="σ", title="Three sources: CVXPY (lines), ADMM (dots)")

# %% [markdown]
# At full size the ADMM brings its own evidence: `gap` is a proof, by duality, of how far its
# objective can be above the least.

# %%
pawr = cvxpsd.Radar.pawr()
large = Problem(cvxpsd.simulate(pawr, 128)[0], pawr.steering, 0.05, TV(order=2) <= 2200)
for tol in (1e-2, 1e-3, 1e-5):
    began = time.perf_counter()
    found = large.solve(tol=tol)
    seconds = time.perf_counter() - began
    print(f"tol {tol:g}: {seconds:.2f} s, objective {found.objective:.3f}, gap {found.gap:.2g}")

# %% [markdown]
# ## Exercises
#
# 1. Add a Hamming window to the CVXPY model, and check it against `window="hamming"`.
# 2. Double N and L twice. How does each backend's time grow?
# 3. Stop after 10 iterations with `max_iter`. How wrong is the objective, and how wrong is σ? Why
#    does the solver judge convergence on σ?
