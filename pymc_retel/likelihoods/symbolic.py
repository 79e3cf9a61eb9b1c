"""See a graph of moments as conditions on one vector of parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from ..calibration.conditions import Conditions
from ..data.graphs import interpret, interpret_stably
from ..data.sample import Sample


@dataclass(frozen=True)
class Packing:
    """Arrays of given shapes, laid end to end in a vector."""

    shapes: Sequence[tuple[int, ...]]

    @cached_property
    def slices(self) -> list[slice]:
        """Where each array lies."""
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        return list(map(slice, ends[:-1], ends[1:]))

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Cut a vector into the arrays."""
        return [
            vector[part].reshape(shape)
            for part, shape in zip(self.slices, self.shapes, strict=True)
        ]

    @staticmethod
    def join(arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Undo `split`."""
        return np.concatenate([np.zeros(0), *map(np.ravel, arrays)]).astype(float)


def conditions_of(
    output: Variable,
    inputs: Sequence[Variable],
    packing: Packing,
    sample: Sample,
    instruments: np.ndarray | None = None,
    is_stable: bool = False,
) -> Conditions:
    """Interpret `output`, which is the moments or, given `instruments`, the residual."""
    evaluate = interpret(inputs, [output]) if is_stable else interpret_stably(inputs, output)
    single = any(x.type.dtype == "float32" for x in set(inputs) & set(ancestors([output])))
    precision = float(np.finfo(np.float32 if single else float).eps)
    return Conditions(
        lambda vector: evaluate(*packing.split(vector))[0], sample, instruments, precision
    )
