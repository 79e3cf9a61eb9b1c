"""What the solver finds for one node at a draw."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
from pytensor.graph import Constant, Variable

from ..data.graphs import interpret, plain, replaced
from ..ops.arrays import Grouping
from .nodes import Node

Draw = list[np.ndarray]  # a value for each of the model's free variables, untransformed


class Evaluator:
    """One node as a function of the model's free variables."""

    def __init__(self, model: pm.Model, node: Node) -> None:
        self.model = model
        self.node = node
        self.even: np.ndarray | None = None  # each row's probability when nothing is tilted
        self._inputs = node.solver_inputs
        self._varying = [x for x in self._inputs if not isinstance(x, Constant)]
        self._function = self._interpret([node.potential, node.marker.inputs[0], *self._varying])

    @cached_property
    def moments(self) -> Callable[..., list[np.ndarray]]:
        """The function that gives the user's moments at a draw."""
        return self._interpret([self.node.arguments.moments])

    @cached_property
    def moments_or_residuals(self) -> Callable[..., list[np.ndarray]]:
        """Like `moments`, but for a regression just the column of residuals, which is smaller."""
        if self.node.residual is None:
            return self.moments
        return self._interpret([self.node.residual[:, None]])

    def __call__(self, draw: Draw, per_row: bool = False) -> dict[str, np.ndarray]:
        """Return the results, each shaped like the node's value, with any further axis last."""
        potential, value, *varying = self._function(*draw)
        known = dict(zip(self._varying, varying, strict=True))
        inputs = [x.data if isinstance(x, Constant) else known[x] for x in self._inputs]
        log_ratio, details = self.node.solve(inputs)

        probabilities = details.probabilities
        grouping, weights = self.node.layout(inputs)
        if weights is None:
            weights = np.ones_like(probabilities)
        rows = grouping.sum(weights)
        of_rows = grouping.sum(probabilities)
        with np.errstate(all="ignore"):  # dropped rows and empty groups divide 0 by 0
            squares = grouping.sum(np.where(weights > 0, probabilities**2 / weights, 0.0))
            effective_rows = np.where(squares == 0, 0.0, of_rows**2 / squares)
            even = weights / grouping.spread(rows)

        multiplier = details.multiplier
        if self.node.record.whitener is not None:
            multiplier = multiplier @ self.node.record.whitener.T
        by_group = {
            "auxiliary_probability": details.auxiliary_probability,
            "effective_rows": effective_rows,
            "rows": np.broadcast_to(rows, effective_rows.shape),
            "status": details.status.astype(np.int8),
            "statistic": -2 * log_ratio,
            "largest_gain": _largest(probabilities - even, grouping),
        }
        results = {name: x.reshape(value.shape) for name, x in by_group.items()}
        results["potential"] = np.asarray(potential)
        results["multiplier"] = multiplier.reshape(*value.shape, -1)
        if per_row:
            batch = value.shape if grouping.single else value.shape[:-1]
            results["probabilities"] = probabilities.reshape(*batch, -1)
            self.even = np.nan_to_num(even * grouping.spread(of_rows))[0]
        return results

    def _interpret(self, outputs: Sequence[Variable]) -> Callable[..., list[np.ndarray]]:
        data = {x: self.model.rvs_to_values[x] for x in self.model.observed_RVs}
        return interpret(self.model.free_RVs, replaced([plain(x) for x in outputs], data))


def _largest(values: np.ndarray, grouping: Grouping) -> np.ndarray:
    """Return the largest of each group's (B, n) values."""
    if grouping.single:
        return values.max(axis=1)
    largest = np.zeros((len(grouping.groups), len(values)))
    np.fmax.at(largest, grouping.codes, values.T)
    return largest.T
