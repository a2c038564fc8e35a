"""The manual's code runs: each page in an empty folder, from top to bottom."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import cvxpsd
from cvxpsd.radar.methods.table import METHODS

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.S | re.M)


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


PAGES = ["README.md", *(f"docs/{path.name}" for path in sorted(ROOT.glob("docs/*.md")))]


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(text(page))])
def test_the_code_blocks_run(run, page):
    names = {}
    for language, code in BLOCK.findall(text(page)):
        if language == "python":
            exec(compile(code, page, "exec"), names)
        elif language == "toml":
            Path("site.toml").write_text(code, encoding="utf-8")
            assert cvxpsd.Radar.from_toml("site.toml").shape
        else:
            for line in code.replace("\\\n", " ").splitlines():
                program, *args = shlex.split(line, comments=True)
                if program == "make":
                    assert f"\n{args[0]}:" in text("Makefile")
                else:
                    status, _, error = run(*args)
                    assert (program, status) == ("cvxpsd", 0) and "warning" not in error, error
    plt.close("all")


def test_the_api_page_has_every_public_name():
    listed = set(re.findall(r"^\| `([\w.]+)` \|", text("docs/api.md"), re.M))
    public = {*cvxpsd.__all__, *(f"plot.{name}" for name in cvxpsd.plot.__all__)}
    assert listed == public - {"plot", "__version__"}


def test_the_table_of_methods_has_their_parameters():
    rows = re.findall(r'^\| `"([\w-]+)"` \|.*\| (.*) \|$', text("docs/methods.md"), re.M)
    listed = {name: set(re.findall(r"`(\w+)`", parameters)) for name, parameters in rows}
    assert listed == {name: set(method.defaults) for name, method in METHODS.items()}


def test_every_variable_of_a_result_is_described():
    radar = cvxpsd.Radar(wavelength=0.1, prt=1e-3, polarizations="HV")
    spectra = cvxpsd.estimate(cvxpsd.simulate(radar)[0], radar)
    assert [name for name in spectra.variables if f"`{name}`" not in text("docs/files.md")] == []
