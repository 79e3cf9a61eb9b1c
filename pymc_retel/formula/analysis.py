"""From what the user asked for to terms, rows and a likelihood that are ready to fit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data.checks import silenced
from ..data.designs import Design, TimeSeries
from ..data.designs.base import require_design
from ..data.groups import NO_GROUPS
from ..data.labels import common_rows
from ..likelihoods.base import Likelihood
from .families import Family, find_family
from .frame import Frame
from .groups import combined
from .identity import Identity
from .likelihoods.method import Method
from .likelihoods.mixed import MixedLikelihood
from .likelihoods.single_level import SingleLevelLikelihood
from .predictor import Predictor
from .priors import Priors
from .reading.expressions import Expression
from .reading.sums import quoted
from .reading.tables import Table, index_of, names_of, read_columns
from .response import read_df, read_positive, read_response
from .scales import Scale, normal_scores, scale_of
from .syntax import Spec, parse
from .terms.absorbed import AbsorbedTerm
from .terms.fixed import FixedTerms
from .terms.group import GroupSpecificTerm
from .terms.pooled import StructuredTerm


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
        method = Method(arguments.likelihood, arguments.options, arguments.design)
        design = arguments.design
        require_design(design)
        design_names = design.column_names() if design else []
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

        spec = parse(arguments.formula, other_columns, is_authors)
        self.response = spec.response_name
        self.ranked = spec.ranked
        (self.fixed,) = (x for x in spec.terms if isinstance(x, FixedTerms))
        self.pooled = [x for x in spec.terms if isinstance(x, GroupSpecificTerm | StructuredTerm)]
        absorbed = [AbsorbedTerm(arguments.absorb, self.fixed)] if arguments.absorb else []
        self.terms = sorted([*spec.terms, *absorbed], key=lambda term: term.stage)
        self._refuse_combinations(arguments, family)

        codes = [spec.response, *(code for term in self.terms for code in term.fitting_codes)]
        codes += map(quoted, [*named, *(design.required_labels() if design else [])])
        expressions = _expressions(codes, data, arguments.namespace)
        # The author's other variables may be large, or impossible to pickle.
        spellings = {name for x in expressions.values() for name in x.spellings}
        spellings |= {
            name
            for term in self.terms
            for code in term.constant_codes
            for name in re.findall(r"\w+", code)
        }
        namespace = {name: x for name, x in arguments.namespace.items() if name in spellings}
        self.arguments = replace(arguments, namespace=namespace)
        used = [name for expression in expressions.values() for name in expression.columns]
        table = read_columns(data, [*used, *design_names])
        table = table[
            [name for name in names_of(data) if name in table]
        ]  # a dot follows their order
        seen = table if masked is None else table.mask(pd.Series(masked), axis=0)
        self.frame = Frame(expressions, seen, index_of(data), namespace)
        if held_out is not None:
            self.frame.rows = self.frame.rows.only(~held_out)
        if design:
            common_rows(data=data, **design.columns())
            design.check_index(getattr(data, "index", None))
            design = design.on_table(table.__getitem__, self.frame.rows.kept)

        predictor = self._start(arguments, family, spec, design)
        if spec.ranked:
            scores, scale = normal_scores(self.response, predictor.y, predictor.sampling_weights)
            predictor = replace(predictor, y=scores)
        self._scale = scale if spec.ranked else scale_of(spec.response, predictor.y, self.frame)
        self.observed = predictor  # before any term has changed the response
        priors = Priors(arguments.priors)
        for term in self.terms:
            predictor = term.fit(predictor, self.frame, priors)
        priors.require_all_used()
        if not (self.fixed.covariates.names or self.pooled):
            raise ValueError("The formula leaves no term to estimate. Add one that varies.")
        self._predictor = predictor
        self.likelihood = self._likelihood(arguments, predictor, replace(method, design=design))

    @property
    def prediction_codes(self) -> list[str]:
        """The expressions that a prediction needs."""
        return list(dict.fromkeys(code for term in self.terms for code in term.codes))

    @property
    def covariate_codes(self) -> list[str]:
        """Those of them that do more than label groups."""
        return list(dict.fromkeys(code for term in self.terms for code in term.covariate_codes))

    @cached_property
    def identity(self) -> Identity:
        """What tells this analysis's draws from another's."""
        arguments = self.arguments
        parts = [self.observed.family.name, f"{self.observed.family.link.name} link"]
        parts += [f"quantile {arguments.quantile}"] * (arguments.quantile is not None)
        parts += ["ranks"] * self.ranked
        parts += [f"{name} absorbed" for name in sorted(arguments.absorb)]
        parts += [name for term in self.pooled for name in term.names]
        return Identity.of(", ".join(parts), self.observed, self._predictor)

    @cached_property
    def sampling_units(self) -> np.ndarray:
        """Each fitted row's cluster, or its own position if the design has none."""
        design, n = self.likelihood.method.design, len(self.frame.rows)
        if design is None or isinstance(design, TimeSeries):
            return np.arange(n)
        return combined([design.units(n, NO_GROUPS, None).members.codes])

    @property
    def predicted_response(self) -> np.ndarray:
        """The fitted rows' response, on the scale on which its mean is predicted."""
        return self.own_scale().values if self.ranked else self.observed.y

    @property
    def has_own_scale(self) -> bool:
        """Whether any transformation of the response can be undone."""
        return self._scale is not None

    def own_scale(self) -> Scale:
        """Return the response without its transformation, if that can be undone."""
        if self._scale is None:
            raise ValueError(
                f"The model cannot invert '{self.response}', to return to its own scale. "
                "Write ranks(y), log(y), log(y + c) or sqrt(y), or make the response a column."
            )
        return self._scale

    def on_complete_rows(self) -> "Analysis":
        """Return the analysis of a format 2 fit, whose transforms saw only the complete rows."""
        incomplete = (
            self.frame.table[self.frame.columns_of(self.frame.expressions)].isna().any(axis=1)
        )
        with silenced():  # the warnings were given before
            return Analysis(self.arguments, self.data, masked=incomplete.to_numpy())

    def without(self, held_out: np.ndarray) -> "Analysis":
        """Return the same analysis without some of its rows. A design keeps their units."""
        return Analysis(self.arguments, self.data, held_out=held_out)

    @property
    def data(self) -> pd.DataFrame:
        """The columns that it uses, from which it can be made again."""
        return self.frame.table.set_axis(self.frame.rows.index)

    def _start(
        self, arguments: ModelArguments, family: Family, spec: Spec, design: Design | None
    ) -> Predictor:
        rows = self.frame.rows
        trials = read_positive(rows, arguments.trials and quoted(arguments.trials), "trials")
        weights = design.sampling_weights(len(rows)) if design else np.ones(len(rows))
        return Predictor(
            y=read_response(rows, spec.response, self.response, family, trials, weights > 0),
            family=family,
            sampling_weights=weights,
            trials=trials,
            standard_errors=read_positive(
                rows,
                arguments.se and quoted(arguments.se),
                "se",
                or_zero=arguments.se_df is not None,
            ),
            standard_errors_df=read_df(rows, arguments.se_df),
        )

    def _likelihood(
        self, arguments: ModelArguments, predictor: Predictor, method: Method
    ) -> SingleLevelLikelihood | MixedLikelihood:
        if predictor.pooled:
            prior = self.fixed.prior_means, self.fixed.prior_sds
            return MixedLikelihood(predictor, method, prior)
        return SingleLevelLikelihood(
            predictor, method, arguments.quantile, arguments.bandwidth, self.response
        )

    def _refuse_combinations(self, arguments: ModelArguments, family: Family) -> None:
        """Raise for the arguments that have no meaning together."""
        gaussian = family.name == "gaussian"
        quantile = arguments.quantile is not None
        pooled = bool(self.pooled)
        refusals = {
            '`quantile` needs the family "gaussian". Transform the response instead.': (
                quantile and not gaussian
            ),
            'ranks(...) needs the family "gaussian", and takes no `se`.': (
                self.ranked and (arguments.se or not gaussian)
            ),
            "`bandwidth` applies only with `quantile`.": (
                arguments.bandwidth is not None and not quantile
            ),
            '`trials` needs the family "binomial". For an exposure, use offset(log(...)).': (
                arguments.trials and family.name != "binomial"
            ),
            "`se` needs pooled effects, such as (1 | area).": arguments.se and not pooled,
            "`se` already allows for the trials and the design. Leave those out.": (
                arguments.se and (arguments.trials or arguments.design)
            ),
            "`se_df` applies only with `se`.": arguments.se_df is not None and not arguments.se,
            "`absorb` needs a linear model of the mean. Use C(group), or (1 | group).": (
                arguments.absorb and (quantile or not gaussian)
            ),
            "Pooled effects cannot be combined with `quantile`. Use C(group) for fixed effects.": (
                pooled and quantile
            ),
            "Pooled effects cannot be combined with instruments. Use `absorb` or C(group).": (
                pooled and self.fixed.instruments
            ),
            "Pooled effects cannot be combined with `absorb`. Use C(...) for the fixed effects.": (
                pooled and arguments.absorb
            ),
        }
        for message, applies in refusals.items():
            if applies:
                raise ValueError(message)


def _expressions(
    codes: Sequence[str], data: Table, namespace: Mapping[str, object]
) -> dict[str, Expression]:
    names = names_of(data)
    return {code: Expression(code, names, namespace) for code in dict.fromkeys(codes)}
