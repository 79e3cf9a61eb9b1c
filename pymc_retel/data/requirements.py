"""What moments, and the arguments that go with them, must satisfy before a sample is made."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ..ops.arrays import Array
from ..ops.rank import rank
from . import checks
from .designs import Units
from .graphs import has_missing_data
from .previews import Preview, preview

Check: TypeAlias = Callable[[str, np.ndarray], None]
Lengths: TypeAlias = tuple[int | None, ...]  # None for a length that is unknown


class MissingMoments(ValueError):
    """Some moments are not finite."""


def not_empty(moments: Preview) -> None:
    """Require at least one row and one column."""
    for noun, length in zip(("rows", "columns"), moments.shape[-2:], strict=True):
        if length == 0:
            raise ValueError(
                f"`moments` has no {noun}. Check the filter or the indexing that made it."
            )


def finite_moments(moments: Array, known: Preview, weights: Array | None) -> None:
    """Require that the data behind the moments has no missing value in a row that counts."""
    if known.values is None:
        return
    checks.not_an_outer_difference(known.values)
    flagged = ~np.isfinite(known.values).all(axis=-1).reshape(-1, known.values.shape[-2])
    if not flagged.any():
        return
    if known.fixed and weights is not None and preview(weights).fixed:
        flagged = flagged & (preview(weights).values > 0)
    # Otherwise the fault may lie only in the parameter values that were tried.
    if flagged.any() and (known.fixed or has_missing_data(moments)):
        raise MissingMoments(
            "The data behind `moments` is missing or infinite in "
            f"{checks.name_rows(flagged.any(axis=0))}. Drop or impute those rows first."
        )


def enough_units(units: Units, moments: Preview) -> None:
    """Require more of a design's units than there are moments."""
    available = len(units.labels) if units.weights is None else np.count_nonzero(units.weights)
    if units.grouping.single and units.df is not None and units.repeats == 1:
        available = int(units.df) + 1
    if moments.values is None or available > moments.values.shape[-1]:
        return
    needed = rank(moments.values.reshape(-1, *moments.shape[-2:])).max()
    if available <= needed:
        raise ValueError(
            f"Too few clusters: the {units.noun}s that hold the data, less any strata, leave "
            f"{available - 1:g} degrees of freedom for {needed:g} moments. Use fewer moments or "
            "smaller clusters. If the "
            "moments have a dummy for each cluster, subtract the clusters' means instead, as "
            "pr.Model's `absorb=` does."
        )


def argument(
    name: str, value: Array, outer: Sequence[int | None], core: Lengths, check: Check | None
) -> None:
    """Require the shape `core`, once or for each of `outer`, and values that pass `check`."""
    known = preview(value)
    shape(name, known.shape, outer, core)
    if known.fixed:
        checks.finite(name, known.values)
        if check:
            check(name, known.values)


def shape(name: str, found: Lengths, outer: Sequence[int | None], core: Lengths) -> None:
    """Require the shape `core`, after leading axes that broadcast against `outer`."""
    wanted = (*outer, *core)
    fits = len(core) <= len(found) <= len(wanted)
    for from_end, (size, right) in enumerate(zip(found[::-1], wanted[::-1], strict=False)):
        shared = size == 1 and from_end >= len(core)
        fits &= size == right or None in (size, right) or shared
    if fits:
        return
    advice = f"{core}, or {wanted} to vary it by batch member or group" if outer else str(core)
    raise ValueError(
        f"`{name}` has shape {found}, which does not match the moments. Give it shape "
        f"{advice.replace('None', 'any')}."
    )
