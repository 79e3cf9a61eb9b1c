"""What the fast route is given, and how its arrays are laid out."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..lowlevel.lanes import WIDTH
from ..lowlevel.memory import aligned_zeros

PAIR = 2 * WIDTH  # the loops take this many rows or columns at a time
_CHUNK = 4096 * WIDTH  # rows that are whitened at a time, which bounds the memory


class Constants(NamedTuple):
    """All but the residuals ρ. The instruments z are whitened.

    Without a design, the rows are zᵢρᵢ, and the last four fields are empty. With one, there is a
    list of *sums*. Each adds up multiples of some zᵢρᵢ and of earlier sums, and the rows are the
    last n sums plus `blocks`.
    """

    blocks: np.ndarray  # block b holds WIDTH rows of z by columns; a design's padded shifts by rows
    squares: np.ndarray  # the squared length of each zᵢ
    weights: np.ndarray  # the rows' frequencies, or just WIDTH of them if all are equal
    tau: np.ndarray
    cov: np.ndarray
    n: np.ndarray  # the number of rows
    instruments: np.ndarray = np.empty((0, 0))  # with the columns padded to whole pairs of lanes
    starts: np.ndarray = np.empty(0, np.int64)  # of each sum's terms
    sources: np.ndarray = np.empty(0, np.int64)  # of each term: i, or N + the index of a sum
    multiples: np.ndarray = np.empty(0)  # of each term

    def frequencies(self) -> np.ndarray:
        """Return one weight for each row."""
        return np.resize(self.weights, self.n[0])


def for_independent_rows(
    instruments: np.ndarray,
    whitener: np.ndarray,
    weights: np.ndarray | None,
    tau: float,
    cov: np.ndarray,
) -> Constants:
    """Lay out (n, p) instruments."""
    blocks = _to_blocks(instruments, whitener)
    squares = np.einsum("bkw,bkw->bw", blocks, blocks).ravel()
    return _constants(blocks.reshape(len(blocks), -1), squares, weights, tau, cov, len(instruments))


def for_design(
    instruments: np.ndarray,
    whitener: np.ndarray,
    weights: np.ndarray | None,
    tau: float,
    cov: np.ndarray,
    sums: sparse.csr_array,
    shifts: np.ndarray,
) -> Constants:
    """Lay out (N, p) instruments, the multiples in each sum, and the (n, r) whitened shifts."""
    rank = whitener.shape[1]
    padding = (0, 0), (0, -rank % PAIR)
    constants = _constants(np.pad(shifts, padding), np.empty(0), weights, tau, cov, len(shifts))
    return constants._replace(
        instruments=instruments @ np.pad(whitener, padding),
        starts=sums.indptr.astype(np.int64),
        sources=sums.indices.astype(np.int64),
        multiples=sums.data.astype(float),
    )


def _constants(
    blocks: np.ndarray,
    squares: np.ndarray,
    weights: np.ndarray | None,
    tau: float,
    cov: np.ndarray,
    n: int,
) -> Constants:
    if weights is None:
        weights = np.ones(1)
    if np.ptp(weights) == 0:
        weights = np.full(WIDTH, weights[0], float)
    else:
        weights = np.pad(weights.astype(float), (0, -n % PAIR))
    blocks = np.ascontiguousarray(blocks)
    cov = np.ascontiguousarray(cov)
    return Constants(blocks, squares, weights, np.array([tau], float), cov, np.array([n], np.int64))


def _to_blocks(rows: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Whiten rows into an even number of (r, WIDTH) blocks, which zeros fill up."""
    pairs = -(-len(rows) // PAIR)
    rank = whitener.shape[1]
    blocks = aligned_zeros(2 * pairs * rank * WIDTH).reshape(-1, rank, WIDTH)
    for first in range(0, len(rows), _CHUNK):
        white = rows[first : first + _CHUNK] @ whitener
        white = np.pad(white, ((0, -len(white) % WIDTH), (0, 0))).reshape(-1, WIDTH, rank)
        blocks[first // WIDTH :][: len(white)] = white.mT
    return blocks
