"""From sums of terms, such as ``a * b + log(x)``, to model matrices."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor, Term
from scipy import sparse

from ..data import checks
from .expressions import columns_in, rewrapped, take, unwrapped
from .frame import Rows
from .tables import as_column, is_number

_QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_BRACKETS = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}


class TermSum:
    """A parsed sum of terms in formulaic's language. It touches no data."""

    def __init__(self, text: str) -> None:
        self.text = text
        try:
            self.formula = Formula(text)
        except (FormulaicError, SyntaxError, IndexError) as error:
            raise ValueError(
                f"Cannot read '{text.removeprefix('1 + ')}' in the formula. Put backticks around "
                f"a name with spaces, and I(...) around arithmetic or other Python code.\n{error}"
            ) from None

    @property
    def has_intercept(self) -> bool:
        return any(term.degree == 0 for term in self.formula)

    def by_term(self) -> dict[str, list[str]]:
        """List the code of each term's factors."""
        return {str(term): list(map(code_of, _variables_in(term))) for term in self.formula}

    @property
    def codes(self) -> list[str]:
        return list(dict.fromkeys(code for codes in self.by_term().values() for code in codes))


def _variables_in(term: Term) -> list[Factor]:
    return [x for x in term.factors if x.eval_method.value != "literal"]


def code_of(factor: Factor) -> str:
    """Return Python code for a factor, in which a name that needs them has backticks."""
    return quoted(factor.expr) if factor.eval_method.value == "lookup" else factor.expr


def quoted(name: str) -> str:
    return f"`{name}`" if "`" not in name else f"Q({name!r})"


def masked(text: str) -> str:
    """Blank out whatever is quoted, so that a search sees only the syntax."""
    return re.sub(_QUOTED, lambda match: "_" * len(match[0]), text)


def split(text: str, separators: str) -> Iterator[tuple[str, str]]:
    """Yield each piece between separators outside brackets and quotes, with the one before it."""
    depth = 0
    start = 0
    before = ""
    for position, character in enumerate(masked(text)):
        depth += _BRACKETS.get(character, 0)
        if depth == 0 and character in separators:
            yield before, text[start:position].strip()
            start = position + 1
            before = character
    yield before, text[start:].strip()


def pieces(text: str, separators: str) -> list[str]:
    return [piece for _, piece in split(text, separators)]


def inside(text: str, opening: str) -> str | None:
    """Return what one pair of brackets holds, if they begin with `opening` and span the text."""
    if not text.startswith(opening):
        return None
    depth = 0
    for position, character in enumerate(masked(text)):
        depth += _BRACKETS.get(character, 0)
        if depth == 0 and position >= len(opening):
            return text[len(opening) : -1].strip() if position == len(text) - 1 else None
    return None


# Turn terms into a model matrix, with the same columns for any rows.

# Far above real use. The matrix then takes 16 GB, and a fit holds a few such.
_MOST_ENTRIES = 2e9
MOST_COLUMNS = 10_000
_CHUNK = 2**22  # entries of a new matrix that are dense at one time
_SPARSE = 0.5  # the share of zeros from which a sparse matrix is the smaller
_MOST_BINS = 10
# Any country's way of writing a number: a sign or a currency, digits in groups, and a unit.
_NUMBER = re.compile(r"\s*[-+$€£]?\s*[.,]?\d+([.,'\u2019\s]\d+)*\.?(e[-+]?\d+)?\s*[%$€£]?\s*", re.I)


