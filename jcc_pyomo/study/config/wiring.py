"""The study's network, and which of its elements each profile column drives."""

from __future__ import annotations

import copy
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import jcc_networks
from jcc_pyomo.opf.model.inputs import listed
from jcc_pyomo.study.config.network_files import read_network
from jcc_pyomo.study.config.schema import PV, Load, Settings, StudyError, suggestion


@dataclass(frozen=True, eq=False)
class ProfileWiring:
    """A solved network with its PV added, and the elements behind each [[pv]] and [[load]] table.

    ``sizes`` holds, by the table's key, the rating of each sgen or the nominal power of each load
    in MW. A column's power is shared among its elements in proportion to them.
    """

    grid: jcc_networks.Grid
    sizes: dict[str, pd.Series]
    limited_buses: list[Any] | None
    notes: list[str]

    @property
    def pv_ratings_mw(self) -> pd.Series:
        """The rating of each sgen that a profile drives."""
        ratings = [size for key, size in self.sizes.items() if key.startswith("pv")]
        return pd.concat(ratings) if ratings else pd.Series(dtype=float)


def wire(settings: Settings, net: Any) -> ProfileWiring:
    """Add the PV and batteries of ``settings`` to what `base_network` gave, and solve it."""
    faults: list[str] = []
    existing = net.sgen.copy()
    sizes: dict[str, pd.Series] = {}
    loads: dict[str, Load] = {}
    for key, driver in settings.drivers().items():
        if isinstance(driver, Load):
            loads[key] = driver
            continue
        try:
            if driver.bus is None:
                sizes[key] = _existing_pv(existing, driver)
            else:
                net, sizes[key] = _add_pv(net, driver)
        except ValueError as error:
            faults.append(f"{key}.{'sgens' if driver.bus is None else 'bus'}: {error}")
    faults += _driven_twice(sizes, "sgen")
    notes = _other_generators(net, sizes, settings, faults) if not faults else []
    sizes |= driven_loads(net, loads, faults)
    _add_batteries(net, settings, faults)
    limited_buses = _limited_buses(net, settings, faults)
    _switch_off_the_sun(net, sizes)
    net = _with_local_controls(net, settings, faults)
    try:
        grid = jcc_networks.Grid(net, enforce_q_lims=True)
    except Exception as error:  # pandapower raises every kind on a network with bad tables.
        raise StudyError([*faults, f"network: {error}"]) from error
    faults += _grid_faults(grid, sizes, limited_buses, settings)
    if faults:
        raise StudyError(faults)
    notes += _constant_parts(grid, sizes, settings) + _left_out(net, grid, settings)
    return ProfileWiring(grid, sizes, limited_buses, notes)


def _is_feeder(net: Any) -> bool:
    return isinstance(net, jcc_networks.Feeder)


def base_network(settings: Settings, net: Any) -> Any:
    """The network that ``settings`` name, or else a copy of ``net``."""
    table = settings.network
    from_opendss = net is None and table.file and table.file.suffix.lower() in (".dss", ".txt")
    if table.voltage_bases_kv and not from_opendss:
        raise StudyError(["network.voltage_bases_kv: is for a network from an OpenDSS file"])
    if net is not None:
        net = copy.deepcopy(net)
    elif (table.builtin is None) == (table.file is None):
        raise StudyError(['network: give either file, or builtin = "ieee37"'])
    elif table.file is not None:
        try:
            bases, controls = table.voltage_bases_kv or None, not table.freeze_controls
            net = read_network(table.file, voltage_bases_kv=bases, controls=controls)
        except ValueError as error:
            raise StudyError([f"network.file: {error}"]) from error
    else:
        build = (
            jcc_networks.ieee37 if table.builtin == "ieee37" else jcc_networks.ieee37_three_phase
        )
        net = build(slack_vm_pu=table.slack_vm_pu or 1.03, load_scaling=table.load_scaling)
        net.sgen.drop(net.sgen.index, inplace=True)
        return net
    net.load["scaling"] *= table.load_scaling
    if table.slack_vm_pu is not None:
        if _is_feeder(net):
            raise StudyError(
                ["network.slack_vm_pu: set the source's voltage in the circuit itself"]
            )
        net.ext_grid["vm_pu"] = table.slack_vm_pu
        net.gen.loc[net.gen["slack"].astype(bool), "vm_pu"] = table.slack_vm_pu
    return net


def find_rows(table: pd.DataFrame, label: int | str, what: str) -> list[Any]:
    """The rows that ``label`` means: text is first a name, and a number is first an index."""
    if isinstance(label, int) and label in table.index:
        return [label]
    names = table["name"].map(name_or).astype(str)
    text = str(label).strip()
    named = table.index[names == text]
    if named.empty:
        named = table.index[names.map(_folded) == _folded(text)]
    if named.empty and "inverter" in table:  # all phases of a device
        named = table.index[table["inverter"].map(name_or).map(_folded) == _folded(text)]
    indexed = table.index[table.index.astype(str) == text]
    for found in (indexed, named) if isinstance(label, int) else (named, indexed):
        if len(found):
            return list(found)
    known = [name or index for index, name in names.items()]
    raise ValueError(f"the network has no {what} {label!r}. {suggestion(label, known, 'names')}")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def name_or(name: Any, fallback: Any = "") -> str:
    """A name as text, if there is one. A spreadsheet turns the name "701" into a number."""
    if pd.isna(name) or name == "":
        return str(fallback)
    return str(int(name) if isinstance(name, float) and name.is_integer() else name).strip()


