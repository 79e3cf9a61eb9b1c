"""From what the user asked for to terms, rows and a likelihood that are ready to fit."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..calibration.specification import first_stage
from ..data.checks import name_rows, silenced, warn
from ..data.designs import NOTHING_ABSORBED, Design, TimeSeries, require_design
from ..data.groupings import Groups, sampling_units
from ..data.inputs import common_rows
from ..likelihoods.base import Likelihood
from ..likelihoods.components import Method
from ..likelihoods.retel import RETEL
from ..observed.cell_means import CellMeans
from ..observed.choice import likelihood_for
from ..observed.families import Family, find_family
from ..observed.regression import Regression
from ..observed.response import Mean, Response
from .draws import Identity
from .expressions import SHIFTS, Expression, Reach
from .frame import Frame, Rows, Scale, normal_scores, scale_of
from .matrices import quoted
from .priors import Priors, draws_from, require_one_distribution
from .syntax import parse
from .tables import Table, index_of, names_of, read_columns
from .terms.base import Predictor
from .terms.fixed import AbsorbedTerm, FixedTerms, OffsetTerm
from .terms.pooled import GroupSpecificTerm, PooledTerm


@dataclass(frozen=True, kw_only=True)
class ModelArguments:
    """What `Model` took, other than the data. Pickles store these fields by name."""

    formula: str
    family: str
    link: str | None
    quantile: float | None
    bandwidth: float | None
    design: Design | None
    priors: Mapping[str, Any]
    likelihood: type[Likelihood]
    options: Mapping[str, Any]  # the likelihood's
    absorb: list[str]
    trials: str | None
    se: str | None
    se_df: str | float | None = None
    namespace: Mapping[str, object]  # the author's functions and constants

    def named_columns(self) -> list[str]:
        """List the columns that arguments name."""
        given = [("trials", self.trials), ("se", self.se), *(("absorb", x) for x in self.absorb)]
        if isinstance(self.se_df, str):
            given.append(("se_df", self.se_df))
        for argument, name in given:
            if not isinstance(name, str | None):
                raise TypeError(f"`{argument}` takes the name of a column, not {name!r}.")
        return [name for _, name in given if name is not None]


class Analysis:
    """A formula on a table.

    Any `masked` rows are hidden from the transforms. Those that are `held_out` are hidden from the
    fit alone, so that a spline still reaches them.
    """

    def __init__(
        self,
        arguments: ModelArguments,
        data: Table,
        masked: np.ndarray | None = None,
        held_out: np.ndarray | None = None,
    ) -> None:
        family = find_family(arguments.family, arguments.link)
        options = _checked_options(arguments)
        design = arguments.design
        require_design(design)
        design_names = design.column_names() if design else []
        design_labels = design.required_labels() if design else []
        named = arguments.named_columns()

        def other_columns(codes: Sequence[str]) -> list[str]:
            expressions = _expressions(codes, data, arguments.namespace).values()
            taken = {*design_names, *named, *(x for e in expressions for x in e.columns)}
            return [name for name in names_of(data) if name not in taken]

        def is_authors(code: str) -> bool:
            try:
                expression = Expression(code, names_of(data), arguments.namespace)
                expression.fit(read_columns(data, expression.columns))
            except (ValueError, Warning):  # it is undefined, or is meant for something else
                return False
            return True

        spec = parse(arguments.formula, other_columns, is_authors, len(data))
        self.ranked = spec.ranked
        (self.fixed,) = (x for x in spec.terms if isinstance(x, FixedTerms))
        self.pooled = [x for x in spec.terms if isinstance(x, PooledTerm)]
        absorbed = [AbsorbedTerm(arguments.absorb, self.fixed)] if arguments.absorb else []
        self.terms = sorted([*spec.terms, *absorbed], key=lambda term: term.stage)
        self._refuse_combinations(arguments, family)

        codes = [spec.response]
        for term in self.terms:
            codes += [*term.codes, *term.instrument_codes]
        codes += map(quoted, [*named, *design_labels])
        expressions = _expressions(codes, data, arguments.namespace)
        # The author's other variables may be large, or impossible to pickle.
        spellings = {name for x in expressions.values() for name in x.spellings}
        constants = " ".join(code for term in self.terms for code in term.constant_codes)
        spellings.update(re.findall(r"\w+", constants))
        namespace = {name: x for name, x in arguments.namespace.items() if name in spellings}
        self.arguments = replace(arguments, namespace=namespace)
        used = [name for expression in expressions.values() for name in expression.columns]
        table = read_columns(data, [*used, *design_names])
        table = table[[x for x in names_of(data) if x in table]]  # a dot follows their order
        seen = table if masked is None else table.mask(pd.Series(masked), axis=0)
        self.frame = Frame(expressions, seen, index_of(data), namespace)
        # A report may ask for other columns. This copy is safe from sorting, and takes no memory.
        self._source = data.copy(deep=False) if isinstance(data, pd.DataFrame) else data
        self._warn_of_lags([*arguments.absorb, *design_labels])
        _warn_if_undefined(expressions[spec.response], seen)
        if held_out is not None:
            self.frame.rows = self.frame.rows.only(~held_out)
        if design:
            common_rows(data=data, **design.columns())
            design.check_index(getattr(data, "index", None))
            design = design.on_table(table.__getitem__, self.frame.rows.kept)

        response = _read_response(self.frame.rows, spec.response, arguments, family, design)
        given = self.frame.rows.numbers(spec.response, "response") / response.row_trials
        self._scale: Scale | None
        if spec.ranked:
            scores, back = normal_scores(response.y, response.sampling_weights)
            response = replace(response, y=scores)
            self._scale = Scale(response.name, given, back)
        else:
            self._scale = scale_of(spec.response, given, self.frame)
        self.response = response  # before any term has changed it

        predictor = self._fit_terms()
        offsets = [x for x in self.terms if isinstance(x, OffsetTerm)]
        self.offset = sum(x.values_at(self.frame.rows) for x in offsets)
        self.coarse_first = sorted(self.pooled, key=lambda term: len(term.groups))
        self.mean = Mean(
            covariates=self.fixed.covariates,
            instruments=self.fixed.scaled_instruments,
            prior_means=self.fixed.prior_means,
            prior_sds=self.fixed.prior_sds,
            effects=[column for term in self.coarse_first for column in term.columns],
            absorption=predictor.absorbed.absorption if predictor.absorbed else NOTHING_ABSORBED,
        )
        self.method = Method(arguments.likelihood, options, design)
        self.likelihood = likelihood_for(predictor.response, self.mean, self.method)

        self.first_stage = pd.Series(dtype=float, name="F")
        if isinstance(self.likelihood, Regression):
            conditions = self.likelihood.conditions
            design = conditions.sample.design
            names = self.mean.covariates.names
            endogenous = ~np.isin(names, self.mean.instruments.names)
            self.first_stage = first_stage(conditions, self.mean.X, names, endogenous)
        else:
            for pooled, positions in self.columns_by_term():
                pooled.learn_prior([self.likelihood.evidence(k) for k in positions])
        self.design = design

    def columns_by_term(self) -> Iterator[tuple[PooledTerm, np.ndarray]]:
        """Yield each pooled term, with the positions of its columns among the mean's effects."""
        ends = np.cumsum([len(term.names) for term in self.coarse_first])
        yield from zip(self.coarse_first, np.split(np.arange(ends[-1]), ends[:-1]), strict=True)

    @property
    def regression(self) -> Regression | None:
        """The regression that is left when any effects are integrated out, if they can be."""
        if isinstance(self.likelihood, Regression):
            return self.likelihood
        exchangeable = len(self.pooled) == 1 and isinstance(self.pooled[0], GroupSpecificTerm)
        if isinstance(self.likelihood, CellMeans) and exchangeable and self.mean.X.size:
            return self.likelihood.marginal
        return None

    @property
    def areas(self) -> Groups | None:
        """The finest of the pooled groupings, if there is any."""
        return self.mean.areas if self.pooled else None

    @property
    def prediction_codes(self) -> list[str]:
        return list(dict.fromkeys(code for term in self.terms for code in term.codes))

    @property
    def covariate_codes(self) -> list[str]:
        """Those of them that do more than label groups."""
        return list(dict.fromkeys(code for term in self.terms for code in term.covariate_codes))

    @cached_property
    def identity(self) -> Identity:
        """What tells this analysis's draws from another's."""
        arguments = self.arguments
        parts = [self.response.family.name, f"{self.response.family.link.name} link"]
        if arguments.quantile is not None:
            parts.append(f"quantile {arguments.quantile}")
        if self.ranked:
            parts.append("ranks")
        parts += [f"{name} absorbed" for name in sorted(arguments.absorb)]
        parts += [name for term in self.pooled for name in term.names]
        columns = [column for term in self.pooled for column in term.columns]
        return Identity.of(", ".join(parts), self.response, replace(self.mean, effects=columns))

    @cached_property
    def setting(self) -> Identity:
        """The same for its likelihood, design and offset, which version 0.2 did not store."""
        return Identity.of_setting(self.method, self.response, self.offset)

    @cached_property
    def sampling_units(self) -> np.ndarray:
        """Each fitted row's cluster, or its own position if the design has none."""
        return sampling_units(self.design, len(self.frame.rows))

    @property
    def predicted_response(self) -> np.ndarray:
        """The fitted rows' response, on the scale on which its mean is predicted."""
        return self.own_scale().values if self.ranked else self.response.y

    @property
    def has_own_scale(self) -> bool:
        return self._scale is not None

    def own_scale(self) -> Scale:
        """Return the response without its transformation, if that can be undone."""
        if self._scale is None:
            raise ValueError(
                f"The model cannot invert '{self.response.name}', to return to its own scale. "
                "Write ranks(y), log(y), log(y + c) or sqrt(y), or make the response a column."
            )
        return self._scale

    def on_complete_rows(self) -> "Analysis":
        """Return the analysis of a format 2 fit, whose transforms saw only the complete rows."""
        used = self.frame.table[self.frame.columns_of(self.frame.expressions)]
        with silenced():  # the warnings were given before
            return Analysis(self.arguments, self.data, masked=used.isna().any(axis=1).to_numpy())

    def without(self, held_out: np.ndarray) -> "Analysis":
        """Return the same analysis without some of its rows. A design keeps their units."""
        return Analysis(self.arguments, self.data, held_out=held_out)

    @property
    def data(self) -> pd.DataFrame:
        """The columns that it uses, from which it can be made again."""
        return self.frame.table.set_axis(self.frame.rows.index)

    def has_column(self, name: str) -> bool:
        return name in names_of(self._source)

    def columns(self, names: Sequence[str]) -> pd.DataFrame:
        """Return any columns of the data, in all its rows."""
        for name in names:
            if not self.has_column(name):
                raise ValueError(
                    f"The data that the model holds has no column '{name}'. Make the model from "
                    "data that has it. A pickled model keeps only the columns that it uses."
                )
        table = read_columns(self._source, [x for x in names if x not in self.frame.table])
        return table.assign(**{x: self.frame.table[x] for x in names if x in self.frame.table})

    def _fit_terms(self) -> Predictor:
        predictor = Predictor(self.response)
        priors = Priors(self.arguments.priors)
        for term in self.terms:
            predictor = term.fit(predictor, self.frame, priors)
        priors.require_all_used()
        if not (self.fixed.covariates.names or self.pooled):
            raise ValueError("The formula leaves no term to estimate. Add one that varies.")
        return predictor

    def _warn_of_lags(self, units: list[str]) -> None:
        """Warn of a lag that ignores the groups which the model names. They may be a panel's."""
        units = units + self.frame.columns_of(x for term in self.pooled for x in term.group_codes)
        if not units or isinstance(self.arguments.design, TimeSeries):
            return
        for code, expression in self.frame.expressions.items():
            if expression.spellings & SHIFTS and not re.search(r"\bby ?=|\.groupby\(", code):
                warn(
                    f"'{code}' takes the row before, even if that belongs to another "
                    f"'{units[0]}'. In a panel, write lag(x, by={units[0]}), and add time=... "
                    "unless the rows are in order and have no gaps. For one series, write "
                    "lag(x, by=None)."
                )

    def _refuse_combinations(self, arguments: ModelArguments, family: Family) -> None:
        gaussian = family.name == "gaussian"
        quantile = arguments.quantile is not None
        if quantile and not gaussian:
            raise ValueError(
                '`quantile` needs the family "gaussian". Transform the response instead.'
            )
        if self.ranked and (arguments.se or not gaussian):
            raise ValueError('ranks(...) needs the family "gaussian", and takes no `se`.')
        if arguments.bandwidth is not None and not quantile:
            raise ValueError("`bandwidth` applies only with `quantile`.")
        if arguments.trials and family.name != "binomial":
            raise ValueError(
                '`trials` needs the family "binomial". For an exposure, use offset(log(...)).'
            )
        if arguments.se and not self.pooled:
            raise ValueError("`se` needs pooled effects, such as (1 | area).")
        if arguments.se and (arguments.trials or arguments.design):
            raise ValueError("`se` already allows for the trials and the design. Leave those out.")
        if arguments.se_df is not None and not arguments.se:
            raise ValueError("`se_df` applies only with `se`.")
        if arguments.absorb and (quantile or not gaussian):
            raise ValueError(
                "`absorb` needs a linear model of the mean. Use C(group), or (1 | group)."
            )
        if self.pooled and quantile:
            raise ValueError(
                "Pooled effects cannot be combined with `quantile`. Use C(group) for fixed effects."
            )
        if self.pooled and self.fixed.instruments:
            raise ValueError(
                "Pooled effects cannot be combined with instruments. Use `absorb` or C(group)."
            )
        if self.pooled and arguments.absorb:
            raise ValueError(
                "Pooled effects cannot be combined with `absorb`. Use C(...) for the fixed effects."
            )


