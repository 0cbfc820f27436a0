"""The nonlinear power flow equations as a Pyomo block."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.component import ModelComponentFactory
from scipy import sparse

from jcc_networks import Grid
from jcc_networks.controls.feedback import inverter_tangent
from jcc_networks.quantities import Unbalance

#: Added under the root of a magnitude, so that a branch with no current has derivatives.
_SMOOTHING = 1e-10
_TABLES = ("sgen", "load", "storage", "gen")
_UNITS = {"p": "p_mw", "q": "q_mvar"}
#: The admittance in MVA above which a link between two nodes counts as a switch.
_STIFF = 1e5


@ModelComponentFactory.register("The AC power flow equations of a network.")
class ACPowerFlow(ScalarBlock):
    """The AC power flow of a pandapower net or three-phase feeder, in rectangular voltages.

    Every set point is a variable fixed at its value in the net, so the block starts as a square
    system at its solution. Unfix what you want to control, and add your own equations.

    Local controls are not smooth, so the block has them as at its grid's state, until `move_to`:
    taps and limited generators stay, and inverters follow the tangent of their curves.

    Parameters
    ----------
    net : pandapowerNet, Feeder or Grid
        The network.

    Attributes
    ----------
    sgen_p_mw, sgen_q_mvar, load_p_mw, load_q_mvar, storage_p_mw, storage_q_mvar, gen_p_mw : Var
        By the net's index, with ``scaling`` applied and the sign of the table.
    vm_pu, va_degree : Expression
        By energised bus, or by node name.
    p_mw, q_mvar, loading_percent : Expression
        Into each end of each branch, by keys such as ``["line", 3, "from"]``.
    substation_mw, losses_mw : Expression
        The active power from the slacks, and that lost in the network.
    v_real, v_imag : Var
        In pu, by the ``position`` in ``Grid.nodes``.

    Examples
    --------
    >>> from jcc_networks import ieee37
    >>> m = pyo.ConcreteModel()
    >>> m.flow = ACPowerFlow(ieee37())
    >>> m.flow.sgen_q_mvar.unfix()
    >>> m.losses = pyo.Objective(expr=m.flow.losses_mw)
    """

    def __init__(self, net: Any) -> None:
        super().__init__()
        self._grid = net if isinstance(net, Grid) else Grid(net)
        self._equations = self._grid.circuit.equations
        self._laws: np.ndarray | None = None
        if self._grid.has_controls and net is not self._grid:
            warnings.warn(
                "ACPowerFlow has this network's local controls only as they are at its present "
                "state. Check a solution with Grid.at, and pass that grid to move_to.",
                stacklevel=2,
            )

    def construct(self, data: Any = None) -> None:
        """Build the equations. Pyomo calls this when the block joins a concrete model."""
        super().construct(data)
        if self._laws is None:
            self._add_variables()
            self._add_equations()
            self._add_readings()
            self.move_to(self._grid)

    def set_point(self, device: int, power: str) -> Any:
        """The variable that holds "p" or "q" of the device at this position of the grid."""
        table, label = self._devices[device]
        return self.component(f"{table}_{_UNITS[power]}")[label]

    def magnitudes(self, quantity: Any) -> list[Any]:
        """An expression for each value of ``grid.voltages``, ``line_to_line`` or ``loadings``.

        Those of ``unbalance`` lie along the middle of each sector: smooth, and up to 3.4% short.
        """
        phasors = self._with_switched(self._times_voltage(quantity.matrix), quantity.on_switched)
        if isinstance(quantity, Unbalance):
            pairs = zip(phasors[: len(quantity)], phasors[len(quantity) :], strict=True)
            return [(a * c + b * d) / (c**2 + d**2) for (a, b), (c, d) in pairs]
        return [pyo.sqrt(a**2 + b**2 + _SMOOTHING) for a, b in phasors]

    def move_to(self, grid: Any) -> None:
        """Take the set points of a grid made by ``Grid.at``, and start from its solution."""
        equations, voltage = grid.equations, grid.voltage
        for power, values in (("p", grid.p_mw), ("q", grid.q_mvar)):
            for device, value in enumerate(values.tolist()):
                self.set_point(device, power).set_value(value, skip_validation=True)
        laws = np.array(grid.voltage_dependence())
        across = equations.incidence @ voltage
        # A generator at its limit has its reactive power among the fixed ones.
        generated = (equations.fixed_power - self._equations.fixed_power).imag
        generated[equations.regulated] = grid.regulated_q_mvar
        nominal = self._equations.fixed_power + equations.device_map @ grid.state.delivered
        nominal += 1j * generated
        factors = (laws[::2] * np.abs(across)[:, None] ** laws[1::2]).sum(axis=2)
        current = np.conj((nominal.real * factors[0] + 1j * nominal.imag * factors[1]) / across)
        through = {(i, j): y * (voltage[i] - voltage[j]) for (i, j), y in self._switches.items()}
        for variable, values in (
            (self.v_real, voltage.real),
            (self.v_imag, voltage.imag),
            (self.i_real, current.real),
            (self.i_imag, current.imag),
            (self.switch_real, {ends: value.real for ends, value in through.items()}),
            (self.switch_imag, {ends: value.imag for ends, value in through.items()}),
            (self.regulated_mvar, generated),
        ):
            for key, entry in variable.items():
                entry.set_value(float(values[key]), skip_validation=True)
        self._set_laws(laws)
        self._set_controls(grid, generated)

    def _add_variables(self) -> None:
        grid, equations = self._grid, self._equations
        self._devices: dict[int, tuple[str, Any]] = {}
        for table in _TABLES:
            rows = getattr(grid, f"{table}s")
            self._devices |= {device: (table, label) for label, device in rows.device.items()}
            for unit in _UNITS.values():
                self.add_component(f"{table}_{unit}", pyo.Var(rows.index.tolist(), initialize=0))
                self.component(f"{table}_{unit}").fix()
        nodes = range(len(grid.voltage))
        self.v_real, self.v_imag = pyo.Var(nodes), pyo.Var(nodes)
        for node in equations.slack.tolist():
            self.v_real[node].fix(grid.voltage[node].real)
            self.v_imag[node].fix(grid.voltage[node].imag)
        used = (equations.fixed_power != 0) | (abs(equations.device_map).sum(axis=1) > 0)
        used[equations.regulated] = True
        self.ports = pyo.Set(
            initialize=np.flatnonzero(used).tolist(), doc="Where power is injected"
        )
        self.i_real, self.i_imag = pyo.Var(self.ports), pyo.Var(self.ports)
        self.regulated_mvar = pyo.Var(equations.regulated.tolist())
        self._switches = _switches(equations.admittance, grid.voltage)
        self.switch_real, self.switch_imag = (pyo.Var(list(self._switches)) for _ in range(2))
        controls = grid.circuit.controls
        self._inverters = controls and controls.inverters
        local = self._inverters.devices.tolist() if self._inverters else []
        self.delivered = pyo.Expression(local, list(_UNITS), initialize=0.0)
        conductors = controls.steps.conductors.shape[0] if controls else 0
        self.switched_current = pyo.Expression(range(conductors), range(2), initialize=0.0)

    def _add_equations(self) -> None:
        equations = self._equations
        # What flows into the network at each node, less what the ports inject there.
        currents = self._with_switched(self._network_currents(), self._grid.circuit.switched_nodes)
        surplus = [list(parts) for parts in currents]
        ends = sparse.coo_array(equations.incidence)
        for port, node, sign in zip(
            *(a.tolist() for a in (ends.row, ends.col, ends.data)), strict=True
        ):
            if port in self.ports:
                surplus[node][0] -= sign * self.i_real[port]
                surplus[node][1] -= sign * self.i_imag[port]
        slack = equations.slack.tolist()
        free = sorted(set(range(len(surplus))) - set(slack))
        self.current_balance = pyo.Constraint(
            free, range(2), rule=lambda _, node, part: surplus[node][part] == 0
        )

        across = self._times_voltage(equations.incidence)
        self.squared_pu = pyo.Expression(self.ports, rule=lambda _, k: sum(x**2 for x in across[k]))
        self.voltage_factor = pyo.Expression(self.ports, list(_UNITS), initialize=1.0)
        members = sparse.csr_array(equations.device_map)

        def injected(_: Any, port: int, power: str) -> Any:
            row, fixed = _row(members, port), complex(equations.fixed_power[port])
            terms = [sign * self._delivered(device, power) for device, sign in row]
            if power == "q" and port in self.regulated_mvar:
                terms.append(self.regulated_mvar[port])
            total = sum(terms) + (fixed.real if power == "p" else fixed.imag)
            return total * self.voltage_factor[port, power]

        def power_balance(_: Any, port: int, power: str) -> Any:
            p, q = _power(across[port], (self.i_real[port], self.i_imag[port]))
            return (p if power == "p" else q) == self.injected[port, power]

        self.injected = pyo.Expression(self.ports, list(_UNITS), rule=injected)
        self.power_balance = pyo.Constraint(self.ports, list(_UNITS), rule=power_balance)
        self.regulation = pyo.Constraint(equations.regulated.tolist())
        supplied = sum(_power((self.v_real[n], self.v_imag[n]), surplus[n])[0] for n in slack)
        self.substation_mw = pyo.Expression(expr=supplied)
        self.losses_mw = pyo.Expression(
            expr=supplied + sum(self.injected[k, "p"] for k in self.ports)
        )

    def _network_currents(self) -> list[list[Any]]:
        """The admittance matrix times the voltages, with a variable for each switch's current.

        Left in the matrix, a switch makes the balances at its ends all but linearly dependent.
        """
        rest = sparse.lil_array(self._equations.admittance, dtype=complex)
        for (start, end), admittance in self._switches.items():
            rest[np.ix_([start, end], [start, end])] -= admittance * np.array([[1, -1], [-1, 1]])
        currents = [list(parts) for parts in self._times_voltage(rest)]
        self.switch_drop = pyo.ConstraintList()
        for (start, end), admittance in self._switches.items():
            real, imag, z = (
                self.switch_real[start, end],
                self.switch_imag[start, end],
                1 / admittance,
            )
            drops = z.real * real - z.imag * imag, z.real * imag + z.imag * real
            for part, (v, current) in enumerate([(self.v_real, real), (self.v_imag, imag)]):
                self.switch_drop.add(v[start] - v[end] == drops[part])
                currents[start][part] += current
                currents[end][part] -= current
        return currents

    def _add_readings(self) -> None:
        grid, real, imag = self._grid, self.v_real, self.v_imag
        place = grid.nodes.position.to_dict()
        self.vm_pu = _expressions(
            {b: pyo.sqrt(real[n] ** 2 + imag[n] ** 2) for b, n in place.items()}
        )
        self.va_degree = _expressions(
            {
                b: 360 / math.pi * pyo.atan(imag[n] / (self.vm_pu[b] + real[n]))
                for b, n in place.items()
            }
        )
        loadings = grid.loadings()
        self.loading_percent = _expressions(
            dict(zip(loadings.labels, self.magnitudes(loadings), strict=True))
        )
        ends = grid.circuit.ends
        currents = self._with_switched(self._times_voltage(ends.current), ends.switched)
        labels, flows = ends.labels, list(map(_power, self._times_voltage(ends.voltage), currents))
        self.p_mw = _expressions({key: p for key, (p, _) in zip(labels, flows, strict=True)})
        self.q_mvar = _expressions({key: q for key, (_, q) in zip(labels, flows, strict=True)})

    def _set_laws(self, laws: np.ndarray) -> None:
        """Write how each port's power depends on its voltage, where that has changed."""
        for port in self.ports:
            if self._laws is None or (laws[:, port] != self._laws[:, port]).any():
                for power, (shares, exponents) in zip(
                    _UNITS, laws[:, port].reshape(2, 2, -1), strict=True
                ):
                    terms = [
                        share * self.squared_pu[port] ** (exponent / 2) if exponent else share
                        for share, exponent in zip(shares.tolist(), exponents.tolist(), strict=True)
                        if share
                    ]
                    self.voltage_factor[port, power].set_value(sum(terms))
        self._laws = laws

    def _delivered(self, device: int, power: str) -> Any:
        local = (device, power) in self.delivered
        return self.delivered[device, power] if local else self.set_point(device, power)

    def _set_controls(self, grid: Any, generated: np.ndarray) -> None:
        """Write the generators' modes, the switched currents and the inverters' tangents."""
        holding = set(grid.equations.regulated.tolist())
        for port, vm_pu in zip(
            self._equations.regulated.tolist(),
            self._equations.regulated_vm_pu.tolist(),
            strict=True,
        ):
            self.regulation[port] = (
                self.squared_pu[port] == vm_pu**2
                if port in holding
                else self.regulated_mvar[port] == float(generated[port])
            )
        switched = grid.state.switched
        currents = None if switched is None else self._times_voltage(switched)
        for (conductor, part), entry in self.switched_current.items():
            entry.set_value(0.0 if currents is None else currents[conductor][part])
        if not (inverters := self._inverters):
            return
        constant, by_p, by_q, by_voltage = inverter_tangent(
            grid.state.point, inverters, grid.state.set_points
        )
        sensed = self.magnitudes(inverters.sensors)
        for i, device in enumerate(inverters.devices.tolist()):
            voltage = _dot([(weight, sensed[n]) for n, weight in _row(inverters.mean, i)])
            inputs = self.set_point(device, "p"), self.set_point(device, "q"), voltage
            for part, power in enumerate(_UNITS):
                slopes = [float(each[part, i]) for each in (by_p, by_q, by_voltage)]
                change = _dot(list(zip(slopes, inputs, strict=True)))
                self.delivered[device, power].set_value(float(constant[part, i]) + change)

    def _times_voltage(self, matrix: Any) -> list[tuple[Any, Any]]:
        """The real and imaginary part of each entry of ``matrix @ V``."""
        return _product(matrix, self.v_real, self.v_imag)

    def _with_switched(self, parts: list[Any], matrix: Any) -> list[Any]:
        """Pairs of real and imaginary parts, plus ``matrix`` times the switched currents."""
        if matrix is None:
            return parts
        real, imag = ([self.switched_current[i, k] for i in range(matrix.shape[1])] for k in (0, 1))
        more = _product(matrix, real, imag)
        return [(a + c, b + d) for (a, b), (c, d) in zip(parts, more, strict=True)]


