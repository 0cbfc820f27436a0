"""What the pictures of a dispatch show: its risks by bus and branch, and its voltage bands."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jcc_pyomo.opf.model import streams
from jcc_pyomo.opf.model.indexing import Indexing
from jcc_pyomo.opf.model.policy import Policy
from jcc_pyomo.risk.certificate import Certificate

VOLTAGE_KINDS = ("voltage", "line_to_line")
#: Each end of a band has about this many draws beyond it, unless that takes too many.
_DRAWS_BEYOND, _MOST_DRAWS = 40, 4000


def riskiest_step(certificates: Mapping[str, Certificate], indexing: Indexing) -> int:
    """The step whose rows have the largest sum of risks."""
    return int(np.bincount(indexing.step, _row_risk(certificates, indexing)).argmax())


def risk_by_place(
    certificates: Mapping[str, Certificate], indexing: Indexing, step: int
) -> tuple[dict[Hashable, float], dict[tuple[Hashable, Hashable], float]]:
    """The largest risk among the rows of each bus, and of each pair that a branch joins."""
    at_buses: dict[Hashable, float] = {}
    at_branches: dict[Any, float] = {}
    for row, risk in zip(indexing.rows, _row_risk(certificates, indexing).tolist(), strict=True):
        element: Any = row.element
        if row.step == step and row.kind in ("v_max", "v_min", "v_ll_max", "v_ll_min"):
            bus = _bus_and_phase(indexing.grid, element)[0]
            at_buses[bus] = max(at_buses.get(bus, 0.0), risk)
        elif row.step == step and row.kind == "unbalance":
            at_buses[element[0]] = max(at_buses.get(element[0], 0.0), risk)
        elif row.step == step and row.kind in ("loading", "reverse_loading"):
            at_branches[element[:2]] = max(at_branches.get(element[:2], 0.0), risk)
    ends = _buses_of_branches(indexing.grid) if at_branches else {}
    by_pair = {
        pair: at_branches[branch]
        for branch in sorted(at_branches, key=at_branches.__getitem__)
        for pair in combinations(ends.get(branch, ()), 2)
    }
    return at_buses, by_pair


def uncertain_sites(indexing: Indexing) -> list[Hashable]:
    """The buses that have an uncertain sgen in service."""
    uncertain = indexing.sgen_in_service & (indexing.entry[indexing.sgens] >= 0)
    return indexing.grid.sgens["bus"][uncertain].unique().tolist()


def voltage_bands(policy: Policy, law: Any, physics: str, step: int, tail: float) -> pd.DataFrame:
    """The table for `draw_profile`. Each end of a band is passed with probability `tail`."""
    indexing = policy.indexing
    columns = np.flatnonzero(np.isin(indexing.kinds, VOLTAGE_KINDS))
    labels = [label for each in indexing.watches for label in each.quantity.labels]
    places = [_bus_and_phase(indexing.grid, labels[column]) for column in columns]
    table = pd.DataFrame(places, columns, ["bus", "phase"])

    def values(draws: np.ndarray) -> np.ndarray:
        return policy.values(policy.outcomes(draws), physics)[:, step, columns]

    n = min(math.ceil(_DRAWS_BEYOND / tail), _MOST_DRAWS)
    chunks = policy.chunks(law, n, streams.stream(0, streams.AVERAGING))
    low, high = np.nanquantile(np.vstack([*map(values, chunks)]), [tail, 1 - tail], axis=0)
    limits = {sign: np.full(len(labels), np.inf) for sign in (1, -1)}
    for group in indexing.groups.values():
        for sign, tightest in limits.items():
            side = group.on_grid & (group.sign == sign)
            np.minimum.at(tightest, group.column[side], sign * group.limit[side])
    return table.assign(
        value=values(law.mean[None])[0],
        low=low,
        high=high,
        v_max=limits[1][columns],
        v_min=-limits[-1][columns],
    )


def _row_risk(certificates: Mapping[str, Certificate], indexing: Indexing) -> np.ndarray:
    """Of all rows; 0 in a group that was deactivated, and so has no certificate."""
    risk = np.zeros(indexing.size)
    for name, certificate in certificates.items():
        risk[indexing.groups[name].span] = certificate.row_risk
    return risk


def _bus_and_phase(grid: Any, label: Any) -> tuple[Hashable, str]:
    if not grid.three_phase:
        return label, ""
    bus, *phases = label.split(".")
    return bus, "-".join(phases)


def _buses_of_branches(grid: Any) -> dict[tuple[str, Hashable], dict[Hashable, None]]:
    labels, voltage, _ = grid.branch_ends()
    bus_at = dict(zip(grid.nodes["position"], grid.nodes["bus"], strict=True))
    buses: dict[tuple[str, Hashable], dict[Hashable, None]] = {}
    for end, node in zip(*voltage.nonzero(), strict=True):
        if node in bus_at:  # an open end has a node of its own
            buses.setdefault(labels[end][:2], {})[bus_at[node]] = None
    return buses
