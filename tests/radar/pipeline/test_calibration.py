from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from helpers import BEAM, PAWR, db, normal

from cvxpsd import Radar, calibrate, estimate, simulate

RADAR = replace(PAWR, elements=32, angles="-15:30:28")


def recorded(**flaws):
    iq, truth = simulate(RADAR, gates=60, continuous=True, flaws=flaws)
    return iq, (10 ** (truth.gain_db / 20) * np.exp(1j * np.deg2rad(truth.gain_phase))).values


def left(found, true):
    """The rms error, apart from a common gain and a tilt."""
    index = np.flatnonzero(found)
    ratio = found[index] / true[index]
    phase = np.unwrap(np.angle(ratio))
    return np.hypot(
        np.log(abs(ratio)).std(), (phase - np.polyval(np.polyfit(index, phase, 1), index)).std()
    )


@pytest.mark.parametrize("degrees", [0.001, 10, 30])
def test_gains_and_noise_are_learnt(degrees):
    iq, gains = recorded(gains=degrees)
    found = calibrate(iq, RADAR)
    assert left(found.gains, gains) < 0.025
    assert abs(db(found.noise / 2.5)) < 0.3
    assert np.median(abs(found.gains)) == pytest.approx(1)
    assert abs(np.polyfit(np.arange(32), np.angle(found.gains), 1)[0]) < 2e-3


def test_bad_elements_are_found_and_then_cost_nothing():
    iq, gains = recorded(gains=5, inverted=1, weak=1, noisy=1, spikes=1, clutter=50, offsets=30)
    iq[:, 7] = np.nan
    found = calibrate(iq, RADAR, clutter=True)
    assert (found.gains == 0).sum() == 2 and found.gains[7] == 0
    assert left(found.gains, gains) < 0.03
    spectra = estimate(iq[28:32], found, clutter=True)
    assert (spectra.dead_elements == 2).all() and not spectra.gain_error.any()


def test_phases_that_are_anything_are_learnt_with_a_warning():
    gains = np.exp(10j * normal(0, 32).real)
    with pytest.warns(UserWarning, match="pointing is lost"):
        found = calibrate(recorded(gains=0.001)[0] * gains[:, None], RADAR)
    assert left(found.gains, gains) < 0.03


def test_a_calibrated_radar_stays_as_it_is_and_a_lazy_array_is_read():
    iq = xr.DataArray(recorded(gains=10)[0], dims=("gate", "element", "pulse"))
    once = calibrate(iq, RADAR)
    assert left(calibrate(iq.chunk(gate=7), once).gains, once.gains) < 0.01


@pytest.mark.parametrize(
    ("iq", "radar", "message"),
    [
        (normal(0, 50, 32, 32), RADAR, "too little echo"),
        (simulate(RADAR, power=0.03, velocity=3, width=2, gates=3)[0], RADAR, "too little echo"),
        (np.zeros((5, 32, 32)), RADAR, "too little echo"),
        (np.full((5, 32, 32), np.nan), RADAR, "6 working elements"),
        (normal(0, 50, 32), BEAM, "array of 6 elements"),
        (recorded(gains=1)[0][:, np.argsort(normal(0, 32).real)], RADAR, "order"),
    ],
)
def test_data_that_cannot_calibrate_are_refused(iq, radar, message):
    with pytest.raises(ValueError, match=message):
        calibrate(iq, radar)


def test_a_real_array_keeps_its_three_targets(data):
    with np.load(data / "openradar_mmwave_array.npz") as file:
        iq, timing = file["iq"], {"wavelength": file["wavelength_m"], "prt": file["prt_s"]}
    radar = Radar(**timing, elements=8, spacing=timing["wavelength"] / 2, angles="-60:60:61")
    radar = calibrate(iq, radar)
    assert radar.noise == pytest.approx(48, rel=0.1) and abs(radar.gains - 1).max() < 0.2
    found = estimate(iq[60], radar)
    for angle, hertz in ((12, -425), (0, 0), (-8, 297)):
        band = found.psd.sel(frequency=slice(hertz - 140, hertz + 140))
        assert abs(band[band.argmax(...)].angle - angle) <= 4
    assert found.status == 0
