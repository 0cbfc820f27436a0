"""The units of a pandapower net that a dispatch schedules: one table with their limits and costs.

All powers in it are injections, so those of a load or of a charging storage are negative.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jcc_networks.circuit import DEVICE_SIGNS
from jcc_networks.inputs import listed, optional_column, refuse

if TYPE_CHECKING:  # it is slow to import
    import pandapower as pp

#: The converters of a dc line, as units that inject at its two ends.
CONVERTERS = ("dcline_from", "dcline_to")
#: The tables whose own powers count what is drawn.
_CONSUMERS = ("load", "storage")
#: Costs are published rounded, so a slope may fall by this share and still count as convex.
_ROUNDING = 1e-3


def converter_tables(dcline: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each end of the dc lines as a table like ``net.gen``.

    The receiving end gets ``efficiency * sent - loss_mw``. The limits are on what the from end
    draws. A line keeps the direction of its schedule, as in pandapower, unless it has a
    ``min_p_mw``. Its ``direction`` is 1 forward, -1 backward, and 0 if it is a decision.
    """
    forward, sent = dcline.p_mw > 0, dcline.p_mw.abs()
    efficiency = 1 - dcline.loss_percent / 100
    received = efficiency * sent - dcline.loss_mw
    most = _or(optional_column(dcline, "max_p_mw"), sent)
    least = optional_column(dcline, "min_p_mw")
    keeps_direction = np.isnan(least)
    low = _or(least, np.where(forward, 0, dcline.loss_mw - efficiency * most))
    high = np.where(keeps_direction & ~forward, np.maximum(low, 0), most)
    # Without a loss in proportion to the power, one formula holds in both directions.
    only_forward = np.where(keeps_direction, forward, low >= 0) | (efficiency == 1)
    only_backward = keeps_direction | (high <= dcline.loss_mw / (1 + efficiency))
    own = {
        "from": {
            "p_mw": received.mask(forward, -sent),
            "min_p_mw": -high,
            "max_p_mw": -low,
            "efficiency": efficiency,
            "loss_mw": dcline.loss_mw,
            "direction": np.select([only_forward, only_backward], [1, -1], 0),
        },
        "to": {"p_mw": received.where(forward, -sent)},
    }
    return {
        f"dcline_{end}": dcline[["name", "in_service"]].assign(
            bus=dcline[f"{end}_bus"],
            vm_pu=dcline[f"vm_{end}_pu"],
            min_q_mvar=optional_column(dcline, f"min_q_{end}_mvar"),
            max_q_mvar=optional_column(dcline, f"max_q_{end}_mvar"),
            **columns,
        )
        for end, columns in own.items()
    }


def unit_table(
    net: pp.pandapowerNet, sources: dict[str, pd.DataFrame], devices: dict[str, pd.DataFrame]
) -> pd.DataFrame:
    """The units in service by (table, element), from the net's tables and their device tables."""
    names = ("ext_grid", "gen", "sgen", *_CONSUMERS, *CONVERTERS)
    tables = {name: _units(name, sources[name], devices[name]) for name in names}
    units = pd.concat({n: t for n, t in tables.items() if len(t)}, names=["table", "element"])
    units = units.sort_values("matpower_row", kind="stable")
    units = units.assign(**_costs(net, units.index))
    slopes = [np.array([slope for slope, _ in lines]) for lines in units.cost_lines]
    bent = np.array([(np.diff(s) < -_ROUNDING * np.abs(s[1:])).any() for s in slopes])
    rules = {
        "min_p_mw is above max_p_mw": units.min_p_mw > units.max_p_mw,
        "min_q_mvar is above max_q_mvar": units.min_q_mvar > units.max_q_mvar,
        "the cost is not convex": (units.cp2 < 0) | bent,
        "the cost must hold finite numbers": ~np.isfinite(units[["cp0", "cp1", "cp2"]]).all(axis=1),
    }
    refuse([f"{named(units.index[bad])}: {rule}" for rule, bad in rules.items() if bad.any()])
    return units


