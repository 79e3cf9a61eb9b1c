"""Terms with a coefficient each, some of which may be endogenous and have instruments."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...data import checks
from ...data.graphs import label
from ...data.groupings import FixedEffects, Groups
from ...observed.response import WIDTH, Scaled
from ...ops.arrays import indicator_matrix
from ..frame import Frame, Rows
from ..matrices import Coding, TermSum, inside, masked, pieces, quoted, split
from ..priors import Priors, describe_prior, register, variable_name
from .base import Contribution, Predictor, Request, Term

# A term that the others explain to within this share of its spread gets a wider prior, since
# nearly collinear terms, such as a year and its square, have huge coefficients.
_NEARLY_COLLINEAR = 0.1


class FixedTerms(Term):
    """All the ordinary terms of a formula, whose coefficients are `beta`.

    A slope's default prior is N(0, (2.5 sd(y) / sd(x))²). The intercept's applies where the
    covariates are at their means. Under a link, sd(y) is taken as 1.
    """

    stage: ClassVar = 2

    covariates: Scaled
    prior_means: np.ndarray  # of the scaled covariates' coefficients
    prior_sds: np.ndarray

    def __init__(self, text: str, bracketed: list[str]) -> None:
        if len(pieces(text, "|")) > 1:
            raise ValueError(
                'For pooled effects write (1 | group). For fixed effects, pass `absorb="group"`.'
            )
        _refuse_idle_powers(text)
        self._text = text
        self.instruments = Instruments(text, bracketed) if bracketed else None
        self._terms = self.instruments.covariates if self.instruments else TermSum(text)
        self.covariate_codes = self._terms.codes
        self.endogenous_codes: list[str] = []  # the factors that only endogenous terms have
        if self.instruments:
            self.instrument_codes = self.instruments.codes
            exogenous = self.instruments.instruments.codes
            self.endogenous_codes = [code for code in self.codes if code not in exogenous]

    def fit(self, predictor: Predictor, frame: Frame, priors: Priors) -> Predictor:
        """Code and scale the covariates and the instruments, and drop what is collinear."""
        has_trials = predictor.response.trials is not None
        self.coding = Coding(self._terms, frame.rows, may_saturate=has_trials)
        self._warn_of_arithmetic()
        self.covariates = predictor.scaled(self.coding, frame.rows, "term")
        self.scaled_instruments = self.covariates
        if self.instruments:
            self.scaled_instruments = self.instruments.fit(predictor, frame, self.covariates)
        # For each dropped column, this is the combination of all the columns that is zero.
        self.aliases = self.covariates.aliases if self.covariates.dropped else None
        dropped = self.covariates.dropped + self.scaled_instruments.dropped
        self.dropped = list(dict.fromkeys(dropped))
        if self.dropped:
            absorbed = predictor.absorbed
            others = f" or with the effects of '{absorbed.name}'" if absorbed else ""
            checks.warn(
                f"Dropped {', '.join(self.dropped)}, as collinear with earlier terms{others}. "
                "Leave them out of the formula."
            )

        names = self.covariates.names
        self.prior_means = predictor.response.level * self.covariates.constant
        self.prior_sds = _default_sds(self.covariates, predictor)
        self._given: dict[str, TensorVariable] = {}
        # A prior for one column overrides that for its whole term.
        for key, columns in [*self.coding.columns_of.items(), *((x, [x]) for x in names)]:
            prior = priors.find(key)
            if prior is not None:
                self._given |= {name: prior for name in columns if name in names}
        self._has_default_prior = np.array([name not in self._given for name in names], bool)
        return predictor

    def add_variables(self) -> TensorVariable:
        """Add `beta` to the enclosing model, and return the scaled covariates' coefficients."""
        X = self.covariates
        default = self._has_default_prior
        b = pt.zeros(len(X.names))
        if not X.names:
            pm.Deterministic("beta", pt.constant(np.zeros(0)), dims="term")
            return b
        if default.all():
            b = label(pm.Normal("beta_scaled", self.prior_means, self.prior_sds, dims="term"), "{}")
        elif default.any():
            pm.modelcontext(None).add_coord("default_term", np.array(X.names)[default].tolist())
            prior = self.prior_means[default], self.prior_sds[default]
            scaled = label(pm.Normal("beta_scaled", *prior, dims="default_term"), "{}")
            b = b[np.flatnonzero(default)].set(scaled)
        for j in np.flatnonzero(~default):
            name = X.names[j]
            b = b[j].set(label(register(f"beta_{name}", self._given[name]), name) * X.spread[j])
        if "Intercept" in self._given:  # that prior is for covariates at zero
            b = b[X.intercept].inc(b @ (X.center / X.spread))
        pm.Deterministic("beta", X.to_original @ b, dims="term")
        return b

    @property
    def variable_names(self) -> list[str]:
        default = ["beta_scaled"] if self._has_default_prior.any() else []
        return default + [variable_name(f"beta_{name}") for name in self._given]

    def initial_values(self, b: np.ndarray) -> dict[str, np.ndarray]:
        """Name these scaled coefficients, as far as they have default priors."""
        default = self._has_default_prior
        return {"beta_scaled": b[default]} if default.any() else {}

    def part(self, request: Request) -> Contribution:
        """Multiply the rows' model matrix by `beta`."""
        beta = np.zeros((len(request.draws), len(self.coding.names)))
        beta[:, self.covariates.positions] = request.draws.beta
        matrix = self.coding.compact_matrix(request.rows)
        return Contribution(matrix, beta.__getitem__, self.aliases)

    def describe(self) -> dict[str, str]:
        return {"Collinear": f"{', '.join(self.dropped)} (dropped)"} if self.dropped else {}

    def describe_priors(self) -> dict[str, str]:
        X = self.covariates
        lines = {}
        sds = self.prior_sds / X.spread
        for name, mean, sd in zip(X.names, self.prior_means, sds, strict=True):
            where = " with the covariates at their means" if name == "Intercept" else ""
            lines[name] = f"Normal({mean:.4g}, {sd:.4g}){where}"
        return lines | {name: describe_prior(prior) for name, prior in self._given.items()}

    def _warn_of_arithmetic(self) -> None:
        """Warn of a `-` or a `/` between terms that was probably meant as arithmetic."""
        so_far = "1"
        for sign, term in list(split(self._text, "+-"))[1:]:
            after = f"{so_far} {sign} {term}"
            is_idle = sign == "-" and TermSum(after).by_term() == TermSum(so_far).by_term()
            if is_idle and term != "1":
                checks.warn(
                    f"'- {term}' removes a term that the formula does not have, so it does "
                    f"nothing. For a difference, write I(a - {term})."
                )
            so_far = after
            factors = [TermSum(x).codes for x in pieces(term, "/")]
            numeric = [len(x) == 1 and x[0] not in self.coding.levels for x in factors]
            if sign == "+" and len(factors) > 1 and all(numeric):
                checks.warn(
                    f"'{term}' means the first term plus its product with the second. For a "
                    f"ratio, write I({term})."
                )


