"""A regression from a formula and a data frame."""

import pickle
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from . import _pickles
from ._runtime import is_shown, new_garbage_only, shows_progress, working
from .areas.indicators import IndicatorOptions, indicators
from .areas.measures import Functions
from .areas.report import report
from .data import checks
from .data.designs import Design
from .data.inputs import as_array, in_order
from .estimation.estimate import Estimate
from .formula import observations
from .formula.analysis import Analysis, ModelArguments
from .formula.draws import Draws
from .formula.effects import Scenarios, average_effect
from .formula.expressions import callers_names
from .formula.fitting import build_model, estimate_analysis, log_likelihood_at, sample_analysis
from .formula.plots import plot_areas, plot_mean
from .formula.prediction import Benchmark, GroupChoice, Prediction, Seed, predict
from .formula.residuals import plot_residuals, residual_means, residuals
from .formula.summary import as_html, as_text, describe, summarize
from .formula.tables import Table, as_table
from .likelihoods.base import Likelihood
from .likelihoods.retel import RETEL
from .posterior.storage import Trace, format_version

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The attributes that follow from the constructor's arguments, and so are not pickled.
_MADE_AGAIN = {"_analysis", "_built", "pymc_model", "formula", "terms", "dropped_terms"}
_MADE_AGAIN |= {"n_rows", "n_dropped", "first_stage"}


