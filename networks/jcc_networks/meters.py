"""Devices whose power is given at a meter, and so does not depend on the voltage."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from jcc_networks.circuit import Circuit
from jcc_networks.controls.settings import set_inverter_control
from jcc_networks.load_flow.equations import Equations
from jcc_networks.load_flow.voltage_laws import CONSTANT_POWER, VoltageLaws
from jcc_networks.readers.sources import compile_network


def follow_voltage(circuit: Circuit, devices: np.ndarray) -> bool:
    """Whether any of the devices has a load model or a local control."""
    inverters = circuit.controls.inverters if circuit.controls else None
    controlled = inverters is not None and np.isin(devices, inverters.devices).any()
    return bool(controlled) or _have_load_models(circuit.equations, devices)


def at_constant_power(net: Any, circuit: Circuit, devices: np.ndarray) -> Circuit:
    """The circuit of `net`, which is changed to have neither for these devices of `circuit`."""
    loads, sgens = (
        table.index[table["device"].isin(devices)]
        for table in (circuit.devices["load"], circuit.devices["sgen"])
    )
    for column in net.load.columns.intersection(list(CONSTANT_POWER)):
        net.load.loc[loads, column] = CONSTANT_POWER[column]
    if len(sgens):
        net = set_inverter_control(net, None, sgens)
    circuit = compile_network(net, bool(circuit.controls and circuit.controls.reactive_limits))
    if not _have_load_models(circuit.equations, devices):
        return circuit
    return replace(circuit, equations=_on_own_ports(circuit.equations, devices))


def _have_load_models(equations: Equations, devices: np.ndarray) -> bool:
    return bool(equations.laws.is_dependent[equations.device_map[:, devices].indices].any())


def _on_own_ports(equations: Equations, devices: np.ndarray) -> Equations:
    """pandapower gives all devices of a bus the mean of its loads' models. These leave that."""
    metered = np.isin(np.arange(equations.device_map.shape[1]), devices)
    staying, leaving = (
        (equations.device_map @ sparse.diags_array(1.0 * mask)).tocsr()
        for mask in (~metered, metered)
    )
    ports = np.unique(leaving.nonzero()[0])
    laws, constant = equations.laws, VoltageLaws.build(len(ports))
    return replace(
        equations,
        incidence=sparse.vstack([equations.incidence, equations.incidence[ports]], format="csr"),
        fixed_power=np.pad(equations.fixed_power, (0, len(ports))),
        device_map=sparse.vstack([staying, leaving[ports]], format="csc"),
        _laws=VoltageLaws(
            np.concatenate([laws.coefficients, constant.coefficients], axis=2),
            np.concatenate([laws.exponents, constant.exponents], axis=1),
            np.concatenate([laws.edges, constant.edges], axis=1),
        ),
    )
