import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

from cvxpsd import read
from cvxpsd.cli import main

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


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
