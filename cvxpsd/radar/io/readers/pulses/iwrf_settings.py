"""What the packets of settings say of one radar's pulses."""

import math

from cvxpsd.radar.instrument import CALIBRATION, Instrument
from cvxpsd.radar.io.readers.pulses import packets
from cvxpsd.radar.io.readers.pulses.packets import Packet
from cvxpsd.radar.io.readers.pulses.stream import ChannelMap, Fix, Setup, known

# By xmit_rcv_mode. Modes 2 and 3 switch the co-polar echo to the first receiver.
RECEIVERS = {
    1: ChannelMap("H"),
    2: ChannelMap("HVHV", v=0),
    3: ChannelMap("HVHV", v=0),
    4: ChannelMap("HVHV", v=1),
    5: ChannelMap("HV", v=1),
    6: ChannelMap("HV", v=1, swapped=True),
    7: ChannelMap("H"),
    8: ChannelMap("V", v=1),
    9: ChannelMap("HHVV", v=1),
    10: ChannelMap("V", v=0),
}
_POL_MODES = {1: "H", 2: "V", 3: "HVHV", 4: "HV", 5: "HHVV"}
_ENABLED = {(1, 0): "H", (0, 1): "V"}  # by which transmitters fire
_PHASE_CODES = {2: "a random phase", 3: "the SZ(8/64) phase code"}
_SATURATION = 6.0  # dBm at full scale of Sigmet's packing, unless the file says
_FIXED_PLATFORM = 1
_PLATFORMS = {1: "fixed", 2: "vehicle", 3: "ship", 4: "aircraft"}
_BLANK = {
    kind: packets.unpack(layout, "=", packets.blank(kind).tobytes())
    for kind, layout in packets.LAYOUTS.items()
}


