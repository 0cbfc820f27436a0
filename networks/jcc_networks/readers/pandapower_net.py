"""Compile a pandapower net from the admittance matrix that ``runpp`` itself builds."""

from __future__ import annotations

import copy
import json
import warnings
from collections.abc import Hashable, Iterator
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower import idx_bus, idx_gen
from scipy import sparse

from jcc_networks.circuit import (
    DEVICE_SIGNS,
    REACTIVE_LIMITS,
    STORAGE_COLUMNS,
    BranchEnds,
    Circuit,
    device_matrix,
    number_devices,
)
from jcc_networks.inputs import listed, optional_column, refuse
from jcc_networks.load_flow.equations import Equations, incidence_matrix
from jcc_networks.load_flow.operating_point import NotConverged
from jcc_networks.load_flow.voltage_laws import VoltageLaws
from jcc_networks.readers import pandapower_controls, pandapower_fields
from jcc_networks.readers.pandapower_internals import SolvedCase, forget_case

# These choose how runpp works, not what it solves, and would hide its matrices.
_SOLVER_OPTIONS = {"algorithm", "recycle", "only_v_results", "numba", "lightsim2grid"}
# The first solution is without controls; they act afterwards, here.
_CONTROL_OPTIONS = {"run_control", "enforce_q_lims"}
_NUMBERS = {
    **{table: ["p_mw", "q_mvar", "scaling"] for table in DEVICE_SIGNS},
    "gen": ["p_mw", "vm_pu", "scaling"],
    "ext_grid": ["vm_pu", "va_degree"],
    "bus": ["vn_kv"],
    "line": ["length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"],
    "trafo": ["sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent"],
}
_ZIP_COLUMNS = {
    "const_z_p_percent": idx_bus.CZD_P,
    "const_i_p_percent": idx_bus.CID_P,
    "const_z_q_percent": idx_bus.CZD_Q,
    "const_i_q_percent": idx_bus.CID_Q,
}


def compile_net(net: pp.pandapowerNet, enforce_q_lims: bool = False) -> Circuit:
    """The circuit of ``net`` at its set points. The net is not changed."""
    found = pandapower_fields.review(net, pandapower_fields.FEEDER)
    refuse([*found.faults, *faults(net), *pandapower_controls.faults(net)])
    source = snapshot(net)
    pandapower_controls.reset_shunts(source)
    case = SolvedCase(_solved(source))
    internal = case.internal
    if "V" not in internal or len(internal["V"]) == len(internal["ref"]):
        refuse(["no bus is energised besides those of the external grids"])
    count = len(internal["V"])
    position = case.bus_positions
    live = (position < count).to_numpy() & net.bus.in_service.to_numpy(dtype=bool)
    nodes = pd.DataFrame(
        {
            "name": net.bus.name,
            "bus": net.bus.index,
            "phase": 0,
            "slack": position.isin(internal["ref"]),
            "min_vm_pu": optional_column(net.bus, "min_vm_pu"),
            "max_vm_pu": optional_column(net.bus, "max_vm_pu"),
            "position": position,
        }
    )[live]
    devices = {name: device_table(net[name], name, nodes.index) for name in DEVICE_SIGNS}
    if len(net.gen):
        devices["gen"] = device_table(net.gen, "gen", nodes.index)
    number_devices(devices)
    equations = _equations(internal, devices, position)
    enforce = bool(net.user_pf_options.get("enforce_q_lims", enforce_q_lims))
    controls, branches = pandapower_controls.compile_controls(case, devices, equations, enforce)
    return Circuit(
        source=source,
        three_phase=False,
        equations=equations,
        start=internal["V"],
        nodes=nodes,
        dead=net.bus.index[~live],
        devices=devices,
        ends=_branch_ends(case, branches),
        edges=_edges(net, nodes.index),
        controls=controls,
        unused=(
            *pandapower_fields.unsupplied(net, nodes.index),
            *_unused(net, devices["sgen"]),
            *found.notes,
        ),
    )


