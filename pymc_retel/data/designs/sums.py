"""A design's rows as sparse sums. This is speed, and the tests hold it to `Units`' own map."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

Matrix: TypeAlias = sparse.sparray | np.ndarray


class Sums(NamedTuple):
    """Each row is a sum of multiples of observations, of inner sums and of earlier rows.

    An *inner* sum is no row, but saves work that many rows share.
    """

    of_observations: Matrix  # (n, N)
    inner: Matrix | None = None  # (K, N)
    among_inner: Matrix | None = None  # (K, K), strictly lower triangular
    of_inner: Matrix | None = None  # (n, K)
    of_rows: Matrix | None = None  # (n, n), strictly lower triangular

    def matrix(self) -> sparse.csr_array:
        """Return the (K + n, N + K + n) multiples, with the inner sums before the rows."""
        n, observations = self.of_observations.shape
        inner = 0 if self.inner is None else self.inner.shape[0]

        def part(given: Matrix | None, *shape: int) -> sparse.csr_array:
            return sparse.csr_array(shape if given is None else given)

        top = part(self.inner, inner, observations), part(self.among_inner, inner, inner), None
        bottom = self.of_observations, part(self.of_inner, n, inner), part(self.of_rows, n, n)
        matrix = sparse.block_array([top, bottom], format="csr")
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix
