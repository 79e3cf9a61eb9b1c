"""Shapes and group sums that work alike on NumPy arrays and PyTensor variables."""

import math
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import disconnected_grad
from pytensor.graph import Variable
from scipy import sparse

# A NumPy array or a PyTensor variable. They share no type, only their operations.
Array: TypeAlias = Any
Shape: TypeAlias = tuple[Array, ...]  # each length is an integer or a scalar tensor


def namespace(*values: object) -> ModuleType:
    """Return `pytensor.tensor` if any value is symbolic, and NumPy otherwise."""
    return pt if any(isinstance(value, Variable) for value in values) else np


def held_fixed(x: Array) -> Array:
    """Keep derivatives out of a value on which the result does not depend."""
    return disconnected_grad(x) if isinstance(x, Variable) else x


def ratio_or_zero(above: np.ndarray | float, below: np.ndarray) -> np.ndarray:
    """Divide, and give 0 where the divisor is not positive, as for an empty group."""
    return above / np.where(below > 0, below, np.inf)


def static_shape(x: Array) -> tuple[int | None, ...]:
    return x.type.shape if isinstance(x, Variable) else x.shape


def shape_of(x: Array) -> Shape:
    return tuple(x.shape[k] if size is None else size for k, size in enumerate(static_shape(x)))


def solve(matrix: Array, vector: Array) -> Array:
    if static_shape(matrix)[-1] == 1:  # PyTensor 3 would pick a tridiagonal solver, and fail
        return vector / matrix[..., 0]
    if namespace(matrix, vector) is np:
        return np.linalg.solve(matrix, vector[..., None])[..., 0]
    # A general solve would become an LU, whose pivots PyTensor 2 cannot sort under JAX.
    return pt.linalg.solve(matrix, vector, assume_a="sym", b_ndim=1)


def flatten_batch(x: Array, batch: Shape, core_ndim: int) -> Array:
    """Merge the axes before the last `core_ndim` into one: the batch, or length 1."""
    xp, leading = namespace(x, *batch), x.ndim - core_ndim
    if all(size == 1 for size in static_shape(x)[:leading]):
        return (x.squeeze(tuple(range(leading))) if leading else x)[None]
    if len(batch) == 1:
        return x
    core = shape_of(x)[leading:]
    return xp.broadcast_to(x, (*batch, *core)).reshape((math.prod(batch), *core))


def restore_batch(x: Array, batch: Shape) -> Array:
    if not batch:
        return x.squeeze(0)
    return x if len(batch) == 1 else x.reshape((*batch, *shape_of(x)[1:]))


def indicator_matrix(
    codes: np.ndarray, count: int, values: np.ndarray | float = 1.0
) -> sparse.csr_array:
    """Return the (rows, groups) matrix that has each row's value in its group's column."""
    n = len(codes)
    return sparse.csr_array((values * np.ones(n), codes, np.arange(n + 1)), shape=(n, count))


@dataclass(frozen=True)
class Grouping:
    """Moves between axis 1 as rows and axis 1 as groups, given `Problem`'s two fields."""

    codes: Array
    groups: Array

    @classmethod
    def of(cls, codes: np.ndarray, count: int) -> "Grouping":
        return cls(codes.astype(np.int64), np.arange(count, dtype=np.int64))

    @property
    def single(self) -> bool:
        return static_shape(self.codes) == (0,)

    def sum(self, x: Array) -> Array:
        """Add up the rows of each group."""
        if self.single:
            return x.sum(axis=1, keepdims=True)
        batch, _, *rest = shape_of(x)
        shape = (batch, shape_of(self.groups)[0], *rest)
        if namespace(x, self.codes) is pt:
            return pt.zeros(shape, dtype="float64")[:, self.codes].inc(x)
        sums = self.indicators @ x.swapaxes(0, 1).reshape(x.shape[1], -1)
        return sums.reshape(shape[1], batch, *rest).swapaxes(0, 1)

    @cached_property
    def indicators(self) -> sparse.csc_array:
        """The (groups, rows) matrix that adds up each group's rows."""
        return indicator_matrix(self.codes, len(self.groups)).T

    def sum_products(self, a: Array, b: Array) -> Array:
        """Add up the outer products of the rows of each group."""
        if self.single:
            return (a.mT @ b)[:, None]
        if namespace(a, b, self.codes) is np:  # a column at a time, to keep memory linear
            return np.stack([self.sum(a * b[..., [j]]) for j in range(b.shape[-1])], axis=-1)
        return self.sum(a[..., :, None] * b[..., None, :])

    def spread(self, x: Array) -> Array:
        """Give each row its group's entry."""
        return x if self.single else namespace(x, self.codes).take(x, self.codes, axis=1)


class Whitener(OpFromGraph):
    """Map a symmetric, positive definite A to the upper triangular U with U'AU = I.

    It is one Op so that a tape can take it in one step.
    """

    @classmethod
    def of(cls, matrix: Variable) -> Variable:
        given = matrix.type()
        root = pt.linalg.cholesky(given)
        inverse = pt.linalg.solve_triangular(root, pt.eye(given.shape[0]), lower=True)
        return cls([given], [inverse.T], inline=True)(matrix)


@dataclass(frozen=True, eq=False)
class Splines:
    """A cubic spline for each of G groups, with its own knots, and straight beyond them."""

    knots: np.ndarray  # (G, K), increasing
    pieces: np.ndarray  # (G, K + 1, 5): where each piece starts, and its four coefficients

    @classmethod
    def through(cls, knots: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> "Splines":
        """Return Hermite's splines, which have these values and slopes at the knots."""
        width = np.diff(knots)
        secant = np.diff(values) / width
        left = slopes[:, :-1]
        right = slopes[:, 1:]
        quadratic = (3 * secant - 2 * left - right) / width
        cubic = (left + right - 2 * secant) / width**2
        # The straight piece below the first knot starts there too, and runs backward.
        straight = [np.hstack([x[:, :1], x]) for x in (knots, values, slopes)]
        curved = [np.pad(x, ((0, 0), (1, 1))) for x in (quadratic, cubic)]
        return cls(knots, np.stack([*straight, *curved], axis=-1))

    def __call__(self, x: Array) -> Array:
        """Evaluate each group's function at its entry of x, which has shape (..., G)."""
        groups, count = self.knots.shape
        below = (x[..., None, :] > self._by_knot).sum(axis=-2, dtype="int16")
        piece = below + (count + 1) * np.arange(groups)
        columns = list(self._by_column)
        if isinstance(x, Variable):
            columns = list(map(pt.constant, columns))
            columns[1].tag.pieces = self.pieces  # by which a tape knows the last step below
        start, constant, linear, quadratic, cubic = (column[piece] for column in columns)
        step = x - start
        return constant + step * (linear + step * (quadratic + step * cubic))

    @cached_property
    def _by_knot(self) -> np.ndarray:
        return self.knots.T.copy()

    @cached_property
    def _by_column(self) -> np.ndarray:
        return self.pieces.reshape(-1, 5).T.copy()
