import numpy as np
import pytest
from helpers import BEAM, PAWR, SMALL, TIMING, bias, db, nmae, normal, stacked

from cvxpsd import Radar, estimate, simulate
from cvxpsd.model.window import dft, taper
from cvxpsd.radar.methods.debiased.whittle import Whittle
from cvxpsd.radar.preprocessing.array import Array
from cvxpsd.radar.preprocessing.clutter import polynomial_basis
from cvxpsd.radar.preprocessing.gate import Gate

UP = np.linspace(0, 1, 110)
WIDE = Radar(**TIMING, elements=8, spacing=0.0159, angles="-60:60:41")
UNEVEN = Radar(**TIMING, mixing=SMALL.steering * (1 + 0.2 * normal(0, 16, 1)))


@pytest.mark.parametrize("radar", [SMALL, UNEVEN])
def test_the_likelihoods_terms_match_dense_algebra(radar):
    y, a = 5 * normal(0, 2, 16, 40), radar.steering[:, ::2]
    whittle = Whittle(stacked(y[None], a)[0], noise=1)
    spectrum = abs(normal(1, 6, 40)) ** 4
    p, q = whittle.fit(spectrum)
    for k in range(40):
        weights = np.linalg.solve((a * spectrum[:, k]) @ a.conj().T + np.eye(16), a).conj()
        np.testing.assert_allclose(p[:, k], (abs(dft(y)[..., k] @ weights) ** 2).mean(axis=0))
        np.testing.assert_allclose(q[:, k], (weights * a).sum(axis=0).real)


def test_the_whittle_weights_follow_the_noise_that_a_clutter_filter_leaves():
    valid, window = np.arange(15) % 7 != 3, taper("hamming", 15)
    series = polynomial_basis(valid, 2)
    gate = Gate(Array(np.ones((1, 1))), np.zeros((1, 1, 15)), valid[None], window, np.array(2))
    rows = dft((np.eye(15) - series @ series.T) * gate.taper[0]).T
    passed = (abs(rows) ** 2).sum(axis=1)
    np.testing.assert_allclose(Whittle(gate, 1).weight * np.mean(gate.taper**4), passed)


SCENES = {
    "storm": {},
    "two winds": {"scene": "two-winds"},
    "layers": {
        "power": 300 * (np.sin(14 * UP) > 0),
        "velocity": np.where(UP < 0.4, -8, 9),
        "width": 2,
    },
    "50 dB": {"power": 10 ** (5 * UP - 1), "velocity": 20 * UP - 10, "width": 2},
}


@pytest.mark.parametrize("scene", SCENES)
def test_it_beats_the_papers_estimator_with_the_right_power(scene):
    runs = [simulate(PAWR, 64, seed=seed, **SCENES[scene]) for seed in range(3)]
    found = [(estimate(iq, PAWR), estimate(iq, PAWR, "convex"), truth) for iq, truth in runs]
    assert np.mean([nmae(a, truth) / nmae(b, truth) for a, b, truth in found]) < 0.65
    assert abs(np.mean([bias(a, truth) for a, _, truth in found])) < 0.5
    assert all(abs(db(a.noise / 2.5)) < 0.5 for a, _, _ in found)


def test_weak_sources_survive_beside_strong_ones():
    iq, truth = simulate(PAWR, 64, **SCENES["50 dB"])
    found = estimate(iq, PAWR)
    assert np.sqrt(np.mean(db(found.power / truth.power) ** 2)) < 1.5
    assert abs(found.mean_velocity - truth.mean_velocity).max(skipna=False) < 1


@pytest.mark.parametrize("radar", [BEAM, SMALL, WIDE, UNEVEN], ids=repr)
@pytest.mark.parametrize(
    ("pulses", "options"),
    [(16, {}), (63, {"window": "hann"}), (128, {"segments": 4, "window": "hamming"}), (4096, {})],
)
def test_any_array_length_and_window(radar, pulses, options):
    segments, runs = options.get("segments", 1), 2 if pulses > 200 else 30
    ratios, errors = [], []
    for seed in range(runs):
        iq, truth = simulate(radar, pulses, segments=segments, seed=seed)
        found = estimate(iq, radar, **options)
        ratios.append(10 ** (bias(found, truth) / 10))
        errors.append([nmae(found, truth), nmae(estimate(iq, radar, "fourier", **options), truth)])
    assert abs(db(np.mean(ratios))) < 1
    assert np.less(*np.mean(errors, axis=0))


