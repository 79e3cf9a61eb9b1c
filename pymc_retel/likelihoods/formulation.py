"""A likelihood, reduced to a problem for the solver."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from ..calibration.rule import Calibration
from ..data.previews import preview
from ..data.sample import Sample
from ..ops import CumulantGraph, CumulantMultiplier, LogRatio
from ..ops.arrays import Array
from ..solver.problem import Details, Form, Problem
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
    log_normalizer: Array | None = None  # is subtracted last, if τ is random
    pilot: Pilot | None = None  # if it was searched for in the graph
    sample: Sample | None = None  # if calibration has held its instruments, or settled its design

    def graph(self) -> TensorVariable:
        """Build the (B, G) log likelihood."""
        value = self._untailed()
        if self.calibration and self.calibration.tails and self.pilot:
            value = self.calibration.tails(value, self.pilot.params)
        return value if self.log_normalizer is None else value - self.log_normalizer

    def _untailed(self) -> TensorVariable:
        if self.shortcut is not None:
            return pt.atleast_2d(self.shortcut)
        if self.cumulant:
            value = CumulantMultiplier(self.form, self.cumulant).log_ratio(
                *self.problem, *self.parameters
            )
        else:
            value = LogRatio(self.form)(*self.problem)
        if self.factor is not None:
            value = value * self.factor
        return value if self.charge is None else value + self.charge

    def solve(self) -> tuple[np.ndarray, Details]:
        """Return the (B, G) log ratios of a numeric problem, and the solver's details."""
        op = CumulantMultiplier(self.form, self.cumulant) if self.cumulant else LogRatio(self.form)
        values, details = op.solve(*map(_numeric, (*self.problem, *self.parameters)))
        return (values if self.factor is None else values * _numeric(self.factor)), details


def _numeric(value: Array) -> np.ndarray:
    _, values, fixed = preview(value)
    if values is None or not fixed:
        raise TypeError(
            "`solve` needs numbers, but an argument is a random or symbolic variable. Use "
            "`log_ratio` for a symbolic result."
        )
    return values
