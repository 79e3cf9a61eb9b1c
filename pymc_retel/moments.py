"""Common estimating functions, with one row per observation.

Each takes NumPy, pandas, polars or Arrow data and returns an (n, p) tensor if a parameter is
symbolic, or an array if none is. So one function serves the model, a pilot estimate
and `pymc_retel.estimate`.
"""

import hashlib
from typing import Literal

import numpy as np
import pytensor.tensor as pt

from .data import checks
from .data.graphs import preview
from .data.inputs import (
    Values,
    as_array,
    axis_labels,
    common_rows,
    dims_of,
    in_order,
    library_of,
    remember_rows,
    rows_first,
)
from .observed.families import Bandwidth, find_family, quantile_residual
from .observed.regression import bandwidths_for
from .ops.arrays import Array, namespace, shape_of, static_shape

__all__ = ["glm", "instrumental", "linear", "mean", "mean_variance", "quantile"]


def mean(x: Values, mu: Values) -> Array:
    """Return ``x - mu``.

    Parameters
    ----------
    x : array_like, shape (n,) or (n, p)
    mu : float, array_like or tensor

    Examples
    --------
    >>> pr.moments.mean([1.0, 4.0], 2.0).tolist()
    [[-1.0], [2.0]]
    """
    if dims_of(x) and dims_of(mu) and library_of(x) == library_of(mu):
        common_rows(x=x, mu=mu if dims_of(mu)[0] == dims_of(x)[0] else None)
        return _columns("x", (x - mu).transpose(*dims_of(x)))  # type: ignore[operator, union-attr]
    table, center = as_array("x", x, keep_observed=True), as_array("mu", mu)
    table = _columns("x", table if table.ndim else table[None])
    per_row = center.ndim == 2 or (center.ndim == 1 and preview(table).shape[1] == 1)
    if per_row:
        center = _columns("mu", mu)
    elif center.ndim == 1:
        center = as_array("mu", in_order(mu, axis_labels(x, -1)))
    return remember_rows(table - center, common_rows(x=x, mu=mu if per_row else None))


def mean_variance(x: Values, mu: Values, variance: Values) -> Array:
    """Return ``x - mu`` and ``(x - mu)**2 - variance``.

    Parameters
    ----------
    x : array_like, shape (n,)
    mu, variance : float, array_like or tensor

    Examples
    --------
    >>> pr.moments.mean_variance([1.0, 4.0], 2.0, 3.0).tolist()
    [[-1.0, -2.0], [2.0, 1.0]]
    """
    index = common_rows(x=x, mu=mu, variance=variance)
    deviation = _vector("x", x) - _per_row("mu", mu)
    excess = deviation**2 - _per_row("variance", variance)
    if namespace(excess) is not pt:
        return remember_rows(np.stack(np.broadcast_arrays(deviation, excess), axis=-1), index)
    # The gradient of `pt.stack` takes Numba seconds to compile. Whole columns copy fastest.
    columns = pt.empty((2, *shape_of(excess)), excess.dtype)
    return remember_rows(pt.moveaxis(columns[0].set(deviation)[1].set(excess), 0, -1), index)


def linear(y: Values, X: Values, beta: Values) -> Array:
    """Return the least-squares moments ``X * (y - X @ beta)``.

    Parameters
    ----------
    y : array_like, shape (n,)
    X : array_like, shape (n, k)
        Include a column of ones for an intercept.
    beta : array_like or tensor, shape (k,)

    Examples
    --------
    >>> pr.moments.linear([1.0, 4.0], [[1.0, 0.0], [1.0, 2.0]], [0.0, 1.0]).tolist()
    [[1.0, 0.0], [2.0, 4.0]]
    """
    return instrumental(y, X, X, beta)


def instrumental(y: Values, X: Values, Z: Values, beta: Values) -> Array:
    """Return the instrumental-variables moments ``Z * (y - X @ beta)``.

    Parameters
    ----------
    y, X, beta
        As for `linear`.
    Z : array_like, shape (n, p)
        The instruments, including X's exogenous columns. With p > k the model is
        over-identified.

    Examples
    --------
    >>> pr.moments.instrumental([1.0, 4.0], [1.0, 1.0], [[1.0, 3.0], [1.0, 5.0]], 2.0).tolist()
    [[-1.0, -3.0], [2.0, 10.0]]
    """
    index = common_rows(y=y, X=X, Z=Z)
    y, X, predictor = _regression(y, X, beta)
    Z = _columns("Z", Z)
    _match("`Z` has {} rows, but `y` has {}.", Z, 0, y)
    p, k = static_shape(Z)[1], static_shape(X)[1]
    if p is not None and k is not None and p < k:
        raise ValueError(
            f"{p} instruments cannot identify {k} coefficients. Include the exogenous columns of "
            "`X`, such as the intercept, in `Z`."
        )
    return remember_rows(Z * (y - predictor)[:, None], index)


