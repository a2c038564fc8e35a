"""Vaisala's RVP8 and RVP900 archives: a block of text before each pulse's packed samples."""

import math
import re
from pathlib import Path
from typing import IO

import numpy as np

from cvxpsd.radar.io.readers.pulses import samples
from cvxpsd.radar.io.readers.pulses.stream import (
    ChannelMap,
    DamagedFile,
    Fix,
    Pulse,
    PulseIndex,
    Setup,
    Stream,
    known,
    nanoseconds,
)

START = re.compile(rb"rvp(?:8|ts)Pulse(Info|Hdr) start")
_END = re.compile(rb"rvp(?:8|ts)Pulse(?:Info|Hdr) end[^\n]{0,8}\n")
_FIELD = re.compile(rb"([^\s=]+)[ \t]*=([^\r\n]*)")
_LONGEST = 2**16  # bytes in a block of text; a real one has about two thousand
_BURST = 2  # samples before the first gate
_DECLARED = 9999  # marks a header that states another count
_SENT = {0: "H", 1: "V", 2: "HVHV", 3: "HV"}  # by iPolarization


class _Block:
    """The text that begins at byte `at`."""

    def __init__(self, text: bytes, at: int) -> None:
        self.at = at
        self.fields = {key.lower(): value for key, value in _FIELD.findall(text)}

    def text(self, key: str) -> str:
        return self.fields.get(key.lower().encode(), b"").decode(errors="replace").strip()

    def numbers(self, key: str, default: float | None = None) -> list[float]:
        text = self.fields.get(key.lower().encode())
        if text is None and default is not None:
            return [default]
        try:
            numbers = [float(word) for word in (text or b"").split()]
        except ValueError:
            numbers = []
        if not numbers or not all(abs(value) < 2**53 for value in numbers):
            raise DamagedFile(f"the header at byte {self.at:,} has no number for {key}")
        return numbers

    def number(self, key: str, default: float | None = None) -> float:
        return self.numbers(key, default)[0]

    def whole(self, key: str, default: int | None = None) -> int:
        return int(self.number(key, default))


def _text(file: IO[bytes], at: int, size: int) -> bytes | None:
    """Up to the end of the block's last line; None if the file ends first."""
    for length in (1024, _LONGEST):
        file.seek(at)
        text = file.read(length)
        if not START.match(text) and not (at + len(text) == size and len(text) < 24):
            raise DamagedFile(f"no header begins at byte {at:,}")
        end = _END.search(text)
        if end:
            return text[: end.end()]
    if at + len(text) < size:
        raise DamagedFile(f"the header at byte {at:,} never ends")
    return None


def read_rvp8(path: Path) -> Stream:
    index = PulseIndex(path)
    with path.open("rb") as file, index.until_damage():
        _read_blocks(file, path.stat().st_size, index)
    return index.finish("RVP8 archive", 1e-3)


