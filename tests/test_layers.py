import ast
import graphlib
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jorbit"
# From the bottom up, as in docs/design.md. Every other module is a leaf, below them all.
LAYERS = [
    "records",
    "runtime",
    "conics",
    "formats",
    "dynamics",
    "sky",
    "fitting",
    "catalogs",
    "risk",
    "conjunctions",
    "plots",
    "cli",
]
# Parts that a lower part of the same layer, or the layer beside them, must not import.
APART = [
    ("dynamics", "formats"),
    ("dynamics.integrator", "dynamics.solar_system"),
    ("dynamics.integrator", "dynamics.geospace"),
    ("formats.table", "formats.astrometry"),
    ("formats.table", "formats.orbits"),
    ("fitting.optimiser", "fitting.positions"),
    ("fitting.optimiser", "fitting.astrometry"),
    ("fitting.positions", "fitting.astrometry"),
]
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}


def imported(node):
    if isinstance(node, ast.ImportFrom):
        return [f"{node.module}.{name.name}" for name in node.names]
    return [name.name for name in node.names] if isinstance(node, ast.Import) else []


IMPORTS = [
    (module, target.removeprefix("jorbit."))
    for module, tree in MODULES.items()
    for node in ast.walk(tree)
    for target in imported(node)
    if target.startswith("jorbit.") and module not in ("__init__", "__main__")
]


def height(name):
    layer = name.partition(".")[0]
    return LAYERS.index(layer) if layer in LAYERS else -1


def test_imports_point_down():
    assert len(IMPORTS) > 100
    assert [pair for pair in IMPORTS if height(pair[1]) > height(pair[0])] == []


def test_no_imports_form_a_circle():
    graph = {module: set() for module in MODULES}
    for module, target in IMPORTS:
        owner = target if target in MODULES else target.rpartition(".")[0]
        graph[module].add(owner)
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(MODULES)


def test_neighbours_stay_apart():
    assert [
        (a, b)
        for a, b in IMPORTS
        for low, high in APART
        if a.startswith(low) and b.startswith(high)
    ] == []


def test_no_private_name_leaves_its_module():
    assert [(a, b) for a, b in IMPORTS if "._" in f".{b}" and not b.endswith("__")] == []
