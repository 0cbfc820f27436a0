"""Shortcuts that work on a pandapower net and on a feeder alike."""

from __future__ import annotations

import warnings
from collections.abc import Collection
from typing import Any, Literal

import numpy as np
import pandas as pd

from jcc_networks.feeder import Feeder, device_table, phase_rows
from jcc_networks.feeder_circuit import compile_feeder, is_grounded
from jcc_networks.grid import Grid
from jcc_networks.inputs import as_list, check_number, find_rows, listed
from jcc_networks.readers.sources import fresh_copy, pandapower_reader


def power_flow(net: Any) -> pd.Series:
    """The voltage magnitudes in pu, by bus index or node name; NaN where nothing is energised.

    On a feeder they are to ground. Local controls act.

    Examples
    --------
    >>> from jcc_networks import ieee37_three_phase, power_flow
    >>> power_flow(ieee37_three_phase()).index[3]
    '701.1'
    """
    grid = Grid(net)
    magnitudes = np.abs(grid.voltage)[grid.nodes["position"]]
    labels = grid.nodes.index.append(grid.circuit.dead) if grid.three_phase else net.bus.index
    return pd.Series(magnitudes, index=grid.nodes.index, name="vm_pu").reindex(labels)


def from_pandapower(net: Any) -> Feeder:
    """A three-phase feeder from a pandapower net with zero-sequence data, as ``runpp_3ph`` sees it.

    Buses and branches are named by their index, as in "3", and devices by their table and index,
    as in "sgen 3" or "asymmetric_load 0". Local controls of inverters are kept.

    Raises
    ------
    ValueError
        With all data that is missing, and all elements that have no three-phase model.
    """
    pandapower_reader(net)
    from jcc_networks.readers.pandapower_three_phase import to_feeder

    return to_feeder(net)


def add_pv(
    net: Any,
    at: Any,
    p_mw: Any,
    *,
    sn_mva: Any = None,
    name: Any = None,
    connection: Literal["wye", "delta", "neutral"] = "wye",
) -> Any:
    """A copy of a net or feeder with more PV systems, of constant power, at the end of ``sgen``.

    Parameters
    ----------
    net : pandapowerNet or Feeder
        It is left unchanged.
    at : int or str, or a list of them
        The index or name of a bus. On a feeder also a node, "741.2", or two: "741.1.2" is between
        phases, "741.1.4" to a neutral, and "741.1.0" to ground.
    p_mw : float, or one for each system
        The output of the whole system. On a feeder it is split equally over its phases.
    sn_mva : float, or one for each system, optional
        Its rating; by default ``p_mw``.
    name : str, or one for each system, optional
        By default "PV " and ``at``.
    connection : {"wye", "delta", "neutral"}
        How phases of a feeder's bus are connected: to ground, to each other, or to the bus's
        neutral, which is ground where it has none.

    Examples
    --------
    >>> from jcc_networks import add_pv, ieee37_three_phase
    >>> add_pv(ieee37_three_phase(), ["724.2", "725.1"], 0.05).sgen["name"].iloc[-1]
    'PV 725.1'
    """
    places = as_list(at)
    powers = _for_each("p_mw", p_mw, at)
    ratings = powers if sn_mva is None else _for_each("sn_mva", sn_mva, at)
    names = _for_each("name", name, at)
    for power, rating in zip(powers, ratings, strict=True):
        check_number("p_mw", power)
        check_number("sn_mva", rating)
    _check_connection(connection)
    result = fresh_copy(net)
    if not isinstance(net, Feeder):
        import pandapower as pp

        buses = net.bus.index[find_rows(net.bus["name"], places, "bus")]
        for bus, place, power, rating, own in zip(
            buses, places, powers, ratings, names, strict=True
        ):
            pp.create_sgen(result, bus, power, sn_mva=rating, name=own or f"PV {place}", type="PV")
        return result
    taken, rows = set(net.sgen["inverter"]), []
    for place, power, rating, own in zip(places, powers, ratings, names, strict=True):
        if own in taken:
            raise ValueError(
                f"The feeder has a PV system named {own!r} already: choose another name."
            )
        defaults = (f"PV {place}" + f" ({n})" * (n > 1) for n in range(1, len(taken) + 2))
        taken.add(own := own or next(default for default in defaults if default not in taken))
        bus, ports = _ports_at(net, str(place), connection)
        rows += phase_rows(own, bus, ports, {"p_mw": power, "sn_mva": rating})
    result.sgen = _with_rows(net, result.sgen, rows)
    return result