def _default_sds(covariates: Scaled, predictor: Predictor) -> np.ndarray:
    """Return the default priors' sds, for the coefficients of the scaled covariates."""
    spread = predictor.response.spread
    if covariates.intercept is not None or predictor.absorbed:
        return WIDTH * spread / np.minimum(1.0, covariates.unexplained / _NEARLY_COLLINEAR)
    if not covariates.constant.any():  # the terms must carry the response's level too
        spread = np.hypot(spread, predictor.response.level)
    # These columns are not centred, so each is measured by what the others leave of it.
    return WIDTH * spread / covariates.unexplained


def _refuse_idle_powers(text: str) -> None:
    """Refuse ``x**2`` between terms. It crosses x with itself, which leaves just x."""
    for term in pieces(text, "+-"):
        bracketed = inside(term, "(")
        if bracketed is not None:
            _refuse_idle_powers(bracketed)
        operands = pieces(term.replace("**", "^") if "**" in masked(term) else term, ":*/")
        for operand in operands:
            base, *exponents = pieces(operand, "^")
            if exponents and re.fullmatch(r"[\d.()/ ]*", exponents[0]) and _is_one_term(base):
                power = f"{base.replace('^', '**')}**{exponents[0] or '(-1)'}"
                raise ValueError(
                    f"Between terms, a power means crossing, so '{power}' would be just '{base}'. "
                    f"For a power of the numbers, write I({power})."
                )


