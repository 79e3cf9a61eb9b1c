"""Sums of terms in formulaic's language, such as ``a * b + log(x)``."""

import re
from collections.abc import Iterator

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor

_QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_BRACKETS = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}


class TermSum:
    """A parsed sum of terms. It touches no data."""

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
        """Whether the constant is among the terms."""
        return any(term.degree == 0 for term in self.formula)

    def by_term(self) -> dict[str, list[str]]:
        """List the code of each term's factors."""
        return {
            str(term): [code_of(x) for x in term.factors if x.eval_method.value != "literal"]
            for term in self.formula
        }

    @property
    def codes(self) -> list[str]:
        """The code of every factor."""
        return list(dict.fromkeys(code for codes in self.by_term().values() for code in codes))


def code_of(factor: Factor) -> str:
    """Return Python code for a factor, in which a name that needs them has backticks."""
    return quoted(factor.expr) if factor.eval_method.value == "lookup" else factor.expr


def quoted(name: str) -> str:
    """Write a column's name as code."""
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
    """List the pieces alone."""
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
