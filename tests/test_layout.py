"""The two halves: who imports whom, and what each public name loads."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import cvxpsd

ROOT = Path(cvxpsd.__file__).parent
CORE = ["_version", "support", "model", "backends", "problem"]
# Each may import only from those before it. "radar" is the modules at the top of that folder.
LAYERS = [
    *CORE,
    "radar.support",
    "radar",
    "radar.preprocessing",
    "radar.polarimetry",
    "radar.method",
    "radar.parametric",
    "radar.methods",
    "radar.pipeline",
    "radar.simulation",
    "radar.io",
    "plot",
    "cli",
]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.rglob("*.py")
    if path.parent != ROOT or path.stem in LAYERS
}


def imports(module):
    """Of cvxpsd's own modules, wherever in the file they stand."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in names:
            if name.startswith("cvxpsd."):
                name = name.removeprefix("cvxpsd.")
                yield name if name in TREES else name.rpartition(".")[0]


def layer(module):
    return max((each for each in LAYERS if f"{module}.".startswith(f"{each}.")), key=len)


def test_the_core_imports_nothing_from_the_radars_half():
    core = [module for module in TREES if layer(module) in CORE]
    assert len(core) > 20
    assert [(a, b) for a in core for b in imports(a) if layer(b) not in CORE] == []


def test_imports_point_only_up_the_list_and_make_no_circle():
    graph = {module: set(imports(module)) for module in TREES}
    rank = {module: LAYERS.index(layer(module)) for module in TREES}
    assert [(a, b) for a in graph for b in graph[a] if rank[b] > rank[a]] == []
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def test_the_parametric_fit_is_used_only_through_its_estimator_and_its_peak():
    outside = [module for module in TREES if layer(module) != "radar.parametric"]
    used = {b for a in outside for b in imports(a) if layer(b) == "radar.parametric"}
    assert used == {f"radar.parametric.{name}" for name in ("estimator", "gaussian", "blocks")}


def test_no_two_classes_share_a_name():
    classes = (node for tree in TREES.values() for node in tree.body)
    names = Counter(node.name for node in classes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


HEAVY = {"xarray", "pandas", "h5py", "matplotlib", "typer", "joblib", "cvxpy", "dask"}


@pytest.mark.parametrize(
    ("names", "unwanted"),
    [
        ("Problem, Solution, TV, Custom, Constraint", {"cvxpsd.radar", *HEAVY}),
        ("Radar", {"cvxpsd.problem", "numba", *HEAVY}),
        ("simulate, unfold, plot", {"cvxpsd.problem", "numba", "h5py", "matplotlib"}),
        ("read, read_volume, to_cfradial", {"cvxpsd.problem", "numba", "cvxpsd.plot"}),
        ("estimate, calibrate", {"cvxpsd.radar.io", "cvxpsd.plot", "h5py", "cvxpy"}),
    ],
)
def test_a_public_name_loads_only_what_it_needs(names, unwanted):
    code = f"import sys; from cvxpsd import {names}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert unwanted & set(loaded) == set()
