"""`Observed`: a likelihood that takes a mean, and finds the moment conditions in its graph."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from .._runtime import shows_progress
from ..data import checks
from ..data.designs import Design, require_design
from ..data.graphs import is_continuous, parameters_of, plain, value_of, with_observations
from ..data.inputs import Values, as_array, common_rows
from ..likelihoods.base import Dims, unchanged
from ..likelihoods.components import Method
from ..likelihoods.retel import RETEL
from ..observed.cell_means import CellMeans
from ..observed.families import Family, find_family
from ..observed.predictive import symbolic_drawer_for
from ..observed.quasi import QuasiLikelihood
from ..observed.regression import Regression
from ..observed.response import Response
from ..observed.whole import MeanRecord, WholeLikelihood, predictor_of
from ..ops.marker import Marker
from ..posterior.density import Density
from ..posterior.nodes import without_likelihoods
from .pilot import linearize_mean, variables_near
from .structure import CutGraph, cut_graph, near_and_far

_SEEN = 1e-4  # the share of a variable's effect on the mean from which RETEL is said to inform it
_PROBE = 0.3  # a step in the sampler's coordinates, over which a curve shows its bend
_TANGENT = 1e-5  # a relative step over which it does not
_SMALL = 50  # entries of a variable that `pr.sample` whitens; a group's effects are left to tuning
_OTHER_ROWS = "The mean has other rows than `trials`. Make `trials` a pm.Data, and set it too."


@shows_progress("Calibrating")
def Observed(
    name: str,
    mu: Values,
    *,
    observed: Values,
    family: str = "gaussian",
    trials: Values | None = None,
    design: Design | None = None,
    dims: Dims = None,
) -> TensorVariable:
    """Add a response of which only the mean is modelled, in place of `pm.Normal` or its like.

    The moment conditions follow from the graph of the mean, and the model gets the likelihood that
    the same formula would get. `Plan.of` says which parameters RETEL informs. New observations,
    as from `pm.sample_posterior_predictive`, are drawn from the residuals.

    Parameters
    ----------
    name : str
    mu : tensor
        The response's mean, on the response's own scale, or the chance of a success. It may be any
        smooth function of continuous variables, and must broadcast to the shape of `observed`.
    observed : array_like or pm.Data
        The response, or the successes if there are `trials`. Entries that are NaN are left out.
    family : {"gaussian", "binomial", "poisson", "gamma"}, default "gaussian"
        It says how the variance roughly follows the mean, and so how the rows are weighed.
    trials : array_like or pm.Data, optional
        For the binomial family. To predict other rows, it must be a number or `pm.Data`.
    design : Design, optional
        From `pymc_retel.design`, with an entry for each one of the flattened response.
    dims : str or sequence of str, optional

    Returns
    -------
    TensorVariable
        An observed variable of the enclosing model.

    Examples
    --------
    >>> x = np.linspace(0, 1, 50)
    >>> y = 1 + 2 * x + x * np.sin(99 * x)
    >>> with pm.Model():
    ...     a, b = pm.Normal("a", 0, 10), pm.Normal("b", 0, 10)
    ...     node = pr.Observed("y", a + b * x, observed=y)
    ...     idata = pr.sample(chains=2, cores=1, random_seed=1, progressbar=False)
    >>> print(pr.Plan.of(idata).likelihood)
    y has RETEL for a, b
    """
    require_design(design)
    common_rows(observed=observed, trials=trials, **(design.columns() if design else {}))
    return add_observed(name, observed, MeanModel(mu, find_family(family), trials, design), dims)


class MeanModel(NamedTuple):
    """The arguments of `Observed` that stand for a likelihood."""

    mean: Variable
    family: Family
    trials: Variable | None = None
    design: Design | None = None


def add_observed(
    name: str, observed: Values, given: MeanModel, dims: Dims, hidden: np.ndarray | None = None
) -> TensorVariable:
    """Calibrate and add the node. `hidden` flags entries of the flattened response to leave out."""
    mu, family, trials, design = given
    model = pm.modelcontext(None).root
    observed = _data("observed", observed)
    y = value_of(observed).astype(float)
    sizes = None if trials is None else _data("trials", trials)
    kept = ~np.isnan(y.ravel()) if hidden is None else ~(np.isnan(y.ravel()) | hidden)
    on_kept = design and design.on_table(_refuse_names, kept)
    response = _response(name, y, family, sizes, kept, on_kept)

    density = Density(without_likelihoods(model))
    mean = _checked_mean(name, mu, density, family, observed)
    (eta,) = density.by_values([predictor_of(with_observations(mean), family)])
    graph = cut_graph(density, eta, response, np.flatnonzero(kept))
    response, columns, pilot = linearize_mean(graph, response)
    x = variables_near(graph, pilot)  # a start for a sampler
    likelihood = WholeLikelihood(response, columns, Method(RETEL, {"calibrate": True}, on_kept))

    moves = np.random.default_rng(0).normal(0, _PROBE, (2, len(x)))
    has_rest = any(likelihood.misses(graph.whole(x + move) - graph.whole(x)) for move in moves)
    used = [x for x in model.free_RVs if model.rvs_to_values[x] in parameters_of(eta)]
    seen = [rv.name for rv in used if _is_regressed(rv, likelihood, graph, pilot)]
    record = MeanRecord(
        likelihood=likelihood,
        has_rest=has_rest,
        y=y,
        kept=kept,
        design=design,
        has_trials=trials is not None,
        start=_start(density, x, used),
        coefficients=_coefficients(density, graph, used) if graph.effects else None,
        description=_describe(likelihood, has_rest, used, seen),
    )
    sizes = pt.constant(1) if sizes is None else sizes
    fresh = unchanged([mean, sizes])
    fresh = pt.constant(True, dtype="bool") if fresh is None else fresh
    return _register(name, record, [Marker(record)(mean, fresh, sizes), sizes], observed, dims)


def _register(
    name: str, record: MeanRecord, inputs: list[Variable], observed: Variable, dims: Dims
) -> TensorVariable:
    """Add a variable whose density is the whole likelihood, and whose draws use the residuals."""
    response = record.likelihood.response
    drawer = symbolic_drawer_for(response, record.likelihood.draws_of_fit())
    is_whole = (response.are_counts or response.counts_successes) and not np.isnan(record.y).any()

    def draws(mean: TensorVariable, trials: TensorVariable, size: object) -> TensorVariable:
        if trials.ndim:
            fits = pt.eq(trials.shape[-1], 1) | pt.eq(trials.shape[-1], mean.shape[-1])
            trials = CheckAndRaise(ValueError, _OTHER_ROWS)(trials, fits)
        values = drawer(predictor_of(mean, response.family), trials.astype("int64"))
        return values.astype("int64" if is_whole else mean.dtype)

    def logp(value: TensorVariable, marked: TensorVariable, _: TensorVariable) -> TensorVariable:
        return record.log_density(marked.owner, value)

    # The likelihood is no sum over the entries, so all of them are one event.
    of_mean = ",".join(f"m{k}" for k in range(inputs[0].ndim))
    of_trials = ",".join(f"t{k}" for k in range(inputs[1].ndim))
    return pm.CustomDist(
        name,
        *inputs,
        dist=draws,
        logp=logp,
        signature=f"({of_mean}),({of_trials})->({of_mean})",
        class_name="Observed",
        observed=observed,
        dims=dims,
    )


# Reading the arguments.


def _data(name: str, value: Values) -> TensorVariable:
    """Return data as a tensor. PyMC would impute the gaps of an array, but not of a constant."""
    if not isinstance(value, Variable):
        return pt.constant(as_array(name, value))
    if parameters_of(value):
        raise TypeError(f"`{name}` must be data, but it depends on a random variable.")
    return plain(value)


def _refuse_names(name: str) -> np.ndarray:
    raise TypeError(f"The design needs arrays here, and not a column's name such as '{name}'.")


def _response(
    name: str,
    values: np.ndarray,
    family: Family,
    trials: Variable | None,
    kept: np.ndarray,
    design: Design | None,
) -> Response:
    y, sizes = values.ravel()[kept], None
    if trials is not None:
        if family.name != "binomial":
            raise ValueError('`trials` applies only with family="binomial". Add that, or omit it.')
        sizes = np.broadcast_to(value_of(trials), values.shape).ravel()[kept].astype(float)
        checks.finite("trials", sizes)
        checks.positive("trials", sizes)
        if (y % 1).any():
            raise ValueError("With `trials`, `observed` counts the successes. Give whole numbers.")
        y = y / sizes
    checks.finite("observed", y)
    outside = np.zeros(len(kept), bool)
    outside[kept] = (y < family.low) | (y > family.high)
    if outside.any():
        advice = "give `trials`, or " if family.name == "binomial" and trials is None else ""
        raise ValueError(
            f"`observed` is outside the {family.name} family's range in "
            f"{checks.name_rows(outside)}. Check it, or {advice}choose another `family`."
        )
    if not len(y) or np.ptp(y) == 0:
        raise ValueError(f"'{name}' does not vary, so nothing shows the size of its errors.")
    if design and (lengths := set(map(len, design.columns().values())) - {len(kept)}):  # type: ignore[arg-type]
        raise ValueError(
            f"The design has {min(lengths)} rows, but `observed` has {len(kept)} entries. Give "
            "one for each entry, flattened if it is a matrix."
        )
    weights = design.sampling_weights(len(y)) if design else np.ones(len(y))
    return Response(name, y, family, weights, sizes)


def _checked_mean(
    name: str, mu: Values, density: Density, family: Family, observed: Variable
) -> TensorVariable:
    """Return the mean with the response's shape, unless it cannot be that response's mean."""
    mean = plain(mu) if isinstance(mu, Variable) else None
    variables = [] if mean is None else parameters_of(with_observations(mean))
    if not variables:
        raise ValueError(
            f"The mean of '{name}' must be one tensor that depends on a free variable. If a pandas "
            "object took part in the arithmetic, call `.to_numpy()` on it first."
        )
    for x in variables:
        if x not in density.model.free_RVs or not is_continuous(x):
            raise ValueError(
                f"The mean of '{name}' uses '{x}', which is no continuous variable of this model. "
                "The conditions come from the mean's derivatives, so sum out any discrete one."
            )
    here, far = near_and_far(density, *density.by_values([with_observations(mean)]))
    shape = value_of(observed).shape
    trailing = zip(here.shape[::-1], shape[::-1], strict=False)
    if here.ndim > len(shape) or any(own not in (1, length) for own, length in trailing):
        raise ValueError(
            f"The mean of '{name}' has shape {here.shape}, but `observed` has {shape}. Give it an "
            "entry for each observation, or a shape that broadcasts to theirs."
        )
    if np.isnan(np.broadcast_to(here, shape))[~np.isnan(value_of(observed))].any():
        raise ValueError(
            f"The mean of '{name}' is NaN in some rows. Drop those whose covariates are missing, "
            "or give its variables an `initval` at which it is defined. In place of an inverse "
            "link, use the log."
        )
    if np.any((far < family.low) | (far > family.high)):
        inverse = "pm.math.sigmoid" if family.name == "binomial" else "pm.math.exp"
        raise ValueError(
            f"The mean of '{name}' can leave the {family.name} family's range, so it seems to be "
            f"on the link's scale. Pass the mean itself, as in {inverse}(eta)."
        )
    return mean if here.shape == shape else pt.broadcast_to(mean, observed.shape)


# What the sampler and the user are told.


def _start(density: Density, x: np.ndarray, variables: Sequence[Variable]) -> dict[str, np.ndarray]:
    values = density.natural(x)
    moved = [rv for rv in variables if (x != density.start)[density.entries_of([rv])].any()]
    return {rv.name: values[rv.name] for rv in moved}


def _coefficients(density: Density, graph: CutGraph, used: Sequence[Variable]) -> list[str]:
    """Name the variables that are neither the groups' effects nor a scale of those."""
    fewest = min(_SMALL, graph.fewest_groups - 1)
    names = []
    for rv in used:
        entries = density.entries_of([rv])
        is_small = rv in graph.common or entries.sum() < fewest
        if is_small and not (density.transformed | density.hyperparameters)[entries].any():
            names.append(rv.name)
    return names


