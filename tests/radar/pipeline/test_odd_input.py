from dataclasses import replace

import dask.array
import numpy as np
import pytest
import xarray as xr
from helpers import BEAM, SMALL, normal

from cvxpsd import Radar, estimate, plot, simulate, to_cfradial, unfold, velocity_distribution

RAIN = {"power": 250, "velocity": 5, "width": 1.6}


@pytest.mark.filterwarnings("ignore:.* gates (do not fit|had too few)")
@pytest.mark.parametrize("radar", [BEAM, SMALL], ids=repr)
@pytest.mark.parametrize("size", [1e-300, 1e-160, 1e160])
def test_one_absurd_gate_costs_the_others_nothing(radar, size):
    iq = simulate(radar, gates=3, **RAIN).iq
    usual = estimate(iq, radar, workers=1)
    iq[0] *= size
    np.testing.assert_allclose(estimate(iq, radar, workers=1).power[1:], usual.power[1:], rtol=1e-6)


@pytest.mark.parametrize("prt", [4e-4, [4e-4, 6e-4]])
def test_a_pure_tone(prt):
    times = np.cumsum([0, *np.resize(prt, 63)])
    found = estimate(
        3 * np.exp(-4j * np.pi / BEAM.wavelength * 7.3 * times), replace(BEAM, prt=prt)
    )
    moments = [
        found[name].item() for name in ("power", "mean_velocity", "spectrum_width", "status")
    ]
    np.testing.assert_allclose(moments, [9, 7.3, 0, 0], atol=0.1)


def test_one_more_pulse_changes_little():
    iq = simulate(BEAM, 513, gates=60, power=2.5, velocity=5, width=0.4).iq
    fewer, more = (estimate(iq[:, :count], BEAM, workers=1).spectrum_width for count in (512, 513))
    assert abs(more - fewer).median() < 0.02
    assert abs(more - 0.4).mean() < 1.3 * abs(fewer - 0.4).mean()


def test_a_labelled_noise_goes_to_the_gate_with_its_label():
    iq = xr.DataArray(simulate(BEAM, gates=3, **RAIN).iq, {"gate": [10, 20, 30]}, ("gate", "pulse"))
    noise = xr.DataArray([9, 3, 2.5, 2], {"gate": [40, 30, 20, 10]})
    assert estimate(iq, BEAM, noise=noise).noise.values.tolist() == [2, 2.5, 3]
    with pytest.raises(ValueError, match="one value for each label of iq's 'gate'"):
        estimate(iq, BEAM, noise=noise[:3])


def test_a_series_with_no_wavelength_has_its_moments_in_hertz(run, tmp_path):
    series = 10 * np.exp(2j * np.pi * 0.1 * np.arange(64)) + normal(0, 64)
    found = estimate(series, Radar(prt=1e-3))
    assert found.mean_frequency.item() == pytest.approx(100, abs=1)
    assert found.spectrum_width.units == "Hz" and not {"velocity", "mean_velocity"} & set(
        found.variables
    )
    assert plot.spectrum(found, details=True).get_xlabel() == "Frequency (Hz)"
    for needs_one in unfold, velocity_distribution, lambda x: to_cfradial(x, tmp_path / "x.nc"):
        with pytest.raises(ValueError, match="needs a wavelength"):
            needs_one(found)

    np.save("one.npy", series), np.save("many.npy", [series] * 3)
    status, out, _ = run("estimate", "one.npy", "--prf", "1000", "--plot", "one.png")
    assert status == 0 and "mean Hz" in out
    assert (
        run("estimate", "many.npy", "--prf", "1000", "-o", "many.zarr", "--plot", "many.png")[0]
        == 0
    )


def test_a_result_that_is_too_large_is_refused_unless_it_is_lazy():
    iq = np.broadcast_to(np.ones(64, complex), (10**7, 64))
    with pytest.raises(ValueError, match="limit is 4 GiB; give iq in Dask's chunks"):
        estimate(iq, BEAM)
    assert estimate(dask.array.from_array(iq, (10**6, 64), name=False), BEAM).psd.chunks
