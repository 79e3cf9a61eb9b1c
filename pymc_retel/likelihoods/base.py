"""The three forms that every likelihood has: a node, `log_ratio` and `solve`."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from ..calibration.roots import Root
from ..calibration.rule import AnyCalibration
from ..calibration.specification import Test
from ..data import checks
from ..data.designs import Design, Units
from ..data.graphs import (
    interpret,
    observations,
    parameters_of,
    plain,
    preview,
    replaceable_in,
    value_of,
    with_observations,
)
from ..data.inputs import Values, storable
from ..data.sample import Lengths, Sample
from ..ops import CumulantGraph, CumulantMultiplier, LogRatio
from ..ops.arrays import Array, restore_batch
from ..ops.marker import Marker
from ..solver.problem import ConvergenceWarning, Details, Form, Problem, Solution, Status
from .pilot import Pilot

# A likelihood, reduced to a problem for the solver.


@dataclass(frozen=True)
class Formulation:
    """The problem, and what else it takes to get from its solution to the log likelihood."""

    form: Form
    problem: Problem
    factor: Array | None = None  # multiplies the log ratio
    charge: Array | None = None  # is added to it
    cumulant: CumulantGraph | None = None  # replaces the normal part
    parameters: Sequence[Variable] = ()  # the cumulant's
    df: int | None = None  # the number of moments, if the problem hides that some are redundant
    whitener: np.ndarray | None = None  # the solver sees the moments times this
    calibration: AnyCalibration | None = None
    shortcut: TensorVariable | None = None  # a faster graph than the general solver's
    log_normalizer: Array | None = None  # is subtracted last, if τ is random
    pilot: Pilot | None = None  # if it was searched for in the graph
    sample: Sample | None = None  # if calibration has held its instruments, or settled its design

    def graph(self) -> TensorVariable:
        """Build the (B, G) log likelihood."""
        if self.shortcut is not None:
            value = pt.atleast_2d(self.shortcut)
        elif self.cumulant:
            op = CumulantMultiplier(self.form, self.cumulant)
            value = op.log_ratio(*self.problem, *self.parameters)
        else:
            value = LogRatio(self.form)(*self.problem)
        if self.factor is not None:
            value = value * self.factor
        if self.charge is not None:
            value = value + self.charge

        if self.calibration and self.calibration.tails and self.pilot:
            value = self.calibration.tails(value, self.pilot.params)
        if self.calibration and self.calibration.rare and self.pilot:
            value = value + self.calibration.rare.log_student(self.pilot.params)
        return value if self.log_normalizer is None else value - self.log_normalizer

    def solve(self) -> tuple[np.ndarray, Details]:
        """Return the (B, G) log ratios of a numeric problem, and the solver's details."""
        op = CumulantMultiplier(self.form, self.cumulant) if self.cumulant else LogRatio(self.form)
        values, details = op.solve(*map(_numeric, (*self.problem, *self.parameters)))
        return (values if self.factor is None else values * _numeric(self.factor)), details


def _numeric(value: Array) -> np.ndarray:
    _, values, fixed = preview(value)
    if values is None or not fixed:
        raise TypeError(
            "`solve` needs numbers, but an argument is a random or symbolic variable. Use "
            "`log_ratio` for a symbolic result."
        )
    return values


# What a likelihood's graph remembers about how it was made.

_SAME = 1e-13  # the relative change that a compiler's rounding can make in derived data
STALE = (
    "The data changed after `calibrate=True` found its pilot. Use pr.sample, which calibrates "
    "again, or build the model anew."
)


class Arguments(NamedTuple):
    """What the user passed to one of a likelihood's three forms."""

    moments: Values
    weights: Values | None
    groups: Values | None
    design: Design | None
    options: Mapping[str, Any]  # the likelihood's own

    def sample(self, *, lenient: bool = False) -> Sample:
        """Check the rows, and lay them out."""
        return Sample(self.moments, self.weights, self.groups, self.design, lenient=lenient)

    def tensors(self) -> dict[str, Variable]:
        """Return those but the moments that are symbolic, and so must follow a model's clones."""
        given = {"weights": self.weights, "groups": self.groups, **self.options}
        return {name: x for name, x in given.items() if isinstance(x, Variable)}

    def updated(self, values: Mapping[str, Any]) -> "Arguments":
        """Replace the arguments and the options that are named there."""
        options = {name: values.get(name, x) for name, x in self.options.items()}
        rows = {name: values[name] for name in ("moments", "weights", "groups") if name in values}
        return self._replace(**rows, options=options)

    def without_tensors(self) -> "Arguments":
        """Let go of the moments and the tensors, which a marker holds."""
        return self.updated(dict.fromkeys(["moments", *self.tensors()]))


