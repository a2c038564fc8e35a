"""Each field that is used means what iwrf_data.h says."""

import io

import numpy as np
import pulse_files as files
import pytest
from pulse_files import IQ, packet, pulse_packets, settings_packets

from cvxpsd import Radar, read_volume
from cvxpsd.radar import toml
from cvxpsd.radar.io.writers.iwrf import write_iwrf

PULSES = np.arange(32)


def keys(iq):
    return toml.parse(iq.attrs["radar"])


@pytest.mark.parametrize(
    ("calibration", "key", "value"),
    [
        ({"zdr_correction": -0.8}, "zdr_offset", -0.8),
        ({"system_phidp": 40}, "phidp_offset", -40),
        ({"dbz_correction": 2.5}, "constant", -40 + 10 + 2.5),
        ({"dbz_correction": -9999}, "constant", -40 + 10),
        ({"base_h": -9999}, "constant", 68 - 36),
        ({"base_h": -9999, "constant_h": -9999}, "constant", None),
        ({"zdr_correction": -9999}, "zdr_offset", None),
        ({"noise_h": -9999}, "noise", None),
    ],
    ids=str,
)
def test_the_calibration(load, calibration, key, value):
    iq = load(settings_packets(calibration=calibration), *pulse_packets(), pulses=32)
    assert keys(iq).get(key) == value


