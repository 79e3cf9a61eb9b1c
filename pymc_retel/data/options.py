"""Check a likelihood's own options against a sample, and lay them out as the solver needs."""

from ..ops.arrays import Array, flatten_batch, namespace
from . import checks, requirements
from .inputs import Values, as_array
from .labels import in_order, rows_first
from .previews import preview
from .requirements import Check, Lengths
from .sample import Sample


def option(
    sample: Sample, name: str, value: Values, core: Lengths = (), check: Check | None = None
) -> Array:
    """Lay out an option of shape `core`, which is given once or for each problem."""
    if getattr(value, "ndim", 0) > len(core):
        value = in_order(value, sample.labels, -1 - len(core))
    value = as_array(name, value)
    requirements.argument(name, value, sample.shape_now, core, check)
    if sample.grouping.single or value.ndim == len(core):
        value = namespace(value).expand_dims(value, value.ndim - len(core))
    return flatten_batch(value, sample.batch, 1 + len(core))


def points(sample: Sample, name: str, value: Values) -> Array:
    """Lay out a set of points. A vector will do if there is one moment."""
    value = _as_columns(sample, as_array(name, in_order(value, sample.columns)))
    if 0 in preview(value).shape:
        raise ValueError(f"`{name}` is empty. Give at least one point.")
    return option(sample, name, value, (None, sample.p_now))


def pilot_rows(sample: Sample, pilot: Values) -> Array:
    """Lay out the moments at a pilot estimate."""
    pilot = rows_first(pilot)
    if getattr(pilot, "ndim", 0) > 1:
        pilot = in_order(in_order(pilot, sample.index, -2), sample.columns)
    else:
        pilot = in_order(pilot, sample.index, 0)
    pilot = _as_columns(sample, as_array("pilot", pilot))
    requirements.shape("pilot", preview(pilot).shape, sample.batch_now, sample.preview.shape[-2:])
    rows = sample.arrange(flatten_batch(pilot, sample.batch, 2))
    known = preview(rows)
    if known.fixed:
        checks.finite("pilot", known.values)
    return rows


def _as_columns(sample: Sample, value: Array) -> Array:
    return value[:, None] if value.ndim == 1 and sample.p_now in (1, None) else value
