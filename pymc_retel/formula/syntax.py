"""Read a formula's text into a response and terms. It touches no data but the columns' names."""

import math
import re
from collections.abc import Callable, Sequence
from keyword import iskeyword
from typing import NamedTuple

from scipy.special import comb

from .matrices import MOST_COLUMNS, inside, masked, pieces, quoted, split
from .terms.ar1 import Ar1Term
from .terms.base import Term
from .terms.car import CarTerm
from .terms.fixed import FixedTerms, OffsetTerm
from .terms.pooled import GroupSpecificTerm

# Each of these is offered every piece of the sum. What none of them takes is a fixed term.
KINDS: list[type[Term]] = [OffsetTerm, GroupSpecificTerm, CarTerm, Ar1Term]

_SPARE_TERMS = 100  # a small formula is expanded anyway, since some of its terms may cancel
_DOT = r"(?<![\w.)\]])\.(?![\w.])"  # on its own, and not in a number or before a method
_POWER = r"\^(?=\s*[-.\d]|\s*\([-+*/.\d\s]+\))|(?<=\b\d)\^|(?<=\b\d\d)\^"  # ^ beside a number


class Spec(NamedTuple):
    """``response ~ terms``."""

    response: str  # Python code
    terms: list[Term]
    ranked: bool  # whether the model is for the response's normal scores


def parse(
    formula: str,
    other_columns: Callable[[Sequence[str]], list[str]],
    is_authors: Callable[[str], bool],
    rows: int,
) -> Spec:
    """Read a formula.

    `other_columns` lists those that some code leaves for a dot to stand for. `is_authors` tells
    whether a call is to a function of the author's own, which keeps its meaning.
    """
    sides = pieces(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2 or not sides[0]:
        raise ValueError(
            f'Write the formula as "response ~ terms", with one ~ outside brackets: {formula!r}.'
        )
    if inside(sides[0], "cbind(") is not None or re.search(r"\|\s*(resp_)?trials\(", sides[0]):
        raise ValueError(
            f"Cannot read the response '{sides[0]}'. Write the successes as the response, and pass "
            'family="binomial", trials="n", where the column n holds successes plus failures.'
        )
    response = _with_powers(sides[0])
    response = inside(response, "{") or response
    ranked = inside(response, "ranks(")
    if ranked and is_authors(response):
        ranked = None
    response = ranked or response

    terms: list[Term] = []
    plain = []
    instrumented = []
    for sign, piece in split(_with_powers(sides[1]), "+-"):
        piece = _with_safe_names(piece)
        kinds = [] if piece.startswith(("car(", "ar1(")) and is_authors(piece) else KINDS
        found = [term for kind in kinds for term in kind.parse(piece, negated=sign == "-")]
        bracketed = inside(piece, "[")
        if found:
            terms += found
        elif bracketed is not None:
            if sign == "-":
                raise ValueError(
                    f"Cannot subtract '{piece}'. Add instruments with +, or leave them out."
                )
            instrumented.append(bracketed)
        elif piece:
            plain.append(f"{sign or '+'} {piece}")

    text = " ".join(["1", *plain])
    if re.search(_DOT, masked(text)):
        taken = [response, *(code for term in terms for code in term.codes)]
        taken += FixedTerms("1", instrumented).instrument_codes
        text = _replaced(_DOT, f"({' + '.join(map(quoted, other_columns(taken))) or '1'})", text)
    if _count_terms(text) > min(_SPARE_TERMS + 2 * rows, MOST_COLUMNS):  # too many even to expand
        raise ValueError(
            f"There are too many terms: about {_count_terms(text):,.0f} for {rows:,} rows. There "
            f"must be more rows than terms, and at most {MOST_COLUMNS:,} terms."
        )
    return Spec(response, [*terms, FixedTerms(text, instrumented)], bool(ranked))


def _count_terms(text: str) -> float:
    """Count the terms of a sum without expanding it. Any that repeat are counted again."""
    added = [piece for sign, piece in split(text, "+-") if sign != "-" and piece]
    if added != [text]:
        return sum(map(_count_terms, added))
    crossed = pieces(text.replace("**", "^"), "*")
    if len(crossed) > 1:
        return math.prod(1.0 + _count_terms(x) for x in crossed) - 1
    if len(pieces(text, ":")) > 1:
        return math.prod(map(_count_terms, pieces(text, ":")))
    base, *power = pieces(crossed[0], "^")
    count = 1 if inside(base, "(") is None else _count_terms(base[1:-1].strip())
    if not (power and power[0].isdigit()) or count > MOST_COLUMNS:
        return count
    return sum(comb(count, k + 1) for k in range(min(int(power[0]), int(count))))


def _with_powers(text: str) -> str:
    """Read ^ beside a number as a power, as R does. Between terms, the two are the same already."""
    return _replaced(_POWER, "**", text)


def _with_safe_names(text: str) -> str:
    """Write Q('name') where formulaic would misread backticks.

    It takes 0 and 1 for the intercept. In code, it fails on Python's own words, and puts the
    backticks around every other use of the name too.
    """
    unquoted = masked(text)
    for match in reversed(list(re.finditer(r"`([^`]*)`", text))):
        name = match[1]
        unsafe_in_code = iskeyword(name) or name in unquoted
        if name in ("0", "1") or (unsafe_in_code and _in_code(text[: match.start()])):
            text = f"{text[: match.start()]}Q({name!r}){text[match.end() :]}"
    return text


def _in_code(before: str) -> bool:
    """Tell whether this text leaves a call or a brace open."""
    opened: list[str] = []
    for bracket in re.findall(r"\w\(|[(){}]", masked(before)):
        if bracket in ")}":
            opened = opened[:-1]
        else:
            opened.append(bracket)
    return any(bracket != "(" for bracket in opened)


def _replaced(pattern: str, new: str, text: str) -> str:
    """Replace a pattern wherever it is not quoted."""
    for match in reversed(list(re.finditer(pattern, masked(text)))):
        text = text[: match.start()] + new + text[match.end() :]
    return text
