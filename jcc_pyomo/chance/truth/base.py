"""All that the loop asks of a truth, with a default for whatever is optional."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from pyomo.core.base.var import VarData

from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.distributions import Law
from jcc_pyomo.chance.single_solve import Solved
from jcc_pyomo.chance.truth.linearization import Linearization


class BaseTruth(ABC):
    """What really happens to the rows of some joint constraints, during one solve."""

    #: The constraints whose rows `excess` gives, side by side. With none, it only revises.
    names: Sequence[str] = ()
    #: What the draws are of, if not of the random vector in the rows.
    distribution: Law | None = None
    #: The size of each row's limit, if the row does not show it. Tolerances are shares of it.
    scale: np.ndarray | None = None
    #: The most draws that the solve may evaluate.
    max_calls: float = math.inf
    #: How many times the usual number of draws it can afford, as they are quick to evaluate.
    effort: int = 1
    #: Whether the same decision and draw always give the same excess.
    repeatable: bool = True
    #: The tangent that the rows are, if it is to follow the solution.
    linearization: Linearization | None = None
    #: The variables in which `restated` may give the rows slopes. They are the rows' last weights.
    sloped: Sequence[VarData] = ()
    #: The draws that it has evaluated of its own accord, which count against `max_calls`.
    spare_calls: int = 0
    #: Whether each tangent has the slopes of the true quantiles, so that a shift needs no gain.
    exact_slopes: bool = False
    #: Whether to call `fails_at`.
    learns_slopes: bool = False
    #: Why the rows' slopes in the decision may not be the truth's, so that no optimum is claimed.
    caveat: str = ""
    #: What to add to a certificate, such as the exception that some draws raised.
    note: str = ""

    @abstractmethod
    def excess(self, draws: np.ndarray) -> np.ndarray:
        """Shape (draws, rows), at the values now in the model. Above 0, or NaN, is a violation."""

    def revise(self, solved: Solved) -> bool:
        """Called after every solve, with or without a solution. True if it changed the model."""
        return False

    def fails_at(self, draws: np.ndarray, rows: np.ndarray) -> bool:
        """Take slopes at the draws where rows fail, one row for each draw. True if they changed."""
        return False

    def restated(self, rows: Rows) -> Rows:
        """One constraint's rows, with what the truth has learned of them."""
        return rows
