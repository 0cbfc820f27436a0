"""A circuit's AC power flow at new set points: one state, or many draws in bounded memory."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, compress, pairwise

import numpy as np
from scipy import sparse

from jcc_networks.controls.control_set import ControlSet
from jcc_networks.controls.feedback import delivered_slopes
from jcc_networks.controls.solver import ControlledSolver, Settled, inputs_of
from jcc_networks.controls.steps import StepControls
from jcc_networks.inputs import listed
from jcc_networks.kernel.iteration import Draws
from jcc_networks.kernel.matrices import copy_columns
from jcc_networks.load_flow.chunks import equal_chunks
from jcc_networks.load_flow.equations import RealSystem
from jcc_networks.load_flow.operating_point import NotConverged, OperatingPoint
from jcc_networks.quantities import Quantity

# The error of a batch's voltages. Controls are known less well than a network is.
_ERROR_PU, _CONTROLLED_ERROR_PU = 2e-8, 2e-7
# Where inverters follow the voltage, the last step is bounded. The error is about a tenth of it.
_STEP_PU, _SINGLE_STEP_PU = 2e-6, 1e-10


@dataclass(frozen=True, eq=False)
class FlowResult:
    """The outcome of `Grid.solve_draws`, with a row for each draw.

    Attributes
    ----------
    values : (draws, values) array
        NaN where the draw has not `converged`.
    converged, hunting : (draws,) bool arrays
        A draw whose taps or capacitors never come to rest is `hunting`, and has not converged.
    p_mw, q_mvar : (draws, devices) arrays
        What the devices deliver once their local controls have acted. Do not write to them.
    positions : (draws, controls) array
        Where taps and capacitors come to rest, in the order of `Grid.positions`.
    """

    values: np.ndarray
    converged: np.ndarray
    hunting: np.ndarray
    p_mw: np.ndarray
    q_mvar: np.ndarray
    positions: np.ndarray


@dataclass(frozen=True, eq=False)
class SolvedState:
    """One solution. Its `point` has the equations at the `positions` and reactive limits."""

    point: OperatingPoint
    set_points: np.ndarray  # complex, by device
    delivered: np.ndarray
    start: np.ndarray = field(default_factory=lambda: np.zeros(0))
    positions: np.ndarray = field(default_factory=lambda: np.zeros(0))
    switched: sparse.csr_array | None = None  # from the voltages to the switched currents
    source_scaling: float = 1.0
    hunting: str = ""  # which controls never come to rest, as a sentence
    centred: list[ControlledSolver] = field(default_factory=list)  # made on first use


class PowerFlow:
    """Always solves from ``origin``, the state without controls, so no result has a history."""

    def __init__(self, origin: OperatingPoint, controls: ControlSet | None) -> None:
        self.origin, self._equations = origin, origin.system.equations
        if controls is None:
            controls = ControlSet(StepControls([], origin.system.nodes))
        self._controls, self.inverters = controls, controls.inverters
        self.names = controls.steps.names
        self._local = controls.inverters.devices if controls.inverters else np.zeros(0, dtype=int)

    def first_state(self, set_points: np.ndarray) -> SolvedState:
        """The state at the set points of the origin."""
        if self._controls:
            return self.state(set_points, self._controls.steps.start, 1.0)
        return SolvedState(self.origin, set_points, set_points)

    def state(self, set_points: np.ndarray, start: np.ndarray, scaling: float) -> SolvedState:
        """The state at other set points. Raises `NotConverged`."""
        if not self._controls and scaling == 1:
            power = self._equations.fixed_power + self._equations.device_map @ set_points
            return SolvedState(self.origin.moved(power), set_points, set_points)
        draw = self._draws(set_points, scaling, np.zeros(0, dtype=int), np.zeros((0, 1)))
        found = next(self._solver.solve(draw, start, _SINGLE_STEP_PU), None)
        if found is None:
            raise NotConverged(
                "The AC power flow does not converge at these set points. Check that powers are in "
                "MW and Mvar, and that the network can carry them with its controls acting."
            )
        delivered, positions = set_points.copy(), found.positions[:, 0]
        delivered[self._local] = np.array([1, 1j]) @ found.delivered.reshape(2, -1)
        switched = self._controls.steps.switched_matrix(positions)
        point = self._point_of(found, delivered, switched)
        hunting = self._hunting(found) if found.hunting[0] else ""
        return SolvedState(
            point, set_points, delivered, start, positions, switched, scaling, hunting
        )

    def checked_start(self, start: np.ndarray, given: Mapping[str, float]) -> np.ndarray:
        """``start``, with the positions that are given by name."""
        return self._controls.steps.with_positions(start, given)

    def slopes(
        self,
        state: SolvedState,
        gradient: sparse.csr_array,
        inputs: np.ndarray,
        on_port_p: np.ndarray | None = None,
    ) -> np.ndarray:
        """The derivatives of values in set points, with inverters responding along their curves.

        The values have this ``gradient`` in ``[V.real; V.imag]``, and may depend on the ports' P
        directly. ``inputs`` are places among the devices' P, which are followed by their Q.
        """
        responding, response = inputs[:0], np.zeros((0, len(inputs)))
        if self.inverters:
            responding, response = delivered_slopes(
                state.point, self.inverters, state.set_points, inputs
            )
        every = np.append(inputs, responding)
        slopes = state.point.by_set_points(gradient, every)
        if on_port_p is not None:
            slopes += on_port_p @ state.point.system.feeds[: on_port_p.shape[1], every]
        direct, through_inverters = np.hsplit(slopes, [len(inputs)])
        return np.ascontiguousarray(
            direct + through_inverters @ response if len(responding) else direct
        )

    def draws(
        self,
        state: SolvedState,
        quantities: list[Quantity],
        devices: np.ndarray,
        p_mw: np.ndarray | None,
        q_mvar: np.ndarray | None,
        scaling: np.ndarray | None,
    ) -> FlowResult:
        """Draws of some devices' set points; None keeps those of ``state``."""
        count = max(len(given) for given in (p_mw, q_mvar, scaling) if given is not None)
        own = state.set_points[devices]
        p, q = (
            np.broadcast_to(present, (count, len(devices))) if given is None else given
            for given, present in [(p_mw, own.real), (q_mvar, own.imag)]
        )
        result = FlowResult(
            values=np.empty((count, sum(map(len, quantities))), order="F"),
            converged=np.zeros(count, dtype=bool),
            hunting=np.zeros(count, dtype=bool),
            p_mw=np.array(p, order="F") if self.inverters else p,
            q_mvar=np.array(q, order="F") if self.inverters else q,
            positions=np.empty((count, len(self.names))),
        )
        total = len(state.set_points)
        by_input = [(devices, p_mw), (total + devices, q_mvar), ([2 * total], scaling)]
        drawn = [(slots, given.T) for slots, given in by_input if given is not None]
        slots = np.concatenate([slots for slots, _ in drawn])
        solver = self._centred_on(state) if count > 1 else self._solver
        tolerance = _CONTROLLED_ERROR_PU if self._controls else _ERROR_PU
        if self.inverters and self.inverters.follow_voltage:
            tolerance = _STEP_PU
        for rows in equal_chunks(count, solver.batch_size):
            values = np.vstack([given[..., rows] for _, given in drawn])
            chunk = self._draws(state.set_points, state.source_scaling, slots, values)
            for found in solver.solve(chunk, state.start, tolerance):
                self._record(found, chunk, rows.start, quantities, devices, result)
        failed = np.flatnonzero(~result.converged)
        result.values[failed] = result.positions[failed] = np.nan
        if self.inverters:
            local = failed[:, None], np.flatnonzero(np.isin(devices, self._local))
            result.p_mw[local] = result.q_mvar[local] = np.nan
        return result

    def _record(
        self,
        found: Settled,
        chunk: Draws,
        first: int,
        quantities: list[Quantity],
        devices: np.ndarray,
        result: FlowResult,
    ) -> None:
        """Enter some draws of the chunk that begins at row ``first`` of the result."""
        rows, port_p = first + found.draws, None
        result.converged[rows], result.hunting[rows] = ~found.hunting, found.hunting
        result.positions[rows] = found.positions.T
        delivered = np.split(found.delivered, 2)
        if self.inverters:
            _, local, inverter = np.intersect1d(devices, self._local, return_indices=True)
            for powers, own in zip((result.p_mw, result.q_mvar), delivered, strict=True):
                powers.T[local[:, None], rows] = own[inverter]
        if any(quantity.on_port_p is not None for quantity in quantities):
            p = inputs_of(chunk, found.draws)[: len(chunk.held) // 2]
            p[self._local] = delivered[0]
            port_p = np.repeat(self._equations.fixed_power.real[:, None], found.x.shape[1], axis=1)
            port_p[:, found.columns] += self._equations.device_map @ p
        spans = pairwise(accumulate(map(len, quantities), initial=0))
        for quantity, (start, stop) in zip(quantities, spans, strict=True):
            with np.errstate(all="ignore"):  # some of the other columns may have diverged
                values = quantity.evaluate(found.x, port_p, found.switched)
            copy_columns(
                np.ascontiguousarray(values), found.columns, result.values.T[start:stop], rows
            )

    @cached_property
    def _solver(self) -> ControlledSolver:
        return ControlledSolver(self.origin, self._controls)

    def _centred_on(self, state: SolvedState) -> ControlledSolver:
        if not state.centred:
            try:
                is_plain = not self._controls and state.source_scaling == 1
                centre = state.point if is_plain else self.origin.moved(state.point.power)
            except NotConverged:
                centre = self.origin
            state.centred.append(ControlledSolver(centre, self._controls))
        return state.centred[0]

    def _draws(
        self, set_points: np.ndarray, scaling: float, slots: np.ndarray, values: np.ndarray
    ) -> Draws:
        """Rows of ``values`` take the place of the inputs at ``slots``."""
        fixed = self._equations.fixed_power
        held = np.concatenate([set_points.real, set_points.imag, [scaling]])
        rows = np.full(len(held), -1)
        rows[slots] = np.arange(len(slots))
        return Draws(np.concatenate([fixed.real, fixed.imag]), held, rows, values)

    def _point_of(
        self, found: Settled, delivered: np.ndarray, switched: sparse.csr_array | None
    ) -> OperatingPoint:
        """The first draw, on equations with the moved taps and the limited generators in them."""
        system, equations, x = self.origin.system, self._equations, found.x[:, 0].copy()
        power = equations.fixed_power + equations.device_map @ delivered
        stopped = self._controls.reactive_limits.generators[~np.isnan(found.limits[:, 0])]
        if switched is None and not len(stopped):
            return OperatingPoint(system, x, power)
        admittance, fixed = equations.admittance, np.zeros_like(power)
        if switched is not None:
            admittance = sparse.csr_array(admittance + self._controls.steps.conductors.T @ switched)
        if not len(stopped):
            return OperatingPoint(system.with_admittance(admittance), x, power)
        fixed[equations.regulated[stopped]] = 1j * x[2 * system.nodes + stopped]
        equations = dataclasses.replace(
            equations,
            admittance=admittance,
            fixed_power=equations.fixed_power + fixed,
            regulated=np.delete(equations.regulated, stopped),
            regulated_vm_pu=np.delete(equations.regulated_vm_pu, stopped),
        )
        x = np.delete(x, 2 * system.nodes + stopped)
        return OperatingPoint(RealSystem(equations), x, power + fixed)

    def _hunting(self, found: Settled) -> str:
        names = listed(compress(self.names, found.moving[:, 0]))
        return (
            f"The controls hunt at these set points: {names} never come to rest. Widen their "
            "bands, or use freeze_controls."
        )