def _expressions(
    codes: Sequence[str], data: Table, namespace: Mapping[str, object]
) -> dict[str, Expression]:
    names = names_of(data)
    return {code: Expression(code, names, namespace) for code in dict.fromkeys(codes)}


def _checked_options(arguments: ModelArguments) -> dict[str, Any]:
    """Return the likelihood's options. RETEL without an auxiliary is calibrated by default."""
    likelihood, options = arguments.likelihood, dict(arguments.options)
    if not (isinstance(likelihood, type) and issubclass(likelihood, Likelihood)):
        raise TypeError(f"`likelihood` must be a class such as pr.RETEL, not {likelihood!r}.")
    known = [name for name in likelihood._defaults() if name != "given"]  # it takes variables
    unknown = set(options) - set(known)
    if unknown:
        raise TypeError(
            f"Model has no argument `{min(unknown)}`, and {likelihood.__name__} has no "
            f"such option. Its options are: {', '.join(known) or 'none'}. For "
            "sampling weights or clusters, use `design`."
        )
    tau = Method(likelihood, options, None).tau_prior
    if tau is not None:
        require_one_distribution("tau", tau)
        if (draws_from(tau) <= 0).any():
            raise ValueError("The prior for `tau` must be positive, as pm.Gamma.dist(2, 1) is.")
    if likelihood is RETEL and "auxiliary" not in options:
        options.setdefault("calibrate", True)
    return options


