"""Today's results beside those that release 0.2.0 gave for the same gates.

`python tests/test_regression.py` stores the results of whichever cvxpsd it imports.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import BEAM, PAWR, SMALL

from cvxpsd import estimate, simulate

pytestmark = pytest.mark.fixed_seed

STORED = Path(__file__).with_name("regression-0.2.0.npz")
NAMES = "psd", "power", "mean_velocity", "spectrum_width", "noise", "status"
STAGGERED = [4e-4, 6e-4]
RAIN = {"power": 300, "velocity": 7, "width": 2}

# name: the radar, then the keywords of simulate and of estimate
CASES = {
    "storm": (PAWR, {}, {}),
    "two winds": (PAWR, {"scene": "two-winds", "continuous": True}, {}),
    "flawed": (PAWR, {"continuous": True, "flaws": {"gains": 5, "spikes": 1, "outside": 40}}, {}),
    "small array": (SMALL, {"pulses": 64, "gates": 4, **RAIN}, {}),
    "clutter": (SMALL, {"gates": 4, "flaws": {"clutter": 60}, **RAIN}, {"clutter": True}),
    "staggered array": (replace(SMALL, prt=STAGGERED), {"gates": 2, **RAIN}, {}),
    "beam": (BEAM, {"gates": 12, **RAIN}, {}),
    "long beam": (BEAM, {"pulses": 1024, "gates": 3, **RAIN}, {}),
    "staggered beam": (replace(BEAM, prt=STAGGERED), {"gates": 8, **RAIN}, {}),
    "H and V": (replace(BEAM, polarizations="HV"), {"gates": 8, **RAIN}, {}),
    **{
        method: (SMALL, {"flaws": {"zeros": 2}}, {"method": method})
        for method in ("debiased", "convex", "l1", "group", "mmse", "capon", "fourier")
    },
}


def run(case):
    radar, scene, settings = CASES[case]
    iq, truth = simulate(radar, **scene)
    return estimate(iq, radar, workers=1, **settings), truth


@pytest.mark.parametrize("case", ["convex", "l1", "group", "mmse", "capon", "fourier"])
def test_the_other_methods_are_unchanged(case):
    found, _ = run(case)
    with np.load(STORED) as stored:
        for name in NAMES:
            before = stored[f"{case}: {name}"]
            np.testing.assert_allclose(found[name], before, atol=1e-3 * np.nanmax(abs(before)))


def test_debiased_is_as_accurate():
    """Its early passes are rough on purpose, so its answer moves with where the solver stops."""
    found, truth = run("debiased")
    with np.load(STORED) as stored:
        now, before = (abs(psd - truth.psd).sum() for psd in (found.psd, stored["debiased: psd"]))
    assert now < 1.02 * before


def test_the_default_is_about_as_accurate_on_gaussian_echoes():
    """The release assumed that shape, so these gates suit it best.

    A case is judged by its median gate. With so few, one whose periodogram happens to look like
    separate lines would decide the mean.
    """
    ratios = []
    with np.load(STORED) as stored:
        for case in [name for name in CASES if "method" not in CASES[name][2]]:
            found, truth = run(case)
            now, before = (
                abs(psd - truth.psd).sum(("source", "frequency"))
                for psd in (found.psd, stored[f"{case}: psd"])
            )
            ratios.append(float(np.median(now / before)))
            np.testing.assert_array_equal(found.status, stored[f"{case}: status"])
    assert np.mean(ratios) < 1.1 and max(ratios) < 1.4


if __name__ == "__main__":
    results = {case: run(case)[0] for case in CASES}
    np.savez_compressed(
        STORED,
        **{
            f"{case}: {name}": found[name].values.astype(np.float32)
            for case, found in results.items()
            for name in NAMES
        },
    )
