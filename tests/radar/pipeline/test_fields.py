"""One row in the table of fields is enough for the Dataset, dual PRF, CfRadial and the plots."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from helpers import BEAM

from cvxpsd import Radar, estimate, plot, simulate, to_cfradial
from cvxpsd.radar.method import Estimate
from cvxpsd.radar.pipeline import fields
from cvxpsd.radar.pipeline.fields import VELOCITY, CfRadial, Display, Field


@pytest.fixture
def band(monkeypatch):
    """A new moment, which is one cycle per pulse."""
    field = Field(
        "band",
        "the whole band",
        VELOCITY,
        prt_power=-1,
        cfradial=CfRadial("BAND", "whole_band", "meters_per_second"),
        display=Display("Band (m/s)", "NWS_SPW"),
    )
    monkeypatch.setattr(fields, "_STORED", [*fields._STORED, field])
    monkeypatch.setitem(fields.FIELDS, "band", field)
    monkeypatch.setitem(fields.DISPLAYS, "band", field.display)
    moments = Estimate.moments

    def with_band(self, gates, spectra):
        return moments(self, gates, spectra) | {"band": np.ones(spectra.shape[:2])}

    monkeypatch.setattr(Estimate, "moments", with_band)


def test_a_new_field_reaches_every_output(band, tmp_path):
    intervals = BEAM.prt * np.array([1, 1.5, 1, 1.5])
    coords = {"ray_prt": ("ray", intervals), "azimuth": ("ray", [0, 1, 2, 3.0])}
    coords["range"] = "gate", [100.0, 200.0]
    iq = simulate(BEAM, rays=4, gates=2, power=1000, velocity=1, width=1)[0]
    spectra = estimate(xr.DataArray(iq, coords, ("ray", "gate", "pulse")), BEAM, "fourier")
    assert spectra.band.units == "m s-1"
    np.testing.assert_allclose(spectra.band[:, 0, 0], BEAM.wavelength / (2 * intervals))
    to_cfradial(spectra, tmp_path / "sweep.nc")
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "sweep.nc").BAND, spectra.band[..., 0])
    colour_bar = plot.plan_position(spectra, moment="band").figure.axes[1]
    assert colour_bar.get_ylabel() == "Band (m/s)"


def test_a_result_has_every_stored_field_if_it_can():
    radar = replace(BEAM, polarizations="HV")
    spectra = estimate(simulate(radar)[0], radar)
    derived = {"reflectivity", "total_reflectivity", "clutter_correction"}
    assert set(fields.FIELDS) - set(spectra) == derived
    assert spectra.rhohv_error.notnull().all()


def test_a_series_with_no_wavelength_has_no_velocity_in_any_name_or_unit():
    spectra = estimate(simulate(BEAM)[0], Radar(prt=BEAM.prt))
    assert "veloc" not in repr([(name, each.attrs) for name, each in spectra.variables.items()])
    assert spectra.spectrum_width_error.units == spectra.mean_frequency.units == "Hz"
