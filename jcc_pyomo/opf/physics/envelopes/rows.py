"""The grid's rows under operating envelopes: each is linearised at its own worst use."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from jcc_pyomo.chance import Empirical
from jcc_pyomo.opf.model import streams
from jcc_pyomo.opf.model.indexing import Indexing
from jcc_pyomo.opf.model.policy import Policy
from jcc_pyomo.opf.physics.envelopes.worst_use import Injections, PhasorRows, WorstUse

#: The extra entry of the random vector that multiplies the voltage of the source.
SOURCE = "source_scaling"
#: Enough draws to know each row's standard deviation to an eighth.
_PROBES = 32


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
        self.limits, self.read_limits, self.floors = limits, read_limits, floors
        active = {d: j for j, d in enumerate(indexing.devices.tolist()) if not indexing.reactive[j]}
        keys = indexing.keys
        self._source = keys.index(("extra", SOURCE)) if ("extra", SOURCE) in keys else None
        use = np.array([active[device] for device in devices.tolist()])
        self._rows, self._xi = PhasorRows(indexing, use, self._source is not None), model.xi
        source = 1.0 if self._source is None else model.xi[self._source]
        self.terms = [*limits.flat, *indexing.expressions[0, self._rows.others], source]
        self.matrix, self.upper = np.zeros((indexing.size, len(self.terms))), np.ones(indexing.size)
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
