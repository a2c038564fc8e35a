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
# # 5. Your own recording
#
# **The question.** You have a file of samples from a radar. What must you know to turn it into a
# picture of the wind, and how can you tell that you have read it correctly?
#
# You must know four things: which variable holds the samples, what its axes are, when the pulses were
# sent, and where the elements stand. The last two make up a `Radar`.
#
# To have something to read, the first cell writes a simulated MATLAB file with the usual troubles: axes
# in another order, two lost pulses, a dead element and an echo from the ground. Put the path of your own
# file in its place.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.io import savemat

import cvxpsd
from cvxpsd import plot

plt.rcParams.update({"figure.dpi": 72, "figure.constrained_layout.use": True})
radar = cvxpsd.Radar(wavelength=0.0318, prt=4e-4, elements=32, spacing=0.0165, angles="0:30:24")

samples, _ = cvxpsd.simulate(radar, 64, gates=40)
ground = 1e5 * (radar.angles < 4)
samples += cvxpsd.simulate(radar, 64, power=ground, velocity=0, width=0.1, noise=0, gates=40)[0]
samples[..., 20:22] = np.nan
samples[:, 7] = 0
folder = tempfile.TemporaryDirectory()
path = Path(folder.name, "scan.mat")
savemat(path, {"scan": {"iq": samples.T, "calibration": np.ones(32, complex)}})

# %% [markdown]
# ## Read it
#
# This file holds two complex arrays, so `read` asks which one we mean. A MATLAB file does not name its
# axes either, and they are taken as (gate, element, pulse) unless we say otherwise. Always check the
# sizes. Here the default gives 32 elements, which fits the radar, and it is still wrong: we recorded 40
# gates of 64 pulses.

# %%
try:
    cvxpsd.read(path)
except ValueError as error:
    print(str(error).replace(str(path), path.name))
print("by default: ", dict(cvxpsd.read(path, var="iq").sizes))

iq = cvxpsd.read(path, var="iq", axes="pulse,element,gate", radar=radar)
iq = iq.assign_coords(range=("gate", 375 + 750 * np.arange(40), {"units": "m"}))
print("as recorded:", dict(iq.sizes))

# %% [markdown]
# ## Look at one gate
#
# The ground does not move, so its echo, called *clutter*, is a narrow line at zero velocity and low
# elevation. In time, such an echo hardly changes from the first pulse to the last. A polynomial of low degree
# can follow it, but cannot follow the quickly turning phase of moving rain. So `clutter=True` fits a
# polynomial to each element's samples, and subtracts it.

# %%
gates = {c: cvxpsd.estimate(iq.isel(gate=20), radar, clutter=c) for c in (False, True)}
top = float(10 * np.log10(gates[False].psd.max()))
figure, axes = plt.subplots(1, 2, figsize=(11, 3.8), sharex=True, sharey=True)
for ax, (clutter, gate) in zip(axes, gates.items(), strict=True):
    plot.elevation_velocity(gate, ax, top=top, span=60, colorbar=False).label_outer()
    ax.set_title(f"clutter={clutter}")
figure.colorbar(ax.collections[0], ax=axes, label="PSD (dB, per Hz)")
for name in ("status", "noise", "missing_pulses", "dead_elements", "clutter_order"):
    print(f"{name:15} {gate[name].item():.3g}")

# %% [markdown]
# The lost pulses and the dead element were found without our help, and left out. A `status` of 0 means
# that the model explains the samples. Look at it before you believe any other number.
#
# ## Then all the gates
#
# Each gate is a distance and each source is an elevation, so together they make a vertical slice through
# the storm. SNR is the ratio of the echo's power to the noise.

# %%
spectra = cvxpsd.estimate(iq, radar, clutter=True, workers=1)
_, axes = plt.subplots(1, 2, figsize=(12, 3.8), sharex=True, sharey=True)
plot.range_height(spectra, axes[0], moment="snr")
plot.range_height(spectra, axes[1], moment="mean_velocity")

spectra.to_netcdf(path.with_name("spectra.nc"))  # everything, for xarray
cvxpsd.to_cfradial(spectra, path.with_name("sweep.nc"), azimuth=90)  # moments, for radar software

# %% [markdown]
# ## Conclusion
#
# cvxpsd finds lost pulses and broken elements by itself. It cannot find a mistake in your description
# that gives another possible storm. So check the sizes of the axes, and check the picture against
# something that you know, such as where the ground is.
#
# ## Exercises
#
# 1. Some receivers record Q with the opposite sign, which gives `iq.conj()`. Which two things then flip?
# 2. Suppose that you state a spacing of the elements that is 20% too large. Where does an echo from 20° appear?
# 3. Do this notebook's estimate with one command.
#
# ## Answers
#
# **1.** Conjugating reverses every phase. The phase from pulse to pulse gives the velocity, and the phase from
# element to element gives the elevation, so both change sign. The ground would then appear above the storm.

# %%
wide = cvxpsd.Radar(wavelength=0.0318, prt=4e-4, elements=32, spacing=0.0165, angles="-30:30:61")


def strongest(samples, described):
    found = cvxpsd.estimate(samples, described)
    n = int(found.power.argmax("source"))
    return f"{found.angle[n].item():+.0f}° at {found.mean_velocity[n].item():+.0f} m/s"


echo, _ = cvxpsd.simulate(wide, 64, power=100.0 * (wide.angles == 20), velocity=8, width=1)
print("as recorded:", strongest(echo, wide), "\nconjugated: ", strongest(echo.conj(), wide))

# %% [markdown]
# **2.** The phases depend only on the spacing times $\sin\theta$. So the echo appears where
# $\sin\theta = \sin 20^\circ / 1.2$, which is at 16.6°. That is a possible sky, and no test can object to it.

# %%
wrong = cvxpsd.Radar(wavelength=0.0318, prt=4e-4, elements=32, spacing=0.0198, angles="-30:30:61")
print(strongest(echo, wrong))

# %% [markdown]
# **3.** Save the radar's description with `Path("site.toml").write_text(radar.to_toml())`. Then, in a terminal:
#
# ```sh
# cvxpsd estimate scan.mat --radar site.toml --var iq --axes pulse,element,gate \
#     --ranges 375:29625 --clutter -o spectra.nc --plot slice.png
# ```

# %%
folder.cleanup()
