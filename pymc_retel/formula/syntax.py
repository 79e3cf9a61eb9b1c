"""Read a formula's text into a response and effects. It touches no data but the columns' names."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from keyword import iskeyword

from .effects.base import Effect
from .effects.fixed import Fixed
from .effects.offset import Offset
from .effects.pooled import Pooled
from .reading.terms import inside, masked, pieces, quoted, split

# Each of these is offered every term of the sum. What none of them takes is a fixed effect.
KINDS: list[type[Effect]] = [Offset, Pooled]

_DOT = r"(?<![\w.)\]])\.(?![\w.])"  # on its own, and not in a number or before a method
_POWER = r"\^(?=\s*[-.\d]|\s*\([-+*/.\d\s]+\))|(?<=\b\d)\^|(?<=\b\d\d)\^"  # ^ beside a number


@dataclass(frozen=True)
class Spec:
    """``response ~ effects``."""

    response: str  # Python code
    effects: list[Effect]

    @property
    def response_name(self) -> str:
        """The response, as messages and results call it."""
        return self.response.strip("`") if self.response.count("`") == 2 else self.response


def parse(formula: str, other_columns: Callable[[Sequence[str]], list[str]]) -> Spec:
    """Read a formula. `other_columns` lists those that some code leaves for a dot to stand for."""
    sides = pieces(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2 or not sides[0]:
        raise ValueError(
            f'Write the formula as "response ~ terms", with one ~ outside brackets: {formula!r}.'
        )
    response = _with_powers(sides[0])
    response = inside(response, "{") or response

    effects: list[Effect] = []
    plain = []
    instrumented = []
    for sign, term in split(_with_powers(sides[1]), "+-"):
        term = _with_safe_names(term)
        found = [effect for kind in KINDS for effect in kind.parse(term, negated=sign == "-")]
        bracketed = inside(term, "[")
        if found:
            effects += found
        elif bracketed is not None:
            instrumented.append(bracketed)
        elif term:
            plain.append(f"{sign or '+'} {term}")

    text = " ".join(["1", *plain])
    if re.search(_DOT, masked(text)):
        taken = [response, *(code for effect in effects for code in effect.codes)]
        taken += Fixed("1", instrumented).instrument_codes
        text = _replaced(_DOT, f"({' + '.join(map(quoted, other_columns(taken))) or '1'})", text)
    return Spec(response, [*effects, Fixed(text, instrumented)])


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
