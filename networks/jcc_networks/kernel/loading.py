"""Has the kernel ready before a solve starts, so that no time limit pays for compiling it."""

from __future__ import annotations

from functools import cache

import numpy as np

from jcc_networks.kernel.equilibrium import LocalControls
from jcc_networks.kernel.inverter_curves import InverterTable, outputs
from jcc_networks.kernel.iteration import Draws, Network, converge
from jcc_networks.kernel.matrices import EMPTY, Triangle, copy_columns, inverse_between, magnitudes
from jcc_networks.kernel.ports import PORT, REGULATOR, Ports
from jcc_networks.kernel.switched import Compensation


@cache
def load_kernel(with_controls: bool) -> None:
    """Compile each function, or read it from the cache, by calling it on a network of nothing."""
    vector, table, places = np.zeros(0), np.zeros((0, 0)), np.zeros(0, dtype=np.intp)
    triangle, laws = (
        Triangle(EMPTY.columns, EMPTY, vector),
        (table, np.zeros((0, 0, 0, 0)), np.zeros((0, 0, 0))),
    )
    network = Network(vector, triangle, triangle, EMPTY, EMPTY, vector > 0, EMPTY.columns)
    ports = Ports(np.zeros(0, PORT), np.zeros(0, REGULATOR), *laws)
    rest = Draws(vector, vector, places, table), 0.0, 0, np.zeros((1, 0))
    converge(network, ports, None, None, *rest)
    inverse_between(EMPTY, triangle, triangle, EMPTY, table)
    magnitudes(EMPTY, table, table)
    copy_columns(table, places, table, places)
    if with_controls:
        converge(network, ports, LocalControls(), Compensation(), *rest)
        outputs(InverterTable(), table, table)
