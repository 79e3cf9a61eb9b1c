"""Newton's method for all groups at once. `solver.newton` explains each rule."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import while_loop
from jax.typing import ArrayLike

from .. import tolerances as limits
from ..problem import Form, Status
from ..tolerances import CONSTANT, EPSILON, LEAST_PIVOT, REDUNDANT

# One member of a batch, as a flat list of points.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Support:
    """The rows, then the atoms, then one point per group for the normal part, if any."""

    z: Array  # (S, p); zero where there is no mass
    mass: Array  # (S,)
    code: Array  # (S,): each point's group
    offset: Array  # (S,): added to the exponents
    mu: Array  # (G, p)
    root: Array  # (G, p, p), with Σ = root @ root.T
    form: Form = field(metadata={"static": True})
    normal: bool = field(metadata={"static": True})

    def sum(self, x: Array) -> Array:
        """Add up within groups, over as many leading points as `x` has."""
        return segment_sum(x, self.code[: len(x)], len(self.mu))

    def max(self, x: Array) -> Array:
        """Find each group's maximum over the points that have mass."""
        x = jnp.where((self.mass > 0).reshape(-1, *[1] * (x.ndim - 1)), x, -jnp.inf)
        return segment_max(x, self.code, len(self.mu))

    def project(self, z: Array, vectors: Array) -> Array:
        """Multiply each point by its group's vector."""
        return (z * vectors[self.code]).sum(axis=-1)

    def restricted(self, active: Array) -> "Support":
        """Zero the columns that are not active."""
        return replace(
            self,
            z=jnp.where(active[self.code], self.z, 0.0),
            mu=jnp.where(active, self.mu, 0.0),
            root=jnp.where(active[..., None], self.root, 0.0),
        )


def segment_sum(x: Array, code: Array, groups: int) -> Array:
    return x.sum(axis=0, keepdims=True) if groups == 1 else jax.ops.segment_sum(x, code, groups)


def segment_max(x: Array, code: Array, groups: int) -> Array:
    return x.max(axis=0, keepdims=True) if groups == 1 else jax.ops.segment_max(x, code, groups)


# What λ minimises, and the log ratio at the minimum, as in `solver.newton`.


class Iterates(NamedTuple):
    """The points as weighed at some λ."""

    z: Array  # with the normal parts at their tilted means
    exponent: Array
    denominator: Array  # 1 under tilting, 1 + λ'g under EL
    curvature: Array  # weight in the Hessian; times `denominator`, the probability
    gradient: Array
    objective: Array  # log(c / total mass); under EL, 0 inside the domain
    top: Array  # at most 0 if λ proves that there is no solution


def locate(support: Support, lam: Array, excess: Array | None = None) -> tuple[Array, Array]:
    """Return the points' positions and exponents. `excess` is added to Σ."""
    z, exponent = support.z, support.project(support.z, lam)
    if support.normal:
        whitened = jnp.einsum("gjk,gj->gk", support.root, lam)
        pull = jnp.einsum("gjk,gk->gj", support.root, whitened)
        quadratic = (whitened**2).sum(axis=-1)
        if excess is not None:
            extra = jnp.einsum("gjk,gk->gj", excess, lam)
            pull, quadratic = pull + extra, quadratic + (lam * extra).sum(axis=-1)
        z = z.at[-len(lam) :].set(support.mu + pull)
        exponent = exponent.at[-len(lam) :].set((lam * support.mu).sum(axis=-1) + quadratic / 2)
    return z, exponent + support.offset


def log_mean_exp(support: Support, exponent: Array) -> tuple[Array, Array, Array]:
    """Return log(c / total mass), each point's share of c, and the top exponent."""
    top = jax.lax.stop_gradient(support.max(exponent))
    tilted = support.mass * jnp.exp(jnp.where(support.mass > 0, exponent - top[support.code], 0.0))
    c, mass = support.sum(tilted), support.sum(support.mass)
    # Near λ = 0 keep the relative accuracy, since n multiplies the error.
    small = support.max(abs(exponent)) < 0.35
    excess = support.sum(support.mass * jnp.expm1(jnp.where(small[support.code], exponent, 0.0)))
    log_c = jnp.where(small, jnp.log1p(excess / mass), top + jnp.log(c / mass))
    return log_c, tilted / c[support.code], top


def reweight(support: Support, z: Array, exponent: Array) -> Iterates:
    """Weigh the support, given their positions and exponents."""
    if support.form == Form.EMPIRICAL:
        denominator, top = 1 + exponent, support.max(-exponent)
        curvature = support.mass / denominator**2 / support.sum(support.mass)[support.code]
        gradient = -support.sum((curvature * denominator)[:, None] * z)
        objective = jnp.where(top < 1, 0.0, jnp.inf)
        return Iterates(z, exponent, denominator, curvature, gradient, objective, top)
    objective, curvature, top = log_mean_exp(support, exponent)
    gradient = support.sum(curvature[:, None] * z)
    return Iterates(z, exponent, jnp.ones_like(exponent), curvature, gradient, objective, top)


