"""The loop that volt-var and volt-watt close through the network: its Newton step and its slopes.

Inverters that follow the voltages ``v`` deliver ``f(v)``, and the network answers with
``g(f(v))``. The equilibrium ``v = g(f(v))`` has the Jacobian ``I - S @ diag(f')``, where ``S``
holds the sensitivities of the measured voltages to the inverters' P and Q.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from jcc_networks.controls.inverters import Inverters
from jcc_networks.kernel.inverter_curves import LoopGain
from jcc_networks.kernel.iteration import LocalControls
from jcc_networks.kernel.matrices import Sparse
from jcc_networks.load_flow.operating_point import OperatingPoint

# A mode with less loop gain than this, with every curve at its steepest, dies out quickly enough
# without Newton's method. A lower value costs more in larger solves than it saves in iterations.
_WEAK_GAIN = 0.2


def local_controls(point: OperatingPoint, inverters: Inverters) -> LocalControls:
    """The inverters for the chord iteration about a point, with the modes of much loop gain."""
    gain = LoopGain(np.zeros((len(inverters), 0)), np.zeros((0, 2 * len(inverters))))
    if inverters.follow_voltage:
        loop = np.hstack(tuple(_loop_sensitivities(point, inverters, np.arange(len(inverters)))))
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


def port_response(
    point: OperatingPoint,
    inverters: Inverters,
    set_points: np.ndarray,
    devices: np.ndarray,
    to: str,
) -> tuple[sparse.csc_array, sparse.csc_array]:
    """The change of the ports' nominal P and Q per unit of each device's "p" or "q" set point."""
    device_map = point.system.equations.device_map
    _, by_p, by_q, slopes = inverter_tangent(point, inverters, set_points)
    delivered = np.zeros((2, device_map.shape[1]))
    delivered["pq".index(to)] = 1.0
    delivered[:, inverters.devices] = by_p if to == "p" else by_q
    p, q = (device_map[:, devices] @ sparse.diags_array(part[devices]) for part in delivered)

    if len(responding := np.flatnonzero(slopes.any(axis=0))):
        slopes = slopes[:, responding]
        loop = (_loop_sensitivities(point, inverters, responding) * slopes[:, None]).sum(axis=0)
        currents = point.currents_of(p, "p") + point.currents_of(q, "q")
        direct = point.derivative(_gradient(point, inverters, responding), currents)
        rise = np.linalg.solve(np.eye(len(loop)) - loop, direct)
        ports = device_map[:, inverters.devices[responding]]
        p, q = (
            first + ports @ sparse.csc_array(slope[:, None] * rise)
            for first, slope in zip((p, q), slopes, strict=True)
        )
    return sparse.csc_array(p), sparse.csc_array(q)


def _gradient(point: OperatingPoint, inverters: Inverters, rows: np.ndarray) -> sparse.csr_array:
    return inverters.mean[rows] @ inverters.sensors.gradient(point.system.voltage(point.x))


def _loop_sensitivities(
    point: OperatingPoint, inverters: Inverters, rows: np.ndarray
) -> np.ndarray:
    """``S`` among some inverters: (P and Q, measuring, injecting)."""
    gradient = _gradient(point, inverters, rows)
    ports = point.system.equations.device_map[:, inverters.devices[rows]]
    return np.array([point.derivative(gradient, point.currents_of(ports, to)) for to in "pq"])
