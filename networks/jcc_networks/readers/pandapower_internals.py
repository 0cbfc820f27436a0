"""Every use of pandapower's private names. A test fails by name when one of them changes."""

from __future__ import annotations

import copy
from itertools import compress
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import _add_ppc_options
from pandapower.build_branch import _calc_trafo3w_parameter, _calc_trafo_parameter
from pandapower.build_bus import _add_ext_grid_sc_impedance
from pandapower.pd2ppc import _pd2ppc, _pd2ppc_recycle
from pandapower.pypower import idx_bus
from pandapower.pypower.makeYbus import branch_vectors

#: The options of ``runpp`` that change the branches' admittances, with their defaults.
MODEL_OPTIONS = {
    "trafo_model": "t",
    "trafo3w_losses": "hv",
    "switch_rx_ratio": 2,
    "consider_line_temperature": False,
    "neglect_open_switch_branches": False,
}


class SolvedCase:
    """The PYPOWER case that ``runpp`` has left in a net.

    Attributes
    ----------
    internal : dict
        The energised part: its matrices and solution, and ``branch_is``, which marks its branches.
    bus_positions : Series
        By the bus's index. Those beyond the internal case are not energised.
    """

    def __init__(self, net: pp.pandapowerNet) -> None:
        self.net, self.internal = net, net._ppc["internal"]
        self.bus_positions = pd.Series(net._pd2ppc_lookups["bus"][net.bus.index], net.bus.index)

    def option(self, name: str) -> Any:
        return self.net._options[name]

    def first_branch(self, table: str) -> int:
        """Where a table's branches begin among all branches."""
        return self.net._pd2ppc_lookups["branch"][table][0]

    def transformer_admittances(self, table: str, tap_pos: np.ndarray) -> np.ndarray:
        """The 2 by 2 admittance, in MVA, of each branch of "trafo" or "trafo3w" at other taps."""
        net, case = copy.copy(self.net), dict(self.net._ppc)
        net[table], case["branch"] = net[table].assign(tap_pos=tap_pos), case["branch"].real.copy()
        (_calc_trafo_parameter if table == "trafo" else _calc_trafo3w_parameter)(net, case)
        branches = case["branch"][slice(*net._pd2ppc_lookups["branch"][table])]
        return _branch_admittances(branches) * case["baseMVA"]


class SequenceNetworks:
    """The zero, positive and negative sequence of a net that ``runpp_3ph`` has solved.

    Admittances are in MVA a phase, and only what is energised is there.

    Attributes
    ----------
    voltages, shunts : (sequences, buses) arrays
        The shunt of a slack is its external grid.
    branches : list of (table, row)
    ends : (branches, 2) array
    admittances : (branches, sequences, 2, 2) array
    """

    def __init__(self, net: pp.pandapowerNet) -> None:
        solved = [net[f"_ppc{sequence}"]["bus"].real.copy() for sequence in range(3)]
        positive, negative, zero = (_pd2ppc_recycle(net, n, recycle=None)[1] for n in (1, 2, 0))
        _add_ext_grid_sc_impedance(net, negative)
        cases, base_mva, bus = (zero, positive, negative), positive["baseMVA"], positive["bus"].real
        self.bus_positions = pd.Series(net._pd2ppc_lookups["bus"][net.bus.index], net.bus.index)
        self.base_kv = bus[:, idx_bus.BASE_KV]
        self.slacks = np.flatnonzero(bus[:, idx_bus.BUS_TYPE] == idx_bus.REF)
        self.voltages = np.array(
            [each[:, idx_bus.VM] * np.exp(1j * np.deg2rad(each[:, idx_bus.VA])) for each in solved]
        )[:, : len(bus)]
        self.shunts = np.array(
            [case["bus"][:, idx_bus.GS] + 1j * case["bus"][:, idx_bus.BS] for case in cases]
        )
        spans = sorted(net._pd2ppc_lookups["branch"].items(), key=lambda item: item[1])
        every = [(table, row) for table, (first, stop) in spans for row in range(stop - first)]
        self.branches = list(compress(every, positive["internal"]["branch_is"]))
        self.ends = positive["branch"][:, :2].real.astype(int)
        by_sequence = [_branch_admittances(case["branch"]) for case in cases]
        self.admittances = np.stack(by_sequence, axis=1) * base_mva


def _branch_admittances(branches: np.ndarray) -> np.ndarray:
    to_to, from_from, from_to, to_from = branch_vectors(branches, len(branches))
    return np.array([[from_from, from_to], [to_from, to_to]]).transpose(2, 0, 1)


def forget_case(net: pp.pandapowerNet) -> None:
    net["_ppc"] = None


def unsolved_case(
    net: pp.pandapowerNet,
) -> tuple[dict[str, Any], np.ndarray, dict[str, tuple[int, int]]]:
    """The energised part of a net as a PYPOWER case, without a power flow. Pass it a copy.

    Also the position of each bus by its index, and each table's span among all branches.
    ``case["internal"]["branch_is"]`` marks the branches that the case keeps.
    """
    net["_options"] = {}
    _add_ppc_options(
        net,
        calculate_voltage_angles=True,
        check_connectivity=True,
        mode="dc",
        init_vm_pu="flat",
        init_va_degree="flat",
        enforce_q_lims=False,
        enforce_p_lims=False,
        recycle=None,
        **MODEL_OPTIONS | net.user_pf_options,
    )
    _, case = _pd2ppc(net)
    return case, net._pd2ppc_lookups["bus"], net._pd2ppc_lookups["branch"]
