"""The linear relaxation of the choice of points to discard (Luedtke, Ahmed and Nemhauser).

Sort a row's points, worst first. Its safety factor is a staircase in the number that it discards.
With y_l for taking step l, of height h_l, and d_s for discarding point s:

    safety factor >= top - sum(h_l * y_l),    y_(l+1) <= y_l,
    y_l <= d_s for the points s on step l,    sum(mass_s * d_s) <= budget.

With whole y that is exact, and with y in [0, 1] it is very close where many points may go.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jcc_pyomo.chance.compile.rows import PAD
from jcc_pyomo.chance.engine.tightening import LimitShift, Tightening
from jcc_pyomo.chance.matrices import entries
from jcc_pyomo.chance.methods.optimal.allocation import LOOSE
from jcc_pyomo.chance.methods.optimal.points import PointAllocation
from jcc_solvers import Extension

#: The most steps, and pairs of a row and a point, in one relaxation: it then takes under a second.
_MAX_STEPS, _MAX_PAIRS = 640, 12_000
#: Steps a row on a sample. Finer ones would only fit its noise.
_SAMPLE_STEPS = 16
#: A narrow window on a sample is this many times smaller than the budget.
_NARROWING = 4


@dataclass(frozen=True, eq=False)
class Window:
    """Each row discards from `least` to `most` of its worst points."""

    least: np.ndarray
    most: np.ndarray

    def split(self, row: int, count: int) -> tuple[Window, Window]:
        """The windows in which this row discards fewer than `count` points, and at least those."""
        least, most = self.least.copy(), self.most.copy()
        least[row], most[row] = count, count - 1
        return replace(self, most=most), replace(self, least=least)


class Staircase:
    """Writes the relaxation of one joint constraint, near w, into a `Tightening` of its own.

    Attributes
    ----------
    complete : bool
        Whether nothing has been left out so far, so that it is a relaxation of the constraint.
    """

    def __init__(self, allocation: PointAllocation, tightening: Tightening) -> None:
        self.allocation, self.tightening = allocation, tightening
        self.tails, self._mass = allocation.tails(allocation.w), allocation.mass
        tightening.pad, tightening.tolerance = 0.0, (LOOSE if allocation.varies else PAD)
        self.complete = allocation.exact and not allocation.varies
        # Rows get their steps once a solution has violated them.
        self._stepped = self.tails.beyond(allocation.rows.values(allocation.w).z_scores)[:, 0]
        self._stepped |= len(self._stepped) * _SAMPLE_STEPS <= _MAX_STEPS
        self._forced = np.zeros(len(self._mass), dtype=bool)
        self._points = self._columns = np.zeros(0, dtype=int)

    def root(self, *, narrow: bool) -> Window:
        """All that each row can discard; if that is much, a window about what it discards now."""
        tails, n = self.tails, max(int(self._stepped.sum()), 1)
        whole = Window(*(np.full(len(tails.index), end) for end in (0, tails.z.shape[1] - 1)))
        size = max((_MAX_STEPS if narrow else _MAX_PAIRS) // n, 2)
        if narrow and not self.allocation.exact:
            size = max(min(_MAX_PAIRS // n, tails.z.shape[1] // _NARROWING), 2)
        if size >= tails.z.shape[1] - 1:
            return whole
        self.complete = False
        least = np.maximum(np.argmin(self.allocation.discarded[tails.point], axis=1) - size // 2, 0)
        return Window(least, np.minimum(least + size, whole.most))

    def aim(self, window: Window) -> bool:
        """Set the tightening to the relaxation within a window. False if that is empty."""
        tails, rank = self.tails, np.arange(self.tails.z.shape[1])
        self._forced = np.zeros(len(self._mass), dtype=bool)
        self._forced[tails.point[rank < window.least[:, None]]] = True
        left = self.allocation.budget - self._mass @ self._forced
        if left < 0:
            return False
        spent = np.cumsum((self._mass * ~self._forced)[tails.point], axis=1)
        most = np.minimum(window.most, (spent <= left).sum(axis=1))
        k = self.allocation.multipliers.copy()
        k[tails.index] = tails.z[np.arange(len(most)), most]
        self.tightening.aim(k)
        self.tightening.shift_limits = None
        self._points = self._columns = np.zeros(0, dtype=int)
        top = tails.z[np.arange(len(most)), window.least]
        if len(lines := np.flatnonzero(self._stepped & (top > k[tails.index]))):
            ends = [self._steps(i, window.least[i], most[i], len(lines)) for i in lines.tolist()]
            model = self._model(lines, ends, left)
            index = tails.index[lines]
            self.tightening.include(index)
            shift = LimitShift(index, np.arange(len(lines)), tails.std[lines], model)
            self.tightening.shift_limits = shift
        return True

    def _steps(self, line: int, least: int, most: int, lines: int) -> np.ndarray:
        """The numbers of discarded points at which one row's steps begin and end."""
        z = self.tails.z[line, least : most + 1]
        ends = np.append(0, 1 + np.flatnonzero(np.diff(z) < 0))
        allowed = max(_MAX_STEPS // lines, 2)
        if not self.allocation.exact:
            allowed = min(allowed, _SAMPLE_STEPS)
        if len(ends) > allowed + 1:
            # Even in risk and height together: fine in the far tail, and across a gap in the law.
            along = np.sqrt(ends / ends[-1]) + (z[0] - z[ends]) / (z[0] - z[-1]) / 2
            ends = ends[np.unique(np.searchsorted(along, np.linspace(0, along[-1], allowed + 1)))]
            self.complete = False
        return least + ends

    def _model(self, lines: np.ndarray, ends: list[np.ndarray], left: float) -> Extension:
        """The constraints over the weights, each row's rise above its lowest step, y, and d."""
        tails, n = self.tails, len(lines)
        pairs = list(zip(lines, ends, strict=True))
        height = np.concatenate([-np.diff(tails.z[i, own]) for i, own in pairs])
        owner = np.repeat(np.arange(n), [len(own) - 1 for own in ends])
        steps = len(owner)
        point = np.concatenate([tails.point[i, own[0] : own[-1]] for i, own in pairs])
        step = np.repeat(np.arange(steps), np.concatenate([np.diff(own) for own in ends]))
        point, step = point[~self._forced[point]], step[~self._forced[point]]

        # Points that lie on the same steps share a d. Sums of random tags tell the sets apart.
        self._points, which = np.unique(point, return_inverse=True)
        tags = np.random.default_rng(0).integers(2**40, size=steps)
        kinds, kind = np.unique(np.bincount(which, tags[step]), return_inverse=True)
        link_kind, link_step = np.divmod(np.unique(kind[which] * steps + step), steps)
        mass = np.bincount(kind, self._mass[self._points], len(kinds))
        self._columns = n + steps + kind

        y, d, chain = n + np.arange(steps), n + steps, np.flatnonzero(np.diff(owner) == 0)
        after = n + np.arange(len(chain))
        links = n + len(chain) + np.arange(len(link_step))
        last, unit = n + len(chain) + len(links), self.allocation.rows.epsilon
        triplets: list[tuple[np.ndarray, np.ndarray, np.ndarray | float]] = [
            (np.arange(n), np.arange(n), -1.0),
            (owner, y, -height),
            (after, y[chain + 1], 1.0),
            (after, y[chain], -1.0),
            (links, y[link_step], 1.0),
            (links, d + link_kind, -1.0),
            (np.full(len(kinds), last), d + np.arange(len(kinds)), mass / unit),
        ]
        row, column, value = map(
            np.concatenate, zip(*(np.broadcast_arrays(*each) for each in triplets), strict=True)
        )
        width, size = self.allocation.rows.width, d + len(kinds)
        rise = np.bincount(owner, height)
        return Extension(
            entries((last + 1, width + size), row, width + column, value),
            np.concatenate([-rise, np.zeros(last - n), [left / unit]]),
            aux_lower=np.zeros(size),
            aux_upper=np.concatenate([rise, np.ones(size - n)]),
        )

    def add_violated_rows(self, w: np.ndarray) -> bool:
        """Give steps to the rows that w violates and that had none; False if there are none."""
        new = self._beyond(w)[:, 0] & ~self._stepped
        self._stepped |= new
        return bool(new.any())

    def _beyond(self, w: np.ndarray) -> np.ndarray:
        return self.tails.beyond(self.allocation.rows.values(w).z_scores)

    def discarded(self, aux: np.ndarray) -> np.ndarray:
        """How much of each point the last relaxation discarded."""
        share = self._forced.astype(float)
        share[self._points] = aux[self._columns]
        return share

    def branching(self, w: np.ndarray, discarded: np.ndarray) -> tuple[float, int, int]:
        """The most risk that a row takes and was not charged for, that row, and its violations."""
        beyond = self._beyond(w)
        if self._mass[np.unique(self.tails.point[beyond])].sum() <= self.allocation.budget:
            return 0.0, 0, 0
        free = ((self._mass * (1 - discarded))[self.tails.point] * beyond).sum(axis=1)
        row = int(free.argmax())
        return float(free[row]) / self.allocation.rows.epsilon, row, int(beyond[row].sum())