# The response, with its trials or its standard errors, checked against the family.

_NEED_POSITIVE = {"log", "log1p", "log2", "log10", "sqrt"}
_ONLY_ROUNDING = 1e-10  # of the largest standard error


def _warn_if_undefined(response: Expression, table: pd.DataFrame) -> None:
    """Warn of losses under a log or a root. To drop rows by their response biases a fit."""
    if response.reach != Reach.ROW or not response.spellings & _NEED_POSITIVE:
        return
    flagged = response.repeat(table).missing & table[response.columns].notna().all(axis=1)
    if flagged.any():
        warn(
            f"'{response.code}' is undefined in {name_rows(flagged.to_numpy())}, as for a negative "
            "number, so those are dropped. That biases the fit unless they are codes for missing "
            "values. For a response with losses, write ranks(y)."
        )


def _read_response(
    rows: Rows, code: str, arguments: ModelArguments, family: Family, design: Design | None
) -> Response:
    name = code.strip("`") if code.count("`") == 2 else code
    trials = _read_positive(rows, arguments.trials, "trials")
    weights = design.sampling_weights(len(rows)) if design else np.ones(len(rows))
    y = rows.numbers(code, "response")
    if trials is not None:
        if (y % 1 != 0).any() and y.max() <= 1 < trials.min():
            raise ValueError(
                f"With `trials`, the response counts the successes, but '{name}' looks like a "
                "proportion. Multiply it by the trials."
            )
        y = y / trials

    counted = weights > 0
    if not counted.all():  # whatever stands in a row of weight zero must decide nothing
        y = np.where(counted, y, np.median(y[counted]))

    outside = (y < family.low) | (y > family.high)
    if outside.any():
        raise ValueError(
            f"The response '{name}' is outside the {family.name} family's range in "
            f"{rows.name(outside)}. It must {_allowed(family, trials)}. Otherwise choose another "
            "`family`."
        )
    if np.ptp(y) == 0:
        raise ValueError(
            f"The response '{name}' is {y[0]:g} in every row, so there is nothing to estimate."
        )
    are_estimates = arguments.se_df is not None
    return Response(
        name=name,
        y=y,
        family=family,
        sampling_weights=weights,
        trials=trials,
        standard_errors=_read_positive(rows, arguments.se, "se", or_zero=are_estimates),
        standard_errors_df=_read_df(rows, arguments.se_df),
        quantile=arguments.quantile,
        bandwidth=arguments.bandwidth,
    )


