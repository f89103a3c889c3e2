"""The direction of imports and the size of folders, as docs/architecture.md gives them."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from ..helpers import ROOT

# A package imports only from later steps. "" is the top-level __init__.py.
CHAIN = [
    {"__main__"},
    {"cli"},
    {""},
    {"training", "adapters"},
    {"modules", "projector", "diagnosis"},
    {"analytic", "io"},
    {"iterative"},
    {"preprocess"},
    {"ops"},
    {"reference"},
    {"geometry", "bases", "metrics", "simulation"},
    {"_util"},
]
FILES = {
    ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
    for root, package in ((ROOT, "linfbp_triton"), (ROOT / "kernels", "linfbp_kernels"))
    for path in (root / package).rglob("*.py")
}


def imported_by(module):
    package = module if FILES[module].stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            inner = (f"{base}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else base for name in inner)


IMPORTS = {(module, other) for module in FILES for other in imported_by(module) if other in FILES}


def within(module, package):
    return f"{module}.".startswith(f"{package}.")


def place(module):
    """Its step in the chain, and its package."""
    top, package, *_ = *module.split("."), ""
    if top == "linfbp_kernels":
        return len(CHAIN), top
    return next(step for step, names in enumerate(CHAIN) if package in names), package


def test_imports_follow_the_chain():
    places = {pair: tuple(map(place, pair)) for pair in IMPORTS}
    assert len(places) > 300
    assert not [pair for pair, (a, b) in places.items() if a != b and a[0] >= b[0]]


def test_only_one_module_loads_the_backends():
    for backend in ("linfbp_kernels.cpu", "linfbp_kernels.gpu"):
        users = {a for a, b in IMPORTS if within(b, backend) and not within(a, backend)}
        assert users == {"linfbp_triton.ops.backends"}


def test_the_kernels_of_the_two_beams_stay_apart():
    for backend in ("linfbp_kernels.cpu", "linfbp_kernels.gpu"):
        flat, cone = f"{backend}.beam2d", f"{backend}.cone"
        assert not [(a, b) for a, b in IMPORTS if within(a, flat) and within(b, cone)]
        assert not [(a, b) for a, b in IMPORTS if within(a, cone) and within(b, flat)]


def test_only_the_late_imports_of_dynamo_close_a_circle():
    graph = TopologicalSorter()
    for module, other in IMPORTS:
        if not other.endswith(".tracing"):
            graph.add(module, other)
    assert len(list(graph.static_order())) > 150


def test_every_folder_is_a_package_of_at_most_16_modules():
    sizes = Counter(path.parent for path in FILES.values())
    assert max(sizes.values()) <= 16
    assert all((folder / "__init__.py").exists() for folder in sizes)
