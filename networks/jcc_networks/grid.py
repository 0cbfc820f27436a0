"""One solved network, balanced or three-phase."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from jcc_networks import meters, selection
from jcc_networks.circuit import AGREEMENT_PU, REACTIVE_LIMITS, STORAGE_COLUMNS, Circuit
from jcc_networks.flows import FlowResult, PowerFlow, SolvedState
from jcc_networks.inputs import find_rows
from jcc_networks.kernel.loading import load_kernel
from jcc_networks.load_flow.equations import Equations, RealSystem, real_form
from jcc_networks.load_flow.operating_point import NotConverged, OperatingPoint
from jcc_networks.quantities import (
    ActivePower,
    Magnitudes,
    Phasors,
    Quantity,
    Unbalance,
    substation_power,
)
from jcc_networks.readers.sources import (
    compile_network,
    coordinates_of,
    fresh_copy,
    write_control_state,
)


class Grid:
    """A network solved at its set points: values, sensitivities and batched AC power flow.

    A grid never changes, and neither does the network that it was made from. Devices (sgens,
    loads and storages) are addressed by position, which `locate` finds. Their powers have
    ``scaling`` applied and the sign of their table: a load or storage consumes positive power.
    Local controls act in every solution, and taps start from `start_positions` each time.

    Parameters
    ----------
    net : pandapowerNet or Feeder
        Its set points are the state; stored results are not read.
    enforce_q_lims : bool
        Stop a net's generators at their reactive limits. The option of that name in
        ``net.user_pf_options`` takes precedence, as it does in ``runpp``.

    Attributes
    ----------
    p_mw, q_mvar : ndarray
        The set points of all devices, by position.

    Raises
    ------
    ValueError
        With all that cannot be represented; `NotConverged` if there is no solution.

    Examples
    --------
    >>> from jcc_networks import Grid, ieee37
    >>> grid = Grid(ieee37())
    >>> voltage, pv = grid.voltages("741"), grid.locate("sgen", "PV 741")
    >>> grid.sensitivity(voltage, pv).round(5)
    array([[0.03188]])
    >>> values, converged = grid.flows(voltage, pv, [[0.0], [0.19]])
    >>> values.round(3).ravel()
    array([1.054, 1.06 ])
    """

    def __init__(self, net: Any, *, enforce_q_lims: bool = False) -> None:
        circuit = compile_network(net, enforce_q_lims)
        self._solve(circuit, as_read=True)

    def _solve(self, circuit: Circuit, *, as_read: bool) -> Grid:
        load_kernel(bool(circuit.controls))
        equations, tables = circuit.equations, circuit.devices.values()
        set_points = np.concatenate([(t.p_mw + 1j * t.q_mvar).to_numpy(complex) for t in tables])
        power = equations.fixed_power + equations.device_map @ set_points
        origin = OperatingPoint.from_voltage(RealSystem(equations), circuit.start, power)
        if as_read and not circuit.three_phase:
            _check_against_runpp(circuit, origin.system.voltage(origin.x))
        flow = PowerFlow(origin, circuit.controls)
        self._adopt(circuit, flow, flow.first_state(set_points))
        if self._state.hunting:
            warnings.warn(f"{self._state.hunting} This grid is one of their states.", stacklevel=3)
        return self

    def _adopt(self, circuit: Circuit, flow: PowerFlow, state: SolvedState) -> Grid:
        self._circuit, self._flow, self._state = circuit, flow, state
        self.p_mw, self.q_mvar = _frozen(state.set_points.real), _frozen(state.set_points.imag)
        return self

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "_state" not in stored:  # from release 0.1, which had no controls
            set_points = stored["p_mw"] + 1j * stored["q_mvar"]
            stored["_flow"] = PowerFlow(stored.pop("_origin"), None)
            stored["_state"] = SolvedState(stored.pop("_point"), set_points, set_points)
        vars(self).update(stored)
        load_kernel(bool(self._circuit.controls))

    def __repr__(self) -> str:
        sizes = ", ".join(f"{len(rows)} {name}s" for name, rows in self._circuit.devices.items())
        return f"<Grid: {len(self.nodes)} {'nodes' if self.three_phase else 'buses'}, {sizes}>"

    @property
    def circuit(self) -> Circuit:
        """The compiled network. This and `state` serve the project's own code, and may change."""
        return self._circuit

    @property
    def state(self) -> SolvedState:
        """The solution."""
        return self._state

    @property
    def three_phase(self) -> bool:
        """Whether the grid was made from a `Feeder`."""
        return self._circuit.three_phase

    @property
    def nodes(self) -> pd.DataFrame:
        """The energised buses or nodes: name, bus, phase, slack, their limits, and position."""
        return self._circuit.nodes

    @cached_property
    def sgens(self) -> pd.DataFrame:
        """The sgens: the columns of `loads`, their reactive limits, and ``local_q``.

        ``local_q`` says that a local control takes the place of the set point ``q_mvar``.
        """
        table, inverters = self._table("sgen"), self._flow.inverters
        table = table.reindex(columns=table.columns.union(REACTIVE_LIMITS, sort=False))
        local = inverters.devices[inverters.sets_q[:, 0]] if inverters else []
        return table.assign(local_q=table["device"].isin(local))

    @cached_property
    def loads(self) -> pd.DataFrame:
        """The loads: name, bus, node, phase, inverter, p_mw, q_mvar, sn_mva, in_service, device."""
        return self._table("load")

    @cached_property
    def storages(self) -> pd.DataFrame:
        """The storages, with the columns of `loads` and their limits and efficiencies."""
        table = self._table("storage")
        return table.reindex(columns=table.columns.union(STORAGE_COLUMNS, sort=False))

    @cached_property
    def gens(self) -> pd.DataFrame:
        """A net's generators, with the columns of `loads`. A slack is not ``in_service`` here."""
        return self._table("gen")

    @property
    def has_controls(self) -> bool:
        """Whether an inverter, tap, capacitor or reactive limit responds to the power flow."""
        return self._circuit.controls is not None and self._circuit.controls.act

    @property
    def control_notes(self) -> tuple[str, ...]:
        """Sentences on how the controls act, for any statement of risk from `flows`."""
        return () if self._circuit.controls is None else self._circuit.controls.notes

    @property
    def unused_notes(self) -> tuple[str, ...]:
        """A sentence on each thing in the network that the power flow passes over."""
        controls = self._circuit.controls
        frozen = controls.notes[:1] if controls is not None and controls.frozen else ()
        return (*frozen, *self._circuit.unused)

    @property
    def loading_limit_notes(self) -> tuple[str, ...]:
        """What a result without limits on loadings must say, if the net has some."""
        tables = selection.tables_with_loading_limits(self._circuit)
        note = (
            f"The max_loading_percent of the net's {' and '.join(tables)} table is not used. To "
            "use it, add LoadingLimits('net')."
        )
        return (note,) if tables else ()

    @property
    def positions(self) -> pd.Series:
        """Where each tap changer and switched capacitor has come to rest, by name."""
        return pd.Series(self._state.positions, self._flow.names, float, "position", copy=True)

    @property
    def start_positions(self) -> pd.Series:
        """The present positions, from which `at` and every draw of `flows` start."""
        return pd.Series(self._state.start, self._flow.names, float, "position", copy=True)

    @property
    def delivered_p_mw(self) -> np.ndarray:
        """`p_mw`, less what local controls and ratings hold back."""
        return self._state.delivered.real.copy()

    @property
    def delivered_q_mvar(self) -> np.ndarray:
        """`q_mvar`, or what a local control delivers in its place."""
        return self._state.delivered.imag.copy()

    @property
    def equations(self) -> Equations:
        """The matrices of the power flow equations, at the `positions`."""
        return self._point.system.equations

    @property
    def voltage(self) -> np.ndarray:
        """The complex voltages in pu, by ``nodes.position``; internal nodes are among them."""
        return self._point.system.voltage(self._point.x)

    @property
    def regulated_q_mvar(self) -> np.ndarray:
        """The reactive power that each port of ``equations.regulated`` injects."""
        return self._point.x[2 * self._point.system.nodes :].copy()

    def voltage_dependence(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Coefficients and exponents for P, then for Q, each (ports, 3).

        A port injects its nominal power times ``sum(coefficients * abs(u) ** exponents)``. Where
        a law has pieces, as in OpenDSS, this is the piece in force at the present state.
        """
        coefficients, exponents = self._point.system.laws.terms(self._point.port_magnitude)
        return coefficients[0].T, exponents[0].T, coefficients[1].T, exponents[1].T

    def locate(self, table: str, elements: Any = None) -> np.ndarray:
        """The positions in "sgen", "load", "storage" or "gen", by index or name; None: all."""
        if table not in self._circuit.devices:
            raise ValueError(
                "table must be 'sgen', 'load' or 'storage', or 'gen' on a net that has some; "
                f"got {table!r}."
            )
        rows = self._circuit.devices[table]
        positions = rows["device"].to_numpy(copy=True)
        if elements is None:
            return positions
        # On a feeder, the name of a whole device stands for its phases.
        wholes = rows["inverter"] if self.three_phase else None
        return positions[find_rows(rows["name"], elements, table, wholes)]

    def voltages(self, buses: Any = None) -> Magnitudes:
        """Voltage magnitudes in pu, by index or name; None: all that are energised but the slack.

        On a feeder, "741" means all phases of that bus and "741.2" one of them.
        """
        return selection.voltages(self._circuit, buses, to_neutral=False)

    def service_voltages(self, buses: Any = None) -> Magnitudes:
        """As `voltages`, but from phase to neutral where a bus has one: what a customer gets."""
        return selection.voltages(self._circuit, buses, to_neutral=True)

    def base_volts(self, voltages: Magnitudes) -> np.ndarray:
        """The volts that are 1 pu of each value: phase to neutral, or else line to line."""
        return selection.base_volts(self._circuit, voltages.labels)

    def line_to_line(self, buses: Any = None) -> Magnitudes:
        """The line-to-line voltages of a feeder's buses in pu, labelled like "741.1.2"."""
        return selection.line_to_line(self._circuit, buses)

    def unbalance(self, buses: Any = None) -> Unbalance:
        """Negative over positive sequence voltage in percent; None: all three-phase buses.

        A bus has twelve values, labelled like ``("741", "30°")``. Its unbalance is the largest.
        """
        return selection.unbalance(self._circuit, buses)

    def loadings(self, lines: Any = None, trafos: Any = None, trafo3ws: Any = None) -> Magnitudes:
        """The current at each end of branches in percent of its rating; None: all that have one.

        Labels are ``(table, element, end)``. pandapower's ``loading_percent`` is the largest
        value among the ends of an element.
        """
        wanted = {"line": lines, "trafo": trafos, "trafo3w": trafo3ws}
        return selection.loadings(self._circuit, wanted)

    def max_loading_percent(self, branches: Sequence[tuple[str, Hashable]]) -> np.ndarray:
        """That column of a net for each ``(table, index)``; NaN where there is none."""
        return selection.max_loading_percent(self._circuit, branches)

    def branch_ends(self) -> tuple[list[Any], sparse.csr_array, sparse.csr_array]:
        """Labels as in `loadings`, and two matrices, for every energised end, rated or not.

        ``(first @ voltage) * conj(second @ voltage)`` is the power into each end in MVA.
        """
        ends = self._circuit.ends
        currents = Magnitudes([], ends.current, ends.switched).at_positions(self._state.switched)
        return list(ends.labels), ends.voltage, currents.matrix

    def substation(self) -> Quantity:
        """The active power in MW that all slacks together supply."""
        return substation_power(self._flow.origin, self._circuit.switched_nodes)

    def losses(self) -> Quantity:
        """The active power in MW that branches and shunts consume."""
        return ActivePower(
            "losses", self._circuit.equations.admittance, self._circuit.switched_nodes
        )

    def value(self, quantity: Quantity | Sequence[Quantity]) -> np.ndarray:
        """The values of a quantity, or of several one after the other."""
        point = self._point
        x, p = point.x[:, None], point.power.real[:, None]
        values = [part.evaluate(x, p)[:, 0] for part in self._here(quantity)]
        return np.concatenate([np.zeros(0), *values])

    def phasor(self, quantity: Phasors | Sequence[Phasors]) -> np.ndarray:
        """The complex numbers whose magnitudes are voltages, loadings or unbalance."""
        parts = _with_phasors(self._here(quantity))
        return np.concatenate([part.phasor(self.voltage) for part in parts])

    def sensitivity(
        self,
        quantity: Quantity | Sequence[Quantity],
        devices: ArrayLike,
        to: Literal["p", "q"] = "p",
    ) -> np.ndarray:
        """The derivatives, (values, devices), per MW or Mvar of each device's set point.

        Inverters respond along their curves. Taps, capacitors and limited generators stay put.
        """
        inputs = self._inputs(devices, to)
        slopes = [
            self._flow.slopes(self._state, part.gradient(self.voltage), inputs, part.on_port_p)
            for part in self._here(quantity)
        ]
        return slopes[0] if len(slopes) == 1 else np.vstack([np.zeros((0, len(inputs))), *slopes])

    def phasor_sensitivity(
        self,
        quantity: Phasors | Sequence[Phasors],
        devices: ArrayLike,
        to: Literal["p", "q"] = "p",
    ) -> np.ndarray:
        """The complex derivatives of `phasor`, which stay valid when a flow reverses."""
        parts = _with_phasors(self._here(quantity))
        matrix = sparse.vstack([part.phasor_gradient(self.voltage) for part in parts], format="csr")
        slopes = self._flow.slopes(self._state, real_form(matrix), self._inputs(devices, to))
        result = np.empty((matrix.shape[0], slopes.shape[1]), complex)
        result.real, result.imag = np.split(slopes, 2)
        return result

    def at(
        self,
        devices: ArrayLike,
        p_mw: ArrayLike | None = None,
        q_mvar: ArrayLike | None = None,
        *,
        source_scaling: float | None = None,
        allow_hunting: bool = False,
    ) -> Grid:
        """The grid solved with other set points for ``devices``.

        ``source_scaling`` is a factor on the voltage that the network gives each slack. Raises
        `NotConverged`, also if the controls hunt; ``allow_hunting`` gives one of their states.
        """
        positions = self._positions(devices, distinct=True)
        live = np.diff(self.equations.device_map.indptr)[positions] > 0
        p, q = self.p_mw.copy(), self.q_mvar.copy()
        for name, given, values in [("p_mw", p_mw, p), ("q_mvar", q_mvar, q)]:
            if given is not None:
                values[positions] = live * _set_points(name, given, len(positions), draws=False)
        scaling = self._state.source_scaling
        if source_scaling is not None:
            scaling = _source_scaling([source_scaling])[0]
        grid = self._solved(p + 1j * q, self._state.start, scaling)
        if grid.state.hunting and not allow_hunting:
            raise NotConverged(grid.state.hunting)
        return grid

    def starting_from(self, positions: Mapping[str, float] | pd.Series) -> Grid:
        """The grid solved with other `start_positions` for the controls that are named.

        If they hunt from there, it is one of the states that they pass through.
        """
        start = self._flow.checked_start(self._state.start, dict(positions.items()))
        return self._solved(self._state.set_points, start, self._state.source_scaling)

    def metered(self, devices: np.ndarray) -> Grid:
        """The grid in which these devices keep their set points at any voltage, as at a meter.

        They lose their load models and local controls. It serves the project's own code.
        """
        if not meters.follow_voltage(self._circuit, devices):
            return self
        circuit = meters.at_constant_power(self.to_net(), self._circuit, devices)
        return Grid._solve(Grid.__new__(Grid), circuit, as_read=False)

    def flows(
        self,
        quantity: Quantity | Sequence[Quantity],
        devices: ArrayLike,
        p_mw: ArrayLike | None,
        q_mvar: ArrayLike | None = None,
        *,
        source_scaling: ArrayLike | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve the AC power flow for many draws of the set points of ``devices``.

        Parameters
        ----------
        quantity : Quantity or list of them
            What to compute in each draw.
        devices : int array
            The devices whose set points are given.
        p_mw, q_mvar : (draws, devices) arrays
            None keeps the grid's own set points.
        source_scaling : (draws,) array, optional
            A factor on the voltage that the network gives each slack.

        Returns
        -------
        values : (draws, values) array
            NaN for a draw that has no solution, or whose controls hunt. All other memory is
            bounded by the size of the inputs.
        converged : (draws,) bool array
            Whether each draw has a solution.
        """
        result = self.solve_draws(quantity, devices, p_mw, q_mvar, source_scaling=source_scaling)
        return result.values, result.converged

    def solve_draws(
        self,
        quantity: Quantity | Sequence[Quantity],
        devices: ArrayLike,
        p_mw: ArrayLike | None,
        q_mvar: ArrayLike | None = None,
        *,
        source_scaling: ArrayLike | None = None,
        rough: bool = False,
    ) -> FlowResult:
        """`flows`, with what the controls did in each draw.

        ``rough`` has no effect: every solution has the full precision.
        """
        positions = self._positions(devices, distinct=True)
        p, q = (
            None if given is None else _set_points(name, given, len(positions), draws=True)
            for name, given in [("p_mw", p_mw), ("q_mvar", q_mvar)]
        )
        scaling = None if source_scaling is None else _source_scaling(source_scaling)
        if len({len(given) for given in (p, q, scaling) if given is not None}) != 1:
            raise ValueError(
                "Give p_mw, q_mvar or both, and the same number of draws for both and for any "
                "source_scaling."
            )
        return self._flow.draws(self._state, self._parts(quantity), positions, p, q, scaling)

    def to_net(self) -> Any:
        """A copy of the network with this grid's set points and `start_positions`.

        A changed row has ``scaling`` 1.
        """
        net = fresh_copy(self._circuit.source)
        for name, before in self._circuit.devices.items():
            columns = ["p_mw"] if name == "gen" else ["p_mw", "q_mvar"]
            now, table = self._table(name)[columns], getattr(net, name)
            changed = now.index[(now != before[columns]).any(axis=1)]
            for column, values in [*now.loc[changed].items(), ("scaling", 1.0)]:
                table[column] = table[column].astype(float)
                table.loc[changed, column] = values
        write_control_state(net, self.start_positions, self._state.source_scaling)
        return net

    def topology(self) -> tuple[pd.DataFrame, list[tuple[Hashable, Hashable]]]:
        """The energised buses (name, x, y, slack) and the pairs of them that a branch joins."""
        buses = self.nodes.drop_duplicates("bus").set_index("bus")
        places = coordinates_of(self._circuit.source).reindex(buses.index)
        names = buses.index if self.three_phase else buses["name"]
        table = places.assign(name=names, slack=buses["slack"])[["name", "x", "y", "slack"]]
        return table, copy.copy(self._circuit.edges)

    @property
    def _point(self) -> OperatingPoint:
        return self._state.point

    def _solved(self, set_points: np.ndarray, start: np.ndarray, scaling: float) -> Grid:
        state = self._flow.state(set_points, start, scaling)
        return Grid._adopt(Grid.__new__(Grid), self._circuit, self._flow, state)

    def _parts(self, quantity: Quantity | Sequence[Quantity]) -> list[Quantity]:
        parts: list[Any] = list(quantity) if isinstance(quantity, list | tuple) else [quantity]
        for part in parts:
            if not isinstance(part, Quantity):
                raise TypeError(
                    f"quantity must come from a method like Grid.voltages; got {part!r}."
                )
            if part.matrix.shape[1] != self._point.system.nodes:  # compiled code checks no bounds
                raise ValueError(f"quantity must come from this grid; {part!r} is of another.")
        return parts

    def _here(self, quantity: Quantity | Sequence[Quantity]) -> list[Quantity]:
        return [part.at_positions(self._state.switched) for part in self._parts(quantity)]

    def _inputs(self, devices: ArrayLike, to: str) -> np.ndarray:
        """The places of set points among all devices' P, which are followed by their Q."""
        if to not in ("p", "q"):
            raise ValueError(f"to must be 'p' or 'q'; got {to!r}.")
        return self._positions(devices) + len(self.p_mw) * (to == "q")

    def _table(self, name: str) -> pd.DataFrame:
        devices = self._circuit.devices
        table = devices[name] if name in devices else devices["load"].iloc[:0]
        positions = table["device"].to_numpy()
        return table.assign(p_mw=self.p_mw[positions], q_mvar=self.q_mvar[positions])

    def _positions(self, devices: ArrayLike, *, distinct: bool = False) -> np.ndarray:
        positions = np.atleast_1d(devices)
        if positions.size == 0:
            return np.zeros(0, dtype=int)
        whole = positions.ndim == 1 and positions.dtype.kind in "iu"
        if not whole or positions.min() < 0 or positions.max() >= len(self.p_mw):
            raise ValueError(
                f"devices must be positions below {len(self.p_mw)}, as Grid.locate gives them; "
                f"got {devices!r}."
            )
        if distinct and len(np.unique(positions)) < len(positions):
            raise ValueError(f"devices must name each device once; got {devices!r}.")
        return positions


def _check_against_runpp(circuit: Circuit, voltage: np.ndarray) -> None:
    """The last guard against a feature of pandapower that is not known here."""
    error = np.abs(voltage - circuit.start)
    if error.max() > AGREEMENT_PU:
        worst = circuit.nodes.index[error[circuit.nodes["position"]].argmax()]
        raise ValueError(
            "The net has something that cannot be represented: the voltages differ from those of "
            f"runpp by up to {error.max():.2g} pu, most at bus {worst}. Look for unusual elements "
            "there, and for a loose tolerance_mva in net.user_pf_options."
        )


def _frozen(values: np.ndarray) -> np.ndarray:
    values = values.copy()
    values.flags.writeable = False
    return values


def _with_phasors(parts: list[Quantity]) -> list[Phasors]:
    phasors = [part for part in parts if isinstance(part, Phasors)]
    if not parts or len(phasors) < len(parts):
        raise TypeError(f"Only voltages, loadings and unbalance have phasors; got {parts!r}.")
    return phasors


def _source_scaling(given: ArrayLike) -> np.ndarray:
    values = np.asarray(given, dtype=float)
    if values.ndim != 1 or not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"source_scaling must be a positive factor for each draw; got {given!r}.")
    return values


def _set_points(name: str, given: ArrayLike, devices: int, *, draws: bool) -> np.ndarray:
    values = np.asarray(given, dtype=float)
    fits = values.shape[1:] == (devices,) if draws else values.shape in [(), (devices,)]
    if not fits:
        shape = f"(draws, {devices})" if draws else f"({devices},)"
        raise ValueError(f"{name} must have the shape {shape}, by device; got {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite; got NaN or infinity.")
    return values
