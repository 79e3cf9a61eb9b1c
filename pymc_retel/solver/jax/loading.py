"""Turn one member of a batch into points, checking it on the way."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..problem import Form, Problem, given, has_auxiliary
from ..tolerances import LEAST_DF, SYMMETRY
from .hessian import deviations, gram_schmidt
from .workspace import Support, segment_sum

_POWERS = np.ldexp(1.0, np.arange(-1000, 1001))  # exact, which `jnp.exp2` is not


def load(problem: Problem, form: Form) -> tuple[Support, Array, Array, Array, Array]:
    """Return the support, Σ, the columns' units, and which groups are valid and empty.

    Σ is differentiable; the points hold its accurate root, which is not. A group that
    is not valid gets harmless values, so that no NaN can reach a derivative.
    """
    (n, p), groups = problem.rows.shape, len(problem.groups)
    parts_given = given(problem)
    normal, m = parts_given.normal, problem.masses.shape[-1]
    labels = jnp.arange(groups)
    codes = problem.codes if parts_given.codes else jnp.zeros(n, int)
    weights = problem.weights if parts_given.weights else jnp.ones(n)
    parts = [(problem.rows, weights, codes)]
    if parts_given.atoms:
        atoms = jnp.broadcast_to(problem.atoms, (groups, m, p)).reshape(-1, p)
        masses = jnp.broadcast_to(problem.masses, (groups, m)).ravel()
        parts.append((atoms, masses, jnp.repeat(labels, m)))
    if normal:
        mu = problem.mu if parts_given.mu else jnp.zeros(p)
        parts.append((jnp.broadcast_to(mu, (groups, p)), problem.tau + jnp.zeros(groups), labels))
    z, mass, code = (jnp.concatenate(part) for part in zip(*parts, strict=True))

    z = jnp.where(mass[:, None] > 0, z, 0.0)
    sound = (mass >= 0) & jnp.isfinite(mass) & jnp.isfinite(z).all(axis=-1)
    valid = segment_sum(1.0 * ~sound, code, groups) == 0
    rows_valid = sound[:n].all()
    empty = (segment_sum(weights, codes, groups) == 0) & (groups > 1)
    if has_auxiliary(form):
        valid &= segment_sum(mass[n:], code[n:], groups) > 0
    z, mass = jnp.where(sound[:, None], z, 0.0), jnp.where(sound, mass, 1.0)
    count = segment_sum(mass[:n], codes, groups)
    valid &= count > 0

    zeros = jnp.zeros((groups, p, p))
    support = Support(z, mass, code, jnp.zeros_like(mass), zeros[:, 0], zeros, form, normal)
    size, sigma = jnp.maximum(stop_gradient(support.max(abs(z))), 0.0), zeros
    if normal:
        if parts_given.cov:
            cov, root, cov_unit, definite = _given_covariance(problem.cov)
        else:
            cov, root, cov_unit, definite = _pooled_covariance(z[:n], mass[:n], codes, count)
            definite &= rows_valid
        valid &= definite & (problem.scale > 0) & jnp.isfinite(problem.scale)
        size = jnp.maximum(size, abs(root).max(axis=-1) / cov_unit)
    unit = _unit(size)
    support = replace(support, z=z * unit[code], mass=jnp.where(valid[code], mass, 1.0))
    if normal:
        scale = jnp.where(valid, problem.scale, 1.0)[:, None, None]
        ratio = (unit / cov_unit)[..., None]
        sigma = scale * ratio * cov * ratio.mT
        mean = (
            support.sum(support.mass[:n, None] * support.z[:n])
            / jnp.where(valid, count, 1.0)[:, None]
        )
        mu = support.z[-groups:] if parts_given.mu else mean
        support = replace(support, mu=mu, root=stop_gradient(jnp.sqrt(scale) * ratio * root))
    return support, sigma, unit, valid, empty


def _unit(size: Array) -> Array:
    """Find powers of two that bring these sizes near 1."""
    exponent = jnp.clip(jnp.floor(jnp.log2(jnp.where(size > 0, size, 1.0))), -1000, 1000)
    return jnp.asarray(_POWERS)[1000 - exponent.astype(jnp.int32)]


def _given_covariance(cov: Array) -> tuple[Array, Array, Array, Array]:
    fixed = stop_gradient(cov)
    spread = jnp.sqrt(jnp.diagonal(fixed, axis1=-2, axis2=-1))
    symmetric = abs(fixed - fixed.mT) <= SYMMETRY * spread[..., None] * spread[..., None, :]
    root = jnp.linalg.cholesky(fixed)
    definite = (symmetric & jnp.isfinite(root)).all(axis=(-2, -1))
    cov, root = (jnp.where(definite[:, None, None], x, 0.0) for x in (cov, root))
    unit = _unit(abs(root).max(axis=-1))[..., None]
    return unit * (cov + cov.mT) / 2 * unit.mT, unit * root, unit[..., 0], definite


def _pooled_covariance(
    rows: Array, weights: Array, codes: Array, count: Array
) -> tuple[Array, Array, Array, Array]:
    unit = _unit(stop_gradient(abs(rows).max(axis=0)))
    shares = weights / jnp.where(count > 0, count, 1.0)[codes]
    centered = deviations(rows * unit, shares, codes, len(count))
    df = count.sum() - (count > 0).sum()
    weights /= jnp.where(df > 0, df, 1.0)
    stack = stop_gradient(jnp.sqrt(stop_gradient(weights))[:, None] * centered)
    root = gram_schmidt(stack, jnp.zeros_like(codes), jnp.zeros((1, len(unit)))).root
    cov = jnp.einsum("i,ij,ik->jk", weights, centered, centered)
    return cov, root, unit, df > LEAST_DF
