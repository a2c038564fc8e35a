"""The recorded times of the pulses, judged at the precision with which they were stored."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cvxpsd.radar.support import units
from cvxpsd.radar.support.encoding import as_text
from cvxpsd.radar.timing import JITTER, common_step, is_even

_ROUNDING = 1.5  # times the resolution: how far rounded times can spread about a fitted line
_TELLING = 0.1  # of an interval; times that are rounded more coarsely could hide a stagger


class PulseTimes(NamedTuple):
    name: str
    values: NDArray  # from the first pulse
    in_seconds: bool  # or else in an unknown unit
    resolution: float = 0.0  # to which they were rounded

    @classmethod
    def of(cls, name: str, stored: xr.Variable) -> "PulseTimes | None":
        """None if they are not numbers or dates, or say nothing."""
        if stored.dtype.kind == "M" and "units" in stored.encoding:  # as the file had them
            kind = stored.encoding.get("dtype", float)
            stored = xr.coders.CFDatetimeCoder().encode(stored)
            stored = stored.astype(kind) if np.dtype(kind).kind == "f" else stored
        values = stored.values
        unit = as_text(stored.attrs.get("units")).partition(" since ")[0]
        if values.dtype.kind not in "iufmM" or len(values) < 3 or not np.isfinite(values).all():
            return None
        size = units.size_of(unit, "time")
        if values.dtype.kind in "mM":
            values = (values - values[0]).astype("m8[ns]").astype(np.int64)
            size = 1e-9
        if values.dtype.kind == "f":
            elapsed = values - np.float64(values[0])
            resolution = float(np.spacing(abs(values).max()))
        else:
            ticks = values.astype(np.int64) - values[:1].astype(np.int64)
            elapsed = ticks.astype(float)
            resolution = 0.0 if size is None else float(np.gcd.reduce(ticks))
        resolution = max(resolution, float(np.max(stored.attrs.get("resolution", 0))))
        times = cls(name, elapsed * (size or 1), size is not None, resolution * (size or 1))
        back = np.flatnonzero(np.diff(elapsed) < 0)
        if back.size:
            raise ValueError(
                f"{name} runs backwards after pulse {back[0]}; put the pulses in order"
            )
        return times if elapsed.any() else None

    def coordinate(self) -> tuple:
        attrs: dict[str, Any] = {"units": "s"} if self.in_seconds else {}
        return "pulse", self.values, attrs | {"resolution": self.resolution}

    def prt(self) -> float | list[float] | None:
        """The interval, or the intervals, if the times leave no doubt of them."""
        gaps = np.diff(self.values)
        even = np.arange(len(self.values), dtype=float)
        slope = _slope(even, self.values)
        rounded = np.ptp(self.values - slope * even) <= _ROUNDING * self.resolution
        could_hide_a_stagger = rounded and not is_even(gaps) and self.resolution > _TELLING * slope
        if not self.in_seconds or could_hide_a_stagger:
            return None
        if rounded or is_even(gaps):
            return float(f"{slope:.12g}")
        return [float(f"{x:.12g}") for x in gaps] if gaps.all() and common_step(gaps) else None

    def check(self, prt: float | NDArray) -> None:
        """Refuse times that are out of step with `prt`. Warn if only their scale differs."""
        gaps = np.diff(self.values)
        wanted = np.resize(prt, len(self.values) - 1)
        nominal = np.cumsum([0, *wanted])
        scale = _slope(nominal, self.values)
        if np.ndim(prt) and not self.in_seconds and (gaps == np.rint(gaps[0])).all():
            return  # they only number the pulses
        if self._explained_by_rounding(nominal, scale):
            return
        unit = " s" if self.in_seconds else ""
        if not is_even(gaps / wanted):
            raise ValueError(
                f"{self.name} has intervals of {gaps.min():g} to {gaps.max():g}{unit}, unlike the"
                " radar's. For staggered or uneven pulses, give prt as a list of them. Mark"
                " dropped pulses with NaN"
            )
        if self.in_seconds and abs(scale - 1) > JITTER:
            warnings.warn(
                f"{self.name} has pulses {gaps.mean():.6g} s apart, but prt, which is used, says"
                f" {wanted.mean():.6g} s",
                stacklevel=4,
            )

    def _explained_by_rounding(self, nominal: NDArray, scale: float) -> bool:
        if not self.resolution:
            return False
        if self.in_seconds:
            ticks = np.diff(nominal) / self.resolution
            if ticks.min() > 0.5 and np.allclose(ticks, np.rint(ticks), rtol=1e-6):
                return False  # rounding would have left such intervals as they were
            scale = np.clip(scale, 1 - JITTER, 1 + JITTER)
        return bool(np.ptp(self.values - scale * nominal) <= _ROUNDING * self.resolution)


def _slope(x: NDArray, y: NDArray) -> float:
    x = x - x.mean()
    return float(x @ y / (x @ x))