def _is_regressed(rv: Variable, whole: WholeLikelihood, graph: CutGraph, pilot: np.ndarray) -> bool:
    """Tell whether RETEL's regression sees what a variable does to the mean."""
    entries = np.flatnonzero(graph.density.entries_of([rv]))
    step = np.zeros(len(pilot))
    step[entries] = _TANGENT * (1 + abs(pilot[entries])) * np.cos(entries / 2)
    change = graph.at(pilot + step) - graph.at(pilot - step)
    return bool(np.linalg.norm(whole.regressed(change)) > _SEEN * np.linalg.norm(change))


def _describe(whole: WholeLikelihood, has_rest: bool, used: list[Variable], seen: list[str]) -> str:
    """Say which likelihood informs which variables, given those that the regression sees."""
    chosen, others = whole.chosen, [rv.name for rv in used if rv.name not in seen]
    rest = ", and a quasi-likelihood for what the mean's leading directions miss" * has_rest
    if isinstance(chosen, Regression):
        return f"RETEL for {', '.join(seen + others)}{rest}"
    within = f"RETEL within groups for {', '.join(seen)}; " * bool(seen)
    informed = ", ".join(others) or "the groups' effects"
    if isinstance(chosen, CellMeans):
        return f"{within}RETEL of each group's mean for {informed}{rest}"
    if isinstance(chosen, QuasiLikelihood):
        return f"{within}RETEL for the overall level; a quasi-likelihood for {informed}"
    return f"an exact likelihood for {informed}: {chosen.describe()}"
