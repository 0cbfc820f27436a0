"""A transmission grid as tables and matrices, read from a pandapower net without solving it."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors, makeYbus
from pandapower.toolbox import replace_ext_grid_by_gen
from scipy import sparse
from scipy.sparse import csgraph

from jcc_networks.circuit import DEVICE_SIGNS, number_devices
from jcc_networks.inputs import find_rows, listed, optional_column, refuse
from jcc_networks.readers import pandapower_fields, pandapower_net
from jcc_networks.readers.pandapower_internals import MODEL_OPTIONS, unsolved_case
from jcc_networks.transmission.generating_units import CONVERTERS, converter_tables, unit_table
from jcc_networks.transmission.matpower import UNLIMITED


class TransmissionGrid:
    """The buses, branches, units and devices of a net of one or more islands.

    Unlike `Grid` it holds no power flow, as the set points in a case often have none: they are what
    a dispatch is to find. Buses that closed switches join are one node. Devices are addressed by
    position, as in `Grid`, with the gens, ext_grids and converters after the storages.

    Attributes
    ----------
    buses : DataFrame
        The energised buses: node, min_vm_pu and max_vm_pu.
    branches : DataFrame
        The energised branches by (table, element): their buses and nodes, rating_mva,
        emergency_rating_mva, min_angle_degree and max_angle_degree. An infinity is no limit.
    units : DataFrame
        The gens, ext_grids, converters, and controllable sgens, loads and storages in service, with
        their islands, limits and costs. ``sign`` turns an injection into the device's set point.
    island : int array by node
        Nodes that branches connect have one number. Dc lines do not join islands.
    references : int array by island
        The node whose angle is 0.
    p_mw, q_mvar : ndarray
        The set points of all devices, in the sign of their tables.
    device_map : sparse matrix
        From those set points to the nodes' injections.
    fixed_mva : ndarray
        The complex power that wards and motors inject at each node.
    unused_notes : tuple of str
        Sentences on what the net holds that is passed over.
    """

    three_phase = False

    def __init__(self, net: Any) -> None:
        if not isinstance(net, dict):
            raise TypeError(
                f"net must be a pandapower net, got {type(net).__name__}. Read a MATPOWER case "
                "with jcc_networks.from_matpower."
            )
        self.net = pandapower_net.snapshot(net)
        found = pandapower_fields.review(self.net, pandapower_fields.TRANSMISSION)
        refuse([*found.faults, *pandapower_net.faults(self.net)])
        # The other options would make pandapower solve the nets of `to_net` in another way.
        given = self.net.user_pf_options
        self.net["user_pf_options"] = {name: given[name] for name in given.keys() & MODEL_OPTIONS}
        self.case, node_of, spans = unsolved_case(copy.copy(self.net))
        self.size = len(self.case["bus"])
        bus = self.net.bus
        buses = pd.DataFrame({"node": node_of[bus.index]}, bus.index)
        for name in ("min_vm_pu", "max_vm_pu"):
            buses[name] = optional_column(bus, name)
        self.buses = buses[(buses.node < self.size) & bus.in_service.astype(bool)]
        self.branches = self._branch_table(spans)
        self.island, self.references = self._find_islands()
        self._read_devices()
        self.unused_notes = (*pandapower_fields.unsupplied(net, self.buses.index), *found.notes)

    def __repr__(self) -> str:
        sizes = (f"{len(getattr(self, name))} {name}" for name in ("buses", "branches", "units"))
        return f"<TransmissionGrid: {', '.join(sizes)}>"

    @property
    def sgens(self) -> pd.DataFrame:
        """The sgens, as in `Grid`."""
        return self.devices["sgen"]

    @property
    def loads(self) -> pd.DataFrame:
        """The loads, as in `Grid`."""
        return self.devices["load"]

    @property
    def storages(self) -> pd.DataFrame:
        """The storages, as in `Grid`."""
        return self.devices["storage"]

    @property
    def gens(self) -> pd.DataFrame:
        """The gens, with the columns of `sgens`."""
        return self.devices["gen"]

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Branches by nodes: 1 at the from end, and -1 at the to end."""
        nodes = sparse.eye_array(self.size, format="csr")
        return nodes[self.branches.from_node.to_numpy()] - nodes[self.branches.to_node.to_numpy()]

    def by_island(self, values: np.ndarray) -> np.ndarray:
        """Values by node as a column for each island, with 0 at the nodes of the others."""
        return values[:, None] * (self.island[:, None] == np.arange(len(self.references)))

    @cached_property
    def admittances(self) -> tuple[sparse.csr_array, ...]:
        """In MVA at 1 pu: from the nodes' voltages to the currents of nodes, from and to ends."""
        base = self.case["baseMVA"]
        matrices = makeYbus(base, self.case["bus"], self.case["branch"])
        return tuple(sparse.csr_array(matrix * base) for matrix in matrices)

    @cached_property
    def terminals(self) -> tuple[np.ndarray, ...]:
        """Of the from ends, to ends and shunts: node, other node, own and mutual admittance."""
        to_to, from_from, from_to, to_from = branch_vectors(self.case["branch"], len(self.branches))
        bus, (start, end) = self.case["bus"], self.branches[["from_node", "to_node"]].T.to_numpy()
        shunt = (bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / self.case["baseMVA"]
        at = np.flatnonzero(shunt)
        parts = (
            (start, end, at),
            (end, start, at),
            (from_from, to_to, shunt[at]),
            (from_to, to_from, 0 * at),
        )
        return tuple(map(np.concatenate, parts))

    @cached_property
    def node_limits(self) -> pd.DataFrame:
        """By node: a bus, voltage limits, whether units regulate it, and their reactive range."""
        nodes, units = pd.RangeIndex(self.size), self.units[self.units.vm_pu.notna()]
        columns = ["node", "min_vm_pu", "max_vm_pu"]
        voltages = pd.concat([self.buses[columns], units[columns]]).groupby("node")
        low = voltages.min_vm_pu.max().reindex(nodes).fillna(-np.inf)
        high = voltages.max_vm_pu.min().reindex(nodes).fillna(np.inf)
        table = (
            units.groupby("node")[["min_q_mvar", "max_q_mvar"]].sum().reindex(nodes, fill_value=0)
        )
        regulated = table.max_q_mvar > table.min_q_mvar
        # A set point is a decision only between two limits.
        kept = regulated & ~np.isfinite(high - low)
        set_point = units.groupby("node").vm_pu.first().reindex(nodes).clip(low, high)
        if (low > high).any():
            buses = listed(self.buses.index[self.buses.node.isin(nodes[low > high])])
            refuse([f"bus {buses}: the voltage limits, or a fixed set point, leave no voltage"])
        return table.mul(regulated, axis=0).assign(
            bus=_bus_of_node(self.buses).astype(object),
            regulated=regulated,
            min_vm_pu=low.mask(kept, set_point),
            max_vm_pu=high.mask(kept, set_point),
        )

    def reactive_split(self, q_mvar: np.ndarray) -> pd.Series:
        """Each regulating unit's part of its node's reactive power: the same share of its range."""
        units = self.units[self.units.vm_pu.notna()]
        low = units.min_q_mvar.clip(lower=-UNLIMITED)
        span = units.max_q_mvar.clip(upper=UNLIMITED) - low
        lows, spans = (x.groupby(units.node).transform("sum") for x in (low, span))
        return (low + (q_mvar[units.node] - lows) * span / spans).reindex(self.units.index)

    def locate(self, table: str, elements: Any = None) -> np.ndarray:
        """The positions of a table's devices, by index or name; None is all."""
        rows = self.devices[table]
        chosen = slice(None) if elements is None else find_rows(rows["name"], elements, table)
        return rows["device"].to_numpy(copy=True)[chosen]

    def topology(self) -> tuple[pd.DataFrame, list[tuple[Hashable, Hashable]]]:
        """The energised buses (name, x, y, slack) and the pairs of them that are joined."""
        buses, node = self.buses.index, self.buses.node
        table = pandapower_net.coordinates(self.net).reindex(buses)
        ends = self.branches[["from_node", "to_node"]].to_numpy().tolist()
        # A three-winding transformer's star point has no bus, so its first winding's stands in.
        bus_at = _bus_of_node(self.buses).to_dict()
        for start, end in ends:
            bus_at.setdefault(end, bus_at.get(start))
        pairs = [(bus_at.get(start), bus_at[end]) for start, end in ends]
        pairs += zip(buses, node.map(bus_at), strict=True)
        edges = [(a, b) for a, b in pairs if a != b and None not in (a, b)]
        return table.assign(name=self.net.bus["name"], slack=node.isin(self.references)), edges

    def to_net(self, powers: np.ndarray, shares: pd.Series, va_degree: np.ndarray) -> Any:
        """A copy of the net with the devices' complex set points and the units' slack weights.

        The nodes' angles keep several ext_grids at their powers.
        """
        net = pandapower_net.copy_without_results(self.net)
        columns = {"p_mw": powers.real, "q_mvar": powers.imag, "scaling": np.ones(len(powers))}
        for name in (*DEVICE_SIGNS, "gen"):
            rows, table = self.devices[name], net[name]
            for column in table.columns.intersection(list(columns)):
                table[column] = np.where(
                    rows.in_service, columns[column][rows.device], table[column]
                )
        for name in ("gen", "ext_grid"):
            net[name]["slack_weight"] = [shares.get((name, i), 0.0) for i in net[name].index]
        if len(net.ext_grid) > 1:
            net.ext_grid["va_degree"] = va_degree[self.devices["ext_grid"].node]
        start, end = (-powers.real[self.devices[name].device] for name in CONVERTERS)
        # pandapower reads the direction from the sign, and takes exactly 0 for the reverse.
        tiny, forward = np.finfo(float).tiny, start >= end
        net.dcline["p_mw"] = np.where(forward, np.maximum(start, tiny), -np.abs(end))
        return net

    def regulate(self, net: Any, vm_pu: np.ndarray, p_mw: np.ndarray) -> None:
        """Give a net of `to_net` the nodes' voltages, and turn its ext_grids into slack gens."""
        for name in ("gen", "ext_grid"):
            net[name]["vm_pu"] = vm_pu[self.devices[name].node]
        for end in ("from", "to"):
            net.dcline[f"vm_{end}_pu"] = vm_pu[self.devices[f"dcline_{end}"].node]
        sources = self.devices["ext_grid"]
        old = sources.index[sources.in_service]
        kept = net.ext_grid.columns.difference(["bus", "vm_pu", "va_degree", "name", "in_service"])
        new = replace_ext_grid_by_gen(net, list(old), cols_to_keep=list(kept))
        net.gen.loc[new, "p_mw"] = p_mw[sources.device[old]]
        gens = net.gen[net.gen.in_service & net.gen.bus.isin(self.buses.index)]
        island = pd.Series(self.island[self.buses.node[gens.bus]], gens.index)
        without_slack = island[new][~island[new].isin(island[gens.slack])]
        net.gen.loc[without_slack.drop_duplicates().index, "slack"] = True

    def _read_devices(self) -> None:
        net, energised = self.net, self.buses.index
        sources = {name: net[name] for name in (*DEVICE_SIGNS, "gen", "ext_grid")}
        sources |= converter_tables(net.dcline)
        self.devices = {}
        for name, table in sources.items():
            absent = {"p_mw": 0.0, "q_mvar": 0.0, "scaling": 1.0}
            filled = table.assign(
                **{key: x for key, x in absent.items() if key not in table}, slack=False
            )
            rows = pandapower_net.device_table(filled, name, energised)
            self.devices[name] = rows.assign(
                node=self.buses.node.reindex(rows.bus, fill_value=0).values
            )
        number_devices(self.devices)
        units = unit_table(net, sources, self.devices)
        self.units = units.assign(island=self.island[units.node])

        def column(name: str) -> np.ndarray:
            return np.concatenate([table[name].to_numpy() for table in self.devices.values()])

        self.p_mw, self.q_mvar = column("p_mw"), column("q_mvar")
        sizes = [len(table) for table in self.devices.values()]
        signs = np.repeat([DEVICE_SIGNS.get(name, 1.0) for name in self.devices], sizes)
        self.device_map = sparse.csc_array(
            (signs * column("in_service"), (column("node"), column("device"))),
            shape=(self.size, len(signs)),
        )
        # The case's demand holds the sgens, loads and storages, but not the units that follow them.
        first, bus = slice(sum(sizes[: len(DEVICE_SIGNS)])), self.case["bus"]
        own = self.device_map[:, first] @ (self.p_mw + 1j * self.q_mvar)[first]
        self.fixed_mva = -(bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]) - own

    def _branch_table(self, spans: dict[str, tuple[int, int]]) -> pd.DataFrame:
        tables = {}
        for name, (start, stop) in spans.items():
            if name == "trafo3w":
                for winding in ("hv", "mv", "lv"):
                    tables[f"trafo3w_{winding}"] = _branch_limits(self.net, name, winding)
            elif name in ("line", "trafo", "impedance"):
                tables[name] = _branch_limits(self.net, name)
            else:  # the impedances of switches and extended wards have no limits
                tables[name] = pd.DataFrame(index=range(stop - start))
        if not len(branch := self.case["branch"].real):
            refuse(["no branch is energised"])
        table = pd.concat(tables, names=["table", "element"])[self.case["internal"]["branch_is"]]
        table["shift_degree"] = branch[:, idx_brch.SHIFT]
        for end, column in (("from", idx_brch.F_BUS), ("to", idx_brch.T_BUS)):
            table[f"{end}_node"] = branch[:, column].astype(int)
            table[f"{end}_bus"] = table[f"{end}_node"].map(_bus_of_node(self.buses)).astype("Int64")
        table = table.fillna(dict.fromkeys(["rating_mva", "max_angle_degree"], np.inf))
        return table.fillna({"min_angle_degree": -np.inf, "emergency_rating_mva": table.rating_mva})

    def _find_islands(self) -> tuple[np.ndarray, np.ndarray]:
        """pandapower energises only what has a slack, so each island has one."""
        _, island = csgraph.connected_components(self.incidence.T @ self.incidence, directed=False)
        slacks = np.flatnonzero(self.case["bus"][:, idx_bus.BUS_TYPE] == idx_bus.REF)
        return island, slacks[np.unique(island[slacks], return_index=True)[1]]


def _bus_of_node(buses: pd.DataFrame) -> pd.Series:
    return buses.reset_index(names="bus").groupby("node").bus.first()


def _branch_limits(net: Any, name: str, winding: str = "") -> pd.DataFrame:
    """The limits of one table. Where ``max_loading_percent`` is 0 there is no rating."""
    table = net[name]

    def column(label: str, default: float = np.nan) -> pd.Series:
        return pd.Series(optional_column(table, label), table.index).fillna(default)

    if name == "line":
        nominal = column("max_i_ka")
        mva = np.sqrt(3) * nominal * table.from_bus.map(net.bus.vn_kv)
    else:
        mva = nominal = column(f"sn_{winding}_mva" if winding else "sn_mva")
    mva = mva * column("df", 1) * column("parallel", 1) * column("max_loading_percent", 100) / 100
    limits = ("emergency_rating_mva", "min_angle_degree", "max_angle_degree")
    return pd.DataFrame(
        {
            "name": table["name"],
            "parallel": column("parallel", 1),
            "rating_mva": mva.where((mva > 0) & (nominal < UNLIMITED)),
            **{label: column(label) for label in limits},
        }
    )
