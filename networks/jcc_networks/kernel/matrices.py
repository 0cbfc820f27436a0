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
    """A triangular matrix, with its rows and their entries in the order of the substitution.

    A row then needs the one before it last, so the CPU can work on several rows at a time.
    """

    rows: np.ndarray
    rest: Sparse  # the entries off the diagonal
    inverse_diagonal: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.sparray, *, upper: bool) -> Triangle:
        """As `Sparse.of`, for a matrix whose whole diagonal is stored."""
        order = slice(None, None, -1 if upper else 1)
        rows = np.arange(matrix.shape[0], dtype=np.uint32)[order].copy()
        lengths, columns, values = (
            np.diff(matrix.indptr)[order],
            matrix.indices[order],
            matrix.data[order],
        )
        is_off = columns != rows.repeat(lengths)
        starts = np.append(0, np.cumsum(lengths - 1)).astype(np.uint32)
        rest = Sparse(starts, columns[is_off].astype(np.uint32), values[is_off])
        return cls(rows, rest, 1 / values[~is_off])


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
def substitute(triangle: Triangle, x: Block) -> None:
    """Solve in place."""
    for i in range(len(triangle.rows)):
        row = triangle.rows[i]
        x[row] = (x[row] - dot(triangle.rest, i, x)) * triangle.inverse_diagonal[i]


@compiled
def inverse_between(
    left: Sparse, lower: Triangle, upper: Triangle, right: Sparse, result: np.ndarray
) -> None:
    """``left @ inv(lower @ upper) @ right.T``, into a result whose columns fill whole lanes."""
    columns = len(right.starts) - 1
    for first in range(0, columns, LANES):
        x = zeros(len(lower.rows))
        for lane in range(min(LANES, columns - first)):
            add_row(right, first + lane, lane_numbers() == lane, x)
        substitute(lower, x)
        substitute(upper, x)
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


@compiled
def copy_columns(
    source: np.ndarray, taken: np.ndarray, target: np.ndarray, put: np.ndarray
) -> None:
    """``target[:, put] = source[:, taken]``, but along the memory, and so several times faster."""
    for row in range(len(source)):
        for i in range(len(taken)):
            target[row, np.uint64(put[i])] = source[row, np.uint64(taken[i])]
