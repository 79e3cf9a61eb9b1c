"""Copy a PyMC model, with `Observed` in place of its parametric likelihoods."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.fgraph import clone_model
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors

from ..data import checks
from ..data.designs import Design, require_design
from ..data.graphs import (
    interpret,
    is_continuous,
    parameters_of,
    plain,
    start_of,
    typical_values,
    value_of,
    with_observations,
)
from ..observed.families import find_family
from ..observed.whole import marker_of
from ..posterior.nodes import shallow_copy
from .node import MeanModel, add_observed

_FEWEST_ROWS = 5  # fewer are an earlier study's results, and not a sample with errors to measure
_SAME = 1e-6  # the relative error of a mean that was turned into other parameters and back


def robustify(model: Any, *, design: Design | None = None) -> pm.Model:
    """Return a copy of a model, in which only the means of its responses are modelled.

    Normal, StudentT, Bernoulli, Binomial, Poisson, NegativeBinomial and Gamma likelihoods become
    `Observed`, and the variables that only they used, such as an error's sd, are dropped. A node
    that is `Observed` already is calibrated again, for the data as they are now.

    Parameters
    ----------
    model : pm.Model or bambi.Model
        It is left as it is. The copy of a Bambi model has the `Intercept` that Bambi reports.
    design : Design, optional
        For every likelihood that is replaced.

    Returns
    -------
    pm.Model

    Warns
    -----
    DiagnosticWarning
        It names each likelihood that is kept, and says why.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     y = pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), observed=np.arange(9.0))
    >>> pr.robustify(model).free_RVs
    [mu]
    """
    require_design(design)
    original = getattr(getattr(model, "backend", None), "model", model)
    if not isinstance(original, pm.Model):
        raise TypeError("`model` must be a pm.Model, or a Bambi model whose `build()` was called.")
    copy = _cloned(original)
    if original is not model:
        _uncenter_intercept(copy, model)
    replacements, kept = {}, []
    for rv in copy.observed_RVs:
        found = _replacement_for(copy, rv)
        if isinstance(found, str):
            kept.append(f"'{rv.name}' is kept, because {found}.")
        else:
            replacements[rv] = found._replace(design=design or found.design)
    if not replacements:
        raise ValueError(" ".join(["The model has no likelihood that can be replaced.", *kept]))
    for reason in kept:
        checks.warn(reason)
    return _with_observed(copy, replacements)


def recalibrated(model: pm.Model, hidden: np.ndarray) -> pm.Model:
    """Return a copy whose `Observed` variable leaves out these entries of its response."""
    copy = _cloned(model)
    ours = {rv: _arguments_of(marker) for rv in copy.observed_RVs if (marker := marker_of(rv))}
    return _with_observed(copy, ours, hidden=hidden)


def _with_observed(
    model: pm.Model, replacements: dict[Variable, MeanModel], hidden: np.ndarray | None = None
) -> pm.Model:
    responses = [_whole_response(model, rv, x) for rv, x in replacements.items()]
    dims = dict(model.named_vars_to_dims)
    _remove(model, _left_unused(model, replacements))
    with model:
        for name, data, found in responses:
            own_name = name.removeprefix(f"{model.prefix}::")
            add_observed(own_name, data, found, dims.get(name), hidden)
    return model


def _name_of_gaps(rv: Variable) -> str:
    """PyMC splits a response y with gaps into `y_observed` and `y_unobserved`."""
    return rv.name.removesuffix("_observed") + "_unobserved"


def _whole_response(
    model: pm.Model, rv: Variable, found: MeanModel
) -> tuple[str, Variable, MeanModel]:
    """Return a response's name, data and replacement, with any gaps back in their places."""
    data = model.rvs_to_values[rv]
    if _name_of_gaps(rv) not in model.named_vars:
        return rv.name, data, found
    name, gaps = rv.name.removesuffix("_observed"), model[_name_of_gaps(rv)]
    of_gaps = _from_distribution(model, gaps)
    assert isinstance(of_gaps, MeanModel)
    count, missing = len(value_of(data)), start_of(gaps).size
    positions = np.split(np.arange(count + missing, dtype=rv.dtype), [count])
    order = interpret([rv, gaps], [model[name]])(*positions)[0].astype(int)

    def joined(first: Variable, second: Variable | float) -> Variable:
        return pt.concatenate([pt.full(count, first), pt.full(missing, second)])[order]

    trials = None if found.trials is None else joined(found.trials, of_gaps.trials)
    whole = found._replace(mean=joined(found.mean, of_gaps.mean), trials=trials)
    return name, joined(data, np.nan), whole


def _uncenter_intercept(model: pm.Model, bambi_model: Any) -> None:
    """Bambi samples the intercept at the covariates' means, and moves it only after its own fit."""
    parts = getattr(bambi_model, "parameters", None) or bambi_model.components  # its older name
    part = parts[bambi_model.family.likelihood.parent]
    if not (bambi_model.center_predictors and part.intercept_term and part.common_terms):
        return
    name = part.intercept_term.alias or part.intercept_term.name
    centered = model[name]
    terms = part.common_terms.values()
    shifts = [(x.data.mean(axis=0) * model[x.alias or x.name]).sum() for x in terms]
    _remove(model, [centered])
    model.register_rv(centered, f"{name}_centered")
    pm.Deterministic(name, centered - sum(shifts), model)


