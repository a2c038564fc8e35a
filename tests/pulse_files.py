"""IWRF packets for the tests, made without the reader's own description of them.

The places are bytes from a packet's start, counted along the structures of iwrf_data.h. Every other
four bytes hold a different number, so a field that is read from the wrong place shows.
"""

import struct

import numpy as np
from helpers import normal

INFO, SEGMENT, PROCESSING, CALIBRATION, CODE, XMIT, PULSE, BURST, RVP8, GEOREFERENCE = (
    0x77770000 + n for n in (2, 3, 5, 8, 0xA, 0xB, 0xC, 0x11, 0x70, 0x111)
)
ANTENNA, POWER, EVENT, CORRECTION = (0x77770000 + n for n in (4, 6, 9, 0x112))
SIZES = {
    ANTENNA: 128,
    EVENT: 128,
    SEGMENT: 4096,
    CALIBRATION: 512,
    CODE: 4096,
    XMIT: 128,
    BURST: 128,
    RVP8: 2048,
}

# name: its place, its type, and its value unless it is given
FIELDS = {
    INFO: {
        "latitude": (56, "f", 40),
        "longitude": (60, "f", -105),
        "altitude": (64, "f", 1700),
        "platform": (68, "i", 1),
        "beam_widths": (72, "2f", (0.92, 0.94)),
        "wavelength": (80, "f", 10),
        "name": (192, "8B", tuple(b"SPOL\0xyz")),
    },
    SEGMENT: {"scan": (56, "i", 8), "volume": (64, "i", 0), "sweep": (68, "i", 0)},
    PROCESSING: {
        "mode": (56, "i", 5),
        "phase_mode": (60, "i", 1),
        "prt": (72, "f", 777),
        "cal_type": (80, "i", 1),
        "first": (92, "f", 500),
        "spacing": (96, "f", 150),
        "dwell": (100, "i", 0),
        "pol_mode": (128, "i", 0),
    },
    CALIBRATION: {
        "wavelength": (56, "f", 11),
        "constant_h": (108, "f", -68),
        "noise_h": (116, "f", -10),
        "noise_v": (124, "f", -7),
        "gain_h": (132, "f", 36),
        "base_h": (148, "f", -40),
        "base_v": (156, "f", -42),
        "zdr_correction": (212, "f", 0.5),
        "system_phidp": (224, "f", 30),
        "dbz_correction": (280, "f", 0),
    },
    CODE: {"length": (56, "i", 0), "phases": (64, "512f", 0)},
    XMIT: {
        "h_on": (56, "i", 1),
        "v_on": (60, "i", 1),
        "mode": (64, "i", 0),
        "pol_mode": (68, "i", 0),
        "phase_mode": (72, "i", 0),
    },
    PULSE: {
        "number": (56, "q", 0),
        "scan": (64, "i", 8),
        "volume": (72, "i", 0),
        "sweep": (76, "i", 0),
        "fixed": (80, "2f", 0),
        "elevation": (88, "f", 1),
        "azimuth": (92, "f", 0),
        "since": (96, "f", 0),
        "until": (100, "f", 0),
        "pulse_width": (104, "f", 1),
        "gates": (108, "i", 5),
        "channels": (112, "i", 2),
        "encoding": (116, "i", 1),
        "sent": (120, "i", 3),
        "transition": (124, "i", 0),
        "cohered": (128, "i", 0),
        "burst_arg": (172, "2f", 0),
        "burst_arg_diff": (188, "f", 0),
        "scale": (204, "f", 1),
        "offset": (208, "f", 0),
        "burst": (212, "i", 0),
        "first": (216, "f", 0),
        "spacing": (220, "f", 0),
        "events": (224, "i", 0),
        "tx_phase": (232, "f", 0),
    },
    EVENT: {"events": (56, "4i", 0)},
    ANTENNA: {"angles": (56, "2f", 0)},
    BURST: {"number": (56, "q", 0), "channel": (68, "i", 0), "phase": (88, "f", 0)},
    RVP8: {"saturation": (200, "f", 6)},
    GEOREFERENCE: {
        "unit": (56, "i", 0),
        "altitude_km": (64, "f", 6),
        "east": (72, "f", 0),
        "north": (76, "f", 120),
        "up": (80, "f", 0),
        "heading": (84, "f", 3),
        "longitude": (136, "d", -100),
        "latitude": (144, "d", 41),
    },
}
IQ = normal(0, 200, 2, 5)  # pulse, channel, gate


def packet(kind, time=0, body=b"", order="<", radar=0, **given):
    size, fields = SIZES.get(kind, 256), FIELDS.get(kind, {})
    assert set(given) <= set(fields)
    raw = bytearray((3.25 + 0.75 * np.arange(size // 4)).astype(order + "f4").tobytes())
    stamp = divmod(round(time * 1e9), 10**9)
    struct.pack_into(order + "iiqiiqi", raw, 0, kind, size + len(body), 12, 1, radar, *stamp)
    for name, (place, layout, usual) in fields.items():
        values = np.resize(given.get(name, usual), int(layout[:-1] or 1)).tolist()
        struct.pack_into(order + layout, raw, place, *values)
    return bytes(raw) + body


def settings_packets(order="<", radar=0, info=None, calibration=None, **processing):
    kinds = {INFO: info or {}, PROCESSING: processing, CALIBRATION: calibration or {}}
    return b"".join(packet(kind, 0, b"", order, radar, **each) for kind, each in kinds.items())


def pulse_packets(count=32, prt=1e-3, order="<", body=None, **columns):
    """A list. Each of `columns` is a value, or one for each pulse."""
    until = np.resize(prt, count)
    usual = {"since": np.roll(until, 1), "until": until, "number": np.arange(count)}
    usual["time"] = 1.7e9 + until.cumsum() - until
    columns = {k: np.broadcast_to(v, count).tolist() for k, v in (usual | columns).items()}
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    body = IQ.astype(order + "c8") if body is None else body
    return [packet(PULSE, body=body[i].tobytes(), order=order, **row) for i, row in enumerate(rows)]


def weather(rays, pulses=32):
    """The packets of a single channel. Each ray is a dict of a pulse's fields, and `velocity`."""
    parts, number, time, last = [settings_packets(mode=1, dwell=pulses)], 0, 1.7e9, None
    for seed, ray in enumerate(rays):
        fields = {"prt": 1e-3, "velocity": 5, "gates": 4} | ray
        prt, velocity = fields.pop("prt"), fields.pop("velocity")
        tone = 10 * np.exp(-4j * np.pi / 0.1 * velocity * prt * np.arange(pulses))
        iq = tone[:, None] + np.sqrt(0.05) * normal(seed, pulses, fields["gates"])
        for samples in iq.astype("<c8"):
            timing = {"number": number, "since": last or prt, "until": prt}
            parts.append(packet(PULSE, time, samples.tobytes(), channels=1, **timing, **fields))
            number, time, last = number + 1, time + prt, prt
    return parts
