"""DC power flow in MATPOWER's convention, with distribution factors computed on demand.

A branch carries ``(angle_from - angle_to - shift) / (x * tap)``, and a shunt's conductance is load.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
from pandapower.pypower import idx_brch, idx_bus
from scipy import sparse
from scipy.sparse.linalg import splu

from jcc_networks.inputs import refuse
from jcc_networks.transmission.generating_units import named
from jcc_networks.transmission.grid import TransmissionGrid


class DCPowerFlow:
    """Flows in MW from injections in MW. An island's reference takes what does not balance.

    Attributes
    ----------
    susceptance : ndarray
        Of each branch, in MW per radian.
    shift : ndarray
        In radians.
    fixed_mw : ndarray
        What shunts, wards and motors inject at each node.
    """

    def __init__(self, grid: TransmissionGrid) -> None:
        self.grid, branch = grid, grid.case["branch"].real
        reactance = branch[:, idx_brch.BR_X] * np.where(tap := branch[:, idx_brch.TAP], tap, 1.0)
        if not reactance.all():
            refuse([f"{named(grid.branches.index[reactance == 0])}: DC flow needs a reactance"])
        self.susceptance = grid.case["baseMVA"] / reactance
        self.shift = np.radians(grid.branches.shift_degree.to_numpy())
        self.fixed_mw = grid.fixed_mva.real - grid.case["bus"][:, idx_bus.GS]
        self._from_angles = sparse.diags_array(self.susceptance) @ grid.incidence

    def angles(self, injection_mw: np.ndarray) -> np.ndarray:
        """The nodes' angles in radians, from the devices' injections at the nodes."""
        shifted = self.grid.incidence.T @ (self.susceptance * self.shift)
        return self._solve(injection_mw + self.fixed_mw + shifted)

    def flows(self, injection_mw: np.ndarray) -> np.ndarray:
        """The power into each branch's from end, from the devices' injections at the nodes."""
        return self._from_angles @ self.angles(injection_mw) - self.susceptance * self.shift

    def flow_changes(self, changes_mw: np.ndarray) -> np.ndarray:
        """The change of all flows for each column of changes in the nodes' injections."""
        return self._from_angles @ self._solve(changes_mw)

    def ptdf(self, weights: Any) -> np.ndarray:
        """The power transfer distribution factors, by node, of each row of ``weights @ flows``."""
        return self._solve((weights @ self._from_angles).T.toarray()).T

    def outage_factors(self, outages: np.ndarray) -> np.ndarray:
        """The line outage distribution factors, shape (branches, outages).

        After outage k, the branches carry ``flows + factors[:, k] * flows[outages[k]]``. Where a
        branch stands for several parallel circuits, one of them is lost.
        """
        transfer = self.flow_changes(self.grid.incidence[outages].T.toarray())
        own, lost = (outages, np.arange(len(outages))), 1 / self.circuits[outages]
        through = transfer[own]
        transfer[own] -= 1
        return transfer * (lost / (1 - lost * through))

    @cached_property
    def circuits(self) -> np.ndarray:
        """The number of parallel circuits that each branch stands for."""
        return self.grid.branches.parallel.fillna(1).to_numpy()

    @cached_property
    def islanding(self) -> np.ndarray:
        """Whether the outage of each branch cuts an island in two."""
        ends = self.grid.branches[["from_node", "to_node"]].to_numpy().tolist()
        bridges = {frozenset(pair) for pair in nx.bridges(nx.MultiGraph(ends))}
        return np.array([frozenset(pair) in bridges for pair in ends]) & (self.circuits == 1)

    @cached_property
    def _factors(self) -> Any:
        """Of the nodal susceptance matrix, with the reference nodes' angles pinned."""
        free = ~np.isin(np.arange(self.grid.size), self.grid.references)
        keep = sparse.diags_array(free * 1.0)
        matrix = keep @ self.grid.incidence.T @ self._from_angles @ keep
        try:
            pinned = sparse.csc_array(matrix + sparse.diags_array(~free * 1.0))
            return splu(pinned, "MMD_AT_PLUS_A", options={"SymmetricMode": True})
        except RuntimeError:
            raise ValueError(
                "The DC power flow has no solution: some positive and negative reactances cancel."
            ) from None

    def _solve(self, injections: np.ndarray) -> np.ndarray:
        angles = self._factors.solve(injections)
        angles[self.grid.references] = 0
        return angles
