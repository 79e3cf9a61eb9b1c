"""A regression from a formula and a data frame."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from ..data import checks
from ..data.designs import Clusters, Design
from ..data.inputs import as_array
from ..data.labels import common_rows, in_order
from ..estimation.estimate import estimate_from
from ..estimation.results import Estimate
from ..likelihoods.base import Likelihood
from ..likelihoods.retel import RETEL
from ..posterior.sampling import sample_model
from ..posterior.storage import Trace
from . import results, setup
from .effects import Pooled
from .families import find_family
from .priors import Priors
from .regression import Method, Regression
from .syntax import parse
from .tables import Table, as_table, column
from .terms import Terms

_WEAK = 10  # the usual rule of thumb for the first stage's F


class Model:
    """A regression that assumes a mean or a quantile, and no distribution.

    Rows with a missing value in any column that the model uses are dropped, and so are
    collinear terms. Print the model to see its terms, moments, priors and rows.

    Parameters
    ----------
    formula : str
        In formulaic's language, such as ``"y ~ x + C(region) + bs(age, df=4)"``. It may also
        have ``[endogenous ~ instruments]``, ``offset(log(exposure))``, and ``(1 | group)`` for
        partially pooled intercepts.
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
        ``"1|group"`` names the sd of the pooled intercepts.
    likelihood : likelihood class, default RETEL
        RETEL is calibrated, unless you pass ``calibrate=False``.
    link : {"logit", "probit"}, optional
        For the binomial family. The default is the logit.
    absorb : str, optional
        A column whose levels each get a fixed effect, which is subtracted and not estimated.
    bandwidth : float, optional
        For `quantile`; see `moments.quantile`. The default comes from the residuals.
    **options
        For the likelihood, such as `tau`.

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
        The robust F statistic of the instruments, for each endogenous term.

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
        priors: Mapping[str, TensorVariable] | None = None,
        likelihood: type[Likelihood] = RETEL,
        *,
        link: str | None = None,
        absorb: str | None = None,
        bandwidth: float | None = None,
        **options: Any,
    ) -> None:
        self.formula, data, kind = formula, as_table(data), find_family(family, link)
        given = design.columns().values() if isinstance(design, Design) else ()
        by_name = [x for x in given if isinstance(x, str)]
        parts = parse(formula, [x for x in map(str, data.columns) if x not in (absorb, *by_name)])
        setup.check_choices(
            kind.name, quantile, bandwidth, absorb, parts, design, likelihood, options
        )
        named = by_name if isinstance(design, Clusters) else []
        labels = [x for x in (parts.group, absorb, *named) if x is not None]
        self._terms = terms = Terms(parts, data, labels, _callers_functions(formula))
        self.n_rows, self.n_dropped = int(terms.kept.sum()), int((~terms.kept).sum())
        self._index = getattr(data, "index", pd.RangeIndex(len(data)))[terms.kept]
        if design is not None:
            common_rows(data=data, **design.columns())
            design = design.on_table(lambda name: column(data, name), terms.kept)
        method = Method(likelihood, options, design)

        y = terms.matrices["response"].values[:, 0]
        kind.check(y, parts.response, terms.kept)
        offset = terms.matrices["offset"].values[:, 0] if parts.offsets else None
        self._absorbed = absorbed = setup.find_groups(terms, absorb, method)
        if absorbed:
            y, offset = y if offset is None else y - offset, None
            self._means = absorbed.means(y), absorbed.means(terms.matrices["covariates"].values)
            y = absorbed.demean(y)
        self._X = self._Z = X = setup.scale_terms(terms.matrices["covariates"], absorbed, "term")
        if parts.instruments:
            self._Z = setup.scale_terms(terms.matrices["instruments"], absorbed, "instrument")
            setup.require_instruments(X, self._Z)
        self.terms, self.dropped_terms = X.names, list(dict.fromkeys(X.dropped + self._Z.dropped))
        setup.warn_of_collinearity(self.dropped_terms, absorbed)

        level, spread = setup.start_of(y, offset, kind)
        # Options that have units are in those of the unscaled moments.
        Z = (
            self._Z.values * self._Z.spread + self._Z.center
            if {"auxiliary", "pseudo"} & set(options)
            else self._Z.values
        )
        start = level * (np.array(X.names) == "Intercept")
        regression = Regression(
            y, X.values, Z, kind, method, start, offset, absorbed.shares if absorbed else 0.0
        )
        self._draws = 1000 if quantile is None else 2000
        if quantile is not None:
            regression = setup.as_quantile(regression, quantile, bandwidth, X.intercept)
        groups = setup.find_groups(terms, parts.group, method)
        self._regression, self._pooled = regression, Pooled(regression, groups) if groups else None
        spec = terms.matrices["covariates"].spec
        columns = {
            str(term): [spec.column_names[j] for j in found]
            for term, found in spec.term_indices.items()
        }
        self._priors = Priors(priors or {}, X, columns, level, spread, parts.group)
        if not groups:
            _ = regression.root  # separation and the like are reported now
        self.first_stage = self._first_stage()

    def _first_stage(self) -> pd.Series:
        excluded = ~np.isin(self._Z.names, self.terms)
        strength = {
            name: self._regression.first_stage(j, excluded)
            for j, name in enumerate(self.terms)
            if name not in self._Z.names
        }
        for name, value in strength.items():
            if value < _WEAK:
                checks.warn(
                    f"The instruments for '{name}' are weak: the first stage's F is {value:.1f}. "
                    "Its posterior will depend on the prior, and its standard error is "
                    "unreliable."
                )
        return pd.Series(strength, dtype=float, name="F")

    @cached_property
    def pymc_model(self) -> pm.Model:
        """The PyMC model, which you may extend before `fit`. It has `beta` and the node `fit`."""
        with pm.Model(coords={"term": self.terms}, model=None) as model:
            b = self._priors.add_coefficients()
            if self._pooled:
                self._pooled.add_nodes(b, self._priors.add_group_sd())
            else:
                self._regression.add_node("fit", b)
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
            intercepts are ``"1|group"``, and their sd is ``"1|group_sigma"``.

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
        if self._pooled:  # with hundreds of intercepts, each step toward the mode is costly
            near = self._pooled.marginal.root.params, np.sqrt(self._pooled.variances[1])
            name = f"1|{self._pooled.groups.name}"
            start = self._priors.initial_values(*near)
            start[f"{name}_offset"] = np.zeros(len(self._pooled.groups.sizes))
            arguments.setdefault("initvals", start)
            held = [f"{name}_{x}" for x in ("offset", "sigma", "tails")]
            return sample_model(self.pymc_model, draws or 1000, arguments, held)
        draws = self._draws if draws is None else draws
        return sample_model(self.pymc_model, draws, arguments)

    def estimate(self) -> Estimate:
        """Maximise the likelihood, with no priors. Pooled intercepts are integrated out.

        Examples
        --------
        >>> print(pr.Model("y ~ 1", {"y": [1.0, 2.0, 6.0]}).estimate())
                   estimate  std. error
        Intercept         3     1.52753
        RETEL on 3 rows, with robust errors, corrected for leverage.
        """
        regression = self._pooled.marginal if self._pooled else self._regression
        remarks = tuple(
            f"First stage for {name}: F = {value:.1f}." for name, value in self.first_stage.items()
        )
        found = estimate_from(
            regression.criterion,
            regression.root,
            self.terms,
            self._X.to_original,
            (len(self.terms),),
        )
        return replace(found, _remarks=remarks)

    def log_likelihood(self, beta: ArrayLike, intercepts: ArrayLike | None = None) -> np.ndarray:
        """Evaluate what the likelihood adds to the model's log density, in NumPy.

        Parameters
        ----------
        beta : array_like, shape (..., k)
            In the order of `terms`.
        intercepts : array_like, shape (..., groups), optional
            The pooled intercepts, if the model has them.

        Returns
        -------
        ndarray, shape (...)

        Examples
        --------
        >>> values = pr.Model("y ~ 1", {"y": [1.0, 2.0, 6.0]}).log_likelihood([[3.0], [5.0]])
        >>> bool(np.isclose(values[0], 0)), bool(values[1] < 0)
        (True, True)
        """
        beta = as_array("beta", in_order(beta, pd.Index(self.terms)))
        if beta.shape[-1:] != (len(self.terms),):
            raise ValueError(
                f"`beta` has shape {beta.shape}, but its last axis must hold the terms: "
                f"{self.terms}."
            )
        if (intercepts is None) != (self._pooled is None):
            raise ValueError("Give `intercepts` if the model has pooled intercepts, and only then.")
        b = self._X.coefficients(beta).reshape(-1, len(self.terms))
        if self._pooled:
            u = np.broadcast_to(
                as_array("intercepts", intercepts),
                (*beta.shape[:-1], len(self._pooled.groups.sizes)),
            )
            return self._pooled.log_likelihood(b, u.reshape(len(b), -1)).reshape(beta.shape[:-1])[
                ()
            ]
        return self._regression.log_likelihood(b).reshape(beta.shape[:-1])[()]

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
            which use no prior; and ArviZ's effective sample size and R-hat.
        """
        checks.level(level)
        return results.summarize(idata, self.estimate(), self._terms.parts.group, level)

    def predict(
        self,
        idata: Trace,
        new_data: Table | None = None,
        *,
        random_seed: int | np.random.Generator | None = 0,
    ) -> xr.DataArray:
        """Draw the response's mean or quantile for each row. See `fit` for an example.

        These are not draws of new observations, whose distribution the model does not know.

        Parameters
        ----------
        idata : InferenceData or DataTree
        new_data : DataFrame, optional
            The default is the rows that were fitted. A new group of ``(1 | group)`` gets an
            intercept drawn from the population. A new level of any other term is an error.
        random_seed : int or Generator, default 0

        Returns
        -------
        DataArray
            With the dimensions ``chain``, ``draw`` and ``row``.
        """
        beta, rng = results.draws_of(idata, "beta", self.terms), np.random.default_rng(random_seed)
        groups = self._pooled.groups if self._pooled else self._absorbed
        if new_data is None:
            X, index, matrices = self._X.values, self._index, self._terms.matrices
            offset = matrices["offset"].values if "offset" in matrices else None
            codes, unseen = groups.codes if groups else None, pd.Index([])
            if self._absorbed:
                X = X + self._X.apply(self._means[1])[codes]
        else:
            new_data = as_table(new_data)
            arrays, index = (
                self._terms.for_new(new_data),
                getattr(new_data, "index", pd.RangeIndex(len(new_data))),
            )
            X, offset = self._X.apply(arrays["covariates"]), arrays.get("offset")
            codes, unseen = results.locate(groups, new_data) if groups else (None, pd.Index([]))
        b = self._X.coefficients(beta.values)
        predictor = b @ X.T + (0.0 if offset is None else offset[:, 0])
        if groups:
            predictor += self._intercepts(idata, b, unseen, rng)[..., codes]
        coords = {"chain": beta["chain"], "draw": beta["draw"], "row": index.to_flat_index()}
        return xr.DataArray(
            self._regression.family.inverse(predictor),
            coords,
            list(coords),
            name=self._terms.parts.response,
        )

    def _intercepts(
        self, idata: Trace, b: np.ndarray, unseen: pd.Index, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the intercepts of the known groups, followed by those of the unseen ones."""
        if (absorbed := self._absorbed) is None:
            known, sd = (
                results.draws_of(idata, f"1|{self._terms.parts.group}{end}").values
                for end in ("", "_sigma")
            )
            return np.concatenate(
                [known, sd[..., None] * rng.normal(size=(*sd.shape, len(unseen)))], axis=-1
            )
        if len(unseen):
            raise ValueError(
                f"The new data has a level of '{absorbed.name}' that the model has not seen: "
                f"{unseen[0]}. It has no fixed effect. Drop those rows, or pool with (1 | "
                f"{absorbed.name})."
            )
        variance = absorbed.variance(self._regression.residual(self._regression.root.params))
        return rng.normal(
            self._means[0] - b @ self._X.apply(self._means[1]).T, np.sqrt(variance / absorbed.sizes)
        )

    def __repr__(self) -> str:
        """Show the rows, the moments, and each term with its prior."""
        regression, priors = self._regression, self._priors.describe()
        method, family, sample = regression.method, regression.family, regression.conditions.sample
        calibrated = method.likelihood is RETEL and method.options.get(
            "calibrate", "auxiliary" not in method.options
        )
        groups = self._pooled.groups if self._pooled else self._absorbed
        lines = {
            "Formula": self.formula,
            "Family": f"{family.name}, {family.link} link",
            "Likelihood": method.likelihood.__name__ + ", calibrated" * bool(calibrated),
            "Rows": f"{self.n_rows} used, {self.n_dropped} dropped as incomplete",
            "Design": method.design
            and f"{type(method.design).__name__}, {sample.n} {sample.noun}s",
            "Groups": groups
            and f"{len(groups.sizes)} of {groups.name}, {'pooled' if self._pooled else 'absorbed'}",
            "Moments": f"{family.equation}, times each of {', '.join(self._Z.names)}",
            "First stage": ", ".join(
                f"F = {value:.1f} for {name}" for name, value in self.first_stage.items()
            ),
            "Collinear": self.dropped_terms and f"{', '.join(self.dropped_terms)} (dropped)",
        }
        width = max(map(len, priors))
        table = [f"  {name:<{width}} ~ {prior}" for name, prior in priors.items()]
        return "\n".join(
            [*(f"{key + ':':<13}{text}" for key, text in lines.items() if text), "Priors:", *table]
        )


def _callers_functions(formula: str) -> dict[str, object]:
    """Return what a formula may use besides columns: the functions and constants of its author."""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_filename == __file__:
        frame = frame.f_back
    names = {**frame.f_globals, **frame.f_locals} if frame else {}
    return {
        k: x
        for k, x in names.items()
        if k in formula and (callable(x) or isinstance(x, ModuleType | Real | str | list | tuple))
    }
