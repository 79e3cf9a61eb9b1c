"""What a pickled `Model` holds, and how the pickles of earlier releases are opened.

A pickle holds what the constructor took, and what the user added to the PyMC model. Loading builds
the model again, so no private class has to keep its name. This file alone knows the old names.
"""

import io
import pickle
import sys
from collections.abc import Callable, Collection, Mapping
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pkgutil import resolve_name
from types import MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from scipy import special

from .calibration.specification import Test
from .data.designs import Absorption, Means
from .data.graphs import replaced
from .data.inputs import as_array
from .estimation.estimate import Estimate, estimate
from .formula.fitting import estimate_regression
from .likelihoods.components import Method
from .observed.families import find_family, quantile_family
from .observed.regression import Regression
from .ops.multiplier import CumulantGraph
from .posterior.findings import Finding
from .posterior.sampling import Choice

# The modules in which a release kept a class that users could pickle, or a part that it needs.
OLD_HOMES = {
    "analysis.frequentist": ["Estimate", "Test"],
    "analysis.report": ["DiagnosticWarning", "Finding", "Report"],
    "calibration.absorption": ["Absorption", "Means"],
    "comparison.bayes_factor": ["BayesFactor"],
    "data.checks": ["DiagnosticWarning"],
    "data.designs": ["Clusters", "Survey", "TimeSeries"],
    "data.designs.clusters": ["Clusters"],
    "data.designs.replicates": ["Replicates"],
    "data.designs.series": ["TimeSeries"],
    "data.designs.survey": ["Survey"],
    "estimation.results": ["Estimate", "Test"],
    "formula.model": ["Model"],
    "formula.terms": ["Terms"],
    "likelihoods.auxiliary": ["Bernoulli", "Cumulant", "Discrete", "Normal"],
    "likelihoods.empirical": ["AEL", "BAEL", "EL"],
    "likelihoods.retel": ["RETEL"],
    "likelihoods.tilted": ["AETEL", "ETEL", "RETEL", "WETEL"],
    "ops.cumulant": ["CumulantGraph"],
    "posterior.diagnostics.report": ["Finding", "Report"],
    "posterior.plan": ["Choice", "Plan"],
    "posterior.report": ["Finding", "Report"],
    "solver.solution": ["ConvergenceWarning", "Solution"],
    "solver.status": ["Status"],
}
_RESIDUALS = ["gamma", "linear", "logistic", "logit", "poisson", "probit", "quantile"]
# What else an old estimate or node names. The user's own unpickler reads those, and must find each.
_GONE = {
    "analysis.maximize": ["Criterion"],
    "calibration.curves": ["Curves"],
    "calibration.differences": ["Linearization", "Weighting"],
    "calibration.freedom": ["CoefficientDf", "Informed"],
    "calibration.grouped_rows": ["GroupedRows", "GroupedValues"],
    "calibration.linearization": ["Linearization", "Weighting"],
    "calibration.rule": ["Calibration"],
    "calibration.saturation": ["Steepening"],
    "calibration.tails": ["Tails"],
    "calibration.tau": ["TauNormalizer"],
    "data.designs.base": ["Units"],
    "data.designs.clusters": ["TwoWay"],
    "data.designs.replicates": ["Replicated"],
    "data.designs.series": ["Blocks"],
    "data.designs.survey": ["StratifiedUnits"],
    "data.labels": ["dims_of", "rows_first"],
    "data.previews": ["Preview"],
    "data.residuals": _RESIDUALS,
    "data.units": ["Blocks", "StratifiedUnits", "Units"],
    "estimation.estimate": ["_Held"],
    "formula.families": ["Family", "Link", "_log_normal_cdf", "_normal_cdf", "_softplus"],
    "formula.likelihoods.method": ["Method"],
    "formula.likelihoods.regression": ["MomentRegression"],
    "formula.method": ["Method"],
    "formula.regression": ["Method", "MomentRegression", "Regression"],
    "formula.residuals": _RESIDUALS,
    "likelihoods.base": ["Origin"],
    "likelihoods.fast_route": ["CalibratedRoute"],
    "likelihoods.record": ["Arguments", "guarded", "split_symbolic", "unchanged"],
    "likelihoods.shared": ["separate"],
    "ops.spline": ["Splines"],
    "solver.numba.regression.layout": ["Constants"],
}
# What an old node would compute with. Its layout has changed, so using one is refused.
_NODE_PARTS = {
    "likelihoods.record": "Record",
    "ops.cumulant": "CumulantMultiplier",
    "ops.regression": "Regression",
}
_SINGLE_PRECISION = 1e-6  # relative; another machine may round a user's moments by that much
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
    classes: dict[str, Any] = {}
    for module in _public_modules():
        classes |= vars(module)
    classes |= {x.__name__: x for x in (Absorption, Choice, CumulantGraph, Finding, Means, Test)}
    classes |= {"Estimate": _OldEstimate, "Terms": _WithoutRows}
    for path, names in OLD_HOMES.items():
        for name in names:
            setattr(_module_at(f"pymc_retel.{path}"), name, classes[name])
    for path, names in _GONE.items():
        for name in names:
            vars(_module_at(f"pymc_retel.{path}")).setdefault(name, _StandIn)
    for path, name in _NODE_PARTS.items():
        setattr(_module_at(f"pymc_retel.{path}"), name, _OldNodePart)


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

    def residual(self) -> None:
        """Let an old estimate bind this method, through which it holds its regression."""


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


