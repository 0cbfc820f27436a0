"""What can be watched on a grid: magnitudes of voltages and currents, unbalance, and powers."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jcc_networks.kernel.lanes import padded
from jcc_networks.kernel.matrices import Sparse, magnitudes
from jcc_networks.load_flow.equations import real_form
from jcc_networks.load_flow.operating_point import OperatingPoint
from jcc_networks.load_flow.pattern import Pattern


class Quantity(ABC):
    """Labelled values that follow from a grid's state. `Grid` makes and evaluates them.

    Attributes
    ----------
    labels : list
        One for each value. The other members serve `Grid`, and may change.
    """

    labels: list[Hashable]
    #: Acts on the nodes' voltages, with all taps and capacitors at their base positions.
    matrix: sparse.csr_array
    #: What the switched currents, of elements at other positions, add to ``matrix @ V``.
    on_switched: sparse.csr_array | None = None
    #: The direct effect, (values, ports), of the ports' nominal active power, if it has any.
    on_port_p: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        shown = ", ".join(map(repr, self.labels[:3]))
        return f"<Quantity of {len(self)}: {shown}{', ...' * (len(self) > 3)}>"

    @cached_property
    def real_matrix(self) -> sparse.csr_array:
        """`matrix` for ``[V.real; V.imag]``."""
        return real_form(self.matrix)

    def evaluate(
        self, x: np.ndarray, port_p: np.ndarray | None, switched: np.ndarray | None = None
    ) -> np.ndarray:
        """The values, a column for each column of states, port powers and switched currents."""
        matrix, given = self.real_matrix, x[: self.real_matrix.shape[1]]
        if switched is not None and self.on_switched is not None and self.on_switched.nnz:
            matrix, given = self._with_switched, np.vstack([given, switched])
        values = self._values(matrix, given)
        return values if self.on_port_p is None else values + self.on_port_p @ port_p

    def at_positions(self, switched_matrix: sparse.csr_array | None) -> Self:
        """The same quantity, with the switched currents ``switched_matrix @ V`` in its `matrix`."""
        if switched_matrix is None or self.on_switched is None:
            return self
        result = copy.copy(self)
        result.matrix, result.on_switched = self.matrix + self.on_switched @ switched_matrix, None
        for derived in ("real_matrix", "_gradient_entries"):
            vars(result).pop(derived, None)
        return result

    @abstractmethod
    def gradient(self, voltage: np.ndarray) -> sparse.csr_array:
        """The derivative with respect to ``[V.real; V.imag]`` at complex voltages."""

    @abstractmethod
    def _values(self, matrix: sparse.csr_array, given: np.ndarray) -> np.ndarray:
        """The values, where ``matrix @ given`` stands for `real_matrix` times the voltages.

        The columns of ``given`` start with ``[V.real; V.imag]``.
        """

    @cached_property
    def _with_switched(self) -> sparse.csr_array:
        return sparse.hstack([self.real_matrix, real_form(self.on_switched)], format="csr")


class Magnitudes(Quantity):
    """The values ``abs(matrix @ V)``."""

    def __init__(
        self,
        labels: list[Hashable],
        matrix: sparse.csr_array,
        on_switched: sparse.csr_array | None = None,
    ) -> None:
        self.labels, self.matrix = labels, sparse.csr_array(matrix, dtype=complex)
        self.on_switched = on_switched

    def __getitem__(self, rows: ArrayLike | slice) -> Magnitudes:
        chosen = np.atleast_1d(np.arange(len(self))[rows])  # type: ignore[index]
        on_switched = None if self.on_switched is None else self.on_switched[chosen]
        return Magnitudes([self.labels[row] for row in chosen], self.matrix[chosen], on_switched)

    def phasor(self, voltage: np.ndarray) -> np.ndarray:
        """The complex numbers whose magnitudes are the values."""
        return self.matrix @ voltage

    def phasor_gradient(self, voltage: np.ndarray) -> sparse.csr_array:
        """The derivative of `phasor` with respect to the complex voltages."""
        return self.matrix

    def gradient(self, voltage: np.ndarray) -> sparse.csr_array:
        entries, pattern = self._gradient_entries
        turned = entries.data * np.exp(-1j * np.angle(self.matrix @ voltage))[entries.row]
        return pattern.filled(np.concatenate([turned.real, -turned.imag]))

    @cached_property
    def _gradient_entries(self) -> tuple[sparse.coo_array, Pattern]:
        entries, nodes = self.matrix.tocoo(copy=True), self.matrix.shape[1]
        columns = np.concatenate([entries.col, entries.col + nodes])
        return entries, Pattern(np.tile(entries.row, 2), columns, (len(self), 2 * nodes))

    def _values(self, matrix: sparse.csr_array, given: np.ndarray) -> np.ndarray:
        whole = padded(given)
        values = np.empty((len(self), whole.shape[1]))
        magnitudes(Sparse.of(matrix), whole, values)
        return values[:, : given.shape[1]]


class Unbalance(Quantity):
    """Negative over positive sequence voltage in percent, in `SECTORS` values for each bus.

    The phasor ``u = 100 * V2 / V1`` turns with the phase that is loaded most, so no one tangent
    stands for ``abs(u)``. Each value is the longest projection of u on a direction in its sector
    of the plane. That is ``abs(u)`` for the sector in which u lies, and less for the others.

    Parameters
    ----------
    negative, positive : sparse (values, nodes)
        They give 100 V2, turned so that the middle of the value's sector is real, and V1.
    """

    #: A tangent in each sector is then within 13% of ``abs(u)`` wherever u turns.
    SECTORS = 12
    HALF_SECTOR = np.pi / SECTORS

    def __init__(
        self, labels: list[Hashable], negative: sparse.csr_array, positive: sparse.csr_array
    ) -> None:
        self.labels, self.negative, self.positive = labels, negative, positive
        self.matrix = sparse.vstack([negative, positive], format="csr")

    def __getitem__(self, rows: np.ndarray) -> Unbalance:
        labels = [self.labels[row] for row in rows]
        return Unbalance(labels, self.negative[rows], self.positive[rows])

    def phasor(self, voltage: np.ndarray) -> np.ndarray:
        """u for each value, measured from the middle of its sector."""
        return (self.negative @ voltage) / (self.positive @ voltage)

    def phasor_gradient(self, voltage: np.ndarray) -> sparse.csr_array:
        """The derivative of `phasor` with respect to the complex voltages."""
        change = self.negative - sparse.diags_array(self.phasor(voltage)) @ self.positive
        return sparse.diags_array(1 / (self.positive @ voltage)) @ change

    def gradient(self, voltage: np.ndarray) -> sparse.csr_array:
        angle = np.angle(self.phasor(voltage)).clip(-self.HALF_SECTOR, self.HALF_SECTOR)
        turned = sparse.diags_array(np.exp(-1j * angle)) @ self.phasor_gradient(voltage)
        return sparse.hstack([turned.real, -turned.imag], format="csr")

    def _values(self, matrix: sparse.csr_array, given: np.ndarray) -> np.ndarray:
        real, imag = np.split(matrix @ given, 2)
        negative, positive = np.split(real + 1j * imag, 2)
        return in_sector(negative / positive, self.HALF_SECTOR)


def in_sector(phasor: np.ndarray, half_width: np.ndarray | float) -> np.ndarray:
    """The longest projection on a direction within this angle of the real axis."""
    cos, sin, size = np.cos(half_width), np.sin(half_width), np.abs(phasor)
    on_nearer_edge = cos * phasor.real + sin * np.abs(phasor.imag)
    return np.where(phasor.real >= cos * size, size, on_nearer_edge)


#: The quantities that have a complex number behind each value.
Phasors = Magnitudes | Unbalance


class ActivePower(Quantity):
    """The single value ``sum(V * conj(matrix @ V)).real``."""

    def __init__(
        self,
        label: str,
        matrix: sparse.csr_array,
        on_switched: sparse.csr_array | None = None,
        on_port_p: np.ndarray | None = None,
    ) -> None:
        self.labels, self.matrix = [label], matrix
        self.on_switched, self.on_port_p = on_switched, on_port_p

    def gradient(self, voltage: np.ndarray) -> sparse.csr_array:
        parts = np.concatenate([voltage.real, voltage.imag])
        return sparse.csr_array((self.real_matrix @ parts + parts @ self.real_matrix)[None])

    def _values(self, matrix: sparse.csr_array, given: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->j", given[: matrix.shape[0]], matrix @ given)[None]


def substation_power(point: OperatingPoint, switched_nodes: sparse.csr_array | None) -> ActivePower:
    """What the slacks send into the network, less what devices on the slacks inject."""
    equations = point.system.equations
    on_slack = 1 - point.system.free[: point.system.nodes]
    # A port between slack nodes has a fixed voltage, so its factor is the same in every state.
    ports = abs(equations.incidence) @ (1 - on_slack) == 0
    direct = -(ports * point.port_factors[0])[None] if ports.any() else None
    slacks = sparse.diags_array(on_slack, format="csr")
    on_switched = None if switched_nodes is None else slacks @ switched_nodes
    return ActivePower("substation", slacks @ equations.admittance, on_switched, direct)