class Model:
    """A regression that assumes a mean or a quantile, and no distribution.

    Without pooled effects the likelihood is RETEL. With them it may be an exact one or a
    quasi-likelihood: see "Which likelihood" in the guide to mixed models, or print the model.

    Rows with a missing value in any column that the model uses are dropped, and so are
    collinear terms. Print the model to see its terms, moments, priors and rows.

    Parameters
    ----------
    formula : str
        In formulaic's language, such as ``"y ~ x + C(region) + bs(age, df=4)"``. It may also
        have ``[endogenous ~ instruments]``, ``offset(log(exposure))``, and pooled effects in lme4's
        spelling: ``(1 | group)``, ``(x | group)``, ``(x || group)`` and ``(1 | a/b)``. Effects that
        are alike among neighbours or over time are ``car(area, W)``, ``ar1(year)`` and
        ``ar1(year, by=area)``. The response ``ranks(y)`` stands for y's normal scores.
    data : DataFrame
        From pandas or polars.
    family : {"gaussian", "binomial", "poisson", "gamma"}, default "gaussian"
        It chooses the link and how rows are weighted; the variance may be anything. A
        binomial response may be a proportion.
    quantile : float, optional
        Model this quantile of the response, not its mean.
    design : optional
        Clusters, a survey or a time series, from `pymc_retel.design`.
    priors : mapping, optional
        Distributions such as ``pm.Normal.dist(0, 1)`` by term, in the data's units.
        For pooled effects, use the names that the printed model shows, such as
        ``"1|group_sigma"``.
    likelihood : likelihood class, default RETEL
        RETEL is calibrated, unless you pass ``calibrate=False``.
    link : {"logit", "probit"}, optional
        For the binomial family. The default is the logit.
    absorb : str or list of str, optional
        Columns whose levels each get a fixed effect, which is subtracted and not estimated.
    bandwidth : float, optional
        For `quantile`; see `moments.quantile`. The default comes from the residuals.
    trials : str, optional
        For the binomial family: the column of trials, of which the response counts the successes.
    se : str, optional
        For direct estimates with pooled effects: the column of their standard errors.
    se_df : str or float, optional
        Their degrees of freedom, if they are estimates. They are then smoothed, and may be zero.
    **options
        For the likelihood, such as `tau`. That may be a prior, as in ``pm.Gamma.dist(2, 0.1)``,
        and `estimate` then uses the default.

    Attributes
    ----------
    terms : list of str
        The coefficients' names.
    dropped_terms : list of str
        The terms that were collinear with earlier ones.
    n_rows : int
        The number of rows that were used.
    n_dropped : int
        The number that were incomplete.
    first_stage : Series
        The robust F statistic of the instruments, for each endogenous term given the others.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=200)
    >>> model = pr.Model("y ~ x", {"x": x, "y": 1 + 2 * x + rng.normal(size=200)})
    >>> model.terms, model.estimate().params.round(1)
    (['Intercept', 'x'], array([0.9, 1.9]))
    """

    def __init__(
        self,
        formula: str,
        data: Table,
        family: str = "gaussian",
        quantile: float | None = None,
        design: Design | None = None,
        priors: Mapping[str, TensorVariable | float] | None = None,
        likelihood: type[Likelihood] = RETEL,
        *,
        link: str | None = None,
        absorb: str | Sequence[str] | None = None,
        bandwidth: float | None = None,
        trials: str | None = None,
        se: str | None = None,
        se_df: str | float | None = None,
        **options: Any,
    ) -> None:
        arguments = ModelArguments(
            formula=formula,
            family=family,
            link=link,
            design=design,
            likelihood=likelihood,
            options=options,
            priors=priors or {},
            namespace=callers_names(str(formula)),
            quantile=quantile,
            bandwidth=bandwidth,
            absorb=_as_list(absorb),
            trials=trials,
            se=se,
            se_df=se_df,
        )
        with working("Reading the data and calibrating"), new_garbage_only():
            self._hold(Analysis(arguments, as_table(data)))

    def _hold(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._built: list[TensorVariable] = []  # the variables that `pymc_model` came with
        self.formula = analysis.arguments.formula
        self.terms = analysis.fixed.covariates.names
        self.dropped_terms = analysis.fixed.dropped
        self.n_rows = len(analysis.frame.rows)
        self.n_dropped = len(analysis.frame.table) - self.n_rows
        self.first_stage = analysis.first_stage

    @cached_property
    def pymc_model(self) -> pm.Model:
        """The PyMC model, which you may extend before `fit`. It has `beta` and the node `fit`."""
        model = build_model(self._analysis)
        self._built = list(model.named_vars.values())
        return model

    def fit(self, draws: int | None = None, **arguments: Any) -> Trace:
        """Sample the posterior.

        Parameters
        ----------
        draws : int, optional
            For each chain. The default is 1000, or 2000 for a quantile, whose rougher posterior
            yields about half as many effective draws.
        **arguments
            As for `sample`.

        Returns
        -------
        InferenceData or DataTree
            The coefficients are ``posterior["beta"]``, along the dimension ``term``. Pooled
            intercepts and slopes are ``"1|group"`` and ``"x|group"``. Their sds end in
            ``_sigma``, and their correlation is ``"1,x|group_corr"``.

        Examples
        --------
        >>> model = pr.Model("y ~ 1", {"y": np.arange(20.0)})
        >>> idata = model.fit(chains=2, cores=1, random_seed=0, progressbar=False)
        >>> print(model.summary(idata)[["estimate"]])
                   estimate
        Intercept       9.5
        >>> model.predict(idata).shape
        (2, 1000, 20)
        """
        with new_garbage_only():
            with working("Building the model", is_shown(arguments)):
                model = self.pymc_model
            return sample_analysis(self._analysis, model, draws, arguments, self.estimate)

    @shows_progress("Estimating")
    def estimate(self) -> Estimate:
        """Maximise the likelihood, with no priors.

        One set of pooled intercepts in a linear model is integrated out. Other pooled effects
        are refused.

        Examples
        --------
        >>> print(pr.Model("y ~ 1", {"y": [1.0, 2.0, 6.0]}).estimate())
                   estimate  std. error
        Intercept         3     1.52753
        RETEL on 3 rows, with robust errors, corrected for leverage.
        """
        return replace(estimate_analysis(self._analysis), _again=self.estimate)

    @shows_progress("Evaluating the likelihood")
    def log_likelihood(
        self, beta: ArrayLike, intercepts: ArrayLike | Mapping[str, ArrayLike] | None = None
    ) -> np.ndarray:
        """Evaluate what the likelihood adds to the model's log density, in NumPy.

        Parameters
        ----------
        beta : array_like, shape (..., k)
            In the order of `terms`.
        intercepts : array_like or mapping, optional
            The pooled intercepts, with shape (..., groups). If the model has several pooled
            effects, map their names, such as ``"x|group"``, to such arrays.

        Returns
        -------
        ndarray, shape (...)

        Examples
        --------
        >>> values = pr.Model("y ~ 1", {"y": [1.0, 2.0, 6.0]}).log_likelihood([[3.0], [5.0]])
        >>> bool(np.isclose(values[0], 0)), bool(values[1] < 0)
        (True, True)
        """
        if self._analysis.method.tau_prior is not None:
            raise ValueError(
                "With a prior on `tau`, the likelihood depends on tau too. Give `tau` a number, or "
                "use `pymc_model.compile_logp()`."
            )
        beta = as_array("beta", in_order(beta, pd.Index(self.terms)))
        if beta.shape[-1:] != (len(self.terms),):
            raise ValueError(
                f"`beta` has shape {beta.shape}, but its last axis must hold the terms: "
                f"{self.terms}."
            )
        b = self._analysis.fixed.covariates.coefficients(beta)
        return log_likelihood_at(self._analysis, b, intercepts)[()]

    @shows_progress("Summarising")
    def summary(self, idata: Trace, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each term's posterior beside its estimate. See `fit` for an example.

        Parameters
        ----------
        idata : InferenceData or DataTree
        level : float, default 0.95
            Of the central credible intervals.

        Returns
        -------
        DataFrame
            The posterior's median, sd and interval; the `estimate` and its standard error,
            which use no prior, if `estimate` gives them; and ArviZ's effective sample size and
            R-hat. Without pooled effects, `df` has the effective degrees of freedom of each term's
            variance. Pooled effects add a row for each sd and correlation.
        """
        checks.level(level)
        estimate = self.estimate() if self._analysis.regression else None
        return summarize(self._analysis, self._draws(idata), estimate, level)

    @shows_progress("Predicting")
    def predict(
        self,
        idata: Trace,
        new_data: Table | None = None,
        by: str | list[str] | None = None,
        weights: ArrayLike | str | None = None,
        *,
        kind: Literal["mean", "response"] = "mean",
        groups: GroupChoice = "own",
        sampled: bool | None = None,
        benchmark: Benchmark | None = None,
        random_seed: Seed = 0,
    ) -> xr.DataArray:
        """Draw means or new observations, for each row or averaged. See `fit` for an example.

        Parameters
        ----------
        idata : InferenceData or DataTree
        new_data : DataFrame, optional
            The default is the rows that were fitted. A new group gets pooled effects that are
            drawn from the population. A new level of any other term is an error, and a row that
            depends on a dropped term is NaN.
        by : str or list of str, optional
            Average over the rows that share these columns, as over each county of a census.
        weights : str or array_like, optional
            The rows' weights in that average, such as a cell's count of people. Without `by`,
            there is one average over all the rows. The fitted rows have their sampling weights
            and trials by default. Weights with an index are matched to the rows by it.
        kind : {"mean", "response"}, default "mean"
            The mean is that of the response as the formula has it, or of y for ``ranks(y)``. It is
            a probability with `trials`, and the quantile with `quantile`. "response" draws new
            observations from the residuals, on the response's own scale.
        groups : {"own", "population", "typical"}, default "own"
            Which pooled effects a row gets: those of its own groups, an average over the
            population of groups, or effects of zero. The last two need no column of labels.
        sampled : bool, optional
            Whether an average stands for a population from which its rows were drawn, and so has
            their sampling error too. By default it does for the fitted rows under a design other
            than a time series.
        benchmark : float, Series or mapping, optional
            A published mean or rate, to which the areas of `by` must average in every draw. For one
            in each region, give a Series whose index is named after the column of regions. Write
            totals as ``{"total": ...}``.
        random_seed : int or Generator, default 0
            With a number, a new group's draws follow from its label, in every call.

        Returns
        -------
        DataArray
            With the dimensions ``chain``, ``draw``, and ``row`` or `by`. With pooled effects,
            its attribute ``new_groups`` counts the groups that the fit did not have.
        """
        prediction = self._prediction(idata, new_data, by, weights, groups, sampled, random_seed)
        if kind == "mean":
            return predict(prediction, benchmark)
        if kind != "response":
            raise ValueError(f'`kind` must be "mean" or "response", not {kind!r}.')
        if benchmark is not None:
            raise ValueError("To benchmark the areas' actual values, use `indicators`.")
        return observations.predict_observations(prediction)

    @shows_progress("Reading the census")
    def indicators(
        self,
        idata: Trace,
        census: Table,
        by: str | list[str] | None = None,
        weights: ArrayLike | str | None = None,
        line: float | str | None = None,
        quantiles: Sequence[float] = (0.5, 0.9),
        *,
        functions: Functions | None = None,
        household_size: str | None = None,
        known: str | None = None,
        benchmark: Benchmark | Mapping[str, Benchmark] | None = None,
        draws: int = 1000,
        random_seed: Seed = 0,
    ) -> xr.Dataset:
        """Draw measures of poverty and inequality for each area's actual population.

        For each draw, everybody in the census gets a new observation, which is then bent toward
        the area's own sampled rows.

        Parameters
        ----------
        idata : InferenceData or DataTree
        census : DataFrame
            It needs the formula's covariates and groups, but not the response.
        by : str or list of str, optional
            The areas, which may be unsampled. The default is the whole census.
        weights : str or array_like, optional
            How many people or households each row stands for. Each gets an error of its own.
        line : float or str
            The poverty line: a number, or a share of the census's median such as ``"60%"``. A
            response of 0 and 1 takes none.
        quantiles : sequence of float, default (0.5, 0.9)
        functions : mapping, optional
            Your own indicators by name. Each takes an area's sorted values and their weights.
        household_size : str, optional
            The column that counts the people who share a row's value.
        known : str, optional
            A column with the response of the sampled people, who keep it, and NaN for the others.
        benchmark : float, Series or mapping, optional
            As for `predict`, for the mean. A mapping may name ``"head_count"`` and
            ``"poverty_gap"`` too. Each moves only its own indicator.
        draws : int, default 1000
            The posterior is thinned to about so many.
        random_seed : int or Generator, default 0

        Returns
        -------
        Dataset
            Draws of ``mean``, ``head_count``, ``poverty_gap``, ``gini``, ``quintile_share`` and
            ``quantiles``. For a response of 0 and 1, only ``mean``, which is the actual rate.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> census = {"area": np.arange(4000) % 10}
        >>> survey = {"area": np.arange(400) % 10, "income": rng.lognormal(size=400)}
        >>> model = pr.Model("ranks(income) ~ (1 | area)", survey)
        >>> idata = model.fit(chains=2, cores=1, random_seed=0, progressbar=False)
        >>> found = model.indicators(idata, census, by="area", line="60%")
        >>> print(found["gini"].mean().values.round(1))
        0.5
        >>> print(model.report(idata, census, by="area")["n"].sum())
        400
        """
        functions = functions or {}
        options = IndicatorOptions(line, quantiles, functions, household_size, known, benchmark)
        prediction = self._about_census(idata, census, by, weights, draws, random_seed)
        return indicators(prediction, options)

    @shows_progress("Reading the census")
    def report(
        self,
        idata: Trace,
        census: Table,
        by: str | list[str],
        weights: ArrayLike | str | None = None,
        *,
        indicator: str | float | None = None,
        line: float | str | None = None,
        level: float = 0.95,
        largest_cv: float = 0.3,
        household_size: str | None = None,
        known: str | None = None,
        benchmark: Benchmark | None = None,
        draws: int = 1000,
        random_seed: Seed = 0,
    ) -> pd.DataFrame:
        """Tabulate one indicator for publication. See `indicators` for an example.

        Parameters
        ----------
        idata, census, by, weights, line, household_size, known, draws, random_seed
            As for `indicators`.
        indicator : str or float, optional
            Its name, or a quantile's level. The default is the head count if there is a `line`, and
            otherwise the mean.
        level : float, default 0.95
        largest_cv : float, default 0.3
            An estimate with a larger coefficient of variation is flagged as unreliable.
        benchmark : float or Series, optional
            As for `predict`, for this indicator.

        Returns
        -------
        DataFrame
            For each area, the sample size ``n``, the ``direct`` estimate with ``direct_se``, the
            posterior mean ``estimate`` with its ``sd``, ``cv``, ``lower`` and ``upper``, the limits
            ``rank_lower`` and ``rank_upper`` of its rank from the lowest, and a ``flag``.
            ``direct_se`` follows any design. One row of trials gets the binomial error. The survey
            needs the columns of `by` and `household_size`, but the formula need not use them.
        """
        checks.level(level)
        if indicator is None:
            indicator = "mean" if line is None else "head_count"
        options = IndicatorOptions(line, (), {}, household_size, known, benchmark)
        prediction = self._about_census(idata, census, by, weights, draws, random_seed)
        return report(prediction, options, indicator, level, largest_cv)

    @shows_progress("Predicting")
    def effect(
        self,
        idata: Trace,
        column: str,
        new_data: Table | None = None,
        by: str | list[str] | None = None,
        weights: ArrayLike | str | None = None,
        *,
        values: Sequence[Any] | None = None,
        ratio: bool = False,
        groups: GroupChoice = "own",
        sampled: bool | None = None,
        random_seed: Seed = 0,
    ) -> xr.DataArray:
        """Draw a column's average effect on the response, through every transform and interaction.

        For a number, it is the slope of the mean, with any lags of the column moving too. For a
        0/1 column or a category, it is the change in the mean when every row is moved from the
        baseline to another level.

        Parameters
        ----------
        idata : InferenceData or DataTree
        column : str
            A column of the data, and not a term: ``"age"`` for ``age + I(age**2)``.
        new_data, by, weights, groups, sampled, random_seed
            As for `predict`. They choose the rows over which the effect is averaged.
        values : sequence, optional
            Move every row from the first of these to each of the others. A number whose terms
            jump, as a step does, has no slope and needs them.
        ratio : bool, default False
            Give the ratio of the two averages. For a slope, give the factor for each unit.

        Returns
        -------
        DataArray
            With the dimensions ``chain`` and ``draw``, then any `by`, and then ``level`` for a
            category of more than two levels.

        Examples
        --------
        >>> x = np.linspace(0, 2, 50)
        >>> model = pr.Model("y ~ I(x**2)", {"x": x, "y": x**2 + np.sin(99 * x) / 9})
        >>> idata = model.fit(chains=2, cores=1, random_seed=0, progressbar=False)
        >>> print(model.effect(idata, "x").mean().values.round(1))
        2.0
        >>> from matplotlib.figure import Figure
        >>> model.plot_mean(idata, "x", ax=Figure().subplots()).get_ylabel()
        'Predicted y'
        """
        prediction = self._prediction(idata, new_data, by, weights, groups, sampled, random_seed)
        return average_effect(Scenarios.of(prediction, column), values, ratio)

    @shows_progress("Predicting")
    def plot_mean(
        self, idata: Trace, column: str, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the predicted mean along a column, with its band. See `effect` for an example.

        At each value, every fitted row is given that value and the predictions are averaged. Of
        more than 2,000 rows, a fixed random sample is used.

        Parameters
        ----------
        idata : InferenceData or DataTree
        column : str
        level : float, default 0.95
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        checks.level(level)
        return plot_mean(Scenarios.of(self._prediction(idata), column), level, ax)

    @shows_progress("Predicting")
    def plot_areas(
        self,
        idata: Trace,
        group: str | None = None,
        *,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot each group's direct and pooled mean with their intervals, by sample size.

        Both are means over the group's sampled rows. The direct interval has the standard error
        of `report`. More than 60 groups are sorted by their pooled means, without direct intervals.

        Parameters
        ----------
        idata : InferenceData or DataTree
        group : str, optional
            The grouping. The default is the finest.
        level : float, default 0.95
        ax : Axes, optional

        Returns
        -------
        Axes

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> area = np.arange(60) % 12
        >>> y = area / 9 + np.sin(np.arange(60))
        >>> model = pr.Model("y ~ (1 | area)", {"area": area, "y": y})
        >>> idata = model.fit(chains=2, cores=1, random_seed=0, progressbar=False)
        >>> len(model.plot_areas(idata, ax=Figure().subplots()).get_xticks())
        12
        """
        checks.level(level)
        return plot_areas(self._prediction(idata), group, level, ax)

    @shows_progress("Predicting")
    def add_predictive(self, idata: Trace, *, random_seed: Seed = 0) -> None:
        """Add ``posterior_predictive`` and ``observed_data``, for ArviZ's predictive checks.

        The draws are those of ``predict(kind="response")``. Their errors come from the residuals,
        so check them by groups or along a covariate, and not only all together.

        Parameters
        ----------
        idata : InferenceData or DataTree
            It is changed in place.
        random_seed : int or Generator, default 0

        Examples
        --------
        >>> model = pr.Model("y ~ x", {"x": np.arange(40), "y": np.sin(np.arange(40.0) ** 2)})
        >>> idata = model.fit(chains=2, cores=1, random_seed=0, progressbar=False)
        >>> model.add_predictive(idata)
        >>> model.add_log_prior(idata)
        >>> idata.posterior_predictive["y"].shape, list(idata.log_prior.data_vars)
        ((2, 1000, 40), ['beta_scaled'])
        >>> model.residuals(idata).shape, bool(model.residual_means(idata)["flagged"].any())
        ((40, 3), False)
        """
        observations.add_predictive(replace(self._prediction(idata), seed=random_seed), idata)

    @shows_progress("Evaluating the priors")
    def add_log_prior(self, idata: Trace) -> None:
        """Add what ArviZ's ``psense`` needs. See `add_predictive` for an example.

        That is the group ``log_prior``, and the ``log_likelihood`` of every draw.

        Parameters
        ----------
        idata : InferenceData or DataTree
            It is changed in place.
        """
        draws = self._draws(idata)
        observations.add_log_likelihood(self._analysis, draws, idata, always=True)
        observations.add_log_prior(self.pymc_model, draws, idata)

    def sample_prior(self, draws: int = 500, *, random_seed: Seed = None) -> Trace:
        """Draw the parameters from their priors, for `predict` and `effect`.

        Parameters
        ----------
        draws : int, default 500
        random_seed : int or Generator, optional

        Returns
        -------
        InferenceData or DataTree
            With the group ``prior``.

        Examples
        --------
        >>> model = pr.Model("y ~ 1", {"y": np.arange(20.0)})
        >>> model.predict(model.sample_prior(random_seed=0)).shape
        (1, 500, 20)
        """
        return observations.sample_prior(self.pymc_model, draws, random_seed)

    def residuals(self, idata: Trace) -> pd.DataFrame:
        """Tabulate the fitted rows' residuals. See `add_predictive` for an example.

        Parameters
        ----------
        idata : InferenceData or DataTree

        Returns
        -------
        DataFrame
            The ``observed`` response on the formula's scale, its ``fitted`` posterior mean, and the
            ``residual``. For a quantile q, that is q less 1 if the row lies below the fit.
        """
        return residuals(self._prediction(idata))[self._analysis.response.counted]

    def residual_means(self, idata: Trace) -> pd.DataFrame:
        """Average the residuals along the fit, along each covariate and in each area.

        See `add_predictive` for an example.

        Parameters
        ----------
        idata : InferenceData or DataTree

        Returns
        -------
        DataFrame
            Each ``group``'s ``n``, ``mean`` and ``se``, and whether it is ``flagged``. An
            area's mean leaves out the pooled effects, and its error has the areas' spread in it.
        """
        return residual_means(self._prediction(idata))

    def plot_residuals(self, idata: Trace) -> "Figure":
        """Plot `residual_means`, and any areas' direct estimates against the model's.

        Parameters
        ----------
        idata : InferenceData or DataTree

        Returns
        -------
        Figure
        """
        return plot_residuals(self._prediction(idata))

    def __repr__(self) -> str:
        """Show the rows, the moments, and each term with its prior."""
        return as_text(*describe(self.formula, self._analysis))

    def _repr_html_(self) -> str:
        return as_html(*describe(self.formula, self._analysis))

    def __getstate__(self) -> dict[str, bytes]:
        """Keep what the constructor took, and whatever the user has added since."""
        analysis = self._analysis
        own = {name: x for name, x in vars(self).items() if name not in _MADE_AGAIN}
        state = {
            "arguments": _pickles.dumps(vars(analysis.arguments) | {"data": analysis.data}),
            "attributes": _pickles.dumps(own),
        }
        if "pymc_model" in vars(self):
            state["additions"] = _pickles.dumps(self._additions())
        return state

    def __setstate__(self, state: dict[str, bytes] | bytes) -> None:
        """Build the model again. Versions 0.1 and 0.2 stored its private objects, as bytes."""
        if isinstance(state, bytes):
            arguments, attributes = _pickles.read_old_state(state)
        else:
            arguments = pickle.loads(state["arguments"])
            attributes = pickle.loads(state["attributes"])
        data = arguments.pop("data")
        with checks.silenced():  # the warnings were given when it was first built
            self._hold(Analysis(ModelArguments(**arguments), data))
        vars(self).update({name: x for name, x in attributes.items() if name not in _MADE_AGAIN})

        try:
            if isinstance(state, dict) and "additions" in state:
                self._extend(pickle.loads(state["additions"]))
            elif "pymc_model" in attributes:
                old = attributes["pymc_model"]
                built = [old[name] for name in self.pymc_model.named_vars]
                self._extend(_pickles.additions_to(old, built))
        except Exception as error:  # a graph's pickle can fail in any way, and the rest is sound
            vars(self).pop("pymc_model", None)
            checks.warn(
                "The model was loaded without what you had added to its `pymc_model`, which could "
                f"not be recovered ({error}). Add that again before you fit it."
            )

    def _additions(self) -> dict[str, Any]:
        built = [x for x in self._built if self.pymc_model.named_vars.get(x.name) is x]
        return _pickles.additions_to(self.pymc_model, built)

    def _extend(self, additions: dict[str, Any]) -> None:
        if not additions["stand_ins"]:  # the user had put another model in its place
            self.pymc_model = pm.Model(model=None)
        with checks.silenced():
            _pickles.add_again(self.pymc_model, additions)

    def _without(self, hidden: np.ndarray) -> "Model":
        """Return the same model without the flagged ones of its rows."""
        model = object.__new__(Model)
        model._hold(self._analysis.without(hidden))
        if "pymc_model" in vars(self) and (additions := self._additions())["kinds"]:
            if not additions["stand_ins"] or any(
                x.type.shape != model.pymc_model[x.name].type.shape for x in additions["stand_ins"]
            ):
                raise ValueError("What was added to its `pymc_model` needs all of its groups.")
            model._extend(additions)
        return model

    def _draws(self, idata: Trace) -> Draws:
        draws = Draws(idata, self.terms, lambda: self.estimate().params)
        self._analysis.identity.require(idata)
        self._analysis.setting.require(idata)
        return draws

    def _prediction(self, idata: Trace, new_data: Table | None = None, *details: Any) -> Prediction:
        table = None if new_data is None else as_table(new_data)
        analysis = self._analysis
        if format_version(idata) == 2 and self.n_dropped:
            analysis = analysis.on_complete_rows()
        return Prediction(analysis, self._draws(idata), table, *details)

    def _about_census(
        self, idata: Trace, census: Table, by: Any, weights: Any, draws: int, seed: Seed
    ) -> Prediction:
        if not draws >= 1:
            raise ValueError(f"`draws` must be positive, not {draws}.")
        prediction = self._prediction(idata, as_table(census), by, weights, "own", False, seed)
        return replace(prediction, draws=prediction.draws.thinned(draws))


def _as_list(names: Any) -> list[str]:
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]
