"""Solve one problem of the paper's size with Clarabel, and store it for the tests.

python -m reference.clarabel_answer
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import cvxpsd

PATH = Path(__file__).parent.parent / "tests" / "backends" / "clarabel-answer.npz"
RADAR = cvxpsd.Radar.pawr()
WINDOWS = "boxcar", "hamming"


def problem(y: NDArray, window: str) -> cvxpsd.Problem:
    return cvxpsd.Problem(y, RADAR.steering, 0.02, cvxpsd.TV(2) <= 6600, window)


def main() -> None:
    stored = {"y": cvxpsd.simulate(RADAR, seed=3).iq.astype(np.complex64)}
    for window in WINDOWS:
        solution = problem(stored["y"], window).solve("clarabel", tol=1e-6)
        print(window, solution)
        stored[f"{window} sigma"] = solution.sigma.astype(np.float32)
        stored[f"{window} objective"] = solution.objective
    np.savez_compressed(PATH, **stored)


if __name__ == "__main__":
    main()
