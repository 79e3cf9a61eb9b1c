"""What a pickled `Model` holds, and how the pickles of earlier releases are opened.

A pickle holds what the constructor took, and what the user added to the PyMC model. Loading builds
the model again, so no private class has to keep its name. This file alone knows the old names.
"""

import io
import pickle
import sys
from collections.abc import Collection, Mapping
from importlib import import_module
from importlib.util import find_spec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from scipy import special

from .calibration.specification import Test
from .data.graphs import replaced
from .posterior.findings import Finding
from .posterior.sampling import Choice

# The modules in which a release kept a class that users could pickle.
OLD_HOMES = {
    "analysis.frequentist": ["Test"],
    "analysis.report": ["DiagnosticWarning", "Finding", "Report"],
    "comparison.bayes_factor": ["BayesFactor"],
    "data.checks": ["DiagnosticWarning"],
    "data.designs": ["Clusters", "Survey", "TimeSeries"],
    "data.designs.clusters": ["Clusters"],
    "data.designs.replicates": ["Replicates"],
    "data.designs.series": ["TimeSeries"],
    "data.designs.survey": ["Survey"],
    "estimation.results": ["Test"],
    "formula.model": ["Model"],
    "formula.terms": ["Terms"],
    "likelihoods.auxiliary": ["Bernoulli", "Cumulant", "Discrete", "Normal"],
    "likelihoods.empirical": ["AEL", "BAEL", "EL"],
    "likelihoods.retel": ["RETEL"],
    "likelihoods.tilted": ["AETEL", "ETEL", "RETEL", "WETEL"],
    "posterior.diagnostics.report": ["Finding", "Report"],
    "posterior.plan": ["Choice", "Plan"],
    "posterior.report": ["Finding", "Report"],
    "solver.solution": ["ConvergenceWarning", "Solution"],
    "solver.status": ["Status"],
}
_KINDS = "data_vars", "free_RVs", "observed_RVs", "potentials", "deterministics"


def dumps(value: object) -> bytes:
    """Pickle by cloudpickle, which can also store a formula's own functions."""
    with io.BytesIO() as file:
        _Pickler(file).dump(value)
        return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Refer to our classes by their public names. SciPy's ufuncs name no module at all."""
        if isinstance(value, type | np.ufunc):
            name = value.__name__
            for module in special, *_public_modules():
                if getattr(module, name, None) is value:
                    return resolve_name, (f"{module.__name__}:{name}",)
        return super().reducer_override(value)


# What a user added to the PyMC model


def additions_to(model: pm.Model, built: Collection[Variable]) -> dict[str, Any]:
    """Describe the variables that are not among the `built` ones, and refer to those by name."""
    stand_ins = {x: x.type(x.name) for x in built}
    added = [x for x in model.named_vars.values() if x not in stand_ins]
    observed = [x for x in added if x in model.observed_RVs]
    graphs = replaced([*added, *(model.rvs_to_values[x] for x in observed)], stand_ins)
    kinds = {x.name: kind for kind in _KINDS for x in getattr(model, kind)}
    return {
        "stand_ins": list(stand_ins.values()),
        "graphs": graphs,  # of the added variables, and then of the observed ones' data
        "kinds": {x.name: kinds[x.name] for x in added},
        "transforms": {x.name: model.rvs_to_transforms.get(x) for x in added},
        "initvals": {x.name: value for x, value in model.rvs_to_initial_values.items()},
        "dims": dict(model.named_vars_to_dims),
        "coords": {dim: (x, model.dim_lengths[dim]) for dim, x in model.coords.items()},
    }


