"""What the search of `optimal` needs of a risk allocation, whatever the kind of distribution."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.engine.row_generation import ConstraintPart, Point, RowGenerator
from jcc_pyomo.chance.engine.tightening import Tightening

log = logging.getLogger("jcc_pyomo")

#: The standard deviations by which a search may miss a cone, as it measures each solution's risk.
LOOSE = 2e-3


class Allocation(Protocol):
    """How one joint constraint's epsilon is divided among its rows."""

    #: The constraint's position in the problem.
    number: int
    rows: Rows
    tightening: Tightening

    def tuning_risk(self, w: np.ndarray) -> float:
        """A quick estimate of the joint risk, on draws that certify nothing."""

    def row_risk(self, w: np.ndarray) -> np.ndarray:
        """Each row's own risk, on the same draws."""

    def adopt(self, w: np.ndarray, multipliers: np.ndarray) -> None:
        """Take over the allocation of a solution that was held to these safety factors."""

    def generator(self, level: float) -> RowGenerator:
        """The constraints for a joint risk of about ``level * epsilon``."""

    def correct(self, part: ConstraintPart) -> bool:
        """Mend the last generator if this solution is riskier than it meant; say if it was."""


def solve_allocated(
    problem: ChanceProblem, allocations: Sequence[Allocation], levels: np.ndarray | float = 1.0
) -> Point:
    """Solve the model under the present allocations."""
    pairs = zip(allocations, np.full(len(allocations), levels), strict=True)
    generators = [each.generator(float(level)) for each, level in pairs]
    point = problem.solve(generators)
    corrected = [each.correct(part) for each, part in zip(allocations, point.shares, strict=False)]
    if any(corrected) and (safer := problem.solve(generators)).found:
        return safer
    return point
