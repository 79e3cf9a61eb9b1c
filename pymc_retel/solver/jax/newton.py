"""Newton's method for all groups at once. `solver.newton` explains each rule."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import while_loop

from .. import tolerances as limits
from ..problem import Form
from ..status import Status
from .hessian import Factor, factorize
from .slots import Point, Slots, evaluate, find_lift, locate

_RUNNING = -1


class Outcome(NamedTuple):
    """Where the search ended. The exponents are measured from `shift`."""

    multiplier: Array
    status: Array
    heat: Array
    shift: Array
    z: Array
    exponent: Array  # with the light slots lifted
    light: Array
    lift: Array


def find_multiplier(slots: Slots, todo: Array, solvable: bool) -> Outcome:
    """Try plain steps from λ = 0, then anneal any normal part that resists them."""
    whitened = jnp.linalg.pinv(slots.root) @ slots.mu[..., None] if slots.normal else slots.root
    hottest = jnp.maximum(1.0, (whitened**2).sum(axis=(-2, -1)))
    code, groups = slots.code, len(todo)

    def run_stage(state: tuple[Any, ...]) -> tuple[Any, ...]:
        stage, todo, heat, reached, last = state
        heated = replace(slots, root=slots.root * jnp.sqrt(heat)[:, None, None], light=last.light)
        z, exponent = locate(heated, reached)
        shift = slots.max(exponent)
        resumed = replace(heated, mu=z[-groups:] if slots.normal else slots.mu)
        resumed = replace(resumed, head_start=exponent - shift[code])
        first_limit = limits.PLAIN_STEPS if slots.normal else limits.MAX_STEPS
        limit = jnp.where(stage == 0, first_limit, limits.STAGE_STEPS)
        lam, status, sticking_out = _minimize(resumed, todo, limit, solvable)
        point, light, lift = evaluate(resumed, lam), last.light, 0 * heat
        again = todo & False
        if slots.normal:
            on_face = (stage > 0) & (status == Status.NO_SOLUTION) & ~light[-groups:]
            lift = find_lift(resumed, locate(resumed, lam)[1])
            terms = (~light * point.curvature)[:, None] * point.z
            balanced = abs(slots.sum(terms)) <= limits.LIGHT_SHARE**0.5 * slots.sum(abs(terms))
            converged = status == Status.CONVERGED
            thawed = (heat > 1) & (shift + point.objective - lift >= -limits.FROZEN)
            again = jnp.where(stage == 0, ~converged, on_face | (thawed & converged))
            converged &= ~light[-groups:] | (balanced.all(axis=-1) & (lift >= 0))
            status = jnp.where(converged, status, Status.NOT_CONVERGED.value)
            light = jnp.where(on_face[code], sticking_out.at[-groups:].set(True), light)
        new = Outcome(reached + lam, status, heat, shift, point.z, point.exponent, light, lift)
        masks = (todo[:, None], todo, todo, todo, todo[code, None], todo[code], todo[code], todo)
        if slots.normal:
            cooling = jnp.where(on_face, 1.0, jnp.minimum(heat, limits.COOLING))
            reached = jnp.where(on_face[:, None], reached, cooling[:, None] * (reached + lam))
            reached = jnp.where(stage == 0, 0.0, reached)
            heat = jnp.where(stage == 0, hottest, heat / cooling)
        return stage + 1, todo & again, heat, reached, Outcome(*map(jnp.where, masks, new, last))

    zeros, origin = jnp.zeros(groups), jnp.zeros_like(slots.mu)
    status = jnp.full(groups, Status.NO_SOLUTION.value, int)
    start = Outcome(origin, status, 1 + zeros, zeros, slots.z, slots.head_start, slots.light, zeros)
    first = (jnp.array(0), todo, 1 + zeros, origin, start)
    return while_loop(lambda state: state[1].any(), run_stage, first)[-1]


def _minimize(slots: Slots, todo: Array, limit: Array, solvable: bool) -> tuple[Array, ...]:
    """Return λ, the status, and which slots stick out where the Hessian vanishes."""

    def take_step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, lam, previous, before, sticking_out = state
        point = evaluate(slots, lam)
        factor = factorize(slots, point)
        step = -factor.solve(point.gradient)
        decrement = jnp.sqrt(abs((point.gradient * step).sum(axis=-1)))
        error = jnp.maximum(decrement, _reach(slots, point, step))
        noise, leverage = _rounding_reach(slots, point, factor)
        if solvable:
            noise = jnp.where(point.curvature[-len(todo) :] < limits.LIGHT_SHARE / 10, noise, 0.0)
        stalled = error <= noise
        if slots.normal:
            stalled = decrement <= jnp.where(steps < limits.PLAIN_STEPS, limits.SETTLED, 10.0)
        marks = ~(leverage <= limits.LIGHT_LEVERAGE)
        sticking_out = jnp.where((before == _RUNNING)[slots.code], marks, sticking_out)
        settled, blurred = error <= limits.SETTLED, noise > limits.SETTLED
        converged = (error <= limits.TOLERANCE) | (settled & (error > previous / 2))

        going = (before == _RUNNING) & jnp.isfinite(error) & ~(blurred & stalled)
        step = jnp.where(going[:, None], step, 0.0)
        length = _search_line(slots, lam, point, step, settled | ~going, steps % 3 == 0)
        hopeless = _separates(slots, lam, point.top) & (steps > 0)
        stuck = ~going | (length == 0) | (steps == limit)
        status = _select(
            [before != _RUNNING, hopeless | (blurred & (stuck | converged)), converged, stuck],
            [before, Status.NO_SOLUTION.value, Status.CONVERGED.value, Status.NOT_CONVERGED.value],
            _RUNNING,
        )
        return steps + 1, lam + length[:, None] * step, error, status, sticking_out

    status = jnp.where(todo, _RUNNING, Status.NO_SOLUTION.value).astype(int)
    start = (jnp.array(0), jnp.zeros_like(slots.mu), jnp.full(len(todo), jnp.inf), status)
    end = while_loop(lambda state: (state[3] == _RUNNING).any(), take_step, (*start, slots.light))
    return end[1], end[3], end[4]


def _separates(slots: Slots, lam: Array, top: Array) -> Array:
    runaway = (abs(lam).max(axis=-1) > 1 / limits.LEAST_PIVOT) & (top < 1)
    separated = ((top <= 0) & (lam != 0).any(axis=-1)) | (runaway & (slots.form == Form.EMPIRICAL))
    return separated & (not slots.normal)


def _slack(slots: Slots, point: Point) -> Array:
    if slots.form == Form.EMPIRICAL:
        return point.lead
    return 1 + abs(point.top[slots.code] - point.exponent)


def _reach(slots: Slots, point: Point, step: Array) -> Array:
    centered = point.z if slots.form == Form.EMPIRICAL else point.z - point.gradient[slots.code]
    change = abs(slots.project(centered, step))
    if slots.normal:
        bend = (jnp.einsum("gjk,gj->gk", slots.root, step) ** 2).sum(axis=-1)
        change = change.at[-len(step) :].max(bend)
    return slots.max(change / _slack(slots, point))


def _rounding_reach(slots: Slots, point: Point, factor: Factor) -> tuple[Array, Array]:
    """Return the reach of rounding, and each slot's leverage."""

    def apply(matrices: Array, z: Array) -> Array:
        if len(matrices) == 1:
            return z @ matrices[0].T
        return jnp.einsum("sjk,sk->sj", matrices[slots.code], z)

    magnitude = slots.sum((point.curvature * point.lead)[:, None] * abs(point.z))
    noise = limits.EPSILON * magnitude + limits.UNDERFLOW
    half = apply(factor.inverse_root, point.z)
    change = slots.project(abs(apply(factor.inverse_root.mT, half)), noise)
    return slots.max(change / _slack(slots, point)), (half**2).sum(axis=-1)


def _search_line(
    slots: Slots, origin: Array, start: Point, step: Array, settled: Array, bold: Array
) -> Array:
    steepness = -(start.gradient * step).sum(axis=-1)
    spread = jnp.sqrt(slots.sum(start.curvature[:, None] * start.z**2))
    terms = 1 + abs(start.objective) + (abs(origin) * spread).sum(axis=-1)
    ceiling = start.objective + 64 * limits.EPSILON * terms

    def try_length(state: tuple[Array, ...]) -> tuple[Array, ...]:
        trial, length, short, long, done = state
        lam = origin + length[:, None] * step
        point = evaluate(slots, lam)
        lower = point.objective <= ceiling
        slope = jnp.where(lower, (point.gradient * step).sum(axis=-1), jnp.nan)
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