def _unused(net: pp.pandapowerNet, sgens: pd.DataFrame) -> Iterator[str]:
    """What the net holds and the power flow passes over. What makes it wrong is warned of, too."""
    for name in ("asymmetric_load", "asymmetric_sgen"):
        table = net[name][net[name].in_service.to_numpy(dtype=bool)]
        phases = [table.filter(regex=f"^{part}_[abc]_").to_numpy(float) for part in "pq"]
        if len(uneven := table.index[np.ptp(phases, axis=2).any(axis=0)]):
            note = (
                f"{name} {listed(uneven)} is averaged over the phases, as in a balanced "
                "power flow, so a single phase may be further out. "
                "jcc_networks.from_pandapower(net) gives a three-phase feeder."
            )
            warnings.warn(note, stacklevel=5)
            yield note
    for note in pandapower_controls.differences(net):
        warnings.warn(note, stacklevel=5)
        yield note
    beyond = (sgens.q_mvar < sgens.min_q_mvar) | (sgens.q_mvar > sgens.max_q_mvar)
    if len(outside := sgens.index[beyond & sgens.in_service]):
        yield f"The q_mvar of sgen {listed(outside)} is taken as given, beyond its limits."
    if len(floored := net.sgen.index[(optional_column(net.sgen, "min_p_mw") > 0)]):
        yield f"The min_p_mw of sgen {listed(floored)} is not used: curtailment may go below it."
    available = net.sgen.p_mw * net.sgen.scaling
    if len(capped := net.sgen.index[available > optional_column(net.sgen, "max_p_mw") + 1e-9]):
        yield f"The p_mw of sgen {listed(capped)} is taken as given, above its max_p_mw."


def faults(net: pp.pandapowerNet) -> Iterator[str]:
    """What keeps pandapower from solving the net."""
    for name in ("f_hz", "sn_mva"):
        if not (isinstance(net[name], Real) and 0 < net[name] < np.inf):
            yield f"net.{name} must be a positive number, got {net[name]!r}"
    for name, columns in _NUMBERS.items():
        table = net[name]
        if not len(table):
            continue
        if not table.index.is_unique:
            yield f"{name} repeats the index {listed(table.index[table.index.duplicated()])}"
        # runpp multiplies the devices that are out of service by zero, which keeps their NaN.
        counts = table.in_service.to_numpy(dtype=bool) | (name in DEVICE_SIGNS)
        for column in columns:
            if (bad := counts & ~np.isfinite(optional_column(table, column))).any():
                yield f"{name} {listed(table.index[bad])}: {column} must be a finite number"
        for column in table.columns.intersection(["bus", "from_bus", "to_bus", "hv_bus", "lv_bus"]):
            if (bad := ~table[column].isin(net.bus.index).to_numpy()).any():
                yield f"{name} {listed(table.index[bad])}: {column} is not in net.bus"
    line = net.line
    impedance = np.hypot(*(optional_column(line, f"{part}_ohm_per_km") for part in "rx"))
    short = line.in_service.to_numpy(dtype=bool) & (
        impedance * optional_column(line, "length_km") == 0
    )
    if short.any():
        yield f"line {listed(line.index[short])}: no impedance; use a bus-bus switch instead"
    if not (net.ext_grid.in_service.any() or (net.gen.slack & net.gen.in_service).any()):
        yield "there is no slack: add an ext_grid, or a gen with slack=True"


