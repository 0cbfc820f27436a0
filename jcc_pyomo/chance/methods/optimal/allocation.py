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
from jcc_pyomo.risk.sampling import Estimate

log = logging.getLogger("jcc_pyomo")


class Allocation(Protocol):
    """How one joint constraint's epsilon is divided among its rows."""

    rows: Rows
    tightening: Tightening

    def tuning_risk(self, w: np.ndarray, *, rough: bool = False) -> float:
        """A quick estimate of the joint risk, on draws that certify nothing; `rough` is quicker."""

    def row_risk(self, w: np.ndarray) -> np.ndarray:
        """Each row's own risk, on the same draws."""

    def recall(self, multipliers: np.ndarray) -> None:
        """Take over the allocation of the last solve, which had these safety factors."""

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
    return problem.solve(generators) if any(corrected) else point


def allocated(problem: ChanceProblem, estimates: Sequence[Estimate]) -> list[np.ndarray]:
    """The epsilon_i to report: each row's risk, and a share of what is left of epsilon."""
    return [
        found.row_risk + max(rows.epsilon - found.upper, 0.0) / max(len(rows), 1)
        for rows, found in zip(problem.constraints, estimates, strict=True)
    ]


def multipliers_of(rows: Rows, w: np.ndarray, stated: np.ndarray | None) -> np.ndarray:
    """The safety factors that a solution was held to, or else those that it has."""
    return np.nan_to_num(rows.values(w).z_scores, posinf=0, neginf=0) if stated is None else stated
