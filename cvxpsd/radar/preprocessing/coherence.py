"""Whether echoes from different directions are independent, as those of weather are.

Elements in the wrong order spread each echo over the whole sky. A model with a source in every
direction explains the power of that, but far beams then rise and fall together.
"""

import numpy as np
from numpy.typing import NDArray

from cvxpsd.radar.preprocessing.gate import Gate

_APART = 0.003  # two beams that overlap less than this, in power, are far from each other
_ABOVE_SIDELOBES, _FAINT = 400, 0.01  # a beam counts if it is above both, against the strongest
_SURE = 5.0  # standard errors, were all pairs of beams independent; 0.5% of sound gates pass it
_MOST = 256  # beams, beyond which some are skipped


def excess(gate: Gate, beams: NDArray) -> float:
    """The mean squared coherence of far beams (M, B), less what chance could give.

    Chance depends on the spectra, and is measured: a stationary echo is as likely as its own
    conjugate run backwards, which has the same spectrum and is not coherent with the others.
    """
    beams = beams[:, :: 1 + beams.shape[1] // _MOST]
    overlap = abs(beams.conj().T @ beams) ** 2
    sidelobes = np.quantile(overlap, 0.3)
    far = np.triu(overlap < max(_APART, sidelobes))
    gate = gate.on_grid()
    x = beams.conj().T @ gate.y * (gate.valid & gate.valid[:, ::-1])[:, None]
    power = (abs(x) ** 2).sum(axis=(0, 2))
    if not far.any() or not power.any():
        return 0.0
    x /= np.sqrt(power + power.max() * max(_ABOVE_SIDELOBES * sidelobes, _FAINT))[:, None]
    forward, backward = np.hstack(list(x)), np.hstack(list(x[..., ::-1]))
    found, chance = (abs(forward @ z.T)[far] ** 2 for z in (forward.conj(), backward))
    margin = _SURE * np.sqrt(np.mean(chance**2) / far.sum())
    return max(float(found.mean() - chance.mean() - margin), 0.0)
