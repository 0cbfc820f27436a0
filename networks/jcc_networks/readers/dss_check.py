"""Hold a feeder to OpenDSS's solutions of the circuit that it was read from.

Where the two solutions differ, the circuit may just have several: taps rest anywhere within their
bands, and a load of model 4 jumps at its Vminpu. So what decides is whether OpenDSS's solution is
also one of the feeder.
"""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jcc_networks.circuit import AGREEMENT_PU, DEVICE_SIGNS
from jcc_networks.controls.steps import StepControls
from jcc_networks.feeder import Feeder
from jcc_networks.feeder_circuit import is_grounded
from jcc_networks.grid import Grid
from jcc_networks.inputs import listed
from jcc_networks.load_flow.equations import Equations, RealSystem
from jcc_networks.load_flow.operating_point import NotConverged, OperatingPoint
from jcc_networks.readers.dss_circuit import CircuitReader
from jcc_networks.readers.dss_inverters import offered_kw
from jcc_networks.readers.dss_properties import ActiveElement, as_complex, node_volts
from jcc_networks.readers.dss_solution import solve_precisely


class _State(NamedTuple):
    words: str
    irradiance: float
    generation: float  # the factor on the file's generators
    load: float


# An irradiance above 1 makes up for losses. A negative load reverses the flow without any PV too.
_OTHER_STATES = (
    _State("at no sun and 120% of its load", 0.0, 0.0, 1.2),
    _State("at full rating and 40% of its load", 1.1, 1.0, 0.4),
    _State("in reverse flow", 0.6, 0.6, -0.2),
)
# With no vars left to spare, OpenDSS's volt-var may never come to rest.
_FULL_RATING = 0.999
# These say where a device is and how large, so they are not why it behaves otherwise.
_PLAIN = {"Bus1", "Phases", "kV", "kW", "kVA", "Pmpp", "Irradiance"}
# Beyond this, the shift of an ungrounded bus is no rounding, and would matter to a limit.
_FLOATING_PU = 2e-3
# The most by which a base differs from a rating that it fits, as 400 V does from 433 V.
_FITTING_RATIO = 1.085


