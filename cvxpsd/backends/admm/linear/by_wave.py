"""For any stencils: a DFT along the bins leaves one band matrix for each of its waves."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cvxpsd.backends.admm import band
from cvxpsd.backends.admm.compiler.operator import Operator
from cvxpsd.backends.admm.x_update import NormalEquations

_SHORT = 64  # bins, up to which a product with a matrix is faster than a call to the FFT


class ByWave(NormalEquations):
    """A stencil multiplies each wave by a number, so only the columns stay linked.

    Args:
        operator: K.
        order: (width,), the columns in an order that keeps the band narrow.
    """

    by_bin = False
    method = "an FFT along frequency, and a band matrix across the sources"

    def __init__(self, operator: Operator, order: NDArray) -> None:
        super().__init__(operator)
        self.order, bins = order, operator.period
        links, factors = operator.by_wave
        place = np.argsort(order)[links.column]
        first, second = links.pairs
        lower = place[first] >= place[second]
        first, second = first[lower], second[lower]
        self.rows, self.places = links.row[first], (place[first], place[first] - place[second])
        self.products = factors[first].conj() * factors[second]

        self.forth = self.back = None
        if bins <= _SHORT:
            self.forth = fft.rfft(np.eye(bins)).view(float)
            self.back = fft.irfft(np.eye(self.forth.shape[1]).view(complex), bins)

    def factor(self, hold: NDArray, price: NDArray, rough: bool) -> None:
        super().factor(hold, price, rough)
        width = self.places[1].max(initial=0) + 1
        self.band = np.zeros((len(self.order), width, self.products.shape[1]), complex)
        np.add.at(self.band, self.places, self.products * price[self.rows, :1])
        self.band[:, 0] += hold[self.order, :1]
        band.factor(self.band)

    def invert(self, x: NDArray) -> None:
        if self.forth is None:
            band.solve(self.band, spectra := fft.rfft(x[self.order]))
            x[self.order] = fft.irfft(spectra, x.shape[1])
        else:
            band.solve(self.band, spectra := (x[self.order] @ self.forth).view(complex))
            x[self.order] = spectra.view(float) @ self.back
