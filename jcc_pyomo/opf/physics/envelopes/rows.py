"""The grid's rows under operating envelopes: each is linearised at its own worst use."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jcc_pyomo.chance import Empirical
from jcc_pyomo.chance.distributions import Law
from jcc_pyomo.opf.model import streams
from jcc_pyomo.opf.model.declarations import RowExcess
from jcc_pyomo.opf.model.indexing import Indexing
from jcc_pyomo.opf.model.policy import Policy
from jcc_pyomo.opf.physics.envelopes.near_rows import NearRows
from jcc_pyomo.opf.physics.envelopes.sectors import UnusedTangent
from jcc_pyomo.opf.physics.envelopes.use_flows import GridRows, Injections, UseFlows
from jcc_pyomo.opf.physics.envelopes.worst_use import WorstUse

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
        self._use = np.array([active[device] for device in devices.tolist()])
        self._rows, self._xi = GridRows.of(indexing), model.xi
        source = 1.0 if self._source is None else model.xi[self._source]
        self.terms = [*limits.flat, *np.delete(indexing.expressions[0], self._use), source]
        self.matrix, self.upper = np.zeros((indexing.size, len(self.terms))), np.ones(indexing.size)
        #: The search behind the model's rows, and the latest that was captured.
        self._linearized: _DeferredSearch | None = None
        self._captured: _DeferredSearch | None = None

    def capture(self, policy: Policy) -> RowExcess:
        """Each row's excess at its worst use of the limits now in the model."""
        self._captured = self._search(policy, self.read_limits())
        return self._captured.excess

    def linearize(self, policy: Policy, limits: np.ndarray) -> None:
        """Take each row's tangent at its worst use of these limits."""
        self._linearized = self._search(policy, limits)
        self.matrix, self.upper = self._linearized.found.affine_rows()

    def _search(self, policy: Policy, limits: np.ndarray) -> _DeferredSearch:
        forecast = _Forecast(self._rows, self._use, self._source, policy, self._xi.distribution)
        last = (self._linearized, self._captured)
        alike = [each for each in last if each is not None and each.forecast.repeats(forecast)]
        for each in alike:
            if np.array_equal(each.limits, limits):
                return each
        searched = [each.near for each in alike if each.near is not None]
        near = next((each for each in searched if each.serve(limits)), None)
        return _DeferredSearch(alike[0].forecast if alike else forecast, limits, near)


class _Forecast:
    """All that a search depends on but the limits."""

    def __init__(
        self, rows: GridRows, use: np.ndarray, source: int | None, policy: Policy, law: Law
    ) -> None:
        self._rows, self._use, self._source, self._policy = rows, use, source, policy
        self.law, self.state = law, policy.linearization.state
        self.others_mw = np.delete(self._injections(law.mean[None]).set_points, use)

    def repeats(self, other: _Forecast) -> bool:
        same = self.law is other.law and self.state is other.state
        return same and np.array_equal(self.others_mw, other.others_mw)

    @cached_property
    def flows(self) -> UseFlows:
        law, rng = self.law, streams.stream(0, streams.CHOOSING)
        # Held-out samples must choose nothing.
        tuning = law.tuning if isinstance(law, Empirical) else None
        draws = law.sample(_PROBES, rng) if tuning is None else rng.choice(tuning, _PROBES)
        probes = self._injections(np.vstack([law.mean, 2 * draws - law.mean]))
        indexing, uncertain_source = self._policy.indexing, self._source is not None
        return UseFlows(indexing, self.state, self._use, uncertain_source, self._injections, probes)

    @cached_property
    def unused(self) -> UnusedTangent:
        return UnusedTangent(self.flows, self._rows)

    def _injections(self, draws: np.ndarray) -> Injections:
        scaling = np.ones(len(draws)) if self._source is None else draws[:, self._source]
        return Injections(self._policy.set_points(self._policy.outcomes(draws))[:, 0], scaling)


@dataclass(eq=False)
class _DeferredSearch:
    """The search for the worst use of some limits, put off until it is needed.

    It keeps the `near` rows of limits close by. A new search may end at other corners, so its rows
    jump by a little, and tightening by draws would chase those jumps for ever.
    """

    forecast: _Forecast
    limits: np.ndarray
    near: NearRows | None

    @cached_property
    def found(self) -> WorstUse:
        self.near = self.near or NearRows(self.forecast.unused, self.limits)
        return WorstUse(self.near, self.limits)

    def excess(self, draws: np.ndarray, physics: str, allowance: np.ndarray | None) -> np.ndarray:
        return self.found.excess(draws, physics, allowance)