class Comparison:
    """The last guard against a setting of OpenDSS that the reader does not follow."""

    def __init__(self, feeder: Feeder, reader: CircuitReader, engine: Any, path: Path) -> None:
        self._reader, self._active, self._path = reader, ActiveElement(engine), path
        try:
            self.grid = grid = Grid(feeder)
        except NotConverged as error:
            raise NotConverged(
                f"OpenDSS solves {path}, but its solution is not found here. {error}"
            ) from None
        self._rows = {
            reader.devices[table, name]: rows.to_numpy()
            for table in DEVICE_SIGNS
            for name, rows in grid.circuit.devices[table].groupby("inverter")["device"]
        }
        controls = grid.circuit.controls
        self._steps = controls.steps if controls else StepControls([], len(grid.voltage))
        self._inverters = controls.inverters if controls else None
        #: A sentence on each state that OpenDSS could not solve.
        self.unchecked: list[str] = []

    def run(self, *, other_states: bool) -> list[str]:
        """Refuse a feeder that was misread. Returns a sentence if it ends at other solutions."""
        grid = self.grid
        gaps = {"as it is": self._gap(grid, grid.state.set_points, "")}
        for state, set_points in self._visit() if other_states else ():
            start = dict(zip(self._steps.names, self._positions(), strict=True))
            if failure := solve_precisely(self._active.engine):
                self._active.engine.CtrlQueue.DoAllQueue()  # a control waits for its own action
                reason = failure.partition(".")[0]
                self.unchecked.append(f"OpenDSS gives no check {state.words}, as {reason}.")
                continue
            ours = None
            with suppress(NotConverged):
                started = grid.starting_from(start) if start else grid
                ours = started.at(np.arange(len(set_points)), set_points.real, set_points.imag)
            gaps[state.words] = self._gap(ours, set_points, f" {state.words}")
        where = max(gaps, key=gaps.__getitem__)
        if gaps[where] <= AGREEMENT_PU:
            return []
        end = f"{gaps[where]:.2g} pu from" if np.isfinite(gaps[where]) else "nowhere, unlike"
        return [
            f"The circuit has several solutions {where}. That of OpenDSS holds here too, but the "
            f"power flow ends {end} it, by the way of its controls or of a load that jumps."
        ]

    def _visit(self) -> Iterator[tuple[_State, np.ndarray]]:
        """Put the engine at each of the other states, and give the feeder's set points there."""
        solution = self._active.engine.Solution
        load, generation = solution.LoadMult(), solution.GenMult()
        for state in _OTHER_STATES:
            solution.LoadMult(state.load * load)
            solution.GenMult(state.generation * generation)
            set_points = self.grid.state.set_points.copy()
            for name, rows in self._rows.items():
                if name.startswith("PVSystem."):
                    set_points.real[rows] = self._shine(name, state.irradiance) / len(rows)
                elif name in self._reader.variable:
                    set_points[rows] *= state.load if name.startswith("Load.") else state.generation
            yield state, set_points

    def _shine(self, system: str, irradiance: float) -> float:
        """Give a PVSystem this irradiance, or what fills its rating; returns the MW on offer."""
        active = self._active
        active.select(system)
        active.edit({"irradiance": irradiance})
        if (kw := offered_kw(active)) > (most := _FULL_RATING * active.number("kva")):
            active.edit({"irradiance": irradiance * most / kw})
        return offered_kw(active) / 1e3

    def _positions(self) -> np.ndarray:
        return np.array([self._reader.steps.position(name) for name in self._steps.names])

    def _gap(self, ours: Grid | None, set_points: np.ndarray, where: str) -> float:
        """How far ``ours`` is from the engine's solution, once that is known to hold here."""
        grid, theirs = self.grid, self.grid.voltage
        volts = pd.Series(node_volts(self._active.engine))[grid.nodes.index]
        base_kv = grid.circuit.source.bus["vn_kv"][grid.nodes["bus"]].to_numpy() / np.sqrt(3)
        theirs[grid.nodes["position"]] = volts / 1e3 / base_kv
        gap = np.inf if ours is None else _largest_error(grid, ours.voltage - theirs)
        if gap > AGREEMENT_PU:
            self._require_solution(theirs, set_points, where)
        return gap

    def _require_solution(self, theirs: np.ndarray, set_points: np.ndarray, where: str) -> None:
        """At these voltages no control may move, and the currents must balance at each node."""
        steps, positions, equations = self._steps, self._positions(), self.grid.circuit.equations
        switched = np.zeros(steps.conductors.shape[0], dtype=complex)
        if (matrix := steps.switched_matrix(positions)) is not None:
            switched = matrix @ theirs
            admittance = (equations.admittance + steps.conductors.T @ matrix).tocsr()
            equations = dataclasses.replace(equations, admittance=admittance)
        factors = equations.laws.factors_and_slopes(np.abs(equations.incidence @ theirs))[0]
        delivered = self._delivered(theirs, set_points, factors @ equations.device_map)
        step = _newton_step(equations, theirs, equations.device_map @ delivered)
        if (error := _largest_error(self.grid, step)) > AGREEMENT_PU:
            name = self._least_faithful(theirs, delivered, factors)
            self._refuse(
                name,
                f"{where}: the voltages differ from those of OpenDSS by up to {error:.2g} pu. The "
                f"power of {name} differs most",
            )
        readings = (steps.sensors @ theirs)[:, None], switched[:, None], positions[:, None]
        targets = (
            steps.next_positions(*readings, np.array([-np.inf]))[0][:, 0] if steps else positions
        )
        if len(moving := np.flatnonzero(targets != positions)):
            name = steps.names[moving[0]].removesuffix(" reversed")
            self._refuse(name, f"{where}: {name} moves here, and not in OpenDSS")

    def _least_faithful(
        self, voltage: np.ndarray, delivered: np.ndarray, factors: np.ndarray
    ) -> str:
        """The device whose power into its nodes is furthest from that in the engine."""
        equations, position = self.grid.circuit.equations, self.grid.nodes["position"]
        across, errors = equations.incidence @ voltage, {}
        for name, rows in self._rows.items():
            nominal = equations.device_map[:, rows] @ delivered[rows]
            power = factors[0] * nominal.real + 1j * factors[1] * nominal.imag
            excess = voltage * (equations.incidence.T @ (power / across))
            self._active.select(name)
            for node, consumed in zip(self._active.nodes(), self._consumed_mva(), strict=True):
                if node in position:
                    excess[position[node]] += consumed
            errors[name] = np.abs(excess).sum()
        return max(errors, key=errors.__getitem__, default="Vsource.source")

    def _consumed_mva(self) -> np.ndarray:
        """By conductor of the active element."""
        return as_complex(self._active.engine.CktElement.Powers()) / 1e3

    def _delivered(
        self, voltage: np.ndarray, set_points: np.ndarray, factors: np.ndarray
    ) -> np.ndarray:
        """The devices' nominal power at a voltage, at which their laws have these ``factors``.

        On a steep curve it is known only within a range. The nearest to the engine's is taken.
        """
        delivered, theirs = set_points.copy(), np.zeros_like(set_points)
        if inverters := self._inverters:
            for name, rows in self._rows.items():
                self._active.select(name)
                theirs[rows] = -self._consumed_mva().sum() / len(rows)
            measured = inverters.mean @ np.abs(inverters.sensors.matrix @ voltage)
            own, other = set_points[inverters.devices], theirs[inverters.devices]
            near = measured[:, None] + [-AGREEMENT_PU, AGREEMENT_PU]
            ends = inverters.output(np.array([own.real, own.imag])[..., None].repeat(2, 2), near)
            nominal = np.array([other.real, other.imag]) / factors[:, inverters.devices]
            p, q = np.clip(nominal, ends.min(axis=2), ends.max(axis=2))
            delivered[inverters.devices] = p + 1j * q
        return delivered

    def _refuse(self, name: str, difference: str) -> None:
        """Name those settings of the element that are known to depart, or else all of them."""
        given, departures = self._reader.given, self._reader.departures
        noted = [f"{name}: {how}." for how, names in departures.items() if name in names]
        noted += given.notes_on(name)
        settings = ", ".join(f"{k}={v}" for k, v in given.of(name).items() if k not in _PLAIN)
        cause = " ".join(noted) or f"Its settings are {settings or 'the defaults'}."
        raise ValueError(
            f"{self._path} has something that cannot be represented{difference}. {cause} Change "
            "that, or read the file with controls=False, which freezes the controls."
        )


