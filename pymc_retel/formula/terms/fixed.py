"""Terms with a coefficient each, some of which may be endogenous and have instruments."""

import re
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ...data import checks
from ...data.graphs import label
from ...observed.scaling import Scaled
from ..frame import Frame
from ..predictor import Predictor
from ..priors import WIDTH, Priors, describe_prior, register, variable_name
from ..reading.coding import Coding
from ..reading.sums import TermSum, inside, masked, pieces, split
from .base import Contribution, Request, Term
from .instruments import Instruments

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
        self.instruments = Instruments.parse(text, bracketed)
        self._terms = self.instruments.covariates if self.instruments else TermSum(text)

    @property
    def covariate_codes(self) -> list[str]:
        """The covariates' factors."""
        return self._terms.codes

    @property
    def instrument_codes(self) -> list[str]:
        """The factors of the endogenous terms and of their instruments."""
        return self.instruments.codes if self.instruments else []

    @property
    def endogenous_codes(self) -> list[str]:
        """The factors that only endogenous terms have."""
        exogenous = self.instruments.instruments.codes if self.instruments else self.codes
        return [code for code in self.codes if code not in exogenous]

    @property
    def fitting_codes(self) -> list[str]:
        """The factors of the covariates and of the instruments."""
        return self.codes + self.instrument_codes

    def fit(self, predictor: Predictor, frame: Frame, priors: Priors) -> Predictor:
        """Code and scale the covariates and the instruments, and drop what is collinear."""
        self.coding = Coding(
            self._terms, frame.rows, may_saturate=predictor.response.trials is not None
        )
        self._warn_of_arithmetic()
        self.covariates = predictor.scaled(self.coding, frame.rows, "term")
        instruments = self.covariates
        if self.instruments:
            instruments = self.instruments.fit(predictor, frame, self.covariates)
        self.dropped = list(dict.fromkeys(self.covariates.dropped + instruments.dropped))
        if self.dropped:
            absorbed = predictor.absorbed
            others = f" or with the effects of '{absorbed.name}'" if absorbed else ""
            checks.warn(
                f"Dropped {', '.join(self.dropped)}, as collinear with earlier terms{others}. "
                "Leave them out of the formula."
            )

        names = self.covariates.names
        self.prior_means = predictor.response.level * (np.array(names) == "Intercept")
        collinearity = np.minimum(1.0, self.covariates.unexplained / _NEARLY_COLLINEAR)
        self.prior_sds = WIDTH * predictor.response.spread / collinearity
        self._given: dict[str, TensorVariable] = {}
        # A prior for one column overrides that for its whole term.
        for key, columns in [*self.coding.columns_of.items(), *((x, [x]) for x in names)]:
            prior = priors.find(key)
            if prior is not None:
                self._given |= {name: prior for name in columns if name in names}
        return replace(predictor, covariates=self.covariates, instruments=instruments)

    @property
    def aliases(self) -> np.ndarray | None:
        """For each dropped column, the combination of all the columns that is zero in the fit."""
        return self.covariates.aliases if self.covariates.dropped else None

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
        """The free variables that `add_variables` makes."""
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
        return Contribution(
            self.coding.compact_matrix(request.rows), beta.__getitem__, self.aliases
        )

    def describe(self) -> dict[str, str]:
        """Name the dropped terms."""
        return {"Collinear": f"{', '.join(self.dropped)} (dropped)"} if self.dropped else {}

    def describe_priors(self) -> dict[str, str]:
        """Write out each coefficient's prior."""
        X = self.covariates
        lines = {}
        for name, mean, sd in zip(
            X.names, self.prior_means, self.prior_sds / X.spread, strict=True
        ):
            where = " with the covariates at their means" if name == "Intercept" else ""
            lines[name] = f"Normal({mean:.4g}, {sd:.4g}){where}"
        return lines | {name: describe_prior(prior) for name, prior in self._given.items()}

    @property
    def _has_default_prior(self) -> np.ndarray:
        return np.array([name not in self._given for name in self.covariates.names], bool)

    def _warn_of_arithmetic(self) -> None:
        """Warn of a `-` or a `/` between terms that was probably meant as arithmetic."""
        so_far = "1"
        for sign, term in list(split(self._text, "+-"))[1:]:
            after = f"{so_far} {sign} {term}"
            if (
                sign == "-"
                and TermSum(after).by_term() == TermSum(so_far).by_term()
                and term != "1"
            ):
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
