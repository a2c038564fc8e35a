"""What the kernels are built on: the cache, the lanes and the band matrices."""

import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from helpers import normal

import cvxpsd
from cvxpsd.radar.support import banded, lanes

KERNEL = "from cvxpsd.support.jit import kernel\n{}\n@kernel\ndef {}():\n    return {}\n"


def test_an_edit_reaches_a_cached_kernel_two_files_away(tmp_path):
    package = tmp_path / "cvxpsd"
    (package / "support").mkdir(parents=True)
    for name in "jit.py", "numba_internals.py":
        shutil.copy(Path(cvxpsd.__file__).parent / "support" / name, package / "support")
    (package / "__init__.py").touch()
    (package / "outer.py").write_text(KERNEL.format("from cvxpsd import inner", "f", "inner.g()"))
    (package / "inner.py").write_text(KERNEL.format("from cvxpsd.size import N", "g", "N"))

    def run(size):
        (package / "size.py").write_text(f"N = {size}\n")
        code = "from cvxpsd.outer import f; print(f(), len(f.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path).split()

    assert [run(1), run(1), run(2)] == [[b"1", b"0"], [b"1", b"1"], [b"2", b"0"]]


def formulas(z, x, out):
    kept = lanes.complexes((2, 3))
    for first in range(0, len(z), lanes.LANES):
        row, total = lanes.group(first, len(z)), 0j
        for t in range(3):
            kept[1, t] = z[row, t] * x[row] + 2j
            total = total - lanes.conj(kept[1, t]) * lanes.phasor(x[row]) / 2
        out[row, 0] += lanes.where(x[row] > 0.5, total, 3)
        out[row, 1] = lanes.maximum(lanes.log(lanes.squared(total)), 2) - lanes.exp(-x[row])
        out[row, 2] = lanes.times_i(1 / lanes.sqrt(abs(lanes.real(z[row, 0]))))
        out[row, 3] = lanes.minimum(x[row], 0.0) + int(lanes.any_lane(x[row] < -1))


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_lanes_compile_to_what_numpy_makes_of_the_same_code(dtype):
    z, x = normal(0, 19, 3).astype(dtype), np.linspace(-1.2, 2, 19)
    found, expected = np.ones((2, 19, 4), complex)
    numba.njit(formulas)(z, x, found)
    formulas(z.astype(complex), x, expected)
    np.testing.assert_allclose(found, expected)


@numba.njit
def solve_and_invert(bands, right):
    _, size, width = bands.shape
    band, x, row = lanes.reals((size, width)), lanes.reals((size,)), lanes.group(0, len(bands))
    for i, d in np.ndindex(size, width):
        band[i, d], x[i] = bands[row, i, d], right[row, i]
    banded.factor(band)
    banded.solve(band, x)
    banded.invert(band, lanes.reals((width,)))
    for i, d in np.ndindex(size, width):
        bands[row, i, d], right[row, i] = band[i, d], x[i]


@pytest.mark.parametrize(("size", "width"), [(1, 1), (5, 5), (20, 4)])
def test_band_matrices_match_dense_ones(size, width):
    rows, columns = np.tril_indices(size)
    rows, columns = (each[rows - columns < width] for each in (rows, columns))
    lower = np.zeros((2, size, size))
    lower[:, rows, columns] = normal(0, 2, len(rows)).real
    dense = lower @ lower.mT + np.eye(size)
    band, right = np.zeros((2, size, width)), normal(1, 2, size).real.copy()
    band[:, columns, rows - columns] = dense[:, rows, columns]
    solved = np.linalg.solve(dense, right[..., None])[..., 0]
    solve_and_invert(band, right)
    np.testing.assert_allclose(right, solved)
    inverse = np.linalg.inv(dense)[:, rows, columns]
    np.testing.assert_allclose(band[:, columns, rows - columns], inverse)


def test_full_matrices_are_inverted_as_lapack_does():
    roots = normal(0, 11, 7, 9).real
    matrices = roots @ roots.mT
    np.testing.assert_allclose(banded.positive_inverse(matrices), np.linalg.inv(matrices))
