"""A network of either kind, compiled to equations and the tables that label them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from jcc_networks.load_flow.equations import Equations

if TYPE_CHECKING:
    from jcc_networks.controls.control_set import ControlSet

#: The tables of devices, in the order of their positions, and the sign of their injection.
DEVICE_SIGNS = {"sgen": 1.0, "load": -1.0, "storage": -1.0}
#: A net with voltage-controlled generators has them as a last table.
INJECTION_SIGNS = {**DEVICE_SIGNS, "gen": 1.0}
#: How near a first solution must be to that of the program that the network came from.
AGREEMENT_PU = 1e-4
REACTIVE_LIMITS = ["min_q_mvar", "max_q_mvar"]
STORAGE_COLUMNS = [
    *("min_e_mwh", "max_e_mwh", "soc_percent", "min_p_mw", "max_p_mw"),
    *("charge_efficiency", "discharge_efficiency"),
]


@dataclass(frozen=True, eq=False)
class BranchEnds:
    """The energised ends of lines and transformers; the matrices act on the nodes' voltages."""

    labels: list[tuple[str, Hashable, str]]  # table, element, end
    voltage: sparse.csr_array
    current: sparse.csr_array  # into the branch, in pu of 1 MVA
    rating: np.ndarray  # in the same unit; there is none unless it is positive and finite
    names: dict[str, pd.Series]  # of all branches, by table
    refusal: str = ""  # why the transformers' loadings cannot be given, if so
    switched: sparse.csr_array | None = None  # what the switched currents add to `current`


@dataclass(frozen=True, eq=False)
class Circuit:
    """What `Grid` needs to know of a network; the same for every state of it."""

    source: Any  # a private copy of the net or feeder
    three_phase: bool
    equations: Equations
    start: np.ndarray  # complex voltages near the solution; exact at the slacks
    nodes: pd.DataFrame
    dead: pd.Index  # the labels of the buses or nodes that no slack feeds
    devices: dict[str, pd.DataFrame]
    ends: BranchEnds
    edges: list[tuple[Hashable, Hashable]]
    controls: ControlSet | None = None
    unused: tuple[str, ...] = ()  # a sentence on each thing in the source that is passed over

    @property
    def switched_nodes(self) -> sparse.csr_array | None:
        """From the switched currents to the currents that leave the nodes."""
        if self.controls is None or not self.controls.steps:
            return None
        return self.controls.steps.conductors.T.tocsr()


def number_devices(tables: dict[str, pd.DataFrame]) -> None:
    """Give each device its position, in the column ``device``."""
    start = 0
    for table in tables.values():
        table["device"] = np.arange(start, start + len(table))
        start += len(table)


def device_matrix(
    tables: dict[str, pd.DataFrame], port: np.ndarray, ports: int
) -> sparse.csc_array:
    """The signed map from all devices to ports; ``port`` is -1 for one out of service."""
    signs = np.repeat([INJECTION_SIGNS[name] for name in tables], list(map(len, tables.values())))
    live = np.flatnonzero(port >= 0)
    return sparse.csc_array((signs[live], (port[live], live)), shape=(ports, len(port)))
