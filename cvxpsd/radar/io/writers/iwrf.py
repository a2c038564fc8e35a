"""Simulated rays as an IWRF time series, so that the reader can be tried without a radar."""

from collections.abc import Iterable
from typing import IO

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.geometry import Radar, has_array, noise_levels, wavelength_of
from cvxpsd.radar.io.readers.pulses import packets, samples
from cvxpsd.radar.io.readers.pulses.packets import MISSING, pack

_MODES = {"H": 1, "HVHV": 2, "HV": 5, "HHVV": 9, "V": 10}  # xmit_rcv_mode
_FIXED_PHASE = 1  # xmit_phase_mode
_BOTH = 3  # hv_flag
_SURVEILLANCE = 8  # scan_mode
_ELEVATION = 0.5  # degrees, if the radar has none


def write_iwrf(
    file: IO[bytes], radar: Radar, rays: Iterable[NDArray], count: int, metres: NDArray
) -> None:
    """`count` rays (gates, C, pulses) of one turn, from north. The radar must know its noise."""
    if has_array(radar):
        raise ValueError(f"an IWRF file holds a single beam, got {radar}")
    sent = radar.polarizations
    number = 0
    time = 0.0
    grid = {"start_range_m": metres[0], "gate_spacing_m": np.diff(metres, prepend=0)[-1]}
    for ray in rays:
        gates, _, pulses = ray.shape
        intervals = np.resize(radar.prt, pulses)
        if not number:
            file.write(_settings(radar, pulses, grid))
        for t, iq in enumerate(ray.T.astype("<c8", order="C")):
            header = {
                "pulse_seq_num": number,
                "scan_mode": _SURVEILLANCE,
                "azimuth": (number + 0.5) * 360 / (count * pulses),
                "elevation": _ELEVATION if radar.angles is None else radar.angles[0],
                "prt": intervals[t - 1],
                "prt_next": intervals[t],
                "n_gates": gates,
                "n_channels": len(iq),
                "iq_encoding": samples.FLOAT32,
                "hv_flag": _BOTH if sent == "HV" else sent[t % len(sent)] == "H",
                "phase_cohered": 1,
                "n_data": 2 * iq.size,
                "scale": 1,
                "offset": 0,
            }
            file.write(pack(packets.PULSE, time, iq.tobytes(), **header, **grid))
            number += 1
            time += intervals[t]


def _settings(radar: Radar, pulses: int, grid: dict) -> bytes:
    latitude, longitude, altitude = (MISSING,) * 3 if radar.site is None else radar.site
    noise = np.resize(10 * np.log10(noise_levels(radar).clip(1e-30)), 2)
    base_dbz = MISSING if radar.constant is None else radar.constant + noise[0]
    info = pack(
        packets.RADAR_INFO,
        0,
        latitude_deg=latitude,
        longitude_deg=longitude,
        altitude_m=altitude,
        wavelength_cm=100 * wavelength_of(radar, "IWRF"),
    )
    processing = pack(
        packets.PROCESSING,
        0,
        xmit_rcv_mode=_MODES[radar.polarizations],
        xmit_phase_mode=_FIXED_PHASE,
        integration_cycle_pulses=pulses,
        **grid,
    )
    calibration = pack(
        packets.CALIBRATION,
        0,
        noise_dbm_hc=noise[0],
        noise_dbm_vc=noise[1],
        base_dbz_1km_hc=base_dbz,
        base_dbz_1km_vc=base_dbz,
        zdr_correction_db=radar.zdr_offset or 0,
        phidp_rot_deg=-(radar.phidp_offset or 0),
    )
    return info + processing + calibration
