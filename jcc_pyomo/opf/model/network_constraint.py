"""Writes the limits into the model as joint chance constraints in matrix form."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from jcc_pyomo.chance import JointChanceConstraint
from jcc_pyomo.opf.model.indexing import Group, Indexing
from jcc_pyomo.opf.model.linearization import Linearization


class NetworkConstraint:
    """The joint constraint of one group.

    With linear physics a grid row is ``intercept + slopes @ set_points``. With a power flow in the
    model it is that flow's value plus ``slopes @ (set_points - their values in that flow)``. A part
    may replace both by a `RowModel`.
    """

    def __init__(self, indexing: Indexing, group: Group, nominal: tuple[Any, Any] | None) -> None:
        self.indexing, self.group, self.has_flow = indexing, group, nominal is not None
        self._points: Sequence[Any] = ()
        self._row_model = indexing.row_model
        self.terms = self._own_terms(nominal) if self._row_model is None else self._row_model.terms

    def _own_terms(self, nominal: tuple[Any, Any] | None) -> list[Any]:
        indexing, group = self.indexing, self.group
        tables, self._set_point, self._part = _set_point_terms(indexing)
        if not group.on_grid.any():
            tables, self._set_point, self._part = [], self._set_point[:0], self._part[:0]
        values = [signal.expressions for signal in indexing.signals]
        direct = ~group.on_grid
        if nominal is None:
            values.insert(0, np.zeros((indexing.steps, len(indexing.kinds))))
        else:
            set_points, quantities = nominal
            tables = [np.hstack(tables) - set_points[:, self._set_point]] if tables else []
            values.insert(0, quantities)
            direct = np.ones_like(direct)
        columns, place = np.unique(group.column[direct], return_inverse=True)
        self._direct = sparse.coo_array(
            (group.sign[direct], (np.flatnonzero(direct), place)), (len(direct), len(columns))
        )
        return list(np.hstack([*tables, np.hstack(values)[:, columns]]).flat)

    def attach(self, block: Any, name: str, linearization: Linearization, epsilon: float) -> None:
        """Add the constraint to a block."""
        self._points, self._matrix = linearization.points, self._matrix_at(linearization)
        self._upper = self._upper_at(linearization)
        self.constraint = JointChanceConstraint(
            matrix=self._matrix, terms=self.terms, upper=self._upper, epsilon=epsilon
        )
        self.constraint.is_generated = True
        block.add_component(name, self.constraint)
        self.name, self._matrix = self.constraint.name, self.constraint.matrix
        #: What the user has added to each row's limit, through the constraint's ``update``.
        self.easing = np.zeros(len(self._upper))

    def update(self, linearization: Linearization) -> None:
        """Take new sensitivities. A limit that the user has moved stays moved by as much."""
        self._take_up_edits()
        self._upper, matrix = self._upper_at(linearization) + self.easing, None
        if linearization.points is not self._points or self._row_model is not None:
            self._points, matrix = linearization.points, self._matrix_at(linearization)
        self.constraint.update(matrix=matrix, upper=self._upper)
        self._matrix = self._matrix if matrix is None else self.constraint.matrix

    def refuse_lost_edits(self) -> None:
        """Refuse a change to the constraint that a truth, which knows only limits, cannot see."""
        constraint = self.constraint
        one_sided = np.isfinite(constraint.upper).all() and np.isinf(constraint.lower).all()
        if constraint.matrix is not self._matrix or not one_sided:
            raise ValueError(
                f"The matrix or the sides of {self.name} were changed, but these rows come from "
                "the grid and are certified on it. Only finite upper limits can be updated: write "
                "other rows as a JointChanceConstraint of your own."
            )
        self._take_up_edits()

    def _take_up_edits(self) -> None:
        edited = np.where(np.isfinite(self.constraint.upper), self.constraint.upper, self._upper)
        self.easing, self._upper = self.easing + (edited - self._upper), edited

    def _matrix_at(self, linearization: Linearization) -> Any:
        group, blocks = self.group, []
        if self._row_model is not None:
            return self._row_model.matrix[group.span]
        for point in linearization.points:
            block = np.zeros((len(group.sign), len(self._set_point)))
            block[group.on_grid] = point.slopes[
                np.ix_(group.column[group.on_grid], self._set_point)
            ]
            block *= group.sign[:, None]
            if self._part.any():
                block[block * self._part < 0] = 0
            if self._direct.shape[1]:
                block = sparse.hstack([sparse.coo_array(block), self._direct])
            blocks.append(block)
        if len(blocks) == 1:
            return blocks[0]
        return sparse.block_diag([sparse.coo_array(block) for block in blocks], format="csr")

    def _upper_at(self, linearization: Linearization) -> np.ndarray:
        group = self.group
        if self._row_model is not None:
            return self._row_model.upper[group.span]
        margin = np.tile(group.limit, (self.indexing.steps, 1))
        if not self.has_flow:
            margin[:, group.on_grid] -= linearization.intercept[:, group.column[group.on_grid]]
        return (group.sign * margin).ravel()


def _set_point_terms(indexing: Indexing) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Tables of terms; for each column its set point, and the sign of the slopes it takes.

    A set point with an envelope has two terms, so that each row sees the worse bound.
    """
    tables: list[np.ndarray] = []
    set_point: list[int] = []
    part: list[int] = []
    first = 0
    for drive in indexing.drives:
        signal, width = drive.signal, len(drive.devices)
        ends = list(zip(signal.envelope or (), (-1, 1), strict=False))
        for cells, sign in ends or [(signal.expressions, 0)]:
            tables.append(cells)
            set_point += range(first, first + width)
            part += [sign] * width
        first += width
    return tables, np.array(set_point), np.array(part)


def group_block(names: Sequence[str]) -> Any:
    """An empty block on which these groups can be components."""
    block = pyo.Block(concrete=True)
    if taken := [name for name in names if hasattr(block, name)]:
        raise ValueError(f"Pyomo keeps the name {taken[0]!r} for itself. Call the group otherwise.")
    return block
