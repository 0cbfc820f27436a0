"""The power flow equations that balanced and three-phase networks share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from jcc_networks.load_flow.pattern import Pattern
from jcc_networks.load_flow.voltage_laws import VoltageLaws


def real_form(matrix: sparse.sparray) -> sparse.csr_array:
    """The real matrix that maps ``[x.real; x.imag]`` as a complex matrix maps ``x``."""
    entries, (height, width) = matrix.tocoo(), matrix.shape
    real, imag, row, column = entries.data.real, entries.data.imag, entries.row, entries.col
    rows = np.concatenate([row, row, row + height, row + height])
    columns = np.concatenate([column, column + width, column, column + width])
    values = np.concatenate([real, -imag, imag, real])
    result = sparse.csr_array((values, (rows, columns)), shape=(2 * height, 2 * width))
    result.eliminate_zeros()
    return result


def incidence_matrix(plus: np.ndarray, minus: np.ndarray | None, nodes: int) -> sparse.csr_array:
    """Rows that take the voltage of ``plus`` less that of ``minus``; node -1 is ground."""
    ends = np.array([plus, np.full(len(plus), -1) if minus is None else minus], dtype=int)
    side, row = np.nonzero(ends >= 0)
    return sparse.csr_array((1.0 - 2 * side, (row, ends[side, row])), shape=(len(plus), nodes))


@dataclass(frozen=True, eq=False, repr=False)
class Equations:
    """Current balance at each node but the slacks: ``Y @ V == incidence.T @ conj(power / u)``.

    Voltages are in pu and the power base is 1 MVA. Every injection sits on a *port*, whose voltage
    ``u = incidence @ V`` is that of a node to ground or that between two nodes. At nominal voltage
    a port injects ``fixed_power + device_map @ (p_mw + 1j * q_mvar)``, with the powers that the
    devices deliver.

    Attributes
    ----------
    admittance : sparse, complex (nodes, nodes)
    slack : int array
        The nodes whose voltage is given.
    incidence : sparse (ports, nodes)
    fixed_power : complex (ports,)
        What is no device: wards, motors, DC lines.
    device_map : sparse (ports, devices)
        +1 for an sgen or gen, -1 for a load or storage, nothing for a device out of service.
    regulated, regulated_vm_pu : arrays
        The ports whose reactive power is free, and the magnitudes of ``u`` that they hold.
    """

    admittance: sparse.csr_array
    slack: np.ndarray
    incidence: sparse.csr_array
    fixed_power: np.ndarray
    device_map: sparse.csc_array
    regulated: np.ndarray
    regulated_vm_pu: np.ndarray
    _laws: VoltageLaws

    @property
    def laws(self) -> VoltageLaws:
        """How each port's power depends on its voltage; `Grid.voltage_dependence` reads them."""
        return self._laws

    def __repr__(self) -> str:
        ports, nodes = self.incidence.shape
        return f"<Equations: {nodes} nodes, {ports} ports, {len(self.regulated)} regulated>"


