"""A three-phase feeder from the sequence networks that ``runpp_3ph`` builds of a pandapower net."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from jcc_networks.circuit import AGREEMENT_PU, REACTIVE_LIMITS, STORAGE_COLUMNS
from jcc_networks.controls.control_set import FROZEN_KEY
from jcc_networks.controls.inverter_control import COLUMN
from jcc_networks.feeder import Element, Feeder, bus_table, device_table, phase_rows
from jcc_networks.grid import Grid
from jcc_networks.inputs import listed, optional_column, refuse
from jcc_networks.load_flow.operating_point import NotConverged
from jcc_networks.readers import pandapower_controls, pandapower_fields, pandapower_net
from jcc_networks.readers.pandapower_internals import SequenceNetworks

_TURN = np.exp(2j * np.pi / 3)
_TO_PHASES = np.array([[1, 1, 1], [1, _TURN**2, _TURN], [1, _TURN, _TURN**2]])
_PHASES = (1, 2, 3)
# In MVA: a closed switch, or the source's positive sequence. It drops 1e-7 pu at 10 MW a phase.
_STIFF = 1e8
_NOT_IN_THREE_PHASES = ("gen", "trafo3w", "ward", "xward", "motor", "dcline")
_ZERO_SEQUENCE_DATA = {
    "line": ["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"],
    "trafo": ["vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"],
    "ext_grid": ["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"],
}
_ZIP_COLUMNS = [f"const_{law}_{part}_percent" for law in "zi" for part in "pq"]
_SHARED = [
    "p_mw",
    "q_mvar",
    "sn_mva",
    *REACTIVE_LIMITS,
    "min_e_mwh",
    "max_e_mwh",
    "min_p_mw",
    "max_p_mw",
]


def to_feeder(net: pp.pandapowerNet) -> Feeder:
    found = pandapower_fields.review(net, pandapower_fields.FEEDER)
    refuse([*found.faults, *pandapower_net.faults(net), *_faults(net)])
    sequences = SequenceNetworks(_solved(net))
    position = sequences.bus_positions
    live = position[(position < len(sequences.base_kv)) & net.bus.in_service.astype(bool)]
    # Fused buses share a position, and open switches add some that belong to no bus.
    names = [f"open end {n}" for n in range(len(sequences.base_kv))]
    for bus, place in live[::-1].items():
        names[place] = str(bus)
    vn_kv = dict(zip(names, sequences.base_kv, strict=True))
    vn_kv = {str(bus): kv for bus, kv in net.bus.vn_kv.items()} | vn_kv
    volts = dict(zip(names, (_TO_PHASES @ sequences.voltages).T, strict=True))
    volts |= {str(bus): volts[names[place]] for bus, place in live.items()}
    elements = list(_branches(net, sequences, names, vn_kv))
    sources: dict[str, str] = {}
    for bus, place in live.items():
        if str(bus) != names[place]:
            ends = [str(bus), names[place]]
            elements.append(_element("switch", str(bus), ends, _series([_STIFF] * 3), vn_kv))
    for place, shunt in enumerate(sequences.shunts.T):
        if place in sequences.slacks:
            inner, bus = f"source {names[place]}", names[place]
            vn_kv[inner], volts[inner] = vn_kv[bus], _TO_PHASES[:, 1] * sequences.voltages[1, place]
            sources |= dict.fromkeys(_nodes([inner]), bus)
            behind = _series([shunt[0], _STIFF, shunt[2]])
            elements.append(_element("vsource", bus, [bus, inner], behind, vn_kv))
            del vn_kv[inner]
        elif shunt.any():
            elements.append(
                _element("shunt", names[place], [names[place]], shunt[:, None, None], vn_kv)
            )
    volts = {bus: np.zeros(3) for bus in vn_kv} | volts
    places = pandapower_net.coordinates(net)
    buses = bus_table(vn_kv, {str(bus): (x, y) for bus, x, y in places.itertuples()})
    for column in ("min_vm_pu", "max_vm_pu"):
        buses.loc[net.bus.index.astype(str), column] = optional_column(net.bus, column)
    feeder = Feeder(
        name=net.name or "net",
        bus=buses,
        sgen=_devices(net, "sgen"),
        load=_devices(net, "load"),
        storage=_devices(net, "storage"),
        _voltage=pd.Series(np.concatenate(list(volts.values())), _nodes(list(volts))),
        _sources=sources,
        _elements=elements,
        unused=(*pandapower_fields.unsupplied(net, live.index), *found.notes, *_unused(net)),
    )
    _check_against_runpp_3ph(feeder)
    feeder.frozen = bool(net.get(FROZEN_KEY))
    return feeder


def _faults(net: pp.pandapowerNet) -> Iterator[str]:
    for name in _NOT_IN_THREE_PHASES:
        if len(used := net[name].index[net[name].in_service.to_numpy(dtype=bool)]):
            yield f"{name} {listed(used)} has no three-phase model; set in_service to False"
    for name, columns in _ZERO_SEQUENCE_DATA.items():
        table = net[name][net[name].in_service.to_numpy(dtype=bool)]
        lacking = {c: np.isnan(optional_column(table, c)) for c in columns}
        if name == "trafo":
            lacking["vector_group"] = (
                table.reindex(columns=["vector_group"]).isna().to_numpy()[:, 0]
            )
        if empty := [column for column, rows in lacking.items() if rows.any()]:
            rows = table.index[np.any(list(lacking.values()), axis=0)]
            yield f"{name} {listed(rows)} lacks zero-sequence data: fill in {', '.join(empty)}"
    for index, each in () if net.get(FROZEN_KEY) else pandapower_controls.in_service(net):
        if not pandapower_controls.is_inverter_controller(net, each):
            yield (
                f"controller {index}: {type(each).__name__} is not carried over to three phases; "
                "set in_service to False, or use freeze_controls"
            )


def _unused(net: pp.pandapowerNet) -> Iterator[str]:
    if net.user_pf_options:
        yield f"In three phases, user_pf_options is not used: {listed(net.user_pf_options)}."


def _solved(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """``runpp_3ph`` passes over storages, and over devices whose type is not "wye" or "delta"."""
    net = pandapower_net.snapshot(net)
    net["user_pf_options"] = {}
    net["load"] = pd.concat(
        [t for t in (net.load, net.storage) if len(t)] or [net.load], ignore_index=True
    )
    net.load[_ZIP_COLUMNS], net["storage"] = 0.0, net.storage.iloc[:0]
    for name in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"):
        net[name]["type"] = np.where(net[name]["type"].isin(["delta"]), "delta", "wye")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pp.runpp_3ph(net, numba=False, max_iteration=100)
    except pp.LoadflowNotConverged:
        raise NotConverged("pandapower.runpp_3ph does not converge on this net.") from None
    except (UserWarning, NotImplementedError) as error:
        raise ValueError(f"pandapower.runpp_3ph refuses this net: {error}") from None
    return net


def _nodes(buses: list[str]) -> list[str]:
    return [f"{bus}.{phase}" for bus in buses for phase in _PHASES]


def _series(by_sequence: list[complex]) -> np.ndarray:
    return np.multiply.outer(by_sequence, [[1, -1], [-1, 1]])


def _element(
    table: str,
    name: str,
    buses: list[str],
    sequences: np.ndarray,
    vn_kv: dict[str, float],
    rated: Any = (),
) -> Element:
    """``sequences`` is (sequences, buses, buses), in MVA a phase."""
    phases = np.einsum("as,sij,sb->iajb", _TO_PHASES, sequences, np.linalg.inv(_TO_PHASES))
    kv = np.repeat([vn_kv[bus] for bus in buses], 3) / np.sqrt(3)
    return Element(
        table, name, _nodes(buses), phases.reshape(len(kv), -1) / np.outer(kv, kv), rated
    )


def _branches(
    net: pp.pandapowerNet, sequences: SequenceNetworks, names: list[str], vn_kv: dict[str, float]
) -> Iterator[Element]:
    rated: dict[tuple[str, int], list[tuple[int, str, float]]] = {}
    for table, end, _, side, ratings in pandapower_net.rated_ends(net):
        for row, amperes in enumerate(ratings * 1e3 / np.sqrt(3)):
            own = [(3 * side + phase - 1, f"{end}.{phase}", amperes) for phase in _PHASES]
            rated.setdefault((table, row), []).extend(own)
    for (table, row), ends, admittances in zip(
        sequences.branches, sequences.ends, sequences.admittances, strict=True
    ):
        name = str(net[table].index[row]) if (table, row) in rated else f"{table} {row}"
        buses = [names[end] for end in ends]
        yield _element(table, name, buses, admittances, vn_kv, rated.get((table, row), ()))


def _devices(net: pp.pandapowerNet, table: str) -> pd.DataFrame:
    """A device is named by its table and index, as in "sgen 3"."""
    rows, extra = [], {"sgen": [*REACTIVE_LIMITS, COLUMN]}.get(table, [])
    controls = pandapower_controls.inverter_controls(net) if table == "sgen" else {}
    compiled = pandapower_net.device_table(net[table], table, net.bus.index)
    for name in [table, *[f"asymmetric_{table}"] * (table != "storage")]:
        for index, row in net[name].iterrows():
            ports = [(phase, phase % 3 + 1 if row["type"] == "delta" else 0) for phase in _PHASES]
            own = {"scaling": row.scaling, "in_service": bool(row.in_service)}
            own |= {column: row[column] for column in _ZIP_COLUMNS if column in row}
            shared = {column: float(row[column]) for column in _SHARED if pd.notna(row.get(column))}
            if name == table:
                own[COLUMN] = controls.get(index)
                columns = compiled.columns.intersection(STORAGE_COLUMNS).difference(_SHARED)
                own |= compiled.loc[index, columns].to_dict()
            phases = phase_rows(f"{name} {index}", str(row.bus), ports, shared, **own)
            for letter, phase in zip("abc", phases, strict=True) if name != table else ():
                phase |= {"p_mw": row[f"p_{letter}_mw"], "q_mvar": row[f"q_{letter}_mvar"]}
            rows += phases
    result = device_table(rows, storage=table == "storage")
    return result.assign(**{column: [row.get(column) for row in rows] for column in extra})


def _check_against_runpp_3ph(feeder: Feeder) -> None:
    """On the terms of ``runpp_3ph``: constant power, and no controls."""
    plain = dataclasses.replace(
        feeder, load=feeder.load.assign(**dict.fromkeys(_ZIP_COLUMNS, 0.0)), frozen=True
    )
    grid = Grid(plain)
    if (error := np.abs(grid.voltage - grid.circuit.start).max()) > AGREEMENT_PU:
        raise ValueError(
            "The net has something that cannot be represented in three phases: the voltages differ "
            f"from those of runpp_3ph by up to {error:.2g} pu. Look for unusual transformers."
        )