def cut_off_notes(feeder: Feeder, grid: Grid) -> list[str]:
    """By how much the grid's demand and generation fall short of the file's, and where."""
    notes = []
    for name, words in [("load", "demand"), ("sgen", "generation"), ("storage", "storage")]:
        table, live = getattr(feeder, name), grid.circuit.devices[name]["in_service"]
        if not live.all():
            kw, lost = 1e3 * table["p_mw"] * table["scaling"], table[~live]
            notes.append(
                f"Of the file's {kw.sum():.6g} kW of {words}, {kw[~live].sum():.6g} kW are cut off "
                f"from the source: {listed(lost['inverter'].unique(), 5)}, at bus "
                f"{listed(lost['bus'].unique(), 5)}."
            )
    return notes


def _newton_step(equations: Equations, voltage: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The mismatch of the currents, as the change of the voltages that would remove it."""
    system, x = RealSystem(equations), np.concatenate([voltage.real, voltage.imag])
    mismatch = system.linear @ x - system.scatter @ system.response(system.gather @ x, power)
    return system.voltage(OperatingPoint(system, x, power).jacobian.solve(mismatch * system.free))


def _largest_error(grid: Grid, difference: np.ndarray) -> float:
    """Rounding decides how far an ungrounded bus floats, so only its differences count."""
    errors = pd.Series(difference[grid.nodes["position"]], grid.nodes.index)
    buses = grid.nodes["bus"]
    for bus, error in errors.abs().groupby(buses).max().sort_values(ascending=False).items():
        if error > AGREEMENT_PU and not is_grounded(grid.circuit, bus):
            own = errors[buses == bus]
            if (own - own.mean()).abs().max() <= AGREEMENT_PU and error < _FLOATING_PU:
                continue
        return error
    return 0.0


def check_bases(feeder: Feeder, rated_kv: dict[str, list[float]], path: Path) -> None:
    """Warn of each base voltage that nothing on its buses is rated for."""
    misfits = []
    for base_kv, buses in feeder.bus.groupby(feeder.bus["vn_kv"].round(9)).groups.items():
        ratings = np.array([kv for bus in buses for kv in rated_kv.get(bus, []) if kv > 0])
        if len(ratings) and (off := np.abs(np.log(ratings / base_kv))).min() > np.log(
            _FITTING_RATIO
        ):
            misfits.append(
                f"{base_kv:.4g} kV at bus {listed(buses, 2)}, where the nearest rating is "
                f"{ratings[off.argmin()]:.4g} kV and 1.05 pu means "
                f"{1050 * base_kv / np.sqrt(3):.0f} V to neutral"
            )
    if misfits:
        warnings.warn(
            f"{path} has base voltages that fit no transformer or load: {'; '.join(misfits)}. "
            "Give the right ones, such as voltage_bases_kv=[22, 0.4], or give limits in volts.",
            stacklevel=3,
        )
