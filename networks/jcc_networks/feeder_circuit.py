"""Compile a feeder: assemble its phase admittance matrix and put its devices on ports."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from jcc_networks.circuit import (
    DEVICE_SIGNS,
    REACTIVE_LIMITS,
    STORAGE_COLUMNS,
    BranchEnds,
    Circuit,
    device_matrix,
    number_devices,
)
from jcc_networks.controls.feeder_controls import Conductors, compile_controls
from jcc_networks.feeder import DEVICE_COLUMNS, Feeder, nominal_pu
from jcc_networks.inputs import listed, optional_column, refuse
from jcc_networks.load_flow.equations import Equations, incidence_matrix
from jcc_networks.load_flow.voltage_laws import CONSTANT_POWER, VoltageLaws

# Of the impedance to ground to that between phases: about 3 on a grounded feeder.
_UNGROUNDED_RATIO = 100


def compile_feeder(feeder: Feeder) -> Circuit:
    """The circuit of ``feeder`` at its set points. The feeder is not changed."""
    refuse(list(_faults(feeder)), "The feeder")
    tables = {name: getattr(feeder, name).copy() for name in ["bus", *DEVICE_SIGNS]}
    feeder = dataclasses.replace(feeder, **tables, positions=copy.copy(feeder.positions))
    names = feeder.wiring.voltage.index
    bus = pd.Index([feeder.wiring.sources.get(name, name.rpartition(".")[0]) for name in names])
    volts = feeder.bus["vn_kv"].loc[bus].to_numpy(float) * 1e3 / np.sqrt(3)
    conductors, joined = _conductors(feeder)
    base = sparse.diags_array(volts)
    currents = sparse.diags_array(joined @ volts / 1e6) @ conductors @ base  # all in pu of 1 MVA
    admittance = (joined.T @ currents).tocsr()
    admittance.eliminate_zeros()

    is_source = names.isin(feeder.wiring.sources)
    live = _energised(feeder, admittance, is_source)
    position = pd.Series(np.arange(live.sum()), index=names[live])
    # The voltage behind a source's impedance belongs to no bus.
    on_bus = np.array([name.rpartition(".")[0] for name in names]) == bus
    shown = live & on_bus
    nodes = pd.DataFrame(
        {
            "name": names[shown],
            "bus": bus[shown],
            "phase": [int(name.rpartition(".")[2]) for name in names[shown]],
            "slack": bus[shown].isin(feeder.wiring.sources.values()),
            "min_vm_pu": optional_column(feeder.bus.loc[bus[shown]], "min_vm_pu"),
            "max_vm_pu": optional_column(feeder.bus.loc[bus[shown]], "max_vm_pu"),
            "position": position[names[shown]],
        },
        index=names[shown],
    )
    devices = {name: _device_table(tables[name], name, nodes.index) for name in DEVICE_SIGNS}
    number_devices(devices)
    port, incidence, laws = _ports(feeder, devices, position)
    wires = Conductors(position, volts[live], joined[:, live], currents[:, live])
    controls, switched = compile_controls(feeder, devices["sgen"], wires)
    return Circuit(
        source=feeder,
        three_phase=True,
        equations=Equations(
            admittance=admittance[live][:, live],
            slack=np.flatnonzero(is_source[live]),
            incidence=incidence,
            fixed_power=np.zeros(incidence.shape[0], dtype=complex),
            device_map=device_matrix(devices, port, incidence.shape[0]),
            regulated=np.zeros(0, dtype=int),
            regulated_vm_pu=np.zeros(0),
            _laws=laws,
        ),
        start=feeder.wiring.voltage.to_numpy(complex)[live],
        nodes=nodes,
        dead=names[on_bus & ~live],
        devices=devices,
        ends=_branch_ends(feeder, wires, switched),
        edges=_edges(feeder, nodes["bus"].to_dict()),
        controls=controls,
        unused=feeder.unused,
    )


def is_grounded(circuit: Circuit, bus: str) -> bool:
    """Whether current can return from a bus through the ground, by more than line charging."""
    nodes = circuit.nodes[~circuit.nodes.index.isin(circuit.source.neutrals.nodes)]
    phases = nodes["position"][nodes["bus"] == bus].to_numpy()
    free = np.setdiff1d(np.arange(len(circuit.start)), circuit.equations.slack)
    if len(phases) < 2 or phases[0] not in free:
        return True
    common, between = currents = np.zeros((2, len(circuit.start)), dtype=complex)
    common[phases[:2]], between[phases[:2]] = (1, 1), (1, -1)
    try:
        network = splu(circuit.equations.admittance[free][:, free].tocsc())
    except RuntimeError:  # some part floats entirely; the power flow will tell if it matters
        return True
    impedance = np.abs((currents[:, free].T * network.solve(currents[:, free].T)).sum(axis=0))
    return bool(impedance[0] < _UNGROUNDED_RATIO * impedance[1])


def _node_names(table: pd.DataFrame, column: str) -> pd.Index:
    return pd.Index(
        [f"{bus}.{phase}" for bus, phase in zip(table["bus"], table[column], strict=True)]
    )


def _faults(feeder: Feeder) -> Iterator[str]:
    known = feeder.wiring.voltage.index
    for name in DEVICE_SIGNS:
        table = getattr(feeder, name)
        if missing := [column for column in DEVICE_COLUMNS if column not in table]:
            yield f"{name} lacks the columns {listed(missing)}"
            continue
        for column in ["p_mw", "q_mvar", "scaling", *CONSTANT_POWER]:
            values = optional_column(table, column)
            bad = ~(values > 0) if column == "v_max_pu" else ~np.isfinite(values)
            if bad.any():
                yield f"{name} {listed(table.index[bad])}: {column} must be a finite number"
        there = _node_names(table, "phase").isin(known) & (table["phase"] != table["to_phase"])
        there &= (table["to_phase"] == 0) | _node_names(table, "to_phase").isin(known)
        if not there.all():
            yield f"{name} {listed(table.index[~there])}: bus, phase and to_phase name no two nodes"


def _conductors(feeder: Feeder) -> tuple[sparse.csr_array, sparse.csr_array]:
    """From node voltages to the currents into all elements' conductors, and to their voltages."""
    names = feeder.wiring.voltage.index
    nodes = names.get_indexer(
        [node for element in feeder.wiring.elements for node in element.nodes]
    )
    joined = incidence_matrix(nodes, None, len(names))
    blocks = sparse.block_diag(
        [element.admittance for element in feeder.wiring.elements], format="csr"
    )
    return sparse.csr_array(blocks) @ joined, joined


