"""Keeps the rows of operating envelopes linearised at the limits that a solve finds."""

from __future__ import annotations

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

from jcc_pyomo.chance.truth.linearization import Linearization
from jcc_pyomo.opf.model.formulation import Formulation
from jcc_pyomo.opf.model.policy import Policy
from jcc_pyomo.opf.physics.envelopes.rows import EnvelopeRows


class LimitLinearization(Linearization):
    """Its coordinates are the limits. It starts at the floors, where infeasibility is no guess."""

    tolerance = 0.02

    def __init__(self, rows: EnvelopeRows, formulation: Formulation, max_iterations: int) -> None:
        if not max_iterations or formulation.flows:
            raise ValueError("Envelopes are certified under AC: use physics='successive'.")
        self._rows, self._formulation, self.max_iterations = rows, formulation, max_iterations
        formulation.apply(formulation.base)
        self.move_to(rows.floors)

    def expressions(self) -> list[NumericValue]:
        return list(self._rows.limits.flat)

    def solution(self) -> np.ndarray:
        return self._rows.read_limits()

    def move_to(self, point: np.ndarray) -> bool:
        self.point = point
        self._rows.linearize(Policy(self._formulation.base), point)
        for rows in self._formulation.rows.values():
            rows.update(self._formulation.base)
        return True
