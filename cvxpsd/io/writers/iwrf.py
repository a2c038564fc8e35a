"""Simulated rays as an IWRF time series, so that the reader can be tried without a radar."""

import struct
from collections.abc import Iterable
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from cvxpsd.io.readers.pulses import iwrf, samples
from cvxpsd.radar.geometry import Radar, channels, has_array, noise_levels, wavelength_of

_LENGTHS = {iwrf.RADAR_INFO: 256, iwrf.PROCESSING: 256, iwrf.CALIBRATION: 512}
_MISSING, _SURVEILLANCE, _ELEVATION = -9999.0, 8, 0.5


def packet(kind: int, seconds: float, body: bytes = b"", order: str = "<", **fields: Any) -> bytes:
    """Fields that are not given are zero."""
    (layout, names), size = iwrf.FIELDS[kind], _LENGTHS.get(kind, iwrf.PULSE_BYTES)
    whole, fraction = divmod(round(seconds * 1e9), 10**9)
    head = struct.pack(order + iwrf.PACKET, kind, size + len(body), 0, 1, 0, whole, fraction)
    values = struct.pack(order + layout, *(fields.get(name, 0) for name in names.split()))
    return (head + values).ljust(size, b"\0") + body


def write_iwrf(
    file: IO[bytes], radar: Radar, rays: Iterable[NDArray], count: int, metres: NDArray
) -> None:
    """`count` rays (gates, C, pulses) of one turn, from north. The radar must know its noise."""
    if has_array(radar):
        raise ValueError(f"an IWRF file holds a single beam, got {radar}")
    place = (_MISSING,) * 3 if radar.site is None else radar.site
    site: dict[str, Any] = dict(zip(("latitude", "longitude", "altitude"), place, strict=True))
    noise = np.resize(10 * np.log10(noise_levels(radar).clip(1e-30)), 2)
    calibration = {
        "noise_h": noise[0],
        "noise_v": noise[1],
        "base_dbz": _MISSING if radar.constant is None else radar.constant + noise[0],
        "zdr_correction": radar.zdr_offset or 0,
        "system_phidp": -(radar.phidp_offset or 0),
    }
    grid = {"first": metres[0], "spacing": np.diff(metres, prepend=0)[-1]}
    mode, number, time = iwrf.SIMULTANEOUS if channels(radar) > 1 else iwrf.SINGLE_H, 0, 0.0
    for ray in rays:
        gates, _, pulses = ray.shape
        intervals = np.resize(radar.prt, pulses)
        if not number:
            file.write(
                packet(iwrf.RADAR_INFO, 0, wavelength=100 * wavelength_of(radar, "IWRF"), **site)
            )
            file.write(packet(iwrf.PROCESSING, 0, mode=mode, phase_mode=1, dwell=pulses, **grid))
            file.write(packet(iwrf.CALIBRATION, 0, **calibration))
        for t, iq in enumerate(ray.T.astype("<c8", order="C")):
            header = {
                "number": number,
                "scan": _SURVEILLANCE,
                "azimuth": (number + 0.5) * 360 / (count * pulses),
                "elevation": _ELEVATION if radar.angles is None else radar.angles[0],
                "since": intervals[t - 1],
                "until": intervals[t],
                "gates": gates,
                "channels": len(iq),
                "encoding": samples.FLOAT32,
                "sent": 2 * len(iq) - 1,
                "cohered": 1,
                "data": 2 * iq.size,
                "scale": 1,
            }
            file.write(packet(iwrf.PULSE, time, iq.tobytes(), **header, **grid))
            number, time = number + 1, time + intervals[t]
