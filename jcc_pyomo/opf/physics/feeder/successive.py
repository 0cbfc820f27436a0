"""Successive linearisation of the grid, at the set points that the mean outcome gives."""

from __future__ import annotations

from typing import Any

import numpy as np

from jcc_networks import NotConverged
from jcc_pyomo.chance.single_solve import SolveSettings
from jcc_pyomo.chance.truth.successive import SuccessiveLinearization
from jcc_pyomo.opf.model.formulation import Formulation
from jcc_pyomo.opf.model.linearization import Linearization
from jcc_pyomo.opf.model.policy import Policy

#: Converged steps, as shares of the set points. Tightening by draws removes what the larger leaves.
_TOLERANCE, _TOLERANCE_BEFORE_TIGHTENING = 3e-4, 1e-2
_SAME_COST = 1e-3


class GridLinearization(SuccessiveLinearization):
    """Keeps the formulation linearised at its own solution. It starts from the forecast."""

    def __init__(
        self, formulation: Formulation, law: Any, settings: SolveSettings, max_iterations: int
    ) -> None:
        if settings.method.promises:
            super().__init__(settings, max_iterations, _TOLERANCE_BEFORE_TIGHTENING, _SAME_COST)
        else:
            super().__init__(settings, max_iterations, _TOLERANCE)
        self._formulation, self._mean = formulation, law.mean[None]
        self._sizes: np.ndarray | None = None
        self._forecast = self._at_mean(Policy(formulation.base, idle=True))
        if not self._move(formulation.base, self._forecast):
            formulation.apply(formulation.base)

    def solution(self) -> np.ndarray:
        return self._at_mean(Policy(self._formulation.linearization))

    def linearized_at(self) -> np.ndarray:
        return self._formulation.linearization.set_points

    def centre(self) -> np.ndarray:
        return self._formulation.mean_set_points()

    def scale(self, solution: np.ndarray) -> np.ndarray:
        if self._sizes is None:
            self._sizes = super().scale(np.abs([solution, self._forecast]).max(axis=(0, 1)))
        return self._sizes

    def linearize(self, point: np.ndarray) -> bool:
        return self._move(self._formulation.linearization, point)

    def limit_moves(self, radius: np.ndarray | None, centre: np.ndarray) -> None:
        if radius is None:
            self._formulation.free_moves()
        else:
            self._formulation.limit_moves(centre, radius)

    def restart(self) -> bool:
        """A tangent at full output overstates the voltage at low output, so look from there too."""
        indexing = self._formulation.indexing
        curtailed = np.isin(indexing.devices, indexing.curtailed) & ~indexing.reactive
        return bool(curtailed.any()) and self.linearize(self._forecast * ~curtailed)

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
            return True
        return False
