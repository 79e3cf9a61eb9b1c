"""Rank models by how well they predict rows that they were not fitted to."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
from joblib import Parallel, delayed
from numpy.typing import ArrayLike

from .._runtime import working
from ..data import checks
from ..data.designs import Design, TimeSeries
from ..data.groupings import combined, sampling_units
from ..data.inputs import factorize, in_order, is_nested
from ..data.surveys import Replicates
from ..formula.analysis import Analysis
from ..formula.observations import Simulator
from ..formula.plots import as_text, axes_or_new
from ..formula.prediction import Prediction
from ..mean.robustify import recalibrated
from ..model import Model
from ..observed.whole import MeanRecord, marker_of
from ..posterior.diagnose import read_draws
from ..posterior.nodes import records_of_observed
from ..posterior.probes import function_of_draws
from ..posterior.sampling import sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Claim: TypeAlias = Literal["mean", "quantile", "distribution"]

_SCORES = {"mean": "squared error", "quantile": "pinball loss", "distribution": "CRPS"}
# One short chain finds a mean to a twentieth of its sd, which no score can notice.
_SAMPLING: dict[str, Any] = {"draws": 400, "chains": 1, "cores": 1, "progressbar": False}
_MOST_UNSCORED = 0.1  # of the rows; with more, the ranking would be about other data


def compare(
    models: Mapping[str, Model | pm.Model],
    *,
    folds: int | str | ArrayLike = 5,
    by: str | None = None,
    score: Claim | None = None,
    n_jobs: int | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Rank formulas, or PyMC models, by cross-validation. Each is fitted again for each fold.

    The folds keep a design's clusters whole, and the scores use its weights. Under a time series or
    an ``ar1`` term, each fold of the later half is predicted from the times before it.

    Parameters
    ----------
    models : mapping of str to Model or pm.Model
        They must have the same rows, response and design. A PyMC model needs one `Observed`
        variable, and is judged by its mean.
    folds : int, str or array_like, default 5
        Their number, or each row's own fold, as labels or as the name of a column.
    by : str, optional
        Hold out whole groups of this column, to ask how well unsampled areas are predicted.
    score : {"mean", "quantile", "distribution"}, optional
        What is judged: the mean by squared error, the quantile by pinball loss, or new observations
        by the continuous ranked probability score (CRPS). The default is what the models claim,
        or the distribution if one has ranks or they transform the response differently.
    n_jobs : int, optional
        For joblib, whose ``parallel_config`` can send the folds to Dask.
    random_seed : int or Generator, optional
    progressbar : bool, default True

    Returns
    -------
    DataFrame
        A row for each model, the best first. ``score`` is the average loss, with its error ``se``,
        and ``difference`` is its excess over the best model's, with the error ``difference_se``.

    Examples
    --------
    >>> x = np.linspace(0, 1, 60)
    >>> data = {"x": x, "y": x + np.sin(99 * x) / 5}
    >>> models = {"flat": pr.Model("y ~ 1", data), "line": pr.Model("y ~ x", data)}
    >>> list(pr.compare(models, folds=2, random_seed=0, progressbar=False).index)
    ['line', 'flat']
    """
    if not (isinstance(models, Mapping) and len(models) > 1):
        raise ValueError("Give at least two models, as a dict by name.")
    if by is not None and not isinstance(folds, Integral):
        raise ValueError("Your own `folds` say which rows are held out, so leave out `by`.")
    rng = np.random.default_rng(random_seed)
    if all(isinstance(x, Model) for x in models.values()):
        analyses = {name: model._analysis for name, model in models.items()}
        claim = _claim(analyses, score)
        _require_same_rows(analyses, claim)
        split = make_folds(list(analyses.values()), folds, by, rng)
        weights = next(iter(analyses.values())).response.population_weights
        losses_of: Callable[..., np.ndarray] = partial(_held_out_losses, claim=claim)
    elif all(isinstance(x, pm.Model) for x in models.values()):
        claim, losses_of = "mean", _held_out_errors
        record = _shared_record(models, by, score)
        split = _folds_of_observed(record, folds, rng)
        weights = record.likelihood.response.population_weights
    else:
        raise TypeError(
            "Give the models themselves, and not their draws: all formulas, or all PyMC's."
        )

    seeds = rng.integers(2**31, size=split.codes.max() + 1)  # the models share a fold's noise
    tasks = [(name, fold) for fold in range(len(seeds)) for name in models]
    jobs = (
        delayed(losses_of)(models[x], split.hidden(k), split.codes == k, seed=seeds[k])
        for x, k in tasks
    )
    losses = pd.DataFrame(np.nan, range(len(split.codes)), list(models))
    with working("Cross-validating", progressbar, total=len(tasks)) as advance:
        for (name, fold), found in zip(
            tasks, Parallel(n_jobs, return_as="generator")(jobs), strict=True
        ):
            losses.loc[split.codes == fold, name] = found
            advance()

    weights = weights * (split.codes >= 0)
    table = _ranked(losses, _without_unscored(losses, weights), split.units)
    table.attrs = {"score": _SCORES[claim], "folds": split.description}
    return table


