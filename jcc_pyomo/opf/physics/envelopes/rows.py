"""The grid's rows under operating envelopes: each is linearised at its own worst use."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from jcc_pyomo.chance import Empirical
from jcc_pyomo.chance.single_solve import SolveSettings
from jcc_pyomo.chance.truth.successive import SuccessiveLinearization
from jcc_pyomo.opf.model import streams
from jcc_pyomo.opf.model.indexing import Indexing
from jcc_pyomo.opf.model.policy import Policy
from jcc_pyomo.opf.physics.envelopes.worst_use import Injections, PhasorRows, WorstUse

#: The extra entry of the random vector that multiplies the voltage of the source.
SOURCE = "source_scaling"
#: Enough draws to know each row's standard deviation to an eighth.
_PROBES = 32
#: Converged steps, as shares of the limits. Tightening by draws removes what the larger leaves.
_TOLERANCE, _TOLERANCE_BEFORE_TIGHTENING = 1e-3, 2e-2
_SAME_COST = 1e-4
#: How often the limits are halved after a tangent that leaves no solution: to 2% of the way.
_HALVINGS = 6


class EnvelopeRows:
    """A `RowModel` for customers who may use any net power within their limits.

    Parameters
    ----------
    indexing : Indexing
    devices : int array
        The customers' loads.
    limits : table of shape (2, customers)
        The Pyomo expressions of the export and the import limits in MW.
    read_limits, floors : callable, and array of shape (2, customers)
        The present values of the limits, and their least.
    model : ConcreteModel
    """

    def __init__(
        self,
        indexing: Indexing,
        *,
        devices: np.ndarray,
        limits: np.ndarray,
        read_limits: Callable[[], np.ndarray],
        floors: np.ndarray,
        model: Any,
    ) -> None:
        if indexing.steps > 1 or indexing.signals:
            raise ValueError("Envelopes are for one step, with limits on the grid alone.")
        self.read_limits, self.floors = read_limits, floors
        active = {d: j for j, d in enumerate(indexing.devices.tolist()) if not indexing.reactive[j]}
        keys = indexing.keys
        self._source = keys.index(("extra", SOURCE)) if ("extra", SOURCE) in keys else None
        use = np.array([active[device] for device in devices.tolist()])
        self._rows, self._xi = PhasorRows(indexing, use, self._source is not None), model.xi
        source = 1.0 if self._source is None else model.xi[self._source]
        self.terms = [*limits.flat, *indexing.expressions[0, self._rows.others], source]
        self.matrix, self.upper = np.zeros((indexing.size, len(self.terms))), np.ones(indexing.size)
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
        #: Whether the last solve found that the floors can be held.
        self.floors_hold = False
        #: The search behind the model's rows, and the latest that was captured.
        self._linearized: _DeferredSearch | None = None
        self._captured: _DeferredSearch | None = None

    def capture(self, policy: Policy) -> Callable[[np.ndarray, str], np.ndarray]:
        """Each row's excess at its worst use of the limits now in the model."""
        search = self._search(policy, self.read_limits())
        if self._captured is not None and search.repeats(self._captured):
            search = self._captured
        elif self._linearized is not None and search.shares_conditions(self._linearized):
            search.nearby = self._linearized.found
        self._captured = search
        return lambda draws, physics: search.found.excess(draws, physics)

    def linearize(self, policy: Policy, limits: np.ndarray) -> None:
        """Take each row's tangent at its worst use of these limits."""
        self._linearized, self._captured = self._search(policy, limits), None
        self.matrix, self.upper = self._linearized.found.affine_rows()

    def limit_moves(self, box: tuple[np.ndarray, np.ndarray] | None) -> None:
        """Keep the limits between these; None lifts that."""
        if box is None:
            self._box.deactivate()
            return
        for end, values in zip((self._box.low, self._box.high), box, strict=True):
            end.store_values(dict(enumerate(values.ravel().tolist())))
        self._box.activate()

    def successive(
        self, formulation: Any, settings: SolveSettings, max_iterations: int
    ) -> SuccessiveLinearization:
        """What keeps the rows linearised at the solution during one solve."""
        if not max_iterations or formulation.flows:
            raise ValueError("Envelopes are certified under AC: use physics='successive'.")
        return _LimitLinearization(self, formulation, settings, max_iterations)

    def _search(self, policy: Policy, limits: np.ndarray) -> _DeferredSearch:
        return _DeferredSearch(self._rows, policy, self._xi.distribution, self._source, limits)


class _DeferredSearch:
    """The search for the worst use of some limits, put off until it is needed."""

    def __init__(
        self, rows: PhasorRows, policy: Policy, law: Any, source: int | None, limits: np.ndarray
    ) -> None:
        self._rows, self._policy, self._source = rows, policy, source
        self.law, self.state, self.limits = law, policy.linearization.state, limits
        self.others = self._injections(law.mean[None]).set_points[0, rows.others]
        #: One under the same conditions, whose corners may serve.
        self.nearby: WorstUse | None = None

    def shares_conditions(self, other: _DeferredSearch) -> bool:
        """Whether all is the same but for the limits."""
        same = self.law is other.law and self.state is other.state
        return same and np.array_equal(self.others, other.others)

    def repeats(self, other: _DeferredSearch) -> bool:
        """Whether the limits are the same too."""
        return self.shares_conditions(other) and np.array_equal(self.limits, other.limits)

    @cached_property
    def found(self) -> WorstUse:
        law, low, high = self.law, -self.limits[0], self.limits[1]
        if self.nearby is not None and (moved := self.nearby.moved(low, high)):
            return moved
        rng = streams.stream(0, streams.CHOOSING)
        empirical = isinstance(law, Empirical)  # Held-out samples must choose nothing.
        draws = rng.choice(law.tuning, _PROBES) if empirical else law.sample(_PROBES, rng)
        probes = np.vstack([law.mean, 2 * draws - law.mean])
        grid = self._policy.linearization.points[0].grid
        return WorstUse(self._rows, grid, self.state, low, high, self._injections, probes)

    def _injections(self, draws: np.ndarray) -> Injections:
        scaling = np.ones(len(draws)) if self._source is None else draws[:, self._source]
        return Injections(self._policy.set_points(self._policy.outcomes(draws))[:, 0], scaling)


class _LimitLinearization(SuccessiveLinearization):
    """Its coordinates are the limits. It starts at the floors, where infeasibility is no guess."""

    def __init__(
        self, rows: EnvelopeRows, formulation: Any, settings: SolveSettings, max_iterations: int
    ) -> None:
        if settings.method.promises:
            super().__init__(settings, max_iterations, _TOLERANCE_BEFORE_TIGHTENING, _SAME_COST)
        else:
            super().__init__(settings, max_iterations, _TOLERANCE)
        self._rows, self._formulation = rows, formulation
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
        self._rows.limit_moves(None)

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
        self._rows.limit_moves(None if radius is None and not self._halvings else (low, high))
