"""Make conditions that hold over all the rows insensitive to each group's own parameters.

With m a group's moments and a its own parameters, the shared moments s become s - B m, where
B = (Σ ∂s/∂a)(Σ ∂m/∂a)⁻¹. In a linear model that is the regression within groups.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from ..ops.arrays import Grouping
from .least_squares import COMMON, RowFunction, owners_of
from .matrices import square_root, whitener_of
from .roots import Root

_EXPLAINED = 1e-6  # the share of a column that the error of a difference leaves after a projection


class Projection(NamedTuple):
    """What separates the shared conditions from the groups' own, at the pilot θ̂."""

    loadings: np.ndarray  # (G, q, p): B
    kept: np.ndarray  # the columns of s - B m of which something is left
    combinations: np.ndarray  # (j, k): u = combinations @ θ is what they can determine
    profile: np.ndarray  # (k, j): how θ follows u, if the groups' own conditions are to hold
    leverage: np.ndarray  # (N,): of each observation on its group's own parameters
    owners: np.ndarray  # (k,)


def project(
    own: RowFunction, shared: RowFunction, root: Root, groups: Grouping, weights: np.ndarray
) -> Projection:
    """Take the (N, p) `own` and the (N, q) `shared` moments apart, at their joint root."""
    params = root.params
    steps = root.local.axis_steps
    owners = owners_of(own, params, groups.codes)
    whitener = whitener_of(square_root(own(params), weights))

    def white(x: np.ndarray) -> np.ndarray:
        return own(x) @ whitener

    def slope(rows: RowFunction, step: np.ndarray) -> np.ndarray:
        return (rows(params + step) - rows(params - step)) / 2

    def total(x: np.ndarray) -> np.ndarray:
        return groups.sum((weights * x.T).T[None])[0]

    # Step r moves the r-th own parameter of every group at once.
    places = _places_in_groups(owners)
    own_steps = [steps * (places == r) for r in range(places.max() + 1)] or [0 * steps]
    row_slopes = np.stack([slope(white, x) for x in own_steps], axis=-1)
    m_by_a = total(row_slopes)
    s_by_a = total(np.stack([slope(shared, x) for x in own_steps], axis=-1))
    inverse = _pseudo_inverse(m_by_a)
    loadings = s_by_a @ inverse
    loadings += _on_spare_conditions(
        white(params), shared(params), loadings, m_by_a @ inverse, groups, weights
    )

    # As a common parameter moves, the own ones follow it.
    is_own = owners != COMMON
    common_steps = np.diag(steps)[~is_own]
    profile_steps = common_steps.copy()
    for step in profile_steps:
        response = -np.einsum("grp,gp->gr", inverse, total(slope(white, step)))
        step[is_own] = steps[is_own] * response[owners[is_own], places[is_own]]

    def both(x: np.ndarray) -> np.ndarray:
        return (np.sqrt(weights)[:, None] * np.c_[white(x), shared(x) / shared_sizes]).ravel()

    shared_sizes = np.linalg.norm(np.sqrt(weights)[:, None] * shared(params), axis=0)
    shared_sizes[shared_sizes == 0] = 1.0
    changes = np.reshape([slope(both, x) for x in profile_steps], (-1, both(params).size)).T
    determined = _independent(changes, [np.linalg.norm(slope(both, x)) for x in common_steps])
    units = steps[~is_own]
    combinations = np.zeros((len(determined), len(params)))
    in_steps = np.linalg.lstsq(changes[:, determined], changes)[0]
    combinations[:, ~is_own] = units[determined, None] * in_steps / units

    left = shared(params) - np.einsum("nqp,np->nq", loadings[groups.codes], white(params))
    return Projection(
        loadings=loadings @ whitener.T,
        kept=_independent(np.sqrt(weights)[:, None] * left, shared_sizes),
        combinations=combinations,
        profile=profile_steps[determined].T / units[determined],
        leverage=weights * np.einsum("npr,nrp->n", row_slopes, inverse[groups.codes]),
        owners=owners,
    )


def _places_in_groups(owners: np.ndarray) -> np.ndarray:
    """Count each group's own parameters from 0. The common ones get -1."""
    order = np.argsort(owners, kind="stable")
    places = np.empty(len(owners), int)
    places[order] = np.arange(len(owners)) - np.searchsorted(owners[order], owners[order])
    return np.where(owners == COMMON, -1, places)


def _pseudo_inverse(derivatives: np.ndarray) -> np.ndarray:
    """Invert each group's derivatives. A tiny group leaves some of its parameters undetermined."""
    lengths = np.linalg.norm(derivatives, axis=1, keepdims=True)
    lengths[lengths == 0] = 1.0
    return np.linalg.pinv(derivatives / lengths, rtol=_EXPLAINED) / lengths.mT


def _on_spare_conditions(
    own: np.ndarray,
    shared: np.ndarray,
    loadings: np.ndarray,
    used: np.ndarray,
    groups: Grouping,
    weights: np.ndarray,
) -> np.ndarray:
    """Regress s - B m on the conditions that a group has beyond its parameters.

    Those inform the common parameters too, and what they say must not be counted twice.
    """
    unused = np.eye(own.shape[1]) - used
    spare = np.einsum("npr,nr->np", unused[groups.codes], own)
    left = shared - np.einsum("nqp,np->nq", loadings[groups.codes], own)
    weighted = (weights[:, None] * spare)[None]
    variances, axes = np.linalg.eigh(groups.sum_products(weighted, spare[None])[0])
    precisions = 1 / np.where(variances > _EXPLAINED**2, variances, np.inf)
    inverse = axes * precisions[:, None] @ axes.mT
    return groups.sum_products(left[None], weighted)[0] @ inverse @ unused


def _independent(columns: np.ndarray, sizes: np.ndarray | list[np.floating]) -> np.ndarray:
    """List the columns that the others do not explain, given their sizes before a projection."""
    if not columns.shape[1]:
        return np.empty(0, int)
    triangle, order = qr(columns / np.where(sizes, sizes, np.inf), mode="r", pivoting=True)
    return np.sort(order[: np.sum(abs(np.diag(triangle)) > _EXPLAINED)])