def plot_comparison(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each model's excess loss over the best, with two standard errors to each side.

    Parameters
    ----------
    table : DataFrame
        From `compare`.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pandas as pd
    >>> from matplotlib.figure import Figure
    >>> table = pd.DataFrame({"difference": [0, 2], "difference_se": [0, 0.5]}, ["line", "flat"])
    >>> len(pr.plot_comparison(table, ax=Figure().subplots()).get_yticks())
    2
    """
    ax = axes_or_new(ax, figsize=(6.4, 1.2 + 0.4 * len(table)))
    places = np.arange(len(table))
    ax.axvline(0, color="0.6", linewidth=1)
    ax.errorbar(table["difference"], places, xerr=2 * table["difference_se"], fmt="o")
    ax.set_yticks(places, list(map(as_text, table.index)))
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.set_xlabel(f"Excess {table.attrs.get('score', 'loss')} over the best, ± 2 standard errors")
    return ax


def _claim(analyses: Mapping[str, Analysis], given: Claim | None) -> Claim:
    """Choose what all the models can be judged on."""
    if given not in (None, *_SCORES):
        raise ValueError(f"`score` must be one of {', '.join(_SCORES)}, not {given!r}.")
    levels = {x.arguments.quantile for x in analyses.values()}
    is_quantile = levels != {None}
    if len(levels) > 1 or (given and (given == "quantile") != is_quantile):
        raise ValueError(
            'A quantile is compared only with the same quantile, and by score="quantile".'
        )
    if is_quantile:
        return "quantile"
    transformed = len({x.response.name for x in analyses.values()}) > 1
    has_ranks = any(x.ranked for x in analyses.values())
    return given or ("distribution" if has_ranks or transformed else "mean")


def _require_same_rows(analyses: Mapping[str, Analysis], claim: Claim) -> None:
    (first_name, first), *others = analyses.items()
    for name, other in others:
        pair = f"'{first_name}' and '{name}'"
        if not np.array_equal(first.frame.rows.kept, other.frame.rows.kept):
            raise ValueError(
                f"{pair} use different rows ({len(first.frame.rows)} and {len(other.frame.rows)}). "
                "Drop every row that is incomplete for some model, and make them all from the rest."
            )
        y, other_y = _target(first, claim), _target(other, claim)
        if not np.allclose(y, other_y, rtol=0, atol=1e-9 * y.std()):
            raise ValueError(
                f"{pair} have different responses, or their rows are in another order. Only "
                'score="distribution" compares one response under several transformations.'
            )
        weights = first.response.population_weights, other.response.population_weights
        kinds = {type(x.arguments.design) for x in (first, other)}
        same_units = np.array_equal(first.sampling_units, other.sampling_units)
        if len(kinds) > 1 or not (same_units and np.allclose(*weights)):
            raise ValueError(f"{pair} have different designs or trials. Give them the same.")


def _target(analysis: Analysis, claim: Claim) -> np.ndarray:
    return analysis.own_scale().values if claim == "distribution" else analysis.predicted_response


def _held_out_losses(
    model: Model, hidden: np.ndarray, held_out: np.ndarray, claim: Claim, seed: int
) -> np.ndarray:
    """Fit without the hidden rows, and return each held-out row's loss, or NaN if it has none."""
    whole = model._analysis
    with checks.silenced():  # the model itself gave any warning, and the chain is short by design
        try:
            part = model._without(hidden)
        except ValueError as error:
            raise ValueError(f"'{model.formula}' cannot be fitted to a fold. {error}") from error
        idata = _whole_run(part.fit, seed)
        prediction = replace(part._prediction(idata), seed=int(seed))
        scored = held_out & _has_known_levels(part._analysis, whole)
        losses = np.full(len(held_out), np.nan)
        if scored.any():
            losses[scored] = _losses(prediction, whole, scored, claim)
    return losses[held_out]


def _whole_run(fit: Callable[..., Any], seed: int) -> Any:
    """Fit a fold. A sampler answers an interruption with fewer draws, which must stop us too."""
    idata = fit(random_seed=int(seed), compute_convergence_checks=False, **_SAMPLING)
    if idata.posterior.sizes["draw"] < _SAMPLING["draws"]:
        raise KeyboardInterrupt
    return idata


def _has_known_levels(part: Analysis, whole: Analysis) -> np.ndarray:
    """Flag the rows whose fixed effects the fold's fit has all seen."""
    rows = whole.frame.rows
    known = np.ones(len(rows), bool)
    for code, levels in part.fixed.coding.levels.items():
        known &= np.asarray(rows.labels(code).isin(levels))
    for name in whole.arguments.absorb:
        labels = whole.frame.table[name]
        known &= labels[rows.kept].isin(labels[part.frame.rows.kept]).to_numpy()
    return known


def _losses(
    prediction: Prediction, whole: Analysis, scored: np.ndarray, claim: Claim
) -> np.ndarray:
    rows, y = whole.frame.rows.only(scored), _target(whole, claim)[scored]
    if claim != "distribution":
        errors = y - prediction.means(prediction.request(rows)).mean(axis=0)
        level = prediction.analysis.response.quantile
        return errors**2 if level is None else errors * (level - (errors < 0))
    response = whole.response
    sizes = response.row_trials if response.standard_errors is None else response.standard_errors
    blocks = Simulator(prediction, rows, sizes[scored]).by_row()
    draws = np.sort(np.hstack([prediction.back(values) for _, values in blocks]), axis=0)
    # The CRPS is E|X - y| less half of E|X - X'|, and the sorted draws give the second at once.
    m = len(draws)
    return abs(draws - y).mean(axis=0) - (2 * np.arange(m) + 1 - m) @ draws / (m * (m - 1))


def _shared_record(models: Mapping[str, pm.Model], by: str | None, score: str | None) -> MeanRecord:
    """Return what the PyMC models' `Observed` variables have in common."""
    if by is not None or score not in (None, "mean"):
        raise ValueError(
            "PyMC models are scored by their means, and take no `by`. To hold out whole groups, "
            "give pr.Observed design=pr.design.Clusters(groups)."
        )
    found = {name: list(records_of_observed(x).values()) for name, x in models.items()}
    for name, records in found.items():
        if len(records) != 1:
            raise ValueError(
                f"'{name}' must have one pr.Observed variable, but it has {len(records)}. "
                "pr.robustify(model) puts one in place of a parametric likelihood."
            )

    def summary(record: MeanRecord) -> np.ndarray:
        response = record.likelihood.response
        return np.r_[response.y, response.population_weights, _units_of(record), record.kept]

    first, *others = (records[0] for records in found.values())
    if not all(np.array_equal(summary(x), summary(first)) for x in others):
        raise ValueError(
            "The models have different responses, trials or designs. Give them the same."
        )
    return first


def _held_out_errors(
    model: pm.Model, hidden: np.ndarray, held_out: np.ndarray, seed: int
) -> np.ndarray:
    """Fit a PyMC model without the hidden rows, and return the held-out ones' squared errors."""
    ((name, record),) = records_of_observed(model).items()
    entries = np.flatnonzero(record.kept)
    with checks.silenced():
        part = recalibrated(model, np.isin(np.arange(len(record.kept)), entries[hidden]))
        idata = _whole_run(partial(sample, model=part), seed)
    draws, _ = read_draws(idata, part, stride=1)
    mean_at = function_of_draws(part, draws[0], [marker_of(part[name]).inputs[0]])  # type: ignore[union-attr]
    means = np.mean([mean_at(*draw)[0].ravel()[entries[held_out]] for draw in draws], axis=0)
    return (record.likelihood.response.y[held_out] - means) ** 2


def _without_unscored(losses: pd.DataFrame, weights: np.ndarray) -> np.ndarray:
    unscored = losses.isna().any(axis=1).to_numpy() & (weights > 0)
    if not unscored.any():
        return weights
    count = unscored.sum()
    problem = f"{count} held-out rows have a level of a fixed effect that the other folds lack"
    if count > _MOST_UNSCORED * np.count_nonzero(weights):
        raise ValueError(f"{problem}. Pool that effect, as in (1 | group), or fold in another way.")
    checks.warn(f"{problem}. They are left out of every model's score.")
    return weights * ~unscored


def _ranked(losses: pd.DataFrame, weights: np.ndarray, units: np.ndarray) -> pd.DataFrame:
    """Average the losses. The errors take the units to be independent."""
    counted = weights > 0
    losses, shares, units = losses[counted], weights[counted] / weights.sum(), units[counted]

    def standard_errors(values: pd.DataFrame) -> pd.Series:
        totals = (values - shares @ values).mul(shares, axis=0).groupby(units).sum()
        return np.sqrt(len(totals)) * totals.std()

    scores = shares @ losses
    excess = losses.sub(losses[scores.idxmin()], axis=0)
    columns = {"score": scores, "se": standard_errors(losses)}
    columns |= {"difference": shares @ excess, "difference_se": standard_errors(excess)}
    return pd.DataFrame(columns).sort_values("score", kind="stable")


# Split the rows for cross-validation, so that nothing held out is known through its neighbours.

_FIRST_TRAINING = 0.5  # the share of a series that is never held out


class Folds(NamedTuple):
    """Each fitted row's fold, and the unit within which the rows' scores may be correlated."""

    codes: np.ndarray  # -1 for a row that is never held out
    units: np.ndarray
    in_time: bool  # whether a fold is predicted from the earlier ones alone
    description: str

    def hidden(self, fold: int) -> np.ndarray:
        """Flag the rows that the fit for this fold may not see."""
        return self.codes >= fold if self.in_time else self.codes == fold


def make_folds(
    analyses: Sequence[Analysis], folds: Any, by: str | None, rng: np.random.Generator
) -> Folds:
    """Take the user's folds, or fold by `by`, or else by time, by clusters or by rows."""
    first = analyses[0]
    kept, clusters = first.frame.rows.kept, first.sampling_units
    _warn_if_units_are_hidden(first.design, clusters)
    if isinstance(folds, str):
        return _as_given(first.columns([folds])[folds], kept, clusters)
    if not isinstance(folds, Integral):
        return _as_given(in_order(folds, first.frame.rows.index, axis=0), kept, clusters)
    times = _times(analyses)
    if by is None and times is not None:
        return _forward(times, int(folds), clusters)
    if by is None:
        return _at_random(clusters, int(folds), rng)
    holder = next((x for x in analyses if x.has_column(by)), first)
    groups = pd.factorize(holder.columns([by])[by][kept], sort=True, use_na_sentinel=False)[0]
    _require_whole_clusters(clusters, groups, "by")
    return _at_random(groups, int(folds), rng, by)


def _folds_of_observed(record: MeanRecord, folds: Any, rng: np.random.Generator) -> Folds:
    units = _units_of(record)
    _warn_if_units_are_hidden(record.design, units)
    if not isinstance(folds, Integral):
        return _as_given(folds, record.kept, units)
    if isinstance(record.design, TimeSeries):
        return _forward(units, int(folds), units)
    return _at_random(units, int(folds), rng)


def _as_given(labels: Any, kept: np.ndarray, clusters: np.ndarray) -> Folds:
    if np.shape(labels) != kept.shape:
        raise ValueError(f"`folds` must be a whole number, or label each of the {len(kept)} rows.")
    codes = combined([factorize("folds", labels, len(kept), needed=kept)[0].codes[kept]])
    _require_several(codes.max() + 1)
    _require_whole_clusters(clusters, codes, "folds")
    return Folds(codes, clusters, False, f"{codes.max() + 1} given folds")


def _require_several(count: int) -> None:
    if count < 2:
        raise ValueError("There must be at least two `folds`, and so two clusters or groups.")


def _warn_if_units_are_hidden(design: Design | None, units: np.ndarray) -> None:
    if isinstance(design, Replicates) and 2 * units.max() > len(units):
        checks.warn(
            "The replicate weights show no clusters, so single rows are held out. If the survey "
            "has clusters, the errors are too small: give them as a Survey design."
        )


def _units_of(record: MeanRecord) -> np.ndarray:
    return sampling_units(record.likelihood.chosen.method.design, int(record.kept.sum()))


def _at_random(
    units: np.ndarray, count: int, rng: np.random.Generator, noun: str | None = None
) -> Folds:
    noun = noun or ("rows" if units.max() + 1 == len(units) else "clusters")
    count = min(count, units.max() + 1)
    _require_several(count)
    codes = (rng.permutation(units.max() + 1) % count)[units]
    return Folds(codes, units, False, f"{count} folds of {noun}")


def _forward(times: np.ndarray, count: int, clusters: np.ndarray) -> Folds:
    """Cut the later part of a series into runs of times."""
    _require_several(count)
    steps = times.max() + 1
    first = int(np.ceil(_FIRST_TRAINING * steps))
    count = min(count, steps - first)
    codes = np.where(times < first, -1, (times - first) * count // (steps - first))
    block = max(round(np.sqrt(steps - first)), 1) if steps == len(times) else 1
    units = times // block if steps - first > 1 else clusters
    return Folds(codes, units, True, f"{count} folds, forward in time")


def _times(analyses: Sequence[Analysis]) -> np.ndarray | None:
    """Rank the rows by time, if any model has an order of time."""
    for analysis in analyses:
        if isinstance(analysis.design, TimeSeries):
            return np.arange(len(analysis.frame.rows))
        for term in analysis.terms:
            if term.time_code:
                labels = np.asarray(analysis.frame.rows.labels(term.time_code))
                return pd.factorize(labels, sort=True)[0]
    return None


def _require_whole_clusters(clusters: np.ndarray, groups: np.ndarray, argument: str) -> None:
    if not is_nested(clusters, groups):
        raise ValueError(
            f"This `{argument}` would split the design's clusters. Leave it out to fold by those."
        )
