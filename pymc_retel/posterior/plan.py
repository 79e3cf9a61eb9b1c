"""Which coordinates, density and sampler a fit uses, and why. Every such choice is made here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..data.graphs import is_marked_stable, may_overflow, parameters_of
from ..tape.functions import tapes_are_on
from .density import Density
from .geometry.approximation import Geometry
from .geometry.whitening import Whitening
from .samplers import split_hmc
from .samplers.taped import NUTS_OPTIONS, Settings, TapedModel, unsupported_argument
from .storage import Trace

WHITENED, OWN = "whitened", "the model's own"
TAPE, COMPILED = "tape", "compiled"
NUTS, SPLIT_HMC, PYMC = "NUTS", "split HMC", "pm.sample"

_SPLIT_HMC_ENTRIES = 10**6  # of the moments; with fewer, NUTS takes seconds
_NORMAL_ENOUGH_FOR_SPLIT_HMC = 0.1  # as `Whitening.departure` measures it; split HMC then accepts about 90%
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

    @classmethod
    def of(cls, idata: Trace) -> "Plan":
        """Read the plan that `sample` or `Model.fit` stored with its draws."""
        attributes = getattr(getattr(idata, "posterior", None), "attrs", {})
        stored = [attributes.get(_ATTRIBUTE + x.name) for x in fields(cls)]
        if None in stored:
            raise ValueError(
                "`idata` has no plan. It comes from another sampler than pr.sample or Model.fit, "
                "or from a release that stored none."
            )
        return cls(*(Choice(*str(text).split(", because ", 1)) for text in stored))

    def __repr__(self) -> str:
        """Show each choice with its reason."""
        return "\n".join(f"{name.capitalize() + ':':<13}{x}" for name, x in self._texts().items())

    def _texts(self) -> dict[str, str]:
        return {name: ", because ".join(choice) for name, choice in vars(self).items()}


def store_plan(plan: Plan, idata: Trace) -> None:
    """Keep the plan among the posterior's attributes, which files preserve."""
    idata.posterior.attrs.update({_ATTRIBUTE + name: x for name, x in plan._texts().items()})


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

    @cached_property
    def whitening(self) -> Whitening:
        """The coordinates in which the posterior is round."""
        assert self.center is not None
        return Whitening.around(
            self.density, self.center, self.geometry, straighten=self.starts is None
        )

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
    argument = unsupported_argument(task.draws, task.arguments)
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
    if sum(node.record.size for node in task.density.nodes) < _SPLIT_HMC_ENTRIES:
        return Choice(NUTS, "it is the default")
    for name in "nuts_sampler", "nuts", *sorted(NUTS_OPTIONS):
        if task.arguments.get(name) is not None:
            return Choice(NUTS, f"you set `{name}`")
    if not task.departure < _NORMAL_ENOUGH_FOR_SPLIT_HMC:
        return Choice(NUTS, "the posterior is not close to a normal")
    assert task.taped is not None
    if not split_hmc.passes_trial(task.taped.logp, Settings.of(task.draws, task.arguments)):
        return Choice(NUTS, "split HMC rejected too much in a trial run")
    return Choice(SPLIT_HMC, "the data are large, and the posterior is close to a normal")
