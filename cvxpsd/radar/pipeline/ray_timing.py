"""Even pulses whose interval changes from ray to ray, as in dual PRF.

A fit knows frequencies only in cycles a pulse. So all rays are fitted alike, and then rescaled.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cvxpsd.model.moments import wrap
from cvxpsd.radar.geometry import Radar, speed_per_cycle, varied
from cvxpsd.radar.pipeline.fields import FIELDS
from cvxpsd.radar.pipeline.status import Cause, Status
from cvxpsd.radar.timing import JITTER, common_step
from cvxpsd.support import checks

RAY_PRT = "ray_prt"  # the coordinate that holds each ray's interval, in seconds


def for_one_ray(radar: Radar, coords: Mapping[Any, Any]) -> Radar:
    """With the interval of the ray that has been picked, if one has."""
    if RAY_PRT not in coords or coords[RAY_PRT].ndim:
        return radar
    return varied(radar, prt=float(coords[RAY_PRT].values))


@dataclass(frozen=True)
class RayTiming:
    """The `intervals` (rays,) along the gate axis `axis`, of gates that are fitted for `radar`."""

    radar: Radar
    intervals: NDArray
    axis: int

    @classmethod
    def of(
        cls, radar: Radar, coords: Mapping[Any, Any], gates: Sequence[Hashable]
    ) -> "RayTiming | None":
        if RAY_PRT not in coords or not coords[RAY_PRT].ndim:
            return None
        intervals = checks.array(RAY_PRT, coords[RAY_PRT].values, float)
        if intervals.ndim > 1 or intervals.min() <= 0 or np.ndim(radar.prt):
            raise ValueError(f"{RAY_PRT} must be seconds > 0 for each ray, of a radar with one prt")
        return cls(radar, intervals, gates.index(coords[RAY_PRT].dims[0]))

    def rescaled(self, values: dict[str, Any], region: tuple[slice, ...] = ()) -> dict[str, Any]:
        """The outputs of all the gates, or of a region of them, in each ray's own units."""
        stretch = (self.intervals / self.radar.prt)[region[self.axis] if region else ...]
        rescaled = dict(values)
        for name, value in values.items():
            power = FIELDS[name].prt_power if name in FIELDS else 0
            if power:
                factor = self._along(stretch, value) ** abs(power)
                rescaled[name] = value * factor if power > 0 else value / factor
        return rescaled

    def bands(self) -> NDArray:
        """Twice each ray's Nyquist velocity, once it is unfolded."""
        step = common_step(self.intervals) or np.inf
        return self._own_bands() * np.where(self._has_partner(), self.intervals / step, 1)

    def unfolded(self, velocity: Any) -> Any:
        """Choose the alias that agrees best with the same gate of the rays on either side.

        Only a neighbour at another rate tells (Dazhang, Geotis, Passarelli, Hansen and Frush 1984).
        A gate whose partners have no echo gets NaN. Unfolding twice changes nothing.
        """
        if hasattr(velocity, "dask"):
            return velocity.rechunk({self.axis: -1}).map_blocks(self.unfolded, dtype=float)
        if not self._has_partner().any():
            return velocity
        own = np.moveaxis(velocity, self.axis, -1)
        bands = self._own_bands()
        extended = self.bands()
        best = np.full(own.shape, np.nan)
        least_cost = np.full(own.shape, np.inf)
        for fold in range(round((extended / bands).max())):
            alias = extended * wrap((own + fold * bands) / extended)
            squares = []
            for shift in -1, 1:
                neighbour = np.roll(own, shift, axis=-1)
                neighbour_bands = np.roll(bands, shift)
                difference = neighbour_bands * wrap((alias - neighbour) / neighbour_bands)
                squares.append(np.where(self._differs(shift), difference**2, np.nan))
            cost = np.where(np.isnan(squares).all(axis=0), np.inf, np.nansum(squares, axis=0))
            best = np.where(cost < least_cost, alias, best)
            least_cost = np.minimum(cost, least_cost)
        return np.moveaxis(np.where(self._has_partner(), best, own), -1, self.axis)

    def with_doubtful_folds_marked(self, values: dict[str, Any]) -> dict[str, Any]:
        """From the unfolded `mean_velocity`, `status`, `misfit_cause` and any velocity error."""
        in_doubt = self._is_fold_in_doubt(values["mean_velocity"])
        is_marked = in_doubt.any(axis=-1) & (values["status"] == Status.OK)
        marked = dict(values)
        for name, flag in ("status", Status.MISFIT), ("misfit_cause", Cause.FOLD):
            marked[name] = np.where(is_marked, np.int8(flag), values[name])
        if "mean_velocity_error" in values:
            one_fold = self._along(self._own_bands(), in_doubt)
            marked["mean_velocity_error"] = np.where(
                in_doubt, one_fold, values["mean_velocity_error"]
            )
        return marked

    def _is_fold_in_doubt(self, velocity: Any) -> Any:
        """Two rays tell a fold only if their winds differ by under half the gap of their bands.

        A greater jump between unfolded rays shows that this has failed. The rays beside it are in
        doubt, unless they belong to a run of three that agree.
        """
        velocity = np.moveaxis(velocity, self.axis, -1)
        bands = self._own_bands()
        extended = self.bands()
        jumps = []
        agrees = []
        for shift in -1, 1:
            step = abs(extended * wrap((velocity - np.roll(velocity, shift, axis=-1)) / extended))
            allowed = abs(bands - np.roll(bands, shift)) / 2
            is_pair = self._differs(shift) & self._has_partner()
            jumps.append(is_pair & (step > allowed))
            agrees.append(is_pair & (step <= allowed))
        with_next, with_last = agrees
        is_in_a_run = with_next & np.roll(with_next, -1, axis=-1)
        is_in_a_run = is_in_a_run | with_last & np.roll(with_last, 1, axis=-1)
        return np.moveaxis((jumps[0] | jumps[1]) & ~is_in_a_run, -1, self.axis)

    def labelled(self, spectra: xr.Dataset) -> xr.Dataset:
        """With a frequency axis for each ray."""
        ray = spectra[RAY_PRT].dims[0]
        shrink = xr.Variable(ray, self.radar.prt / self.intervals)
        coords: dict[str, Any] = {}
        for name, new_name in ("frequency", "doppler_shift"), ("velocity", "velocity"):
            if name in spectra.coords:
                values = (shrink * spectra[name].variable).values
                coords[new_name] = (ray, "frequency"), values, spectra[name].attrs
        if self.radar.wavelength is not None:
            labels = {"long_name": "Nyquist velocity of mean_velocity", "units": "m s-1"}
            coords["nyquist_velocity"] = (ray,), self.bands() / 2, labels
        return spectra.drop_vars("frequency").assign_coords(coords)

    def _own_bands(self) -> NDArray:
        return abs(speed_per_cycle(self.radar)) * self.radar.prt / self.intervals

    def _differs(self, shift: int) -> NDArray:
        """Whether each ray has a neighbour on that side, at another rate."""
        differs = abs(np.roll(self.intervals, shift) / self.intervals - 1) > JITTER
        differs[0 if shift > 0 else -1] = False
        return differs

    def _has_partner(self) -> NDArray:
        """None has, unless most do: a rate that changes once in a sweep is no dual PRF."""
        paired = self._differs(-1) | self._differs(1)
        return paired & (paired.mean() > 0.5 and common_step(self.intervals) is not None)

    def _along(self, by_ray: NDArray, like: Any) -> NDArray:
        return by_ray.reshape(-1, *[1] * (like.ndim - self.axis - 1))
