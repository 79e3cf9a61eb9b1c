"""Newton's method for all groups at once. `numba.newton` explains each rule."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import while_loop
from jax.typing import ArrayLike

from .. import tolerances as limits
from ..problem import Form
from ..status import Status
from .hessian import Factor, factorize
from .objectives import Iterates, evaluate
from .workspace import Support

_RUNNING = -1


class _Progress(NamedTuple):
    steps: Array
    multiplier: Array
    error: Array
    status: Array
    taken: Array  # steps by each group


class _Trial(NamedTuple):
    number: Array
    length: Array
    short: Array  # the longest length known to fall short
    long: Array  # the shortest length known to overshoot
    done: Array


def minimize(support: Support, todo: Array, limit: Array, solvable: bool) -> tuple[Array, ...]:
    """Return λ, the status, and the number of steps before the last."""

    def take_step(state: _Progress) -> _Progress:
        steps, lam, previous, before, taken = state
        iterate = evaluate(support, lam)
        factor = factorize(support, iterate)
        step = -factor.solve(iterate.gradient)
        decrement = jnp.sqrt(abs((iterate.gradient * step).sum(axis=-1)))
        error = jnp.maximum(decrement, _reach(support, iterate, step))
        noise = _rounding_reach(support, iterate, factor)
        if solvable:
            noise = jnp.where(iterate.curvature[-len(todo) :] < limits.LIGHT_SHARE, noise, 0.0)
        stalled = error <= noise
        if support.normal:
            stalled = decrement <= jnp.where(steps < limits.PLAIN_STEPS, limits.SETTLED, 10.0)
        settled, blurred = error <= limits.SETTLED, noise > limits.SETTLED
        converged = (error <= limits.TOLERANCE) | (settled & (error > previous / 2))

        going = (before == _RUNNING) & jnp.isfinite(error) & ~(blurred & stalled)
        step = jnp.where(going[:, None], step, 0.0)
        bend = jnp.where(going[:, None], _bend_path(support, iterate, factor, step), 0.0)
        length = _search_line(support, lam, iterate, step, bend, settled | ~going, steps % 3 == 0)
        hopeless = _separates(support, lam, iterate.top) & (steps > 0)
        stuck = ~going | (length == 0) | (steps == limit)
        if support.form == Form.EMPIRICAL:
            hopeless |= blurred & (stuck | converged)
        status = _select(
            [before != _RUNNING, hopeless, converged & ~blurred, stuck | converged],
            [before, Status.NO_SOLUTION.value, Status.CONVERGED.value, Status.NOT_CONVERGED.value],
            _RUNNING,
        )
        lam += length[:, None] * (step + length[:, None] * bend)
        return _Progress(steps + 1, lam, error, status, taken + (status == _RUNNING))

    status = jnp.where(todo, _RUNNING, Status.NO_SOLUTION.value).astype(int)
    start = _Progress(
        jnp.array(0), jnp.zeros_like(support.mu), jnp.full(len(todo), jnp.inf), status, 0 * status
    )
    end = while_loop(lambda state: (state.status == _RUNNING).any(), take_step, start)
    return end.multiplier, end.status, end.taken


def _separates(support: Support, lam: Array, top: Array) -> Array:
    if support.normal:
        return jnp.zeros(len(lam), bool)
    runaway = (abs(lam).max(axis=-1) > 1 / limits.LEAST_PIVOT) & (top < 1)
    separated = (top <= -jnp.maximum(0.0, support.max(-support.offset))) & (lam != 0).any(axis=-1)
    return separated | runaway if support.form == Form.EMPIRICAL else separated


def _slack(support: Support, iterate: Iterates) -> Array:
    if support.form == Form.EMPIRICAL:
        return iterate.denominator
    return 1 + abs(iterate.top[support.code] - iterate.exponent)


def _reach(support: Support, iterate: Iterates, step: Array) -> Array:
    centered = (
        iterate.z if support.form == Form.EMPIRICAL else iterate.z - iterate.gradient[support.code]
    )
    change = abs(support.project(centered, step))
    if support.normal:
        change = change.at[-len(step) :].max(_variance_along(support, step))
    return support.max(change / _slack(support, iterate))


def _rounding_reach(support: Support, iterate: Iterates, factor: Factor) -> Array:
    def apply(matrices: Array, z: Array) -> Array:
        if len(matrices) == 1:
            return z @ matrices[0].T
        return jnp.einsum("sjk,sk->sj", matrices[support.code], z)

    magnitude = support.sum((iterate.curvature * iterate.denominator)[:, None] * abs(iterate.z))
    noise = limits.EPSILON * magnitude + limits.UNDERFLOW
    half = apply(factor.inverse_root, iterate.z)
    change = support.project(abs(apply(factor.inverse_root.mT, half)), noise)
    return support.max(change / _slack(support, iterate))


def _bend_path(support: Support, iterate: Iterates, factor: Factor, step: Array) -> Array:
    if not support.normal:
        return jnp.zeros_like(step)
    rise = iterate.curvature[-len(step) :] * _variance_along(support, step) / 2
    return factor.solve(rise[:, None] * (iterate.gradient - iterate.z[-len(step) :]))


def _variance_along(support: Support, step: Array) -> Array:
    return (jnp.einsum("gjk,gj->gk", support.root, step) ** 2).sum(axis=-1)


def _search_line(
    support: Support,
    origin: Array,
    start: Iterates,
    step: Array,
    bend: Array,
    settled: Array,
    extrapolate: Array,
) -> Array:
    steepness = -(start.gradient * step).sum(axis=-1)
    spread = jnp.sqrt(support.sum(start.curvature[:, None] * start.z**2))
    terms = 1 + abs(start.objective) + (abs(origin) * spread).sum(axis=-1)
    ceiling = start.objective + 64 * limits.EPSILON * terms

    def try_length(state: _Trial) -> _Trial:
        trial, length, short, long, done = state
        lam = origin + length[:, None] * (step + length[:, None] * bend)
        tangent = step + 2 * length[:, None] * bend
        iterate = evaluate(support, lam)
        lower = iterate.objective <= ceiling
        slope = jnp.where(lower, (iterate.gradient * tangent).sum(axis=-1), jnp.nan)
        flat = abs(slope) <= limits.FLAT_ENOUGH * steepness
        flat = jnp.where(jnp.isinf(long) & (slope < 0), (trial == 0) & (flat | ~extrapolate), flat)
        flat |= (trial == 0) & (steepness < limits.SLOPE_NOISE) & lower
        done |= flat | _separates(support, lam, iterate.top) | (length == short)
        done |= settled & jnp.isfinite(iterate.objective)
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
        return _Trial(trial + 1, following, short, long, done | (trial == limits.MAX_TRIALS))

    ones = jnp.ones_like(steepness)
    first = _Trial(jnp.array(0), ones, 0 * ones, jnp.inf * ones, ones < 0)
    return while_loop(lambda state: ~state.done.all(), try_length, first).length


def _select(conditions: list[Array], choices: list[ArrayLike], default: ArrayLike) -> Array:
    """Do as `jnp.select`, which cannot be lowered if 64-bit types are only on locally."""
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        default = jnp.where(condition, choice, default)
    return default
