"""Roots, whiteners and positive parts of covariance matrices."""

import math

import numpy as np

_CHUNK = 2**16  # rows factored at a time, which bounds the memory
_REDUNDANT = 1e-10  # a singular value; that of a cubic in calendar years is still larger


def square_root(rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return R with R'R = Σ wᵢ gᵢgᵢ', without squaring the rows' condition number."""
    if weights is not None:
        rows = np.sqrt(weights)[..., None] * rows
    table = rows.reshape(math.prod(rows.shape[:-1]), rows.shape[-1])
    roots = [np.linalg.qr(table[k : k + _CHUNK], mode="r") for k in range(0, len(table), _CHUNK)]
    if len(roots) == 1:
        return roots[0]
    return np.linalg.qr(np.vstack(roots), mode="r")


def whitener_of(root: np.ndarray) -> np.ndarray:
    """Return a (p, rank) matrix W with W'R'RW = I, which drops redundant columns."""
    lengths = np.linalg.norm(root, axis=0)
    lengths[lengths == 0] = 1.0
    _, singular_values, directions = np.linalg.svd(root / lengths, full_matrices=False)
    kept = singular_values > _REDUNDANT
    return directions[kept].T / singular_values[kept] / lengths[:, None]


def inverse_root(cov: np.ndarray) -> np.ndarray:
    """Return the lower triangular L⁻¹, where LL' is `cov`."""
    return np.linalg.inv(np.linalg.cholesky(cov))


def positive_part(matrix: np.ndarray) -> np.ndarray:
    """Set a symmetric matrix's negative eigenvalues to zero."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0)[..., None, :] @ vectors.mT


def at_least(cov: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Enlarge `cov` in just those directions in which `floor` has the greater variance."""
    root = np.linalg.cholesky(cov)
    relative = np.linalg.solve(root, np.linalg.solve(root, floor).T)
    return cov + root @ positive_part(relative - np.eye(len(cov))) @ root.T
