"""Newton's method for all groups at once. `solver.newton` explains each rule."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import while_loop

from .. import tolerances as limits
from ..problem import Form
from ..status import Status
from .hessian import Factor, factorize
from .slots import Point, Slots, evaluate

_RUNNING = -1


def minimize(slots: Slots, todo: Array, limit: Array, solvable: bool) -> tuple[Array, ...]:
    """Return λ, the status, and the number of steps before the last."""

    def take_step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, lam, previous, before, taken = state
        point = evaluate(slots, lam)
        factor = factorize(slots, point)
        step = -factor.solve(point.gradient)
        decrement = jnp.sqrt(abs((point.gradient * step).sum(axis=-1)))
        error = jnp.maximum(decrement, _reach(slots, point, step))
        noise = _rounding_reach(slots, point, factor)
        if solvable:
            noise = jnp.where(point.curvature[-len(todo) :] < limits.LIGHT_SHARE, noise, 0.0)
        stalled = error <= noise
        if slots.normal:
            stalled = decrement <= jnp.where(steps < limits.PLAIN_STEPS, limits.SETTLED, 10.0)
        settled, blurred = error <= limits.SETTLED, noise > limits.SETTLED
        converged = (error <= limits.TOLERANCE) | (settled & (error > previous / 2))

        going = (before == _RUNNING) & jnp.isfinite(error) & ~(blurred & stalled)
        step = jnp.where(going[:, None], step, 0.0)
        bend = jnp.where(going[:, None], _bend_path(slots, point, factor, step), 0.0)
        length = _search_line(slots, lam, point, step, bend, settled | ~going, steps % 3 == 0)
        hopeless = _separates(slots, lam, point.top) & (steps > 0)
        stuck = ~going | (length == 0) | (steps == limit)
        if slots.form == Form.EMPIRICAL:
            hopeless |= blurred & (stuck | converged)
        status = _select(
            [before != _RUNNING, hopeless, converged & ~blurred, stuck | converged],
            [before, Status.NO_SOLUTION.value, Status.CONVERGED.value, Status.NOT_CONVERGED.value],
            _RUNNING,
        )
        lam += length[:, None] * (step + length[:, None] * bend)
        return steps + 1, lam, error, status, taken + (status == _RUNNING)

    status = jnp.where(todo, _RUNNING, Status.NO_SOLUTION.value).astype(int)
    start = (jnp.array(0), jnp.zeros_like(slots.mu), jnp.full(len(todo), jnp.inf), status)
    end = while_loop(lambda state: (state[3] == _RUNNING).any(), take_step, (*start, 0 * status))
    return end[1], end[3], end[4]


def _separates(slots: Slots, lam: Array, top: Array) -> Array:
    if slots.normal:
        return jnp.zeros(len(lam), bool)
    runaway = (abs(lam).max(axis=-1) > 1 / limits.LEAST_PIVOT) & (top < 1)
    separated = (top <= -jnp.maximum(0.0, slots.max(-slots.head_start))) & (lam != 0).any(axis=-1)
    return separated | runaway if slots.form == Form.EMPIRICAL else separated


def _slack(slots: Slots, point: Point) -> Array:
    if slots.form == Form.EMPIRICAL:
        return point.lead
    return 1 + abs(point.top[slots.code] - point.exponent)


def _reach(slots: Slots, point: Point, step: Array) -> Array:
    centered = point.z if slots.form == Form.EMPIRICAL else point.z - point.gradient[slots.code]
    change = abs(slots.project(centered, step))
    if slots.normal:
        change = change.at[-len(step) :].max(_variance_along(slots, step))
    return slots.max(change / _slack(slots, point))


def _rounding_reach(slots: Slots, point: Point, factor: Factor) -> Array:
    def apply(matrices: Array, z: Array) -> Array:
        if len(matrices) == 1:
            return z @ matrices[0].T
        return jnp.einsum("sjk,sk->sj", matrices[slots.code], z)

    magnitude = slots.sum((point.curvature * point.lead)[:, None] * abs(point.z))
    noise = limits.EPSILON * magnitude + limits.UNDERFLOW
    half = apply(factor.inverse_root, point.z)
    change = slots.project(abs(apply(factor.inverse_root.mT, half)), noise)
    return slots.max(change / _slack(slots, point))


def _bend_path(slots: Slots, point: Point, factor: Factor, step: Array) -> Array:
    if not slots.normal:
        return jnp.zeros_like(step)
    rise = point.curvature[-len(step) :] * _variance_along(slots, step) / 2
    return factor.solve(rise[:, None] * (point.gradient - point.z[-len(step) :]))


def _variance_along(slots: Slots, step: Array) -> Array:
    return (jnp.einsum("gjk,gj->gk", slots.root, step) ** 2).sum(axis=-1)


def _search_line(
    slots: Slots, origin: Array, start: Point, step: Array, bend: Array, settled: Array, bold: Array
) -> Array:
    steepness = -(start.gradient * step).sum(axis=-1)
    spread = jnp.sqrt(slots.sum(start.curvature[:, None] * start.z**2))
    terms = 1 + abs(start.objective) + (abs(origin) * spread).sum(axis=-1)
    ceiling = start.objective + 64 * limits.EPSILON * terms

    def try_length(state: tuple[Array, ...]) -> tuple[Array, ...]:
        trial, length, short, long, done = state
        lam = origin + length[:, None] * (step + length[:, None] * bend)
        tangent = step + 2 * length[:, None] * bend
        point = evaluate(slots, lam)
        lower = point.objective <= ceiling
        slope = jnp.where(lower, (point.gradient * tangent).sum(axis=-1), jnp.nan)
        flat = abs(slope) <= limits.FLAT_ENOUGH * steepness
        flat = jnp.where(jnp.isinf(long) & (slope < 0), (trial == 0) & (flat | ~bold), flat)
        flat |= (trial == 0) & (steepness < limits.SLOPE_NOISE) & lower
        done |= flat | _separates(slots, lam, point.top) | (length == short)
        done |= settled & jnp.isfinite(point.objective)
        short, long = jnp.where(slope < 0, length, short), jnp.where(slope < 0, long, length)
        following = _select(
            [done, trial == limits.MAX_TRIALS, jnp.isinf(long), short == 0, long > 4 * short],
            [
                length,
                short,
                jnp.maximum(2.0, length**2),
                jnp.minimum(0.5, length**2),
                jnp.sqrt(short) * jnp.sqrt(long),
            ],
            (short + long) / 2,
        )
        return trial + 1, following, short, long, done | (trial == limits.MAX_TRIALS)

    ones = jnp.ones_like(steepness)
    first = (jnp.array(0), ones, 0 * ones, jnp.inf * ones, ones < 0)
    return while_loop(lambda state: ~state[4].all(), try_length, first)[1]


def _select(conditions: list[Array], choices: list[Any], default: Any) -> Array:
    """Do as `jnp.select`, which cannot be lowered if 64-bit types are only on locally."""
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        default = jnp.where(condition, choice, default)
    return default
