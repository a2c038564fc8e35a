import numpy as np
import pytest
from helpers import BEAM

from cvxpsd import Radar, estimate
from cvxpsd.radar.support import units

ARRAY = {"wavelength": 0.0318, "prt": 4e-4, "elements": 16, "spacing": 0.0165, "angles": "0:30:9"}


@pytest.mark.parametrize(
    ("kind", "size", "spellings"),
    [
        ("length", 1, "m|M|meter|Metres|[m]"),
        ("length", 1e3, "km|KM|kilometers|Kilometre"),
        ("length", 1e-3, "mm|millimeters"),
        ("length", 0.3048, "ft|feet"),
        ("time", 1, "s|sec|Seconds"),
        ("time", 1e-3, "ms|msec|milliseconds|milli-seconds"),
        ("time", 1e-6, "us|µs|μs|usec|microseconds|micro_seconds"),
        ("time", 1e-9, "ns|nanoseconds"),
        ("time", 60, "min|minutes"),
        ("frequency", 1, "Hz|hertz|s-1|s^-1|1/s|s⁻¹"),
        ("frequency", 1e3, "kHz|KHZ"),
        ("frequency", 1e6, "MHz|mhz|megahertz"),
        ("frequency", 1e-3, "mHz"),
        ("frequency", 1e9, "GHz|Gigahertz"),
        ("angle", 1, "deg|degrees|°|degree_north|Degree"),
        ("angle", 180 / np.pi, "rad|radians"),
        ("angle", 0.18 / np.pi, "mrad"),
    ],
)
def test_spellings_of_units(kind, size, spellings):
    for unit in spellings.split("|"):
        for stored in (unit, unit.encode(), np.array([unit], object), np.bytes_(unit.encode())):
            assert units.convert("x", 2.0, stored, kind) == pytest.approx(2 * size)
        for other in units.STANDARD.keys() - {kind}:
            with pytest.raises(ValueError, match=f"x is in .*not a known unit of {other}"):
                units.convert("x", 2.0, unit, other)


def radar_from(tmp_path, text):
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    return Radar.from_toml(tmp_path / "a.toml")


@pytest.mark.parametrize(
    "text",
    [
        "frequency = 2997924580\nprf = 2500",
        'frequency = "2.99792458 GHz"\nprf = "2.5kHz"',
        'wavelength = "0.1"\nprt = "4e-4"',
        'wavelength = "10 cm"\nprt = "400 µs"\nprf = 2501',
    ],
)
def test_toml_takes_rates_and_quoted_numbers(tmp_path, text):
    radar = radar_from(tmp_path, text)
    assert (radar.wavelength, radar.prt) == pytest.approx((0.1, 4e-4), rel=1e-12)


def test_quoted_lists_and_counts(tmp_path):
    text = 'wavelength = 1\nprf = ["1000", 500]\nelements = "4"\nspacing = "0.5"\nangles = ["1", 2]'
    wanted = Radar(wavelength=1, prt=[1e-3, 2e-3], elements=4, spacing=0.5, angles=[1, 2])
    assert radar_from(tmp_path, text) == wanted


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("frequency = 9.4\nprf = 1000", "must be in hertz"),
        ("wavelength = 0.1\nprf = 0", "must be in hertz"),
        ("wavelength = 0.1\nprf = 1000\nprt = 2e-3", "keep one"),
        ('wavelength = "0,1"\nprf = 1000', "with a point"),
        ('wavelength = "1 furlong"\nprf = 1000', "furlong"),
    ],
)
def test_unclear_toml_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        radar_from(tmp_path, text)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ({"prt": 2500}, "PRF of 2500 Hz is 0.0004 s"),
        ({"prt": 50, "wavelength": 6, "spacing": 3}, "PRF of 50 Hz"),
        ({"spacing": 16.5, "angles": [0]}, "519 wavelengths apart"),
        ({"spacing": 1.65, "angles": [0]}, "52 wavelengths apart"),
        ({"angles": "-15:0.5:30"}, "write -15:30:91"),
        ({"angles": "0:2:20"}, "write 0:20:11"),
    ],
)
def test_slips_get_a_warning(slip, message):
    with pytest.warns(UserWarning, match=message):
        Radar(**ARRAY | slip)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("angles", ["-15:30:110", "-5:5:21", "0:20:41", "-60:60:61"])
def test_ordinary_angles_get_none(angles):
    assert Radar(**ARRAY | {"angles": angles}).shape[1] == int(angles.split(":")[2])


@pytest.mark.parametrize(
    ("angles", "message"), [("-10:1:0", "write -10:0:11"), ("0:1:1000000000", "at most 2048")]
)
def test_impossible_angles_name_the_cause(angles, message):
    with pytest.raises(ValueError, match=message):
        Radar(**ARRAY | {"angles": angles})


def test_real_samples_get_a_warning():
    with pytest.warns(UserWarning, match="iq is real"):
        estimate(np.cos(np.arange(32.0)), BEAM)


def test_flags_take_rates(run):
    run("simulate", "-o", "a.npy", "--frequency", "3GHz", "--prf", "1000")
    out = run("estimate", "a.npy", "--frequency", "3e9", "--prf", "1kHz", "-o", "s.nc")[1]
    assert "wavelength=0.0999308, prt=0.001, single beam" in out