class _OldNodePart:
    """Lets an old PyMC model open. PyMC can still sample it, unless it needs one of these."""

    def __setstate__(self, state: object) -> None:
        """Keep nothing, so that every use comes to `__getattr__`."""

    def before_gradient(self, *inputs: Variable) -> None:
        """Object to nothing. The graph itself refuses a stale calibration."""

    def __getattr__(self, name: str) -> Any:
        raise ValueError(
            "This PyMC model was stored with a likelihood as pymc_retel 0.2 or earlier built it. "
            "Run the code that builds the model again. Its saved draws are still good."
        )


class _OldEstimate:
    """An `Estimate` from version 0.1 or 0.2, which cloudpickle stored with all its private parts.

    It becomes today's, with the same results, and with a call that estimates again for a test.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: x for name, x in state.items() if not name.startswith("_")})
        vars(self)["_again"] = _call_that_made(state)
        self.__class__ = Estimate  # type: ignore[assignment]


def _call_that_made(state: Mapping[str, Any]) -> Callable[[], Estimate]:
    """Recover the arguments from an old estimate's criterion, as public objects and arrays."""
    criterion = state["_criterion"]
    method, options = criterion.method, dict(criterion.options)
    if "calibrate" in options:
        options["calibrate"] = bool(options["calibrate"])  # it had become the calibration itself

    if "_root" not in state:  # the first release, whose options hold the weights and groups too
        given = _closure_of(criterion.moments)
        return partial(estimate, given["moments"], given["start"], method=method, **options)
    function, sample = criterion.conditions.function, criterion.conditions.sample
    if not isinstance(function, MethodType):
        given = _closure_of(function)
        options |= sample.layout | {"method": method, "names": state["names"]}
        size = np.nansum(sample.moments**2)  # they are those at the start
        return partial(_estimate_by_hand_again, given["moments"], given["origin"], size, **options)

    regression = vars(function.__self__)
    arrays = "y", "covariates", "instruments", "start", "offset", "weights", "frequencies"
    family, absorbed = regression["family"], regression["absorbed"]
    if not isinstance(absorbed, Absorption):
        absorbed = Absorption(leverage=absorbed)
    return partial(
        _estimate_formula_again,
        arrays={name: regression[name] for name in arrays if regression.get(name) is not None},
        family=(family.name, getattr(family.link, "name", family.link)),
        quantile=getattr(family.residual, "keywords", None),
        method=(method, options, sample.layout["design"]),
        absorbed=(absorbed.leverage, [tuple(means) for means in absorbed.means]),
        names=state["names"],
        to_original=state["_reported"],
        remarks=state["_remarks"],
    )


def _closure_of(function: Any) -> dict[str, Any]:
    """Unlike `inspect.getclosurevars`, never read the bytecode, which may be another Python's."""
    values = [cell.cell_contents for cell in function.__closure__]
    return dict(zip(function.__code__.co_freevars, values, strict=True))


# An old estimate that is stored anew names one of the next two functions, so they must stay here.


def _estimate_by_hand_again(
    moments: Callable, start: np.ndarray, size: float, **options: Any
) -> Estimate:
    """Estimate, unless the function's data changed, as they did whenever a loop moved on."""
    with np.errstate(all="ignore"):
        size_now = np.nansum(as_array("moments", moments(start)) ** 2)
    if not np.isclose(size_now, size, rtol=_SINGLE_PRECISION, atol=0):
        raise ValueError("the moments have changed")
    return estimate(moments, start, **options)


def _estimate_formula_again(
    arrays: Mapping[str, Any],
    family: tuple[str, str],
    quantile: Mapping[str, float] | None,
    method: tuple,
    absorbed: tuple,
    **reporting: Any,
) -> Estimate:
    """Estimate from a formula's matrices. An old estimate kept those, and not the formula."""
    leverage, means = absorbed
    settings = Method(*method)
    if np.any(leverage) or means:
        settings = settings.with_absorbed(Absorption(leverage, [Means(*x) for x in means]))
    residuals = quantile_family(**quantile) if quantile else find_family(*family)
    return estimate_regression(Regression(**arrays, family=residuals, method=settings), **reporting)
