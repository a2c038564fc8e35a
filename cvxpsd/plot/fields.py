"""A field as it is drawn: its values, its label and its colours."""

from typing import Any

import numpy as np
import xarray as xr

from cvxpsd.plot.common import db
from cvxpsd.radar.pipeline.dataset import (
    as_velocities,
    has_any_power,
    has_echo,
    radar_of,
    reflectivity,
)
from cvxpsd.radar.pipeline.fields import DISPLAYS, FIELDS
from cvxpsd.support import checks

_OUTLIERS = 1.0  # percent of the values, at each end, that the default limits ignore


def label(spectra: xr.Dataset, name: str) -> str:
    radar = radar_of(spectra)
    field = FIELDS[name] if radar.wavelength else FIELDS[name].in_hertz()
    assert field.display is not None
    return field.display.label.format(radar.velocity_positive)


def checked(moment: str) -> str:
    return checks.choice("moment", moment, DISPLAYS)


def values(spectra: xr.Dataset, name: str) -> xr.DataArray:
    """NaN where there is no echo."""
    if name == "reflectivity":
        return reflectivity(spectra).where(has_echo(spectra))
    spectra = as_velocities(spectra)
    if name not in spectra:
        raise ValueError(f"the result has no {name}; it has {', '.join(DISPLAYS.keys() & spectra)}")
    if name == "total_power":
        return 10 * np.log10(spectra.total_power.where(has_any_power(spectra)))
    field = spectra[name].where(has_echo(spectra))
    return field.copy(data=db(field.values)) if name == "power" else field


def colours(name: str, shown: np.ndarray, limits: Any) -> dict[str, Any]:
    """Keywords for `pcolormesh`. Unless `limits` are given, they come from the values `shown`."""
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
        if DISPLAYS[name].scale == "centred":
            high = max(-low, high)
            low = -high
        elif DISPLAYS[name].scale == "from zero":
            low = 0
    cmap = (cm.cmap_d | cm_colorblind.cmap_d)[DISPLAYS[name].colormap]
    return {"cmap": cmap, "vmin": low, "vmax": high}
