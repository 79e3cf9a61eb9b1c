"""The auxiliary distributions, each of which completes RETEL's problem."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from ..calibration.defaults import default_scale
from ..data import checks
from ..data.graphs import preview
from ..data.inputs import Values, as_array, in_order
from ..data.sample import Sample, option, pilot_rows, points, require_covariance
from ..ops import CumulantGraph
from ..ops.arrays import Array, namespace, shape_of
from ..solver.problem import Form
from .base import Formulation
from .fast_route import with_fast_route


class Auxiliary:
    """Base class."""

    def _formulate(self, sample: Sample, form: Form, tau: Array) -> Formulation:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Normal(Auxiliary):
    """A normal auxiliary with mean `mu` and covariance ``scale * cov``.

    Parameters
    ----------
    mu : float, array_like or tensor, shape (p,), optional
        The default is the mean of the moments, which follows θ and gives the
        likelihood normal tails. ``mu=0`` anchors it, and gives polynomial tails.
    cov : float, array_like or tensor, optional
        A variance, a vector of p variances, or a (p, p) matrix. The default is the
        moments' sample covariance, pooled within groups.
    scale : float or tensor, optional
        The default is 1 if `cov` is given. Otherwise it is calibrated so that 95%
        intervals and regions cover about 95% of the time for normal data.
    pilot : array_like, optional
        The moments at a pilot estimate, in place of `cov`. Their sample covariance is
        then held fixed. ``calibrate=True`` finds the pilot itself, and does more.

    Examples
    --------
    >>> known_variance = pr.auxiliary.Normal(cov=1.0)
    >>> print(pr.RETEL.solve([-1.1196], tau=1, auxiliary=known_variance).log_ratio.round(4))
    -0.2927
    """

    mu: Values | None = None
    cov: Values | None = None
    scale: Values | None = None
    pilot: Values | None = field(default=None, kw_only=True, repr=False)

    def _formulate(self, sample: Sample, form: Form, tau: Array) -> Formulation:
        parts, df = {}, None
        if self.mu is not None:
            parts["mu"] = option(sample, "mu", self._mean(sample), (sample.p_now,))
        if self.pilot is not None:
            if self.cov is not None:
                raise ValueError("`pilot` and `cov` both set the covariance. Give only one.")
            parts["cov"], df = _pilot_covariance(sample, self.pilot)
        elif self.cov is not None:
            shape = (sample.p_now, sample.p_now)
            parts["cov"] = option(sample, "cov", self._matrix(sample), shape, checks.covariance)
        else:
            require_covariance(sample, "give one with `auxiliary=pr.auxiliary.Normal(cov=...)`")
        if self.scale is not None:
            scale = option(sample, "scale", self.scale, check=checks.positive)
        elif self.cov is not None:
            scale = np.ones((1, 1))
        else:
            p = sample.rank if self.pilot is None else df or sample.p
            reduced = form == Form.REDUCED
            scale = default_scale(sample.divisor, p, tau, sample.design_df, reduced)
        formulation = Formulation(form, sample.problem(tau=tau, scale=scale, **parts), df=df)
        is_held = self.pilot is not None and self.mu is None
        return with_fast_route(sample, formulation) if is_held else formulation

    def _mean(self, sample: Sample) -> Array:
        mu = as_array("mu", in_order(self.mu, sample.columns))
        if mu.ndim == 0:
            return mu * namespace(sample.p).ones((sample.p,), dtype="float64")
        return mu[..., None] if sample.p_now == 1 and preview(mu).shape[-1] != 1 else mu

    def _matrix(self, sample: Sample) -> Array:
        cov = as_array("cov", in_order(in_order(self.cov, sample.columns), sample.columns, axis=0))
        if cov.ndim == 0:
            return cov * namespace(sample.p).eye(sample.p, dtype="float64")
        if sample.p_now == 1 and preview(cov).shape[-1] != 1:
            return cov[..., None, None]
        return namespace(cov).diag(cov) if cov.ndim == 1 else cov


def _pilot_covariance(sample: Sample, pilot: Values) -> tuple[Array, int | None]:
    """Return the pilot's covariance and, if some of its columns are redundant, its rank.

    A redundant column gets a variance of its own. That makes the matrix invertible and
    changes nothing else, since the tilt can ignore a column that the others determine.
    """
    sample.check_weights(needs_covariance=True)
    cov = sample.covariance(pilot_rows(sample, pilot))
    if not (known := preview(cov)).fixed:
        return cov, None
    left = np.nan_to_num(known.values)
    variances = np.diagonal(left, axis1=-2, axis2=-1).reshape(-1, left.shape[-1]).max(axis=0)
    redundant = np.zeros(len(variances), bool)
    for j in range(len(variances)):  # Cholesky's elimination, skipping what is left empty
        pivot = left[..., j : j + 1, j : j + 1]
        redundant[j] = (pivot <= 1e-14 * variances[j]).all()
        if not redundant[j]:
            products = left[..., :, j : j + 1] * left[..., j : j + 1, :]
            left = left - products / np.maximum(pivot, 1e-300)
    df = int(np.sum(~redundant))
    padding = np.diag(redundant * np.where(variances > 0, variances, 1.0))
    if redundant.any() and sample.is_known and sample.frozen().rank.max() > df:
        raise ValueError(
            f"The covariance of `pilot` is singular in {checks.name_rows(redundant, 'column')}, "
            "but the moments are not redundant there. Some row may be fitted exactly, as by a "
            "dummy of its own. Use `calibrate=True`, which allows for that."
        )
    checks.covariance("the covariance of pilot", np.nan_to_num(known.values) + padding)
    return (cov + padding, df) if redundant.any() else (cov, None)


@dataclass(frozen=True, eq=False)
class Discrete(Auxiliary):
    """An auxiliary on finitely many points.

    RETEL is then finite where zero is inside the hull of the rows and the points.

    Parameters
    ----------
    points : array_like or tensor, shape (m,) or (m, p)
        The support, in the moments' units.
    probabilities : array_like or tensor, shape (m,), optional
        They sum to 1. The default is equal probabilities.

    Examples
    --------
    >>> die = pr.auxiliary.Discrete(np.arange(1, 7) - 3.5)
    >>> pr.RETEL.solve([1.0, 2.0], auxiliary=die).status
    <Status.CONVERGED: 0>
    """

    points: Values
    probabilities: Values | None = None

    def _formulate(self, sample: Sample, form: Form, tau: Array) -> Formulation:
        atoms = points(sample, "points", self.points)
        if self.probabilities is None:
            m = shape_of(atoms)[2]
            shares = namespace(m).ones((1, 1, m), dtype="float64")
        else:
            shape = preview(atoms).shape[2:3]
            shares = option(sample, "probabilities", self.probabilities, shape, checks.distribution)
        masses = tau[..., None] * shares / shares.sum(axis=-1, keepdims=True)
        return Formulation(form, sample.problem(atoms=atoms, masses=masses))


@dataclass(frozen=True, eq=False)
class Bernoulli(Auxiliary):
    """The auxiliary ``Z - shift`` with Z a coin flip, for one indicator moment.

    Parameters
    ----------
    p : float or tensor
        The probability that Z is 1.
    shift : float or tensor, optional
        The default is `p`, which gives the auxiliary mean zero.

    Examples
    --------
    >>> hits = np.array([0, 1, 0, 0, 1])
    >>> solution = pr.RETEL.solve(hits - 0.4, tau=1, auxiliary=pr.auxiliary.Bernoulli(0.3))
    >>> print(solution.auxiliary_probability.round(4))
    0.1667
    """

    p: Values
    shift: Values | None = None

    def _formulate(self, sample: Sample, form: Form, tau: Array) -> Formulation:
        if sample.p_now not in (1, None):
            raise ValueError(
                f"A Bernoulli auxiliary fits one moment, not {sample.p_now}. For more, list the "
                "outcomes in `pr.auxiliary.Discrete`."
            )
        p = option(sample, "p", self.p, check=checks.probability)
        shift = p if self.shift is None else option(sample, "shift", self.shift)
        atoms = np.array([[0.0], [1.0]]) - shift[..., None, None]
        masses = tau[..., None] * namespace(p).stack([1 - p, p], axis=-1)
        return Formulation(form, sample.problem(atoms=atoms, masses=masses))


@dataclass(frozen=True, eq=False)
class Cumulant(Auxiliary):
    """An auxiliary given by its cumulant function, ``K(λ) = log E[exp(λ'X)]``.

    It is solved in Python, so it is far slower than the others and does not run
    under JAX. See ``docs/performance.md``.

    Parameters
    ----------
    function : callable
        Maps a PyTensor vector of length p to the scalar K, which must be NaN or inf
        outside its domain. It may use the model's variables. Every batch member and
        group gets the same K.

    Examples
    --------
    A Gamma(2, 1) variable less its mean:

    >>> gamma = pr.auxiliary.Cumulant(lambda lam: pt.sum(-2 * pt.log1p(-lam) - 2 * lam))
    >>> pr.RETEL.solve([-3.0, -4.0], auxiliary=gamma).status
    <Status.CONVERGED: 0>
    """

    function: Callable[[TensorVariable], TensorVariable]
    _traces: dict[int | None, tuple[CumulantGraph, list[Variable]]] = field(
        default_factory=dict, init=False, repr=False
    )

    def _formulate(self, sample: Sample, form: Form, tau: Array) -> Formulation:
        p = sample.p_now
        if p not in self._traces:  # kept so that `solve` compiles K only once
            if p is not None:
                self._check_origin(p)
            self._traces[p] = CumulantGraph.trace(self.function, p)
        graph, parameters = self._traces[p]
        return Formulation(form, sample.problem(tau=tau), cumulant=graph, parameters=parameters)

    def _check_origin(self, p: int) -> None:
        _, value, fixed = preview(as_array("function", self.function(pt.zeros(p, dtype="float64"))))
        if fixed and value is not None and value.size == 1 and not abs(value) < 1e-6:
            raise ValueError(
                f"A cumulant function is 0 at λ = 0, but this one is {value.item():g}. Return the "
                "logarithm of the moment generating function."
            )
