"""Descriptions of a radar that are possible in form, but imply something absurd."""

import warnings

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.line_array import beam_width, lobe_period

# Nyquist velocities, in m/s. Meteor and ionospheric radars come closest to the upper one, at about
# 4,000; a weather radar with its wavelength in millimetres has 5,000 to 50,000.
FASTEST = 5000.0
SLOWEST = 1e-3
_LONGEST = 10.0  # seconds between pulses; a sonar's are a few
_SPARSEST = 30.0  # wavelengths between elements; half of one, taken in centimetres, is 50
_CALLER = 4  # this module, __post_init__, __init__, and whoever made the Radar


def check_units(wavelength: float, prt: float, positions: NDArray | None) -> None:
    """Refuse or warn of a length in millimetres, or a pulse interval that is not in seconds."""
    nyquist = wavelength / (4 * prt)
    millimetres = f"looks like millimetres: {wavelength:g} mm is {wavelength / 1000:g}"
    implied = f"wavelength and prt give a Nyquist velocity of {nyquist:.3g} m/s"
    step = 0 if positions is None else np.ptp(positions) / max(len(positions) - 1, 1)
    if wavelength > 1 and 0 < step < wavelength / 50:
        raise ValueError(
            f"wavelength must be in metres, got {wavelength:g}: over 50 times the distance between"
            f" elements. It {millimetres}"
        )
    if nyquist > FASTEST:
        cause = f"The wavelength {millimetres}" if wavelength > 1 else "Is prt the sample interval?"
        if wavelength > 10:
            raise ValueError(f"{implied}. {cause}")
        warnings.warn(f"{implied}. {cause}", stacklevel=_CALLER)
    elif nyquist < SLOWEST or prt >= _LONGEST:
        warnings.warn(
            f"{implied}. prt must be seconds between pulses; a PRF of {prt:g} Hz is {1 / prt:g} s",
            stacklevel=_CALLER,
        )
    if step > _SPARSEST * wavelength:
        warnings.warn(
            f"the elements are {step / wavelength:.0f} wavelengths apart. Their spacing or"
            " positions must be in metres, not millimetres or centimetres",
            stacklevel=_CALLER,
        )


def check_lobes(wavelength: float, positions: NDArray | None, angles: NDArray | None) -> None:
    """Warn if the angles reach from one direction to its grating lobe."""
    if positions is None or angles is None:
        return
    sines = np.sin(np.deg2rad(angles))
    x = positions / wavelength
    period = lobe_period(x)
    if np.ptp(sines) < period / 2:
        return
    separation = sines - sines[:, None]
    from_a_lobe = np.where(
        separation > period / 2, abs(separation - period * np.rint(separation / period)), np.inf
    )
    if from_a_lobe.min() < min(beam_width(x), period / 2) / 4:
        first, second = angles[list(np.unravel_index(from_a_lobe.argmin(), from_a_lobe.shape))]
        warnings.warn(
            f"angles {first:.4g}° and {second:.4g}° are grating lobes of each other, so an echo at"
            f" either is shared between them. With elements {wavelength / period:.3g} m apart,"
            f" the angles' sines may span {period:.3g}",
            stacklevel=_CALLER,
        )
