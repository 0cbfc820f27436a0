"""How the devices move what tap changers and switched capacitors measure."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from jcc_networks.grid import Grid
from jcc_networks.quantities import Magnitudes

_DIFFERENCE_MW = 1e-6


def control_slopes(grid: Grid, devices: np.ndarray) -> np.ndarray:
    """By control that acts, the slopes of what it holds in its band, per MW of each device."""
    controls, state = grid.circuit.controls, grid.state
    if controls is None or controls.frozen or not controls.steps:
        return np.zeros((0, len(devices)))
    steps = controls.steps
    switched = 0 * steps.conductors if state.switched is None else state.switched
    matrix = sparse.vstack([steps.sensors, switched], format="csr")
    sensed = Magnitudes(list(range(matrix.shape[0])), matrix)
    changes = np.pad(grid.phasor_sensitivity(sensed, devices), ((0, 0), (1, 0)))
    phasors = grid.phasor(sensed)[:, None] + _DIFFERENCE_MW * changes
    at_sensors, currents = np.split(phasors, [steps.sensors.shape[0]])
    positions = np.tile(state.positions[:, None], len(devices) + 1)
    readings = steps.readings(at_sensors, currents, positions, np.zeros(len(devices) + 1))
    measured = np.array([rule.measured(reading) for rule, reading in readings])
    return (measured[:, 1:] - measured[:, :1]) / _DIFFERENCE_MW