def add_idle_load(net: Any, at: Any, connection: str) -> Any:
    """A copy with one more load of constant power, which draws nothing yet. As for `add_pv`."""
    _check_connection(connection)
    result, name = fresh_copy(net), f"New load {at}"
    if isinstance(net, Feeder):
        bus, ports = _ports_at(net, str(at), connection)
        result.load = _with_rows(net, result.load, phase_rows(name, bus, ports, {}))
    else:
        import pandapower as pp

        pp.create_load(
            result, net.bus.index[find_rows(net.bus["name"], at, "bus")[0]], 0, name=name
        )
    return result


def _check_connection(connection: str) -> None:
    if connection not in ("wye", "delta", "neutral"):
        raise ValueError(f"connection must be 'wye' or 'delta', or 'neutral'; got {connection!r}.")


def _with_rows(feeder: Feeder, table: pd.DataFrame, rows: list[dict[str, Any]]) -> pd.DataFrame:
    _check_ground(feeder, dict.fromkeys(row["bus"] for row in rows if not row["to_phase"]))
    added = device_table(rows)
    added.index += table.index.max() + 1 if len(table) else 0
    return pd.concat([table, added]) if len(table) else added


def _for_each(name: str, given: Any, at: Any) -> list[Any]:
    count = len(as_list(at))
    if np.ndim(given) == 0 or np.ndim(at) == 0:
        return [given] * count
    if len(given) != count:
        raise ValueError(f"{name} must be one value, or {count} as in at; got {len(given)}.")
    return list(given)


def _check_ground(feeder: Feeder, buses: Collection[str]) -> None:
    circuit = compile_feeder(feeder) if buses else None
    for bus in buses:
        if circuit is not None and not is_grounded(circuit, bus):
            raise ValueError(
                f"Bus {bus!r} has no path to ground, so a phase cannot connect to ground. "
                f"Use connection='delta', or two nodes like '{bus}.1.2'."
            )


def _ports_at(feeder: Feeder, at: str, connection: str) -> tuple[str, list[tuple[int, int]]]:
    name, *given = at.strip().split(".")
    names, nodes = feeder.bus.index.to_series(), feeder.wiring.voltage.index
    bus = names.iloc[find_rows(names, name, "bus", names)[0]]
    numbers = sorted(
        int(node.rpartition(".")[2]) for node in nodes[nodes.str.startswith(f"{bus}.")]
    )
    neutrals = [number for number in numbers if f"{bus}.{number}" in feeder.neutrals.nodes]
    present = [number for number in numbers if number not in neutrals]
    back = int(given.pop()) if len(given) > 1 and given[-1] in map(str, [0, *neutrals]) else None
    if len(set(given)) < len(given) or not set(given) <= set(map(str, present)) or not present:
        also = f" and the neutral {listed(neutrals)}" if neutrals else ""
        raise ValueError(f"Bus {bus!r} has the phases {listed(present)}{also}; got {at!r}.")
    phases = [int(phase) for phase in given] or present[:3]
    if back is not None:
        return bus, [(phase, back) for phase in phases]
    if len(given) == 2 or (connection == "delta" and len(phases) == 2):
        return bus, [(phases[0], phases[1])]
    if connection == "delta":
        if len(phases) == 1:
            raise ValueError(f"A delta connection needs two phases or three; {at!r} has one.")
        return bus, [
            (phase, sorted(phases)[(sorted(phases).index(phase) + 1) % 3]) for phase in phases
        ]
    back = int(feeder.neutrals.by_bus.get(bus, ".0").rpartition(".")[2])
    if back and connection == "wye":
        warnings.warn(
            "PV is added from phase to ground at a bus that has a neutral. For the neutral, give "
            "connection='neutral'; for ground, name it, as in 'bus.1.0'.",
            stacklevel=3,
        )
    return bus, [(phase, back if connection == "neutral" else 0) for phase in phases]
