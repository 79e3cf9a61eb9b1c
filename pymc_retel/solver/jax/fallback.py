"""Plain steps, then continuation, then levels, as in `solver.fallback`.

One loop serves all three, so that Newton's method is compiled once.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from .. import tolerances as limits
from ..problem import Form, Status
from ..tolerances import LEVEL, REDUNDANT
from .newton import Support, locate, minimize, segment_max

# The level basis of `solver.fallback`, for all groups at once.


class LevelBases(NamedTuple):
    """A basis per group. It is zero for a group that needs none."""

    basis: Array  # (G, p, p): coordinate k of z is basis[k] @ z
    top: Array  # (G, p): the greatest height that reaches each coordinate
    pivot: Array  # (G, p): the point that each coordinate was built from, or one past them
    height: Array  # (S,): the log of each point's weight times its length
    coordinates: Array  # (S, p)
    reaches: Array  # (S, p): false where a coordinate is zero by construction


def build_basis(support: Support, z: Array, active: Array, wanted: Array) -> LevelBases:
    """Run Gram-Schmidt on the points at z in order of weight, as the offsets give it."""
    (groups, p), count = active.shape, len(z)
    code = jnp.concatenate([support.code, jnp.repeat(jnp.arange(groups), p)])
    rest = jnp.concatenate([z, (active[..., None] * jnp.eye(p)).reshape(-1, p)])
    index, square = jnp.arange(len(rest)), (rest**2).sum(axis=-1)
    spread = square[:count].at[-groups:].add((support.root**2).sum(axis=(-2, -1)))
    height = support.offset + jnp.log(support.mass) + jnp.log(spread) / 2
    of_normal = height[-groups:] if support.normal else jnp.full(groups, -jnp.inf)
    heights = jnp.concatenate([height, jnp.repeat(of_normal, p)])
    is_normal = support.normal & (index >= count - groups) & (index < count)

    def add_direction(k: Array, state: tuple[Array, LevelBases]) -> tuple[Array, LevelBases]:
        rest, old = state
        share = (rest**2).sum(axis=-1) / square
        alive = (share > REDUNDANT**2) & wanted[code]
        merit = jnp.where(alive, heights + jnp.log(share), -jnp.inf)
        top = segment_max(jnp.where(alive, heights, -jnp.inf), code, groups)
        best = merit == segment_max(merit, code, groups)[code]
        pivot = segment_max(best * index, code, groups)
        direction = rest[pivot] - jnp.vecmat(jnp.matvec(old.basis, rest[pivot]), old.basis)
        direction /= jnp.linalg.norm(direction, axis=-1, keepdims=True)
        direction = jnp.where(top[:, None] > -jnp.inf, direction, 0.0)
        alive |= is_normal
        along = jnp.where(alive, (rest * direction[code]).sum(axis=-1), 0.0)
        new = direction, top, pivot, None, along[:count], alive[:count]
        fields = [a if b is None else a.at[:, k].set(b) for a, b in zip(old, new, strict=True)]
        return rest - along[:, None] * direction[code], LevelBases(*fields)

    start = rest, no_basis(support)._replace(height=height)
    return jax.lax.fori_loop(0, p * wanted.any(), add_direction, start)[1]


def no_basis(support: Support) -> LevelBases:
    top, pivot = jnp.full_like(support.mu, -jnp.inf), jnp.zeros(support.mu.shape, int)
    zeros = jnp.zeros_like(support.z)
    return LevelBases(jnp.zeros_like(support.root), top, pivot, zeros[:, 0], zeros, zeros > 0)


# The loop.

_PLAIN, _WARM, _BY_LEVELS = range(3)


class Outcomes(NamedTuple):
    """Where the search ended. The exponents are measured from `shift`."""

    multiplier: Array
    converged: Array
    inflation: Array
    shift: Array
    z: Array
    exponent: Array
    levels: LevelBases


class _NextStages(NamedTuple):
    """Each group's next stage."""

    todo: Array
    phase: Array
    inflation: Array
    origin: Array
    end: Array  # of the last level solved
    moved: Array  # whether a level has moved λ in this sweep
    spent: Array  # steps at this inflation


