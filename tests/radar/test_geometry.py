import warnings
from dataclasses import replace

import numpy as np
import pytest
from helpers import BEAM, PAWR, SMALL, TIMING, normal

from cvxpsd import Radar

VERSION_1 = """# as first released
format_version = 1
wavelength = 0.0318
prt = 4e-4
elements = 16
spacing = 0.0165
angles = "-15:30:12"
"""


VERSION_2 = """format_version = 2
wavelength = 0.0318
prt = 0.0004
elements = 2
spacing = 0.0165
angles = [0.0]
velocity_positive = "away"
noise = 2.5
gains_real = [1.0, 0.0]
gains_imag = [0.0, -2.0]
"""


def test_gains_multiply_the_steering_and_need_the_second_format(tmp_path):
    (tmp_path / "r.toml").write_text(VERSION_2)
    radar = Radar.from_toml(tmp_path / "r.toml")
    assert (radar.steering.tolist(), radar.noise) == ([[1], [-2j]], 2.5)
    assert radar.to_toml() == VERSION_2
    assert SMALL.to_toml().startswith("format_version = 1")


def test_the_steering_sign_is_the_papers():
    phase = -2 * np.pi * 0.0165 * np.sin(np.deg2rad(30)) / 0.0318
    np.testing.assert_allclose(PAWR.steering[:, -1], np.exp(1j * phase * np.arange(128)))
    placed = Radar(**TIMING, positions=0.0165 * np.arange(16), angles=SMALL.angles)
    np.testing.assert_allclose(placed.steering, SMALL.steering)


@pytest.mark.parametrize(
    "radar",
    [
        BEAM,
        PAWR,
        replace(SMALL, gains=normal(0, 16), noise=2.5),
        Radar(**TIMING, mixing=normal(0, 3, 2), constant=-61.5, velocity_positive="towards"),
    ],
)
def test_toml_round_trip(radar, tmp_path):
    (tmp_path / "r.toml").write_text(radar.to_toml())
    assert Radar.from_toml(tmp_path / "r.toml") == radar != SMALL


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_toml_as_editors_save_it(encoding, tmp_path):
    (tmp_path / "r.toml").write_bytes(
        ("# 30°\n" + VERSION_1).replace("\n", "\r\n").encode(encoding)
    )
    assert Radar.from_toml(tmp_path / "r.toml") == SMALL


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("wavelength", "wavelenght", "unknown key 'wavelenght'; did you mean 'wavelength'"),
        ("0.0318", "31.8", "looks like millimetres"),
        ("0.0318", "3.2", "looks like millimetres"),
        ("0.0318", "0,0318", "line 3"),
        ("0.0318", '"short"', "wavelength must be a number"),
        ("4e-4", "[4e-4, 5.657e-4]", "share no usable step"),
        ("prt = 4e-4", "", "has no prt"),
        ("spacing = 0.0165", "", "Got elements, angles"),
        ("16", "16.5", "elements must be a whole number"),
        ("16", "1000000000", "at most 2048"),
        ("30:12", "300:12", "within ±90"),
        ("30:12", "30", "first:last:count"),
        ("version = 1", "version = 3", "upgrade"),
        ("16", "16\ngains_real = [1, 1]\ngains_imag = [0, 0]", "gains must number 16"),
        ("16", "16\ngains_real = [1, 1]", "gains_imag must be"),
        ("16", "16\nnoise = -1", "noise must be"),
    ],
)
def test_bad_toml_is_named(old, new, message, tmp_path):
    (tmp_path / "r.toml").write_text(VERSION_1.replace(old, new, 1))
    with pytest.raises(ValueError, match=message):
        Radar.from_toml(tmp_path / "r.toml")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("wavelength", "prt"), [(5.6, 1e-3), (25, 1.5e-3), (66, 0.5), (100, 0.01)])
def test_long_waves_are_real(wavelength, prt):
    radar = Radar(wavelength=wavelength, prt=prt, elements=8, spacing=wavelength / 2, angles=[0, 9])
    assert radar.nyquist == wavelength / (4 * prt)


@pytest.mark.parametrize(
    ("wavelength", "prt", "message"),
    [(8.6, 2e-4, "8.6 mm is 0.0086"), (0.05, 1200, "seconds between"), (0.1, 1e-6, "sample")],
)
def test_an_absurd_nyquist_velocity_is_named(wavelength, prt, message):
    with pytest.warns(UserWarning, match=f"Nyquist velocity.*{message}"):
        Radar(wavelength=wavelength, prt=prt)


@pytest.mark.parametrize("kept", [np.arange(16), [0, 1, 4, 6, 11, 13]])
def test_grating_lobes_are_warned_of(kept):
    array = {**TIMING, "positions": 0.0318 * np.array(kept)}
    with pytest.warns(UserWarning, match="angles -30° and 30° are grating lobes"):
        a = Radar(**array, angles=[-30, 0, 10, 30]).steering
    np.testing.assert_allclose(a[:, 0], a[:, 3])
    with warnings.catch_warnings(action="error"):
        Radar(**array, angles="-25:25:30")
        Radar(**TIMING, positions=normal(0, 16).real / 4, angles="-80:80:200")
