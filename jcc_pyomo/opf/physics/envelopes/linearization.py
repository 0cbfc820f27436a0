"""Keeps the rows of operating envelopes linearised at the limits that a solve finds."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from jcc_pyomo.chance.single_solve import SolveSettings
from jcc_pyomo.chance.truth.successive import SuccessiveLinearization
from jcc_pyomo.opf.model.policy import Policy
from jcc_pyomo.opf.physics.envelopes.rows import EnvelopeRows

#: Converged steps, as shares of the limits. Tightening by draws removes what the larger leaves.
_TOLERANCE, _TOLERANCE_BEFORE_TIGHTENING = 1e-3, 2e-2
_SAME_COST = 1e-4
#: How often the limits are halved after a tangent that leaves no solution: to 2% of the way.
_HALVINGS = 6


class LimitLinearization(SuccessiveLinearization):
    """Its coordinates are the limits. It starts at the floors, where infeasibility is no guess."""

    def __init__(
        self, rows: EnvelopeRows, formulation: Any, settings: SolveSettings, max_iterations: int
    ) -> None:
        if settings.method.promises:
            super().__init__(settings, max_iterations, _TOLERANCE_BEFORE_TIGHTENING, _SAME_COST)
        else:
            super().__init__(settings, max_iterations, _TOLERANCE)
        self._rows, self._formulation = rows, formulation
        model, limits = formulation.model, rows.limits
        model.network.del_component("limit_moves")
        self._box = model.network.limit_moves = pyo.Block()
        places = range(limits.size)
        for end in ("low", "high"):
            self._box.add_component(end, pyo.Param(places, initialize=0.0, mutable=True))
        self._box.within = pyo.Constraint(
            places,
            rule=lambda b, j: (
                (b.low[j], limits.flat[j], b.high[j])
                if pyo.is_potentially_variable(limits.flat[j])
                else pyo.Constraint.Skip
            ),
        )
        self._box.deactivate()
        self._halvings, rows.floors_hold = 0, False
        self._ceiling = np.full(rows.floors.shape, np.inf)
        formulation.apply(formulation.base)
        self.linearize(rows.floors)

    def advance(self, cost: float | None) -> bool:
        """A tangent with taps far from their start may break a row even at the floors.

        The limits are then kept to half of that way.
        """
        again, rows = super().advance(cost), self._rows
        rows.floors_hold |= cost is not None
        if cost is None and not again and rows.floors_hold and self._halvings < _HALVINGS:
            self._halvings += 1
            self._ceiling = (rows.floors + self._point) / 2
            again = self.linearize(self._ceiling)
            self.limit_moves(None, self._point)
        self.converged &= not self._halvings
        return again

    def finish(self) -> None:
        self._limit(None)

    def solution(self) -> np.ndarray:
        return self._rows.read_limits()

    def linearized_at(self) -> np.ndarray:
        return self._point

    def linearize(self, point: np.ndarray) -> bool:
        self._point = point
        self._rows.linearize(Policy(self._formulation.base), point)
        for rows in self._formulation.rows.values():
            rows.update(self._formulation.base)
        return True

    def limit_moves(self, radius: np.ndarray | None, centre: np.ndarray) -> None:
        low, high = self._rows.floors, self._ceiling
        if radius is not None:
            high = np.minimum(centre + radius, high)
            low = np.minimum(centre - radius, high)
        self._limit(None if radius is None and not self._halvings else (low, high))

    def _limit(self, box: tuple[np.ndarray, np.ndarray] | None) -> None:
        if box is None:
            self._box.deactivate()
            return
        for end, values in zip((self._box.low, self._box.high), box, strict=True):
            end.store_values(dict(enumerate(values.ravel().tolist())))
        self._box.activate()
