"""Successive linearisation of the grid, at the set points that the mean outcome gives."""

from __future__ import annotations

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

from jcc_networks import NotConverged
from jcc_pyomo.chance.distributions import Law
from jcc_pyomo.chance.truth import linearization
from jcc_pyomo.opf.model.formulation import Formulation
from jcc_pyomo.opf.model.linearization import Linearization
from jcc_pyomo.opf.model.policy import Policy
from jcc_pyomo.opf.model.recourse import each


class GridLinearization(linearization.Linearization):
    """Keeps the formulation linearised at its own solution. It starts from the forecast."""

    tolerance = 0.03  # a grid is nearly linear

    def __init__(self, formulation: Formulation, law: Law, max_iterations: int) -> None:
        self._formulation, self._mean = formulation, law.mean[None]
        self.max_iterations = max_iterations
        self._sizes: np.ndarray | None = None
        self._forecast = self._at_mean(Policy(formulation.base, idle=True))
        if not self._move(formulation.base, self._forecast):
            formulation.apply(formulation.base)
        self.point = formulation.linearization.set_points

    def solution(self) -> np.ndarray:
        return self._at_mean(Policy(self._formulation.linearization))

    def expressions(self) -> list[NumericValue]:
        """The expected set points."""
        formulation = self._formulation
        return list(each(formulation.builder.at_mean, formulation.indexing.expressions).flat)

    def scale(self, solution: np.ndarray) -> np.ndarray:
        if self._sizes is None:
            self._sizes = super().scale(np.abs([solution, self._forecast]).max(axis=(0, 1)))
        return self._sizes

    def move_to(self, point: np.ndarray) -> bool:
        return self._move(self._formulation.linearization, point)

    def restart(self) -> bool:
        """A tangent at full output overstates the voltage at low output, so look from there too."""
        indexing = self._formulation.indexing
        curtailed = np.isin(indexing.devices, indexing.curtailed) & ~indexing.reactive
        return bool(curtailed.any()) and self.move_to(self._forecast * ~curtailed)

    def _at_mean(self, policy: Policy) -> np.ndarray:
        return policy.set_points(policy.outcomes(self._mean))[0]

    def _move(self, old: Linearization, target: np.ndarray) -> bool:
        """Linearise at the target, or as near to it as the power flow has a solution."""
        for share in (1, 1 / 2, 1 / 4, 1 / 8, 0):
            there = old.set_points + share * (target - old.set_points)
            try:
                self._formulation.apply(Linearization.at(old.indexing, old.state, there))
            except NotConverged:
                continue
            self.point = there
            return True
        return False
