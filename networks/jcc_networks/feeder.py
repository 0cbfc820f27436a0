"""An unbalanced feeder in phase coordinates."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jcc_networks.circuit import STORAGE_COLUMNS
from jcc_networks.controls.steps import AdmittanceTable
from jcc_networks.controls.switching import Rule
from jcc_networks.inputs import optional_column
from jcc_networks.load_flow.voltage_laws import CONSTANT_POWER
from jcc_networks.neutrals import Neutrals, find_neutrals

#: The columns of a feeder's device tables, with their defaults.
DEVICE_COLUMNS: dict[str, Any] = {
    "name": "",
    "bus": "",
    "phase": 1,
    "to_phase": 0,
    "inverter": "",
    "p_mw": 0.0,
    "q_mvar": 0.0,
    "scaling": 1.0,
    "sn_mva": np.nan,
    "in_service": True,
    "vn_kv": np.nan,
    **CONSTANT_POWER,
}


@dataclass(frozen=True, eq=False)
class Element:
    """A passive element: its admittance matrix in siemens between ``nodes`` (None is ground)."""

    table: str  # "line", "trafo", or another word for what has no loading
    name: str
    nodes: Sequence[str | None]
    admittance: np.ndarray
    rated: Sequence[tuple[int, str, float]] = ()  # conductor, its label, and its rating in A


@dataclass(frozen=True, eq=False)
class SwitchedElement:
    """A tap changer or switched capacitor, with what it measures. Elements go by their number."""

    name: str
    rule: Rule
    position: float  # at which the element has its own admittance
    table: AdmittanceTable  # in siemens
    element: int | None
    voltages: Sequence[tuple[str | None, str | None]]  # between two nodes; None is ground
    currents: Sequence[tuple[int, int]]  # into a conductor of an element


class Wiring(NamedTuple):
    voltage: pd.Series
    sources: dict[str, str]
    elements: list[Element]
    switched: Sequence[SwitchedElement]


@dataclass(eq=False, repr=False)
class Feeder:
    """A three-phase feeder, as `from_opendss` and `ieee37_three_phase` make it.

    The network is fixed; the tables may be edited like pandapower's. A node is named by its bus
    and phase: "701.1".

    Attributes
    ----------
    name : str
        The circuit's name.
    bus : DataFrame
        By bus name: ``vn_kv`` (line to line), ``x``, ``y``, ``min_vm_pu``, ``max_vm_pu``.
    sgen, load, storage : DataFrame
        One row for each phase of a device, connected from ``phase`` to ``to_phase`` (0 is ground)
        of ``bus``. ``p_mw``, ``q_mvar`` and ``sn_mva`` are those of the one phase, and ``inverter``
        names the whole device. ``scaling``, ``in_service`` and the signs are as in pandapower.
        The columns from ``vn_kv`` on say how the power depends on the voltage.
    positions : Series or None
        Where each tap changer and switched capacitor is at present, by the name of its control.
    frozen : bool
        Whether the controls are frozen, as by `freeze_controls`.
    unused : tuple of str
        A sentence on each thing in the feeder's file that the power flow passes over.
    shapes_mw : dict or None
        The power that the load shapes of an OpenDSS file give each device, by mode and device.

    Examples
    --------
    >>> from jcc_networks import ieee37_three_phase
    >>> feeder = ieee37_three_phase()
    >>> feeder.load["scaling"] = 0.5
    >>> feeder
    <Feeder 'IEEE 37': 36 buses, 24 sgens, 32 loads, 0 storages>
    """

    name: str
    bus: pd.DataFrame
    sgen: pd.DataFrame
    load: pd.DataFrame
    storage: pd.DataFrame
    _voltage: pd.Series  # complex pu by node, near a solution; exact at the sources
    _sources: dict[str, str]  # the nodes of fixed voltage, each with the bus that it feeds
    _elements: list[Element]
    _switched: Sequence[SwitchedElement] = ()
    positions: pd.Series | None = None
    frozen: bool = False
    unused: tuple[str, ...] = ()
    shapes_mw: dict[str, dict[str, pd.Series]] | None = None

    @property
    def wiring(self) -> Wiring:
        """The fixed network. It serves `Grid`, and may change."""
        return Wiring(self._voltage, self._sources, self._elements, self._switched)

    @cached_property
    def neutrals(self) -> Neutrals:
        """The nodes that are neutrals (``nodes``), and the one that each bus uses (``by_bus``)."""
        returns = {
            f"{bus}.{node}"
            for table in (self.sgen, self.load, self.storage)
            for bus, node in zip(table["bus"], table["to_phase"], strict=True)
        }
        lines = [element.nodes for element in self._elements if element.table == "line"]
        return find_neutrals(self._voltage, lines, returns)

    def __repr__(self) -> str:
        return (
            f"<Feeder {self.name!r}: {len(self.bus)} buses, {len(self.sgen)} sgens, "
            f"{len(self.load)} loads, {len(self.storage)} storages>"
        )


def bus_table(vn_kv: dict[str, float], places: dict[str, tuple[float, float]]) -> pd.DataFrame:
    table = pd.DataFrame({"vn_kv": pd.Series(vn_kv, dtype=float)})
    table[["x", "y"]] = [places.get(bus, (np.nan, np.nan)) for bus in vn_kv]
    return table.assign(min_vm_pu=np.nan, max_vm_pu=np.nan)


def device_table(rows: Iterable[dict[str, Any]], *, storage: bool = False) -> pd.DataFrame:
    defaults = DEVICE_COLUMNS | dict.fromkeys(STORAGE_COLUMNS if storage else [], np.nan)
    table = pd.DataFrame([defaults | row for row in rows], columns=list(defaults))
    return table.astype({k: object if isinstance(v, str) else type(v) for k, v in defaults.items()})


def phase_rows(
    name: str,
    bus: str,
    ports: Sequence[tuple[int, int]],
    shared: dict[str, float],
    **columns: Any,
) -> list[dict[str, Any]]:
    """The rows of one device, whose ``shared`` columns are split equally over its ports."""
    each = {column: total / len(ports) for column, total in shared.items()}
    return [
        {
            "name": name if len(ports) == 1 else port_label(name, phase, to_phase),
            "bus": bus,
            "phase": phase,
            "to_phase": to_phase,
            "inverter": name,
            **each,
            **columns,
        }
        for phase, to_phase in ports
    ]


def nominal_pu(feeder: Feeder, table: pd.DataFrame) -> np.ndarray:
    """The nominal voltage across each row of a device table, in pu of its bus's phase base."""
    base_kv = feeder.bus["vn_kv"].loc[table["bus"]].to_numpy(float) / np.sqrt(3)
    nominal = optional_column(table, "vn_kv") / base_kv
    between_phases = [
        bool(node) and f"{bus}.{node}" not in feeder.neutrals.nodes
        for bus, node in zip(table["bus"], table["to_phase"], strict=True)
    ]
    return np.where(nominal > 0, nominal, np.where(between_phases, np.sqrt(3), 1.0))


def port_label(bus: str, phase: int, to_phase: int) -> str:
    """Like "741.2" for a node to ground, and "741.1.2" between two nodes."""
    return f"{bus}.{phase}.{to_phase}" if to_phase else f"{bus}.{phase}"