def evaluate(support: Support, lam: Array) -> Iterates:
    return reweight(support, *locate(support, lam))


def log_ratio(support: Support, iterate: Iterates, n: int) -> Array:
    """Add up the log ratio at the solution; the first n points are rows."""
    if support.form == Form.EMPIRICAL:
        return -support.sum(support.mass * jnp.log1p(iterate.exponent))
    terms = support.mass * (iterate.exponent - iterate.objective[support.code])
    value = support.sum(terms if support.form == Form.TILTED else terms[:n])
    if support.form == Form.FULL:
        auxiliary = replace(support, mass=support.mass[n:], code=support.code[n:])
        value += log_mean_exp(auxiliary, iterate.exponent[n:])[0] - iterate.objective
    return value


# The Hessian's factor by modified Gram-Schmidt, which also reveals the rank.


class Factor(NamedTuple):
    """A factored matrix H per group: ``inverse_root.T @ inverse_root`` is H's inverse."""

    root: Array  # (G, p, p), lower triangular
    inverse_root: Array
    active: Array  # (G, p): columns that were kept
    constant: Array  # (G,): whether some combination of columns is a nonzero constant

    def solve(self, x: Array) -> Array:
        """Multiply each group's vector by H's inverse."""
        half = jnp.einsum("gjk,gk->gj", self.inverse_root, x)
        return jnp.einsum("gjk,gj->gk", self.inverse_root, half)


def gram_schmidt(stack: Array, code: Array, norms: Array, mean: Array | None = None) -> Factor:
    """Factor each group's ``stack.T @ stack``, whose columns had these uncentred norms.

    Given their `mean`, columns that the earlier ones determine are dropped.
    """
    groups, p = norms.shape

    def eliminate(k: Array, state: tuple[Array, Array, Factor]) -> tuple[Array, Array, Factor]:
        stack, recipe, factor = state  # recipe: what is left of each column, as a combination
        products = segment_sum(stack * stack[:, k, None], code, groups)
        length = jnp.sqrt(products[:, k])
        keep, constant = jnp.ones(groups, bool), factor.constant
        if mean is not None:
            terms = (abs(recipe[:, k]) * norms).sum(axis=-1)
            keep = length + abs((recipe[:, k] * mean).sum(axis=-1)) > REDUNDANT * terms
            constant |= keep & (length <= CONSTANT * terms)
        pivot = jnp.maximum(length, jnp.maximum(EPSILON * norms[:, k], LEAST_PIVOT))
        divisor = jnp.where(length > 0, length, 1.0)[:, None]
        column = jnp.where(keep[:, None] & (jnp.arange(p) >= k), products / divisor, 0.0)
        later = jnp.where(jnp.arange(p) > k, column, 0.0)
        stack -= (later / divisor)[code] * stack[:, k, None]
        factor = Factor(
            factor.root.at[:, :, k].set(column),
            factor.inverse_root.at[:, k].set(recipe[:, k] / pivot[:, None]),
            factor.active.at[:, k].set(keep),
            constant,
        )
        return stack, recipe - (later / pivot[:, None])[..., None] * recipe[:, k, None], factor

    identity = jnp.broadcast_to(jnp.eye(p), (groups, p, p))
    start = Factor(identity, identity, jnp.ones((groups, p), bool), jnp.zeros(groups, bool))
    return jax.lax.fori_loop(0, p, eliminate, (stack, identity, start))[2]


def deviations(z: Array, shares: Array, code: Array, groups: int) -> Array:
    """Centre within groups, twice, or the mean's rounding error would pass for spread."""
    for _ in range(2):
        z = z - segment_sum(shares[:, None] * z, code, groups)[code]
    return z


def factorize(support: Support, iterate: Iterates, check_rank: bool = False) -> Factor:
    (groups, p), z, code = support.mu.shape, iterate.z, support.code
    squares = support.sum(iterate.curvature[:, None] * z**2)
    if support.form != Form.EMPIRICAL:
        z = deviations(z, iterate.curvature, code, groups)
    stack = jnp.sqrt(iterate.curvature)[:, None] * z
    if support.normal:
        spread = jnp.sqrt(iterate.curvature[-groups:])[:, None, None] * support.root.mT
        squares += (spread**2).sum(axis=1)
        stack = jnp.concatenate([stack, spread.reshape(-1, p)])
        code = jnp.concatenate([code, jnp.repeat(jnp.arange(groups), p)])
    return gram_schmidt(stack, code, jnp.sqrt(squares), iterate.gradient if check_rank else None)


# The steps.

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
    runaway = (abs(lam).max(axis=-1) > 1 / LEAST_PIVOT) & (top < 1)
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
    noise = EPSILON * magnitude + limits.UNDERFLOW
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
    ceiling = start.objective + 64 * EPSILON * terms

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
