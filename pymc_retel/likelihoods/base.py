"""The three forms that every likelihood has: a node, `log_ratio` and `solve`."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from numbers import Real
from typing import ClassVar, ParamSpec, TypeAlias, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from ..data.designs import Design
from ..data.inputs import Values
from ..data.labels import storable
from ..data.sample import Sample
from ..ops.arrays import restore_batch
from ..solver.solution import ConvergenceWarning, Solution
from ..solver.status import Status
from .formulation import Formulation
from .record import Arguments, Record, marked

Dims: TypeAlias = str | Sequence[str] | None
_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


def explaining_options(form: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """Answer an unknown keyword with the known ones."""
    accepted = list(inspect.signature(form).parameters)[1:]

    @wraps(form)
    def checked(*args: _Parameters.args, **kwargs: _Parameters.kwargs) -> _Result:
        if unknown := [name for name in kwargs if name not in accepted]:
            raise TypeError(
                f"{getattr(args[0], '__name__', '')} has no option `{unknown[0]}`. It takes "
                f"{', '.join(accepted)}. Only RETEL has `calibrate`, and only its node has "
                "`shared`. Its mu, cov and scale go inside `auxiliary=pr.auxiliary.Normal(...)`."
            )
        return form(*args, **kwargs)

    return checked


class Likelihood:
    """Base class. A relative defines `_formulate`, and repeats the forms if it has options."""

    _bounded: ClassVar[bool] = False  # whether it is -inf outside the convex hull
    _formulate: ClassVar[Callable[..., Formulation]]  # from a `Sample` and the options

    @explaining_options
    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        moments: Values | None = None,
        *,
        weights: Values | None = None,
        groups: Values | None = None,
        design: Design | None = None,
        dims: Dims = None,
    ) -> TensorVariable:
        """Add the likelihood to the enclosing model as a Potential, and return that."""
        return cls._node(name, dims, Arguments(moments, weights, groups, design, {}))

    @classmethod
    @explaining_options
    def log_ratio(
        cls,
        moments: Values,
        *,
        weights: Values | None = None,
        groups: Values | None = None,
        design: Design | None = None,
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
        return cls._graph(Arguments(moments, weights, groups, design, {}))

    @classmethod
    @explaining_options
    def solve(
        cls,
        moments: Values,
        *,
        weights: Values | None = None,
        groups: Values | None = None,
        design: Design | None = None,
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
        return cls._solve(Arguments(moments, weights, groups, design, {}))

    @classmethod
    def _inspect(cls, name: str, sample: Sample, arguments: Arguments) -> None:
        """Warn of what is sure to go wrong with a node."""

    @classmethod
    def _node(cls, name: str, dims: Dims, arguments: Arguments) -> TensorVariable:
        if not isinstance(name, str) or arguments.moments is None:
            raise TypeError(
                f'Give a name and then the moments: pr.{cls.__name__}("fit", y - theta).'
            )
        pm.modelcontext(None)  # it raises outside a model, before any work is done
        sample = arguments.sample()
        value = cls._graph(arguments, sample)
        cls._inspect(name, sample, arguments)
        return add_potential(name, value, dims)

    @classmethod
    def _graph(cls, arguments: Arguments, sample: Sample | None = None) -> TensorVariable:
        given = sample or arguments.sample()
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
        )
        value = given.restore(formulation.graph())
        params = pilot.params if pilot else pt.zeros(0)
        tensors = {"moments": pt.as_tensor(given.moments), **arguments.tensors()}
        return marked(value, record, pt.as_tensor(solved.moments), params, tensors)

    @classmethod
    def _graph_anew(cls, kept: Arguments, tensors: Mapping[str, Variable]) -> TensorVariable:
        return cls._graph(kept.updated(tensors))

    @classmethod
    def _checked(cls, sample: Sample, arguments: Arguments) -> Formulation:
        with np.errstate(all="ignore"):  # the solver reports bad members of a batch
            formulation = cls._formulate(sample, **arguments.options)
        sample.check_weights(needs_covariance=False)
        return formulation

    @classmethod
    def _solve(cls, arguments: Arguments) -> Solution:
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


def _warn_of_failures(name: str, status: np.ndarray) -> None:
    remedies = {
        Status.NOT_CONVERGED: "did not converge; check the units of `mu` and `cov`",
        Status.INVALID_INPUT: "had invalid input, such as missing or infinite moments",
    }
    for failure, remedy in remedies.items():
        if failed := np.count_nonzero(status == failure.value):
            message = f"{failed} of {np.size(status)} {name} solves {remedy}. See `status`."
            warnings.warn(message, ConvergenceWarning, stacklevel=5)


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
