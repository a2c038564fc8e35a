"""What the likelihood sees of a gate: one series of pulses for each source."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cvxpsd.model.mixing import apply
from cvxpsd.radar.parametric import block_sums
from cvxpsd.radar.parametric.blocks import Blocks, cut_into_blocks
from cvxpsd.radar.preprocessing.beamforming import minimum_variance_beams, through
from cvxpsd.radar.preprocessing.gate import Gate


class Beams(NamedTuple):
    """G gates with N sources, and a beam that points at each. A single antenna has N = 1.

    Powers are in units of the gate's noise. Times are in the steps of `blocks`.

    Attributes:
        samples: (G, N, pulses).
        weights: (G, N, modes), that form the beams from the array's modes.
        response: (G, N, N), the power that each beam receives from each source of power one.
        noise: (G, N, lags), the autocorrelation of the noise that is known to be in each beam. If
            that is white, only lag zero is kept.
        loading: (G, N, span), the same of an echo that is added to both the samples and the
            model. Whatever lies beneath it has little say in the fit.
        blocks: how the pulses are timed and grouped.
        kind: (G,), of each gate, as `blocks` numbers them.
        sample_count: (G,), how many independent samples each beam has.
        notch: (G,), the frequency up to which the clutter filter reaches; zero if there was none.
    """

    samples: NDArray
    weights: NDArray
    response: NDArray
    noise: NDArray
    loading: NDArray
    blocks: list[Blocks]
    kind: NDArray
    sample_count: NDArray
    notch: NDArray

    @classmethod
    def of(cls, gates: Gate, noise: NDArray) -> "Beams":
        """Form the beams, with no loading yet.

        Args:
            gates: G stacked gates.
            noise: (G,), the variance of one element's sample.
        """
        blocks, kind = cut_into_blocks(gates)
        span = max(int(each.times[-1]) for each in blocks) + 1
        element_noise = _noise_lags(gates, noise, span)
        weights = minimum_variance_beams(gates, noise * element_noise[:, 0].real)
        samples = through(weights / np.sqrt(noise)[:, None, None], gates)
        response = abs(weights @ gates.array.modes) ** 2
        beam_noise = np.vecdot(weights, weights).real[..., None] * element_noise[:, None]
        loading = np.zeros((*samples.shape[:2], span), complex)
        count = np.sum([each.samples for each in blocks], axis=0)[kind]
        # Over a dwell of T steps, polynomials of degree under d reach d / πT cycles a step.
        notch = gates.clutter_order * gates.folds / (np.pi * len(gates.window))
        return cls(samples, weights, response, beam_noise, loading, blocks, kind, count, notch)

    def alone(self, gate: NDArray, source: NDArray, blocks: list[Blocks], kind: NDArray) -> "Beams":
        """Some beams (S,), each as a gate of its own, cut into other blocks and with no loading."""
        span = max(int(each.times[-1]) for each in blocks) + 1
        return Beams(
            samples=self.samples[gate, source, None],
            weights=self.weights[gate, source, None],
            response=np.ones((len(gate), 1, 1)),
            noise=self.noise[gate, source, None],
            loading=np.zeros((len(gate), 1, span), complex),
            blocks=blocks,
            kind=kind,
            sample_count=np.sum([each.samples for each in blocks], axis=0)[kind],
            notch=self.notch[gate],
        )

    @property
    def span(self) -> int:
        """How many lags the longest block covers."""
        return self.loading.shape[-1]

    @property
    def interval(self) -> int:
        """The shortest time between two pulses. It is one step, unless they are uneven."""
        return min(int((each.times[1:] - each.times[:-1]).min()) for each in self.blocks)

    @property
    def mean_interval(self) -> float:
        """The mean time between the pulses of the first block."""
        times = self.blocks[0].times
        return times[-1] / (len(times) - 1)

    @property
    def white_noise(self) -> NDArray:
        """(G, N): the power of the noise that is known to be in each beam."""
        return self.noise[..., 0].real

    @property
    def own_response(self) -> NDArray:
        """(G, N): each beam's response to its own source. It is under one if sources share it."""
        return self.response.diagonal(axis1=1, axis2=2)

    @property
    def kind_by_beam(self) -> NDArray:
        """(G·N,), as a kernel takes it."""
        return self.kind.repeat(self.samples.shape[1])

    def receive(self, lags: NDArray) -> NDArray:
        """Mix the sources' autocorrelations (G, N, span) into those of the beams."""
        if lags.shape[1] == 1:
            return lags  # a lone beam is scaled to give its source's own power
        return apply(self.response, lags)

    def projection(self) -> NDArray:
        """The diagonal sums (G, span) of the matrix that takes out the holes and the clutter."""
        sums = np.zeros((len(self.kind), self.span))
        for blocks in self.blocks:
            sums[:, 0] += blocks.pulses.size
            if blocks.nuisance.size:
                sums -= blocks.lag_sums(blocks.nuisance, self.span).sum(axis=1)[self.kind]
        return sums

    def lag_products(self) -> tuple[NDArray, NDArray]:
        """Σ x(t + l) x*(t) for each beam (G, N, span), and the pairs (G, 1, span) in that."""
        products = np.zeros(self.loading.shape, complex)
        pairs = np.zeros(self.span)
        for blocks in self.blocks:
            rows = by_beam(self.samples, products)
            block_sums.add_own_products(blocks.times, blocks.pulses, *rows)
            known_share = (1 - (blocks.nuisance**2).sum(axis=1)).clip(0)
            pairs = pairs + blocks.lag_sums(known_share, self.span)
        return products, pairs[self.kind, None]


def by_beam(*arrays: NDArray) -> list[NDArray]:
    """Arrays (G, N, ...) as a kernel takes them: (G·N, ...). A contiguous one is not copied."""
    return [np.ascontiguousarray(each).reshape(-1, *each.shape[2:]) for each in arrays]


def _noise_lags(gates: Gate, noise: NDArray, span: int) -> NDArray:
    """The autocorrelation (G, lags) of an element's noise and leakage, in units of the noise."""
    leakage = np.atleast_2d(gates.leakage) / noise[:, None]
    lags = fft.ifft(fft.ifftshift(leakage, axes=-1))[:, :: gates.folds][:, :span]
    lags[:, 0] += 1
    return lags