def glm(
    y: Values, X: Values, beta: Values, family: Literal["binomial", "poisson", "gamma"]
) -> Array:
    """Return the score of a generalized linear model. Only its mean need be right.

    Parameters
    ----------
    y, X, beta
        As for `linear`.
    family : {"binomial", "poisson", "gamma"}
        "binomial" has the logit link, and `y` from 0 to 1. The others have the log link.

    Examples
    --------
    >>> pr.moments.glm([0.0, 3.0], [1.0, 2.0], 0.0, "poisson").tolist()
    [[-1.0], [4.0]]
    """
    if family not in ("binomial", "poisson", "gamma"):
        raise ValueError(f'`family` must be "binomial", "poisson" or "gamma", not {family!r}.')
    index = common_rows(y=y, X=X)
    y, X, predictor = _regression(y, X, beta)
    if family == "binomial" and preview(y).fixed:
        checks.probability("y", preview(y).values)
    return remember_rows(X * find_family(family).residual(y, predictor)[:, None], index)


def quantile(
    y: Values, X: Values, beta: Values, q: float = 0.5, *, bandwidth: Values | None = None
) -> Array:
    """Return quantile-regression moments, smoothed so that they have a gradient.

    They are ``X * (q - logistic((X @ beta - y) / bandwidth))``.

    Parameters
    ----------
    y, X, beta
        As for `linear`.
    q : float, default 0.5
        The quantile's level.
    bandwidth : float or array_like of shape (n,), optional
        In the units of `y`. A smaller one has less bias and is harder to sample. By default each
        row gets its own, which follows the spread of a first fit's residuals, as in a formula.

    Examples
    --------
    >>> pr.moments.quantile([-9.0, 0.0, 9.0], np.ones(3), 0.0, 0.25, bandwidth=0.1).ravel()
    array([-0.75, -0.25,  0.25])
    """
    if not 0 < q < 1:
        raise ValueError(f"`q` must lie strictly between 0 and 1, not {q}. The median is 0.5.")
    index = common_rows(y=y, X=X, bandwidth=bandwidth)
    y, X, predictor = _regression(y, X, beta)
    width = _bandwidth(y, X, q, bandwidth, in_a_model=namespace(predictor) is pt)
    return remember_rows(X * quantile_residual(y, predictor, q, width)[:, None], index)


# `estimate` asks for the same defaults at every step, so the latest are kept by their data's hash.
_defaults: dict[bytes, Bandwidth] = {}
_KEPT_DEFAULTS = 20  # enough for a system of quantiles


def _bandwidth(y: Array, X: Array, q: float, given: Values | None, in_a_model: bool) -> Bandwidth:
    """Choose the bandwidth as a formula would. One that is given is checked once, in a model."""
    is_data = namespace(y, X) is np and np.isfinite(y).all() and np.isfinite(X).all()
    if given is not None:
        width = _per_row("bandwidth", given)
        if namespace(width) is pt or width.ndim > 1 or not (width > 0).all():
            raise ValueError("`bandwidth` must be positive: one number, or one for each row.")
        return bandwidths_for(y, X, q, width) if in_a_model and is_data else width
    if not is_data:
        raise ValueError(
            "The default `bandwidth` comes from a first fit, which needs `y` and `X` as complete, "
            "plain numbers. Drop the incomplete rows, or give a `bandwidth`."
        )
    key = hashlib.blake2b(np.r_[q, y, X.ravel()].tobytes()).digest()
    if in_a_model or key not in _defaults:
        if len(_defaults) >= _KEPT_DEFAULTS:
            _defaults.clear()
        _defaults[key] = bandwidths_for(y, X, q, None)
    return _defaults[key]


def _per_row(name: str, value: Values) -> Array:
    """Flatten an (n, 1) column, which would otherwise broadcast to n × n."""
    value = as_array(name, value, keep_observed=True)
    return value[:, 0] if value.ndim == 2 and preview(value).shape[1] == 1 else value


def _vector(name: str, value: Values) -> Array:
    value = _per_row(name, value)
    if value.ndim > 1:
        raise ValueError(f"`{name}` has shape {static_shape(value)}. Pass a vector.")
    return value if value.ndim else value[None]


def _columns(name: str, value: Values) -> Array:
    value = as_array(name, value, keep_observed=True)
    if value.ndim not in (1, 2):
        raise ValueError(f"`{name}` has {value.ndim} axes. Pass one row per observation.")
    return value[:, None] if value.ndim == 1 else value


def _match(message: str, matrix: Array, axis: int, vector: Array) -> None:
    sizes = static_shape(matrix)[axis], static_shape(vector)[0]
    if None not in sizes and sizes[0] != sizes[1]:
        raise ValueError(message.format(*sizes) + " Rows are observations, columns variables.")


def _regression(y: Values, X: Values, beta: Values) -> tuple[Array, Array, Array]:
    if len(dims_of(X)) == 2:
        X = rows_first(X, y)
    beta = in_order(beta, axis_labels(X, -1))
    y, X, beta = _vector("y", y), _columns("X", X), _vector("beta", beta)
    _match("`X` has {} rows, but `y` has {}.", X, 0, y)
    _match("`X` has {} columns, but `beta` has {} entries.", X, 1, beta)
    return y, X, namespace(X, beta).dot(X, beta)
