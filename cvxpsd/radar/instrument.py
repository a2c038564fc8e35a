"""What a file says of its radar that no estimate needs, but other tools do.

It travels from the file through the result to CfRadial, as JSON in an attribute `instrument`. The
keys are CfRadial's names, and the values are in its units.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

ATTRIBUTE = "instrument"

Instrument = dict[str, str | float]

# Global attributes.
NAMES = "instrument_name", "site_name", "scan_name"
# Variables of the group radar_parameters, with their units.
PARAMETERS = {
    "radar_beam_width_h": "degrees",
    "radar_beam_width_v": "degrees",
    "radar_antenna_gain_h": "dB",
    "radar_antenna_gain_v": "dB",
}


def _each(ends: str, units: str, names: dict[str, str]) -> dict[str, tuple[str, str]]:
    return {
        f"r_calib_{name}_{end}": (f"{field}_{end}", units)
        for name, field in names.items()
        for end in ends.split()
    }


# Variables of the group radar_calibration: the field of IWRF's packet, and the units.
CALIBRATION = {
    **_each(
        "h v",
        "dB",
        {
            "antenna_gain": "gain_ant_db",
            "two_way_waveguide_loss": "two_way_waveguide_loss_db",
            "two_way_radome_loss": "two_way_radome_loss_db",
            "radar_constant": "radar_constant",
            "power_measure_loss": "power_meas_loss_db",
            "coupler_forward_loss": "coupler_forward_loss_db",
            "ldr_correction": "ldr_correction_db",
        },
    ),
    **_each(
        "h v",
        "dBm",
        {
            "xmit_power": "xmit_power_dbm",
            "noise_source_power": "noise_source_power_dbm",
            "test_power": "test_power_dbm",
        },
    ),
    **_each("hc vc hx vx", "dBm", {"noise": "noise_dbm", "sun_power": "sun_power_dbm"}),
    **_each("hc vc hx vx", "dB", {"receiver_gain": "receiver_gain_db"}),
    **_each("hc vc hx vx", "dBZ", {"base_dbz_1km": "base_dbz_1km"}),
    **_each("hc vc hx vx", "1", {"receiver_slope": "receiver_slope"}),
    "r_calib_receiver_mismatch_loss": ("receiver_mismatch_loss_db", "dB"),
    "r_calib_k_squared_water": ("k_squared_water", "1"),
    "r_calib_dbz_correction": ("dbz_correction", "dB"),
    "r_calib_zdr_correction": ("zdr_correction_db", "dB"),
    "r_calib_system_phidp": ("phidp_rot_deg", "degrees"),
}


def as_attributes(instrument: Instrument) -> dict[str, str]:
    """Without what is empty or NaN."""
    known = {
        name: value
        for name, value in instrument.items()
        if (value if isinstance(value, str) else math.isfinite(value))
    }
    return {ATTRIBUTE: json.dumps(known)} if known else {}


def carried(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """The attribute, to pass on. Another program's attribute of that name is not."""
    return as_attributes(of(attrs))


def of(attrs: Mapping[Any, Any]) -> Instrument:
    try:
        stated = dict(json.loads(attrs.get(ATTRIBUTE, "{}")))
    except (TypeError, ValueError):
        return {}
    texts = *NAMES, "platform_type"
    return {
        name: value
        for name, value in stated.items()
        if isinstance(value, str if name in texts else int | float)
    }
