"""The IEEE 37 node test feeder with eight PV systems, balanced and in three phases."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd

from jcc_networks.feeder import Element, Feeder, bus_table, device_table, phase_rows
from jcc_networks.feeders import ieee37_tables as tables
from jcc_networks.inputs import check_number

_FEET_PER_MILE = 5280
_KM_PER_MILE = 1.609344
_PHASES = (1, 2, 3)
_LOAD_LAWS = {
    "PQ": {},
    "I": {"const_i_p_percent": 100.0, "const_i_q_percent": 100.0},
    "Z": {"const_z_p_percent": 100.0, "const_z_q_percent": 100.0},
}


def ieee37(pv_mw: float = 0.19, slack_vm_pu: float = 1.03, load_scaling: float = 0.25) -> Any:
    """The balanced IEEE 37 node feeder as a pandapower net, with eight 200 kW PV systems.

    It starts at bus 799, without the regulator and the transformer to bus 775. Lines have their
    positive-sequence impedance and no charging; loads hold their power.

    Parameters
    ----------
    pv_mw : float
        The output of each PV system, at the buses 710, 735, 736, 737, 738, 711, 740 and 741.
    slack_vm_pu : float
        The voltage of bus 799.
    load_scaling : float
        The share of the published 2457 kW and 1201 kvar.

    Examples
    --------
    >>> from jcc_networks import ieee37, power_flow
    >>> print(f"{power_flow(ieee37()).max():.5f}")
    1.06038
    """
    import pandapower as pp

    _check(pv_mw, slack_vm_pu, load_scaling)
    net = pp.create_empty_network(name="IEEE 37", f_hz=tables.FREQUENCY_HZ)
    names = list(tables.COORDINATES)
    index = pd.Series(pp.create_buses(net, len(names), tables.VN_KV, name=names), index=names)
    net.bus["geo"] = [
        json.dumps({"coordinates": place, "type": "Point"}) for place in tables.COORDINATES.values()
    ]
    pp.create_ext_grid(net, index[tables.SLACK_BUS], vm_pu=slack_vm_pu)

    starts, ends, cables, feet = map(list, zip(*tables.LINES, strict=True))
    impedance = np.array([_positive_sequence(_impedance(cable)) for cable in cables]) / _KM_PER_MILE
    pp.create_lines_from_parameters(
        net,
        index[starts].to_numpy(),
        index[ends].to_numpy(),
        length_km=np.array(feet) / _FEET_PER_MILE * _KM_PER_MILE,
        r_ohm_per_km=impedance.real,
        x_ohm_per_km=impedance.imag,
        c_nf_per_km=0.0,
        max_i_ka=[tables.AMPACITY_A[cable] / 1e3 for cable in cables],
        name=[f"{start}-{end}" for start, end, *_ in tables.LINES],
    )
    loads = pd.DataFrame(tables.LOADS, columns=["bus", "phase", "law", "p", "q"])
    demand = loads.groupby("bus")[["p", "q"]].sum() / 1e3
    pp.create_loads(
        net,
        index[demand.index].to_numpy(),
        p_mw=demand["p"].to_numpy(),
        q_mvar=demand["q"].to_numpy(),
        scaling=load_scaling,
        name=[f"Load {bus}" for bus in demand.index],
    )
    pp.create_sgens(
        net,
        index[list(tables.PV_BUSES)].to_numpy(),
        p_mw=float(pv_mw),
        sn_mva=tables.PV_RATING_MVA,
        name=[f"PV {bus}" for bus in tables.PV_BUSES],
        type="PV",
    )
    return net


def ieee37_three_phase(
    pv_mw: float = 0.19, slack_vm_pu: float = 1.03, load_scaling: float = 0.25
) -> Feeder:
    """The unbalanced IEEE 37 node feeder, with wye-connected PV on each phase of eight buses.

    It has the buses and keywords of `ieee37`, with full impedance matrices, line charging, and the
    published delta loads of constant power, current and impedance. Each of its 24 sgens has a
    third of ``pv_mw``.

    The real feeder has three wires and no ground. Here bus 799 is a balanced source in grounded
    wye: it is the reference of the phase voltages and takes the PV's zero-sequence current.

    Examples
    --------
    >>> from jcc_networks import ieee37_three_phase, power_flow
    >>> print(f"{power_flow(ieee37_three_phase())['799.2']:.2f}")
    1.03
    """
    _check(pv_mw, slack_vm_pu, load_scaling)
    wye = [(phase, 0) for phase in _PHASES]
    pv = {"p_mw": pv_mw, "sn_mva": tables.PV_RATING_MVA}
    loads = [
        phase_rows(
            f"Load {bus}.{phase}.{phase % 3 + 1}",
            bus,
            [(phase, phase % 3 + 1)],
            {"p_mw": kw / 1e3, "q_mvar": kvar / 1e3},
            scaling=load_scaling,
            vn_kv=tables.VN_KV,
            **_LOAD_LAWS[law],
        )[0]
        for bus, phase, law, kw, kvar in tables.LOADS
    ]
    voltage = {
        f"{bus}.{phase}": slack_vm_pu * np.exp(-2j * np.pi / 3 * (phase - 1))
        for bus in tables.COORDINATES
        for phase in _PHASES
    }
    return Feeder(
        name="IEEE 37",
        bus=bus_table(dict.fromkeys(tables.COORDINATES, tables.VN_KV), tables.COORDINATES),
        sgen=device_table(
            r for bus in tables.PV_BUSES for r in phase_rows(f"PV {bus}", bus, wye, pv)
        ),
        load=device_table(loads),
        storage=device_table([], storage=True),
        _voltage=pd.Series(voltage),
        _sources={f"{tables.SLACK_BUS}.{phase}": tables.SLACK_BUS for phase in _PHASES},
        _elements=[_line(*line) for line in tables.LINES],
    )


def _check(pv_mw: float, slack_vm_pu: float, load_scaling: float) -> None:
    check_number("pv_mw", pv_mw)
    check_number("slack_vm_pu", slack_vm_pu, 0.5, 1.5)
    check_number("load_scaling", load_scaling)


def _impedance(cable: int) -> np.ndarray:
    lower = np.zeros((3, 3), dtype=complex)
    lower[np.tril_indices(3)] = tables.IMPEDANCE_OHM_PER_MILE[cable]
    return lower + np.tril(lower, -1).T


def _positive_sequence(matrix: np.ndarray) -> complex:
    """The mean self impedance less the mean mutual impedance."""
    return np.trace(matrix) / 3 - (matrix.sum() - np.trace(matrix)) / 6


def _line(start: str, end: str, cable: int, feet: int) -> Element:
    miles = feet / _FEET_PER_MILE
    series = np.linalg.inv(_impedance(cable) * miles)
    shunt = 0.5e-6j * tables.SUSCEPTANCE_MICROSIEMENS_PER_MILE[cable] * miles * np.eye(3)
    ends = [f"{side}.{phase}" for side in ("from", "to") for phase in _PHASES]
    return Element(
        table="line",
        name=f"{start}-{end}",
        nodes=[f"{bus}.{phase}" for bus in (start, end) for phase in _PHASES],
        admittance=np.block([[series + shunt, -series], [-series, series + shunt]]),
        rated=[(row, label, tables.AMPACITY_A[cable]) for row, label in enumerate(ends)],
    )
