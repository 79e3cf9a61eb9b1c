"""``[endogenous ~ instruments]``: what it must satisfy, and how strong the instruments are."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..calibration.conditions import Conditions
from ..data import checks
from .frame import Frame
from .predictor import Predictor
from .reading.coding import Coding
from .reading.terms import Terms, pieces
from .scaling import Scaled

_WEAK = 10  # the usual rule of thumb for the first stage's F


@dataclass(frozen=True)
class Instruments:
    """The terms inside and outside the brackets."""

    exogenous: Terms
    endogenous: Terms
    excluded: Terms  # the instruments that are no covariates
    covariates: Terms
    instruments: Terms

    @classmethod
    def parse(cls, exogenous: str, bracketed: list[str]) -> "Instruments | None":
        """Read what the brackets hold, if the formula has any."""
        if not bracketed:
            return None
        sides = pieces(bracketed[0], "~")
        if len(bracketed) > 1 or len(sides) != 2 or not all(sides):
            raise ValueError("Write instruments in one block, as in [educ + exper ~ nearc4 + age].")
        endogenous, excluded = sides
        covariates = Terms(f"{exogenous} + {endogenous}")
        # An intercept is always its own instrument, whatever the brackets say.
        constant = " + 1" if covariates.has_intercept else ""
        instruments = Terms(f"{exogenous} + {excluded}{constant}")
        if Terms(exogenous).has_intercept and instruments.has_intercept > covariates.has_intercept:
            checks.warn(
                "The 0 or -1 inside the brackets removes the model's intercept, and leaves the "
                "constant as an instrument. If you mean that, write y ~ 0 + [x ~ 1 + z]."
            )
        return cls(Terms(exogenous), Terms(endogenous), Terms(excluded), covariates, instruments)

    @property
    def codes(self) -> list[str]:
        """The factors inside the brackets."""
        return self.endogenous.codes + self.excluded.codes

    def fit(self, predictor: Predictor, frame: Frame, covariates: Scaled) -> Scaled:
        """Code and scale the instruments, of which there must be as many as coefficients."""
        instruments = predictor.scaled(
            Coding(self.instruments, frame.rows), frame.rows, "instrument"
        )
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

        def columns_by_term(terms: Terms) -> dict[str, set[str]]:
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


def first_stage(conditions: Conditions, covariates: Scaled, instruments: Scaled) -> pd.Series:
    """Return each endogenous term's robust F, given the others (Sanderson and Windmeijer, 2016)."""
    endogenous = [j for j, name in enumerate(covariates.names) if name not in instruments.names]
    strengths = pd.Series(np.nan, [covariates.names[j] for j in endogenous], name="F")
    if not endogenous:
        return strengths
    X = covariates.values
    Z = instruments.values
    excluded = ~np.isin(instruments.names, covariates.names)

    def cross_products(columns: np.ndarray) -> np.ndarray:
        return np.array([conditions.sums(column)[0, 0] for column in columns.T]).T

    bread = np.linalg.inv(cross_products(Z))
    with_covariates = cross_products(X)
    for j in endogenous:
        # Two-stage least squares takes out what the other endogenous terms can explain.
        others = np.delete(with_covariates, j, axis=1)
        weighted = others.T @ bread
        partialled = np.linalg.lstsq(weighted @ others, weighted @ with_covariates[:, j])[0]
        remainder = X[:, j] - np.delete(X, j, axis=1) @ partialled

        slopes = bread @ conditions.sums(remainder)[0, 0]
        influence = conditions.rows(remainder - Z @ slopes) @ bread
        cov = conditions.sample.squares(influence)[0, 0][np.ix_(excluded, excluded)]
        wald = slopes[excluded] @ np.linalg.lstsq(cov, slopes[excluded])[0]
        strengths[covariates.names[j]] = wald / (excluded.sum() - len(endogenous) + 1)

    given = ", given the other endogenous terms," if len(endogenous) > 1 else ""
    for name, strength in strengths[strengths < _WEAK].items():
        checks.warn(
            f"The instruments for '{name}' are weak: the first stage's F{given} is {strength:.1f}. "
            "Its posterior will depend on the prior, and its standard error is unreliable."
        )
    return strengths