def unit_notes(net: pp.pandapowerNet, units: pd.DataFrame) -> Iterator[str]:
    """Where a dispatch of these units departs from the net, or from pandapower's OPF of it."""
    costs = [*zip(net.poly_cost.et, net.poly_cost.element, strict=True)]
    costs += zip(net.pwl_cost.et, net.pwl_cost.element, strict=True)
    flagged = [
        (name, index)
        for name in _CONSUMERS
        for index in net[name].index[
            (optional_column(net[name], "controllable") > 0) & ~_has_range(net[name])
        ]
    ]
    scheduled, table = set(units.index), units.index.get_level_values(0)

    def unscheduled(labels: Iterable[tuple[str, Hashable]]) -> list[tuple[str, Hashable]]:
        others = (label for label in dict.fromkeys(labels) if label not in scheduled)
        return [(name, i) for name, i in others if name != "dcline" and _in_service(net, name, i)]

    curved = (units.cp0 != 0) | (units.cp2 != 0) | (units.cost_lines.map(len) > 1)
    stores = table == "storage"
    lossy = net.storage.index[optional_column(net.storage, "efficiency_percent") < 100]
    notes = {
        "The cost of {} is left out, as only that of scheduled units counts.": unscheduled(costs),
        "Although controllable, {} keeps its power: it needs min_p_mw and max_p_mw.": unscheduled(
            flagged
        ),
        "The cost of {} counts the power that it draws, and curves upward. pandapower's OPF "
        "turns the sign of cp0, cp2 and the breakpoints.": (
            units.index[table.isin(_CONSUMERS) & curved]
        ),
        "The energy of {} is kept between min_e_mwh and max_e_mwh, which pandapower's OPF does "
        "not do.": units.index[np.isfinite(units.stored_mwh)],
        "The energy of {} is not limited, as it has no soc_percent or max_e_mwh.": (
            units.index[stores & np.isinf(units.stored_mwh)]
        ),
        "The efficiency_percent of {} is not used; the part Storage models losses.": (
            units.index[stores & units.index.get_level_values(1).isin(lossy)]
        ),
    }
    return (note.format(named(labels)) for note, labels in notes.items() if len(labels))


def without_converters(units: pd.DataFrame) -> pd.DataFrame:
    """The rows of a table by (table, element) that are no end of a dc line."""
    return units[~units.index.get_level_values(0).isin(CONVERTERS)]


def named(labels: Iterable[tuple[str, Hashable]]) -> str:
    """Labels of (table, element) for a message."""
    return listed([f"{table} {element}" for table, element in labels]).replace("'", "")


def _in_service(net: pp.pandapowerNet, table: str, element: Hashable) -> bool:
    """An element that the net lacks counts too, so that a cost with a wrong index is named."""
    return table not in net or bool(net[table].in_service.get(element, True))


def _has_range(table: pd.DataFrame) -> np.ndarray:
    return ~np.isnan(optional_column(table, "max_p_mw") - optional_column(table, "min_p_mw"))


def _or(values: np.ndarray, default: ArrayLike) -> np.ndarray:
    return np.where(np.isnan(values), default, values)