class Coding:
    """The columns that some terms have in the fit, with the levels of each category."""

    def __init__(self, terms: TermSum, rows: Rows, may_saturate: bool = False) -> None:
        self.terms = terms
        self.levels = {
            code: rows.labels(code).categories
            for code in terms.codes
            if _is_categorical(code, rows.values[code])
        }
        unasked = [x for x in self.levels if not isinstance(rows.values[x], FactorValues)]
        for code in unasked:
            _refuse_dates(code.strip("`"), self.levels[code])
        self._require_room(rows, may_saturate)
        for code in unasked:
            # A file's labelled values turn a column of numbers into a category of both kinds.
            has_both = pd.api.types.infer_dtype(self.levels[code]).startswith("mixed")
            if has_both or not isinstance(rows.values[code].dtype, pd.CategoricalDtype):
                _warn_of_numbers(code.strip("`"), self.levels[code])

        # Formulaic codes the factors, whose values it looks up under these names.
        factors = [x for term in terms.formula for x in _variables_in(term)]
        self._keys = {code_of(x): _key_for(x, rows) for x in factors}
        looked_up = [Term(map(self._looked_up, term.factors)) for term in terms.formula]
        self._formula = SimpleFormula(looked_up, _ordering="none")
        self.names: list[str] = []
        self.columns_of: dict[str, list[str]] = {}
        if len(self._formula):
            spec = self._materialize(rows, slice(0, 1)).model_spec
            self.names = list(spec.column_names)
            for term, positions in spec.term_indices.items():
                self.columns_of[str(term)] = [self.names[j] for j in positions]

    def matrix(self, rows: Rows) -> np.ndarray:
        """Return the dense matrix. Stored by columns, it multiplies three times as quickly."""
        if not self.names:
            return np.empty((len(rows), 0))
        matrix = np.asarray(unwrapped(self._materialize(rows, slice(None))), float, order="F")
        rows.require_finite(matrix, self.names)
        return matrix

    def compact_matrix(self, rows: Rows) -> np.ndarray | sparse.csr_array:
        """Return the matrix for a census, sparse if that saves memory."""
        length = max(_CHUNK // max(len(self.names), 1), 1)
        chunk = np.arange(len(rows)) // length
        first = self.matrix(rows.only(chunk == 0))
        count = chunk[-1] + 1
        if count == 1:
            return first
        if self.names and np.mean(first == 0) > _SPARSE:
            parts = [sparse.csr_array(self.matrix(rows.only(chunk == k))) for k in range(count)]
            return sparse.vstack(parts, format="csr")
        matrix = np.empty((len(rows), len(self.names)))
        for k in range(count):
            matrix[chunk == k] = self.matrix(rows.only(chunk == k))
        return matrix

    def _looked_up(self, factor: Factor) -> Factor:
        if factor.eval_method.value == "literal":
            return factor
        return Factor(self._keys[code_of(factor)], eval_method="lookup")

    def _materialize(self, rows: Rows, part: slice) -> Any:
        values = {key: take(self._coded(code, rows), part) for code, key in self._keys.items()}
        empty = pd.DataFrame(index=pd.RangeIndex(len(rows))[part])
        with warnings.catch_warnings(action="error", category=DataMismatchWarning):
            try:
                return self._formula.get_model_matrix(
                    empty, context=values, output="numpy", na_action="ignore"
                )
            except DataMismatchWarning as warning:
                unlisted = re.search(r"\{.*\}", str(warning))
                raise ValueError(
                    f"The data has {unlisted[0] if unlisted else 'values'}, which the `levels` of "
                    "C(...) do not list. Add them, or drop those rows."
                ) from None
            except (FormulaicError, ValueError) as error:
                raise ValueError(f"Cannot code the terms '{self.terms.text}': {error}") from None

    def _coded(self, code: str, rows: Rows) -> Any:
        """Return a factor as floats, or as a category with the fit's levels."""
        value = rows.values[code]
        if code not in self.levels:
            inner = unwrapped(value)
            is_vector = not isinstance(inner, dict) and inner.ndim == 1
            return rewrapped(as_column(inner).astype(float), value) if is_vector else value

        labels = rows.labels(code)
        levels = self.levels[code]
        positions = levels.get_indexer(labels.categories)
        if (positions < 0).any():
            unseen = checks.listing(list(labels.categories[positions < 0]))
            raise ValueError(
                f"The new data has a level of '{code.strip('`')}' that the model has not seen: "
                f"{unseen}. A fixed category has no coefficient for it. Drop those rows, or pool "
                "with (1 | group)."
            )
        coded = pd.Categorical.from_codes(positions[labels.codes], levels)
        return rewrapped(pd.Series(coded), value)

    def _require_room(self, rows: Rows, may_saturate: bool) -> None:
        """Refuse a matrix that is too large, before any memory is asked for."""
        widths = {code: len(columns_in(rows.values[code])) for code in self.terms.codes}
        widths |= {code: max(len(levels) - 1, 1) for code, levels in self.levels.items()}
        by_term = {
            term: np.prod([float(widths[code]) for code in codes])
            for term, codes in self.terms.by_term().items()
        }
        k = sum(by_term.values())
        enough_rows = k < len(rows) or may_saturate
        if enough_rows and k <= MOST_COLUMNS and k * len(rows) <= _MOST_ENTRIES:
            return
        widest = max(by_term, key=by_term.__getitem__)
        limit = "There must be more rows than terms"
        if enough_rows:
            limit = f"The limits are {MOST_COLUMNS:,} terms and {_MOST_ENTRIES:.0e} entries"
        if by_term[widest] == 1:
            raise ValueError(f"There are too many terms: {k:,.0f} for {len(rows):,} rows. {limit}.")
        raise ValueError(
            f"There are too many terms: {k:,.0f} for {len(rows):,} complete rows, and '{widest}' "
            f"makes {by_term[widest]:,.0f} of them. {limit}. If it is a number that was read as "
            "text, convert it. If it is a label, pass it as `absorb=`, or pool it with (1 | ...)."
        )


def _is_categorical(code: str, value: Any) -> bool:
    notes = getattr(value, "__formulaic_metadata__", None)
    if notes is not None:  # a hashed factor has columns, but no levels
        return notes.kind.value == "categorical" and not code.startswith("hashed(")
    return np.ndim(value) == 1 and not is_number(as_column(value))


def _refuse_dates(name: str, levels: pd.Index) -> None:
    if pd.api.types.infer_dtype(levels).startswith(("date", "timedelta")):
        raise ValueError(
            f"'{name}' holds dates. Convert it to a number, such as days, or write C({name}) for a "
            "term per date."
        )


def _warn_of_numbers(name: str, levels: pd.Index) -> None:
    others = [str(x) for x in levels if not _NUMBER.fullmatch(str(x))]
    numbers = len(levels) - len(others)
    has_bins = any(re.search(r"\d", x) for x in others)  # such as "3+" after "0", "1" and "2"
    if numbers > max(len(others), _MOST_BINS if has_bins else 2):  # two fit the same either way
        checks.warn(
            f"'{name}' holds numbers as text or beside labels, so each of its {len(levels)} values "
            f"gets a term of its own. Convert it with pd.to_numeric, or write C({name}) if you "
            "mean categories."
        )


def _key_for(factor: Factor, rows: Rows) -> str:
    """Name a factor as it was written, unless it would pass for the intercept."""
    if factor.expr != "Intercept":
        return factor.expr
    is_constant = np.all(np.asarray(rows.values[code_of(factor)]) == 1)
    return factor.expr if is_constant else "Q('Intercept')"