class Settings:
    """The latest packet of each kind. One that has not come yet is blank."""

    def __init__(self, latest: dict[int, Packet]) -> None:
        """`latest` is in the order in which they came."""
        self.packets = _BLANK | latest
        kinds = packets.PROCESSING, packets.XMIT_INFO
        self.transmitter = [packet for kind, packet in reversed(latest.items()) if kind in kinds]
        self.interval = known(self.packets[packets.PROCESSING]["prt_usec"], 0) / 1e6
        saturation = known(self.packets[packets.RVP8_INFO]["f_saturation_dbm"], -200, 200)
        self.full_scale = 10 ** (_first(saturation, _SATURATION) / 20)

    def phase_code(self, pulse: Packet) -> str:
        """The name of a code that is still in this pulse's samples; or nothing."""
        stated = (each["xmit_phase_mode"] for each in self.transmitter)
        mode = next((each for each in stated if each > 0), 0)
        return "" if pulse["phase_cohered"] == 1 else _PHASE_CODES.get(mode, "")

    def setup(self, pulse: Packet) -> Setup:
        info = self.packets[packets.RADAR_INFO]
        processing = self.packets[packets.PROCESSING]
        calibration = self.packets[packets.CALIBRATION]
        receivers = self._receivers().within(pulse["n_channels"])
        main = "v" if receivers.polarizations == "V" else "h"
        rvp8 = self.packets[packets.RVP8_INFO]  # which fills in what the others leave out
        centimetres = [each["wavelength_cm"] for each in (info, calibration)]
        centimetres = [known(each, 0) for each in (*centimetres, rvp8["f_wavelength_cm"])]
        noise = calibration[f"noise_dbm_{main}c"], calibration["noise_dbm_vc"]
        noise_h, noise_v = (
            _first(known(stated), known(other) or math.nan)
            for stated, other in zip(noise, rvp8["f_noise_dbm"][:2], strict=True)
        )
        dwells = processing["integration_cycle_pulses"], rvp8["i_sample_size"]
        # A zero in the pulse says that it is unset.
        first, spacing = (
            _first(known(pulse[name]) or math.nan, known(processing[name]), known(pulse[name]))
            for name in ("start_range_m", "gate_spacing_m")
        )
        return Setup(
            radar_id=pulse["radar_id"],
            receivers=receivers,
            phase_code=self.phase_code(pulse),
            first=first,
            spacing=known(spacing, 0),
            ranges=(),
            pulse_width=known(pulse["pulse_width_us"]),
            wavelength=known(_first(*centimetres) / 100),
            dwell=next((each for each in dwells if each > 0), 0),
            noise_dbm=(noise_h, noise_v),
            base_dbz=_first(_base_dbz(calibration, main), known(rvp8["f_dbz_calib"]) or math.nan),
            zdr_offset=known(calibration["zdr_correction_db"]),
            phidp_offset=0 - known(calibration["phidp_rot_deg"]),
            channels=pulse["n_channels"],
            instrument=self._instrument(pulse),
        )

    def _instrument(self, pulse: Packet) -> Instrument:
        info = self.packets[packets.RADAR_INFO]
        calibration = self.packets[packets.CALIBRATION]
        widths = [pulse, self.packets[packets.PROCESSING], calibration]
        instrument: Instrument = {
            "instrument_name": _name(info["radar_name"]) or _name(calibration["radar_name"]),
            "site_name": _name(info["site_name"]),
            "scan_name": _name(self.packets[packets.SCAN_SEGMENT]["segment_name"]),
            "platform_type": _PLATFORMS.get(info["platform_type"], ""),
            "pulse_width": _first(*(known(each["pulse_width_us"], 0) for each in widths)) / 1e6,
        }
        for end in "hv":
            beam_widths = (known(each[f"beamwidth_deg_{end}"], 0) for each in (info, calibration))
            gains = info[f"nominal_gain_ant_db_{end}"], calibration[f"gain_ant_db_{end}"]
            instrument[f"radar_beam_width_{end}"] = _first(*beam_widths)
            instrument[f"radar_antenna_gain_{end}"] = _first(*(known(each, 0) for each in gains))
        return instrument | {name: known(calibration[x]) for name, (x, _) in CALIBRATION.items()}

    def fix(self) -> Fix:
        """Where the radar is. A georeference counts, unless the platform is said to be fixed."""
        info = self.packets[packets.RADAR_INFO]
        moving = self.packets[packets.GEOREFERENCE]
        latitude = known(moving["latitude"], digits=12)
        longitude = moving["longitude"]
        if info["platform_type"] == _FIXED_PLATFORM or not abs(latitude) <= 90:
            names = "latitude_deg", "longitude_deg", "altitude_m"
            return Fix(*(known(info[name]) for name in names))
        return Fix(
            latitude,
            known(longitude, digits=12),
            1000 * known(moving["altitude_msl_km"]),
            heading=known(moving["heading_deg"]),
            roll=known(moving["roll_deg"]),
            pitch=known(moving["pitch_deg"]),
            drift=known(moving["drift_angle_deg"]),
            rotation=known(moving["rotation_angle_deg"]),
            tilt=known(moving["tilt_deg"]),
            eastward_velocity=known(moving["ew_velocity_mps"]),
            northward_velocity=known(moving["ns_velocity_mps"]),
            vertical_velocity=known(moving["vert_velocity_mps"]),
        )

    def _receivers(self) -> ChannelMap:
        """By the most telling field that is set, in the latest packet that has it."""
        for packet in self.transmitter:
            if packet["xmit_rcv_mode"] in RECEIVERS:
                return RECEIVERS[packet["xmit_rcv_mode"]]
        for packet in self.transmitter:
            enabled = packet.get("xmit_0_enabled", 0), packet.get("xmit_1_enabled", 0)
            sent = _POL_MODES.get(packet["pol_mode"]) or _ENABLED.get(enabled)
            if sent:
                return ChannelMap(sent, v=1 if sent == "HV" else None)
        return ChannelMap("")


def _base_dbz(calibration: Packet, polarization: str) -> float:
    """As the file states it, or else from its radar constant, whose sign varies between radars."""
    stated, noise, gain = (
        known(calibration[f"{name}_{polarization}c"])
        for name in ("base_dbz_1km", "noise_dbm", "receiver_gain_db")
    )
    constant = abs(known(calibration[f"radar_constant_{polarization}"])) or math.nan
    correction = _first(known(calibration["dbz_correction"]), 0)
    return _first(stated, noise - gain + constant) + correction


def _name(field: bytes) -> str:
    """A C string, after whose end there may be anything."""
    return field.partition(b"\0")[0].decode(errors="replace")


def _first(*values: float) -> float:
    """The first that is known."""
    return next((value for value in values if not math.isnan(value)), math.nan)