def _cloned(model: pm.Model) -> pm.Model:
    """Clone it with its initial values, which PyMC refuses to carry over."""
    bare = shallow_copy(model)
    bare.rvs_to_initial_values = dict.fromkeys(model.rvs_to_initial_values)
    clone = clone_model(bare)
    for rv, value in model.rvs_to_initial_values.items():
        if value is not None and not (isinstance(value, Variable) and parameters_of(value)):
            clone.set_initval(clone[rv.name], value)
    return clone


def _replacement_for(model: pm.Model, rv: Variable) -> MeanModel | str:
    """Read a likelihood's mean, or say why it has to stay."""
    if marker := marker_of(rv):
        return _arguments_of(marker)

    others = [x for x in [*model.observed_RVs, *model.potentials] if x is not rv]
    if rv in ancestors(others):
        return "another likelihood uses it, as it would an imputed covariate"
    if value_of(plain(model.rvs_to_values[rv])).size < _FEWEST_ROWS:
        return "it has too few observations to measure its errors"
    return _from_distribution(model, rv)


def _from_distribution(model: pm.Model, rv: Variable) -> MeanModel | str:
    def is_free(x: Variable) -> bool:
        return bool(parameters_of(with_observations(x, model)))

    op = rv.owner.op
    name = getattr(op, "name", None)
    params = list(op.dist_params(rv.owner)) if hasattr(op, "dist_params") else []
    gaussian, binomial, poisson = map(find_family, ["gaussian", "binomial", "poisson"])
    if isinstance(op, (pm.Normal, pm.StudentT)):
        *_, mean, scale = params
        if not is_free(scale):
            return "its standard deviation is known"
        found = MeanModel(mean, gaussian)
    elif isinstance(op, pm.Bernoulli):
        found = MeanModel(params[0], binomial)
    elif isinstance(op, pm.Binomial) and not is_free(params[0]):
        found = MeanModel(params[1], binomial, params[0])
    elif isinstance(op, pm.Poisson):
        found = MeanModel(params[0], poisson)
    elif isinstance(op, pm.NegativeBinomial):
        successes, chance = params
        found = MeanModel(_as_written(model, successes * (1 - chance) / chance), poisson)
    elif isinstance(op, pm.Gamma):
        shape, scale = params
        found = MeanModel(_as_written(model, shape * scale), find_family("gamma"))
    else:
        return f"pr.Observed does not replace its distribution, {name or type(op).__name__}"
    if not is_free(found.mean):
        return "its mean has no free variable"
    if not all(map(is_continuous, parameters_of(with_observations(found.mean, model)))):
        return "its mean uses a discrete variable"
    return found


def _arguments_of(marker: Apply) -> MeanModel:
    record, (mean, _, trials) = marker.op.notes, marker.inputs
    family = record.likelihood.response.family
    return MeanModel(mean, family, trials if record.has_trials else None, record.design)


def _as_written(model: pm.Model, mean: Variable) -> Variable:
    """Find the user's own mean, from which PyMC made a distribution's other parameters."""
    mean = with_observations(mean, model)
    variables = parameters_of(mean)
    steps = [x for x in ancestors([mean], variables) if is_continuous(x) and parameters_of(x)]
    with model:
        whole, *values = interpret(variables, [mean, *steps])(*typical_values(variables) or ())
    equal = [
        x
        for x, value in zip(steps, values, strict=True)
        if value.size in (1, whole.size) and np.allclose(value.ravel(), whole.ravel(), _SAME, 0)
    ]
    return min(equal or [mean], key=lambda x: len(parameters_of(x)))


def _left_unused(model: pm.Model, replacements: dict[Variable, MeanModel]) -> set[Variable]:
    """Find the old likelihoods, the variables that only they used, and what is made of those."""
    means = [x.mean for x in replacements.values()]
    needed = set(ancestors([*means, *(x for x in model.observed_RVs if x not in replacements)]))
    # A Potential on an error's sd alone is that sd's prior.
    needed |= set(ancestors([x for x in model.potentials if needed & set(parameters_of(x))]))
    only_theirs = set(ancestors(replacements)) & set(model.free_RVs) - needed
    gaps = [x for x in model.free_RVs if x.name in map(_name_of_gaps, replacements)]
    dropped = {*replacements, *only_theirs, *gaps}
    return {x for x in model.named_vars.values() if dropped & set(ancestors([x]))}


def _remove(model: pm.Model, variables: Collection[Variable]) -> None:
    for listed in model.free_RVs, model.observed_RVs, model.deterministics, model.potentials:
        for x in set(listed) & set(variables):
            listed.remove(x)
    for x in variables:
        del model.named_vars[x.name]
        model.named_vars_to_dims.pop(x.name, None)
        model.values_to_rvs.pop(model.rvs_to_values.pop(x, None), None)
        model.rvs_to_transforms.pop(x, None)
        model.rvs_to_initial_values.pop(x, None)
