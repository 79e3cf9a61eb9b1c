"""From a formula's matrices to a regression that is ready to solve."""

import inspect
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ..data import checks
from ..data.designs import Design, Survey, TimeSeries
from ..likelihoods.base import Likelihood
from .effects import Groups
from .families import Family, default_bandwidth, quantile_family
from .regression import Method, Regression
from .scaling import Scaled, scale
from .syntax import Parts
from .terms import Matrix, Terms


def find_groups(terms: Terms, name: str | None, method: Method) -> Groups | None:
    """Return the groups that a column names."""
    if name is None:
        return None
    survey = isinstance(method.design, Survey)
    weights = (
        method.design.sampling_weights(terms.kept.sum()) if survey else np.ones(terms.kept.sum())
    )  # type: ignore[union-attr]
    return Groups(name, terms.labels[name], weights)


def scale_terms(matrix: Matrix, absorbed: Groups | None, noun: str) -> Scaled:
    """Scale the covariates or the instruments, and name those that had to go."""
    n, k = matrix.values.shape
    if k + (len(absorbed.sizes) - ("Intercept" in matrix.names) if absorbed else 0) >= n:
        raise ValueError(
            f"There are too many {noun}s: {k}{' and the absorbed effects' if absorbed else ''} "
            f"for {n} complete rows. There must be more rows than terms. A text column makes a "
            "term of each value, so check that numbers were read as numbers."
        )
    scaled = scale(matrix.values, matrix.names, absorbed.demean if absorbed else None)
    if not scaled.names:
        raise ValueError(f"The formula leaves no {noun} to estimate. Add one that varies.")
    scaled = replace(
        scaled, dropped=[x for x in scaled.dropped if not (absorbed and x == "Intercept")]
    )
    matrix.values = np.empty((0, k))  # the scaled copy is all that is needed
    return scaled


def warn_of_collinearity(dropped: list[str], absorbed: Groups | None) -> None:
    """Say which terms were dropped."""
    if dropped:
        others = (
            f"earlier terms or with the effects of '{absorbed.name}'"
            if absorbed
            else "earlier terms"
        )
        checks.warn(
            f"Dropped {', '.join(dropped)}, as collinear with {others}. Leave them out of the "
            "formula."
        )


def require_instruments(covariates: Scaled, instruments: Scaled) -> None:
    """Require as many instruments as coefficients."""
    endogenous = [x for x in covariates.names if x not in instruments.names]
    excluded = [x for x in instruments.names if x not in covariates.names]
    if not endogenous:
        raise ValueError(
            "No term is left endogenous. List it only inside the brackets, before the ~."
        )
    if len(instruments.names) < len(covariates.names):
        raise ValueError(
            f"Too few instruments: {len(excluded)} ({', '.join(excluded) or 'none'}) for "
            f"{len(endogenous)} endogenous terms ({', '.join(endogenous)}). Add instruments that "
            "are not covariates already."
        )


def start_of(y: np.ndarray, offset: np.ndarray | None, family: Family) -> tuple[float, float]:
    """Return the linear predictor's typical level and spread."""
    if family.link == "identity":
        net = y if offset is None else y - offset
        return float(net.mean()), float(net.std())
    if offset is None or family.link != "log":
        return family.forward(y.mean()) - (0.0 if offset is None else offset.mean()), 1.0
    return float(np.log(y.sum()) - logsumexp(offset)), 1.0


def as_quantile(
    mean: Regression, q: float, bandwidth: float | None, intercept: int | None
) -> Regression:
    """Turn a linear regression into a quantile regression that starts from its fit."""
    if not 0 < q < 1:
        raise ValueError(
            f"`quantile` must lie strictly between 0 and 1, not {q}. The median is 0.5."
        )
    if bandwidth is not None and not bandwidth > 0:
        raise ValueError(f"`bandwidth` must be positive, not {bandwidth}.")
    start, Z = np.zeros_like(mean.start), mean.instruments
    cross = Z.T @ mean.covariates
    start = np.linalg.lstsq(cross, Z.T @ mean.residual(start))[0]
    for _ in range(5):
        errors = mean.residual(start)
        if intercept is not None:
            start[intercept] += np.quantile(errors, q)
        width = bandwidth or default_bandwidth(errors)
        result = replace(mean, family=quantile_family(q, width), start=start)
        # Outliers can spoil least squares, and with it the bandwidth.
        if (
            bandwidth
            or default_bandwidth(mean.residual(start := result.root.params.copy())) > width / 1.5
        ):
            break
    return result


def check_choices(
    family: str,
    quantile: float | None,
    bandwidth: float | None,
    absorb: str | None,
    parts: Parts,
    design: Design | None,
    likelihood: type[Likelihood],
    options: Mapping[str, object],
) -> None:
    """Refuse the combinations that have no meaning here."""
    if not (isinstance(likelihood, type) and issubclass(likelihood, Likelihood)):
        raise TypeError(
            f"`likelihood` must be a class such as pr.RETEL or pr.ETEL, not {likelihood!r}."
        )
    if not isinstance(design, Design | None):
        raise TypeError(
            f'`design` must be an instance, like pr.design.Clusters("firm"), not {design!r}.'
        )
    own = set(inspect.signature(likelihood.solve).parameters) - {
        "moments",
        "weights",
        "groups",
        "design",
    }
    if unknown := sorted(set(options) - own):
        raise TypeError(
            f"Model has no argument `{unknown[0]}`, and {likelihood.__name__} has no such option. "
            "For sampling weights or clusters, use `design`."
        )
    grouped = parts.group is not None or absorb is not None
    if quantile is not None and family != "gaussian":
        raise ValueError('`quantile` needs the family "gaussian". Transform the response instead.')
    if bandwidth is not None and quantile is None:
        raise ValueError("`bandwidth` applies only with `quantile`.")
    if grouped and (family != "gaussian" or quantile is not None):
        raise ValueError(
            "(1 | group) and `absorb` need a linear model of the mean. Use C(group) for fixed "
            "effects, or write the PyMC model by hand."
        )
    if parts.group and (absorb or parts.instruments or isinstance(design, TimeSeries)):
        raise ValueError(
            "(1 | group) cannot be combined with `absorb`, instruments or a time series. Use "
            "`absorb` alone, or C(...) for the fixed effects."
        )
