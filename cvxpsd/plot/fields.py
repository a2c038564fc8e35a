"""The moments that can be drawn: their labels, colours and limits."""

from typing import Any

import numpy as np
import xarray as xr

from cvxpsd.plot.common import db
from cvxpsd.radar.pipeline.dataset import as_velocities, has_echo, radar_of, reflectivity
from cvxpsd.support import checks

# The colour maps are cmweather's, as Py-ART uses them.
FIELDS = {
    "power": ("Power (dB)", "HomeyerRainbow"),
    "reflectivity": ("Reflectivity (dBZ)", "HomeyerRainbow"),
    "snr": ("SNR (dB)", "HomeyerRainbow"),
    "sqi": ("Signal quality index", "RefDiff"),
    "mean_velocity": ("Velocity (m/s, positive {})", "BuDRd18"),
    "spectrum_width": ("Spectrum width (m/s)", "NWS_SPW"),
    "zdr": ("ZDR (dB)", "RefDiff"),
    "phidp": ("ΦDP (°)", "Wild25"),
    "rhohv": ("ρHV", "RefDiff"),
    "power_error": ("Error of the power (dB)", "NWS_SPW"),
    "mean_velocity_error": ("Error of the velocity (m/s)", "NWS_SPW"),
    "spectrum_width_error": ("Error of the width (m/s)", "NWS_SPW"),
    "zdr_error": ("Error of ZDR (dB)", "NWS_SPW"),
    "phidp_error": ("Error of ΦDP (°)", "NWS_SPW"),
    "rhohv_error": ("Error of ρHV", "NWS_SPW"),
}
_OUTLIERS = 1.0  # percent of the values, at each end, that the default limits ignore


def label(spectra: xr.Dataset, name: str) -> str:
    radar, text = radar_of(spectra), FIELDS[name][0]
    if radar.wavelength is None:
        text = text.replace("Velocity (m/s, positive {})", "Frequency (Hz)")
        return text.replace("velocity", "frequency").replace("m/s", "Hz")
    return text.format(radar.velocity_positive)


def checked(moment: str) -> str:
    return checks.choice("moment", moment, FIELDS)


def values(spectra: xr.Dataset, name: str) -> xr.DataArray:
    """NaN where there is no echo."""
    if name == "reflectivity":
        return reflectivity(spectra).where(has_echo(spectra))
    spectra = as_velocities(spectra)
    if name not in spectra:
        raise ValueError(f"the result has no {name}; it has {', '.join(FIELDS.keys() & spectra)}")
    found = spectra[name].where(has_echo(spectra))
    return found.copy(data=db(found.values)) if name == "power" else found


def colours(name: str, shown: np.ndarray, limits: Any) -> dict[str, Any]:
    """Keywords for `pcolormesh`. Velocity is centred on zero, and a width starts there."""
    from cmweather import cm, cm_colorblind

    if limits is not None:
        given = checks.array("limits", limits, float)
        if given.shape != (2,) or given[0] >= given[1]:
            raise ValueError(f"limits must be the lowest and the highest value, got {limits}")
        low, high = given
    else:
        finite = shown[np.isfinite(shown)]
        low, high = np.percentile(finite if finite.size else [0, 1], [_OUTLIERS, 100 - _OUTLIERS])
        low, high = (low - 0.5, high + 0.5) if low == high else (low, high)
        if name == "mean_velocity":
            low, high = np.array([-1, 1]) * max(-low, high)
        low = 0 if "width" in name or "error" in name else low
    cmap = (cm.cmap_d | cm_colorblind.cmap_d)[FIELDS[name][1]]
    return {"cmap": cmap, "vmin": low, "vmax": high}
