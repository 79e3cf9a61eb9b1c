"""The three forms that every likelihood has: a node, `log_ratio` and `solve`."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from ..data.inputs import preview
from ..data.sample import Sample
from ..ops import CumulantGraph, CumulantMultiplier, LogRatio
from ..ops.arrays import Array, restore_batch
from ..solver.problem import Form, Problem
from ..solver.solution import ConvergenceWarning, Solution
from ..solver.status import Status


class Posed(NamedTuple):
    """A likelihood as a problem for the solver."""

    form: Form
    problem: Problem
    factor: Array | None = None  # multiplies the log ratio
    cumulant: CumulantGraph | None = None  # replaces the normal part
    parameters: Sequence[Variable] = ()  # the cumulant's


class Likelihood:
    """Base class. A relative defines `_pose`, whose keywords are its options."""

    __signature__: ClassVar[inspect.Signature]

    @staticmethod
    def _pose(sample: Sample, *args: Any, **options: Any) -> Posed:
        raise NotImplementedError

    def __init_subclass__(cls) -> None:
        """Show the relative's own options to `help` and to editors."""
        _, name, moments, *common, _ = inspect.signature(cls.__new__).parameters.values()
        _, *own = inspect.signature(cls._pose).parameters.values()
        cls.__signature__ = inspect.Signature([name, moments, *own, *common])

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        moments: Any = None,
        *,
        weights: Any = None,
        groups: Any = None,
        dims: str | Sequence[str] | None = None,
        **options: Any,
    ) -> TensorVariable:
        """Add the log ratio to the enclosing model as a Potential, and return it."""
        if not isinstance(name, str) or moments is None:
            raise TypeError(
                f'Give a name and then the moments: pr.{cls.__name__}("fit", y - theta).'
            )
        model = pm.modelcontext(None)
        sample = Sample(moments, weights, groups)
        value = cls._build(sample, options)
        if dims is not None:
            dims = _match_dims(model, (dims,) if isinstance(dims, str) else tuple(dims), sample)
        return pm.Potential(name, value, dims=dims)

    @classmethod
    def log_ratio(
        cls, moments: Any, *, weights: Any = None, groups: Any = None, **options: Any
    ) -> TensorVariable:
        """Build the symbolic log ratio, without a model.

        Parameters
        ----------
        moments, weights, groups, **options
            As for the node.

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
        return cls._build(Sample(moments, weights, groups), options)

    @classmethod
    def solve(
        cls, moments: Any, *, weights: Any = None, groups: Any = None, **options: Any
    ) -> Solution:
        """Evaluate the likelihood on numbers, without compiling a graph.

        Parameters
        ----------
        moments, weights, groups, **options
            As for the node, but not random. In a batch, a member with missing data
            gets the status ``INVALID_INPUT`` instead of stopping the rest.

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
        sample = Sample(moments, weights, groups, lenient=True)
        with np.errstate(all="ignore"):  # the solver reports bad members of a batch
            posed = cls._checked_pose(sample, options)
        op = (
            CumulantMultiplier(posed.form, posed.cumulant)
            if posed.cumulant
            else LogRatio(posed.form)
        )
        values, details = op.solve(*map(_numeric, (*posed.problem, *posed.parameters)))
        if posed.factor is not None:
            values = values * _numeric(posed.factor)
        batch = sample.preview.shape[:-2]

        def restore(x: np.ndarray) -> Any:
            return restore_batch(x.squeeze(1) if sample.grouping.single else x, batch)[()]

        status = restore(details.status.astype(np.int8))
        _warn_of_failures(cls.__name__, status)
        return Solution(
            log_ratio=restore(values),
            multiplier=restore(details.multiplier),
            probabilities=restore_batch(details.probabilities, batch),
            auxiliary_probability=restore(details.auxiliary_probability),
            status=status if np.ndim(status) else Status(int(status)),
            iterations=restore(details.iterations.astype(int)),
            residual=restore(details.residual),
            df=restore(details.active.sum(axis=-1).astype(int)),
        )

    @classmethod
    def _checked_pose(cls, sample: Sample, options: dict[str, Any]) -> Posed:
        accepted = list(cls.__signature__.parameters)[2:-1]
        if unknown := [name for name in options if name not in accepted]:
            raise TypeError(
                f"{cls.__name__} has no option `{unknown[0]}`. It takes {', '.join(accepted)}. "
                "RETEL's mu, cov and scale go inside `auxiliary=pr.auxiliary.Normal(...)`."
            )
        return cls._pose(sample, **options)

    @classmethod
    def _build(cls, sample: Sample, options: dict[str, Any]) -> TensorVariable:
        form, problem, factor, cumulant, parameters = cls._checked_pose(sample, options)
        if cumulant:
            value = CumulantMultiplier(form, cumulant).log_ratio(*problem, *parameters)
        else:
            value = LogRatio(form)(*problem)
        value = sample.restore(value if factor is None else value * factor)
        return pt.cast(value, pytensor.config.floatX)


def _numeric(value: Array) -> np.ndarray:
    _, values, fixed = preview(value)
    if values is None or not fixed:
        raise TypeError(
            "`solve` needs numbers, but an argument is a random or symbolic variable. Use "
            "`log_ratio` for a symbolic result."
        )
    return values


def _warn_of_failures(name: str, status: np.ndarray) -> None:
    remedies = {
        Status.NOT_CONVERGED: "did not converge; check the units of `mu` and `cov`",
        Status.INVALID_INPUT: "had invalid input, such as missing or infinite moments",
    }
    for failure, remedy in remedies.items():
        if failed := np.count_nonzero(status == failure.value):
            message = f"{failed} of {np.size(status)} {name} solves {remedy}. See `status`."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _match_dims(model: pm.Model, dims: tuple[str, ...], sample: Sample) -> tuple[str, ...]:
    """Make sure that the dims label the result rightly, adding the groups' if it is new."""
    if len(dims) != len(sample.shape_now):
        raise ValueError(
            f"`dims` has {len(dims)} names, but the log ratio has shape {sample.shape_now}: one "
            "value per batch member and group, not per row. Name only those axes."
        )
    labels = sample.labels
    if labels is not None:
        if dims[-1] not in model.coords:
            model.add_coord(dims[-1], labels)
        coords = pd.Index(model.coords[dims[-1]] or (), tupleize_cols=False)
        if set(coords) == set(labels) and list(coords) != list(labels):
            raise ValueError(
                f"The coords of '{dims[-1]}' are not in the groups' sorted order, so results would "
                "be mislabelled. Pass `groups=pd.Categorical(labels, categories=coords)`."
            )
    for dim, size in zip(dims, sample.shape_now, strict=True):
        known = model.coords.get(dim)
        if known is not None and size not in (None, len(known)):
            raise ValueError(
                f"'{dim}' has {len(known)} coords, but the log ratio has {size} entries there. To "
                "keep groups that have no rows, pass `groups` as a pd.Categorical."
            )
    return dims
