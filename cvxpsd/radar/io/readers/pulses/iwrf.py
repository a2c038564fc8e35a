"""IWRF time series, as NCAR's LROSE writes them: packets of settings, and one for each pulse."""

import math
from collections import defaultdict
from pathlib import Path
from typing import IO

import numpy as np

from cvxpsd.radar.io.readers.pulses import packets, samples
from cvxpsd.radar.io.readers.pulses.iwrf_settings import Settings
from cvxpsd.radar.io.readers.pulses.packets import HEADER, LAYOUTS, PULSE, Packet
from cvxpsd.radar.io.readers.pulses.phases import Phases
from cvxpsd.radar.io.readers.pulses.stream import (
    DamagedFile,
    Pulse,
    PulseIndex,
    Stream,
    known,
    nanoseconds,
)

_ANY_RADAR = 0  # the radar_id of a packet that does not say
_SEARCHED = 2**22  # bytes after a packet that overruns the file, for a sign that more follow
# Among a pulse's event_flags, for a sweep or a volume.
_STARTS = 0b1100
_ENDS = 0b0011
_EVENTS = "start_of_sweep", "end_of_sweep", "start_of_volume", "end_of_volume"
_CORRECTIONS = {
    packets.ANTENNA_CORRECTION: "the antenna's angles",
    packets.GEOREFERENCE_CORRECTION: "the georeference",
}
_RHI_MODES = 3, 9, 14, 16, 17  # whose fixed angle is an azimuth
_CALIBRATING = range(2, 8)  # values of cal_type: a test signal, the sun, or a noise source
_SHIP_OR_AIRCRAFT = 3, 4
_SETUP_FIELDS = "n_channels", "phase_cohered", "start_range_m", "gate_spacing_m", "pulse_width_us"


def is_iwrf(head: bytes) -> bool:
    """Whether a file begins so. The kinds in use are under 0x200."""
    return head[1:4] in (b"\0ww", b"\1ww") or head[:3] in (b"ww\0", b"ww\1")


def read_iwrf(path: Path) -> Stream:
    with path.open("rb") as file:
        reader = _Reader(file, PulseIndex(path), path.stat().st_size)
        with reader.index.until_damage():
            while reader.next_packet():
                pass
    return reader.index.finish("IWRF time series", 1e-6)


