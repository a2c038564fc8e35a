import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

from cvxpsd import read
from cvxpsd.cli import main

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

# A statistical test must pass on other seeds too. This setting shifts the seed of every generator.
SEED_SHIFT = int(os.environ.get("CVXPSD_SEED_SHIFT", "0"))
default_rng = np.random.default_rng


def shifted_rng(seed=None):
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return default_rng(seed)
    return default_rng([*np.ravel(seed).tolist(), SEED_SHIFT])


if SEED_SHIFT:
    np.random.default_rng = shifted_rng


def pytest_runtest_setup(item):
    if SEED_SHIFT and item.get_closest_marker("fixed_seed"):
        pytest.skip("it compares with stored numbers or another process, whose seed is not shifted")


@pytest.fixture
def data():
    if "CVXPSD_DATA" not in os.environ:
        pytest.skip("CVXPSD_DATA does not name the folder of public recordings")
    return Path(os.environ["CVXPSD_DATA"]).resolve()


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The command, in an empty folder. Returns its exit code, output and error output."""
    monkeypatch.chdir(tmp_path)

    def command(*args):
        with pytest.raises(SystemExit) as stop:
            main([str(arg) for arg in args])
        return stop.value.code, *capsys.readouterr()

    return command


@pytest.fixture
def load(tmp_path):
    """Reads a file that is made of these bytes."""

    def written_and_read(*parts, reader=read, **options):
        (tmp_path / "scan").write_bytes(b"".join(parts))
        return reader(tmp_path / "scan", **options)

    return written_and_read
