"""Split off the parts of a formula that formulaic does not know."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Parts:
    """``response ~ exogenous + [endogenous ~ instruments] + offset(...) + (1 | group)``."""

    response: str
    exogenous: str
    endogenous: str | None = None
    instruments: str | None = None
    offsets: tuple[str, ...] = ()
    group: str | None = None


def parse(formula: str, columns: Sequence[str] = ()) -> Parts:
    """Read a formula, in which a dot stands for the `columns` that have no other role.

    What is left in each part is for formulaic.
    """
    if (
        not isinstance(formula, str)
        or len(sides := list(_split(formula, "~"))) != 2
        or not sides[0][1]
    ):
        raise ValueError(
            f'Write the formula as "response ~ terms", with one ~ outside brackets: {formula!r}.'
        )
    plain, offsets, blocks, groups = ["1"], [], [], []
    for sign, term in _split(sides[1][1], "+-"):
        if term.startswith("[") and term.endswith("]"):
            blocks.append([side for _, side in _split(term[1:-1], "~")])
        elif term.startswith("(") and len(halves := list(_split(term[1:-1], "|"))) > 1:
            groups.append([side for _, side in halves])
        elif match := re.fullmatch(r"offset\((.*)\)", term, re.DOTALL):
            offsets.append(f"{sign.strip('+')}({match[1]})")
        elif term:
            plain.append(f"{sign or '+'} {term}")
    if len(blocks) > 1 or any(len(block) != 2 or not all(block) for block in blocks):
        raise ValueError("Write instruments in one block, as in [educ + exper ~ nearc4 + age].")
    if len(groups) > 1 or any(len(group) != 2 or group[0] != "1" for group in groups):
        raise ValueError(
            "Only one set of intercepts can be pooled, written (1 | group). For varying slopes or "
            "more groupings, write the PyMC model by hand."
        )
    if "+ ." in plain:
        roles = " ".join([sides[0][1], *offsets, *(x for part in blocks + groups for x in part)])
        unused = [x for x in columns if not re.search(rf"(?<!\w){re.escape(x)}(?![\w(])", roles)]
        plain[plain.index("+ .")] = " ".join(f"+ `{name}`" for name in unused)
    if len(list(_split(" ".join(plain), "|"))) > 1:
        raise ValueError(
            'For pooled intercepts write (1 | group). For fixed effects, pass `absorb="group"`.'
        )
    return Parts(
        response=sides[0][1],
        exogenous=" ".join(plain),
        endogenous=blocks[0][0] if blocks else None,
        instruments=blocks[0][1] if blocks else None,
        offsets=tuple(offsets),
        group=groups[0][1].strip("`") if groups else None,
    )


def _split(text: str, separators: str) -> Iterator[tuple[str, str]]:
    """Yield each piece between separators outside brackets and quotes, with the one before it."""
    depth, quote, start, before = 0, "", 0, ""
    for position, character in enumerate(text):
        if quote or character in "`'\"":
            quote = "" if character == quote else quote or character
        elif character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        elif depth == 0 and character in separators:
            yield before, text[start:position].strip()
            start, before = position + 1, character
    yield before, text[start:].strip()
