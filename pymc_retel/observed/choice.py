"""Which likelihood a response and its mean get. No other file decides that.

The table in ``docs/guides/mixed-models.md`` follows `likelihood_for` line by line.
"""

import numpy as np

from ..data.checks import warn
from ..data.designs import Clusters, Design, TimeSeries
from ..data.groupings import Groups, combined, sampling_units
from ..data.surveys import Replicates, Survey
from ..likelihoods.components import Method
from ..likelihoods.retel import RETEL
from .cell_means import CellMeans
from .pooled import MixedFit, PooledLikelihood, too_few_rows
from .quasi import ExactLikelihood, QuasiLikelihood, smoothed_precisions
from .regression import Regression, fit_regression
from .response import Mean, Response

_ALIKE = 0.3  # a correlation; a survey's clusters seldom have a third of that, and a panel has more


def likelihood_for(response: Response, mean: Mean, method: Method) -> Regression | PooledLikelihood:
    """Choose the likelihood, and fit what it needs before it can join a model."""
    if not mean.effects:
        return fit_regression(response, mean, method)
    design = method.design
    two_ways = isinstance(design, Clusters) and design.second is not None
    if two_ways or isinstance(design, TimeSeries):
        raise ValueError(
            f"The design {design!r} cannot be combined with pooled effects. Put the dependence in "
            "the formula, as with + ar1(year) or + (1 | cluster)."
        )
    likelihood = _pooled_likelihood(response, mean, method)
    if isinstance(design, Survey):
        _warn_of_recurring_units(likelihood.pilot, mean.areas, design)
    return likelihood


def _pooled_likelihood(response: Response, mean: Mean, method: Method) -> PooledLikelihood:
    options = _options_in(method)
    are_nested = all(mean.areas.is_nested_in(column.codes) for column in mean.effects)
    # Crossed groups often leave one row in a cell, so only an option gets them a cell's conditions.
    if _can_have_cell_means(response, mean, method.design) and (are_nested or options):
        return CellMeans(response, mean, method)
    if options:
        raise ValueError(
            f"{options[0]} cannot be combined with these pooled effects, which use a "
            "quasi-likelihood. It applies to pooled intercepts in a linear model with several "
            "rows in each group. Leave it out."
        )

    if response.standard_errors_df is not None:
        return QuasiLikelihood(response, mean, method, weights=smoothed_precisions(response))
    if response.standard_errors is not None:
        return ExactLikelihood(response, mean, method)
    # The mean of a 0 or 1 fixes its whole distribution.
    if response.is_binary or _effects_are_the_dispersion(response, mean):
        if method.design is None:
            return ExactLikelihood(response, mean, method)
        return QuasiLikelihood(response, mean, method, weights=response.row_trials)
    return QuasiLikelihood(response, mean, method)


def _warn_of_recurring_units(pilot: MixedFit, areas: Groups, design: Survey) -> None:
    """Warn if a sampling unit's errors are alike in the different areas that it reaches."""
    errors = areas.demean(pilot.residuals) * np.sqrt(pilot.working.weights)
    units = sampling_units(design, len(errors))
    parts = combined([units, areas.codes])
    if 2 * parts.max() > units.max() * len(areas):  # what most areas share is the level's error
        return

    def over_pairs(x: np.ndarray) -> float:
        """Add up the products of rows that share a unit, but not an area."""
        return np.sum(np.bincount(units, x) ** 2) - np.sum(np.bincount(parts, x) ** 2)

    pairs = over_pairs(np.ones(len(errors)))
    correlation = over_pairs(errors) / np.mean(errors**2) / pairs if pairs > len(errors) else 0.0
    if correlation > _ALIKE:
        warn(
            f"The survey's units recur across the groups of '{areas.name}', as in a panel, and "
            f"their errors there have a correlation of {correlation:.2f}. Pooling takes the groups "
            "as independent, so their intervals are too short. Add + (1 | unit) to the formula."
        )


def _options_in(method: Method) -> list[str]:
    chosen = [f"`{x}`" for x in method.options if x != "calibrate" or not method.calibrated]
    if method.likelihood is not RETEL:
        chosen.insert(0, f"`likelihood=pr.{method.likelihood.__name__}`")
    return chosen


def _can_have_cell_means(response: Response, mean: Mean, design: Design | None) -> bool:
    """Tell whether only intercepts vary in a linear model, and the design has units in a cell."""
    linear = response.family.link.name == "identity" and response.standard_errors is None
    return linear and (mean.effect_values == 1).all() and not isinstance(design, Replicates)


def _effects_are_the_dispersion(response: Response, mean: Mean) -> bool:
    """Tell whether counts have an effect for each row. Any other response is then refused."""
    rows = len(response.y)
    for name in dict.fromkeys(column.groups.name for column in mean.effects):
        effects = sum(len(x.groups) for x in mean.effects if x.groups.name == name)
        if effects < rows:
            continue
        if response.are_counts or response.trials is not None:
            return True
        raise too_few_rows(name, effects, rows)
    return False
