"""Which labels are the same. The fit, new data, maps, benchmarks and reports all ask here.

Labels of different types are the same if they *mean* the same number or date, as 7, 7.0 and "07"
do. Labels that differ only in case, spaces or Unicode's form *nearly* match. Those stay apart, and
are named to the user.
"""

import datetime
import unicodedata
from collections.abc import Hashable, Iterable
from decimal import Decimal, InvalidOperation

import numpy as np
import pandas as pd
from pandas.api import types

from .checks import warn

LARGEST_EXACT = 2**53  # floats cannot tell larger whole numbers apart


def meaning(label: Hashable) -> Hashable:
    """Return the exact number or the date that a label stands for, or else the label."""
    if isinstance(label, bool | np.bool_):
        return Decimal(int(label))
    if isinstance(label, datetime.date):
        return pd.Timestamp(label)
    try:
        number = Decimal(str(label))
    except InvalidOperation:
        return label
    return number if number.is_finite() else label


def spelling(label: Hashable) -> str:
    """Write a label in one way, whatever its type."""
    meant = meaning(label)
    return _digits(meant) if isinstance(meant, Decimal) else str(meant)


def known_spellings(name: str, given: pd.Index, known: pd.Index) -> list[Hashable]:
    """Replace each label by the known one that means the same. The others stay as they are."""
    exact = {label: label for label in known}
    if types.infer_dtype(given) == types.infer_dtype(known):  # then "07" and "7" may well differ
        return [exact.get(x, x) for x in given]
    if types.is_float_dtype(given.dtype):
        refuse_rounded(name, given)
    by_meaning = {meaning(label): label for label in known}
    by_text = {str(label): label for label in known}
    return [exact.get(x, by_text.get(str(x), by_meaning.get(meaning(x), x))) for x in given]


def positions_among(name: str, given: Iterable[Hashable], known: pd.Index) -> np.ndarray:
    """Return each label's position among the known ones, or -1."""
    place = {label: k for k, label in enumerate(known)}
    spelt = known_spellings(name, pd.Index(list(given), tupleize_cols=False), known)
    return np.array([place.get(x, -1) for x in spelt], int)


def refuse_rounded(name: str, floats: pd.Index | pd.Series) -> None:
    if (abs(floats) > LARGEST_EXACT).any():
        raise ValueError(
            f"The new data holds '{name}' as floats, which round numbers of 16 digits or more. "
            "Read it as integers or text, as it was in the fit."
        )


def near_match(unknown: Iterable[Hashable], known: Iterable[Hashable]) -> tuple | None:
    """Return an unknown label and a known one that nearly match, if any do."""
    unknown = list(unknown)
    loosely = {_loosely(spelling(x)): x for x in known} if unknown else {}
    pairs = ((x, loosely.get(_loosely(spelling(x)))) for x in unknown)
    return next((pair for pair in pairs if pair[1] is not None), None)


def warn_of_double_spellings(name: str, labels: pd.Index) -> None:
    """Warn of labels in one column that nearly match, as pieces of one file can deliver."""
    kind = types.infer_dtype(labels)
    if kind == "string":
        loosely = labels.map(_loosely)
    elif kind.startswith("mixed"):
        loosely = pd.Index([_loosely(spelling(x)) for x in labels])
    else:
        return
    twice = loosely.duplicated()
    if twice.any():
        first, second, *_ = labels[loosely == loosely[twice][0]]
        warn(
            f"'{name}' has both {first!a} and {second!a}, which count as different labels. If they "
            "are the same, give the column one spelling, as "
            '`.astype(str).str.strip().str.casefold().str.normalize("NFC")` does.'
        )


def _loosely(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().casefold()


def _digits(number: Decimal) -> str:
    """Write a number by all its digits. A label such as "1E99999" must not be written out."""
    sign, digits, exponent = number.as_tuple()
    text = "".join(map(str, digits))
    significant = text.rstrip("0")
    return f"{sign}:{significant}e{int(exponent) + len(text) - len(significant)}" if number else "0"
