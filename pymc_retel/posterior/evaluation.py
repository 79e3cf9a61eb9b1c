"""What the solver finds for one node at a draw."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
from pytensor.graph import Constant, Variable

from ..data.graphs import interpret, replaced
from ..ops.regression import Regression
from .density import plain
from .nodes import Node

Draw = list[np.ndarray]  # a value for each of the model's free variables, untransformed


class Evaluator:
    """One node as a function of the model's free variables."""

    def __init__(self, model: pm.Model, node: Node) -> None:
        self.model, self.node = model, node
        self.even: np.ndarray | None = None  # each row's probability when nothing is tilted
        self._varying = [k for k, x in enumerate(node.solve.inputs) if not isinstance(x, Constant)]
        self._function = self._interpret(
            [node.potential, node.marker.inputs[0], *(node.solve.inputs[k] for k in self._varying)]
        )

    @cached_property
    def moments(self) -> Callable[..., list[np.ndarray]]:
        """The function that gives the user's moments at a draw."""
        return self._interpret([self.node.arguments.moments])

    @cached_property
    def moving_part(self) -> Callable[..., list[np.ndarray]]:
        """Like `moments`, but for a regression just the column of residuals, which is smaller."""
        if isinstance(self.node.solve.op, Regression):
            return self._interpret([self.node.solve.inputs[0][:, None]])
        return self.moments

    def _interpret(self, outputs: Sequence[Variable]) -> Callable[..., list[np.ndarray]]:
        data = {x: self.model.rvs_to_values[x] for x in self.model.observed_RVs}
        return interpret(self.model.free_RVs, replaced([plain(x) for x in outputs], data))

    def __call__(self, draw: Draw, per_row: bool = False) -> dict[str, np.ndarray]:
        """Return the results, each shaped like the node's value, with any further axis last."""
        potential, value, *varying = self._function(*draw)
        inputs = [getattr(x, "data", x) for x in self.node.solve.inputs]
        for k, x in zip(self._varying, varying, strict=True):
            inputs[k] = x
        log_ratio, details = self.node.solve.op.solve(*inputs)
        (grouping, weights), held = self.node.layout(inputs), details.probabilities
        with np.errstate(all="ignore"):  # dropped rows and empty groups divide 0 by 0
            squares = grouping.sum(
                held**2 if weights is None else np.where(weights > 0, held**2 / weights, 0.0)
            )
            total, weights = grouping.sum(held), np.ones_like(held) if weights is None else weights
            effective = np.where(squares == 0, 0.0, total**2 / squares)
            even = weights / grouping.spread(grouping.sum(weights))
        if grouping.single:
            largest_gain = (held - even).max(axis=1)
        else:
            largest_gain = np.zeros_like(effective)
            np.fmax.at(largest_gain.T, grouping.codes, (held - even).T)

        whitener, shape = self.node.record.whitener, value.shape
        multiplier = details.multiplier if whitener is None else details.multiplier @ whitener.T
        results = {
            "potential": np.asarray(potential),
            "multiplier": multiplier.reshape(*shape, -1),
            "auxiliary_probability": details.auxiliary_probability.reshape(shape),
            "effective_rows": effective.reshape(shape),
            "rows": np.broadcast_to(grouping.sum(weights), effective.shape).reshape(shape),
            "status": details.status.astype(np.int8).reshape(shape),
            "statistic": -2 * log_ratio.reshape(shape),
            "largest_gain": largest_gain.reshape(shape),
        }
        if per_row:
            results["probabilities"] = held.reshape(*(shape if grouping.single else shape[:-1]), -1)
            self.even = np.nan_to_num(even * grouping.spread(total))[0]
        return results
