"""One term such as ``(1 + x | group)``: its columns, its prior, and draws for new groups.

A group's effects are u = L e, where LL' is their covariance, and the entries of e are independent
variables of variance 1, each with a `Shape`.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ...posterior.naming import label
from ..draws import Draws
from ..groups import Groups
from ..priors import WIDTH, Priors, describe_prior, draws_from, register, variable_name
from .tails import NORMAL, Shape

_LKJ = 1.0  # uniform. Shrinking the centred columns' correlation would inflate the intercept's sd.
_RESERVED = {"chain", "draw", "term", "default_term", "beta", "beta_scaled"}
_RESERVED |= {"fit", "within", "tau", "whitened", "whitened_density"}


class Column(NamedTuple):
    """One effect's column in the linear predictor: a value for each row, in its group."""

    codes: np.ndarray
    n_groups: int
    values: np.ndarray


def dimension_for(name: str) -> str:
    """Name a dimension after a column, unless PyMC, ArviZ or the model has that name already."""
    return f"{name}_level" if name in _RESERVED else variable_name(name)


@dataclass(eq=False)
class Varying:
    """Effects that vary together between groups."""

    groups: Groups
    terms: list[str]  # "1" for the intercept
    values: np.ndarray  # (n, q)

    def choose_priors(self, priors: Priors, spread: float) -> None:
        """Take the user's priors, and scale the others by the response's `spread`."""
        keys = [f"{term}|{self.groups.name}" for term in self.terms]
        self._sd_priors = [priors.find(f"{key}_sigma", key) for key in keys]
        self._correlation_priors = {
            pair: priors.find(self._correlation_name(*pair)) for pair in self._pairs
        }
        self.shapes = _given_shapes(priors, keys)  # if none, they are estimated later
        for pair, prior in self._correlation_priors.items():
            _require_a_correlation(prior, self._correlation_name(*pair))

        # The default priors are for the intercept at the covariates' means, as the fixed ones are.
        self.centers = np.zeros(len(self.terms))
        given = [self._sd_priors[0], *self._correlation_priors.values()]
        if self.terms[0] == "1" and all(x is None for x in given):
            self.centers[1:] = self.values[:, 1:].mean(axis=0)
        sizes = np.sqrt(np.mean((self.values - self.centers) ** 2, axis=0))
        self._default_sds = WIDTH * spread / sizes

    @cached_property
    def names(self) -> list[str]:
        """The name of each effect's variable."""
        return [variable_name(f"{term}|{self.groups.name}") for term in self.terms]

    @property
    def dimension(self) -> str:
        """The name of the groups' dimension."""
        return dimension_for(self.groups.name)

    @property
    def columns(self) -> list[Column]:
        """The centred columns, whose effects are the ones that are sampled."""
        centered = self.values - self.centers
        return [Column(self.groups.codes, len(self.groups), z) for z in centered.T]

    @property
    def to_original(self) -> np.ndarray:
        """The matrix that turns the centred columns' effects into the original columns'."""
        matrix = np.eye(len(self.terms))
        matrix[0] -= self.centers
        return matrix

    def summarized(self) -> list[str]:
        """Name the standard deviations and the correlations."""
        correlations = [self._correlation_name(*pair) for pair in self._pairs]
        return [f"{name}_sigma" for name in self.names] + correlations

    def initial_values(self, sds: np.ndarray) -> dict[str, np.ndarray]:
        """Start the offsets at zero, and the sds that have default priors at these values."""
        values = {f"{name}_offset": np.zeros(len(self.groups)) for name in self.names}
        for k, prior in enumerate(self._sd_priors):
            if prior is None:
                values[self._sampled_sd_name(k)] = sds[k]
        return values

    def add_hyperparameters(self) -> list[list[TensorVariable]]:
        """Add the sds and the correlations to the enclosing model. Return the rows of L."""
        sds = [self._add_sd(k) for k in range(len(self.terms))]
        partial = {pair: self._add_partial_correlation(*pair) for pair in self._pairs}
        factor = []
        for k, sd in enumerate(sds):
            row = []
            unexplained = sd
            for j in range(k):
                row.append(unexplained * partial[j, k])
                unexplained = unexplained * pt.sqrt(1 - partial[j, k] ** 2)
            factor.append([*row, unexplained])
        self._add_reported(factor)

        return factor

    def add_effects(self, centered: list[TensorVariable]) -> None:
        """Record the effects of the original columns."""
        intercept = centered[0]
        for center, slope in zip(self.centers, centered, strict=True):
            if center:
                intercept = intercept - center * slope
        for name, effect in zip(self.names, [intercept, *centered[1:]], strict=True):
            pm.Deterministic(name, effect, dims=self.dimension)

    def new_effects(
        self, draws: Draws, run: slice, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw (draws, count, q) effects for groups that have no sample."""
        sds = np.column_stack([draws[f"{name}_sigma"][run] for name in self.names])
        correlations = np.tile(np.eye(len(self.terms)), (len(sds), 1, 1))
        for j, k in self._pairs:
            correlations[:, j, k] = correlations[:, k, j] = draws[self._correlation_name(j, k)][run]
        # A QR gives the centred columns' triangular factor without squaring a condition number.
        root = np.linalg.inv(self.to_original) @ (sds[..., None] * np.linalg.cholesky(correlations))
        triangle = np.linalg.qr(root.mT, mode="r")
        factor = self.to_original @ (triangle.mT * np.sign(np.diagonal(triangle, 0, 1, 2))[:, None])

        shapes = [NORMAL] * len(self.terms) if draws.format == 2 else self.shapes  # as they were
        standardized = np.stack([shape.draw(rng, (len(sds), count)) for shape in shapes], axis=-1)
        return standardized @ factor.mT

    def describe_priors(self) -> dict[str, str]:
        """Write out each prior, in the data's units."""
        lines = {}
        for name, given, default in zip(
            self.names, self._sd_priors, self._default_sds, strict=True
        ):
            lines[f"{name}_sigma"] = _described(given, f"HalfNormal({default:.4g})")
        for pair, given in self._correlation_priors.items():
            lines[self._correlation_name(*pair)] = _described(given, f"LKJ({_LKJ:g})")
        if self.centers.any():
            lines[f"{self.names[0]}_sigma"] += " with the covariates at their means"
        return lines | {f"{x}_nu": str(y) for x, y in zip(self.names, self.shapes, strict=True)}

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self.terms)), 2))

    def _correlation_name(self, j: int, k: int) -> str:
        return variable_name(f"{self.terms[j]},{self.terms[k]}|{self.groups.name}_corr")

    def _sampled_sd_name(self, k: int) -> str:
        centered = k == 0 and self.centers.any()
        return f"{self.names[k]}_sigma" + ("_centered" if centered else "")

    def _add_sd(self, k: int) -> TensorVariable:
        name = self._sampled_sd_name(k)
        if self._sd_priors[k] is not None:
            return register(name, self._sd_priors[k])
        return label(pm.HalfNormal(name, self._default_sds[k]), f"{self.names[k]}_sigma")

    def _add_partial_correlation(self, j: int, k: int) -> TensorVariable:
        """Add the correlation of effects j and k, given those before j."""
        name = self._correlation_name(j, k)
        given = self._correlation_priors[j, k]
        if given is not None:
            return label(register(f"{name}_partial", given), name)
        shape = _LKJ + (len(self.terms) - 2 - j) / 2  # these betas make up the LKJ distribution
        return 2 * label(pm.Beta(f"{name}_partial", shape, shape), name) - 1

    def _add_reported(self, factor: list[list[TensorVariable]]) -> None:
        """Record the correlations, and the intercept's sd where the covariates are zero."""
        if not self._pairs:
            return
        q = len(self.terms)
        padded = pt.stack([pt.stack([*row, *np.zeros(q - len(row))]) for row in factor])
        original = pt.sum(self.to_original[:, :, None] * padded, axis=1)
        sds = pt.sqrt(pt.sum(original**2, axis=1))
        if self.centers.any():
            pm.Deterministic(f"{self.names[0]}_sigma", sds[0])
        for j, k in self._pairs:
            covariance = pt.sum(original[j] * original[k])
            pm.Deterministic(self._correlation_name(j, k), covariance / (sds[j] * sds[k]))


def _described(given: TensorVariable | None, default: str) -> str:
    return default if given is None else describe_prior(given)


def _given_shapes(priors: Priors, keys: list[str]) -> list[Any]:
    shapes: list[Any] = []
    for key in keys:
        nu = priors.find(f"{key}_nu", number=True)
        if nu is not None and not nu > 2:
            raise ValueError(f"'{key}_nu' must be above 2, or the effects would have no sd.")
        shapes.append(None if nu is None else Shape(nu, nu))
    return shapes


def _require_a_correlation(prior: TensorVariable | None, name: str) -> None:
    if prior is None:
        return
    if abs(draws_from(prior)).max() > 1:
        raise ValueError(
            f"The prior for '{name}' must lie between -1 and 1. Truncate it, as with "
            "pm.Truncated.dist."
        )