def find_bus(net: Any, label: int | str) -> Any:
    if _is_feeder(net):
        return str(label).strip().lower()
    first, *others = find_rows(net.bus, label, "bus")
    if others:
        raise ValueError(f"{label!r} names the buses {[first, *others]}: give one index instead")
    return first


def _add_pv(net: Any, pv: PV) -> tuple[Any, pd.Series]:
    assert pv.bus is not None and pv.rating_mw is not None
    before = net.sgen.index
    name = pv.name or f"PV {pv.bus}"
    net = jcc_networks.add_pv(
        net,
        find_bus(net, pv.bus),
        pv.rating_mw,
        sn_mva=pv.inverter_mva,
        name=name,
        connection=pv.connection,
    )
    return net, net.sgen["p_mw"].drop(before)


def _existing_pv(sgens: pd.DataFrame, pv: PV) -> pd.Series:
    assert pv.sgens is not None
    if pv.sgens == ("all",):
        chosen = sgens[sgens["in_service"].astype(bool)]
    else:
        found = [index for label in pv.sgens for index in find_rows(sgens, label, "sgen")]
        chosen = sgens.loc[list(dict.fromkeys(found))]
    if chosen.empty:
        raise ValueError("the network has no sgens in service. Add a PV system with bus")
    rating = chosen["sn_mva"].astype(float).where(lambda mva: mva > 0, chosen["p_mw"])
    if pv.rating_mw is not None:
        shares = rating if (rating > 0).all() else pd.Series(1.0, rating.index)
        return pv.rating_mw * shares / shares.sum()
    if not (rating > 0).all():
        unrated = list(rating.index[~(rating > 0)])
        raise ValueError(f"the sgens {unrated} have no sn_mva or p_mw: give rating_mw")
    return rating


def _driven_twice(sizes: dict[str, pd.Series], what: str) -> list[str]:
    owners: dict[Any, str] = {}
    faults = []
    for key, size in sizes.items():
        if taken := [index for index in size.index if index in owners]:
            faults.append(f"{key}: {what} {taken[0]} is already driven by {owners[taken[0]]}")
        owners |= dict.fromkeys(size.index, key)
    return faults


def _elements(sizes: dict[str, pd.Series], kind: str) -> list[Any]:
    return [index for key, size in sizes.items() if key.startswith(kind) for index in size.index]


def _other_generators(
    net: Any, sizes: dict[str, pd.Series], settings: Settings, faults: list[str]
) -> list[str]:
    others = net.sgen[net.sgen["in_service"].astype(bool)].drop(
        _elements(sizes, "pv"), errors="ignore"
    )
    if others.empty:
        return []
    choice = settings.network.other_generators
    if choice == "refuse":
        names = list(dict.fromkeys(name_or(name, index) for index, name in others["name"].items()))
        faults.append(
            f"network.other_generators: no [[pv]] drives the sgens {names[:10]}"
            f'{" and more" * (len(names) > 10)}. List them under sgens, or set this to "keep" '
            '(constant output, day and night) or "off"'
        )
    if choice == "off":
        net.sgen.loc[others.index, "in_service"] = False
        return [f"Generators that no profile drives are switched off: {len(others)}."]
    return [f"Generators that no profile drives keep a constant output: {len(others)}."]


def driven_loads(net: Any, tables: dict[str, Load], faults: list[str]) -> dict[str, pd.Series]:
    """The nominal MW of the loads that each table drives. What is wrong joins ``faults``."""
    loads = net.load[net.load["in_service"].astype(bool)]
    nominal = (loads["p_mw"] * loads["scaling"]).astype(float)
    sizes, for_the_rest = {}, []
    for key, table in tables.items():
        if table.loads is None and table.buses is None:
            for_the_rest.append(key)
            continue
        found = []
        for label in table.loads or ():
            try:
                found += find_rows(loads, label, "load in service called")
            except ValueError as error:
                faults.append(f"{key}.loads: {error}")
        for label in table.buses or ():
            try:
                at_bus = loads.index[loads["bus"] == find_bus(net, label)]
                if at_bus.empty:
                    raise ValueError(f"there is no load in service at bus {label!r}")
                found += list(at_bus)
            except ValueError as error:
                faults.append(f"{key}.buses: {error}")
        sizes[key] = nominal[list(dict.fromkeys(found))]
    faults += _driven_twice(sizes, "load")
    for key in for_the_rest:
        sizes[key] = nominal.drop(_elements(sizes, "load"))
        if sizes[key].empty:
            faults.append(f"{key}: no load is left for it to drive. Give it loads or buses")
    return {key: sizes[key] for key in tables}


