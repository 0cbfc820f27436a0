"""From the buses and branches that a user names to the quantities on them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jcc_networks.circuit import Circuit
from jcc_networks.inputs import find_rows, listed, optional_column
from jcc_networks.load_flow.equations import incidence_matrix
from jcc_networks.quantities import Magnitudes, Unbalance

_PAIRS = ((1, 2), (2, 3), (3, 1))


def find_nodes(circuit: Circuit, buses: Any) -> pd.DataFrame:
    """The rows of ``circuit.nodes`` for some buses or nodes; None: all but slacks and neutrals."""
    nodes = circuit.nodes
    live_wire = np.ones(len(nodes), dtype=bool)
    if circuit.three_phase:
        live_wire = ~nodes.index.isin(circuit.source.neutrals.nodes)
    if buses is None:
        return nodes[live_wire & ~nodes["slack"]]
    if circuit.three_phase:
        dead = pd.Series([label.rpartition(".")[0] for label in circuit.dead], circuit.dead, object)
        dead = dead.where(~dead.isin(nodes["bus"]))  # a bus may have lost one phase only
        names = pd.concat([nodes["bus"].where(live_wire).astype(object), dead])
    else:
        names = circuit.source.bus["name"].loc[nodes.index.append(circuit.dead)]
    rows = find_rows(names, buses, "bus", names if circuit.three_phase else None)
    if (rows >= len(nodes)).any():
        raise ValueError(
            f"Bus {listed(names.index[rows[rows >= len(nodes)]])} is out of service or not "
            "connected to a slack, so it has no voltage. Leave it out."
        )
    return nodes.iloc[rows]


def voltages(circuit: Circuit, buses: Any, *, to_neutral: bool) -> Magnitudes:
    nodes, minus = find_nodes(circuit, buses), None
    if to_neutral and circuit.three_phase:
        neutrals = circuit.source.neutrals
        returns = nodes["bus"].map(neutrals.by_bus).where(~nodes.index.isin(neutrals.nodes))
        minus = circuit.nodes["position"].reindex(returns, fill_value=-1).to_numpy()
    matrix = incidence_matrix(nodes["position"].to_numpy(), minus, len(circuit.start))
    return Magnitudes(nodes.index.tolist(), matrix)


def base_volts(circuit: Circuit, labels: list[Any]) -> np.ndarray:
    """The volts that are 1 pu, for labels of `voltages` or of `line_to_line`."""
    ends = [[label] for label in labels]
    if circuit.three_phase:
        parts = (label.split(".") for label in labels)
        ends = [[f"{bus}.{phase}" for phase in phases] for bus, *phases in parts]
    first, last = (circuit.nodes.loc[[own[side] for own in ends]] for side in (0, -1))
    plus, minus = first["position"].to_numpy(), last["position"].to_numpy()
    to_neutral = circuit.source.bus["vn_kv"].loc[first["bus"]].to_numpy(float) * 1e3 / np.sqrt(3)
    return to_neutral * np.where(plus == minus, 1.0, _line_base(circuit, plus, minus))


def _line_base(circuit: Circuit, plus: np.ndarray, minus: np.ndarray) -> np.ndarray:
    """In pu of the phase base. The two legs of a centre-tapped service are opposite."""
    opposite = np.abs(np.angle(circuit.start[plus] / circuit.start[minus], deg=True)) > 165
    return np.where(opposite, 2.0, np.sqrt(3))


def line_to_line(circuit: Circuit, buses: Any) -> Magnitudes:
    if not circuit.three_phase:
        raise ValueError(
            "Line-to-line voltages need a three-phase feeder. "
            "On a balanced net they equal the bus voltages in pu: use those."
        )
    phases = circuit.nodes[~circuit.nodes.index.isin(circuit.source.neutrals.nodes)]
    position = phases["position"].to_dict()
    pairs = {
        f"{bus}.{a}.{b}": (bus, position[f"{bus}.{a}"], position[f"{bus}.{b}"])
        for bus in circuit.nodes["bus"].unique()
        for a, b in _PAIRS
        if f"{bus}.{a}" in position and f"{bus}.{b}" in position
    }
    table = pd.DataFrame(pairs.values(), index=list(pairs), columns=["bus", "plus", "minus"])
    if buses is None:
        table = table[table["bus"].isin(find_nodes(circuit, None)["bus"])]
    else:
        table = table.iloc[find_rows(table["bus"], buses, "bus with two phases", table["bus"])]
    plus, minus = table["plus"].to_numpy(int), table["minus"].to_numpy(int)
    base = sparse.diags_array(1 / _line_base(circuit, plus, minus))
    return Magnitudes(list(table.index), base @ incidence_matrix(plus, minus, len(circuit.start)))


def unbalance(circuit: Circuit, buses: Any) -> Unbalance:
    if not circuit.three_phase:
        raise ValueError(
            "Voltage unbalance needs a three-phase feeder, and a balanced net has none. "
            "jcc_networks.from_pandapower(net) makes a feeder of a net with zero-sequence data."
        )
    nodes = find_nodes(circuit, None)
    table = nodes.pivot(index="bus", columns="phase", values="position")
    table = table.reindex(index=nodes["bus"].unique(), columns=[1, 2, 3]).dropna()
    if buses is not None:
        names = table.index.to_series()
        table = table.iloc[find_rows(names, buses, "bus with three phases", names)]
    phases = table.to_numpy(int)
    # The positive sequence is the order in which the bus's phases follow each other.
    backwards = np.angle(circuit.start[phases[:, 1]] / circuit.start[phases[:, 0]]) > 0
    phases = np.where(backwards[:, None], phases[:, [0, 2, 1]], phases)
    phases = phases.repeat(Unbalance.SECTORS, axis=0)
    a, b, c = (incidence_matrix(phase, None, len(circuit.start)) for phase in phases.T)
    turn, degrees = np.exp(2j * np.pi / 3), np.arange(0, 360, 360 // Unbalance.SECTORS)
    to_middle = sparse.diags_array(100 * np.tile(np.exp(-1j * np.radians(degrees)), len(table)))
    labels: list[Hashable] = [(bus, f"{angle}°") for bus in table.index for angle in degrees]
    return Unbalance(labels, to_middle @ (a + turn**2 * b + turn * c), a + turn * b + turn**2 * c)


def tables_with_loading_limits(circuit: Circuit) -> list[str]:
    return [
        name
        for name in (() if circuit.three_phase else circuit.ends.names)
        if (optional_column(circuit.source[name], "max_loading_percent") > 0).any()
    ]


def at_neutrals(circuit: Circuit, ends: Sequence[Hashable]) -> np.ndarray:
    """Which of these ends of branches are those of a neutral conductor."""
    nodes, every = circuit.nodes, circuit.ends
    neutrals = nodes.index.isin(circuit.source.neutrals.nodes if circuit.three_phase else [])
    rows = every.voltage[:, nodes["position"].to_numpy()[neutrals]].nonzero()[0]
    found = {every.labels[row] for row in rows}
    return np.array([end in found for end in ends])


def max_loading_percent(circuit: Circuit, branches: Sequence[tuple[str, Hashable]]) -> np.ndarray:
    """NaN where there is no limit, for which pandapower also writes 0."""
    limits: dict[tuple[str, Hashable], float] = {}
    for name in () if circuit.three_phase else circuit.ends.names:
        table = circuit.source[name]
        column = optional_column(table, "max_loading_percent")
        column = np.where(column > 0, column, np.nan)
        limits |= {(name, index): limit for index, limit in zip(table.index, column, strict=True)}
    return np.array([limits.get(branch, np.nan) for branch in branches])


def loadings(circuit: Circuit, wanted: dict[str, Any]) -> Magnitudes:
    """``wanted`` has the elements of each table of branches, or None for all of them."""
    every = circuit.ends
    ends: dict[tuple[str, Hashable], list[int]] = {}
    for row in np.flatnonzero((every.rating > 0) & np.isfinite(every.rating)).tolist():
        ends.setdefault(every.labels[row][:2], []).append(row)
    rows: list[int] = []
    for table, elements in wanted.items():
        names = every.names[table]
        if elements is None:
            chosen = [element for element in names.index if (table, element) in ends]
        else:
            found = find_rows(names, elements, table, names if circuit.three_phase else None)
            chosen = names.index[found].tolist()
        if unrated := [element for element in chosen if (table, element) not in ends]:
            raise ValueError(
                f"{table} {listed(unrated)} has no loading: it is not energised, or its rating is "
                "not a positive number. Leave it out or give it a rating."
            )
        if chosen and table != "line" and every.refusal:
            raise ValueError(every.refusal)
        rows += [row for element in chosen for row in ends[table, element]]
    percent = sparse.diags_array(100 / every.rating[rows], format="csr")
    switched = None if every.switched is None else percent @ every.switched[rows]
    return Magnitudes([every.labels[row] for row in rows], percent @ every.current[rows], switched)
