"""The AC power flow of many draws, with any controls acting.

The fast controls settle first. Inverters reach their equilibrium within the chord iteration, and
generators that pass a reactive limit are then stopped at it. Only then do taps and capacitors
move, and all of that repeats until none does. Every draw uses the same factorised Jacobian.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jcc_networks.controls.compensation import Compensator
from jcc_networks.controls.control_set import ControlSet
from jcc_networks.controls.feedback import local_controls, measured_at
from jcc_networks.kernel.equilibrium import LocalControls
from jcc_networks.kernel.iteration import Draws
from jcc_networks.kernel.switched import Compensation
from jcc_networks.load_flow.chord import Solutions
from jcc_networks.load_flow.equations import real_form
from jcc_networks.load_flow.operating_point import NotConverged, OperatingPoint

# Enough for three tap changers in a row to cross 32 steps one at a time. Cycles are found sooner.
_ROUNDS = 128
# A generator exactly at a limit is not beyond it.
_LIMIT_MVAR = 1e-7
# The states of a batch should stay in the CPU's cache. But each round of moves has its overhead,
# which pays for a larger batch, as far as the compensation's matrices fit the memory.
_STATE_ENTRIES, _STATE_ENTRIES_WITH_ROUNDS, _GAIN_ENTRIES = 500_000, 2_000_000, 4_000_000


@dataclass(frozen=True, eq=False)
class Settled:
    """Some draws at their end, a column each. One that is `hunting` is in a state of its cycle.

    `x` and `switched` are too large to copy, so they hold other draws too, and these at `columns`.
    """

    columns: np.ndarray
    x: np.ndarray
    switched: np.ndarray  # the switched currents' real parts above their imaginary ones
    draws: np.ndarray  # their places in the batch
    delivered: np.ndarray  # the inverters' P, then their Q
    positions: np.ndarray
    limits: np.ndarray  # (generators), the Mvar that each has stopped at, or NaN
    moving: np.ndarray  # (step controls), which would move on
    hunting: np.ndarray


class _Round(NamedTuple):
    """The draws that are yet to settle, and their slow controls, a column each."""

    draws: np.ndarray
    positions: np.ndarray
    limits: np.ndarray
    last_delay: np.ndarray  # of the controls that moved last
    seen: np.ndarray  # earlier positions, by which a cycle is found


class ControlledSolver:
    """Solves draws near ``centre``, a solution with all taps at their base positions."""

    def __init__(self, centre: OperatingPoint, controls: ControlSet) -> None:
        self.centre, self.controls = centre, controls
        self._switched = 2 * controls.steps.conductors.shape[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return ControlledSolver, (self.centre, self.controls)

    @cached_property
    def _local(self) -> LocalControls | None:
        if inverters := self.controls.inverters:
            return local_controls(self.centre, inverters)
        return LocalControls() if self.controls else None

    @cached_property
    def _compensator(self) -> Compensator | None:
        is_needed = self.controls.steps or self.controls.reactive_limits
        return Compensator(self.centre, self.controls) if is_needed else None

    @cached_property
    def _sensors(self) -> sparse.csr_array:
        return real_form(self.controls.steps.sensors)

    @property
    def batch_size(self) -> int:
        """How many draws to hand to `solve` at a time."""
        size, sources = self.centre.system.size, self._switched + len(self.controls.reactive_limits)
        if self._compensator is None:
            return _STATE_ENTRIES // size
        return min(_STATE_ENTRIES_WITH_ROUNDS // size, _GAIN_ENTRIES // max(sources**2, 1))

    def solve(self, draws: Draws, start: np.ndarray, tolerance: float) -> Iterator[Settled]:
        """All draws that have a solution, in parts, with the controls starting from ``start``.

        A draw that is too far from the centre gets a new Jacobian, which others then try.
        """
        is_open = np.ones(draws.values.shape[1], dtype=bool)

        def closing(solver: ControlledSolver, own: Draws, some: np.ndarray) -> Iterator[Settled]:
            for part in solver.solve_nearby(own, some, start, tolerance):
                is_open[part.draws] = False
                yield part

        yield from closing(self, draws, np.arange(len(is_open)))
        shared = True
        while len(failed := np.flatnonzero(is_open)):
            tried = failed if shared else failed[:1]
            with suppress(NotConverged):
                yield from closing(*self._centred_on(draws, failed[0]), tried)
                shared = shared and int(np.count_nonzero(~is_open[tried])) > 1
            is_open[failed[0]] = False

    def _centred_on(self, draws: Draws, draw: int) -> tuple[ControlledSolver, Draws]:
        """A solver about one draw, and the draws with their factor on its slacks' voltages."""
        system, inverters = self.centre.system, self.controls.inverters
        inputs = inputs_of(draws, np.array([draw]))
        set_points, scaling = inputs[:-1].reshape(2, -1, 1), inputs[-1, 0]
        if inverters:
            voltage = measured_at(self.centre, inverters) * scaling
            set_points[:, inverters.devices] = inverters.output(
                set_points[:, inverters.devices], voltage
            )
        p, q = np.split(draws.fixed_power + system.feeds @ set_points.ravel(), 2)
        start = self.centre.x.copy()
        start[: 2 * system.nodes] *= scaling
        solver = ControlledSolver(OperatingPoint.solve(system, start, p + 1j * q), self.controls)
        held, values = draws.held.copy(), draws.values.copy()
        held[-1] /= scaling
        if draws.rows[-1] >= 0:
            values[draws.rows[-1]] /= scaling
        return solver, draws._replace(held=held, values=values)

    def solve_nearby(
        self, draws: Draws, some: np.ndarray, start: np.ndarray, tolerance: float
    ) -> Iterator[Settled]:
        """Alternate between the power flow and the moves of the slow controls."""
        positions = np.repeat(start[:, None], len(some), axis=1)
        limits = np.full((len(self.controls.reactive_limits), len(some)), np.nan)
        now = _Round(some, positions, limits, np.full(len(some), -np.inf), positions)
        compensation = Compensation() if self.controls else None
        for number in range(1, _ROUNDS + 1):
            if self._compensator is not None:
                order, compensation = self._compensator.at(now.positions, now.limits)
                now = _Round(*_columns(order, *now))
            inputs = draws._replace(values=draws.values.take(now.draws, axis=1))
            found = self.centre.chord.solve(inputs, tolerance, self._local, compensation)
            with np.errstate(all="ignore"):  # a draw that has not converged holds anything
                then = now if self._compensator is None else self._next_round(found, now)
            moving = then.positions != now.positions
            moved = moving.any(axis=0)
            going = moved | (np.isnan(now.limits) != np.isnan(then.limits)).any(axis=0)
            # Brent's method: a cycle returns to the positions of the last round numbered 2**k.
            is_back = moved & (then.positions == now.seen).all(axis=0)
            hunting = going if number == _ROUNDS else is_back
            if not number & (number - 1):
                then = then._replace(seen=then.positions)
            converged, going = found.converged[: len(now.draws)], going & ~hunting
            if len(ended := np.flatnonzero(converged & ~going)):
                own = now.draws, found.delivered, now.positions, now.limits, moving, hunting
                switched = found.sources[: self._switched]
                yield Settled(ended, found.x, switched, *_columns(ended, *own))
            if not len(left := np.flatnonzero(converged & going)):
                return
            now = _Round(*_columns(left, *then))

    def _next_round(self, found: Solutions, now: _Round) -> _Round:
        """Stop generators that have passed a limit. In other draws, move taps and capacitors."""
        controls, count = self.controls, len(now.draws)
        voltages, allowed = 2 * self.centre.system.nodes, controls.reactive_limits
        q_mvar = found.x[voltages + allowed.generators, :count]
        within = np.clip(q_mvar, allowed.min_q_mvar[:, None], allowed.max_q_mvar[:, None])
        beyond = (np.abs(q_mvar - within) > _LIMIT_MVAR) & np.isnan(now.limits)
        limits = np.where(beyond, within, now.limits)
        if not controls.steps or controls.frozen:
            return now._replace(limits=limits)
        measured, switched = self._sensors @ found.x[:voltages], found.sources[: self._switched]
        phasors = _as_complex(measured[:, :count]), _as_complex(switched[:, :count])
        wanted, delay = controls.steps.next_positions(*phasors, now.positions, now.last_delay)
        moves = (wanted != now.positions).any(axis=0) & ~beyond.any(axis=0)
        return now._replace(
            positions=np.where(moves, wanted, now.positions),
            limits=np.where(moves, np.nan, limits),
            last_delay=np.where(moves, delay, now.last_delay),
        )


def inputs_of(draws: Draws, some: np.ndarray) -> np.ndarray:
    """All inputs, held or drawn, with a column for each of some draws."""
    inputs, drawn = np.repeat(draws.held[:, None], len(some), axis=1), draws.rows >= 0
    inputs[drawn] = draws.values[np.ix_(draws.rows[drawn], some)]
    return inputs


def _columns(places: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    return [each.take(places, axis=-1) for each in arrays]


def _as_complex(parts: np.ndarray) -> np.ndarray:
    phasors = np.empty((len(parts) // 2, parts.shape[1]), complex)
    phasors.real, phasors.imag = np.split(parts, 2)
    return phasors
