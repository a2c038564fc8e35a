"""How time and memory grow with the pulses, the angles and the elements."""

from dataclasses import replace

import cvxpsd
from reference.bench.tools import alone, table, timed
from reference.comparison import RADAR

# Elements, angles and pulses. The first is the usual gate.
SIZES = (128, 110, 32), (128, 110, 320), (128, 110, 1280), (128, 1100, 32), (1280, 110, 32)
METHODS = "refined", "convex", "fourier"


def _seconds(method: str, elements: int, angles: int, pulses: int) -> float:
    radar = replace(RADAR, elements=elements, angles=f"-15:30:{angles}")
    iq = cvxpsd.simulate(radar, pulses)[0]
    first = timed(lambda: cvxpsd.estimate(iq, radar, method))[1]  # which also prepares the radar
    return first if first > 10 else timed(lambda: cvxpsd.estimate(iq, radar, method), 5)[1]


def main() -> None:
    runs = {(m, size): alone(_seconds, m, *size) for m in METHODS for size in SIZES}
    rows = (
        [*size]
        + [
            f"{runs[m, size][0] / runs[m, SIZES[0]][0]:.1f} / {runs[m, size][1]:.0f}"
            for m in METHODS
        ]
        for size in SIZES
    )
    header = "Elements | Angles | Pulses | " + " | ".join(METHODS)
    table("One gate: time over the first row's / peak MB beyond the imports", header, rows)