def _energised(feeder: Feeder, admittance: sparse.csr_array, is_source: np.ndarray) -> np.ndarray:
    """The nodes that a source reaches; it reaches a neutral through the devices on it."""
    links = abs(admittance)
    for name in DEVICE_SIGNS:
        table = getattr(feeder, name)
        table = table[table["in_service"].astype(bool)]
        plus, minus = (
            feeder.wiring.voltage.index.get_indexer(_node_names(table, end))
            for end in ("phase", "to_phase")
        )
        ports = abs(incidence_matrix(plus, minus, len(is_source)))
        links = links + ports.T @ ports
    _, island = connected_components(links, directed=False)
    return np.isin(island, island[is_source])


def _device_table(table: pd.DataFrame, name: str, energised: pd.Index) -> pd.DataFrame:
    node = _node_names(table, "phase")
    returns = (table["to_phase"] == 0) | _node_names(table, "to_phase").isin(energised)
    in_service = table["in_service"].astype(bool) & node.isin(energised) & returns
    scaling = optional_column(table, "scaling") * in_service
    result = table[["name", "bus", "phase", "inverter"]].assign(
        p_mw=optional_column(table, "p_mw") * scaling,
        q_mvar=optional_column(table, "q_mvar") * scaling,
        sn_mva=optional_column(table, "sn_mva"),
        in_service=in_service,
    )
    result.insert(2, "node", node)
    extra = {"storage": STORAGE_COLUMNS, "sgen": REACTIVE_LIMITS}.get(name, [])
    return result.assign(**{column: optional_column(table, column) for column in extra})


def _ports(
    feeder: Feeder, devices: dict[str, pd.DataFrame], position: pd.Series
) -> tuple[np.ndarray, sparse.csr_array, VoltageLaws]:
    """Each device's port, and the ports; devices between the same nodes with one law share one."""
    described = []
    for name, compiled in devices.items():
        table = getattr(feeder, name)
        minus = position.index.get_indexer(_node_names(table, "to_phase"))
        columns = [
            position.index.get_indexer(compiled["node"]),
            minus,
            nominal_pu(feeder, table),
            *(optional_column(table, column) for column in CONSTANT_POWER),
        ]
        described.append(np.column_stack(columns))
    live = np.concatenate([table["in_service"].to_numpy(bool) for table in devices.values()])
    distinct, which = np.unique(np.concatenate(described)[live], axis=0, return_inverse=True)
    port = np.full(len(live), -1)
    port[live] = which.ravel()
    plus, minus, nominal, *law = distinct.T
    laws = VoltageLaws.build(len(distinct), nominal, **dict(zip(CONSTANT_POWER, law, strict=True)))
    return port, incidence_matrix(plus, minus, len(position)), laws


def _branch_ends(
    feeder: Feeder, wires: Conductors, switched: sparse.csr_array | None
) -> BranchEnds:
    voltages, currents, base = wires.voltages, wires.currents, wires.base_volts
    labels: list[tuple[str, Hashable, str]] = []
    names: dict[str, list[str]] = {"line": [], "trafo": [], "trafo3w": []}
    rows, ratings, first = [], [], 0
    for element in feeder.wiring.elements:
        if element.table in names:
            names[element.table].append(element.name)
        for conductor, end, amperes in element.rated:
            if base[first + conductor] > 0:
                labels.append((element.table, element.name, end))
                rows.append(first + conductor)
                ratings.append(amperes * base[first + conductor] / 1e6)
        first += len(element.nodes)
    by_name = {table: pd.Series(found, found, dtype=object) for table, found in names.items()}
    switched = None if switched is None else switched[rows]
    return BranchEnds(
        labels, voltages[rows], currents[rows], np.array(ratings), by_name, switched=switched
    )


def _edges(feeder: Feeder, bus_of: dict[Hashable, str]) -> list[tuple[Hashable, Hashable]]:
    edges: dict[tuple[Hashable, Hashable], None] = {}
    for element in feeder.wiring.elements:
        buses = np.array([bus_of.get(node, "") for node in element.nodes])
        coupled = element.admittance[buses == buses[0]].any(axis=0)  # not across an open switch
        for other in buses[coupled & (buses != buses[0]) & (buses != "") & (buses[0] != "")]:
            edges[str(buses[0]), str(other)] = None
    return list(edges)
