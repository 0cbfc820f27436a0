"""Rows that are not affine in the random entries, evaluated on batches of draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from jcc_pyomo.chance.compile.batch import BatchExpression
from jcc_pyomo.chance.components.visitor import NotAffineError, Splitter


def is_nonlinear(constraint: Any) -> bool:
    """Whether some row is not affine in the random entries."""
    splitter = Splitter()
    try:
        for term in constraint.terms:
            splitter.split(term)
    except NotAffineError:
        return True
    return False


class NonlinearRows:
    """The truth of a constraint that is nonlinear in its random entries: its own expressions.

    Attributes
    ----------
    sides : list of Pyomo expressions
        Each finite side of each row, as an excess that must be at most 0.
    key_of_side : ndarray
    vectors : list of RandomVector
    """

    def __init__(self, constraint: Any) -> None:
        self.sides, lines = [], []
        for line, (low, high) in enumerate(zip(constraint.lower, constraint.upper, strict=True)):
            body = _line(constraint.matrix, line, constraint.terms)
            for sign, limit in ((-1, low), (1, high)):
                if np.isfinite(limit):
                    self.sides.append(sign * (body - float(limit)))
                    lines.append(line)
        self.key_of_side = np.asarray(constraint.key_of_line)[lines]
        self.batches = [BatchExpression(side) for side in self.sides]
        owners = [entry.parent_component() for batch in self.batches for entry in batch.entries]
        self.vectors = list({id(vector): vector for vector in owners}.values())
        starts = np.cumsum([0, *map(len, self.vectors)]).tolist()
        first_column = dict(zip(map(id, self.vectors), starts, strict=False))
        self.columns = [batch.columns(first_column) for batch in self.batches]

    def excess(self, model: Any, draws: np.ndarray) -> np.ndarray:
        """Each side's excess at the values now in the model."""
        pairs = zip(self.batches, self.columns, strict=True)
        return np.array([b.evaluate(draws[:, own], b.present_values()) for b, own in pairs]).T


def _line(matrix: Any, line: int, terms: Sequence[Any]) -> Any:
    row = matrix[line] if isinstance(matrix, np.ndarray) else matrix[[line]].toarray()[0]
    return pyo.quicksum(float(row[k]) * terms[k] for k in np.flatnonzero(row).tolist())