def _read_blocks(file: IO[bytes], size: int, index: PulseIndex) -> None:
    """The samples are taken to have had any phase code taken out, as LROSE takes them."""
    at = 0
    longest = 0
    info = None
    clock = math.nan
    scale = 1.0
    sweep = 0
    numbers: dict[int, int] = {}  # of the setups under this info, by their channels
    fix = index.fix_number(Fix())
    while at < size:
        text = _text(file, at, size)
        if text is None:
            return index.cut_short("pulse")
        block = _Block(text, at)
        at += len(text)
        if b"Info" in text[:16]:
            info = block
            _remark_on(info, index)
            numbers = {}
            sweep = block.whole("taskID.iSweep", 0)
            clock = 1e6 * known(block.number("fAqClkMHz", 0) or block.number("fSyClkMHz"), 0)
            scale = 10 ** (min(block.number("fSaturationDBM"), 200) / 20)
            continue
        if info is None:
            raise ValueError("its first pulse comes before the radar's settings")
        count = block.whole("iNumVecs")
        channels = block.whole("iVIQPerBin")
        mark, declared, *_ = [*block.numbers("uiqOnce.iLong", 0), 0]
        burst = int(declared) if mark == _DECLARED else _BURST
        length = 4 * count * channels
        overruns = length > size - at
        if (
            channels not in (1, 2)
            or not 0 <= burst <= count
            or (overruns and (length > max(4 * longest, 2**16) or _more_follow(file, at)))
        ):
            raise DamagedFile(
                f"the pulse at byte {block.at:,} claims {count:,} samples on {channels}"
                f" channels, and {size - at:,} bytes are left"
            )
        if overruns:
            return index.cut_short("pulse")
        if channels not in numbers:
            numbers[channels] = index.setup_number(_setup(info, channels))
        index.add(
            Pulse(
                start=at + 4 * burst,
                stride=4 * count,
                gates=count - burst,
                encoding=samples.SIGMET_FLOAT16,
                scale=scale,
                offset=0,
                setup=numbers[channels],
                fix=fix,
                sweep=hash((sweep, block.whole("iAqMode", 0))),
                number=block.whole("iSeqNum", 0),
                time=nanoseconds(block.whole("iTimeUTC"), block.whole("iMSecUTC", 0) * 10**6),
                since=block.number("iPrevPRT") / clock or math.nan,
                until=block.number("iNextPRT") / clock or math.nan,
                azimuth=block.number("iAz") % 2**16 * 360 / 2**16,
                elevation=block.number("iEl") % 2**16 * 360 / 2**16,
                is_h=block.whole("iPolarBits", 0) != 0,
            )
        )
        at += length
        longest = max(longest, length)
    return None


def _remark_on(info: _Block, index: PulseIndex) -> None:
    """Warn of what it states that bears on the moments, and is not acted on."""
    offset = info.number("fGdrOffset", 0)
    if offset:
        index.remark(
            f"states fGdrOffset = {offset:g} dB, which is not applied to ZDR because its sign is in"
            " doubt; give the radar a zdr_offset"
        )
    if info.whole("iPhaseModSeq", 0):
        index.remark("states a phase code in iPhaseModSeq, which is taken to have been removed")
    index.remark_on_attenuation(b" ".join(info.fields).decode(errors="replace"))


def _more_follow(file: IO[bytes], at: int) -> bool:
    file.seek(at)
    return bool(START.search(file.read(2**22)))


def _setup(info: _Block, channels: int) -> Setup:
    sent = _SENT.get(info.whole("iPolarization", 0), "")
    words = np.array(info.numbers("iRangeMask"), np.int64).astype("<u2")
    bins = np.flatnonzero(np.unpackbits(words.view("u1"), bitorder="little"))
    metres = bins * known(info.number("fRangeMaskRes"), 0)
    noise = [known(value) for value in info.numbers("fNoiseDBm", -9999)]
    base_dbz = known(info.number("fDBzCalib", -9999))
    return Setup(
        radar_id=0,
        receivers=ChannelMap(sent, v=1 if sent == "HV" else None).within(channels),
        phase_code="",
        first=math.nan,
        spacing=float(np.diff(metres)[-1]) if len(metres) > 1 else math.nan,
        ranges=tuple(metres[1:].tolist()),  # as LROSE has it, the burst takes the mask's first bin
        pulse_width=info.number("fPWidthUSec", 0),
        wavelength=known(info.number("fWavelengthCM", 0) / 100, 0),
        dwell=max(info.whole("iSampleSize", 0), 0),
        noise_dbm=(noise[0], noise[-1]),
        base_dbz=base_dbz,
        zdr_offset=math.nan,
        phidp_offset=math.nan,
        channels=channels,
        instrument={
            "instrument_name": info.text("sSiteName"),
            "site_name": info.text("sSiteName"),
            "scan_name": info.text("taskID.sTaskName"),
            "pulse_width": known(info.number("fPWidthUSec", 0), 0) / 1e6,
            "r_calib_noise_hc": noise[0],
            "r_calib_noise_vc": noise[-1] if channels > 1 else math.nan,
            "r_calib_base_dbz_1km_hc": base_dbz,
        },
    )