@dataclass(frozen=True, eq=False)
class Record:
    """The notes on a likelihood's `Marker`."""

    name: str  # the likelihood's
    arguments: Arguments  # without the tensors, and with the design as calibration settled it
    tensors: tuple[str, ...]  # the names of the marker's
    rebuild: Callable[[Mapping[str, Variable]], TensorVariable]  # from those, after `pm.set_data`
    bounded: bool  # whether the likelihood is -inf outside the hull
    size: int  # of the moments, when it was built
    batched: bool  # whether they have batch axes
    labels: pd.Index | None  # of the groups
    index: pd.Index | None  # of the rows
    units: Units | None
    shape: Lengths  # of the value
    whitener: np.ndarray | None  # the solver saw the moments times this
    calibration: AnyCalibration | None
    pilot: Root | None  # the estimate of that θ, if it was searched for in the graph
    is_nonlinear: bool  # whether that search found the moments to be
    has_one_root: bool = False  # whether that is known, so that no second mode need be sought
    names: Sequence[str] = ()  # of the pilot's entries
    estimates: Mapping[str, np.ndarray] = field(default_factory=dict)  # by the variables' names
    moment_test: Test | None = None  # at the pilot

    def before_gradient(self, value: Variable, fresh: Variable) -> None:
        """Refuse a stale calibration, and a variational fit that would return the prior."""
        # An error from within compiled code would lose its message in nutpie.
        if not parameters_of(fresh) and not value_of(fresh):
            raise ValueError(STALE)
        draws = parameters_of(value) if self.bounded else []
        if not draws or any(x.owner is None or x.name for x in draws):
            return  # these are a model's variables, not an approximation's noise
        evaluate, rng = interpret(draws, [value]), np.random.default_rng(0)
        shapes = interpret([], [x.shape for x in draws])()
        outside = [
            np.isneginf(evaluate(*map(rng.standard_normal, shapes))[0]).any() for _ in range(20)
        ]
        if np.mean(outside) > 0.9:
            raise ValueError(
                f"A variational fit cannot start here: {self.name} is -inf outside the convex hull "
                "of the moments, so the fit would return the prior. Use pr.RETEL, or pr.sample."
            )


def unchanged(inputs: Sequence[Variable]) -> TensorVariable | None:
    """Build a test that the data behind these inputs is still today's, if it can change at all."""
    found = replaceable_in(inputs)
    tests = [still_equals(x, value_of(plain(with_observations(x)))) for x in found]
    return pt.stack(tests).all() if tests else None


def still_equals(data: Variable, then: np.ndarray) -> TensorVariable:
    now = plain(data).ravel()
    size = pt.minimum(now.size, then.size)
    same = pt.isclose(now[:size], pt.constant(then.ravel())[:size], _SAME, 0, equal_nan=True)
    return pt.eq(now.size, then.size) & same.all()


def while_fresh(value: Variable, fresh: Variable, message: str) -> TensorVariable:
    """Raise unless `fresh`. JAX drops assertions, so the value turns to NaN too."""
    return CheckAndRaise(ValueError, message)(value, fresh) * pt.switch(fresh, 1.0, np.nan)


def marked(
    value: Variable,
    record: Record,
    moments: Variable,
    params: Variable,
    tensors: Mapping[str, Variable],
) -> TensorVariable:
    """Wrap a log likelihood in its marker. A calibrated one raises once its data have changed."""
    # Without a calibration, only the data that stand in for observed variables can go stale.
    observed = [x for each in tensors.values() for x in parameters_of(each) if x in observations()]
    fresh = unchanged([moments, *tensors.values()] if record.calibration else observed)
    if fresh is None:
        fresh = pt.constant(True)
    else:
        value = while_fresh(value, fresh, STALE)
    value = pt.cast(value, pytensor.config.floatX)
    marker = Marker(replace(record, tensors=tuple(tensors)))
    return marker(value, fresh, moments, params, *map(plain, tensors.values()))


def of_length(rows: Array, axis: int, n: int) -> Array:
    """Report resized data as stale, before they fail to broadcast against the calibration."""
    if not isinstance(rows, Variable) or rows.type.shape[axis] is not None:
        return rows
    return CheckAndRaise(ValueError, STALE)(rows, pt.eq(rows.shape[axis], n))


# The three forms.

Dims: TypeAlias = str | Sequence[str] | None


