"""The samples y, and the forward model H = A ⊗ G that explains them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvxpsd.model.mixing import Mixing, apply, energy
from cvxpsd.model.synthesis import Synthesis
from cvxpsd.model.variables import Variables

_MIN_RIDGE = 1e-13  # of the trace, which keeps a Gram matrix invertible


class Shapes(NamedTuple):
    """As the user sees them. With `gates=True`, each has the gates as its first axis."""

    sigma: tuple[int, ...]  # (N, K)
    u: tuple[int, ...]  # (J, N, K)
    residual: tuple[int, ...]  # that of y

    def __str__(self) -> str:
        letters = "GJNL"[-len(self.u) :]
        return ", ".join(f"{letter}={size}" for letter, size in zip(letters, self.u, strict=True))


@dataclass(frozen=True, eq=False)
class Observation:
    """y_j ≈ A U_j Gᵀ in each trial j of each gate, where U_j (N, K) holds the coefficients u.

    Inside the backends the sources of all the gates lie along one axis, so σ is (G·N, K) and u is
    (J, G·N, K). General A_n have G folded into the mixing, which has N·K columns and one pulse.

    Attributes:
        mixing: A.
        synthesis: G.
        y: (J, G, M, L). It is zero where it is not known.
        known: broadcasts to y, and is false at a masked sample.
        shapes: of the user's arrays.
    """

    mixing: Mixing
    synthesis: Synthesis
    y: NDArray
    known: NDArray
    shapes: Shapes

    @property
    def gates(self) -> int:
        return self.y.shape[1]

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """J, G·N and K."""
        return len(self.y), math.prod(self.shapes.sigma[:-1]), self.shapes.sigma[-1]

    @cached_property
    def weights(self) -> NDArray:
        """1 at a sample and 0 at a hole: (J or 1, G or 1, M or 1, L).

        An element that is masked throughout has a row of zeros in the mixing, and so needs none.
        """
        known = self.known[:, :, self.known.any(axis=(0, 1, 3))]
        same_in_each_element = (known == known[:, :, :1]).all()
        return (known[:, :, :1] if same_in_each_element else self.known).astype(float)

    @property
    def is_scattered(self) -> bool:
        """Whether the holes are anything but whole pulses and whole elements."""
        return self.weights.shape[2] > 1

    @cached_property
    def modes(self) -> NDArray:
        """The samples in the mixing's basis, (J, G, r, L)."""
        return apply(self.mixing.basis.conj().T, self.y)

    @cached_property
    def unexplainable(self) -> float:
        """A lower bound on ½ ‖r‖²: half the energy outside the mixing's range, or else 0."""
        if self.is_scattered:
            return 0.0
        return float(np.linalg.norm(self.y - self.mixing.basis @ self.modes)) ** 2 / 2

    def forward(self, u: NDArray) -> NDArray:
        """H u, the samples (J, G, M, L) that u would give."""
        columns = u.reshape(*self.y.shape[:2], -1, self.synthesis.bins)
        modes = apply(self.mixing.matrix, columns * self.mixing.phase[:, None])
        return apply(self.mixing.basis, self.synthesis(modes))

    def adjoint(self, samples: NDArray) -> NDArray:
        """Hᴴ samples, shaped like u."""
        return self._to_sources(self.synthesis.adjoint(apply(self.mixing.basis.conj().T, samples)))

    def _to_sources(self, modes: NDArray) -> NDArray:
        phased = apply(self.mixing.matrix.conj().T, modes)
        return (phased * self.mixing.phase.conj()[:, None]).reshape(self.shape)

    def residual(self, u: NDArray) -> NDArray:
        """y − H u, and zero at a hole."""
        return (self.y - self.forward(u)) * self.known

    @cached_property
    def amplitudes(self) -> NDArray:
        """The rms of u that would explain each gate's samples, if all sources were alike: (G,)."""
        power = energy(self.modes).mean(axis=-1).sum(axis=-1) / len(self.y)
        return np.sqrt(power / self.mixing.matrix.shape[1]) / self.mixing.norm

    def first_matched_filter(self) -> NDArray:
        """`matched_filter` for the first column of A alone, which is quick: (G, K)."""
        column = self.mixing.matrix[:, :1].conj().T
        return np.sqrt(energy(self.synthesis.adjoint(apply(column, self.modes))) / len(self.y))

    @cached_property
    def matched_filter(self) -> NDArray:
        """The rms of Hᴴ y over the trials: (G·N, K)."""
        return np.sqrt(energy(self._to_sources(self.synthesis.adjoint(self.modes))) / len(self.y))

    def ridge(self, weights: NDArray) -> NDArray:
        """The u of the signals x that minimise ‖y − Ax‖² + weight ‖x‖², for weights (G,)."""
        a = self.mixing.matrix
        gram = a @ a.conj().T
        loading = weights[:, None, None] + _MIN_RIDGE * gram.trace().real
        inverse = np.linalg.inv(gram + loading * np.eye(len(a)))
        return self._to_sources(apply(inverse, self.synthesis.pseudo_inverse(self.modes)))

    def with_phase_in_the_matrix(self) -> "Observation":
        """The same, for a solver that needs u itself and not u times the mixing's phase."""
        matrix = self.mixing.matrix * self.mixing.phase
        return replace(self, mixing=Mixing(self.mixing.basis, matrix, np.ones(matrix.shape[1])))

    def for_gates(self, gates: slice) -> "Observation":
        y = np.ascontiguousarray(self.y[:, gates])
        known = self.known if self.known.shape[1] == 1 else self.known[:, gates]
        shapes = Shapes(*((y.shape[1], *shape[1:]) for shape in self.shapes))
        return replace(self, y=y, known=known, shapes=shapes)

    def variables(self) -> Variables:
        """A new set of CVXPY variables in the user's shapes."""
        known = None
        if not self.known.all():
            known = self.for_user("residual", np.broadcast_to(self.known, self.y.shape))
        return Variables(self.shapes._asdict(), known)

    def for_user(self, name: str, values: NDArray) -> NDArray:
        """A backend's "sigma", "u" or "residual" in the user's shape."""
        if name != "sigma":
            values = values.reshape(*self.y.shape[:2], -1).swapaxes(0, 1)
        return values.reshape(getattr(self.shapes, name))

    def from_user(self, name: str, values: NDArray) -> NDArray:
        """The inverse of `for_user`."""
        if name == "sigma":
            return values.reshape(self.shape[1:])
        by_trial = values.reshape(self.gates, len(self.y), -1).swapaxes(0, 1)
        return by_trial.reshape(self.shape if name == "u" else self.y.shape)
