import os
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import cvxpsd
from cvxpsd.cli import commands
from cvxpsd.radar.methods.table import METHODS
from cvxpsd.radar.simulation.flaws import Flaws
from cvxpsd.radar.simulation.scenes import SCENES


def python(*args, **keywords):
    return subprocess.run([sys.executable, *args], capture_output=True, text=True, **keywords)


@pytest.mark.parametrize("command", [[], ["estimate"]])
def test_help_imports_nothing_heavy(command):
    done = python("-X", "importtime", "-m", "cvxpsd", *command, "--help", check=True)
    assert "Usage" in done.stdout and "typer" in done.stderr and "numpy" not in done.stderr


def test_help_lists_what_there_is():
    listed = commands.METHODS, commands.SCENES, commands.FLAWS
    assert listed == tuple(", ".join(table) for table in (METHODS, SCENES, vars(Flaws())))


@pytest.mark.parametrize(
    "code",
    [
        "import cvxpsd; cvxpsd.model.terms.Penalty",
        "import cvxpsd; cvxpsd.plot.spectrum",
        "from cvxpsd import *; plot, estimate",
    ],
)
def test_names_are_there_at_first_use(code):
    assert python("-c", code).stderr == ""


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(cvxpsd, "estimat") and "estimate" in dir(cvxpsd)


def test_compiling_is_said_once_and_only_when_it_happens(tmp_path):
    code = (
        "import numpy; from cvxpsd.cli.terminal import showing_log\n"
        "from cvxpsd.radar.support.energy import row_energy\n"
        "from cvxpsd.radar.preprocessing.array import _to_real_form\n"
        "with showing_log(): row_energy(_to_real_form(numpy.ones((1, 2, 2), complex)))"
    )
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (python("-c", code, env=env).stderr for _ in range(2))
    assert first.startswith("compiling") and first.count("\n") == 1 and second == ""


def test_processes_that_start_together_compile_once_and_say_so(tmp_path):
    code = (
        "import numpy, cvxpsd.radar.support.energy as m; print(m.row_energy(numpy.ones((1, 1, 3))))"
    )
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with ThreadPoolExecutor(3) as pool:
        runs = list(pool.map(lambda _: python("-c", code, env=env), range(3)))
    assert [run.stdout for run in runs] == ["[3.]\n"] * 3
    assert sum("compiling" in run.stderr for run in runs) == 1


def test_the_package_imports_from_a_zip_file(tmp_path):
    package = Path(cvxpsd.__file__).parent
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for file in package.rglob("*.py"):
            archive.write(file, file.relative_to(package.parent))
    code = "import sys; sys.path.insert(0, 'a.zip'); from cvxpsd.radar.support import runs as r"
    ran = subprocess.run(
        [sys.executable, "-c", code + "; print(r.__file__)"], cwd=tmp_path, capture_output=True
    )
    assert ran.stdout.startswith(b"a.zip"), ran.stderr
