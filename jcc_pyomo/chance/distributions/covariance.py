"""Covariance matrices, kept as a diagonal plus a product of factors."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jcc_pyomo.chance.labels import Labels, SharedLabels
from jcc_pyomo.chance.matrices import Matrix, beside, scale_columns
from jcc_pyomo.checks import finite_array

#: Asymmetry or a negative eigenvalue of the correlation matrix that is put down to rounding.
_ROUNDING = 1e-8
#: From this dimension on, it pays to look for a single common factor in a dense matrix.
_LARGE = 32


class FactorCovariance:
    """The covariance ``diag(diagonal) + factors @ factors.T``, never formed in full.

    Parameters
    ----------
    diagonal : array of shape (d,)
        Each entry's own variance.
    factors : array of shape (d, r) or (d,)
        Each entry's loading on r common factors.

    Examples
    --------
    One correlation of 0.6 between all pairs:

    >>> sigma = np.array([1.0, 2.0])
    >>> np.asarray(FactorCovariance(0.4 * sigma**2, np.sqrt(0.6) * sigma)).round(3)
    array([[1. , 1.2],
           [1.2, 4. ]])
    """

    #: The entries' labels, if the arguments had any.
    labels: Labels | None = None

    def __init__(self, diagonal: ArrayLike, factors: ArrayLike) -> None:
        shared = SharedLabels()
        self.diagonal = finite_array("diagonal", shared.vector(diagonal, "diagonal"), 1)
        factors, self.labels = shared.vector(factors, "factors"), shared.labels
        columns = np.reshape(factors, (-1, 1)) if np.ndim(factors) == 1 else factors
        self.factors = finite_array("factors", columns, 2)
        if len(self.factors) != len(self.diagonal):
            raise ValueError(
                f"factors must have one row for each of the {len(self.diagonal)} entries of "
                f"diagonal, got shape {self.factors.shape}."
            )
        if self.diagonal.min() < 0:
            raise ValueError(
                f"diagonal holds variances, which cannot be negative, got {self.diagonal.min()}."
            )

    @cached_property
    def variances(self) -> np.ndarray:
        """The diagonal of the whole matrix."""
        return self.diagonal + np.square(self.factors).sum(axis=1)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(np.diag(self.diagonal) + self.factors @ self.factors.T, dtype=dtype)

    def __repr__(self) -> str:
        return "FactorCovariance(dimension={}, factors={})".format(*self.factors.shape)


def times(cov: FactorCovariance, rows: np.ndarray) -> np.ndarray:
    """``rows @ cov``."""
    return rows @ cov.factors @ cov.factors.T + rows * cov.diagonal


def whiten(cov: FactorCovariance, rows: Matrix) -> Matrix:
    """``rows @ L`` for an L with ``L @ L.T == cov``. Sparse rows stay sparse if L allows it."""
    own = np.flatnonzero(cov.diagonal)
    common = rows @ cov.factors
    if not len(own):
        return common
    return beside(common, scale_columns(rows[:, own], np.sqrt(cov.diagonal[own])))


def colour(cov: FactorCovariance, rows: np.ndarray) -> np.ndarray:
    """``rows @ L.T`` for the L of `whiten`, in the memory order of `rows`."""
    own: Any = np.flatnonzero(cov.diagonal)
    rank = cov.factors.shape[1]
    result = np.empty_like(rows, dtype=float, shape=(len(rows), len(cov.diagonal)))
    np.matmul(rows[:, :rank], cov.factors.T, out=result)
    if len(own):
        own = slice(None) if len(own) == len(cov.diagonal) else own  # a slice is not copied
        result[:, own] += rows[:, rank:] * np.sqrt(cov.diagonal[own])
    return result


def width(cov: FactorCovariance) -> int:
    """The number of columns of the L of `whiten`."""
    return cov.factors.shape[1] + int(np.count_nonzero(cov.diagonal))


def spreads(cov: FactorCovariance, rows: Matrix) -> np.ndarray:
    """The standard deviation of each entry of ``rows @ xi``."""
    return np.sqrt(np.square(rows @ cov.factors).sum(axis=1) + (rows * rows) @ cov.diagonal)


def as_covariance(cov: Any, dimension: int, name: str = "cov") -> FactorCovariance:
    """Check a user's covariance and factorise it. Singular and zero matrices are welcome."""
    factored = isinstance(cov, FactorCovariance)
    matrix = cov if factored else finite_array(name, cov, 2) if np.ndim(cov) != 1 else None
    shape = (len(cov.diagonal),) * 2 if factored else np.shape(cov if matrix is None else matrix)
    if matrix is None or shape != (dimension, dimension):
        raise ValueError(
            f"{name} must have shape ({dimension}, {dimension}) to match the mean, got {shape}. "
            "For independent entries, pass np.diag(variances)."
        )
    return cov if factored else _factorise(np.asarray(matrix), name)


def _factorise(matrix: np.ndarray, name: str) -> FactorCovariance:
    variances = matrix.diagonal()
    # Entries may differ in scale by many orders, so tolerances apply to correlations.
    scale = np.sqrt(np.maximum(variances, 1e-24 * variances.max())) if variances.max() > 0 else 1.0
    correlation = matrix / np.outer(scale, scale)
    asymmetry = np.abs(correlation - correlation.T)
    if asymmetry.max() > _ROUNDING:
        i, j = np.unravel_index(asymmetry.argmax(), matrix.shape)
        raise ValueError(
            f"{name} must be symmetric, but {name}[{i}, {j}] is {matrix[i, j]:g} and "
            f"{name}[{j}, {i}] is {matrix[j, i]:g}."
        )
    if len(matrix) >= _LARGE and (found := _one_factor(matrix, correlation, scale)) is not None:
        return found
    try:
        root = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        if values[0] < -_ROUNDING * max(values[-1], 1.0):
            raise ValueError(
                f"{name} must be positive semidefinite, but it has the eigenvalue "
                f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Check that the variances are not negative "
                "and the correlations are consistent."
            ) from None
        keep = values > 1e-13 * values[-1]
        keep[-1] = True
        root = vectors[:, keep] * np.sqrt(np.maximum(values[keep], 0))
    return FactorCovariance(np.zeros(len(matrix)), root * np.reshape(scale, (-1, 1)))


def _one_factor(
    matrix: np.ndarray, correlation: np.ndarray, scale: np.ndarray | float
) -> FactorCovariance | None:
    """The matrix as a diagonal plus rank one, if that is what it is."""
    shared = correlation - np.diag(correlation.diagonal())
    i, j = np.unravel_index(np.abs(shared).argmax(), shared.shape)
    k = np.abs(shared[i] * shared[j]).argmax()
    loading = np.zeros(len(matrix))
    if shared[i, j] * shared[i, k] * shared[j, k] > 0:
        pivot = np.sqrt(shared[i, j] * shared[i, k] / shared[j, k])
        loading = shared[i] / pivot
        loading[i] = pivot
    rest = correlation - np.outer(loading, loading)
    own = rest.diagonal().copy()
    np.fill_diagonal(rest, 0)
    if np.abs(rest).max() > 1e-12 or own.min() < -1e-12:
        return None
    return FactorCovariance(np.maximum(own, 0) * np.square(scale), loading * scale)