def snapshot(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """A copy of the tables. The rest, perhaps a year of profiles, is shared and only read."""
    result = copy.copy(net)
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and not name.startswith("_"):
            result[name] = table.copy(deep=len(table) > 0)
    result["user_pf_options"] = dict(net.user_pf_options)
    forget_case(result)
    return result


def _solved(source: pp.pandapowerNet) -> pp.pandapowerNet:
    net = copy.copy(source)
    for name in ("gen", "vsc"):  # runpp adds rows to these while it works
        net[name] = source[name].copy()
    # A closed switch on a branch changes nothing, and its results take runpp long.
    switch = source.switch
    net["switch"] = switch[(switch.et.to_numpy() == "b") | ~switch.closed.to_numpy(dtype=bool)]
    options = source.user_pf_options
    kept = options.keys() - _SOLVER_OPTIONS - _CONTROL_OPTIONS
    net["user_pf_options"] = {name: options[name] for name in kept}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of overflow on the way to the error below
            pp.runpp(net, numba=False, lightsim2grid=False, max_iteration=30, **_start(net))
    except pp.LoadflowNotConverged:
        raise NotConverged(
            "pandapower.runpp does not converge on this net. Check that powers are in MW and Mvar; "
            "pandapower's diagnostic function finds other causes."
        ) from None
    except UserWarning as error:  # what pandapower raises for faults in the data
        raise ValueError(f"pandapower.runpp refuses this net: {error}") from None
    return net


def _start(net: pp.pandapowerNet) -> dict[str, float]:
    """The starting voltage that runpp would choose, which takes it a third of its time."""
    if net.user_pf_options.keys() & {"init", "init_vm_pu"}:
        return {}
    held = [t.vm_pu.to_numpy(float)[t.in_service.to_numpy(bool)] for t in (net.ext_grid, net.gen)]
    return {"init_vm_pu": float(np.concatenate(held).mean())}


def device_table(table: pd.DataFrame, name: str, energised: pd.Index) -> pd.DataFrame:
    in_service = table.in_service.to_numpy(dtype=bool) & table.bus.isin(energised).to_numpy()
    if name == "gen":
        in_service &= ~table.slack.to_numpy(dtype=bool)
    scaling = optional_column(table, "scaling") * in_service
    bus = table.bus.to_numpy(dtype=int)
    columns = {
        "name": table["name"].to_numpy(copy=True),
        "bus": bus,
        "node": bus,
        "phase": np.zeros_like(bus),
        "inverter": table.index.to_numpy(),
        "p_mw": np.nan_to_num(optional_column(table, "p_mw") * scaling),
        "q_mvar": optional_column(table, "q_mvar") * scaling if name != "gen" else 0.0,
        "sn_mva": optional_column(table, "sn_mva"),
        "in_service": in_service,
    }
    extra = {"storage": STORAGE_COLUMNS, "load": []}.get(name, REACTIVE_LIMITS)
    columns |= {column: optional_column(table, column) for column in extra}
    if name == "storage":
        # SimBench writes 0.95 into this column where others write 95.
        percent = optional_column(table, "efficiency_percent")
        for column in ("charge_efficiency", "discharge_efficiency"):
            either = np.where(percent > 1, percent / 100, percent)
            columns[column] = np.where(np.isnan(columns[column]), either, columns[column])
    return pd.DataFrame(columns, index=table.index.copy())


def _equations(
    internal: dict[str, Any], devices: dict[str, pd.DataFrame], position: pd.Series
) -> Equations:
    """One port for each bus with demand, and one more for each bus with generators.

    runpp applies the mean voltage dependence of a bus's loads to all of its demand, sgens and
    storage included, but not to its generators. So do these ports.
    """
    bus, gen = internal["bus"], internal["gen"].real
    count = len(bus)

    def column(name: str) -> np.ndarray:
        return np.concatenate([table[name].to_numpy() for table in devices.values()])

    node = np.where(column("in_service"), position.loc[column("bus")].to_numpy(), -1)
    power = column("p_mw") + 1j * column("q_mvar")
    is_gen = np.arange(len(node)) >= len(node) - len(devices.get("gen", ()))
    own, own_generated = (
        device_matrix(devices, node, count) @ (power * k) for k in (~is_gen, is_gen)
    )
    rest = _without(-(bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]), own)
    demand = np.union1d(node[(node >= 0) & ~is_gen], np.flatnonzero(rest))

    gen = np.delete(gen, internal["ref_gens"], axis=0)
    generating, group = np.unique(gen[:, idx_gen.GEN_BUS].astype(int), return_inverse=True)
    generated = np.bincount(group, gen[:, idx_gen.PG], len(generating))
    generated = _without(generated, own_generated[generating])
    holding = np.flatnonzero(np.isin(generating, internal["pv"]))

    ports = len(demand) + len(generating)
    shares = {
        name: np.pad(100 * bus[demand, index], (0, len(generating)))
        for name, index in _ZIP_COLUMNS.items()
    }
    port = np.where(node >= 0, np.searchsorted(demand, node), -1)
    on_port = is_gen & np.isin(node, generating)
    port[is_gen] = -1
    port[on_port] = len(demand) + np.searchsorted(generating, node[on_port])
    return Equations(
        admittance=sparse.csr_array(internal["Ybus"] * internal["baseMVA"]),
        slack=np.asarray(internal["ref"], dtype=int),
        incidence=incidence_matrix(np.concatenate([demand, generating]), None, count),
        fixed_power=np.concatenate([rest[demand], generated]),
        device_map=device_matrix(devices, port, ports),
        regulated=len(demand) + holding,
        regulated_vm_pu=np.abs(internal["V"][generating[holding]]),
        _laws=VoltageLaws.build(ports, **shares),
    )


def _without(total: np.ndarray, part: np.ndarray) -> np.ndarray:
    """The difference, and exactly 0 where rounding is all that is left."""
    rest = total - part
    return np.where(np.abs(rest) < 1e-12 * (1 + np.abs(part)), 0.0, rest)


