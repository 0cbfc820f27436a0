"""Operations on matrices that are dense when small or full, and sparse otherwise.

A call into scipy.sparse costs as much as a whole small solve, so small matrices avoid it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

#: A NumPy array or a SciPy CSR array.
Matrix = Any

_SMALL = 100_000


def compact(matrix: Matrix) -> Matrix:
    """The matrix in whichever form is cheaper to work with."""
    if not sparse.issparse(matrix):
        return matrix
    size = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if size <= max(_SMALL, 4 * matrix.nnz) else sparse.csr_array(matrix)


def dense(matrix: Matrix) -> np.ndarray:
    """The matrix as a NumPy array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def scale_rows(matrix: Matrix, factors: np.ndarray) -> Matrix:
    """``diag(factors) @ matrix``."""
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    return sparse.diags_array(factors, format="csr") @ matrix


def scale_columns(matrix: Matrix, factors: np.ndarray) -> Matrix:
    """``matrix @ diag(factors)``."""
    if isinstance(matrix, np.ndarray):
        return matrix * factors
    scaled = matrix.copy()
    scaled.data *= factors[matrix.indices]
    return scaled


def weigh(matrix: Matrix, values: np.ndarray, column: np.ndarray) -> Matrix:
    """The matrix with entry (i, p) multiplied by ``values[i, column[p]]``."""
    if isinstance(matrix, np.ndarray):
        return matrix * values[:, column]
    weighed = matrix.copy()
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    weighed.data *= values[row, column[matrix.indices]]
    return weighed


def assemble(shape: tuple[int, int], blocks: Sequence[tuple[int, int, Matrix]]) -> Matrix:
    """A matrix that holds each (top, left, block), and zeros elsewhere. Blocks do not overlap."""
    if len(blocks) == 1 and blocks[0][2].shape == shape:
        return blocks[0][2]
    size = shape[0] * shape[1]
    if size <= _SMALL or size <= 2 * sum(block.size for _, _, block in blocks):
        whole = np.zeros(shape)
        for top, left, block in blocks:
            whole[top : top + block.shape[0], left : left + block.shape[1]] = dense(block)
        return whole
    parts = [(top, left, sparse.coo_array(block)) for top, left, block in blocks]
    data = np.concatenate([np.zeros(0), *(part.data for _, _, part in parts)])
    rows = np.concatenate([np.zeros(0, int), *(part.row + top for top, _, part in parts)])
    columns = np.concatenate([np.zeros(0, int), *(part.col + left for _, left, part in parts)])
    return sparse.csr_array((data, (rows, columns)), shape=shape)


def beside(left: Matrix, right: Matrix) -> Matrix:
    """``[left, right]``."""
    shape = (left.shape[0], left.shape[1] + right.shape[1])
    return assemble(shape, [(0, 0, left), (0, left.shape[1], right)])


def stack(blocks: Sequence[Matrix]) -> Matrix:
    """The blocks, one below the other."""
    if all(isinstance(block, np.ndarray) for block in blocks):
        return np.concatenate(blocks)
    return sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")


def entries(shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray, values: Any) -> Matrix:
    """A matrix with these entries, at distinct places, and zeros elsewhere."""
    if shape[0] * shape[1] > _SMALL:
        return sparse.csr_array((np.broadcast_to(values, len(rows)), (rows, columns)), shape=shape)
    matrix = np.zeros(shape)
    matrix[rows, columns] = values
    return matrix
