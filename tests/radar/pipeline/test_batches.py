"""Gates go through together, whatever each has lost, and none affects another."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from helpers import BEAM, SMALL

from cvxpsd import estimate, simulate
from cvxpsd.radar.parametric import estimator
from cvxpsd.radar.pipeline import process

RADARS = {
    "beam": BEAM,
    "array": SMALL,
    "staggered": replace(BEAM, prt=[2e-3, 3e-3]),
    "alternating": replace(BEAM, polarizations="HVHV"),
}


def damaged(radar, pulses):
    """Twelve gates, with clutter of many strengths, and holes and spikes in many places."""
    flaws = [{"clutter": 6 * i, "spikes": i % 3} for i in range(12)]
    iq = np.array([simulate(radar, pulses, seed=i, flaws=each)[0] for i, each in enumerate(flaws)])
    iq[3, ..., 7], iq[4, ..., 10:18], iq[8] = np.nan, 0, 0
    return iq


@pytest.mark.parametrize(
    "options",
    [{}, {"clutter": True}, {"clutter": True, "noise": 1.0, "segments": 2}],
    ids=["plain", "clutter", "segments"],
)
@pytest.mark.parametrize(
    ("name", "method"),
    [(name, method) for name in RADARS for method in ("refined", "pulse-pair")]
    + [("beam", "fourier"), ("array", "fourier")],
)
def test_a_gate_does_not_depend_on_its_batch(name, method, options):
    radar = RADARS[name]
    iq = damaged(radar, 64)
    if name == "array":
        iq[9] = simulate(radar, 64, flaws={"gains": 10})[0]
    together = estimate(iq, radar, method, workers=1, **options)
    for i, gate in enumerate(iq):
        alone = estimate(gate, radar, method, **options)
        xr.testing.assert_allclose(together.isel(gate=i), alone, rtol=1e-3, atol=1e-6)


def test_nor_does_a_long_dwell_whose_holes_are_in_different_blocks():
    iq = simulate(BEAM, 256, gates=4)[0]
    iq[0, 5], iq[1, 9], iq[2, 200] = np.nan, np.nan, np.nan
    alone = [estimate(gate, BEAM).psd for gate in iq]
    np.testing.assert_allclose(estimate(iq, BEAM, workers=1).psd, alone, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("name", ["beam", "staggered"])
def test_holes_and_clutter_orders_do_not_split_a_batch(name, monkeypatch):
    sizes, measure = [], process.measure

    def counted(job, channels, *others):
        sizes.append(len(channels[0].y))
        return measure(job, channels, *others)

    monkeypatch.setattr(process, "measure", counted)
    iq = np.delete(damaged(RADARS[name], 64), [4, 8], axis=0)
    found = estimate(iq, RADARS[name], clutter=True, workers=1)
    assert len(set(found.clutter_order.values)) > 1
    assert len(set(found.missing_pulses.values)) > 1
    assert sizes == [10]


def test_a_failure_of_the_algebra_costs_one_gate_alone(monkeypatch):
    iq = simulate(BEAM, 32, gates=7, power=100, velocity=5, width=2).iq
    whole = estimate(iq, BEAM, workers=1)
    refit = estimator.with_rough_gates_refitted

    def failing(posterior, gates, *others):
        if (gates.y[:, 0, 0, 0] == iq[4, 0]).any():
            raise np.linalg.LinAlgError
        return refit(posterior, gates, *others)

    monkeypatch.setattr(estimator, "with_rough_gates_refitted", failing)
    spectra = estimate(iq, BEAM, workers=1)
    assert list(spectra.status.values) == [0, 0, 0, 0, 3, 0, 0]
    others = spectra.status == 0
    np.testing.assert_allclose(spectra.power[others], whole.power[others], rtol=1e-3)
