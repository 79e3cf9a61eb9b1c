"""Imports run one way."""

import ast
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
    "estimation",
    "posterior",
    "formula",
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