def add_again(model: pm.Model, additions: Mapping[str, Any]) -> None:
    """Put what `additions_to` described into a model that has the built variables."""
    graphs = replaced(additions["graphs"], {x: model[x.name] for x in additions["stand_ins"]})
    if any(x.owner and isinstance(x.owner.op, _StandIn) for x in ancestors(graphs)):
        raise ValueError("it holds a likelihood as an earlier release built it")
    for dim, (labels, length) in additions["coords"].items():
        if dim not in model.coords:
            model.add_coord(dim, labels, length=length)

    observations = iter(graphs[len(additions["kinds"]) :])
    for (name, kind), variable in zip(additions["kinds"].items(), graphs, strict=False):
        dims = additions["dims"].get(name)
        if kind == "free_RVs":
            transform = additions["transforms"][name]
            model.register_rv(variable, name, dims=dims, default_transform=transform)
        elif kind == "observed_RVs":
            model.register_rv(variable, name, dims=dims, observed=next(observations))
        else:
            variable.name = name
            getattr(model, kind).append(variable)
            model.add_named_variable(variable, dims=dims)
    for name, value in additions["initvals"].items():
        if value is not None:
            model.set_initval(model[name], value)


# The pickles of earlier releases


def register_old_homes() -> None:
    """Let pickle find each class in the modules where a release had it."""
    classes = {"Choice": Choice, "Finding": Finding, "Test": Test, "Terms": _WithoutRows}
    for module in _public_modules():
        classes |= vars(module)
    for path, names in OLD_HOMES.items():
        for name in names:
            setattr(_module_at(f"pymc_retel.{path}"), name, classes[name])
    # This is not in `OLD_HOMES`, since an old model may hold an estimate, and must still open.
    for path in "analysis.frequentist", "estimation.results":
        vars(_module_at(f"pymc_retel.{path}"))["Estimate"] = _WithOldCode


def _public_modules() -> list[ModuleType]:
    return [sys.modules[f"pymc_retel{suffix}"] for suffix in ("", ".design", ".auxiliary")]


def _module_at(path: str) -> ModuleType:
    """Import a module, or make an empty one if it is gone."""
    if path not in sys.modules:
        parent = _module_at(path.rpartition(".")[0])
        exists = hasattr(parent, "__path__") and find_spec(path)
        sys.modules[path] = import_module(path) if exists else ModuleType(path)
    return sys.modules[path]


def read_old_state(state: bytes) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the constructor's arguments and the attributes of a model from version 0.1 or 0.2."""
    attributes = _OldUnpickler(io.BytesIO(state)).load()
    analysis = attributes.pop("_analysis")
    arguments = dict(vars(analysis.choices))
    family = arguments.pop("family")
    arguments |= vars(arguments.pop("method"))
    arguments |= {"family": family.name, "link": family.link.name}

    # The table has lost the order of its columns, which a dot in the formula follows.
    terms = [term.partition("[")[0] for term in attributes["terms"]]
    table = analysis.frame.table.set_axis(analysis.frame.rows.index)
    order = sorted(table, key=lambda name: terms.index(name) if name in terms else len(terms))
    return arguments | {"data": table[order]}, attributes


class _StandIn:
    """Takes the place of a private class, function or module, and keeps an object's attributes."""

    def __new__(cls, *arguments: object) -> "_StandIn":
        return super().__new__(cls)


class _OldUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        package, _, path = module.partition(".")
        if (package, name) == ("cloudpickle", "subimport"):
            return lambda x: _StandIn() if x.startswith("pymc_retel.") else import_module(x)
        if (module, name) == ("builtins", "getattr"):  # of a bound method, or an enum's member
            return lambda x, key: _StandIn if _is_stand_in(x) else getattr(x, key)
        if package != "pymc_retel" or name in OLD_HOMES.get(path, ()):
            return super().find_class(module, name)
        return np.ndarray if name == "Counts" else _StandIn


def _is_stand_in(value: object) -> bool:
    return value is _StandIn or isinstance(value, _StandIn)


class _WithoutRows:
    """The first private class that a model's pickle names, if it is older than varying slopes."""

    def __new__(cls) -> "_WithoutRows":
        raise pickle.UnpicklingError(
            "This model was pickled before pymc_retel kept a model's data, so it cannot be built "
            "again. Call pr.Model with its formula and data. That model reads its saved fits."
        )


class _WithOldCode:
    """An earlier release's `Estimate`. Only cloudpickle could store it, by copying private code."""

    def __new__(cls) -> "_WithOldCode":
        raise pickle.UnpicklingError(
            "This estimate was stored with the code of pymc_retel 0.2 or earlier. Estimate again, "
            "or open it under that version and save its `table` and `cov`."
        )
