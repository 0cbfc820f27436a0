"""Which branch outages the user has asked to secure."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import numpy as np

from jcc_networks.inputs import as_list, find_rows
from jcc_networks.transmission.dc import DCPowerFlow
from jcc_networks.transmission.generating_units import named
from jcc_networks.transmission.grid import TransmissionGrid

#: The tables whose elements "n-1" takes out. A MATPOWER branch may be any of them.
_OUTAGE_TABLES = ("line", "trafo", "impedance")
_INJECTING = {
    **dict.fromkeys(["gen", "ext_grid", "sgen"], "a generator"),
    "storage": "a storage",
    "load": "a load",
    "dcline": "a dc line",
}
_ONLY_SINGLE = "Only the outage of one line or transformer at a time is secured."


def chosen_outages(
    flow: DCPowerFlow, contingencies: object
) -> tuple[np.ndarray, list[tuple[str, Hashable]]]:
    """The positions of the branches to take out, and the islanding ones that "n-1" leaves out."""
    branches = flow.grid.branches.index
    if contingencies is None:
        return np.zeros(0, int), []
    if isinstance(contingencies, str) or not isinstance(contingencies, Iterable):
        if str(contingencies).lower() != "n-1":
            raise ValueError(
                f"contingencies must be None, 'n-1' or a list, got {contingencies!r}. Double "
                f"outages and those of generators are not modelled. {_ONLY_SINGLE}"
            )
        tables = branches.get_level_values(0).isin(_OUTAGE_TABLES)
        return np.flatnonzero(tables & ~flow.islanding), branches[tables & flow.islanding].tolist()
    positions = np.unique([_position(flow.grid, each) for each in contingencies]).astype(int)
    if len(cuts := positions[flow.islanding[positions]]):
        raise ValueError(
            f"The outage of {named(branches[cuts])} would island part of the grid, which no flow "
            "limit can secure. Leave it out."
        )
    return positions, []


def _position(grid: TransmissionGrid, outage: object) -> int:
    table, element = label = _label(grid, outage)
    if table in _INJECTING:
        raise ValueError(
            f"contingencies names {outage!r}, the outage of {_INJECTING[table]}. That needs a "
            f"redispatch after it, which is not modelled. {_ONLY_SINGLE}"
        )
    if table == "trafo3w":
        raise ValueError(
            f"contingencies names {outage!r}, a multiple outage of three windings. Name one of "
            f"them, such as ('trafo3w_hv', {element!r})."
        )
    if label not in grid.branches.index:
        raise ValueError(
            f"contingencies names {outage!r}, which is not energised or not in the net. Give a "
            "line's index or name, or a label such as ('trafo', 0)."
        )
    return grid.branches.index.get_loc(label)


def _label(grid: TransmissionGrid, outage: object) -> tuple[str, Hashable]:
    """The (table, element) of a label, of a line's index, or of any element's name."""
    parts, net = as_list(outage), grid.net
    tables = {*net, *grid.branches.index.unique(0)}
    if len(parts) == 2 and isinstance(parts[0], str) and parts[0] in tables:
        table, parts = parts[0], as_list(parts[1])
        if len(parts) == 1:
            return table, parts[0]
    if len(parts) != 1:
        raise ValueError(
            f"contingencies names {outage!r}, a double or multiple outage. {_ONLY_SINGLE} List "
            "each by itself."
        )
    if isinstance(only := parts[0], tuple | list):
        return _label(grid, only)
    owners = (t for t in (*_OUTAGE_TABLES, *_INJECTING) if (net[t]["name"] == only).any())
    table = next(owners, "line") if isinstance(only, str) else "line"
    return table, net[table].index[find_rows(net[table]["name"], only, table)[0]]
