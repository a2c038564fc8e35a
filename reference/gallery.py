"""The picture of the penalties in docs/penalties.md: python -m reference.gallery

Each scene is solved with every penalty, at the weight that suits that penalty best on other draws.
"""

from pathlib import Path

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cvxpsd import TGV, TV, Custom, Penalty, Problem, diff

SOURCES, BINS, TRIALS = 24, 64, 2
LAM = 0.01  # small, since there is no noise
WEIGHTS = LAM * np.geomspace(0.1, 6, 10)
DRAWS = 3  # that choose the weight; as many others give the error

_LINE = BINS // 2
_FREE_AT_THE_LINE = np.where(abs(np.arange(BINS) + 1 - _LINE) <= 1, 0.0, 1.0)
PENALTIES: dict[str, Penalty] = {
    "TV()": TV(),
    "TV(order=2)": TV(order=2),
    "TV(2, weights=w)": TV(2, _FREE_AT_THE_LINE),
    "TGV(8)": TGV(8),
    'TV(axis="source")': TV(axis="source"),
    'TGV(3, axis="source")': TGV(3, axis="source"),
    'TV(axis="both")': TV(axis="both"),
    "shared edges": 4 * Custom(lambda s: cp.sum(cp.norm(diff(s), 2, axis=0))),
}


def scenes() -> dict[str, NDArray]:
    """The true σ (N, L) of the scene that is made for each penalty."""
    rng = np.random.default_rng(0)
    k, n = np.arange(BINS), np.arange(SOURCES)[:, None]
    along = (k / BINS - rng.random((SOURCES, 1))) % 1  # from a place that differs by source
    hump = np.exp(-(((along - 0.5) / 0.15) ** 2))
    lines = rng.choice([0.1, 0.4, 1.0], BINS)
    shapes = [
        0.15 + (along < 0.4),
        0.05 + hump,
        0.05 + 0.5 * hump + 1.5 * (k == _LINE),
        0.03 + along,
        lines * np.where(n < SOURCES // 2, 1, np.roll(lines, 1) / lines),
        lines * (0.02 + n / SOURCES),
        0.15 + (np.hypot((k - BINS / 2) / 2.2, n - SOURCES / 2) < 9),
        rng.choice([0.15, 0.5, 1.0], (SOURCES, 8)).repeat(BINS // 8, axis=1),
    ]
    return dict(zip(PENALTIES, shapes, strict=True))


def _samples(sigma: NDArray, seed: int) -> NDArray:
    """Each source is heard by an element of its own."""
    parts = np.random.default_rng(seed).normal(0, 0.5**0.5, (TRIALS, *sigma.shape, 2))
    u = sigma * (parts @ (1, 1j))
    return np.fft.ifft(np.fft.ifftshift(u, axes=-1), norm="ortho")


def best_estimate(sigma: NDArray, penalty: Penalty) -> tuple[float, NDArray]:
    """The relative error in σ at the best weight, and one estimate."""

    def solve(seed: int, weights: NDArray) -> list[NDArray]:
        problem = Problem(_samples(sigma, seed), np.eye(SOURCES), LAM, 1 * penalty)
        scale = penalty.parts()[0][0]
        return [each.sigma for each in problem.path(weight=scale * weights, tol=1e-2)]

    def errors(estimates: list) -> NDArray:
        return np.linalg.norm(np.array(estimates) - sigma, axis=(-2, -1)) / np.linalg.norm(sigma)

    best = errors([solve(seed, WEIGHTS) for seed in range(DRAWS)]).mean(axis=0).argmin()
    fresh = [solve(DRAWS + seed, WEIGHTS[[best]])[0] for seed in range(DRAWS)]
    return float(errors(fresh).mean()), fresh[0]


def main() -> None:
    figure = Figure((13, 9), layout="constrained")
    for panel, (name, sigma) in zip(figure.subfigures(4, 2).flat, scenes().items(), strict=True):
        found = {other: best_estimate(sigma, penalty) for other, penalty in PENALTIES.items()}
        rival = min(set(found) - {name}, key=lambda other: found[other][0])
        print(f"{name}: {found[name][0]:.3f}; next best, {rival}: {found[rival][0]:.3f}")
        panel.suptitle(name, weight="bold")
        titles = "True σ", f"Its error: {found[name][0]:.0%}", f"{rival}: {found[rival][0]:.0%}"
        images = sigma, found[name][1], found[rival][1]
        for ax, title, image in zip(panel.subplots(1, 3), titles, images, strict=True):
            ax.imshow(image, vmin=0, vmax=sigma.max(), origin="lower", aspect="auto")
            ax.set_title(title, size=10)
            ax.set(xticks=[], yticks=[], xlabel="bin", ylabel="source" * (image is sigma))
    figure.savefig(Path(__file__).parent.parent / "docs" / "gallery.png", dpi=80)


if __name__ == "__main__":
    main()
