"""The tables in which one group is solved, and the linear algebra on them.

A *point* is a row, an atom, or the normal part at its tilted mean: anything that receives
probability.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from . import problem as problems
from .compiler import compiled, inlined
from .problem import Form, Problem
from .simd import WIDTH, Lanes, absolute, fill, largest, layout, load, maximum, store, total
from .tolerances import SOUND_PIVOT

# Dense linear algebra on tables that have one line per moment.
#
# A table's lines are read up to `end`, a multiple of the lane width. Triangular
# factors are lower triangular.

_BLOCK = 64 * WIDTH  # this much of every line stays in cache while it is reused


@inlined
def dot(a: np.ndarray, b: np.ndarray) -> float:
    result = 0.0
    for k in range(len(a)):
        result += a[k] * b[k]
    return result


@inlined
def long_dot(a: np.ndarray, b: np.ndarray, end: int) -> float:
    result = fill(0.0)
    for i in range(0, end, WIDTH):
        result += load(a, i) * load(b, i)
    return total(result)


@inlined
def project(table: np.ndarray, coefficients: np.ndarray, start: int) -> Lanes:
    """Return ``coefficients @ table[:, start : start + WIDTH]``."""
    result = fill(0.0)
    for k in range(len(coefficients)):
        result += coefficients[k] * load(table[k], start)
    return result


@inlined
def combine(table: np.ndarray, coefficients: np.ndarray, end: int, out: np.ndarray) -> None:
    """Set ``out = coefficients @ table``."""
    for i in range(0, end, WIDTH):
        store(out, i, project(table, coefficients, i))


@compiled
def gram(table: np.ndarray, weights: np.ndarray, end: int, out: np.ndarray) -> None:
    """Set the lower triangle of ``out = (table * weights) @ table.T``.

    Three lines meet three others at a time, so that nine sums stay in registers.
    `out` is padded to a multiple of three, and the padding receives repeats.
    """
    last = len(table) - 1
    for start in range(0, end, _BLOCK):
        for j in range(0, last + 1, 3):
            a0, a1, a2 = table[j], table[min(j + 1, last)], table[min(j + 2, last)]
            for k in range(0, j + 1, 3):
                b0, b1, b2 = table[k], table[min(k + 1, last)], table[min(k + 2, last)]
                s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = fill(0.0)
                for i in range(start, min(start + _BLOCK, end), WIDTH):
                    w = load(weights, i)
                    x0, x1, x2 = w * load(a0, i), w * load(a1, i), w * load(a2, i)
                    y0, y1, y2 = load(b0, i), load(b1, i), load(b2, i)
                    s00, s01, s02 = s00 + x0 * y0, s01 + x0 * y1, s02 + x0 * y2
                    s10, s11, s12 = s10 + x1 * y0, s11 + x1 * y1, s12 + x1 * y2
                    s20, s21, s22 = s20 + x2 * y0, s21 + x2 * y1, s22 + x2 * y2
                _add_three(out[j], k, start == 0, total(s00), total(s01), total(s02))
                _add_three(out[j + 1], k, start == 0, total(s10), total(s11), total(s12))
                _add_three(out[j + 2], k, start == 0, total(s20), total(s21), total(s22))


@inlined
def _add_three(line: np.ndarray, k: int, first: bool, a: float, b: float, c: float) -> None:
    if not first:
        a, b, c = a + line[k], b + line[k + 1], c + line[k + 2]
    line[k], line[k + 1], line[k + 2] = a, b, c


@inlined
def cholesky(matrix: np.ndarray, squares: np.ndarray) -> bool:
    """Factor in place, and tell whether every pivot is sound beside `squares`."""
    for j in range(len(matrix)):
        pivot = matrix[j, j] - dot(matrix[j, :j], matrix[j])
        if not pivot > SOUND_PIVOT * squares[j]:
            return False
        matrix[j, j] = math.sqrt(pivot)
        inverse = 1.0 / matrix[j, j]
        for k in range(j + 1, len(matrix)):
            matrix[k, j] = (matrix[k, j] - dot(matrix[j, :j], matrix[k])) * inverse
    return True


@compiled
def gram_schmidt(table: np.ndarray, end: int, factor: np.ndarray) -> None:
    """Factor ``table @ table.T`` without forming it, destroying `table`.

    This loses half as many digits as Cholesky does, however uneven the entries.
    """
    for j in range(len(factor)):
        length = math.sqrt(long_dot(table[j], table[j], end))
        factor[j, j] = length
        for k in range(j + 1, len(factor)):
            factor[k, j] = 0.0
            if length > 0.0:
                factor[k, j] = long_dot(table[j], table[k], end) / length
                share = factor[k, j] / length
                for i in range(0, end, WIDTH):
                    store(table[k], i, load(table[k], i) - share * load(table[j], i))


@inlined
def solve_lower(factor: np.ndarray, x: np.ndarray) -> None:
    """Replace x by ``inv(factor) @ x``."""
    for j in range(len(x)):
        x[j] = (x[j] - dot(x[:j], factor[j])) / factor[j, j]


@inlined
def solve_upper(factor: np.ndarray, x: np.ndarray) -> None:
    """Replace x by ``inv(factor.T) @ x``."""
    for j in range(len(x) - 1, -1, -1):
        rest = x[j]
        for k in range(j + 1, len(x)):
            rest -= factor[k, j] * x[k]
        x[j] = rest / factor[j, j]


@inlined
def multiply_upper(factor: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """Set ``out = factor.T @ x``."""
    for j in range(len(x)):
        result = 0.0
        for k in range(j, len(x)):
            result += factor[k, j] * x[k]
        out[j] = result


# Scratch memory for one group at a time, allocated once per call.

_MOMENTS, _POINTS, _SIDE = range(3)
Vector = Annotated[np.ndarray, _MOMENTS]
Matrix = Annotated[np.ndarray, _MOMENTS, _MOMENTS]
Line = Annotated[np.ndarray, _POINTS]
Table = Annotated[np.ndarray, _MOMENTS, _POINTS]
Rows = Annotated[np.ndarray, _POINTS, _MOMENTS]


class Workspace:
    """The state of Newton's method.

    The points are the group's rows, then its atoms or the normal part, then padding.
    A point without mass holds zeros. Every field keeps one meaning throughout.
    """

    points: Table
    denominator: Line  # 1 under tilting, 1 + λ'g under EL; follows `points`, as one more line
    mass: Line
    exponent: Line  # λ'g, or K(λ)
    curvature: Line  # weight in the Hessian; times `denominator`, in the gradient
    along_multiplier: Line  # the derivative by a point is this multiple of λ,
    along_adjoint: Line  # plus this multiple of the adjoint
    projection: Line  # adjoint'(point - tilted mean)
    offset: Line  # exponents already reached; only continuation touches it
    stack: Table  # input to Gram-Schmidt, for ill-conditioned problems
    level_gradient: Table  # the rest of the derivative by a point, after a solve by levels

    gram: Annotated[np.ndarray, _SIDE, _SIDE]
    factor: Matrix  # of the Hessian
    root: Matrix  # of Σ
    sigma: Matrix
    pooled_root: Matrix
    pooled_gradient: Matrix

    multiplier: Vector
    origin: Vector  # where the line search started
    step: Vector
    bend: Vector  # the search follows origin + length · step + length² · bend
    gradient: Vector  # of what λ minimises
    sensitivity: Vector  # the log ratio's derivative by λ
    adjoint: Vector  # -H⁻¹ sensitivity
    squares: Vector  # mean square of each column under `curvature`
    mu: Vector
    size: Vector  # largest magnitude in each column; 0 once it is dropped
    unit: Vector  # what each column was multiplied by
    pooled_unit: Vector
    original_mu: Vector  # μ before continuation moved it
    reached: Vector  # λ so far
    first: Vector  # these two are temporaries, which never outlive the function that fills them
    second: Vector


_size, _view = layout(Workspace)


class Group(NamedTuple):
    """What the workspace holds at present."""

    form: int
    place: tuple[int, int]  # which member of the batch, and which of its groups
    rows: int
    atoms: int
    normal: bool  # whether there is a normal part; it is point number `rows`
    end: int  # points in use, with padding
    n: float  # the rows' mass
    total: float  # all mass
    factors: float  # how many the likelihood's product has
    empty: bool  # one of several groups, without data, and so without information


@inlined
def padded(points: int) -> int:
    return (points + WIDTH - 1) // WIDTH * WIDTH


@inlined
def _lengths(points: int, p: int) -> tuple[int, int, int]:
    # An odd number of cache lines, or a table's lines would compete for them.
    return p, (padded(points) + padded(p)) | WIDTH, (p + 3) // 3 * 3


@inlined
def workspace_size(points: int, p: int) -> int:
    return WIDTH + _size(_lengths(points, p))


@inlined
def lay_out(memory: np.ndarray, points: int, p: int) -> Workspace:
    """Divide up the memory, with the lines aligned to cache lines."""
    return _view(memory, -(np.intp(memory.ctypes.data) // 8) % WIDTH, _lengths(points, p))


# Copy one group of a problem into the workspace, checking it on the way.

given, has_auxiliary = inlined(problems.given), inlined(problems.has_auxiliary)


@inlined
def shared(array: np.ndarray, place: tuple[int, int]) -> tuple[int, int]:
    """Index the batch and group axes, either of which may be shared."""
    return min(place[0], array.shape[0] - 1), min(place[1], array.shape[1] - 1)


@inlined
def member(order: np.ndarray, position: int) -> int:
    """Find the row at a position in group order. Without groups, no order is stored."""
    return np.uintp(order[position] if len(order) else position)  # type: ignore[return-value]


@inlined
def load_group(
    work: Workspace, problem: Problem, form: int, place: tuple[int, int], order: np.ndarray, n: int
) -> tuple[Group, bool]:
    """Fill the points with n rows and the atoms, and tell whether all are valid."""
    rows, weights = problem.rows[place[0]], problem.weights[shared(problem.weights, place)[0]]
    atoms = problem.atoms[shared(problem.atoms, place)]
    masses = problem.masses[shared(problem.masses, place)]
    normal, weighted = given(problem).normal, given(problem).weights
    p, m = rows.shape[1], len(masses)
    end = padded(max(1, n + m + normal))  # an empty group still clears one set of lanes

    for k in range(p):
        store(work.points[k], end - WIDTH, fill(0.0))
    for i in range(0, end, WIDTH):
        store(work.denominator, i, fill(1.0))
    store(work.mass, end - WIDTH, fill(0.0))

    count, added, valid = 0.0, 0.0, True
    for i in range(n):
        row = member(order, i)
        weight = weights[row] if weighted else 1.0
        valid &= _set_point(work, i, rows[row], weight)
        count += weight
    for j in range(m):
        valid &= _set_point(work, n + j, atoms[j], masses[j])
        added += masses[j]
    if normal:
        added = problem.tau[shared(problem.tau, place)]
    factors = count + added
    if has_auxiliary(form):
        valid &= added > 0.0
        factors = count + 1.0 if form == Form.FULL else count

    for k in range(p):
        size, probe = fill(0.0), fill(0.0)
        for i in range(0, end, WIDTH):
            size = maximum(size, absolute(load(work.points[k], i)))
            probe += 0.0 * load(work.points[k], i)  # NaN unless the entries are finite
        valid &= total(probe) == 0.0
        work.size[k], work.unit[k] = largest(size), 1.0
    valid &= math.isfinite(count + added)
    empty = count == 0.0 and len(problem.groups) > 1
    return Group(form, place, n, m, normal, end, count, count + added, factors, empty), valid


@inlined
def _set_point(work: Workspace, point: int, values: np.ndarray, mass: float) -> bool:
    work.mass[point] = mass
    for k in range(len(values)):
        work.points[k, point] = values[k] if mass > 0.0 else 0.0
    return mass >= 0.0


@inlined
def tame_units(work: Workspace, group: Group) -> None:
    """Bring extreme columns near 1, so that their squares stay in range.

    Powers of two change no digit. Newton's method needs no other scaling.
    """
    for k in range(len(work.size)):
        if work.size[k] == 0.0:
            work.size[k] = 1.0
        elif not 1e-10 < work.size[k] < 1e10:
            unit = math.ldexp(1.0, min(-math.frexp(work.size[k])[1], 1000))
            work.unit[k] = unit
            work.size[k] *= unit
            for i in range(0, group.end, WIDTH):
                store(work.points[k], i, unit * load(work.points[k], i))


@inlined
def add_multiple(target: np.ndarray, multiple: float, source: np.ndarray) -> None:
    """Add to every entry of the target. The source need not be padded."""
    whole = len(target) // WIDTH * WIDTH
    for i in range(0, whole, WIDTH):
        store(target, i, load(target, i) + multiple * load(source, i))
    for i in range(whole, len(target)):
        target[i] += multiple * source[i]
