"""The chord method: many power flows near one solution, all iterated with its Jacobian.

The error shrinks each time by about the draw's distance from that solution, in pu. The iteration
itself is compiled, in `jcc_networks.kernel.iteration`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jcc_networks.kernel.equilibrium import LocalControls
from jcc_networks.kernel.iteration import Draws, Network, converge
from jcc_networks.kernel.lanes import padded
from jcc_networks.kernel.matrices import Sparse
from jcc_networks.kernel.ports import PORT, REGULATOR, Ports
from jcc_networks.kernel.switched import Compensation
from jcc_networks.load_flow.equations import RealSystem
from jcc_networks.load_flow.factorization import Factorization

# Enough for a damped step to cross the kinks of steep curves. Most draws take five to ten.
_ITERATIONS_WITH_CONTROLS = 150
# Without controls, a draw that takes more is better served by Newton's method.
_ITERATIONS = 40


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
        entries, slacks = np.argsort(jacobian.columns), np.flatnonzero(system.free == 0)
        starts, rows = (
            np.array([0, len(slacks)], np.uint32),
            jacobian.rows[slacks].astype(np.uint32),
        )
        self._network = Network(
            x[entries],
            *jacobian.triangles,
            slack=Sparse(starts, rows, x[slacks]),
            feeds=Sparse.of(system.feeds),
            is_voltage=entries < 2 * system.nodes,
            order=jacobian.columns.astype(np.uint32),
        )
        self._ports = _ports(system, jacobian, x, response, slopes)

    def solve(
        self,
        draws: Draws,
        tolerance: float,
        local: LocalControls | None = None,
        compensation: Compensation | None = None,
    ) -> Solutions:
        """Iterate until the error of the voltages is within ``tolerance`` pu.

        Give both kinds of control or neither, as only those two ways are compiled ahead.
        """
        draws = draws._replace(values=padded(draws.values))
        sources = 0 if compensation is None else len(compensation.ties.starts) - 1
        size, powers = len(self._network.centre), 0 if local is None else 2 * len(local.devices)
        result = np.empty((size + sources + powers + 1, draws.values.shape[1]))
        iterations = _ITERATIONS if local is None else _ITERATIONS_WITH_CONTROLS
        converge(
            self._network, self._ports, local, compensation, draws, tolerance, iterations, result
        )
        rest = result[size:-1]
        return Solutions(result[:size], rest[:sources], rest[sources:], result[-1] == 1)


def _ports(
    system: RealSystem,
    jacobian: Factorization,
    x: np.ndarray,
    response: np.ndarray,
    slopes: np.ndarray,
) -> Ports:
    count, laws, rows, columns = system.ports, system.laws, jacobian.rows, jacobian.columns
    table, (plus, minus) = np.zeros(count, PORT), system.port_ends
    in_state = np.append(columns, system.size)
    among_currents = np.append(np.where(system.free, rows, system.size), system.size)
    table["plus"], table["minus"] = in_state[plus], in_state[minus]
    table["into"], table["out_of"] = among_currents[plus], among_currents[minus]
    table["voltage"] = (system.gather @ x)[: 2 * count].reshape(2, count).T
    table["current"] = response[: 2 * count].reshape(2, count).T
    table["by_real"], table["by_imag"] = slopes[: 4 * count].reshape(2, 2, count).transpose(1, 2, 0)
    table["is_dependent"], table["regulator"] = laws.is_dependent, -1

    regulated, free_q = system.equations.regulated, slice(2 * system.nodes, None)
    table["regulator"][regulated] = np.arange(len(regulated))
    regulators = np.zeros(len(regulated), REGULATOR)
    regulators["q"], regulators["row"] = columns[free_q], rows[free_q]
    regulators["q_mvar"] = x[free_q]
    pieces = laws.edges, laws.coefficients, laws.exponents
    return Ports(table, regulators, *(np.array(each, order="C") for each in pieces))