def find_multiplier(support: Support, active: Array, todo: Array, solvable: bool) -> Outcomes:
    """Solve the groups that are to do, in their active columns."""
    support, zeros, origin = support.restricted(active), jnp.zeros(len(todo)), 0.0 * active
    start = Outcomes(
        origin, todo & False, 1 + zeros, zeros, support.z, support.offset, no_basis(support)
    )
    if support.form == Form.EMPIRICAL:
        lam, status, _ = minimize(support, todo, jnp.array(limits.MAX_STEPS), solvable)
        converged = status == Status.CONVERGED
        return start._replace(multiplier=lam, converged=converged, exponent=locate(support, lam)[1])
    widest = jnp.maximum(1.0, _squared_distance(support)) if support.normal else 1 + zeros

    def run(state: tuple[_NextStages, Outcomes]) -> tuple[_NextStages, Outcomes]:
        now, last = state
        following, new = _run_stage(support, active, solvable, widest, now)
        groups, rows = now.todo, now.todo[support.code]
        of_levels = LevelBases(groups, groups, groups, rows, rows, rows)
        masks = Outcomes(groups, groups, groups, groups, rows, rows, of_levels)
        return following, jax.tree.map(lambda m, a, b: jnp.where(m, a.T, b.T).T, masks, new, last)

    count = jnp.zeros(len(todo), int)
    first = _NextStages(todo, count + _PLAIN, 1 + zeros, origin, count, todo & False, count)
    return jax.lax.while_loop(lambda state: state[0].todo.any(), run, (first, start))[1]


def _squared_distance(support: Support) -> Array:
    """Measure μ in standard deviations."""
    dropped = jnp.eye(support.mu.shape[-1]) * (support.root == 0)
    whitened = jax.scipy.linalg.solve_triangular(
        support.root + dropped, support.mu[..., None], lower=True
    )
    return (whitened**2).sum(axis=(-2, -1))


def _run_stage(
    support: Support, active: Array, solvable: bool, widest: Array, now: _NextStages
) -> tuple[_NextStages, Outcomes]:
    plain, warm, by_levels = (now.phase == phase for phase in (_PLAIN, _WARM, _BY_LEVELS))
    support = replace(support, root=support.root * jnp.sqrt(now.inflation)[:, None, None])
    z, exponent = locate(support, now.origin)
    shift, mu = support.max(exponent), z[-len(plain) :] if support.normal else support.mu
    support = replace(support, mu=mu, offset=exponent - shift[support.code])

    levels = build_basis(support, z, active, now.todo & by_levels)
    level, basis, top, end = load_level(support, levels, now.end, by_levels)
    limit = jnp.where(warm, limits.WARM_STEPS, limits.PLAIN_STEPS)
    limit = limit if support.normal else jnp.where(plain, limits.MAX_STEPS, limit)
    lam, status, steps = minimize(level, now.todo, limit, solvable)
    lam, converged = jnp.vecmat(lam, basis), status == Status.CONVERGED
    hopeless = status == Status.NO_SOLUTION
    if not support.normal:
        hopeless |= separates(support, levels, now.origin)

    swept = end == (levels.top > -jnp.inf).sum(axis=-1)
    z, exponent = locate(support, lam)
    change = support.max(abs(exponent - support.offset) / (1 + abs(exponent - top[support.code])))
    moved = by_levels & (now.moved | ~converged | (change > limits.STILL))
    solved = jnp.where(by_levels, swept & ~moved, converged) & ~hopeless
    lowest = shift + jnp.where(by_levels, top, support.max(exponent))
    deflated = solved & (now.inflation > 1) & (lowest >= -limits.LARGEST_EXPONENT)
    deflation = jnp.where(deflated, jnp.minimum(now.inflation, limits.DEFLATION), 1.0)
    spent = jnp.where(deflated, 0, now.spent + steps + 1)
    following = _NextStages(
        todo=now.todo & (deflated | (~solved & ~hopeless & (spent < limits.STAGE_STEPS))),
        phase=jnp.where(plain & support.normal, _WARM, jnp.where(solved, now.phase, _BY_LEVELS)),
        inflation=jnp.where(plain, widest, now.inflation / deflation),
        origin=deflation[:, None]
        * (now.origin + jnp.where((solved | by_levels)[:, None], lam, 0.0)),
        end=jnp.where(by_levels & ~swept, end, 0),
        moved=moved & ~swept,
        spent=spent,
    )
    return following, Outcomes(now.origin + lam, solved, now.inflation, shift, z, exponent, levels)


