"""Limits on phasors, cut into pieces that each have one worst use.

A limit ``abs(z) <= bound`` says ``Re(conj(d) z) <= bound`` for every direction d. A voltage hardly
turns, but a current does: in a neutral it points six ways, as each phase exports or imports. So a
row is one or more sectors of directions. With ``a = Re(conj(d) dz/dx)``, a sector's worst net
demands x are the corner

    x_i = high_i if a_i > 0 else low_i.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jcc_networks.quantities import Unbalance, in_sector
from jcc_pyomo.opf.physics.envelopes.use_flows import Arrays, GridRows, UseFlows

#: Each row of a current is a half plane. In this many sectors, each has one of those six ways.
_CURRENT_SECTORS = 3


@dataclass(frozen=True, eq=False)
class Sectors(Arrays):
    """Each is a row's directions within `half_width` of the unit phasor `middle`."""

    row: np.ndarray
    middle: np.ndarray
    half_width: np.ndarray
    #: -1 for a lower limit on a voltage, which looks against its phasor.
    sign: np.ndarray
    bound: np.ndarray
    #: The standard deviation of what the other devices add.
    std: np.ndarray

    def direction(self, phasor: np.ndarray) -> np.ndarray:
        """The direction within each sector on which a phasor projects furthest."""
        angle = np.angle(phasor * self.middle.conj()).clip(-self.half_width, self.half_width)
        return self.sign * self.middle * np.exp(1j * angle)

    def projection(self, phasor: np.ndarray) -> np.ndarray:
        """That projection."""
        return self.sign * in_sector(phasor * self.middle.conj(), self.half_width)

    def split(self, is_current: np.ndarray) -> Sectors:
        """The same, with each half plane of a current in several sectors."""
        counts = np.where(is_current, _CURRENT_SECTORS, 1)
        parent = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent]
        whole, counts = self.take(parent), counts[parent]
        half_width = whole.half_width / counts
        middle = whole.middle * np.exp(1j * half_width * (2 * place + 1 - counts))
        return replace(whole, middle=middle, half_width=half_width)


class UnusedTangent:
    """Every row as one sector, with its slopes where the customers are at zero.

    They serve all limits, and so a row that stays far from its limit is linearised only once.
    """

    def __init__(self, flows: UseFlows, rows: GridRows) -> None:
        self.flows, self.rows, grid = flows, rows, flows.unused
        by_use, by_other = flows.use_slopes(grid, rows), flows.other_slopes(grid, rows)
        every, is_unbalance = np.arange(len(rows.bound)), rows.kind == "unbalance"
        # A current's two rows look along and against the way in which a customer moves it most.
        strongest = rows.sign * by_use[every, np.abs(by_use).argmax(axis=1)]
        phasor = grid.phasor(rows.quantities)[rows.column]
        along = np.select([rows.is_current, is_unbalance], [strongest, 1], phasor)
        middle, sign = np.exp(1j * np.angle(along)), np.where(rows.is_current, 1.0, rows.sign)
        turn = (sign * middle.conj())[:, None]
        self.by_use, self.by_other = (turn * by_use).real.copy(), (turn * by_other).real.copy()
        deviations = flows.deviations(flows.probes)[1:] / 2
        std = np.sqrt(np.mean((self.by_other @ deviations.T) ** 2, axis=1))
        half_width = np.where(is_unbalance, Unbalance.HALF_SECTOR, np.pi / 2)
        self.sectors = Sectors(every, middle, half_width, sign, rows.bound, std)


def limit_slopes(by_use: np.ndarray) -> np.ndarray:
    """From slopes in the net demand, those of the worst use in the export and import limits."""
    return np.hstack([np.maximum(-by_use, 0), np.maximum(by_use, 0)])
