"""Rows that are made from the sample and added to it, to bring zero into the hull."""

import numpy as np
from pytensor.tensor import TensorVariable

from ..data import checks
from ..data.covariance import require_covariance
from ..data.designs import Design
from ..data.inputs import Values
from ..data.options import option
from ..data.sample import Sample
from ..ops.arrays import Array, held_fixed, namespace, solve
from ..solver.problem import Problem
from ..solver.solution import Solution
from .base import Dims, Likelihood, explaining_options
from .record import Arguments


class Adjusted(Likelihood):
    """The forms of a likelihood whose one option is `a`."""

    @explaining_options
    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        moments: Values | None = None,
        *,
        a: Values | None = None,
        weights: Values | None = None,
        groups: Values | None = None,
        design: Design | None = None,
        dims: Dims = None,
    ) -> TensorVariable:
        """Add the likelihood to the enclosing model as a Potential, and return that."""
        return cls._node(name, dims, Arguments(moments, weights, groups, design, {"a": a}))

    @classmethod
    @explaining_options
    def log_ratio(
        cls,
        moments: Values,
        *,
        a: Values | None = None,
        weights: Values | None = None,
        groups: Values | None = None,
        design: Design | None = None,
    ) -> TensorVariable:
        """Build the symbolic log ratio, without a model."""
        return cls._graph(Arguments(moments, weights, groups, design, {"a": a}))

    @classmethod
    @explaining_options
    def solve(
        cls,
        moments: Values,
        *,
        a: Values | None = None,
        weights: Values | None = None,
        groups: Values | None = None,
        design: Design | None = None,
    ) -> Solution:
        """Evaluate the likelihood on numbers, and return a `Solution`."""
        return cls._solve(Arguments(moments, weights, groups, design, {"a": a}))


def opposite_mean(sample: Sample, a: Values | None) -> Problem:
    """Add the row -a · mean."""
    if a is None:
        xp = namespace(sample.divisor)
        a = xp.maximum(0.0, xp.log(sample.divisor) / 2)
    else:
        a = option(sample, "a", a, check=checks.positive)
    row = -a[..., None] * sample.average(sample.rows)
    return sample.problem(atoms=row[:, :, None], masses=np.ones((1, 1, 1)))


def balanced_pair(sample: Sample, s: Values) -> Problem:
    """Add a row s standard deviations beyond zero, and its mirror image in the mean."""
    s = option(sample, "s", s, check=checks.positive)
    require_covariance(sample, "use pr.AEL or pr.RETEL", pooled=False)
    mean = sample.average(sample.rows)
    r = s[..., None] * _unit_vector(sample, mean)
    atoms = namespace(r).stack([-r, 2 * mean + r], axis=2)
    return sample.problem(atoms=atoms, masses=np.ones((1, 1, 2)))


def _unit_vector(sample: Sample, mean: Array) -> Array:
    """Scale the mean to Mahalanobis length 1. Zero stays zero: it needs no tilt either way."""
    xp, grouping = namespace(mean), sample.grouping

    def nonzero(x: Array) -> Array:
        return x + (x <= 0)

    centered = sample.rows - grouping.spread(mean)
    unit = held_fixed(nonzero(sample.average(abs(centered))))
    centered = centered / grouping.spread(unit)
    direction = mean / unit
    direction = direction / held_fixed(nonzero(abs(direction).sum(axis=-1, keepdims=True)))
    df = nonzero(sample.count - 1)[..., None]
    cov = grouping.sum_products(sample.weighted(centered), centered) / df[..., None]
    # The ridge admits redundant columns. The length is then written as a maximum over
    # x, so that the error in x enters it only squared.
    ridge = held_fixed(1e-14 * xp.eye(sample.p, dtype="float64") * (1 + cov))
    x = solve(cov + ridge, direction)
    along = (centered * grouping.spread(x)).sum(axis=-1, keepdims=True)
    squared = 2 * (direction * x).sum(axis=-1, keepdims=True)
    squared = squared - grouping.sum(sample.weighted(along**2)) / df
    return unit * direction / xp.sqrt(nonzero(squared))
