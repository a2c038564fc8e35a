"""Cones at full size beside the conic solvers, and where the penalty matters in "debiased"."""

import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr

import cvxpsd
from cvxpsd import TV, Custom
from reference.bench.solver import SMALL, arguments, best_step, distance, problem, run_algorithm1
from reference.bench.tools import table, timed
from reference.comparison import RADAR, storm

_PULSES = 256
SIXTEEN = cvxpsd.Radar(wavelength=0.0318, prt=4e-4, elements=16, spacing=0.0165, angles="-40:40:10")


def _cone_rows() -> Iterator[list]:
    import cvxpy as cp

    lam = arguments(SMALL)[2]
    # Clarabel factors a semidefinite cone densely, which at this size has 10,153 rows.
    for name, term, peer in (
        ("Entropy", 0.1 * lam * Custom(lambda s: -cp.sum(cp.entr(s))), "clarabel"),
        ("Nuclear norm", 10 * lam * Custom(cp.normNuc), "scs"),
    ):
        ours, seconds = timed(lambda term=term: problem(SMALL, term).solve(), 2)
        with warnings.catch_warnings(action="ignore"):
            other, longer = timed(lambda term=term, peer=peer: problem(SMALL, term).solve(peer))
        figures = f"{longer:.1f}", f"{longer / seconds:.0f}"
        apart = f"{distance(ours.sigma, other.sigma):.1e}"
        yield [name, ours.iterations, f"{seconds:.2f}", f"{peer}, {other.status}", *figures, apart]


def _tgv(iq: np.ndarray, radar: cvxpsd.Radar, ratio: float) -> xr.Dataset:
    return cvxpsd.estimate(iq, radar, "debiased", smoothness=cvxpsd.TGV(ratio))


def _scenes() -> dict[str, dict]:
    """Shapes that are built from many narrow peaks."""
    along, sources = np.linspace(-1, 1, 60)[:, None], np.linspace(0, 1, SIXTEEN.shape[1])
    band = {"velocity": 9 * along + 14 * sources - 7, "width": 0.15}
    return {
        "Storm": {},
        "Flat bands": band | {"power": 2 + 0 * along},
        "Ramps that end in an edge": band | {"power": (1.6 + along) ** 2},
        "A line on a broad echo": {
            "power": [[30], [100]],
            "velocity": [0 * sources, 14 * sources - 7],
            "width": [[0.2], [5]],
        },
    }


def penalty_scenes() -> None:
    free_at_zero = np.where(abs(np.arange(_PULSES) + 1 - _PULSES // 2) < 5, 0.03, 1)
    methods = {
        "TV": {"method": "debiased", "smoothness": TV()},
        "TV, order 2": {"method": "debiased", "smoothness": TV(2)},
        "Weighted TV": {"method": "debiased", "smoothness": TV(2, free_at_zero)},
        "TGV": _tgv,
    }
    tune = {"TGV": {"ratio": [2, 4, 8, 16, 32, 64]}}
    found = cvxpsd.compare(methods, SIXTEEN, _scenes(), pulses=_PULSES, tune=tune, tuning_runs=3)
    rows = (
        [scene, *(f"{x.nmae:.3f} ± {x.nmae_error:.3f}" for x in found.loc[scene].itertuples())]
        for scene in _scenes()
    )
    table("NMAE of debiased over 20 runs", " | ".join(["Scene", *methods]), rows)


def main() -> None:
    header = "Penalty | Iterations | Seconds | Peer | Its seconds | Speed | Distance in σ"
    table(f"Cones on the ADMM at {SMALL}", header, _cone_rows())
    iq, peer = storm(SMALL, 0)[0], run_algorithm1(SMALL, *best_step(SMALL))[2]
    found, searched = timed(lambda: cvxpsd.estimate(iq, RADAR, "debiased"), 3)
    known = [float(found.weight) * TV(2), float(found.weight_2) * TV(2, axis="source")]
    given = timed(lambda: cvxpsd.estimate(iq, RADAR, "debiased", smoothness=known), 3)[1]
    print(
        f"\nDebiased at L = 32 takes {given / peer:.2f} runs of Algorithm 1 with its weights given,"
        f" and {searched / peer:.2f} with the search."
    )
    penalty_scenes()
