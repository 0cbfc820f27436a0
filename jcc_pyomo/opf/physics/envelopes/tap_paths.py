"""Uses of envelopes that are worse than a row's own corner, because they move a tap or capacitor.

Slopes cannot see a step. Just before a regulator steps down, a voltage is higher than at full
export. And a customer who hardly moves a remote voltage can make the regulator step up, which does.

A control steps by what it measures, ``m @ x``. The uses that are worst for a row ``a @ x`` at each
level of that form a path: customers go from the end that lowers it to the end that raises it, in
falling order of ``a_i / abs(m_i)`` on that way. The path passes through the row's own corner, its
peak, and the worst use is there or right beside a step. Each draw's steps are found by bisection.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jcc_networks.control_slopes import control_slopes
from jcc_pyomo.opf.physics.envelopes.corners import corners_of, negligible
from jcc_pyomo.opf.physics.envelopes.near_rows import NearRows
from jcc_pyomo.opf.physics.envelopes.use_flows import Arrays, Injections

#: Rows share a path if it is as bad as their own at so many levels. A control has at most so many.
_LEVELS, _MOST_PATHS = 16, 8
#: A customer whom a control does not see still takes this share of the others' length on a path.
_LEAST_SLOPE = 1e-3


@dataclass(frozen=True, eq=False)
class _Points(Arrays):
    """Power flows, each for one draw at a level of one leg."""

    item: np.ndarray
    level: np.ndarray
    excess: np.ndarray
    #: The part of the excess that the use adds at fixed taps, by its slopes.
    linear: np.ndarray
    taps: np.ndarray


@dataclass(frozen=True, eq=False)
class Legs(Arrays):
    """Halves of paths, each from the level `peak` to the level `end`, which is 0 or 1.

    Customer i goes from ``first[i]`` by ``way[i]`` over the levels from ``start[i]`` on that
    ``length[i]`` covers. `serves` says for which rows a leg is searched.
    """

    first: np.ndarray
    way: np.ndarray
    start: np.ndarray
    length: np.ndarray
    peak: np.ndarray
    end: np.ndarray
    serves: np.ndarray

    @classmethod
    def of(cls, near: NearRows, limits: np.ndarray, excess: np.ndarray) -> Legs | None:
        """The paths of all controls for rows with this excess. None if no use moves one."""
        flows, paths = near.flows, []
        for measured in control_slopes(flows.unused, flows.indexing.devices[flows.use]):
            if (measured * limits).any():
                paths.append(cls._of_control(near, limits, excess, measured))
        if not paths:
            return None
        rising = cls.joined(paths).merged()
        legs = cls.joined([rising, replace(rising, end=0 * rising.end)])
        return legs.take(~np.isclose(legs.peak, legs.end))

    @classmethod
    def _of_control(
        cls, near: NearRows, limits: np.ndarray, excess: np.ndarray, measured: np.ndarray
    ) -> Legs:
        """One control's paths. The row that the others serve worst gets the next one."""
        by_use, first = near.by_use, corners_of(measured < 0, limits)
        way = corners_of(measured >= 0, limits) - first
        length = np.abs(way) * np.maximum(np.abs(measured), _LEAST_SLOPE * np.abs(measured).max())
        length = np.where(way == 0, np.finfo(float).eps, length / length.sum())
        gain = by_use * way / length
        order, start = np.argsort(-gain, axis=1, kind="stable"), np.empty(gain.shape)
        np.put_along_axis(start, order, np.cumsum(length[order], axis=1) - length[order], axis=1)
        peak = (gain > 0) @ length
        levels = np.linspace(0, 1, _LEVELS + 1)[:, None, None]
        uses = first + way * ((levels - start) / length).clip(0, 1)
        own = (uses * by_use).sum(axis=2)

        small, leaders = negligible(near.sectors), list[int]()
        distance = np.abs(np.minimum(excess, 0)) + small
        loss, path = np.full(len(excess), np.inf), np.zeros(len(excess), int)
        leader = int(np.argmin(distance / small))
        while len(leaders) < _MOST_PATHS and loss[leader] > small[leader]:
            on_this = (own - uses[:, leader] @ by_use.T).max(axis=0)
            path[on_this < loss], loss = len(leaders), np.minimum(loss, on_this)
            leaders.append(leader)
            leader = int(np.argmax((loss > small) * loss / distance))
        first, way, length = (np.tile(each, (len(leaders), 1)) for each in (first, way, length))
        serves = path == np.arange(len(leaders))[:, None]
        return cls(first, way, start[leaders], length, peak[leaders], np.ones(len(leaders)), serves)

    def merged(self) -> Legs:
        """One for all paths that visit the same corners, as those of controls in series do."""
        moves = self.way[0] != 0
        order = np.argsort(self.start[:, moves], axis=1)
        before_peak = self.start + self.length / 2 < self.peak[:, None]
        keys = np.hstack([order, self.way[:, moves] > 0, before_peak[:, moves]])
        _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        serves = np.array([self.serves[group == each].any(axis=0) for each in range(len(first))])
        return replace(self.take(first), serves=serves)

    def worst(
        self, near: NearRows, injections: Injections, known: np.ndarray, floor: np.ndarray
    ) -> np.ndarray:
        """With a draw for each leg, the rows' greatest excess that their corners do not show.

        A stretch is halved while its ends have different taps, and it may hold an excess above both
        `floor` and the greatest one `known`. That is at most the excess at either end, plus twice
        what the slopes add from there to the other. It is NaN where a power flow fails.
        """

        def at(item: np.ndarray, level: np.ndarray) -> _Points:
            share = ((level[:, None] - self.start[item]) / self.length[item]).clip(0, 1)
            uses = self.first[item] + self.way[item] * share
            excess, taps = near.excess(uses, injections.take(item))
            excess[~self.serves[item]] = -np.inf
            return _Points(item, level, excess, uses @ near.by_use.T, taps)

        every, small = np.arange(len(self.peak)), negligible(near.sectors)
        new = at(np.tile(every, 2), np.concatenate([self.peak, self.end]))
        left, right = new.take(every), new.take(every + len(every))
        worst, at_peak = np.full(known.shape, -np.inf), left.taps
        while True:
            stepped = (new.taps != at_peak[new.item]).any(axis=1, keepdims=True)
            is_news = stepped | (new.excess > known[new.item] + small / 2)
            raise_to(worst, new.item, np.where(is_news, new.excess, -np.inf))
            added = 2 * (left.linear - right.linear)
            most = np.maximum(right.excess + added.clip(0), left.excess + (-added).clip(0))
            most[(left.taps == right.taps).all(axis=1)] = -np.inf
            greatest = np.maximum(worst, known)[left.item]
            resolved = greatest + small
            # A row that is broken already need not be known better than by its own excess.
            halved = (most > np.maximum(resolved + greatest.clip(0), floor)).any(axis=1)
            settled = np.where(most <= resolved, most, -np.inf)
            raise_to(worst, left.item[~halved], settled[~halved])
            if not halved.any():
                return worst
            left, right = left.take(halved), right.take(halved)
            new = at(left.item, (left.level + right.level) / 2)
            left, right = _Points.joined([left, new]), _Points.joined([new, right])


def raise_to(greatest: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    """``greatest[places] = maximum(greatest[places], values)``, where places may repeat."""
    order = np.argsort(places, kind="stable")
    distinct, starts = np.unique(places[order], return_index=True)
    if len(distinct):
        found = np.maximum.reduceat(values[order], starts)
        greatest[distinct] = np.maximum(greatest[distinct], found)
