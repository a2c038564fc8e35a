"""What the kernels are built on: the cache, the lanes and the band matrices."""

import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from support import normal

import cvxpsd
from cvxpsd.support import banded, lanes
from cvxpsd.support.lanes import conj, fill, inverse_root, log, view

KERNEL = "from cvxpsd.support.jit import kernel\n{}\n@kernel\ndef {}():\n    return {}\n"


def test_an_edit_reaches_a_cached_kernel_two_files_away(tmp_path):
    package = tmp_path / "cvxpsd"
    (package / "support").mkdir(parents=True)
    shutil.copy(Path(cvxpsd.__file__).parent / "support/jit.py", package / "support")
    (package / "__init__.py").touch()
    (package / "outer.py").write_text(KERNEL.format("from cvxpsd import inner", "f", "inner.g()"))
    (package / "inner.py").write_text(KERNEL.format("from cvxpsd.size import N", "g", "N"))

    def run(size):
        (package / "size.py").write_text(f"N = {size}\n")
        code = "from cvxpsd.outer import f; print(f(), len(f.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path).split()

    assert [run(1), run(1), run(2)] == [[b"1", b"0"], [b"1", b"1"], [b"2", b"0"]]


def test_lanes_do_complex_arithmetic():
    @numba.njit
    def formula(packed):
        for x in view(packed):
            x[0] = x[0] * conj(x[1]) - fill(3) * -x[2]
            x[1] += inverse_root(x[2] * conj(x[2]))
            x[2] = log(x[2] * conj(x[2]))

    a, b, c = (values := normal(0, 6, 3)).T
    formula(packed := lanes.pack(values))
    expected = [a * b.conj() + 3 * c, b + 1 / abs(c), 2 * np.log(abs(c))]
    np.testing.assert_allclose(lanes.unpack(packed, 6).T, expected)


@pytest.mark.parametrize(("size", "width"), [(1, 1), (5, 5), (20, 4)])
def test_band_matrices_match_dense_ones(size, width):
    rows, columns = np.tril_indices(size)
    rows, columns = (each[rows - columns < width] for each in (rows, columns))
    lower = np.zeros((2, size, size))
    lower[:, rows, columns] = normal(0, 2, len(rows)).real
    dense = lower @ lower.mT + np.eye(size)
    band, right = np.zeros((2, size, width)), normal(1, 2, size).real.copy()
    band[:, columns, rows - columns] = dense[:, rows, columns]
    banded.factor(band)
    solved = np.linalg.solve(dense, right[..., None])[..., 0]
    np.testing.assert_allclose(banded.solve(band, right), solved)
    inverse = np.linalg.inv(dense)[:, rows, columns]
    np.testing.assert_allclose(banded.inverse(band)[:, columns, rows - columns], inverse)
