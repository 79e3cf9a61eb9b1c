"""`pm.sample`, started in the right place and followed by the diagnostics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from .._runtime import is_shown, new_garbage_only, working
from ..data import checks
from ..data.graphs import is_marked_stable, may_overflow, parameters_of
from ..tape.tape import tapes_are_on, using_tapes
from . import samplers, storage
from .approximation import Geometry, find_geometry
from .density import Density
from .diagnose import examine
from .samplers import Settings, TapedModel
from .starts import finite_point, search
from .storage import Trace
from .whitening import Z_NAME, Whitening

# Which coordinates, density and sampler a fit uses, and why. Every such choice is made here.

WHITENED, OWN = "whitened", "the model's own"
TAPE, COMPILED = "tape", "compiled"
NUTS, SPLIT_HMC, PYMC = "NUTS", "split HMC", "pm.sample"
LOW_RANK_NUTS = "NUTS with a low-rank mass matrix"

# Variables. With about 160 or more, nutpie's low-rank adaptation makes NUTS run for minutes.
_MOST_FOR_LOW_RANK = 130
_SPLIT_HMC_ENTRIES = 10**6  # of the moments; with fewer, NUTS takes seconds
_NORMAL_ENOUGH_FOR_SPLIT_HMC = 0.1  # by `Whitening.departure`; split HMC then accepts about 90%
_LARGEST_TAPE = 1e6  # floats in a run of the general solver; beyond that, compiling repays itself
_ATTRIBUTE = "plan_"  # what the stored attributes' names begin with


class Choice(NamedTuple):
    """What was chosen, and why."""

    value: str
    reason: str


@dataclass(frozen=True, repr=False)
class Plan:
    """How a fit was sampled. None of these choices changes the posterior.

    Attributes
    ----------
    coordinates, density, sampler : tuple
        Each has a `value` and a `reason`.
    likelihood : str
        For a model with `Observed` variables, which likelihood informs which parameters.

    Examples
    --------
    >>> idata = pr.Model("y ~ 1", {"y": np.arange(20.0)}).fit(random_seed=0, progressbar=False)
    >>> pr.Plan.of(idata)
    Coordinates: whitened, because the posterior is then nearly round
    Density:     tape, because it needs no compilation
    Sampler:     NUTS, because it is the default
    """

    coordinates: Choice
    density: Choice
    sampler: Choice
    likelihood: str = ""

    @classmethod
    def of(cls, idata: Trace) -> "Plan":
        """Read the plan that `sample` or `Model.fit` stored with its draws."""
        attributes = getattr(getattr(idata, "posterior", None), "attrs", {})
        stored = [attributes.get(_ATTRIBUTE + x.name) for x in fields(cls)[:-1]]
        if None in stored:
            raise ValueError(
                "`idata` has no plan. It comes from another sampler than pr.sample or Model.fit, "
                "or from a release that stored none."
            )
        coordinates, density, sampler = (Choice(*str(x).split(", because ", 1)) for x in stored)
        return cls(coordinates, density, sampler, attributes.get(_ATTRIBUTE + "likelihood", ""))

    def __repr__(self) -> str:
        return "\n".join(f"{name.capitalize() + ':':<13}{x}" for name, x in self._texts().items())

    def _texts(self) -> dict[str, str]:
        texts = {x.name: ", because ".join(getattr(self, x.name)) for x in fields(self)[:-1]}
        return texts | {"likelihood": self.likelihood} if self.likelihood else texts


@dataclass(frozen=True, eq=False)
class Task:
    """A posterior to be sampled, with what the plan needs to know of it."""

    density: Density
    geometry: Geometry | None
    center: np.ndarray | None  # of the chains' starts; None if the model has none of our terms
    names: Sequence[str]  # of the variables to record
    draws: int
    arguments: Mapping[str, Any]  # for `pm.sample`
    starts: Sequence[Mapping] | None  # if they are given chain by chain
    is_pooled_formula: bool = False  # then the effects are written around their posterior already

    @cached_property
    def whitening(self) -> Whitening:
        assert self.center is not None
        straighten = self.starts is None
        return Whitening.around(self.density, self.center, self.geometry, straighten=straighten)

    @cached_property
    def departure(self) -> float:
        """How far the posterior is from a normal. It is infinite if that is not known."""
        if not (self.geometry and self.geometry.complete):
            return np.inf
        return self.whitening.departure(self.density, np.random.default_rng(0))

    @cached_property
    def taped(self) -> TapedModel | None:
        """The whitened model as tapes, unless it has an operation that they lack."""
        return TapedModel.of(self.density, self.whitening, self.names)


def make_plan(task: Task) -> Plan:
    """Take the quickest way that gives what `pm.sample` would."""
    reason = _reason_for_own_variables(task)
    if reason:
        compiled = Choice(COMPILED, "the model's own variables are sampled")
        return Plan(Choice(OWN, reason), compiled, Choice(PYMC, "the density is compiled"))

    coordinates = Choice(WHITENED, "the posterior is then nearly round")
    reason = _reason_to_compile(task)
    if reason:
        return Plan(coordinates, Choice(COMPILED, reason), Choice(PYMC, "the density is compiled"))
    return Plan(coordinates, Choice(TAPE, "it needs no compilation"), _sampler_for_a_tape(task))


def _reason_for_own_variables(task: Task) -> str | None:
    arguments = task.arguments
    if task.center is None:
        return "the model has no moment condition on a continuous variable"
    if task.density.model.discrete_value_vars:
        return "the model has discrete variables"
    for name in "step", "trace", "callback":
        if arguments.get(name) is not None:
            return f"`{name}` refers to them"
    for name in "include_transformed", "dims", "coords":
        if (arguments.get("idata_kwargs") or {}).get(name):
            return f"`{name}` refers to them"
    if not arguments.get("return_inferencedata", True):
        return "`return_inferencedata` is false"
    return None


def _reason_to_compile(task: Task) -> str | None:
    model = task.density.model
    nodes = task.density.nodes
    if not tapes_are_on():
        return "you passed `tape=False`"
    if samplers.nutpies_entry() is None:
        return "this release of nutpie cannot sample a tape"
    argument = samplers.unsupported_argument(task.draws, task.arguments)
    if argument:
        return f"only pm.sample honours this `{argument}`"
    if task.starts is not None:
        return "only pm.sample takes a start for each chain"

    # Other people's terms may rely on the compiler's rewrites against overflow.
    others = set(model.potentials) - {node.potential for node in nodes}
    if model.observed_RVs or others - set(task.density.own_potentials):
        return "the model has observed variables or Potentials of your own"
    arguments = [x for rv in model.free_RVs if not is_marked_stable(rv) for x in rv.owner.inputs]
    if any(may_overflow(x) for x in arguments if parameters_of(x)):
        return "a prior's parameter could overflow without the compiler's rewrites"

    if task.taped is None:
        return "the model is too large for a tape, or has an operation that tapes lack"
    general = any(node.residual is None and not node.learnt for node in nodes)
    if general and task.taped.logp.size > _LARGEST_TAPE:
        return "the data are so large that compiling repays itself"
    return None


def _sampler_for_a_tape(task: Task) -> Choice:
    is_round = (task.geometry and task.geometry.complete) or task.whitening.follows_a_ridge
    nodes = task.density.nodes
    has_shared = len(nodes) > 1 and any(x.labels is not None for x in nodes)
    is_by_hand = task.density.observed or (has_shared and not task.is_pooled_formula)
    if is_by_hand and not is_round and len(task.density.start) <= _MOST_FOR_LOW_RANK:
        return Choice(LOW_RANK_NUTS, "the effects are correlated in ways that only tuning finds")
    if sum(node.record.size for node in task.density.nodes) < _SPLIT_HMC_ENTRIES:
        return Choice(NUTS, "it is the default")
    for name in "nuts_sampler", "nuts", *sorted(samplers.NUTS_OPTIONS):
        if task.arguments.get(name) is not None:
            return Choice(NUTS, f"you set `{name}`")
    if not task.departure < _NORMAL_ENOUGH_FOR_SPLIT_HMC:
        return Choice(NUTS, "the posterior is not close to a normal")
    assert task.taped is not None
    if not samplers.passes_trial(task.taped.logp, Settings.of(task.draws, task.arguments)):
        return Choice(NUTS, "split HMC rejected too much in a trial run")
    return Choice(SPLIT_HMC, "the data are large, and the posterior is close to a normal")


# Following the plan.


class _Tuning(NamedTuple):
    """The defaults for NUTS."""

    steps: int
    target_accept: float


_SHAPE_UNKNOWN = _Tuning(1000, 0.9)  # a hierarchy's scales may start far from where they belong
_SHAPE_KNOWN = _Tuning(400, 0.9)  # these posteriors have heavier tails than a normal
_NORMAL = _Tuning(150, 0.8)  # as with many rows; only the step size is left to find
_NORMAL_ENOUGH_FOR_SHORT_TUNING = 0.05  # as `Whitening.departure` measures it
# A formula's pooled effects are scaled already, and so many of them keep the steps short anyway.
_MANY_GROUPS, _MANY = _Tuning(200, 0.8), 400
_MANY_UNSCALED_GROUPS = _Tuning(400, 0.8)  # a PyMC model's effects have their scales still to find


def sample(
    draws: int = 1000, *, model: pm.Model | None = None, tape: bool = True, **arguments: Any
) -> Trace:
    """Sample a model that has a likelihood from this package. Use it in place of `pm.sample`.

    It solves the moment conditions, starts the chains scattered around that solution, and
    samples in coordinates in which the posterior is round. Hyperparameters, and variables that
    the moments do not use, are left to the sampler's own tuning. Then it checks the result as
    `diagnose` does. It changes where and how the model is sampled, but not its posterior. Most
    models need no compilation. `Plan.of` tells which way was taken, and why.

    Parameters
    ----------
    draws : int, default 1000
    model : Model, optional
        The default is the enclosing model.
    tape : bool, default True
        Pass False to have PyMC compile the model, even if it could run without.
    **arguments
        For `pm.sample`. `target_accept` defaults to 0.9 and `tune` to 1000, or to 400 when the
        moments determine all their parameters. If the posterior is also close to normal, they
        default to 0.8 and 150. One dict of `initvals` is where the search for the mode begins,
        and a list of them starts each chain at its own.

    Returns
    -------
    InferenceData or DataTree
        As from `pm.sample`, with the groups that `diagnose` adds, less the rows'
        probabilities. For large data those groups hold only some of the draws.

    Warns
    -----
    DiagnosticWarning
        Once for each finding.

    Examples
    --------
    >>> year = np.arange(1990.0, 2020.0)
    >>> y, X = 0.3 * year + np.sin(year), np.column_stack([np.ones(30), year])
    >>> with pm.Model():
    ...     beta = pm.Normal("beta", 0, 100, shape=2)
    ...     fit = pr.RETEL("fit", pr.moments.linear(y, X, beta), calibrate=True)
    ...     idata = pr.sample(chains=2, cores=1, random_seed=1, progressbar=False)
    >>> print(idata.posterior["beta"][..., 1].median().values.round(1))
    0.3
    """
    with new_garbage_only():
        return sample_model(pm.modelcontext(model), draws, arguments | {"tape": tape})


def sample_model(
    model: pm.Model,
    draws: int,
    arguments: dict[str, Any],
    coefficients: Sequence[str] | None = None,
) -> Trace:
    """Plan, sample and check. If `coefficients` names variables, only those are whitened."""
    shown = is_shown(arguments)
    wanted = arguments.get("var_names")
    # `pm.sample` writes into the dicts that it is given.
    arguments = {name: dict(x) if isinstance(x, dict) else x for name, x in arguments.items()}
    with using_tapes(arguments.pop("tape", True)):
        with working("Finding the mode", shown):
            task = _prepare(model, draws, arguments, coefficients)
        with working("Choosing how to sample", shown):
            plan = make_plan(task)
        idata = _follow(plan, task)
        if not hasattr(idata, "posterior"):
            return idata
        described = [f"{name} has {x.description}" for name, x in task.density.observed.items()]
        texts = replace(plan, likelihood=". ".join(described))._texts()
        # Files preserve the posterior's attributes.
        idata.posterior.attrs.update({_ATTRIBUTE + name: x for name, x in texts.items()})
        if task.center is not None:
            _examine_safely(idata, task)
    if wanted is not None:
        storage.drop(idata, [x for x in task.names if x not in wanted])
    return idata


def _prepare(
    model: pm.Model, draws: int, arguments: dict[str, Any], coefficients: Sequence[str] | None
) -> Task:
    names = _names_to_record(model, arguments.pop("var_names", None))
    initvals = arguments.pop("initvals", None)
    starts = [x or {} for x in initvals] if isinstance(initvals, list | tuple) else None
    if starts is not None:
        arguments.setdefault("chains", len(starts))
    density = Density(model, starts[0] if starts else initvals)
    if not density.variables or not (density.nodes or density.own_potentials):
        return Task(density, None, None, names, draws, arguments | {"initvals": initvals}, starts)
    is_pooled_formula = coefficients is not None
    records = density.observed.values()
    if any(x.coefficients is not None for x in records):
        listed = [name for x in records for name in x.coefficients or x.start]
        common = [x.name for x in model.free_RVs if x.name in listed]
        coefficients = [*(coefficients or ()), *common]
    free = None if coefficients is None else density.entries_of([model[x] for x in coefficients])
    geometry = find_geometry(density, free)
    center = _center(density, geometry)
    return Task(density, geometry, center, names, draws, arguments, starts, is_pooled_formula)


def _follow(plan: Plan, task: Task) -> Trace:
    if plan.coordinates.value == OWN:
        arguments = {**_own_starts(task), **task.arguments, "var_names": task.names}
        model = task.density.given if task.density.observed else task.density.model
        return samplers.sample_own_variables(model, task.draws, arguments)

    arguments = dict(task.arguments)
    idata_kwargs = dict(arguments.pop("idata_kwargs", None) or {})
    wants_log_likelihood = idata_kwargs.pop("log_likelihood", False)
    wants_log_prior = idata_kwargs.pop("log_prior", False)
    arguments["idata_kwargs"] = idata_kwargs or None
    if plan.sampler.value == SPLIT_HMC:
        assert task.taped is not None
        settings = Settings.of(task.draws, arguments, tune=samplers.WARM_UP)
        idata = task.taped.sample(samplers.run_split_hmc, settings)
    else:
        idata = _sample_by_nuts(plan, task, _with_tuning(arguments, _tuning_for(task)))
    storage.add_data(idata, task.density.model, task.density.given)
    if wants_log_likelihood:
        storage.add_observed_log_likelihood(idata, task.density.model)
    if wants_log_prior:
        storage.add_log_prior(idata, task.density.model)
    return idata


def _sample_by_nuts(plan: Plan, task: Task, arguments: dict[str, Any]) -> Trace:
    with working("Choosing starts", is_shown(arguments)):
        radius = task.whitening.start_radius(task.density, np.random.default_rng(0))
    if plan.density.value != COMPILED:
        assert task.taped is not None
        low_rank = plan.sampler.value == LOW_RANK_NUTS
        sampler = partial(samplers.run_nuts, radius=radius, low_rank=low_rank)
        return task.taped.sample(sampler, Settings.of(task.draws, arguments))

    whitening = task.whitening.rescaled(radius)  # PyMC's own jitter starts chains in [-1, 1]
    if task.starts is not None:
        points = [task.density.start_at(x) for x in _own_starts(task)["initvals"]]
        starts = [{Z_NAME: whitening.inverse(x)} for x in points]
        arguments = {"init": "adapt_diag", **arguments, "initvals": starts}
    return samplers.sample_whitened(task.density, whitening, task.names, task.draws, arguments)


def _own_starts(task: Task) -> dict[str, Any]:
    """Start at the centre, with no jitter. Starts that are given chain by chain go on top of it."""
    if task.center is None:
        return {}
    center = task.density.natural(task.center)
    initvals = center if task.starts is None else [center | dict(x) for x in task.starts]
    return {"init": "adapt_diag", "initvals": initvals}


def _tuning_for(task: Task) -> _Tuning:
    if task.geometry and task.geometry.complete:
        return _NORMAL if task.departure < _NORMAL_ENOUGH_FOR_SHORT_TUNING else _SHAPE_KNOWN
    if task.whitening.follows_a_ridge:
        return _SHAPE_KNOWN
    if task.is_pooled_formula:
        return _MANY_GROUPS if len(task.density.start) > _MANY else _SHAPE_KNOWN
    if task.density.observed and len(task.density.start) > _MANY:
        return _MANY_UNSCALED_GROUPS
    return _SHAPE_UNKNOWN


def _center(density: Density, geometry: Geometry | None) -> np.ndarray:
    """Return the point around which the chains start."""
    start = finite_point(density, geometry) if geometry else None
    if start is not None:
        return start
    if not any(node.record.bounded for node in density.nodes):
        return density.start
    return search(density, geometry.mode if geometry else density.start, np.random.default_rng(0))


def _names_to_record(model: pm.Model, wanted: Sequence[str] | None) -> list[str]:
    """List the wanted variables, and all the free ones, which the diagnostics need."""
    unknown = set(wanted or ()) - set(model.named_vars)
    if unknown:
        raise ValueError(f"`var_names` has {sorted(unknown)}, which the model does not.")
    derived = [x.name for x in model.deterministics if wanted is None or x.name in wanted]
    return [x.name for x in model.free_RVs] + derived


def _with_tuning(arguments: Mapping[str, Any], tuning: _Tuning) -> dict[str, Any]:
    arguments = dict(arguments)
    if arguments.get("tune") is None:
        arguments["tune"] = tuning.steps
    nuts = {**arguments.get("nuts", {}), **(arguments.get("nuts_sampler_kwargs") or {})}
    if "target_accept" not in nuts:
        arguments.setdefault("target_accept", tuning.target_accept)
    return arguments


def _examine_safely(idata: Trace, task: Task) -> None:
    """Run the diagnostics. The draws may have taken hours, so no error here may lose them."""
    try:
        examine(
            idata,
            task.density,
            task.geometry,
            after_sample=True,
            probabilities=False,
            progressbar=is_shown(task.arguments),
            convergence=task.arguments.get("compute_convergence_checks") is not False,
        )
    except Warning:  # the user has asked for warnings to be errors
        raise
    except Exception as error:
        checks.warn(
            "The draws are returned unchecked, because the diagnostics stopped with "
            f"{type(error).__name__}: {error} Call pr.diagnose for the traceback."
        )
