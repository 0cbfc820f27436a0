"""The grid's watched quantities as functions of the driven set points: linear, and by AC flow."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jcc_networks import NotConverged
from jcc_pyomo.opf.model.indexing import Indexing
from jcc_pyomo.opf.model.recourse import State

#: Devices whose sensitivities are held at once when fixed set points change.
_BATCH = 512
#: A slope below this is what rounding leaves of none.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Tangent:
    """A solved grid, with the slope of each watched quantity in each driven set point."""

    grid: Any
    set_points: np.ndarray
    value: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, indexing: Indexing, grid: Any) -> Tangent:
        """Linearise at the grid's own set points."""
        devices, reactive = indexing.devices, indexing.reactive
        slopes = np.empty((len(indexing.kinds), len(devices)))
        for power, chosen in (("p", ~reactive), ("q", reactive)):
            if chosen.any():
                slopes[:, chosen] = indexing.slopes_at(grid, devices[chosen], power)
        slopes[np.abs(slopes) < _ROUNDING] = 0
        set_points = np.where(reactive, grid.q_mvar[devices], grid.p_mw[devices])
        return cls(grid, set_points, indexing.values_at(grid), slopes)


@dataclass(frozen=True, eq=False)
class Linearization:
    """One point for each step, and the state, which may have moved away from them."""

    indexing: Indexing
    state: State
    points: tuple[Tangent, ...]

    @classmethod
    def at(
        cls, indexing: Indexing, state: State, set_points: np.ndarray | None = None
    ) -> Linearization:
        """Linearise at a state, or at other set points in it. Raises `NotConverged`."""
        there = state if set_points is None else indexing.with_set_points(state, set_points)
        everything = np.arange(state.p_mw.shape[1])
        grids = (
            indexing.grid.at(everything, p, q, allow_hunting=True)
            for p, q in zip(there.p_mw, there.q_mvar, strict=True)
        )
        return cls(indexing, state, tuple(Tangent.of(indexing, grid) for grid in grids))

    @cached_property
    def set_points(self) -> np.ndarray:
        """The driven set points at the points, shape (steps, set points)."""
        return np.array([point.set_points for point in self.points])

    @cached_property
    def _settled(self) -> State:
        """The state, with the driven devices where they are at the points."""
        return self.indexing.with_set_points(self.state, self.set_points)

    @cached_property
    def intercept(self) -> np.ndarray:
        """The watched quantities with all driven set points at 0, shape (steps, quantities)."""
        values = np.array([p.value - p.slopes @ p.set_points for p in self.points])
        for t, point in enumerate(self.points):
            for power, change in self._changes(t).items():
                changed = np.flatnonzero(change)
                for first in range(0, len(changed), _BATCH):
                    some = changed[first : first + _BATCH]
                    slopes = self.indexing.slopes_at(point.grid, some, power)
                    values[t] += slopes @ change[some]
        return values

    def _changes(self, step: int) -> dict[str, np.ndarray]:
        grid, state = self.points[step].grid, self._settled
        return {"p": state.p_mw[step] - grid.p_mw, "q": state.q_mvar[step] - grid.q_mvar}

    def linear(self, set_points: np.ndarray, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The quantities for set points of shape (n, steps, set points)."""
        values = np.empty((*self.intercept[:, which].shape, len(set_points)))
        for t, point in enumerate(self.points):
            np.matmul(point.slopes[which], set_points[:, t].T, out=values[t])
        values += self.intercept[:, which, None]
        return values.transpose(2, 0, 1)

    def ac(self, set_points: np.ndarray, state: State) -> np.ndarray:
        """The same by AC power flow; NaN where it has no solution."""
        steps = range(len(self.points))
        flows = [self._flows(t, set_points[:, t], state)[0] for t in steps]
        by_step = [each.values.T for each in flows]  # the draws run along the memory
        values = (np.array(by_step) if len(flows) > 1 else by_step[0][None]).transpose(2, 0, 1)
        self.failures["all"] += np.any([~each.converged for each in flows], axis=0).sum()
        self.failures["hunting"] += np.any([each.hunting for each in flows], axis=0).sum()
        if (loading := self.indexing.kinds == "loading").any():
            # A magnitude has no direction, so it counts against the row that the flow points to.
            moved = (
                self if state is self.state else Linearization(self.indexing, state, self.points)
            )
            values[:, :, loading] *= np.where(moved.linear(set_points, loading) < 0, -1, 1)
        return values

    @cached_property
    def failures(self) -> Counter[str]:
        """The draws that `ac` could not solve so far: "all", and those with controls "hunting"."""
        return Counter()

    def held_back_mw(self, set_points: np.ndarray, state: State) -> np.ndarray:
        """The mean of what local controls take off each sgen's set point, shape (steps, sgens)."""
        sgens, held = self.indexing.sgens, []
        for t in range(len(self.points)):
            flows, offered = self._flows(t, set_points[:, t], state, everything=True)
            shortfall = (offered - flows.p_mw)[flows.converged][:, sgens]
            held.append(shortfall.sum(axis=0) / max(len(shortfall), 1))
        return np.array(held)

    def delivered(self, set_points: np.ndarray, state: State) -> State:
        """What all devices deliver at one outcome's set points, once local controls have acted."""
        flows = [self._flows(t, own[None], state)[0] for t, own in enumerate(set_points)]
        return State(np.vstack([f.p_mw for f in flows]), np.vstack([f.q_mvar for f in flows]))

    def _flows(
        self, step: int, set_points: np.ndarray, state: State, everything: bool = False
    ) -> tuple[Any, np.ndarray]:
        """The result and the active set points; of all devices with `everything`, or one draw."""
        indexing, n = self.indexing, len(set_points)
        grid = self._bases[step] if state is self.state and n > 1 and not everything else None
        devices, place = indexing.driven, indexing.place
        q_is_held = grid is not None and not indexing.reactive.any()
        if grid is None:
            grid = self.points[step].grid
            devices, place = np.arange(state.p_mw.shape[1]), indexing.devices

        def drawn(held: np.ndarray, driven: np.ndarray) -> np.ndarray:
            if driven.all() and np.array_equal(place, np.arange(len(devices))):
                return set_points
            powers = np.repeat(held[step, devices, None], n, axis=1)
            powers[place[driven]] = set_points.T[driven]
            return powers.T

        p = drawn(state.p_mw, ~indexing.reactive)
        q = None if q_is_held else drawn(state.q_mvar, indexing.reactive)
        return grid.solve_draws(indexing.quantities, devices, p, q), p

    @cached_property
    def _bases(self) -> list[Any]:
        """For each step, a grid that holds the fixed set points, so that draws need not."""
        bases, state = [], self._settled
        for t, point in enumerate(self.points):
            grid = point.grid
            if any(change.any() for change in self._changes(t).values()):
                try:
                    grid = grid.at(
                        np.arange(len(grid.p_mw)),
                        state.p_mw[t],
                        state.q_mvar[t],
                        allow_hunting=True,
                    )
                except NotConverged:
                    grid = None
            bases.append(grid)
        return bases