def _add_batteries(net: Any, settings: Settings, faults: list[str]) -> None:
    for number, battery in enumerate(settings.storage.add if settings.storage else (), 1):
        # A storage has the columns of an sgen, so add_pv finds the bus and splits the phases.
        try:
            bus, name = find_bus(net, battery.bus), f"Battery {battery.bus}"
            rows = jcc_networks.add_pv(net, bus, battery.power_mw, name=name).sgen
        except ValueError as error:
            faults.append(f"storage.add[{number}].bus: {error}")
            continue
        rows = rows.drop(net.sgen.index)
        rows = rows[rows.columns.intersection(net.storage.columns)].assign(
            p_mw=0.0,
            max_p_mw=rows["p_mw"],
            min_p_mw=-rows["p_mw"],
            min_e_mwh=0.0,
            max_e_mwh=battery.energy_mwh / len(rows),
            soc_percent=battery.soc_percent,
        )
        rows.index = np.arange(len(rows)) + max(net.storage.index, default=-1) + 1
        net.storage = pd.concat([net.storage, rows]) if len(net.storage) else rows


def _limited_buses(net: Any, settings: Settings, faults: list[str]) -> list[Any] | None:
    if settings.limits.buses is None:
        return None
    buses = []
    for label in settings.limits.buses:
        try:
            buses.append(find_bus(net, label))
        except ValueError as error:
            faults.append(f"limits.buses: {error}")
    return list(dict.fromkeys(buses))


def _switch_off_the_sun(net: Any, sizes: dict[str, pd.Series]) -> None:
    """The profiles set the PV's output, so the network's own figure must not stop a study."""
    ratings = [size for key, size in sizes.items() if key.startswith("pv")]
    for rating in ratings:
        inverter_mva = net.sgen.loc[rating.index, "sn_mva"].astype(float)
        net.sgen.loc[rating.index, "sn_mva"] = inverter_mva.where(inverter_mva > 0, rating)
        net.sgen.loc[rating.index, ["p_mw", "q_mvar"]] = 0.0


def _with_local_controls(net: Any, settings: Settings, faults: list[str]) -> Any:
    """Later [[inverters]] tables replace earlier ones, and all replace the network's own."""
    for number, table in enumerate(settings.inverters, 1):
        try:
            rows = None
            if table.sgens != ("all",):
                rows = [row for label in table.sgens for row in find_rows(net.sgen, label, "sgen")]
            net = jcc_networks.set_inverter_control(net, table.control(), rows)
        except ValueError as error:
            faults.append(f"inverters[{number}].sgens: {error}")
    if settings.network.freeze_controls and settings.inverters:
        faults.append("network.freeze_controls: would stop the [[inverters]] too. Remove either")
    return jcc_networks.freeze_controls(net) if settings.network.freeze_controls else net


def _grid_faults(
    grid: jcc_networks.Grid, sizes: dict[str, pd.Series], buses: Any, settings: Settings
) -> list[str]:
    faults = []
    for key, size in sizes.items():
        table = grid.sgens if key.startswith("pv") else grid.loads
        live = table.loc[size.index, "in_service"].to_numpy(dtype=bool)
        if len(live) and not live.any():
            faults.append(f"{key}: all it drives is out of service or cut off from the slack")
        sizes[key] = size[live]
    try:
        if buses != []:
            (grid.line_to_line if settings.limits.line_to_line else grid.voltages)(buses)
        if settings.limits.max_unbalance_percent and not len(grid.unbalance()):
            faults.append("limits.max_unbalance_percent: no bus has three phases")
    except ValueError as error:
        faults.append(f"limits: {error}")
    if settings.storage and not np.any(grid.storages["in_service"]):
        faults.append("storage: the network has none in service. Add one with [[storage.add]]")
    return faults


def _left_out(net: Any, grid: jcc_networks.Grid, settings: Settings) -> list[str]:
    """What is in the network, but not in the study."""
    notes, cut_off = [], []
    for kind, table in (("sgen", grid.sgens), ("load", grid.loads)):
        dead = table[getattr(net, kind)["in_service"].astype(bool) & ~table["in_service"]]
        cut_off += [name_or(name, f"{kind} {index}") for index, name in dead["name"].items()]
    if cut_off:
        notes.append(
            f"These are cut off from the slack: {listed(cut_off)}. A column of power that would "
            "drive them is shared among its other elements."
        )
    if (grid.nodes["max_vm_pu"][~grid.nodes["slack"]] < settings.limits.v_max_pu).any():
        notes.append("Some buses have a lower max_vm_pu in the network. limits.v_max_pu applies.")
    return notes


def _constant_parts(
    grid: jcc_networks.Grid, sizes: dict[str, pd.Series], settings: Settings
) -> list[str]:
    notes = []
    if count := grid.loads["in_service"].sum() - len(_elements(sizes, "load")):
        notes.append(f"Loads that no profile drives stay constant: {count}.")
    if not settings.storage and (count := grid.storages["in_service"].sum()):
        notes.append(f"Batteries that keep a constant power, as there is no [storage]: {count}.")
    return notes
