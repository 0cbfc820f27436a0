"""The loop that volt-var and volt-watt close through the network: its Newton step and its slopes.

Inverters that follow the voltages ``v`` deliver ``f(v)``, and the network answers with
``g(f(v))``. The equilibrium ``v = g(f(v))`` has the Jacobian ``I - S @ diag(f')``, where ``S``
holds the sensitivities of the measured voltages to the inverters' P and Q.
"""

from __future__ import annotations

import numpy as np

from jcc_networks.controls.inverters import Inverters
from jcc_networks.kernel.equilibrium import LocalControls, LoopGain
from jcc_networks.kernel.matrices import Sparse
from jcc_networks.load_flow.operating_point import OperatingPoint

# A mode with less loop gain than this, with every curve at its steepest, dies out quickly enough
# without Newton's method. A lower value costs more in larger solves than it saves in iterations.
_WEAK_GAIN = 0.2


def local_controls(point: OperatingPoint, inverters: Inverters) -> LocalControls:
    """The inverters for the chord iteration about a point, with the modes of much loop gain."""
    gain = LoopGain(np.zeros((len(inverters), 0)), np.zeros((0, 2 * len(inverters))))
    if inverters.follow_voltage:
        loop = _rise(point, inverters, _inputs(point, inverters))
        steepest = loop * inverters.steepest.ravel()
        squares, modes = np.linalg.eigh(steepest @ steepest.T)
        modes = np.ascontiguousarray(modes[:, squares > _WEAK_GAIN**2])
        gain = LoopGain(modes, modes.T @ loop)
    return LocalControls(
        inverters.table(),
        gain,
        inverters.devices.astype(np.intp),
        Sparse.of(inverters.sensors.real_matrix, point.jacobian.columns),
        Sparse.of(inverters.mean.tocsr()),
        inverters.follow_voltage,
    )


def measured_at(point: OperatingPoint, inverters: Inverters) -> np.ndarray:
    """The voltages that the inverters follow at a point, as one column."""
    return inverters.measured(
        inverters.sensors.real_matrix @ point.x[: 2 * point.system.nodes, None]
    )


def inverter_tangent(
    point: OperatingPoint, inverters: Inverters, set_points: np.ndarray
) -> np.ndarray:
    """The delivered P and Q near a point: (4, P and Q, inverters).

    These are a constant, and the slopes in the set point of P, in that of Q, and in the voltage.
    ``set_points`` holds the complex power of all devices.
    """
    voltage, own = measured_at(point, inverters), set_points[inverters.devices, None]
    powers = np.array([own.real, own.imag])
    by_p, by_q = (inverters.set_point_slopes(powers, voltage, to) for to in "pq")
    by_voltage = inverters.voltage_slopes(powers, voltage)
    change = by_p * own.real + by_q * own.imag + by_voltage * voltage
    return np.array([inverters.output(powers, voltage) - change, by_p, by_q, by_voltage])[..., 0]


def delivered_slopes(
    point: OperatingPoint, inverters: Inverters, set_points: np.ndarray, given: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the inverters deliver beyond their set points, per unit of the ``given`` set points.

    Returns the inputs that respond and their slopes, (responding, given). Inputs are places among
    the devices' P, which are followed by their Q.
    """
    inputs, count = _inputs(point, inverters), len(inverters)
    _, by_p, by_q, by_voltage = inverter_tangent(point, inverters, set_points)
    is_given = inputs[:, None] == given
    direct = by_p[..., None] * is_given[:count] + by_q[..., None] * is_given[count:]
    slopes = direct.reshape(2 * count, -1) - is_given
    if by_voltage.any():
        by_input, by_given = np.hsplit(
            _rise(point, inverters, np.append(inputs, given)), [2 * count]
        )
        loop = (by_input.reshape(count, 2, count) * by_voltage).sum(axis=1)
        rise = np.linalg.solve(np.eye(count) - loop, by_given + by_input @ slopes)
        slopes += (by_voltage[..., None] * rise).reshape(slopes.shape)
    responding = slopes.any(axis=1)
    return inputs[responding], slopes[responding]


def _inputs(point: OperatingPoint, inverters: Inverters) -> np.ndarray:
    """The places of the inverters' P, then of their Q."""
    devices = point.system.equations.device_map.shape[1]
    return np.concatenate([inverters.devices, devices + inverters.devices])


def _rise(point: OperatingPoint, inverters: Inverters, inputs: np.ndarray) -> np.ndarray:
    """``S``: the slopes of the voltages that the inverters follow, (inverters, inputs)."""
    gradient = inverters.sensors.gradient(point.system.voltage(point.x))
    return inverters.mean @ point.by_set_points(gradient, inputs)
