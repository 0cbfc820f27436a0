"""Constraints held as arrays, added to a compiled model for one solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jcc_solvers.repn.matrices import SMALL, Matrix, sparse

# For NLP solvers a cone is |tail|^2 / head <= head: smooth and convex for a positive head. This
# much is added to the head, so that the apex is an ordinary point and infeasibility is found.
APEX_MARGIN = 2e-9

_EMPTY = np.zeros(0)
_CONE_PARTS = ("head", "head_offset", "tail", "tail_offset")


def _matrix(name: str, given: Any) -> Matrix:
    if not hasattr(given, "toarray"):
        given = np.asarray(given, dtype=float)
    if given.ndim != 2:
        raise ValueError(f"{name} must have two dimensions, got shape {given.shape}")
    if isinstance(given, np.ndarray):
        return given
    given = given.astype(float, copy=False)
    return given.toarray() if given.shape[0] * given.shape[1] <= SMALL else sparse(given)


def _vector(name: str, given: ArrayLike, length: int, per: str, dtype: type = float) -> np.ndarray:
    vector: np.ndarray = np.asarray(given, dtype=dtype)
    if vector.ndim == 0:
        return np.full(length, vector)
    if vector.shape != (length,):
        raise ValueError(
            f"{name} must have one entry per {per} ({length}), got shape {vector.shape}"
        )
    return vector


@dataclass(init=False, eq=False, repr=False, slots=True)
class Cone:
    """The second-order cone ``norm(tail @ y + tail_offset) <= head @ y + head_offset``.

    Parameters
    ----------
    head : (n,) array_like
        The coefficients of the right side.
    head_offset : float
        Its constant.
    tail : (k, n) array_like or sparse matrix
        The coefficients inside the norm.
    tail_offset : (k,) array_like or float
        Their constants.

    Examples
    --------
    >>> Cone(head=[0, 0], head_offset=1, tail=[[1, 0], [0, 1]], tail_offset=0)  # the unit disc
    Cone(tail=2x2)
    """

    head: np.ndarray
    head_offset: float
    tail: Matrix
    tail_offset: np.ndarray

    def __init__(
        self, head: ArrayLike, head_offset: float, tail: Matrix, tail_offset: ArrayLike
    ) -> None:
        self.tail = _matrix("tail", tail)
        self.head = _vector("head", head, self.tail.shape[1], "column of tail")
        self.head_offset = float(head_offset)
        self.tail_offset = _vector("tail_offset", tail_offset, self.tail.shape[0], "row of tail")

    def sides(self, y: np.ndarray) -> tuple[float, float]:
        """The norm of the tail, and the head, at `y`."""
        norm = np.linalg.norm(self.tail @ y + self.tail_offset)
        return float(norm), float(self.head @ y + self.head_offset)

    def __repr__(self) -> str:
        return "Cone(tail={}x{})".format(*self.tail.shape)


@dataclass(init=False, eq=False, repr=False, slots=True)
class Extension:
    """Extra constraints on ``y = [w; aux]``: a program's outputs, then variables of its own.

    Parameters
    ----------
    matrix, upper : array_like
        The rows ``matrix @ y <= upper``. The matrix is dense or sparse and may have no rows.
    cones : sequence of Cone
        The second-order cones.
    aux_lower, aux_upper : array_like
        Bounds of the auxiliary variables, infinite where there is none. Their length says how
        many such variables there are.
    aux_integer : array_like of bool, optional
        Which auxiliary variables are whole numbers.
    aux_cost : array_like, optional
        If given, the model's objective is replaced by minimising ``aux_cost @ aux``.

    Examples
    --------
    >>> Extension([[1.0, 1.0]], [3.0])  # w[0] + w[1] <= 3
    Extension(rows=1, cones=0, aux=0)
    """

    matrix: Matrix
    upper: np.ndarray
    cones: tuple[Cone, ...]
    aux_lower: np.ndarray
    aux_upper: np.ndarray
    aux_integer: np.ndarray | None
    aux_cost: np.ndarray | None

    def __init__(
        self,
        matrix: Matrix,
        upper: ArrayLike,
        cones: Sequence[Cone] = (),
        aux_lower: ArrayLike = _EMPTY,
        aux_upper: ArrayLike = _EMPTY,
        aux_integer: ArrayLike | None = None,
        aux_cost: ArrayLike | None = None,
    ) -> None:
        self.matrix = _matrix("matrix", matrix)
        self.upper = _vector("upper", upper, self.matrix.shape[0], "row of matrix")
        self.cones = tuple(cones)
        self.aux_lower = np.asarray(aux_lower, dtype=float).ravel()
        each = len(self.aux_lower), "entry of aux_lower"
        self.aux_upper = _vector("aux_upper", aux_upper, *each)
        self.aux_cost = None if aux_cost is None else _vector("aux_cost", aux_cost, *each)
        self.aux_integer = (
            None if aux_integer is None else _vector("aux_integer", aux_integer, *each, bool)
        )

    def check(self, outputs: int) -> None:
        """Raise ValueError unless the arrays are numbers and fit this many outputs."""
        aux = len(self.aux_lower)
        for name, matrix in [("matrix", self.matrix), *(("tail", c.tail) for c in self.cones)]:
            if matrix.shape[1] != outputs + aux:
                raise ValueError(
                    f"{name} must have a column for each of {outputs} outputs and {aux} auxiliary "
                    f"variables, got shape {matrix.shape}"
                )
        finite = [("matrix", self.matrix)]
        for cone in self.cones:
            finite += [(name, getattr(cone, name)) for name in _CONE_PARTS]
        if self.aux_cost is not None:
            finite.append(("aux_cost", self.aux_cost))
        for name, values in finite:
            if not np.isfinite(values.data if hasattr(values, "toarray") else values).all():
                raise ValueError(f"the extension's {name} must be finite, got NaN or infinity")
        for name in ("upper", "aux_lower", "aux_upper") if aux else ("upper",):
            if np.isnan(getattr(self, name)).any():
                raise ValueError(f"the extension's {name} holds NaN; use infinity for no bound")

    def __repr__(self) -> str:
        return (
            f"Extension(rows={len(self.upper)}, cones={len(self.cones)}, aux={len(self.aux_lower)})"
        )
