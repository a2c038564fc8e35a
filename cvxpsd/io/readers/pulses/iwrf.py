"""IWRF time series, as NCAR's LROSE writes them: packets of settings, and one for each pulse."""

import math
import struct
from pathlib import Path
from typing import IO, Any

from cvxpsd.io.readers.pulses import samples
from cvxpsd.io.readers.pulses.stream import Index, Setup, Stream, known, nanoseconds

RADAR_INFO, PROCESSING, CALIBRATION, PULSE = 0x77770002, 0x77770005, 0x77770008, 0x7777000C
_RVP8_INFO = 0x77770070
PACKET, PACKET_BYTES, PULSE_BYTES = "iiqiiqi20x", 56, 256
# What follows the packet's own header: the layout of the fields that are used, and their names.
FIELDS = {
    RADAR_INFO: ("3f12xf", "latitude longitude altitude wavelength"),
    PROCESSING: ("2i8xf16x2fi24xi", "mode phase_mode prt first spacing dwell pol_mode"),
    CALIBRATION: (
        "f56xf4xf20xf52xf8xf52xf",
        "calibrated_wavelength noise_h noise_v base_dbz zdr_correction system_phidp dbz_correction",
    ),
    _RVP8_INFO: ("136xf", "saturation"),
    PULSE: (
        "qi4x2i8x5f6i4xi64x2fi2f",
        "number scan volume sweep elevation azimuth since until pulse_width gates channels"
        " encoding sent transition cohered data scale offset burst first spacing",
    ),
}
_SATURATION = 6.0  # dBm at full scale of Sigmet's packing, unless the file says
_SEARCHED = 2**22  # bytes after a packet that overruns the file, for a sign that more follow
SIMULTANEOUS, SINGLE_H = 5, 1
_ALTERNATING = "alternating H and V"
_MODES = dict.fromkeys((2, 3, 4, 9), _ALTERNATING) | {6: "H and V on switched receivers"}
_ONE_SENT = 1, 7, 8, 10  # modes in which a second channel would be cross-polar


def byte_order(head: bytes) -> str | None:
    """None unless this is the start of a packet."""
    return "<" if head[1:4] == b"\0ww" else ">" if head[:3] == b"ww\0" else None


def _fields(kind: int, order: str, packet: bytes, at: int) -> dict[str, Any]:
    layout, names = FIELDS[kind]
    if len(packet) < PACKET_BYTES + struct.calcsize(order + layout):
        raise ValueError(f"the packet at byte {at:,} is too short for its kind, so it is damaged")
    values = struct.unpack_from(order + layout, packet, PACKET_BYTES)
    return dict(zip(names.split(), values, strict=True))


def read_iwrf(path: Path) -> Stream:
    index, size, at = Index(path), path.stat().st_size, 0
    settings: dict[str, Any] = {}
    numbers: dict[bytes, int] = {}  # of the setups under these settings
    longest = 0
    with path.open("rb") as file:
        while at < size:
            file.seek(at)
            packet = file.read(512)
            if len(packet) < PACKET_BYTES:
                index.cut_short("packet")
                break
            if (order := byte_order(packet)) is None:
                raise ValueError(f"no packet begins at byte {at:,}, so it is damaged there")
            kind, length, _, _, _, seconds, fraction = struct.unpack_from(order + PACKET, packet)
            if not PACKET_BYTES <= length <= size - at:
                _refuse_unless_last(file, at, length, size, longest)
                index.cut_short("pulse" if kind == PULSE else "packet")
                break
            longest = max(longest, length)
            if kind == PULSE:
                pulse = _fields(kind, order, packet[:length], at)
                _check(pulse, length, at)
                key = struct.pack("2i3f", *map(pulse.get, _SETUP_FIELDS))
                if key not in numbers:
                    numbers[key] = index.number(_setup(settings, pulse))
                if not pulse["transition"] > 0:  # the antenna is between sweeps
                    time = nanoseconds(seconds, fraction)
                    index.add(*_row(pulse, settings, at, order, numbers[key], time))
            elif kind in FIELDS:
                new = _fields(kind, order, packet[:length], at)
                if repr(new) != repr({name: settings.get(name) for name in new}):
                    settings, numbers = settings | new, {}
            at += length
    return index.finish("IWRF time series", 1e-6)