def test_the_writer_puts_the_calibration_where_the_format_has_it():
    radar = Radar(
        wavelength=0.1, prt=1e-3, polarizations="HV", noise=1, zdr_offset=2, phidp_offset=9
    )
    write_iwrf(file := io.BytesIO(), radar, [np.ones((1, 2, 4))], 1, np.ones(1))
    calibration = np.frombuffer(file.getvalue(), "<f4", 128, 512)
    assert calibration[[212 // 4, 224 // 4]].tolist() == [2, -9]


def test_the_saturation_power_scales_packed_samples(load):
    ones = np.full((32, 2, 5, 2), 0xE000, "<u2")
    parts = packet(files.RVP8, saturation=8), *pulse_packets(body=ones, encoding=4)
    np.testing.assert_allclose(load(settings_packets(), *parts, pulses=32).real, 10**0.4, rtol=1e-6)


@pytest.mark.parametrize(
    ("in_the_pulse", "wanted"),
    [({"first": 90}, [90, 240]), ({"spacing": 60}, [500, 560]), ({"first": -9999}, [500, 650])],
)
def test_each_of_a_pulses_ranges_may_be_unset(load, in_the_pulse, wanted):
    iq = load(settings_packets(), *pulse_packets(**in_the_pulse), pulses=32)
    assert iq["range"].values[:2].tolist() == wanted


def test_a_missing_angle_is_left_out_of_the_mean(load):
    azimuth = np.where((PULSES == 3) | (PULSES >= 16), -9999, 120)
    iq = load(settings_packets(), *pulse_packets(azimuth=azimuth, elevation=359.5), pulses=16)
    np.testing.assert_allclose([iq.azimuth, iq.elevation], [[120, np.nan], [-0.5, -0.5]])


@pytest.mark.parametrize("kind", [0x77770012, 0x77770112, 0x777702F0, files.SEGMENT])
def test_other_packets_are_passed_over(load, kind):
    pulses = pulse_packets()
    iq = load(settings_packets(), *pulses[:9], packet(kind), *pulses[9:], pulses=32)
    np.testing.assert_allclose(iq[0].T.transpose(), IQ[:32].T, rtol=1e-6)


@pytest.mark.parametrize(
    ("processing", "transmitter", "sent", "channels"),
    [
        ({"mode": 1}, None, "H", [0]),
        ({"mode": 7}, None, "H", [0]),
        ({"mode": 8}, None, "V", [1]),
        ({"mode": 10}, None, "V", [0]),
        ({"mode": 2}, None, "HVHV", [0, 0]),
        ({"mode": 3}, None, "HVHV", [0, 0]),
        ({"mode": 4}, None, "HVHV", [0, 1]),
        ({"mode": 9}, None, "HHVV", [0, 0, 1, 1]),
        ({"mode": 0, "pol_mode": 1}, None, "H", [0]),
        ({"mode": 0, "pol_mode": 2}, None, "V", [1]),
        ({"mode": 0, "pol_mode": 3}, None, "HVHV", [0, 0]),
        ({"mode": 0}, None, "HVHV", [0, 1]),
        ({"mode": 0}, {"v_on": 0}, "H", [0]),
        ({"mode": 5}, {"mode": 8}, "V", [1]),
    ],
    ids=str,
)
def test_the_co_polar_channel_is_read_in_each_mode(load, processing, transmitter, sent, channels):
    copolar = np.resize(channels, 33)
    body = (IQ[:33] * np.where(np.arange(2) == copolar[:, None], 1, 0.05)[..., None]).astype("<c8")
    is_h = np.resize([letter == "H" for letter in sent], 33).astype(int)
    first = len(sent) > 1  # so that the file starts in the middle of a turn
    parts = [packet(files.XMIT, **transmitter)] if transmitter else []
    parts += pulse_packets(33, body=body, sent=is_h)[first:]
    iq = load(settings_packets(**processing), *parts, pulses=28)
    wanted = np.arange(28) + first * len(channels)
    np.testing.assert_allclose(iq[0].T, IQ[wanted, copolar[wanted]], rtol=1e-6)
    assert keys(iq).get("polarizations", "H") == sent
    if sent == "V":
        assert (keys(iq)["noise"], keys(iq)["constant"]) == (pytest.approx(10**-0.7), -42 + 7)


def test_switched_receivers_are_switched_back(load):
    body = np.where(PULSES[:, None, None] % 2, IQ[:32], IQ[:32, ::-1]).astype("<c8")
    iq = load(settings_packets(mode=6), *pulse_packets(body=body, sent=PULSES % 2), pulses=32)
    np.testing.assert_allclose(iq[0], IQ[:32].T, rtol=1e-6)
    with pytest.raises(ValueError, match="switched receivers, and it does not record"):
        load(settings_packets(mode=6), *pulse_packets(), pulses=32)


@pytest.mark.parametrize("way", ["gates", "burst_arg", "burst_arg_diff", "bursts", "code", "done"])
def test_a_phase_code_is_taken_out(load, way):
    degrees = np.cumsum(PULSES**2 * 22.5) % 360  # SZ(8/64)
    turn = np.exp(1j * np.radians(degrees))[:, None, None]
    body, before = IQ[:32] * (1 if way == "done" else turn), []
    fields = {
        "gates": {"burst": 1},
        "burst_arg": {"burst_arg": degrees},
        "burst_arg_diff": {"burst_arg_diff": -np.diff(degrees, prepend=0)},
        "done": {"burst_arg": degrees, "cohered": 1},
    }
    if way == "gates":
        body = np.concatenate([np.broadcast_to(3 * turn, (32, 2, 1)), body], axis=2)
    parts = pulse_packets(body=body.astype("<c8"), number=PULSES + 5, **fields.get(way, {}))
    if way == "bursts":
        parts = [packet(files.BURST, number=i + 5, phase=degrees[i]) + parts[i] for i in PULSES]
    if way == "code":
        before = [packet(files.CODE, length=32, phases=degrees.repeat(2))]
    iq = load(settings_packets(phase_mode=3), *before, *parts, pulses=32)
    np.testing.assert_allclose(iq[0], IQ[:32].T, rtol=1e-5)


@pytest.mark.parametrize(("mode", "name"), [(2, "a random phase"), (3, r"SZ\(8/64\)")])
def test_a_phase_code_that_is_not_recorded_is_refused(load, mode, name):
    with pytest.raises(ValueError, match=f"{name}.* does not record their phases"):
        load(settings_packets(phase_mode=mode), *pulse_packets(), pulses=32)


def test_two_radars_keep_their_own_settings_and_pulses(load):
    heads = [settings_packets(radar=n, info={"wavelength": 10 / n}, dwell=16) for n in (1, 2)]
    first, second = pulse_packets(radar=1), pulse_packets(body=IQ[32:].astype("<c8"), radar=2)
    parts = *heads, *(a + b for a, b in zip(first, second, strict=True))
    with pytest.warns(UserWarning, match="several radars.*radar_id 2"):
        assert len(load(*parts, reader=read_volume).children) == 1
    for mode in 0, 1:
        iq = load(*parts, mode=mode)
        assert keys(iq)["wavelength"] == 0.1 / (mode + 1)
        np.testing.assert_allclose(iq[0], IQ[32 * mode :][:16].T, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "key", "values"),
    [
        ({"calibration": {"zdr_correction": 0.7}}, "zdr_offset", [0.5, 0.7]),
        ({"calibration": {"system_phidp": 35}}, "phidp_offset", [-30, -35]),
        ({"info": {"wavelength": 11}}, "wavelength", [0.1, 0.11]),
        ({"calibration": {"noise_h": -10.1}}, "constant", [-30]),
    ],
    ids=str,
)
def test_settings_that_change_apply_from_then_on(load, change, key, values):
    pulses = pulse_packets()
    parts = settings_packets(), *pulses[:16], settings_packets(**change), *pulses[16:]
    volume = load(*parts, reader=read_volume, pulses=16)
    assert [keys(sweep.iq)[key] for sweep in volume.children.values()] == values


def test_a_calibration_signal_gets_a_warning(load):
    with pytest.warns(UserWarning, match="during a calibration"):
        load(settings_packets(cal_type=5), *pulse_packets(), pulses=32)
