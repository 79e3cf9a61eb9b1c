"""The package keeps its shape: imports run one way, and a name stands for one class."""

import ast
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pymc_retel

PACKAGE = Path(pymc_retel.__file__).parent
FILES = sorted(PACKAGE.rglob("*.py"))
# Each may import only those before it. The small public modules at the top level come after all.
LAYERS = [
    "_runtime",
    "solver",
    "ops",
    "data",
    "tape",
    "calibration",
    "likelihoods",
    "observed",
    "estimation",
    "posterior",
    "mean",
    "formula",
    "areas",
    "_pickles",
    "model",
    "comparison",
]


def imported(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_each_layer_imports_only_those_below():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= set(LAYERS)
    for path in FILES:
        layer = path.relative_to(PACKAGE).with_suffix("").parts[0]
        if layer in LAYERS:
            below = LAYERS[: LAYERS.index(layer) + 1]
            for name in imported(path):
                root, second = f"{name}.".split(".")[:2]
                assert root != "pymc_retel" or second in below, f"{path}: {name}"


def module_of(name):
    """Strip what is imported from a module off its dotted name."""
    parts = name.split(".")
    path = PACKAGE.parent.joinpath(*parts)
    return parts if path.is_dir() or path.with_suffix(".py").exists() else parts[:-1]


def test_no_imports_are_circular_among_a_folders_files_and_subfolders():
    graph = defaultdict(set)
    for path in FILES:
        here = path.relative_to(PACKAGE.parent).with_suffix("").parts
        for there in (module_of(x) for x in imported(path) if x.startswith("pymc_retel.")):
            # An import joins the two entries of the deepest folder that holds both modules.
            differing = [k for k, (a, b) in enumerate(zip(here, there, strict=False)) if a != b]
            if differing:
                graph[here[: differing[0] + 1]].add(tuple(there[: differing[0] + 1]))
    assert ("pymc_retel", "formula", "terms") in graph
    TopologicalSorter(graph).prepare()  # its CycleError lists the circle


def test_no_two_classes_share_a_name():
    nodes = [node for path in FILES for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert "RETEL" in names
    assert [name for name, count in names.items() if count > 1] == []
