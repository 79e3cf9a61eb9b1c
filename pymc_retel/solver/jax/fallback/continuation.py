"""Plain steps, then continuation, then levels, as in `numba.fallback`.

One loop serves all three, so that Newton's method is compiled once.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ... import tolerances as limits
from ...problem import Form
from ...status import Status
from ..newton import minimize
from ..objectives import locate
from ..workspace import Support
from .basis import LevelBases, build_basis, no_basis
from .levels import load_level, separates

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


class _Stage(NamedTuple):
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

    def run(state: tuple[_Stage, Outcomes]) -> tuple[_Stage, Outcomes]:
        now, last = state
        following, new = _run_stage(support, active, solvable, widest, now)
        groups, rows = now.todo, now.todo[support.code]
        of_levels = LevelBases(groups, groups, groups, rows, rows, rows)
        masks = Outcomes(groups, groups, groups, groups, rows, rows, of_levels)
        return following, jax.tree.map(lambda m, a, b: jnp.where(m, a.T, b.T).T, masks, new, last)

    count = jnp.zeros(len(todo), int)
    first = _Stage(todo, count + _PLAIN, 1 + zeros, origin, count, todo & False, count)
    return jax.lax.while_loop(lambda state: state[0].todo.any(), run, (first, start))[1]


def _squared_distance(support: Support) -> Array:
    """Measure μ in standard deviations."""
    dropped = jnp.eye(support.mu.shape[-1]) * (support.root == 0)
    whitened = jax.scipy.linalg.solve_triangular(
        support.root + dropped, support.mu[..., None], lower=True
    )
    return (whitened**2).sum(axis=(-2, -1))


def _run_stage(
    support: Support, active: Array, solvable: bool, widest: Array, now: _Stage
) -> tuple[_Stage, Outcomes]:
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
    following = _Stage(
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
