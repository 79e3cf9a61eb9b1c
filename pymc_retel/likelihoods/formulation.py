"""A likelihood, reduced to a problem for the solver."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from ..calibration.rule import Calibration
from ..ops import CumulantGraph, CumulantMultiplier, LogRatio
from ..ops.arrays import Array
from ..solver.problem import Form, Problem
from .pilot import Pilot


@dataclass(frozen=True)
class Formulation:
    """The problem, and what else it takes to get from its solution to the log likelihood."""

    form: Form
    problem: Problem
    factor: Array | None = None  # multiplies the log ratio
    charge: Array | None = None  # is added to it
    cumulant: CumulantGraph | None = None  # replaces the normal part
    parameters: Sequence[Variable] = ()  # the cumulant's
    df: int | None = None  # the number of moments, if the problem hides that some are redundant
    whitener: np.ndarray | None = None  # the solver sees the moments times this
    calibration: Calibration | None = None
    shortcut: TensorVariable | None = None  # a faster graph than the general solver's
    params: TensorVariable | None = None  # θ, for the calibration's tails
    log_normalizer: Array | None = None  # is subtracted last, if τ is random
    pilot: Pilot | None = None  # if it was searched for in the graph
    moments: TensorVariable | None = None  # if they are not the user's own

    @property
    def op(self) -> LogRatio | CumulantMultiplier:
        """The Op that solves the problem."""
        return (
            CumulantMultiplier(self.form, self.cumulant) if self.cumulant else LogRatio(self.form)
        )

    def graph(self) -> TensorVariable:
        """Build the (B, G) log likelihood."""
        value = self._untailed()
        if self.calibration and self.calibration.tails and self.params is not None:
            value = self.calibration.tails(value, self.params)
        return value if self.log_normalizer is None else value - self.log_normalizer

    def _untailed(self) -> TensorVariable:
        if self.shortcut is not None:
            return pt.atleast_2d(self.shortcut)
        op = self.op
        return self.finish(
            op(*self.problem)
            if isinstance(op, LogRatio)
            else op.log_ratio(*self.problem, *self.parameters)
        )

    def finish(self, log_ratio: Array) -> Array:
        """Apply the factor and the charge."""
        value = log_ratio if self.factor is None else log_ratio * self.factor
        return value if self.charge is None else value + self.charge
