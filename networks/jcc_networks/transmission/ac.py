"""AC power flow with a distributed slack, for many draws at once.

The unknowns are the angles, the magnitudes at nodes that no unit regulates, and for each island
a slack power of which each of its nodes injects a given share. All arrays have a column for each
draw or direction.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from jcc_networks.inputs import listed, refuse
from jcc_networks.transmission.generating_units import named
from jcc_networks.transmission.grid import TransmissionGrid

#: The largest mismatch of a solution: far below any limit's own accuracy.
_TOLERANCE_MVA = 1e-5
#: Iterations on the point's own Jacobian, after which a draw gets Newton's method.
_CHORD_ITERATIONS = 25
_NEWTON_ITERATIONS = 15
#: Entries in a batch of draws: small enough to stay in the processor's cache.
_BATCH = 2**15


def refuse_unmodelled(grid: TransmissionGrid) -> None:
    """Refuse what DC flow has no need of, and this AC flow cannot represent."""
    loads, wards, units = grid.net.load, grid.net.xward, grid.units
    dependent = loads.filter(like="const_").fillna(0).any(axis=1) & grid.loads.in_service
    faults = [
        (f"load {listed(loads.index[dependent])}", dependent, "voltage-dependent loads"),
        (f"xward {listed(wards.index[wards.in_service])}", wards.in_service, "extended wards"),
        (named(units.index[units.prices_q]), units.prices_q, "costs of reactive power"),
    ]
    refuse([f"{who}: {what} are not modelled under AC" for who, bad, what in faults if bad.any()])


class Readings(NamedTuple):
    """What a power flow gives, or the changes of it."""

    vm_pu: np.ndarray
    #: The reactive power that the units of each node supply to hold its voltage.
    regulating_mvar: np.ndarray
    angle_difference_degree: np.ndarray
    from_mva: np.ndarray
    to_mva: np.ndarray
    #: By island.
    slack_mw: np.ndarray


class DistributedSlackFlow:
    """Power flows near one point.

    Parameters
    ----------
    grid : TransmissionGrid
    voltage : complex array by node
        Where the iterations start. The regulated nodes keep its magnitudes.
    regulated : bool array by node
    shares : array by node
        Of the slack power; in each island they add up to 1. An imaginary part is the reactive power
        that goes with it at a fixed power factor.
    """

    def __init__(
        self, grid: TransmissionGrid, voltage: np.ndarray, regulated: np.ndarray, shares: np.ndarray
    ) -> None:
        self.grid, self.voltage, self.shares = grid, voltage, shares
        self._free = np.flatnonzero(~regulated)

    def solve(self, injection_mva: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The voltages and the slack power for the devices' injections. NaN without a solution."""
        power = injection_mva + self.grid.fixed_mva[:, None]
        draws = power.shape[1]
        voltage, slack = np.empty_like(power), np.empty((len(self.grid.references), draws))
        size = max(_BATCH // len(power), 8)
        with np.errstate(all="ignore"):  # a draw that diverges overflows
            for start in range(0, draws, size):
                batch = slice(start, start + size)
                voltage[:, batch], slack[:, batch] = self._iterate(power[:, batch], newton=False)
            for draw in np.flatnonzero(np.isnan(slack[0])):
                voltage[:, [draw]], slack[:, [draw]] = self._iterate(power[:, [draw]], newton=True)
        return voltage, slack

    def readings(self, injection_mva: np.ndarray) -> Readings:
        """The results for the devices' injections. Branch powers are complex."""
        voltage, slack = self.solve(injection_mva)
        nodes, start, end = (
            voltage[at] * np.conj(matrix @ voltage) for at, matrix in self._terminals
        )
        (_, _), (first, _), (second, _) = self._terminals
        needed = (nodes - injection_mva - self.grid.fixed_mva[:, None] - self._shared(slack)).imag
        across = np.angle(voltage[first] * np.conj(voltage[second]), deg=True)
        return Readings(np.abs(voltage), needed, across, start, end, slack)

    def derivatives(self, injection_mva: np.ndarray) -> Readings:
        """How the readings change at the point with each column of injections."""
        voltage = self.voltage[:, None]
        currents = [(at, matrix, np.conj(matrix @ voltage)) for at, matrix in self._terminals]

        relative, slack = self._step(self._factors, self._residual(injection_mva))
        change = voltage * relative
        nodes, start, end = (
            change[at] * i + voltage[at] * np.conj(y @ change) for at, y, i in currents
        )
        across = np.degrees(self.grid.incidence @ relative.imag)
        magnitudes = np.abs(voltage) * relative.real
        needed = (nodes - injection_mva - self._shared(slack)).imag
        return Readings(magnitudes, needed, across, start, end, slack)

    def _shared(self, slack_mw: np.ndarray) -> np.ndarray:
        """What each node injects of its island's slack power."""
        return self.shares[:, None] * slack_mw[self.grid.island]

    @cached_property
    def _terminals(self) -> list[tuple[Any, sparse.csr_array]]:
        """The nodes and the admittance matrix of the nodes, the from ends and the to ends."""
        ends = [self.grid.branches[f"{end}_node"].to_numpy() for end in ("from", "to")]
        return list(zip([slice(None), *ends], self.grid.admittances, strict=True))

    @cached_property
    def _factors(self) -> Any:
        return self._factorize(self.voltage)

    def _factorize(self, voltage: np.ndarray) -> Any:
        """The Jacobian in angles and log magnitudes. A slack takes its reference's column."""
        admittance, diagonal = self.grid.admittances[0], sparse.diags_array
        own = diagonal(voltage * np.conj(admittance @ voltage))
        mutual = diagonal(voltage) @ (admittance @ diagonal(voltage)).conj()
        nodes, references = np.arange(self.grid.size), self.grid.references
        by_angle = 1j * (own - mutual) @ diagonal(~np.isin(nodes, references) * 1.0)
        by_slack = sparse.csr_array((self.shares, (nodes, references[self.grid.island])), own.shape)
        by_slack.eliminate_zeros()
        by_magnitude = sparse.csc_array(own + mutual)[:, self._free]
        columns = sparse.hstack([by_angle - by_slack, by_magnitude], format="csr")
        return splu(sparse.vstack([columns.real, columns.imag[self._free]], format="csc"))

    def _residual(self, mismatch: np.ndarray) -> np.ndarray:
        return np.vstack([mismatch.real, mismatch.imag[self._free]])

    def _step(self, factors: Any, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change of the voltages' logarithms, and of the slack power."""
        step, size = factors.solve(residual), self.grid.size
        slack = step[self.grid.references]
        step[self.grid.references] = 0
        relative = 1j * step[:size]
        relative[self._free] += step[size:]
        return relative, slack

    def _iterate(self, power: np.ndarray, newton: bool) -> tuple[np.ndarray, np.ndarray]:
        pending = np.arange(power.shape[1])
        voltage = np.tile(self.voltage[:, None], len(pending))
        slack = np.zeros((len(self.grid.references), len(pending)))
        solved, solved_slack = np.full_like(power, np.nan), np.full_like(slack, np.nan)
        for _ in range(_NEWTON_ITERATIONS if newton else _CHORD_ITERATIONS):
            flowing = voltage * np.conj(self.grid.admittances[0] @ voltage)
            residual = self._residual(power + self._shared(slack) - flowing)
            if (done := np.abs(residual).max(axis=0) < _TOLERANCE_MVA).any():
                solved[:, pending[done]] = voltage[:, done]
                solved_slack[:, pending[done]] = slack[:, done]
                pending, slack = pending[~done], slack[:, ~done]
                voltage, power, residual = voltage[:, ~done], power[:, ~done], residual[:, ~done]
            if not len(pending):
                break
            try:
                factors = self._factorize(voltage[:, 0]) if newton else self._factors
            except RuntimeError:  # singular
                break
            relative, change = self._step(factors, residual)
            voltage, slack = voltage * np.exp(relative), slack + change
        return solved, solved_slack
