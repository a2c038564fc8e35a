"""How far an estimate is from the truth."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cvxpsd.model.moments import mean_and_width
from cvxpsd.radar.geometry import Radar, speed_per_cycle
from cvxpsd.radar.pipeline.status import Status
from cvxpsd.support import checks

SCORES = "nmae", "power_bias", "power_error", "velocity_error", "width_error", "missed", "flagged"


def as_truth(truth: Any, gates: tuple[int, ...], radar: Radar) -> xr.Dataset:
    """With one axis of gates, from a Dataset like `simulate`'s or from a bare PSD per hertz."""
    known = truth if isinstance(truth, xr.Dataset) else {"psd": truth}
    psd = checks.array("the truth's psd", known.get("psd"), float)
    shape = (*gates, radar.shape[1])
    if psd.shape[:-1] not in (shape, shape[:-1] if shape[-1] == 1 else None):
        raise ValueError(f"the truth must have shape {(*shape, 'bins')}, got {psd.shape}")
    psd = psd.reshape(-1, shape[-1], psd.shape[-1])
    speed = speed_per_cycle(radar)
    mean, width = mean_and_width(psd)
    moments = {
        "power": psd.mean(axis=-1) / radar.step,
        "mean_velocity": mean * speed,
        "spectrum_width": width * abs(speed),
        "snr": np.where(psd.any(axis=-1), np.inf, -np.inf),
    }
    variables = {
        k: (("gate", "source"), np.reshape(np.asarray(known.get(k, v)), v.shape))
        for k, v in moments.items()
    }
    return xr.Dataset(variables | {"psd": (("gate", "source", "frequency"), psd)})


def moment_errors(moments: NDArray, truth: xr.Dataset, radar: Radar) -> NDArray:
    """Of power, velocity and width (3, ...), in dB and m/s."""
    error = moments - [truth[name] for name in ("power", "mean_velocity", "spectrum_width")]
    with np.errstate(divide="ignore", invalid="ignore"):
        error[0] = 10 * np.log10(moments[0] / truth.power.values)
    error[1] = (error[1] + radar.nyquist) % (2 * radar.nyquist) - radar.nyquist
    return error


def score(result: xr.Dataset, truth: xr.Dataset, radar: Radar) -> NDArray:
    """`SCORES` for one gate, with the moments' errors squared. They count above 0 dB of SNR."""
    psd = result.psd.values
    true = truth.psd.values
    if psd.shape != true.shape:
        raise ValueError(f"the truth has shape {true.shape}, and the estimate {psd.shape}")
    if not true.any():
        return np.append(np.full(len(SCORES) - 1, np.nan), result.status > Status.NOISE_ONLY)
    moments = np.array([result.power, result.mean_velocity, result.spectrum_width])
    errors = moment_errors(moments, truth, radar)[:, truth.snr.values > 0]
    is_finite = np.isfinite(errors).all(axis=0)
    squares = np.mean(errors[:, is_finite] ** 2, axis=1) if is_finite.any() else np.full(3, np.nan)
    totals = abs(psd - true).sum() / true.sum(), psd.sum() / true.sum()
    missed = 1 - is_finite.mean() if len(is_finite) else np.nan
    return np.array([*totals, *squares, missed, result.status > Status.NOISE_ONLY])
