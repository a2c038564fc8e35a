"""The IWRF packets that cvxpsd reads or writes, field by field.

The names and their order are those of iwrf_data.h in NCAR's LROSE, so each can be looked up there.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

MISSING = -9999  # marks a number that is not known


def _layout(size: int, *runs: tuple[str, str]) -> np.dtype:
    """Each run is a type, and the names of the fields in a row that have it."""
    layout = np.dtype([(name, kind) for kind, names in runs for name in names.split()])
    assert layout.itemsize == size, f"the fields take {layout.itemsize} bytes, not {size}"
    return layout


def _each_receiver(*names: str) -> str:
    """H and V, each co-polar and cross-polar."""
    return " ".join(f"{name}_{end}" for name in names for end in ("hc", "hx", "vc", "vx"))


def _h_and_v(*names: str) -> str:
    return " ".join(f"{name}_{end}" for name in names for end in "hv")


_HEADER = (
    ("i4", "id len_bytes"),
    ("i8", "seq_num"),
    ("i4", "version_num radar_id"),
    ("i8", "time_secs_utc"),
    ("i4", "time_nano_secs"),
    ("V20", "reserved"),
)
HEADER = _layout(56, *_HEADER)

RADAR_INFO = 0x77770000 + 2
SCAN_SEGMENT = 0x77770000 + 3
ANTENNA_CORRECTION = 0x77770000 + 4
PROCESSING = 0x77770000 + 5
CALIBRATION = 0x77770000 + 8
EVENT_NOTICE = 0x77770000 + 9
PHASE_CODE = 0x77770000 + 0xA
XMIT_INFO = 0x77770000 + 0xB
PULSE = 0x77770000 + 0xC
BURST = 0x77770000 + 0x11
RVP8_INFO = 0x77770070
GEOREFERENCE = 0x77770111
GEOREFERENCE_CORRECTION = 0x77770112
STATUS_XML = 0x77770000 + 0x12

# These monitor the radar. `cvxpsd info` says that they are not read.
MONITORING = {
    0x77770000 + 6: "measured transmit power",
    0x77770000 + 7: "samples of the transmitted pulse",
    0x77770000 + 0x10: "samples of the transmitted pulse",
    STATUS_XML: "status as XML",
    0x77770000 + 0x13: "antenna angles apart from the pulses",
    0x77770000 + 0x14: "measured received power",
}

LAYOUTS = {
    RADAR_INFO: _layout(
        256,
        *_HEADER,
        ("f4", "latitude_deg longitude_deg altitude_m"),
        ("i4", "platform_type"),
        ("f4", _h_and_v("beamwidth_deg")),
        ("f4", "wavelength_cm"),
        ("f4", _h_and_v("nominal_gain_ant_db")),
        ("V100", "unused"),
        ("S32", "radar_name site_name"),
    ),
    SCAN_SEGMENT: _layout(
        4096,
        *_HEADER,
        ("i4", "scan_mode follow_mode volume_num sweep_num time_limit"),
        ("f4", "az_manual el_manual az_start el_start scan_rate"),
        ("f4", "left_limit right_limit up_limit down_limit step current_fixed_angle"),
        ("i4", "init_direction_cw init_direction_up n_sweeps"),
        ("512f4", "fixed_angles"),
        ("f4", "optimizer_rmax_km optimizer_htmax_km optimizer_res_m"),
        ("f4", "sun_scan_sector_width_az sun_scan_sector_width_el"),
        ("i4", "timeseries_archive_enable waveguide_switch_position start_ppi_ccw"),
        ("V1820", "unused"),
        ("S32", "segment_name project_name"),
    ),
    PROCESSING: _layout(
        256,
        *_HEADER,
        ("i4", "xmit_rcv_mode xmit_phase_mode prf_mode pulse_type"),
        ("f4", "prt_usec prt2_usec"),
        ("i4", "cal_type"),
        ("f4", "burst_range_offset_m pulse_width_us start_range_m gate_spacing_m"),
        ("i4", "integration_cycle_pulses clutter_filter_number range_gate_averaging max_gate"),
        ("f4", "test_power_dbm test_pulse_range_km test_pulse_length_usec"),
        ("i4", "pol_mode"),
        ("2i4", "xmit_flag"),
        ("i4", "beams_are_indexed specify_dwell_width"),
        ("f4", "indexed_beam_width_deg indexed_beam_spacing_deg"),
        ("i4", "num_prts"),
        ("f4", "prt3_usec prt4_usec"),
        ("i4", "block_mode_prt2_pulses block_mode_prt3_pulses block_mode_prt4_pulses"),
        ("u4", "pol_sync_mode"),
        ("V72", "unused"),
    ),
    CALIBRATION: _layout(
        512,
        *_HEADER,
        ("f4", "wavelength_cm"),
        ("f4", _h_and_v("beamwidth_deg", "gain_ant_db")),
        ("f4", "pulse_width_us"),
        ("f4", _h_and_v("xmit_power_dbm", "two_way_waveguide_loss_db", "two_way_radome_loss_db")),
        ("f4", "receiver_mismatch_loss_db"),
        ("f4", _h_and_v("radar_constant")),
        ("f4", _each_receiver("noise_dbm", "receiver_gain_db", "base_dbz_1km", "sun_power_dbm")),
        ("f4", _h_and_v("noise_source_power_dbm", "power_meas_loss_db")),
        ("f4", _h_and_v("coupler_forward_loss_db", "test_power_dbm")),
        ("f4", "zdr_correction_db"),
        ("f4", _h_and_v("ldr_correction_db")),
        ("f4", "phidp_rot_deg"),
        ("f4", _each_receiver("receiver_slope", "i0_dbm", "dynamic_range_db")),
        ("f4", "k_squared_water dbz_correction"),
        ("V196", "unused"),
        ("S32", "radar_name"),
    ),
    ANTENNA_CORRECTION: _layout(128, *_HEADER, ("2f4", "corrections"), ("V64", "unused")),
    GEOREFERENCE_CORRECTION: _layout(256, *_HEADER, ("16f4", "corrections"), ("V136", "unused")),
    EVENT_NOTICE: _layout(
        128,
        *_HEADER,
        ("i4", "start_of_sweep end_of_sweep start_of_volume end_of_volume"),
        ("V56", "unused"),
    ),
    PHASE_CODE: _layout(
        4096,
        *_HEADER,
        ("i4", "seq_length spare"),
        ("(256,2)f4", "phase"),
        ("V1984", "unused"),
    ),
    XMIT_INFO: _layout(
        128,
        *_HEADER,
        ("i4", "xmit_0_enabled xmit_1_enabled"),
        ("i4", "xmit_rcv_mode pol_mode xmit_phase_mode prf_mode pulse_type"),
        ("f4", "prt_usec prt2_usec"),
        ("V36", "unused"),
    ),
    PULSE: _layout(
        256,
        *_HEADER,
        ("i8", "pulse_seq_num"),
        ("i4", "scan_mode follow_mode volume_num sweep_num"),
        ("f4", "fixed_el fixed_az elevation azimuth prt prt_next pulse_width_us"),
        ("i4", "n_gates n_channels iq_encoding hv_flag antenna_transition phase_cohered"),
        ("i4", "status n_data"),
        ("4i4", "iq_offset"),
        ("4f4", "burst_mag burst_arg burst_arg_diff"),
        ("f4", "scale offset"),
        ("i4", "n_gates_burst"),
        ("f4", "start_range_m gate_spacing_m"),
        ("i4", "event_flags txrx_state"),
        ("f4", "tx_phase_deg"),
        ("V20", "unused"),
    ),
    BURST: _layout(
        128,
        *_HEADER,
        ("i8", "pulse_seq_num"),
        ("i4", "n_samples channel_id iq_encoding"),
        ("f4", "scale offset power_dbm phase_deg freq_hz sampling_freq_hz"),
        ("f4", "power_max_dbm power_p90_dbm pulse_width_sec"),
        ("V16", "unused"),
    ),
    RVP8_INFO: _layout(
        2048,
        *_HEADER,
        ("i4", "i_version"),
        ("u4", "i_major_mode i_polarization i_phase_mode_seq"),
        ("u2", "i_task_sweep i_task_aux_num"),
        ("i4", "i_task_scan_type"),
        ("V12", "unused1"),
        ("S32", "s_task_name s_site_name"),
        ("u4", "i_aq_mode i_unfold_mode i_pwidth_code"),
        ("f4", "f_pwidth_usec f_dbz_calib"),
        ("i4", "i_sample_size"),
        ("u4", "i_mean_angle_sync i_flags"),
        ("i4", "i_playback_version"),
        ("f4", "f_sy_clk_mhz f_wavelength_cm f_saturation_dbm f_range_mask_res"),
        ("512u2", "i_range_mask"),
        ("4f4", "f_noise_dbm f_noise_stdv_db"),
        ("f4", "f_noise_range_km f_noise_prf_hz"),
        ("2u2", "i_gparm_latch_sts"),
        ("6u2", "i_gparm_immed_sts"),
        ("4u2", "i_gparm_diag_bits"),
        ("S12", "s_version_string"),
        ("V740", "unused2"),
    ),
    GEOREFERENCE: _layout(
        256,
        *_HEADER,
        ("i4", "unit_num unit_id"),
        ("f4", "altitude_msl_km altitude_agl_km ew_velocity_mps ns_velocity_mps vert_velocity_mps"),
        ("f4", "heading_deg roll_deg pitch_deg drift_angle_deg rotation_angle_deg tilt_deg"),
        ("f4", "ew_horiz_wind_mps ns_horiz_wind_mps vert_wind_mps heading_rate_dps pitch_rate_dps"),
        ("f4", "drive_angle_1_deg drive_angle_2_deg"),
        ("f8", "longitude latitude"),
        ("f4", "track_deg roll_rate_dps"),
        ("V96", "unused"),
    ),
}
LONGEST = max(layout.itemsize for layout in LAYOUTS.values())

Packet = dict[str, Any]


def byte_order(head: bytes) -> str | None:
    """None unless this is the start of a packet, of a kind that is known or not."""
    return "<" if head[2:4] == b"ww" else ">" if head[:2] == b"ww" else None


def unpack(layout: np.dtype, order: Any, raw: bytes) -> Packet:
    values = np.frombuffer(raw, layout.newbyteorder(order), 1).item()
    return dict(zip(layout.names or (), values, strict=True))


def blank(kind: int) -> NDArray:
    """A packet (1,) in which every real number is missing, and every whole one is unset."""
    packet = np.zeros(1, LAYOUTS[kind])
    for name in packet.dtype.names or ():
        if packet[name].dtype.kind == "f":
            packet[name] = MISSING
    return packet


def pack(kind: int, seconds: float, body: bytes = b"", **fields: Any) -> bytes:
    """A little-endian packet with these fields, which is otherwise `blank`."""
    packet = blank(kind)
    whole, fraction = divmod(round(seconds * 1e9), 10**9)
    header = {"id": kind, "len_bytes": packet.itemsize + len(body), "version_num": 1}
    header |= {"time_secs_utc": whole, "time_nano_secs": fraction}
    for name, value in (header | fields).items():
        packet[name] = value
    return packet.astype(packet.dtype.newbyteorder("<")).tobytes() + body
