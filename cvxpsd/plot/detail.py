"""What is drawn around one spectrum: its periodogram, its noise level and its moments."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from cvxpsd.model.window import taper
from cvxpsd.plot.common import db
from cvxpsd.radar.geometry import retimed, speed_per_cycle
from cvxpsd.radar.pipeline.dataset import radar_of
from cvxpsd.radar.pipeline.status import RAISED_FLOOR
from cvxpsd.radar.timing import on_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def periodogram(spectra: xr.Dataset, iq: Any) -> xr.DataArray:
    """Of a single beam's samples as they came, with the window and segments of the result."""
    radar = radar_of(spectra)
    segments = int(spectra.attrs.get("segments", 1))
    x: Any = np.ma.filled(np.ma.asarray(iq, complex), np.nan)
    x = x.reshape(-1, x.shape[-1])[0].reshape(segments, -1)  # H, if there is V too
    times = retimed(radar, segments, x.shape[1])[1]
    times = np.indices(x.shape)[1] if times is None else times
    name = spectra.attrs.get("window", "boxcar")
    bins = times.max() + 1
    weights = taper(json.loads(name) if name[0] == "[" else name, bins)[times] * np.isfinite(x)
    with_zeros = on_grid((np.where(np.isfinite(x), x, 0) * weights)[:, None], times, bins)[:, 0]
    density = (abs(np.fft.fft(with_zeros)) ** 2).sum(axis=0) * radar.step / (weights**2).sum()
    at = np.rint(spectra.frequency.values * radar.step * bins).astype(int) % bins
    labels = {"long_name": "periodogram of the samples, with their noise", "units": "Hz-1"}
    return xr.DataArray(density[at], dims="frequency", attrs=labels)


def draw(one: xr.Dataset, ax: "Axes", colour: Any) -> None:
    """For one source of one gate, whose estimate is drawn already."""
    radar = radar_of(one)
    psd = one.psd.values
    gain = (abs(radar.steering) ** 2).sum(axis=0).mean()
    noise = float(one.noise)
    raised = radar.shape[1] == 1 and float(one.get("floor", 0)) > RAISED_FLOOR * noise
    level = float(one.floor) if raised else noise
    floor = level * radar.step / gain
    shown = [psd.max(), floor]
    if "periodogram" in one:
        raw = one.periodogram.values
        label: str | None = "Periodogram"
        if np.ndim(radar.prt):
            label = "Periodogram, with replicas\nfrom the uneven pulses"
        ax.plot(one.velocity, db(raw), color="0.65", lw=0.8, zorder=1, label=label)
        ax.plot(one.velocity, db(psd + floor), ":", color=colour, label="Estimate with noise")
        shown.append(raw.max())
    if floor > 0:
        ax.axhline(
            float(db(floor)),
            color="k",
            ls="--",
            lw=0.8,
            label=f"{'Floor' if raised else 'Noise'}, {db(level):.1f} dB",
        )
    mean = float(one.mean_velocity)
    width = float(one.spectrum_width)
    unit = "m/s" if radar.wavelength else "Hz"
    if np.isfinite(mean):
        ax.axvline(mean, color="C1", lw=1, label=f"Mean {_stated(one, 'mean_velocity')} {unit}")
        low = one.velocity.min().item()
        high = one.velocity.max().item()
        for fold in (0, -2, 2)[: 1 if "unfolded" in one.attrs else 3]:
            ends = np.clip(
                mean + fold * abs(speed_per_cycle(radar)) / 2 + np.array([-width, width]), low, high
            )
            label = None if fold else f"Width {_stated(one, 'spectrum_width')} {unit}"
            ax.axvspan(*ends, color="C1", alpha=0.12, lw=0, label=label)
    top = db(max(shown)) + 3
    if np.isfinite(top) and max(shown) > 0:
        ax.set_ylim(max(db(floor) - 15, top - 120) if floor > 0 else top - 60, top)
    power = f"Power {db(float(one.power)):.1f} dB, SNR {float(one.snr):.1f} dB"
    ax.legend(title=power if one.power > 0 else None, loc="upper left", bbox_to_anchor=(1, 1))


def _stated(one: xr.Dataset, name: str) -> str:
    error = one.get(f"{name}_error")
    return f"{float(one[name]):.2f}" + ("" if error is None else f" ± {float(error):.2f}")
