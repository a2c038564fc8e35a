"""Whether a weak echo was made out of a strong one, by the array or by its receivers.

Each test gives the share (G, N) of each source's beam that is such a copy, or zero if chance could
explain it. `detected` (G, N) says which sources are reported, and `chance` is of a false alarm.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cvxpsd.radar.parametric.beams import Beams
from cvxpsd.radar.parametric.likelihood import Whitened, trace_of_product, whitened_products
from cvxpsd.radar.preprocessing.array import Array
from cvxpsd.radar.preprocessing.beamforming import through
from cvxpsd.radar.preprocessing.gate import Gate

_FAR = 3.0  # beams, past which two have no weather in common
_STRONGER = 30.0  # times a beam's power: a small flaw cannot copy a weaker echo into it
_SIDELOBES = 0.3  # of a weak beam's power, which a flawless array's may let in from a strong echo
_MIN_SHARE = 0.1  # of a beam's power; a fainter copy hardly moves its moments
_MIN_SURPRISE = 2.0  # the least surprise that is added to that of other beams
_TERMS = 4  # that `_distortions` gives
_OVERLAP = 2.0  # neighbouring beams overlap, so their sum varies up to this much more than if apart


def copied_from_a_beam(
    beams: Beams, array: Array, echoes: NDArray, floor: NDArray, detected: NDArray, chance: float
) -> NDArray:
    """Test each echo against the much stronger, far one that it is most like.

    The two are compared only at the frequencies where the echo is above its floor, each of which
    counts alike. If they are independent, the squared coherence of n such samples exceeds c with
    the chance (1 − c)ⁿ⁻¹ (Carter, Knapp and Nuttall 1973).

    Args:
        echoes, floor: (G, N, span), the fitted autocorrelations, C and F.
    """
    x = beams.samples
    power = np.vecdot(beams.samples, beams.samples).real
    far = abs(array.position - array.position[:, None]) > _FAR
    pairs = detected[..., None] & far & (power[:, None] > _STRONGER * power[..., None])
    if not pairs.any():
        return np.zeros(detected.shape)
    unit = (x * (power[..., None] + 1e-300) ** -0.5).astype(np.complex64)
    likeness = abs(unit.conj() @ unit.mT)
    original = np.take_along_axis(x, (likeness * pairs).argmax(axis=2)[..., None], axis=1)

    # The weights (F + C)⁻¹ − (F + 2C)⁻¹ whiten the echo, and vanish wherever the floor hides it.
    products, _ = whitened_products(beams, x, original, floor + echoes)
    less, diagonals = whitened_products(beams, x, original, floor + 2 * echoes)
    own, other, both = np.moveaxis(products - less, -1, 0)
    coherence = (abs(both) ** 2 / (own.real * other.real).clip(1e-300)).clip(0, 1 - 1e-12)
    samples = beams.sample_count[:, None] - trace_of_product(diagonals, floor)
    beyond_sidelobes = ((coherence - _SIDELOBES) / (1 - _SIDELOBES)).clip(0)
    originals_tried = np.einsum("gnm,m->gn", pairs, array.cell).clip(1)
    surprise = -(samples - 1) * np.log1p(-beyond_sidelobes) - np.log(originals_tried)
    tested = pairs.any(axis=2)
    is_copy = _too_surprising(surprise.clip(0) * tested, array.cell * tested, chance)
    return coherence * is_copy


def _too_surprising(surprise: NDArray, cell: NDArray, chance: float) -> NDArray:
    """Which sources (G, N) chance cannot explain, alone or as one of many (Fisher 1932).

    Args:
        surprise: (G, N), minus the log of the chance of what each source shows.
        cell: (G, N), how much of an independent test each is.
    """
    tests = cell.sum(axis=1, keepdims=True).clip(1)
    alone = surprise > np.log(tests / chance)
    counts = surprise > _MIN_SURPRISE
    total = np.vecdot(surprise - _MIN_SURPRISE, cell * counts)[:, None]
    # About this many count by chance, and each then has an exponential excess.
    by_chance = tests * np.exp(-_MIN_SURPRISE)
    return alone | (counts & (total > special.gammainccinv(1 + by_chance, chance)))


def made_by_distortion(
    beams: Beams, gates: Gate, whitened: Whitened, detected: NDArray, chance: float
) -> NDArray:
    """Test whether the receivers record y + ε g(y), for each g in a series that any response has.

    The weak beams x are regressed on the same beams of g(y), with the weights R⁻¹. Under the model
    the sum of gᴴR⁻¹x over them has a mean of zero, and that of gᴴR⁻¹g for its variance.
    """
    power = np.vecdot(beams.samples, beams.samples).real
    weak = power.max(axis=1, keepdims=True) > _STRONGER * power
    share = np.zeros(detected.shape)
    if not (weak & detected).any():
        return share
    weight = weak * gates.array.cell
    weights = beams.weights / abs(beams.weights).max(axis=(1, 2), keepdims=True)
    weights = weights.astype(np.float32 if np.isrealobj(weights) else np.complex64)
    for term in _distortions(gates):
        g = through(weights, replace(gates, y=term)).astype(complex)
        products, pairs = beams._replace(samples=g).lag_products()
        # A dwell's lag products over its length are those of its periodogram, so this is positive.
        energy = trace_of_product(whitened.diagonals, products) / pairs[..., 0]
        variance = np.vecdot(weight, energy) + 1e-300
        score = np.vecdot(weight, np.vecdot(g, whitened.solved))
        significant = abs(score) ** 2 > _OVERLAP * variance * np.log(_TERMS / chance)
        size = np.where(significant, abs(score / variance) ** 2, 0)
        share += size[:, None] * np.vecdot(g, g).real / (power + 1e-300)
    return np.where(weak & detected & (share > _MIN_SHARE), share.clip(max=1), 0)


def _distortions(gates: Gate) -> Iterator[NDArray]:
    """The first odd terms of the series, each less what is in proportion to a weak echo.

    Even terms are small in a receiver that treats positive and negative voltages alike. The terms
    are only compared with the samples, so single precision is enough.
    """
    y = (gates.y * gates.power[:, None, None, None] ** -0.5).astype(np.complex64)
    energy = y.real**2 + y.imag**2
    mean = energy.sum(axis=(1, 3), keepdims=True)
    mean /= gates.pulses[:, None, None, None]
    compressed = y * (energy - 2 * mean)
    cubed = y * y * y
    yield from (y.conj(), compressed, cubed.conj(), cubed)
