"""Imports run one way."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pymc_retel

PACKAGE = Path(pymc_retel.__file__).parent
LAYERS = [
    "runtime",
    "solver",
    "ops",
    "data",
    "tape",
    "calibration",
    "likelihoods",
    "observed",
    "estimation",
    "posterior",
    "formula",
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
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for rank, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            for name in imported(path):
                root, second = f"{name}.".split(".")[:2]
                assert root != "pymc_retel" or second in LAYERS[: rank + 1], f"{path}: {name}"


def module_of(name):
    """Strip what is imported from a module off its dotted name."""
    parts = name.split(".")
    path = PACKAGE.parent.joinpath(*parts)
    return parts if path.is_dir() or path.with_suffix(".py").exists() else parts[:-1]


def test_no_imports_are_circular_among_a_folders_files_and_subfolders():
    graph = defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        here = path.relative_to(PACKAGE.parent).with_suffix("").parts
        for there in (module_of(x) for x in imported(path) if x.startswith("pymc_retel.")):
            # An import joins the two entries of the deepest folder that holds both modules.
            differing = [k for k, (a, b) in enumerate(zip(here, there, strict=False)) if a != b]
            if differing:
                graph[here[: differing[0] + 1]].add(tuple(there[: differing[0] + 1]))
    assert ("pymc_retel", "formula", "terms") in graph
    TopologicalSorter(graph).prepare()  # its CycleError lists the circle
