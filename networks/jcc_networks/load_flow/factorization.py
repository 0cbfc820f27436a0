"""A sparse LU factorisation that is quick for many right-hand sides."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from jcc_networks.kernel.lanes import whole_lanes
from jcc_networks.kernel.matrices import Sparse, Triangle, inverse_between


class Factorization:
    """Solves ``matrix @ x = b``. Raises RuntimeError if the matrix is singular.

    In the factors L and U, row i of the matrix is at ``rows[i]`` and column j at ``columns[j]``.
    """

    def __init__(self, matrix: sparse.csc_array) -> None:
        self._lu = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
        self.rows, self.columns = self._lu.perm_r, self._lu.perm_c

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._lu.solve(right)

    @cached_property
    def triangles(self) -> tuple[Triangle, Triangle]:
        """L and U."""
        lower, upper = self._lu.L.tocsr(), self._lu.U.tocsr()
        return Triangle.of(lower, upper=False), Triangle.of(upper, upper=True)

    def between(self, left: sparse.csr_array, right: sparse.csc_array) -> np.ndarray:
        """``left @ inv(matrix) @ right``, by one substitution for each row or for each column."""
        rows, columns = left.shape[0], right.shape[1]
        sides = Sparse.of(left.tocsr(), self.columns), Sparse.of(right.tocsc(), self.rows)
        if 2 * rows < columns:  # which pays for transposing the factors
            result = np.empty((columns, whole_lanes(rows)))
            transposed = Triangle.of(self._lu.U, upper=False), Triangle.of(self._lu.L, upper=True)
            inverse_between(sides[1], *transposed, sides[0], result)
            return result[:, :rows].T
        result = np.empty((rows, whole_lanes(columns)))
        inverse_between(sides[0], *self.triangles, sides[1], result)
        return result[:, :columns]

    def halves(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``left @ inv(U)`` and ``inv(L) @ right``, whose product is `between`.

        On a network both are mostly zeros, where a whole solution has none.
        """
        by_column, by_row = left.T[np.argsort(self.columns)], right[np.argsort(self.rows)]
        lower, upper = self._lu.L, self._lu.U
        return spsolve_triangular(upper.T, by_column).T, spsolve_triangular(lower, by_row)
