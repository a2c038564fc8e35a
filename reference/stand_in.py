"""Fits the unknown numbers of `simulate(scene="paper")`: python -m reference.stand_in

The paper's methods, with its parameters, should score as its Table 1 says. Only the two settings
with one trial and no window are used, so the other six are a test.
"""

from unittest import mock

import numpy as np

import cvxpsd
from cvxpsd.radar.simulation import scenes
from cvxpsd.radar.simulation.scenes import Unpublished
from reference import published
from reference.comparison import RADAR, rows, scene

RUNS, FIRST_SEED = 4, 1000  # other storms than the table's
WORTH = 0.002  # of NMAE; a smaller gain may be chance
START = Unpublished(scatter=4.0, cycles=2.0, amplitude=16.0)
STEPS = Unpublished(scatter=1.0, cycles=1.0, amplitude=4.0)


def miss(unknown: Unpublished) -> float:
    """The rms difference from the published NMAE."""
    differences = []
    for setting in published.FITTED:
        paper = published.nmae(setting)
        methods = {name: method for name, method in rows(setting).items() if name in paper}
        options = {"runs": RUNS, "seed": FIRST_SEED, "workers": 1, "progress": False}
        with mock.patch.object(scenes, "PAPER", unknown):
            table = cvxpsd.compare(methods, RADAR, {"paper": scene(setting)}, **options)
        differences += [table.nmae["paper", name] - paper[name] for name in paper]
    return float(np.sqrt(np.mean(np.square(differences))))


def main() -> None:
    """Step each number for as long as that helps, and then again with half the steps."""
    best, misses = START, {START: miss(START)}
    for share in (1, 0.5):
        before = None
        while best != before:
            before = best
            for name, step in STEPS._asdict().items():
                values = getattr(best, name) + share * step * np.array([-1, 1])
                for tried in (best._replace(**{name: float(x)}) for x in values):
                    if tried not in misses:
                        misses[tried] = miss(tried)
                lowest = min(misses, key=misses.__getitem__)
                best = lowest if misses[lowest] < misses[best] - WORTH else best
            print(f"{best} misses by {misses[best]:.3f}", flush=True)


if __name__ == "__main__":
    main()