def _read_positive(
    rows: Rows, column: str | None, role: str, or_zero: bool = False
) -> np.ndarray | None:
    """Return the trials or the standard errors, if the model has them."""
    if column is None:
        return None
    code = quoted(column)
    values = rows.numbers(code, f"`{role}` column")
    if role == "se":  # a design gives such an error to an area of one cluster
        values = np.where(abs(values) < _ONLY_ROUNDING * values.max(), 0.0, values)
    flagged = values < 0 if or_zero else values <= 0
    if flagged.any():
        lacks_df = role == "se" and not or_zero
        advice = " If the errors are estimates, give `se_df`." if lacks_df else ""
        raise ValueError(
            f"`{role}` must be positive, but '{code.strip('`')}' is not in "
            f"{rows.name(flagged)}. Drop those rows, or correct them.{advice}"
        )
    return values


def _read_df(rows: Rows, given: str | float | None) -> np.ndarray | None:
    if given is None:
        return None
    if np.ndim(given):
        raise TypeError("`se_df` takes one number, or the name of a column.")
    is_column = isinstance(given, str)
    df = rows.numbers(quoted(given), "`se_df` column") if is_column else np.full(len(rows), given)  # type: ignore[arg-type]
    if not (np.isfinite(df).all() and (df >= 0).all() and df.any()):
        raise ValueError("`se_df` must count each area's sampling units less one, as in 3 for 4.")
    return df.astype(float)


def _allowed(family: Family, trials: np.ndarray | None) -> str:
    if family.high == np.inf:
        return "not be negative"
    if trials is None:
        return "lie between 0 and 1: for counts, name their `trials`"
    return "lie between 0 and its trials"
