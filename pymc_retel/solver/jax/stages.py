"""Plain steps, then annealing, then levels, as in `solver.annealing` and `solver.levels`.

One loop serves all three, so that Newton's method is compiled once.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import tolerances as limits
from ..problem import Form
from ..status import Status
from .grading import Grading, grade, no_grading, separates
from .newton import minimize
from .slots import Slots, locate

_PLAIN, _WARM, _GRADED = range(3)


class Outcome(NamedTuple):
    """Where the search ended. The exponents are measured from `shift`."""

    multiplier: Array
    converged: Array
    heat: Array
    shift: Array
    z: Array
    exponent: Array
    grading: Grading


class _Progress(NamedTuple):
    """Each group's next stage."""

    todo: Array
    phase: Array
    heat: Array
    origin: Array
    end: Array  # of the last level solved
    moved: Array  # whether a level has moved λ in this sweep
    spent: Array  # steps at this heat


def find_multiplier(slots: Slots, active: Array, todo: Array, solvable: bool) -> Outcome:
    """Solve the groups that are to do, in their active columns."""
    slots, zeros, origin = slots.restricted(active), jnp.zeros(len(todo)), 0.0 * active
    start = Outcome(
        origin, todo & False, 1 + zeros, zeros, slots.z, slots.head_start, no_grading(slots)
    )
    if slots.form == Form.EMPIRICAL:
        lam, status, _ = minimize(slots, todo, jnp.array(limits.MAX_STEPS), solvable)
        converged = status == Status.CONVERGED
        return start._replace(multiplier=lam, converged=converged, exponent=locate(slots, lam)[1])
    hottest = jnp.maximum(1.0, _squared_distance(slots)) if slots.normal else 1 + zeros

    def run(state: tuple[_Progress, Outcome]) -> tuple[_Progress, Outcome]:
        now, last = state
        following, new = _run_stage(slots, active, solvable, hottest, now)
        groups, rows = now.todo, now.todo[slots.code]
        of_grading = Grading(groups, groups, groups, rows, rows, rows)
        masks = Outcome(groups, groups, groups, groups, rows, rows, of_grading)
        return following, jax.tree.map(lambda m, a, b: jnp.where(m, a.T, b.T).T, masks, new, last)

    count = jnp.zeros(len(todo), int)
    first = _Progress(todo, count + _PLAIN, 1 + zeros, origin, count, todo & False, count)
    return jax.lax.while_loop(lambda state: state[0].todo.any(), run, (first, start))[1]


def _squared_distance(slots: Slots) -> Array:
    """Measure μ in standard deviations."""
    dropped = jnp.eye(slots.mu.shape[-1]) * (slots.root == 0)
    whitened = jax.scipy.linalg.solve_triangular(
        slots.root + dropped, slots.mu[..., None], lower=True
    )
    return (whitened**2).sum(axis=(-2, -1))


def _run_stage(
    slots: Slots, active: Array, solvable: bool, hottest: Array, now: _Progress
) -> tuple[_Progress, Outcome]:
    plain, warm, graded = (now.phase == phase for phase in (_PLAIN, _WARM, _GRADED))
    slots = replace(slots, root=slots.root * jnp.sqrt(now.heat)[:, None, None])
    z, exponent = locate(slots, now.origin)
    shift, mu = slots.max(exponent), z[-len(plain) :] if slots.normal else slots.mu
    slots = replace(slots, mu=mu, head_start=exponent - shift[slots.code])

    grading = grade(slots, z, active, now.todo & graded)
    level, basis, top, end = _pose_level(slots, grading, now.end, graded)
    limit = jnp.where(warm, limits.WARM_STEPS, limits.PLAIN_STEPS)
    limit = limit if slots.normal else jnp.where(plain, limits.MAX_STEPS, limit)
    lam, status, steps = minimize(level, now.todo, limit, solvable)
    lam, converged = jnp.vecmat(lam, basis), status == Status.CONVERGED
    hopeless = status == Status.NO_SOLUTION
    if not slots.normal:
        hopeless |= separates(slots, grading, now.origin)

    swept = end == (grading.top > -jnp.inf).sum(axis=-1)
    z, exponent = locate(slots, lam)
    change = slots.max(abs(exponent - slots.head_start) / (1 + abs(exponent - top[slots.code])))
    moved = graded & (now.moved | ~converged | (change > limits.STILL))
    solved = jnp.where(graded, swept & ~moved, converged) & ~hopeless
    lowest = shift + jnp.where(graded, top, slots.max(exponent))
    cooled = solved & (now.heat > 1) & (lowest >= -limits.FROZEN)
    cooling = jnp.where(cooled, jnp.minimum(now.heat, limits.COOLING), 1.0)
    spent = jnp.where(cooled, 0, now.spent + steps + 1)
    following = _Progress(
        todo=now.todo & (cooled | (~solved & ~hopeless & (spent < limits.STAGE_STEPS))),
        phase=jnp.where(plain & slots.normal, _WARM, jnp.where(solved, now.phase, _GRADED)),
        heat=jnp.where(plain, hottest, now.heat / cooling),
        origin=cooling[:, None] * (now.origin + jnp.where((solved | graded)[:, None], lam, 0.0)),
        end=jnp.where(graded & ~swept, end, 0),
        moved=moved & ~swept,
        spent=spent,
    )
    return following, Outcome(now.origin + lam, solved, now.heat, shift, z, exponent, grading)


def _pose_level(
    slots: Slots, grading: Grading, done: Array, graded: Array
) -> tuple[Slots, Array, Array, Array]:
    """Return the level after coordinate `done`, its basis, its top and its end.

    For a group that is not graded, that is the whole problem.
    """
    code, groups = slots.code, len(done)
    index = jnp.arange(slots.mu.shape[-1])
    following = jnp.where(index == done[:, None], grading.top, 0.0).sum(axis=-1, keepdims=True)
    ahead = grading.top - following < limits.LEVEL
    top = jnp.where(ahead, grading.top, -jnp.inf).max(axis=-1)
    inside = ahead & (top[:, None] - grading.top < limits.LEVEL)
    basis = jnp.where(graded[:, None, None], inside[..., None] * grading.basis, jnp.eye(len(index)))
    present = ~graded[code] | (grading.reaches & ahead[code]).any(axis=-1)
    z = jnp.where(graded[code, None], inside[code] * grading.coordinates, slots.z)
    level = replace(
        slots,
        z=z,
        mass=present * slots.mass,
        head_start=jnp.where(present, slots.head_start - jnp.where(graded, top, 0.0)[code], 0.0),
        mu=jnp.where(graded[:, None], z[-groups:], slots.mu) if slots.normal else slots.mu,
        root=basis @ slots.root,
    )
    return level, basis, top, (inside * (index + 1)).max(axis=-1)