def rated_ends(net: pp.pandapowerNet) -> Iterator[tuple[str, str, int, int, np.ndarray]]:
    """Table, end, block of branches, side (0 from, 1 to), and ``sqrt(3)`` times the rated kA."""
    line, trafo, trafo3w = (
        partial(optional_column, net[name]) for name in ("line", "trafo", "trafo3w")
    )
    rating = np.sqrt(3) * line("max_i_ka") * line("df") * line("parallel")
    for side, end in enumerate(["from", "to"]):
        yield "line", end, 0, side, rating
    power = trafo("sn_mva") * trafo("df") * trafo("parallel")
    for side, end in enumerate(["hv", "lv"]):
        yield "trafo", end, 0, side, power / trafo(f"vn_{end}_kv")
    for block, end in enumerate(["hv", "mv", "lv"] if len(net.trafo3w) else []):
        rating = trafo3w(f"sn_{end}_mva") / trafo3w(f"vn_{end}_kv")
        yield "trafo3w", end, block, min(block, 1), rating


def _branch_ends(case: SolvedCase, switched: sparse.csr_array | None) -> BranchEnds:
    net, internal = case.net, case.internal
    live = internal["branch_is"]
    row_of, side_rows = np.cumsum(live) - 1, np.count_nonzero(live)
    ends = []
    for name, end, block, side, ratings in rated_ends(net):
        for number, (label, rating) in enumerate(
            zip(net[name].index.tolist(), ratings, strict=True)
        ):
            element = case.first_branch(name) + number
            if live[branch := element + block * len(ratings)]:
                ends.append(
                    (element, (name, label, end), row_of[branch] + side * side_rows, rating)
                )
    ends.sort(key=lambda end: end[0])
    rows = np.array([end[2] for end in ends], dtype=int)
    node = internal["branch"][:, :2].real.astype(int).T.ravel()[rows]
    currents = sparse.csr_array(sparse.vstack([internal["Yf"], internal["Yt"]], format="csr"))
    by_power = "Transformer loading is by current here: remove trafo_loading from user_pf_options."
    return BranchEnds(
        labels=[end[1] for end in ends],
        voltage=incidence_matrix(node, None, len(internal["bus"])),
        current=currents[rows] * internal["baseMVA"],
        rating=np.array([end[3] for end in ends]) * internal["bus"][node, idx_bus.BASE_KV],
        names={name: net[name]["name"] for name in ("line", "trafo", "trafo3w")},
        refusal="" if case.option("trafo_loading") == "current" else by_power,
        switched=None if switched is None else switched[rows],
    )


def _edges(net: pp.pandapowerNet, energised: pd.Index) -> list[tuple[Hashable, Hashable]]:
    switch = net.switch
    kind, closed = switch.et.to_numpy(), switch.closed.to_numpy(dtype=bool)
    pairs = [switch[["bus", "element"]].to_numpy(dtype=int)[closed & (kind == "b")]]
    for name, code, columns in [
        ("line", "l", ["from_bus", "to_bus"]),
        ("trafo", "t", ["hv_bus", "lv_bus"]),
        ("trafo3w", "t3", ["hv_bus", "mv_bus"]),
        ("trafo3w", "t3", ["hv_bus", "lv_bus"]),
        ("impedance", "", ["from_bus", "to_bus"]),
    ]:
        table = net[name]
        if not len(table):
            continue
        ends = table[columns].to_numpy(dtype=int)
        kept = table.in_service.to_numpy(dtype=bool, copy=True)
        for bus, element in switch[["bus", "element"]].to_numpy()[~closed & (kind == code)]:
            row = table.index.get_loc(element)
            kept[row] &= bus not in ends[row]
        pairs.append(ends[kept])
    edges = np.concatenate(pairs)
    return list(map(tuple, edges[np.isin(edges, energised).all(axis=1)].tolist()))


def coordinates(net: pp.pandapowerNet) -> pd.DataFrame:
    """The columns x and y by bus, NaN where ``net.bus.geo`` holds no point."""

    def point(geo: Any) -> tuple[float, float]:
        try:
            x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
            return float(x), float(y)
        except (TypeError, ValueError, KeyError):
            return np.nan, np.nan

    points = [point(geo) for geo in net.bus.get("geo", [None] * len(net.bus))]
    return pd.DataFrame(points, index=net.bus.index, columns=["x", "y"])


def write_control_state(net: pp.pandapowerNet, positions: pd.Series, source_scaling: float) -> None:
    pandapower_controls.write_positions(net, positions)
    if source_scaling != 1:
        net.ext_grid["vm_pu"] *= source_scaling
        net.gen.loc[net.gen.slack.astype(bool), "vm_pu"] *= source_scaling


def copy_without_results(net: pp.pandapowerNet) -> pp.pandapowerNet:
    result = copy.deepcopy(net)
    pp.reset_results(result)
    result["converged"] = False
    return result