class Likelihood:
    """Base class. A relative defines `_formulate`, whose keywords are its options."""

    _bounded: ClassVar[bool] = False  # whether it is -inf outside the convex hull
    _formulate: ClassVar[Callable[..., Formulation]]  # from a `Sample` and the options

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        moments: Values | None = None,
        *,
        weights: Values | None = None,
        groups: Values | None = None,
        design: Design | None = None,
        dims: Dims = None,
        **options: Any,
    ) -> TensorVariable:
        """Add the likelihood to the enclosing model as a Potential, and return that."""
        arguments = Arguments(moments, weights, groups, design, cls._options(options))
        return cls._node(name, dims, arguments)

    @classmethod
    def log_ratio(
        cls,
        moments: Values,
        *,
        weights: Values | None = None,
        groups: Values | None = None,
        design: Design | None = None,
        **options: Any,
    ) -> TensorVariable:
        """Build the symbolic log ratio, without a model.

        The arguments are those of the node, without `name` and `dims`.

        Returns
        -------
        TensorVariable
            One value per batch member and group.

        Examples
        --------
        >>> theta = pt.dscalar()
        >>> value = pr.ETEL.log_ratio(np.array([1.0, 2.0, 6.0]) - theta)
        >>> value.eval({theta: 7.0})
        array(-inf)
        """
        return cls._graph(Arguments(moments, weights, groups, design, cls._options(options)))

    @classmethod
    def solve(
        cls,
        moments: Values,
        *,
        weights: Values | None = None,
        groups: Values | None = None,
        design: Design | None = None,
        **options: Any,
    ) -> Solution:
        """Evaluate the likelihood on numbers, without compiling a graph.

        The arguments are those of the node, but not random. In a batch, a member with
        missing data gets the status ``INVALID_INPUT`` instead of stopping the rest.

        Returns
        -------
        Solution

        Warns
        -----
        ConvergenceWarning
            If a status is ``NOT_CONVERGED`` or ``INVALID_INPUT``.

        Examples
        --------
        >>> y = np.array([1.0, 2.0, 6.0])
        >>> pr.ETEL.solve(y[:, None] - np.array([2.0, 4.0, 7.0])[:, None, None]).log_ratio.round(3)
        array([-0.459, -0.297,   -inf])
        """
        arguments = Arguments(moments, weights, groups, design, cls._options(options))
        sample = arguments.sample(lenient=True)
        formulation = cls._checked(sample, arguments)
        values, details = formulation.solve()
        batch = sample.preview.shape[:-2]

        def restore(x: np.ndarray) -> np.ndarray:
            return restore_batch(x.squeeze(1) if sample.grouping.single else x, batch)[()]

        status = restore(details.status.astype(np.int8))
        _warn_of_failures(cls.__name__, status)
        df = np.minimum(details.active.sum(axis=-1), formulation.df or np.inf)
        return Solution(
            log_ratio=restore(values),
            multiplier=restore(details.multiplier),
            probabilities=restore_batch(details.probabilities, batch),
            auxiliary_probability=restore(details.auxiliary_probability),
            status=status if np.ndim(status) else Status(int(status)),
            iterations=restore(details.iterations.astype(int)),
            residual=restore(details.residual),
            df=restore(df.astype(int)),
        )

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        _, *parameters = inspect.signature(cls._formulate).parameters.values()
        return {x.name: x.default for x in parameters}

    @classmethod
    def _options(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Fill in the defaults, and answer an unknown keyword with the known ones."""
        defaults = cls._defaults()
        for name, value in given.items():
            if isinstance(defaults.get(name), bool) and isinstance(value, str):
                raise TypeError(f"`{name}` must be True or False, not the text {value!r}.")
            if name not in defaults:
                raise TypeError(
                    f"{cls.__name__} has no option `{name}`. It takes "
                    f"{', '.join([*defaults, 'weights', 'groups', 'design'])}, and its node takes "
                    "dims. Only RETEL has `calibrate`, and only its node has `shared`. Its mu, cov "
                    "and scale go inside `auxiliary=pr.auxiliary.Normal(...)`."
                )
        return defaults | dict(given)

    @staticmethod
    def _inspect(name: str, sample: Sample, options: Mapping, formulation: Formulation) -> None:
        """Warn of what is sure to go wrong with a node."""

    @classmethod
    def _node(cls, name: str, dims: Dims, arguments: Arguments) -> TensorVariable:
        if not isinstance(name, str) or arguments.moments is None:
            raise TypeError(
                f'Give a name and then the moments: pr.{cls.__name__}("fit", y - theta).'
            )
        pm.modelcontext(None)  # it raises outside a model, before any work is done
        return add_potential(name, cls._graph(arguments, node=name), dims)

    @classmethod
    def _graph(cls, arguments: Arguments, node: str | None = None) -> TensorVariable:
        """Build the marked log likelihood, and inspect it if it is for the node of that name."""
        given = arguments.sample()
        formulation = cls._checked(given, arguments)
        solved = formulation.sample or given
        pilot = formulation.pilot
        kept = arguments.without_tensors()
        record = Record(
            name=cls.__name__,
            arguments=kept._replace(design=solved.layout["design"]),
            tensors=(),
            rebuild=partial(cls._graph_anew, kept),
            bounded=cls._bounded,
            size=math.prod(length or 1 for length in given.preview.shape),
            batched=bool(given.batch),
            labels=given.labels,
            index=given.index,
            units=solved.units,
            shape=given.shape_now,
            whitener=formulation.whitener,
            calibration=formulation.calibration,
            pilot=pilot.root if pilot else None,
            is_nonlinear=bool(pilot and not pilot.is_linear),
            names=pilot.names if pilot else (),
            estimates=pilot.estimates if pilot else {},
            moment_test=pilot.moment_test if pilot else None,
        )
        value = given.restore(formulation.graph())
        params = pilot.params if pilot else pt.zeros(0)
        # The user's own graph still has any observed variables, which `pm.do` may replace.
        own = arguments.moments
        moments = own if isinstance(own, Variable) else pt.as_tensor(given.moments)
        tensors = {"moments": moments, **arguments.tensors()}
        value = marked(value, record, pt.as_tensor(solved.moments), params, tensors)
        if node is not None:
            cls._inspect(node, given, arguments.options, formulation)
        return value

    @classmethod
    def _graph_anew(cls, kept: Arguments, tensors: Mapping[str, Variable]) -> TensorVariable:
        return cls._graph(kept.updated(tensors))

    @classmethod
    def _checked(cls, sample: Sample, arguments: Arguments) -> Formulation:
        with np.errstate(all="ignore"):  # the solver reports bad members of a batch
            formulation = cls._formulate(sample, **arguments.options)
        sample.check_weights(needs_covariance=False)
        return formulation


def _warn_of_failures(name: str, status: np.ndarray) -> None:
    remedies = {
        Status.NOT_CONVERGED: "did not converge; check the units of `mu` and `cov`",
        Status.INVALID_INPUT: "had invalid input, such as missing or infinite moments",
    }
    for failure, remedy in remedies.items():
        if failed := np.count_nonzero(status == failure.value):
            message = f"{failed} of {np.size(status)} {name} solves {remedy}. See `status`."
            checks.warn(message, ConvergenceWarning)


def add_potential(name: str, value: TensorVariable, dims: Dims = None) -> TensorVariable:
    """Add a marked log likelihood to the enclosing model."""
    if dims is not None:
        dims = (dims,) if isinstance(dims, str) else tuple(dims)
        _match_dims(pm.modelcontext(None), dims, value.owner.op.notes)
    return pm.Potential(name, value, dims=dims)


def _match_dims(model: pm.Model, dims: tuple[str, ...], record: Record) -> None:
    """Make sure that the dims label the result rightly, adding the groups' if it is new."""
    if len(dims) != len(record.shape):
        raise ValueError(
            f"`dims` has {len(dims)} names, but the log ratio has shape {record.shape}: one "
            "value per batch member and group, not per row. Name only those axes."
        )
    labels = record.labels
    if labels is not None:
        if dims[-1] not in model.coords:
            model.add_coord(dims[-1], storable(labels))
        coords, labels = storable(model.coords[dims[-1]] or ()).tolist(), storable(labels).tolist()
        if coords == labels and not all(
            isinstance(x, str | Real | np.datetime64) for x in model.coords[dims[-1]]
        ):
            # Intervals and tuples would stop the samplers, or `to_netcdf` after them.
            model._coords[dims[-1]] = tuple(storable(model.coords[dims[-1]]))
        if set(coords) == set(labels) and coords != labels:
            raise ValueError(
                f"The coords of '{dims[-1]}' are not in the groups' sorted order, so results would "
                "be mislabelled. Pass `groups=pd.Categorical(labels, categories=coords)`."
            )
    for dim, size in zip(dims, record.shape, strict=True):
        known = model.coords.get(dim)
        if known is not None and size not in (None, len(known)):
            raise ValueError(
                f"'{dim}' has {len(known)} coords, but the log ratio has {size} entries there. To "
                "keep groups that have no rows, pass `groups` as a pd.Categorical."
            )
