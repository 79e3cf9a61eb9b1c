"""One regression on scaled matrices: its estimate, its likelihood and its node."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from ..calibration.conditions import Conditions
from ..calibration.roots import Root, find_root
from ..calibration.rule import calibrate
from ..calibration.tails import Tails
from ..data.designs import Design
from ..data.sample import Sample
from ..estimation.criterion import Criterion, criterion_at
from ..likelihoods.base import Likelihood
from ..likelihoods.calibrated import options_for
from ..likelihoods.record import Arguments
from ..likelihoods.retel import RETEL
from ..likelihoods.tilted import WETEL, normal_quantiles
from ..ops.arrays import Array, namespace
from .families import Family

_CHUNK = 2**20  # floats of moments held at once


@dataclass(frozen=True)
class Method:
    """A likelihood with the user's options, and the sampling design."""

    likelihood: type[Likelihood]
    options: Mapping[str, Any]
    design: Design | None

    def settle(
        self, conditions: Conditions, start: np.ndarray, absorbed: np.ndarray | float = 0.0
    ) -> tuple[Root | None, dict[str, Any]]:
        """Solve the conditions, if that is needed, and return the options that follow too."""
        options = dict(self.options)
        if self.likelihood is RETEL and options.setdefault("calibrate", "auxiliary" not in options):
            given = options_for(
                conditions.sample,
                options.get("tau"),
                options.get("auxiliary"),
                options.get("reduced", False),
            )
            options["calibrate"] = calibration = calibrate(conditions, start, given, absorbed)
            return calibration.root, options
        root = find_root(conditions, start)
        if self.likelihood is WETEL and "pseudo" not in options:
            unwhiten = np.linalg.pinv(root.local.weighting.whitener) / np.sqrt(root.count)
            options = {
                "pseudo": normal_quantiles(10 * len(unwhiten), len(unwhiten)) @ unwhiten,
                "rescale": True,
            } | options
        return root, options


@dataclass(frozen=True, eq=False)
class Regression:
    """The moments zᵢ · residual(yᵢ, xᵢ'b + offsetᵢ)."""

    y: np.ndarray
    covariates: np.ndarray
    instruments: np.ndarray
    family: Family
    method: Method
    start: np.ndarray
    offset: np.ndarray | None = None
    absorbed: np.ndarray | float = 0.0  # each row's leverage on effects that were subtracted

    def residual(self, b: Array) -> Array:
        """Return the (..., n) residuals for (..., k) coefficients."""
        predictor = b @ self.covariates.T if b.ndim > 1 else namespace(b).dot(self.covariates, b)
        return self.family.residual(
            self.y, predictor if self.offset is None else predictor + self.offset
        )

    @cached_property
    def conditions(self) -> Conditions:
        """The moment conditions. The instruments lend the moments their shape."""
        return Conditions(
            self.residual, Sample(self.instruments, design=self.method.design), self.instruments
        )

    @cached_property
    def _settled(self) -> tuple[Root, dict[str, Any]]:
        try:
            root, options = self.method.settle(self.conditions, self.start, self.absorbed)
        except ValueError as error:  # the user of a formula did not ask for a pilot
            raise ValueError(
                str(error).removeprefix("`calibrate=True` needs a pilot estimate. ")
            ) from None
        assert root is not None  # only groups can do without
        return root.require(), options

    @property
    def root(self) -> Root:
        """The solution of the moment conditions."""
        return self._settled[0]

    @cached_property
    def criterion(self) -> Criterion:
        """The log ratio as a function of the coefficients."""
        return criterion_at(self.conditions, self.root, self.method.likelihood, self._settled[1])

    def log_likelihood(self, b: np.ndarray) -> np.ndarray:
        """Evaluate the node at (m, k) coefficients."""
        step, values = max(1, _CHUNK // self.instruments.size), np.empty(len(b))
        for first in range(0, len(b), step):
            with np.errstate(all="ignore"):
                moments = self.instruments * self.residual(b[first : first + step])[..., None]
            values[first : first + step] = self.criterion.at(moments, charged=True)[:, 0]
        return self._tails(values, b) if self._tails else values

    @property
    def _tails(self) -> Tails | None:
        return getattr(self._settled[1].get("calibrate"), "tails", None)

    def add_node(self, name: str, b: TensorVariable) -> None:
        """Add the likelihood to the enclosing model."""
        moments = self.instruments * self.residual(b)[:, None]
        options = self._settled[1] | ({"params": b} if self._tails else {})
        self.method.likelihood._node(
            name, None, Arguments(moments, None, None, self.method.design, options)
        )

    def first_stage(self, column: int, excluded: np.ndarray) -> float:
        """Return the robust F statistic of the `excluded` instruments for one covariate."""
        sample, Z = self.conditions.sample, self.instruments

        def sums(residual: np.ndarray) -> np.ndarray:
            return self.conditions.sums(residual)[0, 0]

        bread = np.linalg.inv(np.array([sums(z) for z in Z.T]))
        slopes = bread @ sums(self.covariates[:, column])
        rows = self.conditions.rows(self.covariates[:, column] - Z @ slopes) @ bread
        cov = (sample.weighted(rows).mT @ rows)[0][np.ix_(excluded, excluded)]
        return float(slopes[excluded] @ np.linalg.lstsq(cov, slopes[excluded])[0] / excluded.sum())
