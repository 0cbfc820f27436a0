"""The AC power flow of many draws with the controls acting.

The fast controls settle first. Inverters reach their equilibrium within the chord iteration, and
generators that pass a reactive limit are then stopped at it. Only then do taps and capacitors
move, and all of that repeats until none does. Every draw uses the same factorised Jacobian. On a
large network, a draw whose next move is beyond doubt makes it without converging first.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from jcc_networks.controls.compensation import Compensation, compensated_unknowns
from jcc_networks.controls.control_set import ControlSet
from jcc_networks.controls.feedback import NewtonStep, measured_at
from jcc_networks.load_flow.chord import DIVERGED_PU
from jcc_networks.load_flow.equations import real_form
from jcc_networks.load_flow.operating_point import NotConverged, OperatingPoint

# Enough for a damped step to cross the kinks of steep curves. Most draws take five to ten.
_ITERATIONS = 150
# Enough for three tap changers in a row to cross 32 steps one at a time. Cycles are found sooner.
_ROUNDS = 128
# A secant over less than this is mostly rounding.
_SECANT_PU = 1e-9
# A generator exactly at a limit is not beyond it.
_LIMIT_MVAR = 1e-7
_GAIN_ENTRIES = 4_000_000
# After a step this small, or with the inverters this near their curves, what is left is about a
# hundredth of a tap's step.
_ROUGH_PU, _ROUGH_GAP_PU = 1e-3, 5e-5
# The rate at which the steps shrink wavers by less than this factor.
_RATE_MARGIN = 3.0


@dataclass
class _ByDraw:
    """Arrays whose last axis runs over the draws."""

    def take(self, draws: np.ndarray) -> Self:
        return type(self)(*(getattr(self, f.name).take(draws, axis=-1) for f in fields(self)))

    def put(self, draws: np.ndarray, part: Self) -> None:
        """``draws`` must rise."""
        for each in fields(self):
            whole = getattr(self, each.name)
            whole[..., slice(None) if len(draws) == whole.shape[-1] else draws] = getattr(
                part, each.name
            )


@dataclass
class Inputs(_ByDraw):
    """What each draw is solved for."""

    port_power: np.ndarray  # (P and Q, ports), without the controlled inverters
    set_points: np.ndarray  # (P and Q, inverters)
    source_scaling: np.ndarray
    positions: np.ndarray  # (step controls), to start from


@dataclass
class SettledDraws(_ByDraw):
    """Where each draw ends. One that is `hunting` has the last state that it passed through."""

    x: np.ndarray
    port_power: np.ndarray  # (P and Q, ports)
    delivered: np.ndarray  # (P and Q, inverters)
    switched: np.ndarray  # the switched currents' real parts above their imaginary ones
    positions: np.ndarray
    limits: np.ndarray  # (generators), the Mvar that each has stopped at, or NaN
    converged: np.ndarray
    hunting: np.ndarray
    moving: np.ndarray  # (step controls), which moved in the last round


@dataclass
class _Iterate(_ByDraw):
    currents: np.ndarray  # at the ports, beyond those that the Jacobian accounts for
    sources: np.ndarray  # of the compensation
    observed: np.ndarray
    followed: np.ndarray  # the voltages at which the inverters' curves are read
    delivered: np.ndarray
    readings: np.ndarray  # the step controls' sensors, then the switched currents
    drift: np.ndarray  # their change in the last iteration


class ControlledSolver:
    """Solves draws near ``centre``, a solution with all taps at their base positions."""

    def __init__(self, centre: OperatingPoint, controls: ControlSet) -> None:
        self.centre, self.controls = centre, controls
        system, inverters = centre.system, controls.inverters
        self._compensated = compensated_unknowns(system, controls)
        blocks = [
            system.gather,
            self._compensated,
            inverters.sensors.real_matrix.copy() if inverters else sparse.csr_array((0, 0)),
            real_form(controls.steps.sensors),
        ]
        for block in blocks[2:]:
            block.resize(block.shape[0], system.size)
        # The iteration carries only these rows of the state.
        self._observe = sparse.vstack(blocks, format="csr")
        stops = np.cumsum([block.shape[0] for block in blocks]).tolist()
        self._ports, self._ties, self._followed, self._sensors = map(slice, [0, *stops], stops)
        self._at_centre = (self._observe @ centre.x)[:, None]
        devices = inverters.devices if inverters else []
        on_ports = system.equations.device_map[:, devices].tocsr()
        self._fed_ports = np.flatnonzero(np.diff(on_ports.indptr))
        self._inverter_ports = on_ports[self._fed_ports]

    def __reduce__(self) -> tuple[Any, ...]:
        return ControlledSolver, (self.centre, self.controls)

    @property
    def batch_size(self) -> int:
        """How many draws to hand to `solve` at a time."""
        fitting = _GAIN_ENTRIES // max(self._compensated.shape[0] ** 2, 1)
        # Each round of moves has its overhead, which pays for a batch that outgrows the cache.
        wanted = self.centre.chord.batch_size * (4 if self.controls.steps else 1)
        return max(16, min(wanted, fitting, 1024))

    def solve(self, inputs: Inputs, tolerance: float) -> SettledDraws:
        """A draw that is too far from the centre gets a new Jacobian, which others then try."""
        with np.errstate(all="ignore"):
            solution = self.solve_nearby(inputs, tolerance)
            failed = np.flatnonzero(~solution.converged & ~solution.hunting)
            shared = True
            while len(failed):
                tried = failed if shared else failed[:1]
                with suppress(NotConverged):
                    own = inputs.take(tried)
                    nearer = self._centred_on_first(own)
                    own.source_scaling /= own.source_scaling[0]
                    solution.put(tried, nearer.solve_nearby(own, tolerance))
                    shared = shared and bool(solution.converged[tried].sum() > 1)
                failed = failed[1:][~(solution.converged | solution.hunting)[failed[1:]]]
        return solution

    def _centred_on_first(self, inputs: Inputs) -> ControlledSolver:
        first, system = inputs.take(np.zeros(1, dtype=int)), self.centre.system
        p, q = self._port_power(first, self._first_iterate(first).delivered)[:, :, 0]
        start = self.centre.x.copy()
        start[: 2 * system.nodes] *= first.source_scaling
        return ControlledSolver(OperatingPoint.solve(system, start, p + 1j * q), self.controls)

    def solve_nearby(self, inputs: Inputs, tolerance: float) -> SettledDraws:
        """Alternate between the power flow and the moves of the slow controls."""
        draws, iterate = len(inputs.source_scaling), self._first_iterate(inputs)
        positions, seen = inputs.positions.copy(), inputs.positions.copy()
        limits = np.full((len(self.controls.reactive_limits), draws), np.nan)
        converged, hunting = np.zeros((2, draws), dtype=bool)
        pending, last = np.arange(draws), inputs.positions.copy()
        last_delay = np.full(draws, -np.inf)
        converge = partial(self._converge, iterate, inputs, positions, limits)
        for number in range(1, _ROUNDS + 1):
            if draws > 1 and self._moves_early:
                pending = converge(pending, max(tolerance, _ROUGH_PU))
                sure = self._surely_move(iterate, pending, positions, last_delay)
                pending = np.union1d(pending[sure], converge(pending[~sure], tolerance))
            else:
                pending = converge(pending, tolerance)
            stopping = self._stop_generators(iterate, pending, limits)
            last[:, pending] = positions[:, pending]
            moving = self._move_steps(iterate, pending[~stopping], positions, last_delay)
            converged[pending[~stopping][~moving]] = True
            moved = pending[~stopping][moving]
            limits[:, moved] = np.nan
            # Brent's method: a cycle returns to the positions of the last round numbered 2**k.
            hunting[moved] = (positions[:, moved] == seen[:, moved]).all(axis=0)
            if not number & (number - 1):
                seen[:] = positions
            pending = pending[~converged[pending] & ~hunting[pending]]
            if not len(pending):
                break
        hunting[pending] = True

        x = self.centre.chord.state_change(iterate.currents)
        x += self.centre.x[:, None]
        if iterate.sources.any():
            x += self._by_source[0] @ iterate.sources
        if (inputs.source_scaling != 1).any():
            x += self._by_scaling[0] * (inputs.source_scaling - 1)
        return SettledDraws(
            x=x,
            port_power=self._port_power(inputs, iterate.delivered),
            delivered=iterate.delivered,
            switched=iterate.sources[: 2 * self.controls.steps.conductors.shape[0]],
            positions=np.where(hunting, last, positions),
            limits=limits,
            converged=converged,
            hunting=hunting,
            moving=positions != last,
        )

    def _first_iterate(self, inputs: Inputs) -> _Iterate:
        draws, inverters = len(inputs.source_scaling), self.controls.inverters
        followed, delivered = np.zeros((0, draws)), inputs.set_points.copy()
        if inverters:
            followed = measured_at(self.centre, inverters) * inputs.source_scaling
            delivered = inverters.output(inputs.set_points, followed)
        ports = self._at_centre[self._ports]
        currents = self.centre.chord.excess_currents(ports, *self._port_power(inputs, delivered))
        sources = np.zeros((self._compensated.shape[0], draws))
        observed = self._respond(currents)
        observed += self._at_centre
        if (inputs.source_scaling != 1).any():
            observed += self._by_scaling[1] * (inputs.source_scaling - 1)
        readings = self._readings(observed, sources)
        return _Iterate(currents, sources, observed, followed, delivered, readings, 0 * readings)

    def _converge(
        self,
        found: _Iterate,
        inputs: Inputs,
        positions: np.ndarray,
        limits: np.ndarray,
        draws: np.ndarray,
        tolerance: float,
    ) -> np.ndarray:
        """The chord iteration at fixed positions and limits. Returns the draws that converge.

        It solves for changes only, so rounding shrinks with the steps. At a bus that is hardly
        grounded, the rounding of a whole solution is far above the tolerance.
        """
        if not len(draws):
            return draws
        now, inputs = found.take(draws), inputs.take(draws)
        compensation = Compensation.at(
            self.controls, self._by_source[1], self._ties, positions[:, draws], limits[:, draws]
        )
        compensation.start(now.observed, now.sources)
        now.readings = self._readings(now.observed, now.sources)
        if (search := self._start_search(now, inputs)) is not None:
            search.gap(self._measured(now) - now.followed)
        power, voltages = self._port_power(inputs, now.delivered), 2 * self.centre.system.ports
        solved, step = [], np.zeros(len(draws))
        for iteration in range(_ITERATIONS):
            if search is not None:
                self._follow_curves(now, inputs, search)
                power = self._port_power(inputs, now.delivered)
            currents = self.centre.chord.excess_currents(now.observed[self._ports], *power)
            change, now.currents = self._respond(currents - now.currents), currents
            compensation.follow(change, now.sources)
            now.observed += change
            readings = self._readings(now.observed, now.sources)
            now.readings, now.drift = readings, readings - now.readings
            last, step = step, np.abs(change[:voltages]).max(axis=0, initial=0.0)
            if search is None:
                done = _error_left(step, last) < tolerance
            else:
                gap = search.gap(self._measured(now) - now.followed)
                done = (step < tolerance) & (gap < min(tolerance, _ROUGH_GAP_PU))
            going = ~done & (step < DIVERGED_PU) & (iteration < _ITERATIONS - 1)
            # Dropping finished draws copies every array, so wait until most have finished.
            if 2 * np.count_nonzero(going) <= len(draws):
                found.put(draws[done], now if done.all() else now.take(np.flatnonzero(done)))
                solved.append(draws[done])
                if not len(left := np.flatnonzero(going)):
                    break
                draws, now, inputs = draws[left], now.take(left), inputs.take(left)
                compensation, power, step = compensation.take(left), power[..., left], step[left]
                search = None if search is None else search.take(left)
        return np.sort(np.concatenate(solved))

    def _start_search(self, now: _Iterate, inputs: Inputs) -> _Equilibrium | None:
        inverters = self.controls.inverters
        if not (inverters and inverters.follow_voltage):
            return None
        slopes, draws = (
            inverters.voltage_slopes(inputs.set_points, now.followed),
            len(now.followed.T),
        )
        return _Equilibrium(
            slopes, np.zeros_like(now.followed), np.full(draws, np.inf), np.ones(draws)
        )

    def _measured(self, now: _Iterate) -> np.ndarray:
        assert self.controls.inverters is not None
        return self.controls.inverters.measured(now.observed[self._followed])

    def _follow_curves(self, now: _Iterate, inputs: Inputs, search: _Equilibrium) -> None:
        """One damped Newton step. Its slopes are secants, which see the kinks that it crosses."""
        assert self.controls.inverters is not None
        inverters, before = self.controls.inverters, now.delivered
        step = self._newton_step(search.residual, search.slopes) * search.damping
        step, stopped = inverters.limit_step(now.followed, step)
        now.followed = now.followed + step
        now.delivered = inverters.output(inputs.set_points, now.followed)
        np.divide(now.delivered - before, step, out=search.slopes, where=np.abs(step) > _SECANT_PU)
        if stopped.any():
            tangents = inverters.voltage_slopes(inputs.set_points, now.followed)
            np.copyto(search.slopes, tangents, where=stopped)

    def _stop_generators(self, now: _Iterate, draws: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Enter the limits that generators have passed. Returns the draws that have new ones."""
        allowed = self.controls.reactive_limits
        q_mvar = now.observed[self._ties.stop - len(allowed) : self._ties.stop, draws]
        within = np.clip(q_mvar, allowed.min_q_mvar[:, None], allowed.max_q_mvar[:, None])
        beyond = (np.abs(q_mvar - within) > _LIMIT_MVAR) & np.isnan(limits[:, draws])
        limits[:, draws] = np.where(beyond, within, limits[:, draws])
        return np.asarray(beyond.any(axis=0))

    def _move_steps(
        self, now: _Iterate, draws: np.ndarray, positions: np.ndarray, last_delay: np.ndarray
    ) -> np.ndarray:
        """Move taps and capacitors. Returns the draws in which some did."""
        before = positions[:, draws]
        if self.controls.steps and not self.controls.frozen:
            positions[:, draws], last_delay[draws] = self._next_positions(
                now.readings[:, draws], before, last_delay[draws]
            )
        return (positions[:, draws] != before).any(axis=0)

    @cached_property
    def _moves_early(self) -> bool:
        """Whether it pays to move taps on a rough solution. Generators must be stopped first."""
        controls = self.controls
        acting = bool(controls.steps) and not controls.frozen
        return acting and not controls.reactive_limits and not self.centre.chord.is_small

    def _surely_move(
        self, now: _Iterate, draws: np.ndarray, positions: np.ndarray, last_delay: np.ndarray
    ) -> np.ndarray:
        """The draws that make one and the same move with their readings off by the last drift."""
        readings, drift, before = now.readings[:, draws], now.drift[:, draws], positions[:, draws]
        tried = np.hstack([readings, readings - drift, readings + drift])
        moves, _ = self._next_positions(tried, np.tile(before, 3), np.tile(last_delay[draws], 3))
        move, *others = np.split(moves, 3, axis=1)
        return (move != before).any(axis=0) & (move == others).all(axis=(0, 1))

    def _readings(self, observed: np.ndarray, sources: np.ndarray) -> np.ndarray:
        switched = sources[: 2 * self.controls.steps.conductors.shape[0]]
        return np.vstack([observed[self._sensors], switched])

    def _next_positions(
        self, readings: np.ndarray, positions: np.ndarray, last_delay: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        measured, switched = np.split(readings, [self._sensors.stop - self._sensors.start])
        steps = self.controls.steps
        return steps.next_positions(
            _as_complex(measured), _as_complex(switched), positions, last_delay
        )

    def _port_power(self, inputs: Inputs, delivered: np.ndarray) -> np.ndarray:
        if not self.controls.inverters:
            return inputs.port_power
        power = inputs.port_power.copy()
        for total, part in zip(power, delivered, strict=True):
            total[self._fed_ports] += self._inverter_ports @ part
        return power

    def _respond(self, currents: np.ndarray) -> np.ndarray:
        """The change of the observed rows for currents at the ports, without compensation."""
        if self.centre.chord.is_small:
            return self._by_current @ currents
        return self._observe @ self.centre.chord.state_change(currents)

    @cached_property
    def _by_current(self) -> np.ndarray:
        return self._observe @ self.centre.chord.state_by_current

    @cached_property
    def _by_source(self) -> tuple[np.ndarray, np.ndarray]:
        """The change of the state, and of the observed rows, for each source of compensation."""
        sources = self._compensated.T.toarray() * self.centre.system.free[:, None]
        change = -self.centre.jacobian.solve_once(sources)
        return change, self._observe @ change

    @cached_property
    def _by_scaling(self) -> tuple[np.ndarray, np.ndarray]:
        """The same for the factor on the slacks' voltages."""
        change = self.centre.jacobian.solve(self.centre.x * (1 - self.centre.system.free))[:, None]
        return change, self._observe @ change

    @cached_property
    def _newton_step(self) -> NewtonStep:
        assert self.controls.inverters is not None
        return NewtonStep(self.centre, self.controls.inverters)


@dataclass
class _Equilibrium(_ByDraw):
    """The search for the inverters' equilibrium."""

    slopes: np.ndarray
    residual: np.ndarray
    size: np.ndarray
    damping: np.ndarray

    def gap(self, residual: np.ndarray) -> np.ndarray:
        """Take a new residual, and return its size. A step that made it no smaller is halved."""
        size = np.abs(residual).max(axis=0)
        self.damping = np.clip(self.damping * np.where(size < self.size, 1.5, 0.5), 0.02, 1.0)
        self.residual, self.size = residual, size
        return size


def _error_left(step: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The step, or less where the steps shrink so fast that the rest add up to far less."""
    return np.where(step < last, np.minimum(step, _RATE_MARGIN * step * step / (last - step)), step)


def _as_complex(parts: np.ndarray) -> np.ndarray:
    real, imag = np.split(parts, 2)
    return real + 1j * imag
