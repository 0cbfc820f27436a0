"""The master problem for elliptical laws: safety factors as variables, under cuts on the risk.

Parallel rows form a group with one safety factor, as only the nearest of them can count. Write e_g
for group g's risk and F(e) for the joint risk. F is close to linear in e where groups are
independent, and close to their maximum where they move together, so a few tangent planes
``exposure @ e <= budget`` describe ``F <= epsilon`` well. Each group gets two auxiliary variables:
u_g, its safety factor beyond the present z_g, and e_g, bounded below by tangents of the tail at
z_g + u_g. Where a row's standard deviation depends on the variables, its product with u_g is
linearised, and the cuts carry a term for the change in the rows' correlations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jcc_pyomo.chance.distributions.covariance import colour
from jcc_pyomo.chance.engine.row_generation import ConstraintPart
from jcc_pyomo.chance.engine.tightening import LimitShift, Tightening
from jcc_pyomo.chance.matrices import assemble, beside, entries, weigh
from jcc_pyomo.risk.tails import Tail
from jcc_pyomo.risk.union import Slopes
from jcc_solvers import Extension

#: Where a tail gets tangents, as factors on the present risk. Their logarithms are a quarter apart
#: nearby, and each gap is twice the last.
_OFFSETS = (2 ** np.arange(6) - 1) / 4
_TANGENTS = np.exp(np.union1d(-_OFFSETS, _OFFSETS))
#: Rows that hold less than this share of epsilon between them are treated as holding that much.
_FLOOR = 1e-3
#: Risk that a linearisation may leave out of account, in epsilons: a certificate's margin.
_UNPLANNED = 0.02
#: The cuts that are handed on to the next solve: about all those of one long search.
_KEPT_CUTS = 40


@dataclass(eq=False)
class _Cut:
    """``exposure @ e[index] + turn @ (weights - w) <= budget``."""

    index: np.ndarray
    exposure: np.ndarray
    turn: np.ndarray
    w: np.ndarray
    budget: float


@dataclass(frozen=True, eq=False)
class Learned:
    """What a search has learnt of the joint risk. It stays true if only the limits move."""

    cuts: Sequence[_Cut]
    exposed: np.ndarray


class Master:
    """A model of one joint constraint near a solution, which `aim` writes into its `Tightening`."""

    def __init__(self, tightening: Tightening, tail: Tail) -> None:
        self.tightening, self.rows, self.tail = tightening, tightening.rows, tail
        n = len(self.rows)
        self.epsilon = self.rows.epsilon
        extremes = [min(self.epsilon, 0.5), _FLOOR * self.epsilon / max(n, 1)]
        self.z_least, self.z_most = tail.isf(extremes)
        #: The linearisation: each row's group, that group's z, and the row's standard deviation.
        self.group, self.centre, self.std = np.arange(n), np.full(n, self.z_least), np.zeros(n)
        #: The rows that some cut involves.
        self.exposed = np.zeros(n, dtype=bool)
        self._cuts: list[_Cut] = []

    @property
    def learned(self) -> Learned:
        """The cuts, for the next solve of nearly the same rows."""
        return Learned(self._cuts[-_KEPT_CUTS:], self.exposed)

    def recall(self, learned: Learned) -> None:
        """Start from the cuts of an earlier solve."""
        self._cuts, self.exposed = list(learned.cuts), learned.exposed.copy()

    def linearise(self, group: np.ndarray, z: np.ndarray, std: np.ndarray) -> None:
        """Centre the model on a new solution. A row whose group has no z, NaN, keeps its last."""
        self.centre = np.where(np.isnan(z), self.centre, np.clip(z, self.z_least, self.z_most))
        self.group, self.std = group, std

    def add_cut(
        self, w: np.ndarray, index: np.ndarray, z: np.ndarray, slopes: Slopes, risk: np.ndarray
    ) -> None:
        """Add the tangent plane where the rows in `index` are at z, and all rows have `risk`."""
        c, turn = self.rows.coefficients, np.zeros(len(w))
        if slopes.turn is not None:
            by_entry = colour(self.rows.law.covariance, slopes.turn)
            by_entry /= self.rows.values(w).std[index, None]
            by_column = weigh(c.random[index], c.with_sums(by_entry), c.column)
            turn[: len(c.column)] = by_column.sum(axis=0)
            turn *= self.rows.varying
        budget = max(slopes.exposure @ self.tail.sf(z) + self.epsilon - slopes.risk, 0.0)
        # F is not exactly convex, so older cuts are lifted where they would hide this point.
        on_boundary = risk * self.epsilon / slopes.risk
        for cut in self._cuts:
            hidden = cut.exposure @ on_boundary[cut.index] + cut.turn @ (w - cut.w)
            cut.budget = max(cut.budget, hidden - slopes.error)
        exposed = slopes.exposure > 0
        self._cuts.append(_Cut(index[exposed], slopes.exposure[exposed], turn, w, budget))
        self.exposed[index[exposed]] = True

    def aim(self, level: float, *, elastic: bool = False) -> None:
        """Set the tightening to the model's ``joint risk <= level * epsilon``.

        An `elastic` model minimises the risk beyond that, in place of the cost.
        """
        least = float(self.tail.isf(min(level * self.epsilon, 0.5)))
        scaled = self.tail.isf(np.minimum(level * self.tail.sf(self.centre), 0.5))
        modelled = (np.bincount(self.group, self.exposed & (self.std > 0)) > 0)[self.group]
        # A row that no cut involves may come as close as a row on its own, and is then noticed.
        z = np.where(modelled | (self.std == 0), scaled, least)
        self.tightening.aim(z)
        self.tightening.shift_limits = None
        if len(index := np.flatnonzero(modelled)):
            _, first, column = np.unique(self.group[index], return_index=True, return_inverse=True)
            self.tightening.include(index[self.exposed[index]])
            model = self._risk_model(index[first], z[index[first]], least, level)
            model = _elastic(model, len(self._cuts)) if elastic else model
            self.tightening.shift_limits = LimitShift(index, column, self.std[index], model)

    def correct(self, part: ConstraintPart) -> bool:
        """If the linearised products misled, fix the safety factors that the master chose.

        A row whose standard deviation changed much has another safety factor than planned. Solving
        again with the planned ones gives a solution with the planned risk, and its true cost.
        """
        shift = self.tightening.shift_limits
        if shift is None or not self.rows.variance_varies.any():
            return False
        index = shift.index
        planned = self.tightening.k[index] + part.aux[shift.column]
        z = self.rows.values(part.w).z_scores[index]
        unplanned = np.zeros(shift.column.max() + 1)
        np.maximum.at(unplanned, shift.column, self.tail.sf(z) - self.tail.sf(planned))
        if unplanned.sum() <= _UNPLANNED * self.epsilon:
            return False
        k = self.tightening.k.copy()
        k[index] = planned
        self.tightening.aim(k)
        self.tightening.shift_limits = None
        return True

    def _risk_model(
        self, index: np.ndarray, z: np.ndarray, least: float, level: float
    ) -> Extension:
        """The tangents and the cuts, over the weights, then u, then e. `index` leads the groups."""
        n, width, epsilon = len(index), self.rows.width, self.epsilon
        present = self.tail.sf(z)
        unit = np.sqrt(present * level * epsilon)  # of e: it scales tangents and cuts tolerably
        grid = present[:, None] * _TANGENTS
        # Nearly flat tangents say little, and make an active-set solver cycle.
        useful = (_TANGENTS >= 1) | (grid > 0.03 * level * epsilon / n)
        row, column = np.nonzero(useful & (grid <= min(4 * max(level, 1) * epsilon, 0.5)))
        risk, touch = grid[row, column], self.tail.isf(grid[row, column])
        slope = self.tail.pdf(touch) / unit[row]
        # e_g >= risk - slope * (z_g + u_g - touch)
        tangents = entries(
            (len(row), 2 * n),
            np.arange(2 * len(row)) % len(row),
            np.concatenate([row, n + row]),
            np.concatenate([-slope, -np.ones(len(row))]),
        )
        cuts, groups = self._cuts, len(self.group)
        exposure = np.array([np.bincount(self.group[c.index], c.exposure, groups) for c in cuts])
        turns = np.array([cut.turn for cut in cuts]) * (level / epsilon)
        budgets = np.array([cut.budget + cut.turn @ cut.w for cut in cuts]) * level / epsilon
        blocks = [
            (0, width, tangents),
            (len(row), 0, turns),
            (len(row), width + n, exposure[:, self.group[index]] * (unit / epsilon)),
        ]
        return Extension(
            assemble((len(row) + len(budgets), width + 2 * n), blocks),
            np.concatenate([slope * (z[row] - touch) - risk / unit[row], budgets]),
            aux_lower=np.concatenate([least - z, np.zeros(n)]),
            aux_upper=np.full(2 * n, np.inf),
        )


def _elastic(model: Extension, cuts: int) -> Extension:
    """The model with one more variable, by which its last rows may be exceeded, as its cost."""
    excess = -1.0 * (np.arange(len(model.upper)) >= len(model.upper) - cuts)
    return Extension(
        beside(model.matrix, excess[:, None]),
        model.upper,
        aux_lower=np.append(model.aux_lower, 0.0),
        aux_upper=np.append(model.aux_upper, np.inf),
        aux_cost=np.append(np.zeros(len(model.aux_lower)), 1.0),
    )
