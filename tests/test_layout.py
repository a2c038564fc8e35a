import ast
from graphlib import TopologicalSorter
from pathlib import Path

import cvxpsd

ROOT = Path(cvxpsd.__file__).parent
LAYERS = "_version support model backends problem radar plot cli"
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
    if path.parent != ROOT or path.stem in LAYERS
}


def imports(module):
    """Of cvxpsd's own modules, wherever in the file they stand."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("cvxpsd"):
            for name in node.names:
                whole = f"{node.module}.{name.name}"
                yield whole if whole in MODULES else node.module


def test_imports_point_only_up_the_list_and_make_no_circle():
    graph = {module: set(imports(module)) for module in MODULES}
    rank = {module: LAYERS.split().index(module.split(".")[1]) for module in MODULES}
    assert [(a, b) for a in graph for b in graph[a] if rank[b] > rank[a]] == []
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)