def _product(matrix: Any, real: Any, imag: Any) -> list[tuple[Any, Any]]:
    matrix, products = sparse.csr_array(matrix, dtype=complex), []
    for i in range(matrix.shape[0]):
        row = _row(matrix, i)
        first = [(c, v[n]) for n, y in row for c, v in ((y.real, real), (-y.imag, imag))]
        second = [(c, v[n]) for n, y in row for c, v in ((y.imag, real), (y.real, imag))]
        products.append((_dot(first), _dot(second)))
    return products


def _row(matrix: sparse.csr_array, i: int) -> list[tuple[int, Any]]:
    span = slice(matrix.indptr[i], matrix.indptr[i + 1])
    return list(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))


def _dot(pairs: list[tuple[float, Any]]) -> Any:
    return pyo.quicksum(coefficient * variable for coefficient, variable in pairs if coefficient)


def _power(voltage: Any, current: Any) -> tuple[Any, Any]:
    """P and Q of ``voltage * conj(current)``, each given as (real, imaginary)."""
    (e, f), (a, b) = voltage, current
    return e * a + f * b, f * a - e * b


def _expressions(by_key: dict[Any, Any]) -> Any:
    return pyo.Expression(list(by_key), initialize=by_key)


def _switches(admittance: Any, voltage: np.ndarray) -> dict[tuple[int, int], complex]:
    """The admittance of each link of next to no impedance, by its two nodes."""
    links = sparse.triu(admittance, k=1, format="coo")
    closed = (abs(links.data) > _STIFF) & (abs(voltage[links.row] - voltage[links.col]) < 1e-3)
    ends = zip(links.row[closed].tolist(), links.col[closed].tolist(), strict=True)
    return dict(zip(ends, (-links.data[closed]).tolist(), strict=True))
