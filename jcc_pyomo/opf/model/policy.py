"""A dispatch as plain numbers: what every device and limit does in any outcome."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jcc_pyomo.chance.truth.replay import chunks
from jcc_pyomo.opf.model.declarations import SetPoints
from jcc_pyomo.opf.model.linearization import Linearization
from jcc_pyomo.opf.model.recourse import Outcomes, Recourse, Response, State


class Policy:
    """The responses of all signals, frozen when it is made. With `idle`, those of no control."""

    def __init__(self, linearization: Linearization, idle: bool = False) -> None:
        self.linearization, self.indexing = linearization, linearization.indexing
        freeze: Callable[..., Response] = _idle if idle else _capture
        self._drives = [freeze(drive.signal, drive) for drive in self.indexing.drives]
        self._signals = [freeze(signal) for signal in self.indexing.signals]
        self._reports = {
            name: freeze(signal) for name, (_, signal) in self.indexing.reports.items()
        }
        row_model = None if idle else self.indexing.row_model
        self._restated = None if row_model is None else row_model.capture(self)

    def outcomes(self, draws: np.ndarray, state: State | None = None) -> Outcomes:
        """Draws of shape (n, dimension), in the planned state or another."""
        return self.indexing.outcomes(draws, state or self.linearization.state)

    def set_points(self, outcomes: Outcomes) -> np.ndarray:
        """The driven set points, shape (n, steps, set points)."""
        parts = [respond(outcomes) for respond in self._drives]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)

    def state(self, outcomes: Outcomes) -> State:
        """The set points of all devices in the first outcome."""
        return self.indexing.with_set_points(outcomes.state, self.set_points(outcomes)[0])

    def reports(self, outcomes: Outcomes) -> dict[str, np.ndarray]:
        """The parts' named values in the first outcome, each of shape (steps, elements)."""
        return {name: np.array(respond(outcomes)[0]) for name, respond in self._reports.items()}

    def values(self, outcomes: Outcomes, physics: str) -> np.ndarray:
        """Everything that is watched or limited, shape (n, steps, values)."""
        if not self.indexing.quantities:  # the parts hold the power flow
            return np.concatenate([respond(outcomes) for respond in self._signals], axis=2)
        _check_physics(physics)
        set_points = self.set_points(outcomes)
        if physics == "ac":
            values = self.linearization.ac(set_points, outcomes.state)
        else:
            values = self.linearization.linear(set_points)
        own = [respond(outcomes) for respond in self._signals]
        return np.concatenate([values, *own], axis=2) if own else values

    def excess(
        self, draws: np.ndarray, physics: str, allowance: np.ndarray | None = None
    ) -> np.ndarray:
        """Each row's excess over its limit, shape (n, rows).

        With an `allowance` it is the excess beyond that, to count violations by. A row that is far
        from its limit may then have any value below 0.
        """
        if self._restated is not None:
            _check_physics(physics)
            return self._restated(draws, physics, allowance)
        excess = self.indexing.excess(self.values(self.outcomes(draws), physics))
        return excess if allowance is None else excess - allowance

    def chunks(self, source: Any, n: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """n draws of a distribution, or the rows of an array, in pieces of bounded size."""
        return chunks(source, n, rng, max(self.indexing.size, self.indexing.dimension))


def _check_physics(physics: str) -> None:
    if physics not in ("linear", "ac"):
        raise ValueError(f"physics must be 'linear' or 'ac', got {physics!r}.")


def _capture(signal: Recourse, drive: SetPoints | None = None) -> Response:
    return signal.capture()


def _idle(signal: Recourse, drive: SetPoints | None = None) -> Response:
    if signal.idle is not None:
        return signal.idle()
    if drive is None:
        return lambda outcomes: outcomes.repeat(np.zeros(signal.expressions.shape))
    if drive.power == "p":
        return lambda outcomes: outcomes.p_mw(drive.devices)
    return lambda outcomes: outcomes.repeat(outcomes.state.q_mvar[:, drive.devices])