def _is_one_term(text: str) -> bool:
    bracketed = inside(text, "(")
    return bracketed is None or len(TermSum(f"0 + {bracketed}").formula) == 1


# ``[endogenous ~ instruments]``: its terms, and what they must satisfy.


class Instruments:
    """The terms inside and outside the brackets."""

    def __init__(self, exogenous: str, bracketed: list[str]) -> None:
        sides = pieces(bracketed[0], "~")
        if len(bracketed) > 1 or len(sides) != 2 or not all(sides):
            raise ValueError("Write instruments in one block, as in [educ + exper ~ nearc4 + age].")
        endogenous, excluded = sides
        self.covariates = TermSum(f"{exogenous} + {endogenous}")
        # An intercept is always its own instrument, whatever the brackets say.
        constant = " + 1" if self.covariates.has_intercept else ""
        self.instruments = TermSum(f"{exogenous} + {excluded}{constant}")
        only_an_instrument = self.instruments.has_intercept and not self.covariates.has_intercept
        if TermSum(exogenous).has_intercept and only_an_instrument:
            checks.warn(
                "The 0 or -1 inside the brackets removes the model's intercept, and leaves the "
                "constant as an instrument. If you mean that, write y ~ 0 + [x ~ 1 + z]."
            )
        self.endogenous = TermSum(endogenous)
        self.codes = self.endogenous.codes + TermSum(excluded).codes

    def fit(self, predictor: Predictor, frame: Frame, covariates: Scaled) -> Scaled:
        """Code and scale the instruments, of which there must be as many as coefficients."""
        coding = Coding(self.instruments, frame.rows)
        instruments = predictor.scaled(coding, frame.rows, "instrument")
        endogenous = [x for x in covariates.names if x not in instruments.names]
        excluded = [x for x in instruments.names if x not in covariates.names]
        if not endogenous:
            raise ValueError(
                "No term is left endogenous. List it only inside the brackets, before the ~."
            )
        if len(instruments.names) < len(covariates.names):
            raise ValueError(
                f"Too few instruments: {len(excluded)} ({', '.join(excluded) or 'none'}) for "
                f"{len(endogenous)} endogenous terms ({', '.join(endogenous)}). Add instruments "
                "that are not covariates already."
            )
        self._warn_of_self_instruments(frame)
        return instruments

    def _warn_of_self_instruments(self, frame: Frame) -> None:
        """Warn of a function of an endogenous column among the instruments, but for a lag."""

        def columns_by_term(terms: TermSum) -> dict[str, set[str]]:
            by_term = terms.by_term().items()
            return {term: set(frame.columns_of(codes, lagged=False)) for term, codes in by_term}

        instruments = columns_by_term(self.instruments)
        declared = columns_by_term(self.endogenous).values()
        endogenous = {name for columns in declared if len(columns) == 1 for name in columns}
        on_their_own = {name for x in instruments.values() if len(x) == 1 for name in x}
        for columns in declared:
            if not columns & endogenous:  # in x:w, the factor that is no instrument by itself
                suspects = columns - on_their_own
                endogenous |= suspects if len(suspects) == 1 else set()
        for term, columns in instruments.items():
            if columns & endogenous:
                checks.warn(
                    f"'{term}' is taken as exogenous, but it is a function of the endogenous "
                    f"'{min(columns & endogenous)}'. Move it inside the brackets, before the ~, "
                    "and add an instrument for it."
                )


# ``offset(log(exposure))``: a term whose coefficient is 1.