_SETUP_FIELDS = "channels", "cohered", "first", "spacing", "pulse_width"


def _refuse_unless_last(file: IO[bytes], at: int, length: int, size: int, longest: int) -> None:
    file.seek(at + 4)
    rest = file.read(_SEARCHED)
    followed = any(struct.pack(order + "i", PULSE) in rest for order in "<>")
    if followed or not PACKET_BYTES <= length <= max(4 * longest, 2**16):
        raise ValueError(
            f"the packet at byte {at:,} claims a length of {length:,} bytes, and {size - at:,} are"
            " left, so it is damaged"
        )


def _check(pulse: dict[str, Any], length: int, at: int) -> None:
    if pulse["encoding"] not in samples.TYPES:
        raise ValueError(f"the pulse at byte {at:,} has the unknown encoding {pulse['encoding']}")
    gates, channels, burst = pulse["gates"], pulse["channels"], max(pulse["burst"], 0)
    needed = PULSE_BYTES + channels * (gates + burst) * samples.pair_bytes(pulse["encoding"])
    if gates < 0 or not 1 <= channels <= 4 or needed > length:
        raise ValueError(
            f"the pulse at byte {at:,} claims {gates:,} gates on {channels} channels, which its"
            f" {length:,} bytes cannot hold, so it is damaged"
        )


def _row(
    pulse: dict[str, Any], settings: dict[str, Any], at: int, order: str, setup: int, time: int
) -> tuple:
    encoding, burst = pulse["encoding"], max(pulse["burst"], 0)
    pair, scale = samples.pair_bytes(encoding), pulse["scale"]
    if encoding == samples.SIGMET_FLOAT16:
        stated = known(settings.get("saturation", math.nan), -200, 200)
        scale = 10 ** ((_SATURATION if math.isnan(stated) else stated) / 20)
    since, until = (pulse[name] if pulse[name] > 0 else math.nan for name in ("since", "until"))
    if math.isnan(since) and math.isnan(until):
        since = known(settings.get("prt", 0), 0) / 1e6
    return (
        *(at + PULSE_BYTES + burst * pair, (burst + pulse["gates"]) * pair, pulse["gates"]),
        *(-encoding if order == ">" else encoding, scale, pulse["offset"], setup),
        *(hash((pulse["volume"], pulse["sweep"], pulse["scan"])), pulse["number"], time),
        *(since, until, pulse["azimuth"], pulse["elevation"], pulse["sent"] % 4),
    )


def _setup(settings: dict[str, Any], pulse: dict[str, Any]) -> Setup:
    def number(name: str, low: float = -9990) -> float:
        return known(settings.get(name, math.nan), low)

    mode, phase = settings.get("mode", 0), settings.get("phase_mode", 0)
    refusal = _MODES.get(mode, _ALTERNATING * (mode < 1 and settings.get("pol_mode") in (3, 5)))
    if phase == 3:
        refusal = "the SZ(8/64) phase code"
    elif phase == 2 and pulse["cohered"] != 1:
        refusal = "a random phase code that has not been taken out"
    first, spacing = known(pulse["first"]), known(pulse["spacing"], 0)
    if math.isnan(first + spacing):
        first, spacing = number("first"), number("spacing", 0)
    wavelengths = number("wavelength", 0), number("calibrated_wavelength", 0)
    noise, correction = (number("noise_h"), number("noise_v")), number("dbz_correction")
    return Setup(
        refusal=refusal,
        channels=1 if mode in _ONE_SENT else min(pulse["channels"], 2),
        first=first,
        spacing=spacing,
        ranges=(),
        pulse_width=known(pulse["pulse_width"]),
        wavelength=known(wavelengths[math.isnan(wavelengths[0])] / 100),
        dwell=max(settings.get("dwell", 0), 0),
        noise_dbm=(math.nan, math.nan) if mode in (8, 10) else noise,  # V alone is not calibrated
        base_dbz=number("base_dbz") + (0 if math.isnan(correction) else correction),
        zdr_offset=number("zdr_correction"),
        phidp_offset=0 - number("system_phidp"),
        site=(number("latitude"), number("longitude"), number("altitude")),
    )
