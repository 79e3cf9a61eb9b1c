"""Which likelihood a formula gets. Its terms and its arguments decide, and never its rows."""

from collections.abc import Sequence

import numpy as np

from ...data.designs import Clusters, Replicates, TimeSeries
from ...likelihoods.retel import RETEL
from ..predictor import PooledTerm, Predictor
from .cell_means import CellMeans
from .method import Method
from .quasi import QuasiLikelihood


def pooled_likelihood(
    predictor: Predictor, method: Method, prior: tuple[np.ndarray, np.ndarray]
) -> CellMeans | QuasiLikelihood:
    """Give nested intercepts in a linear model a condition for each cell, and others one a row."""
    design = method.design
    if isinstance(design, TimeSeries) or (
        isinstance(design, Clusters) and design.second is not None
    ):
        raise ValueError(
            f"The design {design!r} cannot be combined with pooled effects. Put the dependence in "
            "the formula, as with + ar1(year) or + (1 | cluster)."
        )
    options = _options_in(method)
    # Crossed groups often leave one row in a cell, so only an option gets them a cell's conditions.
    has_cells = _has_linear_intercepts(predictor) and not isinstance(design, Replicates)
    if has_cells and (_are_nested(predictor.pooled) or options):
        return CellMeans(predictor, method, prior)
    if options:
        raise ValueError(
            f"{options[0]} cannot be combined with these pooled effects, which use a "
            "quasi-likelihood. It applies to pooled intercepts in a linear model with several "
            "rows in each group. Leave it out."
        )
    return QuasiLikelihood(predictor, method, prior)


def has_one_intercept(predictor: Predictor) -> bool:
    """Tell whether the model is linear, with one ``(1 | group)``."""
    first, *others = predictor.pooled
    return _has_linear_intercepts(predictor) and first.is_exchangeable and not others


def _has_linear_intercepts(predictor: Predictor) -> bool:
    linear = predictor.family.link.name == "identity" and predictor.standard_errors is None
    return linear and all(term.is_an_intercept for term in predictor.pooled)


def _are_nested(terms: Sequence[PooledTerm]) -> bool:
    """Tell whether one grouping is written with all the others' factors, as ``a/b`` makes it."""
    factors = [set(term.groups.factors) for term in terms]
    return set.union(*factors) in factors


def _options_in(method: Method) -> list[str]:
    """List the arguments that only an empirical likelihood can honour."""
    chosen = [f"`{x}`" for x in method.options if x != "calibrate" or not method.calibrated]
    if method.likelihood is not RETEL:
        chosen.insert(0, f"`likelihood=pr.{method.likelihood.__name__}`")
    return chosen
