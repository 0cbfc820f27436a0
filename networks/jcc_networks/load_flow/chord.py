"""The chord method: many power flows near one solution, all iterated with its Jacobian.

The error shrinks each time by about the draw's distance from that solution, in pu. The iteration
itself is compiled, in `jcc_networks.kernel.iteration`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jcc_networks.kernel.iteration import (
    PORT,
    REGULATOR,
    Compensation,
    Draws,
    LocalControls,
    Network,
    Ports,
    converge,
)
from jcc_networks.kernel.lanes import padded
from jcc_networks.kernel.matrices import Sparse
from jcc_networks.load_flow.equations import RealSystem
from jcc_networks.load_flow.factorization import Factorization

# Enough for a damped step to cross the kinks of steep curves. Most draws take five to ten.
_ITERATIONS_WITH_CONTROLS = 150
# Without controls, a draw that takes more is better served by Newton's method.
_ITERATIONS = 40

NO_INVERTERS, NO_COMPENSATION = LocalControls(), Compensation()


class Solutions(NamedTuple):
    """A column for each draw, and then copies of the last one that fill the lanes."""

    x: np.ndarray
    sources: np.ndarray  # of the compensation
    delivered: np.ndarray  # the inverters' P, then their Q
    converged: np.ndarray


class Chord:
    """Iterates about the state ``x``, with the ports' `RealSystem.response` and its slopes."""

    def __init__(
        self,
        system: RealSystem,
        jacobian: Factorization,
        x: np.ndarray,
        response: np.ndarray,
        slopes: np.ndarray,
    ) -> None:
        laws, nodes, ports = system.laws, system.nodes, system.ports
        rows, columns, slacks = jacobian.rows, jacobian.columns, np.flatnonzero(system.free == 0)
        entries = np.argsort(columns)
        slack = Sparse(np.uint32([0, len(slacks)]), np.uint32(rows[slacks]), x[slacks])
        self._network = Network(
            x[entries], *jacobian.triangles, slack, entries < 2 * nodes, np.uint32(columns)
        )

        table, (plus, minus) = np.zeros(ports, PORT), system.port_ends
        in_state = np.append(columns, system.size)
        among_currents = np.append(np.where(system.free, rows, system.size), system.size)
        table["plus"], table["minus"] = in_state[plus], in_state[minus]
        table["into"], table["out_of"] = among_currents[plus], among_currents[minus]
        table["voltage"] = (system.gather @ x)[: 2 * ports].reshape(2, ports).T
        table["current"] = response[: 2 * ports].reshape(2, ports).T
        table["by_real"], table["by_imag"] = (
            slopes[: 4 * ports].reshape(2, 2, ports).transpose(1, 2, 0)
        )
        table["is_dependent"], table["regulator"] = laws.is_dependent, -1

        regulated, free_q = system.equations.regulated, slice(2 * nodes, None)
        table["regulator"][regulated] = np.arange(len(regulated))
        regulators = np.zeros(len(regulated), REGULATOR)
        regulators["q"], regulators["row"] = columns[free_q], rows[free_q]
        regulators["q_mvar"] = x[free_q]
        pieces = (
            np.array(each, order="C") for each in (laws.edges, laws.coefficients, laws.exponents)
        )
        self._ports = Ports(table, regulators, *pieces, Sparse.of(system.feeds))

    def solve(
        self,
        draws: Draws,
        tolerance: float,
        local: LocalControls = NO_INVERTERS,
        compensation: Compensation = NO_COMPENSATION,
    ) -> Solutions:
        """Iterate until the error of the voltages is within ``tolerance`` pu."""
        draws = draws._replace(values=padded(draws.values))
        size, inverters = len(self._network.centre), len(local.devices)
        stops = np.cumsum([size, len(compensation.ties.starts) - 1, 2 * inverters])
        result = np.empty((stops[-1] + 1, draws.values.shape[1]))
        plain = not inverters and not len(compensation.entries)
        iterations = _ITERATIONS if plain else _ITERATIONS_WITH_CONTROLS
        arguments = self._network, self._ports, local, compensation, draws, tolerance, iterations
        converge(*arguments, result)
        x, sources, delivered, converged = np.split(result, stops)
        return Solutions(x, sources, delivered, converged[0] == 1)