class RealSystem:
    """The equations in real numbers: ``linear @ x - scatter @ response(gather @ x)`` is zero.

    The state ``x`` holds the real parts of the voltages, their imaginary parts, and the reactive
    power of the regulated ports; ``z = gather @ x`` holds the same for the ports. All that is
    nonlinear is in `response`, which treats each port by itself. Slack rows hold their start.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.laws = equations.laws
        self.ports, self.nodes = equations.incidence.shape
        regulated = len(equations.regulated)
        self.size = 2 * self.nodes + regulated
        self.free = np.ones(self.size)
        self.free[equations.slack] = self.free[self.nodes + equations.slack] = 0.0
        self.linear = self._linear_part(equations.admittance)
        blocks = [equations.incidence, equations.incidence, sparse.eye_array(regulated)]
        self.gather = sparse.csr_array(sparse.block_diag(blocks, format="csr"))
        self.scatter = (sparse.diags_array(self.free) @ self.gather.T).tocsr()

    def _linear_part(self, admittance: sparse.csr_array) -> sparse.csr_array:
        network = real_form(admittance)
        network.resize(self.size, self.size)
        network.data *= self.free.repeat(np.diff(network.indptr))
        linear = network + sparse.diags_array(1 - self.free, format="csr")
        linear.sum_duplicates()  # so that its entries stay in their order
        return linear

    def with_admittance(self, admittance: sparse.csr_array) -> RealSystem:
        """The same ports on another network. It shares all that is known of them."""
        other = RealSystem.__new__(RealSystem)
        vars(other).update(vars(self), equations=replace(self.equations, admittance=admittance))
        vars(other).update(device_entries=self.device_entries, linear=self._linear_part(admittance))
        vars(other).pop("_jacobian_entries", None)
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        return RealSystem, (self.equations,)

    @cached_property
    def feeds(self) -> sparse.csc_array:
        """From the devices' P, then Q, to the ports' P, then Q."""
        return sparse.block_diag([self.equations.device_map] * 2, format="csc")

    @cached_property
    def port_ends(self) -> np.ndarray:
        """The places in the state of each port's nodes, (plus and minus, ports, real and imag).

        Ground has the place `size`.
        """
        entries, ends = (
            self.equations.incidence.tocoo(copy=True),
            np.full((2, self.ports, 2), self.size),
        )
        entries.eliminate_zeros()
        ends[(entries.data < 0).astype(int), entries.row] = entries.col[:, None] + [0, self.nodes]
        return ends

    def voltage(self, x: np.ndarray) -> np.ndarray:
        return x[: self.nodes] + 1j * x[self.nodes : 2 * self.nodes]

    def response(self, z: np.ndarray, power: np.ndarray) -> np.ndarray:
        """The ports' currents, real parts first, and the errors of the regulated ``abs(u)**2``."""
        ports, equations = self.ports, self.equations
        u = z[:ports] + 1j * z[ports : 2 * ports]
        factor = self.laws.factors_and_slopes(np.abs(u))[0]
        injected = power.real * factor[0] + 1j * power.imag * factor[1]
        injected[equations.regulated] += 1j * z[2 * ports :]
        current = np.conj(injected / u)
        errors = np.abs(u[equations.regulated]) ** 2 - equations.regulated_vm_pu**2
        return np.concatenate([current.real, current.imag, errors])

    def response_slopes(self, z: np.ndarray, power: np.ndarray) -> np.ndarray:
        """The derivatives of `response` in ``z``, in the order of `_slope_positions`."""
        ports, regulated = self.ports, self.equations.regulated
        u = z[:ports] + 1j * z[ports : 2 * ports]
        magnitude = np.abs(u)
        factor, slope = self.laws.factors_and_slopes(magnitude)
        injected = power.real * factor[0] + 1j * power.imag * factor[1]
        injected[regulated] += 1j * z[2 * ports :]
        through_law = np.conj((power.real * slope[0] + 1j * power.imag * slope[1]) / u) / magnitude
        direct = -np.conj(injected / u**2)
        by_real, by_imag = direct + through_law * u.real, -1j * direct + through_law * u.imag
        by_q = np.conj(1j / u[regulated])
        on_ports = [by_real.real, by_imag.real, by_real.imag, by_imag.imag]
        held = u[regulated]
        return np.concatenate([*on_ports, by_q.real, by_q.imag, 2 * held.real, 2 * held.imag])

    @cached_property
    def _slope_positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each of the `response_slopes`."""
        regulated = self.equations.regulated
        real = np.arange(self.ports)
        imag, extra = real + self.ports, 2 * self.ports + np.arange(len(regulated))
        rows = [real, real, imag, imag, real[regulated], imag[regulated], extra, extra]
        columns = [real, imag, real, imag, extra, extra, real[regulated], imag[regulated]]
        return np.concatenate(rows), np.concatenate(columns)

    def jacobian(self, slopes: np.ndarray) -> sparse.csc_array:
        """``linear - scatter @ S @ gather``, where the matrix S holds the slopes."""
        pattern, source, sign = self._jacobian_entries
        return pattern.filled(np.concatenate([self.linear.data, sign * slopes[source]]))

    @cached_property
    def _jacobian_entries(self) -> tuple[Pattern, np.ndarray, np.ndarray]:
        """Its pattern, and for each entry after the linear ones, which slope with which sign."""
        rows, columns = self._slope_positions
        left = self.scatter.T.tocsr()[rows].tocoo()
        right, linear = self.gather[columns[left.row]].tocoo(), self.linear.tocoo()
        pattern = Pattern(
            np.concatenate([linear.row, left.col[right.row]]),
            np.concatenate([linear.col, right.col]),
            (self.size, self.size),
            by_column=True,
        )
        return pattern, left.row[right.row], -left.data[right.row] * right.data

    @cached_property
    def device_entries(self) -> tuple[np.ndarray, np.ndarray, Pattern]:
        """For each node of each column of `feeds`: its row there, and its current's sign.

        The pattern has the places of those currents' real parts, then of the imaginary ones.
        """
        feeds = self.feeds.tocoo()
        ends = sparse.vstack([self.equations.incidence] * 2, format="csr")[feeds.row].tocoo()
        signs = ends.data * feeds.data[ends.row] * self.free[ends.col]
        rows, columns = np.concatenate([ends.col, ends.col + self.nodes]), feeds.col[ends.row]
        shape = self.size, feeds.shape[1]
        return feeds.row[ends.row], signs, Pattern(rows, np.tile(columns, 2), shape, by_column=True)

    def injection_slope(
        self, x: np.ndarray, incidence: sparse.csr_array, power: np.ndarray
    ) -> sparse.csc_array:
        """The currents into the nodes: a column for ``power`` across each row of ``incidence``."""
        currents = incidence.T @ sparse.diags_array(np.conj(power / (incidence @ self.voltage(x))))
        parts = sparse.vstack([currents.real, currents.imag], format="csr")
        parts.resize(self.size, parts.shape[1])
        return sparse.csc_array(sparse.diags_array(self.free) @ parts)