class OffsetTerm(Term):
    """A known part of the linear predictor."""

    stage: ClassVar = 0

    def __init__(self, code: str, sign: float) -> None:
        self.covariate_codes = [code]
        self._sign = sign

    @classmethod
    def parse(cls, text: str, negated: bool) -> Sequence[Self]:
        """Take ``offset(...)``."""
        code = inside(text, "offset(")
        return [] if code is None else [cls(code, -1.0 if negated else 1.0)]

    def fit(self, predictor: Predictor, frame: Frame, priors: Priors) -> Predictor:
        """Add to any earlier offsets."""
        offset = predictor.response.offset + self.values_at(frame.rows)
        return replace(predictor, response=replace(predictor.response, offset=offset))

    def values_at(self, rows: Rows) -> np.ndarray:
        return self._sign * rows.numbers(self.covariate_codes[0], "offset")

    def part(self, request: Request) -> Contribution:
        """Give every draw the same values."""
        ones = np.ones((len(request.draws), 1))
        return Contribution(self.values_at(request.rows)[:, None], ones.__getitem__)


# ``absorb="firm"``: a fixed effect for each group, which is subtracted and not estimated.


class AbsorbedTerm(Term):
    """The groups' intercepts. Given the slopes, they are those that fit the residuals."""

    stage: ClassVar = 1

    def __init__(self, names: list[str], fixed: FixedTerms) -> None:
        self._names = names
        self._fixed = fixed
        self.group_codes = list(map(quoted, names))

    def fit(self, predictor: Predictor, frame: Frame, priors: Priors) -> Predictor:
        """Subtract the effects from the response. The covariates follow when they are scaled."""
        self._rows = frame.rows
        weights = predictor.response.sampling_weights
        groupings = [frame.rows.groups(x, [quoted(x)], weights) for x in self._names]
        self._projection = FixedEffects(groupings)
        self._y = predictor.response.y - predictor.response.offset
        response = replace(predictor.response, y=self._projection.demean(self._y), offset=0.0)
        return replace(predictor, response=response, absorbed=self._projection)

    def part(self, request: Request) -> Contribution:
        """Draw each intercept around its fit, with the error of a mean of its group's rows."""
        projection = self._projection
        if request.groups is None:
            raise ValueError(
                "Absorbed effects come from no population of groups. Name the groups, or pool them "
                "with (1 | group)."
            )
        blocks = [indicator_matrix(_known(x, request.groups), len(x)) for x in projection.groupings]
        dummies = sparse.hstack(blocks, format="csr")
        self._require_connected(dummies)

        all_columns = self._fixed.coding.matrix(self._rows)
        X = all_columns[:, self._fixed.covariates.positions]
        of_y = projection.effects(self._y)
        of_x = projection.effects(X)
        errors = projection.demean(self._y - X @ request.draws.estimate())
        sizes = np.concatenate([groups.sizes for groups in projection.groupings])
        counted = errors[projection.groupings[0].weights > 0]
        variance = counted @ counted / max(len(counted) - len(projection) + np.sum(sizes == 0), 1)
        sds = np.sqrt(variance / np.where(sizes > 0, sizes, np.nan))  # no weight, no intercept

        def intercepts(run: slice) -> np.ndarray:
            return request.rng.normal(of_y - request.draws.beta[run] @ of_x.T, sds)

        aliases = self._fixed.aliases
        if aliases is not None:  # the intercepts stand in for what is left of a dropped column
            aliases = -projection.effects(all_columns @ aliases)
        return Contribution(dummies, intercepts, aliases)

    def describe(self) -> dict[str, str]:
        counts = [f"{len(groups)} of {groups.name}" for groups in self._projection.groupings]
        return {"Groups": f"{' and '.join(counts)}, absorbed"}

    def _require_connected(self, dummies: sparse.csr_array) -> None:
        """Refuse a combination of groups that no chain of fitted rows links. It has no estimate."""
        fitted = self._projection.dummies
        _, components = connected_components(fitted.T @ fitted)
        of_rows = components[dummies.indices].reshape(dummies.shape[0], -1)
        if np.ptp(of_rows, axis=1).any():
            raise ValueError(
                f"The new data combines levels of '{self._projection.name}' that no fitted rows "
                "connect, so the sum of their effects is unknown. Drop those rows."
            )


def _known(groups: Groups, rows: Rows) -> np.ndarray:
    codes, unseen = rows.locate(groups)
    if unseen:
        raise ValueError(
            f"The new data has a level of '{groups.name}' that the model has not seen: "
            f"{unseen[0]}. It has no fixed effect. Drop those rows, or pool with "
            f"(1 | {groups.name})."
        )
    return codes
