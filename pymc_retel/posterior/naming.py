"""Name one entry of a random variable in a message."""

import pymc as pm
from pytensor.graph import Variable


def name_entry(model: pm.Model, rv: Variable, index: tuple[int, ...]) -> str:
    """Name an entry as ArviZ would, or by the variable's label."""
    dims = model.named_vars_to_dims.get(rv.name, [None] * len(index))
    coords = [model.coords.get(dim) for dim in dims]
    labels = [str(known[i] if known else i) for i, known in zip(index, coords, strict=False)]
    template = getattr(rv.tag, "message_label", f"{rv.name}[{{}}]" if index else rv.name)
    return template.replace("{}", ", ".join(labels))
