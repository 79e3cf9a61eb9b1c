"""What the solver finds for one node at a draw."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
from pytensor.graph import Constant, Variable

from ...data.graphs import plain, replaced
from ...ops.arrays import Grouping
from ...tape.functions import function_of_vector
from ..nodes import Node

Draw = list[np.ndarray]  # a value for each of the model's free variables, untransformed

_BATCH = 2**17  # entries of the moments that are solved at once, which then stay in the cache


class Evaluator:
    """One node as a function of the model's free variables."""

    def __init__(self, model: pm.Model, node: Node, example: Draw) -> None:
        self.model = model
        self.node = node
        self.even: np.ndarray | None = None  # each row's probability when nothing is tilted
        self._example = example
        self._inputs = node.solver_inputs
        self._varying = [x for x in self._inputs if not isinstance(x, Constant)]
        self._before = self.function_of_draws(self._varying)
        self._after = self.function_of_draws(
            [node.potential, node.inputs.value], node.solver_outputs
        )

    @property
    def draws_at_once(self) -> int:
        """How many draws can be solved as one batch: several, if only the rows differ."""
        if self._varying != self._inputs[:1] or self.node.record.batched:
            return 1
        return max(_BATCH // self.node.record.size, 1)

    @cached_property
    def moments(self) -> Callable[..., list[np.ndarray]]:
        """The function that gives the user's moments at a draw."""
        return self.function_of_draws([self.node.arguments.moments])

    @cached_property
    def moments_or_residuals(self) -> Callable[..., list[np.ndarray]]:
        """Like `moments`, but for a regression just the column of residuals, which is smaller."""
        if self.node.residual is None:
            return self.moments
        return self.function_of_draws([self.node.residual[:, None]])

    def __call__(self, draws: Sequence[Draw], per_row: bool = False) -> dict[str, np.ndarray]:
        """Return the results at up to `draws_at_once` draws.

        Each has an axis of draws, then the axes of the node's value, and any further axis last.
        """
        varying = [self._before(*draw) for draw in draws]
        known = dict(zip(self._varying, varying[0], strict=True))
        inputs = [x.data if isinstance(x, Constant) else known[x] for x in self._inputs]
        firsts = [each[0] for each in varying] if len(draws) > 1 else inputs[:1]
        log_ratio, details, *outputs = self.node.solve(firsts, inputs[1:])
        after = [self._after(*draw, *found) for draw, *found in zip(draws, *outputs, strict=True)]
        potentials, values = zip(*after, strict=True)
        shape = len(draws), *values[0].shape

        probabilities = details.probabilities
        grouping, weights = self.node.layout(inputs)
        if weights is None:
            weights = np.ones_like(probabilities[:1])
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
        results = {name: x.reshape(shape) for name, x in by_group.items()}
        results["potential"] = np.array(potentials)
        results["multiplier"] = multiplier.reshape(*shape, -1)
        if per_row:
            batch = shape if grouping.single else shape[:-1]
            results["probabilities"] = probabilities.reshape(*batch, -1)
            self.even = np.nan_to_num(even * grouping.spread(of_rows))[0]
        return results

    def function_of_draws(
        self, outputs: Sequence[Variable], numbers: Sequence[Variable] = ()
    ) -> Callable[..., list[np.ndarray]]:
        """Return a function of a draw's values, and then of these further scalars."""
        return function_of_draws(self.model, self._example, outputs, numbers)


def function_of_draws(
    model: pm.Model, example: Draw, outputs: Sequence[Variable], numbers: Sequence[Variable] = ()
) -> Callable[..., list[np.ndarray]]:
    """Do the same for any model whose draws are like this one."""
    data = {x: model.rvs_to_values[x] for x in model.observed_RVs}
    stand_ins = {x: x.type() for x in numbers}
    inputs = {rv: x.shape for rv, x in zip(model.free_RVs, example, strict=True)}
    inputs |= dict.fromkeys(stand_ins.values(), ())
    evaluate = function_of_vector(inputs, replaced([plain(x) for x in outputs], data | stand_ins))
    return lambda *values: evaluate(np.concatenate(values, axis=None))


def _largest(values: np.ndarray, grouping: Grouping) -> np.ndarray:
    """Return the largest of each group's (B, n) values."""
    if grouping.single:
        return values.max(axis=1)
    largest = np.zeros((len(values), len(grouping.groups)))
    for found, each in zip(largest, values, strict=True):
        np.fmax.at(found, grouping.codes, each)
    return largest