def _units(name: str, source: pd.DataFrame, devices: pd.DataFrame) -> pd.DataFrame:
    def column(label: str, default: ArrayLike = np.nan) -> np.ndarray:
        return _or(optional_column(source, label), default)

    # As in pandapower's OPF, a gen is controllable unless it says otherwise. An ext_grid that is
    # not controllable keeps its voltage, but still supplies any power.
    holds_voltage, sign = name not in DEVICE_SIGNS, DEVICE_SIGNS.get(name, 1.0)
    free = column("controllable", float(holds_voltage and name != "ext_grid")) > 0
    if name in _CONSUMERS:
        free &= _has_range(source)
    moves = free | (name == "ext_grid")
    q_per_p = np.nan if holds_voltage else column("q_mvar_per_mw")
    q_is_free = holds_voltage | np.isfinite(q_per_p)
    limits: dict[str, np.ndarray] = {}
    for side, unlimited in (("min", -np.inf), ("max", np.inf)):
        own = side if sign > 0 else {"min": "max", "max": "min"}[side]
        p_mw = np.where(moves, column(f"{own}_p_mw", unlimited), devices.p_mw)
        q_mvar = column(f"{own}_q_mvar", np.where(q_is_free, sign * unlimited, devices.q_mvar))
        limits |= {f"{side}_p_mw": sign * p_mw, f"{side}_q_mvar": sign * q_mvar}
        limits[f"{side}_vm_pu"] = np.where(
            free, column(f"{side}_vm_pu", unlimited), column("vm_pu")
        )
    energy = column("soc_percent") / 100 * column("max_e_mwh")
    units = devices[["name", "bus", "node", "device"]].assign(
        **limits,
        sign=sign,
        q_mvar_per_mw=q_per_p,
        vm_pu=column("vm_pu") if holds_voltage else np.nan,
        ramp_mw_per_hour=column("ramp_mw_per_hour", np.inf),
        # What a storage can give, and take, before it is empty or full.
        stored_mwh=_or(energy - column("min_e_mwh", 0.0), np.inf),
        spare_mwh=_or(column("max_e_mwh") - energy, np.inf),
        **{key: column(key) for key in ("matpower_row", "efficiency", "loss_mw", "direction")},
    )
    return units[devices.in_service & (free | holds_voltage)]


def _costs(net: pp.pandapowerNet, units: pd.Index) -> dict[str, np.ndarray | list]:
    """The cost ``cp0 + cp1 p + cp2 p**2 + max(slope p + intercept for the cost_lines)``."""

    def positions(costs: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each cost's unit, and its sign: a dc line or a load is paid for what it draws."""
        tables = costs.et.replace("dcline", CONVERTERS[0])
        keys = pd.MultiIndex.from_arrays([tables, costs.element.astype(int)])
        return units.get_indexer(keys), np.where(costs.et.isin(["dcline", *_CONSUMERS]), -1.0, 1.0)

    poly, pieces = net.poly_cost, net.pwl_cost
    (place, sign), size = positions(poly), len(units)
    # pandapower's OPF negates a consumer's cp2, so nets made for it hold a convex cost as cp2 < 0.
    quadratic = poly.cp2_eur_per_mw2.mask(poly.et.isin(_CONSUMERS), poly.cp2_eur_per_mw2.abs())

    def summed(values: ArrayLike) -> np.ndarray:
        return np.bincount(place[place >= 0], np.asarray(values, float)[place >= 0], size) * 1.0

    costs: dict[str, np.ndarray | list] = {
        "cp0": summed(poly.cp0_eur),
        "cp1": summed(sign * poly.cp1_eur_per_mw),
        "cp2": summed(quadratic),
        "prices_q": summed(poly.cq1_eur_per_mvar.abs() + poly.cq2_eur_per_mvar2.abs()) > 0,
        "cost_lines": [[] for _ in range(size)],
    }
    constants = _or(optional_column(pieces, "cp0_eur"), 0.0)
    for unit, direction, power, points, constant in zip(
        *positions(pieces), pieces.power_type, pieces.points, constants, strict=True
    ):
        if unit >= 0 and power != "p":
            costs["prices_q"][unit] = True
        elif unit >= 0:
            start, end, slope = np.array(points, dtype=float).T
            at_end = constant + start[0] * slope[0] + np.cumsum((end - start) * slope)
            lines = zip((direction * slope).tolist(), (at_end - slope * end).tolist(), strict=True)
            costs["cost_lines"][unit] = list(lines)[:: int(direction)]
    if poly.empty and pieces.empty:  # pandapower then minimises the total generation
        costs["cp1"] = 1.0 * ~units.get_level_values(0).isin(CONVERTERS)
    return costs
