"""Rows as limits on phasors, each for a sector of directions that has one worst use.

A limit ``abs(z) <= bound`` says ``Re(conj(d) z) <= bound`` for every direction d. A voltage hardly
turns, but a current or an unbalance does, and so has several rows. With ``a = Re(conj(d) dz/dx)``,
a row's worst net demands x are the corner

    x_i = high_i if a_i > 0 else low_i.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jcc_networks.quantities import Unbalance, in_sector
from jcc_pyomo.opf.physics.envelopes.use_flows import Arrays, GridRows, UseFlows


@dataclass(frozen=True, eq=False)
class Sectors(Arrays):
    """By row, the directions within `half_width` of the unit phasor `middle`."""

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


class UnusedTangent:
    """Every row's sector, and its slopes where the customers are at zero.

    They serve all limits, and so a row that stays far from its limit is linearised only once.
    """

    def __init__(self, flows: UseFlows, rows: GridRows) -> None:
        self.flows, self.rows, grid = flows, rows, flows.unused
        by_use, by_other = flows.use_slopes(grid, rows), flows.other_slopes(grid, rows)
        # A current's rows share the plane, from the way in which a customer moves it most.
        alike = pd.Series(rows.column).groupby([rows.column, rows.sign])
        share = np.pi / alike.transform("size").to_numpy()
        strongest = np.take_along_axis(by_use, np.abs(by_use).argmax(axis=1)[:, None], 1)[:, 0]
        turned = rows.sign * strongest * np.exp(1j * share * alike.cumcount().to_numpy())
        phasor = grid.phasor(rows.quantities)[rows.column]
        kinds = [rows.is_current, rows.kind == "unbalance"]
        middle = np.exp(1j * np.angle(np.select(kinds, [turned, 1], phasor)))
        half_width = np.select(kinds, [share / 2, Unbalance.HALF_SECTOR], np.pi / 2)
        sign = np.where(rows.is_current, 1.0, rows.sign)
        along = (sign * middle.conj())[:, None]
        self.by_use, self.by_other = (along * by_use).real.copy(), (along * by_other).real.copy()
        self.other_sizes = np.abs(self.by_other)
        deviations = flows.deviations(flows.probes)[1:] / 2
        std = np.sqrt(np.mean((self.by_other @ deviations.T) ** 2, axis=1))
        self.sectors = Sectors(middle, half_width, sign, rows.bound, std)


def limit_slopes(by_use: np.ndarray) -> np.ndarray:
    """From slopes in the net demand, those of the worst use in the export and import limits."""
    return np.hstack([np.maximum(-by_use, 0), np.maximum(by_use, 0)])
