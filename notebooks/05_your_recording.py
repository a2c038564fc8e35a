# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 5. Your own recording, from a file to a plot
#
# Four things must be known: which variable holds the samples, what its axes are, the radar's timing
# and its geometry. To have something to read, this cell writes a simulated MATLAB file with the
# usual flaws: axes in another order, dropped pulses, a dead element and ground clutter. Replace it
# with the path of your own file.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.io import savemat

import cvxpsd
from cvxpsd import plot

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
# `cvxpsd info FILE` shows what a file holds. With two candidates, `read` asks which. A MATLAB file
# does not name its axes, so they are taken as (gate, element, pulse) unless you say otherwise.
# Always check the sizes: here the default fits the radar, and is still wrong.

# %%
try:
    cvxpsd.read(path)
except ValueError as error:
    print(str(error).replace(str(path), path.name))
print("by default:", dict(cvxpsd.read(path, var="iq").sizes))

iq = cvxpsd.read(path, var="iq", axes="pulse,element,gate", radar=radar)
iq = iq.assign_coords(range=("gate", 375 + 750 * np.arange(40)))
print("as recorded:", dict(iq.sizes))

# %% [markdown]
# ## Look at one gate
#
# A narrow, strong echo at zero velocity and low elevation is the ground. `clutter=True` removes it.

# %%
_, axes = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
for ax, clutter in zip(axes, (False, True), strict=True):
    gate = cvxpsd.estimate(iq.isel(gate=20), radar, clutter=clutter)
    plot.elevation_velocity(gate, ax).set_title(f"clutter={clutter}")
for name in ("status", "noise", "missing_pulses", "dead_elements", "clutter_order"):
    print(f"{name:15} {gate[name].item():.3g}")

# %% [markdown]
# ## Then all of them

# %%
spectra = cvxpsd.estimate(iq, radar, clutter=True)
_, axes = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
plot.range_height(spectra, axes[0], moment="snr")
plot.range_height(spectra, axes[1], moment="mean_velocity")

spectra.to_netcdf(path.with_name("spectra.nc"))
cvxpsd.to_cfradial(spectra, path.with_name("sweep.nc"), azimuth=90)
folder.cleanup()

# %% [markdown]
# Check two signs on something you know. A target that approaches should have a negative velocity;
# if not, your receiver's Q is inverted, so use `iq.conj()`. The ground should be at low elevation;
# if not, the elements are numbered from the other end.
#
# ## Exercises
#
# 1. Estimate from `iq.conj()`. Which two things flip?
# 2. Give the radar twice its true spacing. Where does the ground go?
# 3. Plot `spectra.noise` against range. What would a rise inside the storm tell you?
# 4. Save `radar.to_toml()` to a file, and do all this with one `cvxpsd estimate` command.
