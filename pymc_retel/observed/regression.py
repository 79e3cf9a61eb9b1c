"""A regression without pooled effects: its conditions, their solution and its node."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ..calibration.conditions import Conditions, square_root, whitener_of
from ..calibration.leverage import coefficient_df, derivatives_at
from ..calibration.normal import saturates
from ..calibration.roots import Root, find_root
from ..calibration.specification import warn_of_few_units
from ..data.checks import Counts, listing, warn
from ..data.designs import NOTHING_ABSORBED, Design
from ..data.sample import Sample
from ..likelihoods.components import Component, Method
from ..likelihoods.relatives import WETEL, normal_quantiles
from ..likelihoods.retel import RETEL
from ..ops.arrays import Array, namespace, ratio_or_zero
from .families import Bandwidth, Family, find_family, quantile_family
from .response import Mean, Response

_PSEUDO_ROWS = 10  # of WETEL for each moment, which is enough to look normal


@dataclass(frozen=True, eq=False)
class Regression:
    """The moments zᵢ · weightᵢ · residual(yᵢ, xᵢ'b + offsetᵢ), on scaled matrices."""

    y: np.ndarray
    covariates: np.ndarray
    instruments: np.ndarray
    family: Family
    method: Method
    start: np.ndarray
    offset: np.ndarray | float = 0.0
    weights: np.ndarray | None = None  # precisions, such as trials; a design has its own
    frequencies: np.ndarray | None = None
    names: Sequence[str] = ()  # of the covariates

    def predictor(self, b: Array) -> Array:
        """Return the (..., n) linear predictor for (..., k) coefficients."""
        predictor = b @ self.covariates.T if b.ndim > 1 else namespace(b).dot(self.covariates, b)
        return predictor + self.offset if np.ndim(self.offset) else predictor

    def residual(self, b: Array) -> Array:
        """Return the (..., n) weighted residuals."""
        residual = self.family.residual(self.y, self.predictor(b))
        return residual if self.weights is None else self.weights * residual

    @cached_property
    def search(self) -> Root:
        """Where the search for a solution ended, whether or not it found one."""
        return find_root(self._conditions, self.start)

    @cached_property
    def component(self) -> Component:
        return Component(
            lambda b: self.instruments * self.residual(b)[:, None],
            self.search.require().params,
            replace(self.method, options=self.options),
            weights=self.frequencies,
            names=self.names,
        )

    @cached_property
    def options(self) -> Mapping[str, Any]:
        """The likelihood's options, with any that depend on the data filled in."""
        return with_pseudo_rows(self.method, lambda: self.search).options

    @property
    def calibration(self) -> Any:
        return self.component.record.calibration if self.method.calibrated else None

    @property
    def root(self) -> Root:
        return self.calibration.root if self.calibration else self.search.require()

    @cached_property
    def conditions(self) -> Conditions:
        """The moment conditions, under the design with any defaults that calibration chose."""
        if not self.calibration:
            return self._conditions
        design = self.component.record.arguments.design
        return self._conditions if design is self.method.design else self._conditions_under(design)

    @cached_property
    def _conditions(self) -> Conditions:
        return self._conditions_under(self.method.design)

    def _conditions_under(self, design: Design | None) -> Conditions:
        # The instruments lend the moments their shape, which saves forming those.
        sample = Sample(self.instruments, self.frequencies, design=design).emptied()
        return Conditions(self.residual, sample, self.instruments)

    def df_of(self, contrasts: np.ndarray) -> np.ndarray:
        """Return the effective degrees of freedom of the variance of each contrast of b."""
        conditions, local = self.conditions, self.root.local
        derivatives = derivatives_at(conditions, local)
        bounded = saturates(conditions, self.root)
        in_basis, cov = contrasts @ local.basis, np.eye(local.rank)
        return coefficient_df(conditions, local, derivatives, in_basis, cov, bounded).nu


def with_pseudo_rows(method: Method, solve: Callable[[], Root]) -> Method:
    """Give WETEL pseudo-rows that vary as the moments do at their root, unless it has some."""
    if method.likelihood is not WETEL or "pseudo" in method.options:
        return method
    root = solve()
    to_moments = np.linalg.pinv(root.local.weighting.whitener) / np.sqrt(root.count)
    p = len(to_moments)
    pseudo = normal_quantiles(_PSEUDO_ROWS * p, p) @ to_moments
    return replace(method, options={"pseudo": pseudo, "rescale": True, **method.options})


def fit_regression(response: Response, mean: Mean, method: Method) -> Regression:
    """Solve the conditions, and say by name what the data cannot determine."""
    covariates, names = mean.covariates, mean.covariates.names
    instruments = mean.instruments.values
    if "auxiliary" in method.options or "pseudo" in method.options:  # those have the data's units
        instruments = instruments * mean.instruments.spread + mean.instruments.center
    if mean.absorption is not NOTHING_ABSORBED:
        method = method.with_absorbed(mean.absorption)
    regression = Regression(
        y=response.y,
        covariates=covariates.values,
        instruments=instruments,
        family=response.family,
        method=method,
        start=response.level * covariates.constant,
        offset=response.offset,
        weights=response.trials,
        names=names,
    )
    if response.trials is not None and len(names) == response.counted.sum():
        regression = _trial_by_trial(regression, response.trials)
    if response.quantile is not None:
        regression, _ = _as_quantile(regression, response)
    _refuse_separation(regression, names, response.name)
    regression.search.require(names)
    warn_of_few_units(regression.conditions.sample, regression.calibration, names)
    return regression


def _trial_by_trial(table: Regression, trials: np.ndarray) -> Regression:
    """Split each row into its successes and its failures. A saturated table has no residuals."""
    if table.method.design:
        raise ValueError(
            "The table has a term for each row of trials, so its design has no variation to "
            "measure. Leave out `design`, or give one row for each cluster's trials."
        )
    twice = np.tile(np.arange(len(trials)), 2)
    return replace(
        table,
        y=np.repeat([1.0, 0.0], len(trials)),
        covariates=table.covariates[twice],
        instruments=table.instruments[twice],
        offset=np.broadcast_to(table.offset, trials.shape)[twice],
        weights=None,
        frequencies=(np.r_[table.y, 1 - table.y] * trials[twice]).view(Counts),
    )


# Terms that the data do not determine

_AT_A_BOUND = 1e-5  # a fitted mean this close to 0 or 1, relative to the average, has run off
_UNDETERMINED = 1e-6  # a singular value of the scaled covariates, and an entry of its vector
_RAN_FAR = 0.2  # of the largest scaled coefficient


def _refuse_separation(regression: Regression, names: list[str], response: str) -> None:
    """Name the terms that run off to infinity, if that is why the search failed."""
    family = regression.family
    search = regression.search
    if family.link.name == "identity" or not (search.failure or search.unidentified().any()):
        return
    with np.errstate(all="ignore"):
        means = family.link.inverse(regression.predictor(search.params))
    at_a_bound = (regression.y == family.low) | (regression.y == family.high)
    separated = at_a_bound & (abs(regression.y - means) < _AT_A_BOUND * regression.y.mean())
    if not separated.any():
        return

    # The culprits are the terms that the other rows leave undetermined.
    if np.sum(~separated) >= len(names):
        root = square_root(regression.covariates[~separated])
        flagged = np.linalg.norm(null_space(root, _UNDETERMINED), axis=1) > _UNDETERMINED
    else:
        flagged = abs(search.params) > _RAN_FAR * abs(search.params).max()
    culprits = [name for name in compress(names, flagged) if name != "Intercept"]
    if culprits:
        raise ValueError(
            f"There is no finite estimate, because of separation: {listing(culprits)} can predict "
            f"'{response}' perfectly in {separated.sum()} rows, so the coefficients run off to "
            "infinity. Drop or merge those terms or levels, or pool them with (1 | group)."
        )


# A smoothed quantile in place of the mean

_REFITS = 5
_MUCH_NARROWER = 1.5  # a bandwidth that shrinks by less at the new fit is kept
_HALVINGS = 3  # of a default bandwidth that shows a bias; each leaves a quarter of it
_NOISE = 0.25  # by chance, halving moves each coefficient by a smaller square, in standard errors
_SMALLEST_ERRORS = 0.02  # the share that are raised to their largest, since the log of 0 is no use
_NARROWEST = 3  # times less than the whole spread; beyond that, too few rows give the slope
_NO_SPREAD = 1e-9  # of the mean deviation: the median one is then that of tied rows
_WINDOW = 3  # bandwidths around the fit, in which the smoothed indicator is far from 0 and 1
_TIE, _TIE_ROWS = 0.05, 10  # a value is tied if that share of the rows have it, and that many
_MANY_TIES = 0.1  # the share of tied rows in the window from which the bias shows
_TOO_MANY_TIES = 0.25  # on one value: the smoothing's bias is then many standard errors


def bandwidths_for(y: np.ndarray, X: np.ndarray, q: float, given: Bandwidth | None) -> Bandwidth:
    """Choose or check the bandwidth of a quantile regression that is written by hand."""
    gaussian = find_family("gaussian")
    mean = Regression(y, X, X, gaussian, Method(RETEL, {}, None), start=np.zeros(X.shape[1]))
    response = Response("y", y, gaussian, np.ones(len(y)), quantile=q, bandwidth=given)
    return _as_quantile(mean, response)[1]


def _as_quantile(mean: Regression, response: Response) -> tuple[Regression, Bandwidth]:
    """Start from least squares, and choose each row's bandwidth unless one is given."""
    q, given, counted = response.quantile, response.bandwidth, response.counted
    assert q is not None
    if not 0 < q < 1:
        raise ValueError(
            f"`quantile` must lie strictly between 0 and 1, not {q}. The median is 0.5."
        )
    if given is not None and not np.all(given > 0):
        raise ValueError(f"`bandwidth` must be positive, not {np.min(given)}.")
    Z = mean.instruments * counted[:, None]
    axes = Z @ whitener_of(square_root(Z))

    def fit_of(values: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(axes.T @ mean.covariates, axes.T @ values)[0]

    def smoothed(width: Bandwidth, start: np.ndarray) -> Regression:
        return replace(mean, family=quantile_family(q, width), start=start)

    b = fit_of(mean.y - mean.offset)
    default = default_bandwidths(mean.residual(b), q, axes, counted)
    for _ in range(_REFITS):  # outliers can spoil least squares, and with it the bandwidth
        width = default if given is None else given
        b = b + fit_of(default * np.quantile(ratio_or_zero(mean.residual(b), default)[counted], q))
        regression = smoothed(width, b)
        b = regression.search.params
        near = abs(mean.residual(b)) <= _WINDOW * width
        tied = _share_of_ties(mean.y[counted], near[counted], response.name, refuse=given is None)
        default = default_bandwidths(mean.residual(b), q, axes, counted)
        if given is not None or (default > width / _MUCH_NARROWER)[counted].all():
            break
    if tied > _MANY_TIES:
        warn(
            f"'{response.name}' has ties at its quantile: {tied:.0%} of the rows lie on a few "
            "values there. The results describe a smoothed quantile, and effects smaller than the "
            "gaps between those values may be artefacts. Consider modelling the mean, or the "
            "chance of exceeding a value."
        )
        return regression, width

    for _ in range(_HALVINGS):
        narrower = smoothed(width / 2, regression.search.params)
        if not _shows_a_bias(regression.search, narrower.search):
            return regression, width
        if given is not None:
            break
        regression, width = narrower, width / 2
    warn(
        f"The bandwidth biases the quantile of '{response.name}': halving it moves the estimates "
        "by more than their errors. It is too wide where the spread is small. Leave `bandwidth` at "
        "its default, which follows the spread, or add the terms on which the spread depends."
    )
    return regression, width


def _shows_a_bias(wide: Root, narrow: Root) -> bool:
    """Tell whether a narrower bandwidth moves the estimate by more than chance would."""
    if wide.failure or narrow.failure:
        return False
    local = wide.local
    move = local.to_standard_errors() @ (narrow.params - wide.params)
    cov = local.jacobian.T @ local.weighting.typical @ local.jacobian
    return bool(move @ np.linalg.solve(cov, move) > 1 + _NOISE * local.rank)


def default_bandwidths(
    errors: np.ndarray, q: float, axes: np.ndarray, counted: np.ndarray
) -> np.ndarray:
    """Return each row's spread at the quantile over ∛n: the bias then falls faster than noise."""
    scales = np.ones(len(errors))
    if errors[counted].any():
        scales[counted] = _relative_spreads(errors[counted], axes[counted])
    standardized = (errors / scales)[counted]
    deviations = abs(standardized - np.median(standardized))
    spread = np.median(deviations)
    if spread <= _NO_SPREAD * deviations.mean():
        spread = deviations.mean()
    # In a short tail the density changes much faster than that spread suggests.
    on_the_nearer_side = np.diff(np.quantile(standardized, [q / 2, q, (1 + q) / 2])).min()
    spread = np.clip(on_the_nearer_side, spread / _NARROWEST, spread)
    return scales * spread / len(deviations) ** (1 / 3)


def _relative_spreads(errors: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Regress the log absolute errors on orthonormal `axes`, and shrink the fit as Stein would."""
    sizes = abs(errors)
    least = max(np.quantile(sizes, _SMALLEST_ERRORS), _NO_SPREAD * sizes.mean())
    logs = np.log(np.maximum(sizes, least))
    logs -= logs.mean()
    fitted = axes @ (logs @ axes)
    n, k = axes.shape
    chance = k * np.sum((logs - fitted) ** 2) / max(n - k, 1)
    shrinkage = 1 - np.minimum(ratio_or_zero(chance, fitted @ fitted), 1.0)
    own_part = np.sum(axes**2, axis=1) * logs  # a row that is fitted exactly shows no spread
    return np.exp(shrinkage * (fitted - own_part))


def _share_of_ties(y: np.ndarray, near: np.ndarray, name: str, refuse: bool) -> float:
    """Return the share of all rows that have a tied value, and lie `near` the fit."""
    values, codes, counts = np.unique(y, return_inverse=True, return_counts=True)
    are_tied = counts >= max(_TIE * len(y), _TIE_ROWS)
    shares = are_tied * np.bincount(codes, near) / len(y)
    if refuse and shares.max() > _TOO_MANY_TIES:
        value = values[shares.argmax()]
        raise ValueError(
            f"'{name}' is tied at {value:g} in {np.mean(y == value):.0%} of the rows, and the "
            "quantile lies on that value. It then hardly moves with the covariates, and smoothing "
            "over the ties would show effects that are not there. Model the chance of exceeding "
            f'it, as in I({name} > {value:g}) with family="binomial", or the mean.'
        )
    return shares.sum()