# One level of a problem, as in `solver.fallback`.


def load_level(
    support: Support, levels: LevelBases, done: Array, by_levels: Array
) -> tuple[Support, Array, Array, Array]:
    """Return the level after coordinate `done`, its basis, its top and its end.

    For a group that is not solved by levels, that is the whole problem.
    """
    code, groups = support.code, len(done)
    index = jnp.arange(support.mu.shape[-1])
    following = jnp.where(index == done[:, None], levels.top, 0.0).sum(axis=-1, keepdims=True)
    ahead = levels.top - following < LEVEL
    top = jnp.where(ahead, levels.top, -jnp.inf).max(axis=-1)
    inside = ahead & (top[:, None] - levels.top < LEVEL)
    basis = jnp.where(
        by_levels[:, None, None], inside[..., None] * levels.basis, jnp.eye(len(index))
    )
    present = ~by_levels[code] | (levels.reaches & ahead[code]).any(axis=-1)
    z = jnp.where(by_levels[code, None], inside[code] * levels.coordinates, support.z)
    level = replace(
        support,
        z=z,
        mass=present * support.mass,
        offset=jnp.where(present, support.offset - jnp.where(by_levels, top, 0.0)[code], 0.0),
        mu=jnp.where(by_levels[:, None], z[-groups:], support.mu) if support.normal else support.mu,
        root=basis @ support.root,
    )
    return level, basis, top, (inside * (index + 1)).max(axis=-1)


def separates(support: Support, levels: LevelBases, lam: Array) -> Array:
    """Tell whether λ's part from some coordinate on lowers every point that it touches."""
    terms = levels.coordinates * jnp.matvec(levels.basis, lam)[support.code]
    change = jax.lax.cumsum(terms, axis=1, reverse=True)
    highest = support.max(jnp.where(levels.reaches, change, -jnp.inf))
    return ((highest > -jnp.inf) & (highest < -1)).any(axis=-1)


# The equations to differentiate at a solution that was found by levels.


def level_equations(support: Support, levels: LevelBases, z: Array, exponent: Array) -> Array:
    """Return the equations of `solver.fallback`, scaled to have a unit Jacobian in λ."""
    basis, code, p = levels.basis, support.code, z.shape[-1]
    height, top = levels.height[:, None], levels.top[code]
    counted = (height > -jnp.inf) & (height <= top + LEVEL)
    excess = jnp.where(counted, exponent[:, None] - jnp.where(counted, top, 0.0), 0.0)
    weights = counted * support.mass[:, None] * jnp.exp(excess)
    sums = support.sum(weights[:, :, None] * z[:, None, :])  # (G, equation, moment)

    unused = jnp.eye(p) * (levels.top == -jnp.inf)[:, None, :]
    fixed, root = stop_gradient(weights), basis @ stop_gradient(support.root)
    products = (fixed * levels.coordinates)[:, :, None] * levels.coordinates[:, None, :]
    jacobian = support.sum(products) + fixed[-len(basis) :, :, None] * (root @ root.mT) + unused

    # The basis turns with the rows that it was built from.
    is_row = (levels.pivot < len(z))[..., None]
    pivots = jnp.where(is_row, levels.coordinates[levels.pivot], jnp.eye(p))
    pivots = jnp.where(unused.any(axis=-1, keepdims=True), unused, pivots)
    moved = is_row * (z - stop_gradient(z))[levels.pivot]
    inverse, of_pivots = jnp.linalg.inv(jnp.stack([jacobian, pivots]))
    turned = basis - (of_pivots @ moved @ basis.mT).mT @ basis
    return jnp.matvec(basis.mT @ inverse, (sums * turned).sum(axis=-1))
