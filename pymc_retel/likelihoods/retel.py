"""Regularized exponentially tilted empirical likelihood."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from ..calibration.conditions import Conditions
from ..calibration.defaults import default_tau
from ..calibration.specification import warn_if_weak, warn_of_few_units
from ..data import checks
from ..data.designs import Design
from ..data.graphs import parameters_of, preview, typical_values
from ..data.inputs import Values
from ..data.sample import Sample, option
from ..ops.arrays import namespace
from ..solver import kernel
from ..solver.problem import Form
from .auxiliary import Auxiliary, Normal
from .base import Arguments, Dims, Formulation, Likelihood
from .calibrated import (
    as_one_tensor,
    calibrate_given,
    calibrate_graph,
    formulate_calibrated,
    options_for,
    with_rare_rows_fitted,
)
from .pilot import Packing, conditions_of
from .shared import add_shared_nodes


class RETEL(Likelihood):
    """Regularized exponentially tilted empirical likelihood.

    The rows share their probability with an auxiliary distribution. With the
    default, a normal, the likelihood is finite for every parameter value.

    Calling the class adds a Potential to the model and returns it. `log_ratio` and
    `solve` take the same arguments without `name`, `shared` and `dims`.

    Parameters
    ----------
    name : str
        The Potential's name.
    moments : array_like or tensor, shape (n,) or (..., n, p)
        The estimating function, one row per observation. Leading axes are a batch of
        independent problems.
    tau : float or tensor, optional
        The auxiliary's mass, in observations. The default is ``max(1, log n)``. If it has a
        prior, use `calibrate`, which normalises the likelihood in τ.
    auxiliary : optional
        A distribution from `pymc_retel.auxiliary`. The default is ``Normal()``.
    reduced : bool, default False
        Leave the auxiliary's own probability out of the product.
    calibrate : bool, default False
        Solve the moment conditions, hold the auxiliary's covariance at that solution, and
        correct for small samples. Use it for any regression, and whenever groups differ
        in variance. It needs smooth moments. The search starts from the variables' `initval`
        or their priors' centres, and then from draws of the prior. If the moments are data less
        something for each group, and you set no `tau` or `auxiliary`, it learns the auxiliary
        from all the groups, and uses the reduced form.
    given : list of random variables, optional
        Those that a prior or another node determines, and these moments are not meant to, such as
        a violation of an exclusion restriction. `calibrate` holds each at its `initval`, at its
        estimate by an earlier node or at its prior's centre, and solves for the others.
    weights : array_like, shape (n,), optional
        Frequencies: 3 means three copies of the row, and 0 drops it. For sampling
        weights, use `design`.
    groups : array_like, shape (n,), optional
        A label for each row. Each group is tilted separately, and the result has one
        entry per group, in sorted order or a categorical's order.
    shared : tensor, shape (n,) or (n, q), optional
        Conditions that hold over all the rows together, for parameters that the groups have in
        common: ``x * residual`` for the slope of x. They need `groups` and `calibrate`, and get a
        second Potential, whose name ends in ``_shared``.
    design : optional
        Clusters, a survey or a time series, from `pymc_retel.design`. By default the rows
        are independent.
    dims : str or sequence of str, optional
        Names for the result's axes: the batch, then the groups.

    References
    ----------
    Kim, MacEachern and Peruggia (2023), doi:10.48550/arXiv.2312.17015.

    Examples
    --------
    >>> y = np.array([1.2, 0.4, 3.1, 2.2, 0.9])
    >>> with pm.Model():
    ...     theta = pm.Normal("theta", 0, 10)
    ...     fit = pr.RETEL("fit", y - theta)
    >>> bool(np.isfinite(pr.RETEL.solve(y - 100).log_ratio))
    True
    """

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        moments: Values | None = None,
        *,
        tau: Values | None = None,
        auxiliary: Auxiliary | None = None,
        reduced: bool = False,
        calibrate: bool = False,
        given: Sequence[Variable] | None = None,
        weights: Values | None = None,
        groups: Values | None = None,
        shared: Values | None = None,
        design: Design | None = None,
        dims: Dims = None,
        **unknown: NoReturn,
    ) -> TensorVariable:
        """Add the likelihood to the enclosing model as a Potential, and return that."""
        options = {"tau": tau, "auxiliary": auxiliary, "reduced": reduced, "calibrate": calibrate}
        options = cls._options(options | {"given": given} | unknown)
        arguments = Arguments(moments, weights, groups, design, options)
        if shared is None or moments is None:
            return cls._node(name, dims, arguments)
        return add_shared_nodes(cls, name, arguments, shared, dims)

    @classmethod
    def _options(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        options = super()._options(given)
        if options["given"] is not None:
            options["given"] = as_one_tensor(options["given"])
        return options

    @staticmethod
    def _formulate(
        sample: Sample,
        tau: Values | None = None,
        auxiliary: Auxiliary | None = None,
        reduced: bool = False,
        calibrate: bool = False,
        given: Variable | None = None,
    ) -> Formulation:
        if given is not None and not calibrate:
            raise ValueError("`given` applies only with `calibrate=True`. Add that, or omit it.")
        if not isinstance(auxiliary, Auxiliary | None):
            raise TypeError(
                f"`auxiliary` must be an instance, like pr.auxiliary.Normal(), not {auxiliary!r}."
            )
        form, auxiliary = Form.REDUCED if reduced else Form.FULL, auxiliary or Normal()
        own_tau = None if tau is None else option(sample, "tau", tau, check=checks.positive)
        if not calibrate:
            mass = default_tau(sample.divisor) if own_tau is None else own_tau
            return auxiliary._formulate(sample, form, mass)

        options = options_for(sample, tau, auxiliary, reduced)
        if given is None:
            solved, calibration, pilot = calibrate_graph(sample, options)
        else:
            solved, calibration, pilot = calibrate_given(sample, options, given)
        common = with_rare_rows_fitted(solved, calibration, pilot)
        random_tau = own_tau if options.random_tau else None
        formulation = formulate_calibrated(common, calibration, random_tau)
        return replace(formulation, pilot=pilot, sample=solved)

    @staticmethod
    def _inspect(name: str, sample: Sample, options: Mapping, formulation: Formulation) -> None:
        if pilot := formulation.pilot:
            if not pilot.pooled.any():  # or else the prior informs what a few rows cannot
                warn_of_few_units(pilot.conditions.sample, formulation.calibration, pilot.names)
            if pilot.is_linear:
                warn_if_weak(pilot.conditions, pilot.root, pilot.names)
        if follows_the_rows(options):
            warn_if_flat(name, sample)
        if is_unbounded_in_tau(options):
            warn_if_tau_runs_off(name, sample, options["tau"])
        cov = getattr(options["auxiliary"], "cov", None)
        if isinstance(cov, Variable) and parameters_of(cov):
            checks.warn(
                f"'{name}' has a random `cov`, which the data cannot determine. A likelihood ratio "
                "is no density in it, and favours ever larger values. Fix `cov`, or use "
                "pr.Observed, which learns the errors' size."
            )


def is_unbounded_in_tau(options: Mapping[str, object]) -> bool:
    """Tell whether RETEL with these options has a symbolic τ, and can grow as that falls."""
    symbolic = isinstance(options.get("tau"), Variable)
    return symbolic and not (options.get("calibrate") or options.get("reduced"))


def follows_the_rows(options: Mapping[str, object]) -> bool:
    """Tell whether RETEL with these options takes its covariance from the rows at each θ."""
    auxiliary = options.get("auxiliary") or Normal()
    if options.get("calibrate") or not isinstance(auxiliary, Normal):
        return False
    return auxiliary.cov is None and auxiliary.pilot is None


# Tell, when a default RETEL is built, whether it goes flat far from the estimate.

_ROWS = 2000  # of a plain sample are enough to see a plateau


def warn_if_flat(name: str, sample: Sample) -> None:
    """Warn if the rows' spread grows with θ, or their mean stops growing.

    The default auxiliary takes its covariance from the rows, so the likelihood then levels
    off. Models with more parameters than equations are left to `diagnose`, since
    ``calibrate=True`` would not apply to them.
    """
    if namespace(sample.moments) is np or not sample.is_known or sample.batch:
        return
    parameters = parameters_of(sample.moments)
    start = typical_values(parameters)
    if not start or any(x.dtype.kind != "f" for x in start):
        return
    packing, now = Packing([x.shape for x in start]), sample.frozen()
    origin = packing.join(start)
    if len(origin) > now.p * len(now.grouping.groups):
        return
    conditions = conditions_of(sample.moments, parameters, packing, now)
    k = len(origin)
    directions = [np.cos(np.arange(k)), *np.eye(min(k, 3), k)] if k > 1 else [np.ones(k)]
    if any(_levels_off(conditions, origin, sign * x) for x in directions for sign in (1, -1)):
        checks.warn(
            f"'{name}' goes flat far from the estimate, because the spread of its moments depends "
            "on the parameters. With vague priors, the posterior can lie on that plateau. Add "
            "`calibrate=True`, and sample with pr.sample()."
        )


def _levels_off(conditions: Conditions, origin: np.ndarray, direction: np.ndarray) -> bool:
    """Go out until the rows have grown or saturated, and see whether ten times as far matters."""
    sample, near = conditions.sample, conditions(origin)
    for distance in 100.0 ** np.arange(-2, 10):
        far = conditions(origin + distance * direction)
        if not abs(far).max() < 1e4 * abs(near).max():
            break
    heights = []
    for values in far, conditions(origin + 10 * distance * direction):
        rows, one = conditions.rows(values), np.ones((1, 1))
        if sample.grouping.single and sample.weights is None:
            rows = rows[:, :: 1 + sample.n // _ROWS]
        if not np.isfinite(rows).all():
            return False
        problem = sample.with_rows(rows).problem(tau=one, scale=one)
        heights.append(kernel.log_ratios(problem, Form.FULL).sum())
    return bool(np.isfinite(heights).all() and heights[0] < -1e-3 and heights[1] > 1.1 * heights[0])


# Tell, when an uncalibrated RETEL is built, whether the prior on τ lets the posterior run off.

_SMALL, _TINY = 1e-4, 1e-8  # two values of τ, between which the posterior must not rise
_RISE = 0.1  # in log density; a posterior that is just flat here still falls in the end


def warn_if_tau_runs_off(name: str, sample: Sample, tau: Variable) -> None:
    """Warn unless the prior vanishes at zero fast enough to offset the likelihood's growth.

    Outside the convex hull of a group's rows, the full form's likelihood grows like 1 / τ.
    """
    known = preview(tau)
    if known.fixed or known.values is None:
        return
    terms = math.prod(x or 1 for x in sample.shape_now) / known.values.size  # that share each τ
    try:
        small, tiny = (_log_prior(tau, x, known.values.shape) for x in (_SMALL, _TINY))
    except (NotImplementedError, RuntimeError, ValueError):  # PyMC cannot derive its density
        runs_off = terms > 1
    else:
        runs_off = tiny > -np.inf and tiny + terms * np.log(_SMALL / _TINY) > small + _RISE
    if runs_off:
        each = f"each of its {terms:.0f} groups' likelihoods" if terms > 1 else "the likelihood"
        checks.warn(
            f"The prior on `tau` in '{name}' lets the posterior run off to tau = 0, because "
            f"{each} can grow like 1 / tau. Add `calibrate=True`, which normalises the likelihood "
            "in tau. Or pass `reduced=True`, or bound tau away from zero."
        )


def _log_prior(tau: Variable, value: float, shape: tuple[int, ...]) -> float:
    """Return the largest log density of an entry of log τ."""
    log_density = preview(pm.logp(tau, np.full(shape, value), warn_rvs=False)).values
    if log_density is None:
        raise NotImplementedError
    return float(np.max(log_density) + np.log(value))
