"""``[endogenous ~ instruments]``: its terms, and what they must satisfy."""

from dataclasses import dataclass

from ...data import checks
from ...observed.scaling import Scaled
from ..frame import Frame
from ..predictor import Predictor
from ..reading.coding import Coding
from ..reading.sums import TermSum, pieces


@dataclass(frozen=True)
class Instruments:
    """The terms inside and outside the brackets."""

    exogenous: TermSum
    endogenous: TermSum
    excluded: TermSum  # the instruments that are no covariates
    covariates: TermSum
    instruments: TermSum

    @classmethod
    def parse(cls, exogenous: str, bracketed: list[str]) -> "Instruments | None":
        """Read what the brackets hold, if the formula has any."""
        if not bracketed:
            return None
        sides = pieces(bracketed[0], "~")
        if len(bracketed) > 1 or len(sides) != 2 or not all(sides):
            raise ValueError("Write instruments in one block, as in [educ + exper ~ nearc4 + age].")
        endogenous, excluded = sides
        covariates = TermSum(f"{exogenous} + {endogenous}")
        # An intercept is always its own instrument, whatever the brackets say.
        constant = " + 1" if covariates.has_intercept else ""
        instruments = TermSum(f"{exogenous} + {excluded}{constant}")
        if (
            TermSum(exogenous).has_intercept
            and instruments.has_intercept > covariates.has_intercept
        ):
            checks.warn(
                "The 0 or -1 inside the brackets removes the model's intercept, and leaves the "
                "constant as an instrument. If you mean that, write y ~ 0 + [x ~ 1 + z]."
            )
        return cls(
            TermSum(exogenous), TermSum(endogenous), TermSum(excluded), covariates, instruments
        )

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
