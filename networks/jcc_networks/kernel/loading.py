"""Has the kernel ready before a solve starts, so that no time limit pays for compiling it."""

from __future__ import annotations

from functools import cache

import numpy as np

from jcc_networks.kernel import inverter_curves, iteration, matrices
from jcc_networks.kernel.matrices import EMPTY, Triangle


@cache
def load_kernel() -> None:
    """Compile each function, or read it from the cache, by calling it on a network of nothing."""
    vector, table = np.zeros(0), np.zeros((0, 0))
    triangle, local = Triangle(EMPTY, vector), iteration.LocalControls()
    network = iteration.Network(vector, triangle, triangle, EMPTY, vector > 0, EMPTY.columns)
    records = np.zeros(0, iteration.PORT), np.zeros(0, iteration.REGULATOR)
    ports = iteration.Ports(*records, table, np.zeros((0, 0, 0, 0)), np.zeros((0, 0, 0)), EMPTY)
    draws = iteration.Draws(vector, vector, np.zeros(0, dtype=np.intp), table)
    iteration.converge(network, ports, local, iteration.Compensation(), draws, 0.0, 0, table)
    inverter_curves.outputs(local.table, table, table)
    matrices.inverse_between(EMPTY, triangle, triangle, EMPTY, table)
    matrices.magnitudes(EMPTY, table, table)
