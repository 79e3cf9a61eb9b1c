"""Format results, with their Monte Carlo errors, as Markdown."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Lay out a table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def average(values: np.ndarray, digits: int = 3, published: str | None = None) -> str:
    """Show a mean and its standard error, then any published figure.

    A star marks a gap of over three standard errors of the difference, taking the
    published figure to be as precise as ours.
    """
    mean, error = values.mean(), values.std() / np.sqrt(len(values))
    text = f"{mean:.{digits}f} ± {error:.{digits}f}"
    if published is None:
        return text
    apart = abs(mean - float(published)) > 3 * np.sqrt(2) * error + 10.0**-digits
    return f"{text} ({published}{'*' * int(apart)})"


def percent(hits: np.ndarray, published: str | None = None) -> str:
    """Show a rate like `average`."""
    return average(100.0 * hits, 1, published)
