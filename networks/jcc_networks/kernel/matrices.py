"""Products with sparse matrices, and substitution with LU factors, for all lanes at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jcc_networks.kernel.compiling import compiled, inlined, inner
from jcc_networks.kernel.lanes import (
    LANES,
    Block,
    Lanes,
    full,
    lane_numbers,
    read,
    sqrt,
    write,
    zeros,
)


class Sparse(NamedTuple):
    """A matrix by rows, as SciPy's CSR. Unsigned indices spare Numba a test for negative ones."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.sparray, places: np.ndarray | None = None) -> Sparse:
        """The rows of a CSR matrix or the columns of a CSC one, with index i at ``places[i]``."""
        columns = matrix.indices if places is None else places[matrix.indices]
        starts = matrix.indptr.astype(np.uint32)
        return cls(starts, columns.astype(np.uint32), matrix.data.astype(float))


EMPTY = Sparse.of(sparse.csr_array((0, 0)))


class Triangle(NamedTuple):
    """A triangular matrix: its entries off the diagonal, and the inverses of those on it."""

    rest: Sparse
    inverse_diagonal: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.sparray) -> Triangle:
        """As `Sparse.of`, for a matrix whose whole diagonal is stored."""
        starts, columns, values = Sparse.of(matrix)
        rows = np.arange(len(starts), dtype=np.uint32)
        off = columns != rows[:-1].repeat(np.diff(starts))
        return cls(Sparse(starts - rows, columns[off], values[off]), 1 / values[~off])


@inlined
def dot(matrix: Sparse, row: int, x: Block) -> Lanes:
    """``matrix[row] @ x``."""
    total = full(0.0)
    for entry in range(matrix.starts[row], matrix.starts[row + 1]):
        total += matrix.values[entry] * x[matrix.columns[entry]]
    return total


@inlined
def add_row(matrix: Sparse, row: int, factor: Lanes, x: Block) -> None:
    """``x += factor * matrix[row]``."""
    for entry in range(matrix.starts[row], matrix.starts[row + 1]):
        x[matrix.columns[entry]] += matrix.values[entry] * factor


@inner
def substitute(triangle: Triangle, x: Block, backwards: bool) -> None:
    """Solve in place: forwards with a lower triangle, or backwards with an upper one."""
    size = len(triangle.inverse_diagonal)
    for count in range(size):
        row = size - 1 - count if backwards else count
        x[row] = (x[row] - dot(triangle.rest, row, x)) * triangle.inverse_diagonal[row]


@compiled
def inverse_between(
    left: Sparse, lower: Triangle, upper: Triangle, right: Sparse, result: np.ndarray
) -> None:
    """``left @ inv(lower @ upper) @ right.T``, into a result whose columns fill whole lanes."""
    columns = len(right.starts) - 1
    for first in range(0, columns, LANES):
        x = zeros(len(lower.inverse_diagonal))
        for lane in range(min(LANES, columns - first)):
            add_row(right, first + lane, lane_numbers() == lane, x)
        substitute(lower, x, False)
        substitute(upper, x, True)
        for row in range(len(result)):
            write(result, row, first, dot(left, row, x))


@compiled
def magnitudes(matrix: Sparse, x: np.ndarray, result: np.ndarray) -> None:
    """The magnitudes of ``matrix @ x``, which has the real parts above the imaginary ones."""
    count = len(result)
    for row in range(count):
        for first in range(0, result.shape[1], LANES):
            square = full(0.0)
            for part in (row, count + row):
                total = full(0.0)
                for entry in range(matrix.starts[part], matrix.starts[part + 1]):
                    total += matrix.values[entry] * read(x, matrix.columns[entry], first)
                square += total * total
            write(result, row, first, sqrt(square))