def power_of_a_line_on_a_broad_echo(pulses, gates):
    """In the three bins about it. The line has 100, and the echo little."""
    iq, _ = simulate(BEAM, pulses, power=100, velocity=0, width=5, gates=gates)
    cycles = pulses * 25 // 128
    line, k = 10 * np.exp(2j * np.pi * cycles / pulses * np.arange(pulses)), pulses // 2 + cycles
    psd = estimate(iq + line, BEAM, workers=1).psd.values[:, 0]
    return psd[:, k - 1 : k + 2].sum(axis=1) / (pulses * BEAM.prt)


@pytest.mark.filterwarnings("ignore:.*do not fit")
@pytest.mark.parametrize("pulses", [512, 128])
def test_a_narrow_line_stays_narrow_and_in_place_on_a_broad_one(pulses):
    assert (power_of_a_line_on_a_broad_echo(pulses, 120) > 50).mean() > 0.85


@pytest.mark.filterwarnings("ignore:.*do not fit")
@pytest.mark.parametrize("pulses", [128, 512])
def test_that_line_keeps_its_power(pulses):
    assert np.median(power_of_a_line_on_a_broad_echo(pulses, 120)) == pytest.approx(100, rel=0.08)


def test_the_order_of_the_angles_does_not_matter():
    order, iq = np.random.default_rng(0).permutation(12), simulate(SMALL)[0]
    shuffled = Radar(**TIMING, elements=16, spacing=0.0165, angles=SMALL.angles[order])
    np.testing.assert_allclose(
        estimate(iq, shuffled).power, estimate(iq, SMALL).power[order], rtol=1e-3
    )


@pytest.mark.parametrize("velocity", [0, 8])
@pytest.mark.parametrize("clutter_width", [0, 0.25])
@pytest.mark.parametrize("pulses", [32, 256])
def test_weather_is_recovered_from_under_clutter(pulses, clutter_width, velocity):
    iq, truth = simulate(PAWR, pulses, power=100, velocity=velocity, width=2)
    iq += simulate(PAWR, pulses, power=1e6 * (UP < 0.3), velocity=0, width=clutter_width, seed=1)[0]
    found, truth = (x.isel(source=UP < 0.3) for x in (estimate(iq, PAWR, clutter=True), truth))
    assert abs(bias(found, truth)) < 2
    assert abs(found.mean_velocity.mean() - velocity) < 0.5
    assert abs(found.spectrum_width.mean() - 2) < 0.5


def test_the_clutter_option_leaves_a_clean_gate_alone():
    iq = simulate(PAWR, power=100, velocity=8, width=2)[0]
    filtered, plain = (estimate(iq, PAWR, "fourier", clutter=each) for each in (True, False))
    np.testing.assert_array_equal(filtered.psd, plain.psd)

    # The default always filters, and restores what it took.
    filtered, plain = (estimate(iq, PAWR, clutter=each) for each in (True, False))
    for name in "mean_velocity", "spectrum_width":
        assert abs(filtered[name] - plain[name]).mean() < 0.5 * plain[f"{name}_error"].mean()


def test_the_three_targets_of_a_real_recording(data):
    with np.load(data / "openradar_mmwave_array.npz") as file:
        iq, wavelength, prt = file["iq"][60], file["wavelength_m"], file["prt_s"]
    radar = Radar(
        wavelength=wavelength, prt=prt, elements=8, spacing=wavelength / 2, angles="-60:60:61"
    )
    found = estimate(iq, radar)
    for angle, hertz in ((12, -425), (0, 0), (-8, 297)):
        band = found.psd.sel(frequency=slice(hertz - 140, hertz + 140))
        peak = band[band.argmax(...)]
        assert abs(peak.angle - angle) <= 4
        assert abs(peak.frequency - hertz) < 45
    assert abs(db(found.power.sum() / np.mean(abs(iq) ** 2))) < 0.5