class _Reader:
    """Goes through the packets, and keeps each radar's settings apart."""

    def __init__(self, file: IO[bytes], index: PulseIndex, size: int) -> None:
        self.file = file
        self.index = index
        self.size = size
        self.at = self.longest = self.sweeps_started = 0
        self.latest: dict[tuple[int, int], Packet] = {}  # by radar and kind, oldest first
        self.phases: dict[int, Phases] = defaultdict(Phases)
        # What follows from `latest`: for each radar, its settings and the number of its fix; and
        # the number of each setup.
        self.settings: dict[int, tuple[Settings, int]] = {}
        self.setups: dict[str, int] = {}

    def next_packet(self) -> bool:
        """Take one in, and say whether there may be another."""
        self.file.seek(self.at)
        raw = self.file.read(packets.LONGEST)
        if len(raw) < HEADER.itemsize:
            if raw:
                self.index.cut_short("packet")
            return False
        order = packets.byte_order(raw)
        if order is None:
            raise DamagedFile(f"no packet begins at byte {self.at:,}")
        header = packets.unpack(HEADER, order, raw)
        kind = header["id"]
        length = header["len_bytes"]
        if not HEADER.itemsize <= length <= self.size - self.at:
            self._refuse_unless_last(length)
            self.index.cut_short("pulse" if kind == PULSE else "packet")
            return False
        if kind in LAYOUTS:
            if length < LAYOUTS[kind].itemsize:
                raise DamagedFile(f"the packet at byte {self.at:,} is too short for its kind")
            packet = packets.unpack(LAYOUTS[kind], order, raw)
            if kind == PULSE:
                self._add_pulse(packet, order)
            else:
                self._keep(packet)
        elif kind in packets.MONITORING:
            self.index.skipped[f"packets of {packets.MONITORING[kind]}"] = None
            if kind == packets.STATUS_XML:
                self.index.remark_on_attenuation(raw[:length].decode("ascii", "replace"))
        self.at = self.at + length
        self.longest = max(self.longest, length)
        return True

    def _refuse_unless_last(self, length: int) -> None:
        self.file.seek(self.at + 4)
        ahead = self.file.read(_SEARCHED)
        followed = PULSE.to_bytes(4, "little") in ahead or PULSE.to_bytes(4, "big") in ahead
        if followed or not HEADER.itemsize <= length <= max(4 * self.longest, 2**16):
            raise DamagedFile(
                f"the packet at byte {self.at:,} claims a length of {length:,} bytes, and"
                f" {self.size - self.at:,} are left"
            )

    def _keep(self, packet: Packet) -> None:
        radar = packet["radar_id"]
        kind = packet["id"]
        if kind == packets.BURST:
            self.phases[radar].add_burst(packet)
        elif kind == packets.PHASE_CODE:
            self.phases[radar].add_code(packet)
        elif kind == packets.EVENT_NOTICE:
            self.sweeps_started += any(packet[name] > 0 for name in _EVENTS)
        elif kind in _CORRECTIONS:
            if any(abs(known(value)) > 0 for value in packet["corrections"]):
                self.index.remark(f"states a correction to {_CORRECTIONS[kind]}, which is ignored")
        elif kind != packets.GEOREFERENCE or packet["unit_num"] != 1:  # which is a spare
            self.latest.pop((radar, kind), None)
            self.latest[radar, kind] = packet
            self.settings = {}
            if kind != packets.GEOREFERENCE:
                self.setups = {}

    def _settings_of(self, radar: int) -> tuple[Settings, int]:
        """From its own packets and those that name no radar; or from any, if it has none."""
        if radar not in self.settings:
            named = any(sender == radar for sender, _ in self.latest)
            its = {}
            for (sender, kind), packet in self.latest.items():
                shared = sender == _ANY_RADAR and (radar, kind) not in self.latest
                if sender == radar or shared or not named:
                    its[kind] = packet
            settings = Settings(its)
            self._remark_on(settings)
            self.settings[radar] = settings, self.index.fix_number(settings.fix())
        return self.settings[radar]

    def _remark_on(self, settings: Settings) -> None:
        if settings.packets[packets.PROCESSING]["cal_type"] in _CALIBRATING:
            self.index.remark("was recorded during a calibration, so its echoes may not be weather")
        if settings.packets[packets.RADAR_INFO]["platform_type"] in _SHIP_OR_AIRCRAFT:
            self.index.remark("is from a moving platform, whose own motion is in its velocities")

    def _add_pulse(self, pulse: Packet, order: str) -> None:
        _check(pulse, self.at)
        radar = pulse["radar_id"]
        encoding = pulse["iq_encoding"]
        settings, fix = self._settings_of(radar)
        key = repr([radar, *map(pulse.get, _SETUP_FIELDS)])
        if key not in self.setups:
            self.setups[key] = self.index.setup_number(settings.setup(pulse))

        burst = max(pulse["n_gates_burst"], 0)
        pair = samples.pair_bytes(encoding)
        scale = settings.full_scale if encoding == samples.SIGMET_FLOAT16 else pulse["scale"]
        packing = -encoding if order == ">" else encoding, scale, pulse["offset"]
        body = self.at + LAYOUTS[PULSE].itemsize
        phases = (0.0, 0.0)
        if settings.phase_code(pulse):
            self.file.seek(body)
            with np.errstate(all="ignore"):
                burst_samples = samples.decode(self.file.read(burst * pair), *packing)
            phases = self.phases[radar].of(pulse, burst_samples)

        since = pulse["prt"] if pulse["prt"] > 0 else math.nan
        until = pulse["prt_next"] if pulse["prt_next"] > 0 else math.nan
        scan_mode, sweep = self._scan(pulse, settings)
        self.index.add(
            Pulse(
                start=body + burst * pair,
                stride=(burst + pulse["n_gates"]) * pair,
                gates=pulse["n_gates"],
                encoding=packing[0],
                scale=scale,
                offset=pulse["offset"],
                setup=self.setups[key],
                fix=fix,
                sweep=sweep,
                number=pulse["pulse_seq_num"],
                time=nanoseconds(pulse["time_secs_utc"], pulse["time_nano_secs"]),
                since=settings.interval if math.isnan(since) and math.isnan(until) else since,
                until=until,
                azimuth=pulse["azimuth"],
                elevation=pulse["elevation"],
                is_h=pulse["hv_flag"] != 0,
                scan_mode=scan_mode if 0 < scan_mode < 100 else 0,
                fixed_angle=known(pulse["fixed_az" if scan_mode in _RHI_MODES else "fixed_el"]),
                transition=pulse["antenna_transition"] > 0,
                first_phase=phases[0],
                second_phase=phases[1],
            )
        )

    def _scan(self, pulse: Packet, settings: Settings) -> tuple[int, int]:
        """The scan mode, and a number that changes with the sweep."""
        segment = settings.packets[packets.SCAN_SEGMENT]
        mode = pulse["scan_mode"] if pulse["scan_mode"] > 0 else segment["scan_mode"]
        if pulse["sweep_num"] >= 0:
            return mode, hash((mode, pulse["volume_num"], pulse["sweep_num"]))
        events = max(pulse["event_flags"], 0)
        self.sweeps_started += bool(events & _STARTS)
        sweep = hash((mode, segment["volume_num"], segment["sweep_num"], self.sweeps_started))
        self.sweeps_started += bool(events & _ENDS)
        return mode, sweep


def _check(pulse: Packet, at: int) -> None:
    encoding = pulse["iq_encoding"]
    gates = pulse["n_gates"]
    channels = pulse["n_channels"]
    if encoding not in samples.TYPES:
        raise DamagedFile(f"the pulse at byte {at:,} has the unknown encoding {encoding}")
    body = channels * (gates + max(pulse["n_gates_burst"], 0)) * samples.pair_bytes(encoding)
    if gates < 0 or not 1 <= channels <= 4 or LAYOUTS[PULSE].itemsize + body > pulse["len_bytes"]:
        raise DamagedFile(
            f"the pulse at byte {at:,} claims {gates:,} gates on {channels} channels, which its"
            f" {pulse['len_bytes']:,} bytes cannot hold"
        )
