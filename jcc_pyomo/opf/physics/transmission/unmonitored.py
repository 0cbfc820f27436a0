"""The limits outside the model: which of them to monitor next, and the risk that they add."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jcc_pyomo.chance import Discrete, Empirical
from jcc_pyomo.chance.distributions.covariance import whiten
from jcc_pyomo.opf.model.indexing import TOLERANCE
from jcc_pyomo.opf.physics.transmission.limit_sets import LimitSet
from jcc_pyomo.opf.physics.transmission.schedule import UnitSchedule
from jcc_pyomo.risk.tails import NORMAL

#: A limit is monitored when it is within this many standard deviations: a normal tail of 3e-7.
_NEAR = 5.0
#: Any other distribution is judged by so many draws, among which a normal one goes about this far.
_DRAWS, _NORMAL_EXTREME = 2000, 4.0
#: A standard deviation in MW that is only rounding.
_NO_SPREAD = 1e-6
#: The share of a limit added to its standard deviation for that test, as the solution will move.
_DRIFT = 0.004
#: The fewest limits of a set that may join in one pass. The first pass overloads many in vain.
_BATCH = 40
#: Beyond this many standard deviations a normal tail is 0 in floating point.
_UNDERFLOW = 39.0
#: Entries in one array of values by draws.
_CHUNK = 2**22


def points_of(law: Any) -> np.ndarray | None:
    """The points of a distribution whose certificate is a count over them."""
    if isinstance(law, Empirical):
        return law.samples
    return law.points if isinstance(law, Discrete) else None


def _reach(law: Any) -> float:
    """The margin, in standard deviations, below which a limit is near."""
    if law.knowledge == "moments":  # no limit is far enough away for its risk to vanish
        return math.inf
    if law.tail is not None:
        return _NEAR
    # Real errors go further than normal ones, and each limit that they find costs another solve.
    draws = law.tuning_sample(_DRAWS, np.random.default_rng(0))
    furthest = np.abs(draws - law.mean).max(axis=0) / np.maximum(draws.std(axis=0), _NO_SPREAD)
    return _NEAR * max(furthest.max() / _NORMAL_EXTREME, 1.0)


class UnmonitoredLimits:
    """The limits that are not in the model, at one solution.

    Attributes
    ----------
    sets : list of LimitSet
        The methods that monitor further limits replace them.
    """

    def __init__(self, sets: Sequence[LimitSet], schedule: UnitSchedule, law: Any) -> None:
        self.sets, self._schedule, self._law = list(sets), schedule, law
        steps = range(len(schedule.flows))
        self._loadings = [whiten(law.covariance, schedule.loadings(t)) for t in steps]

    def monitor_near(self, least: float = 0.0) -> float:
        """Monitor each element's nearest limit, if it is near.

        So is another of its limits that has less than `least` standard deviations of margin.
        Returns the least margin that an unmonitored limit had, in standard deviations.
        """
        reach, smallest = _reach(self._law), math.inf
        for number, limits in enumerate(self.sets):
            scale, each = limits.scale[:, None], np.arange(len(limits.index))
            nearest, outside, worst = np.full((3, len(each)), np.inf)
            chosen = np.zeros(len(each), int)
            for numbers, margin, std in self._margins(limits):
                z, free = margin / (std + _DRIFT * scale), limits.unmonitored(numbers)
                worst = np.fmin(worst, np.where(free, margin / std, np.inf).min(axis=1))
                nearest = np.fmin(nearest, z.min(axis=1))
                z[~free] = np.inf
                best = z.argmin(axis=1)
                chosen = np.where(z[each, best] < outside, numbers[each, best], chosen)
                outside = np.fmin(outside, z[each, best])
            # An element's other outages are mostly violated only together with its worst one.
            near = np.flatnonzero((worst < least) | ((outside < reach) & (outside <= nearest)))
            near = near[np.argsort(outside[near])][: max(_BATCH, len(limits.monitored))]
            self.sets[number] = limits.monitoring(chosen[near])
            smallest = min(smallest, float(worst.min()))
        return smallest

    def summed_risk(self, group: str) -> float:
        """Boole's bound on a group's unmonitored limits, for a distribution with a known tail."""
        total, tail = 0.0, self._law.tail
        for limits in (each for each in self.sets if each.group == group):
            for numbers, margin, std in self._margins(limits):
                z = margin / std
                counts = limits.unmonitored(numbers) & ((z < _UNDERFLOW) | (tail is not NORMAL))
                total += float(tail.sf(z[counts]).sum())
        return total

    def monitor_violated(self, group: str, n: int, rng: np.random.Generator) -> tuple[int, int]:
        """Monitor the worst limit of each draw that violates only unmonitored ones.

        Returns the number of such draws, and of all: n, or the points of a law made of points.
        """
        own = {i: limits for i, limits in enumerate(self.sets) if limits.group == group}
        size, points = len(self._loadings[0]), points_of(self._law)
        monitored = [limits.monitored_rows(size) for limits in own.values()]
        n, count, step = n if points is None else len(points), 0, max(_CHUNK // size, 1)
        for first in range(0, n, step):
            part = slice(first, min(first + step, n))
            draws = self._law.sample(part.stop - first, rng) if points is None else points[part]
            flows = [values for values, _ in self._schedule.solve(self._schedule.outcomes(draws))]
            safe = ~np.isnan(flows).any(axis=(0, 1))
            for matrix, limit in monitored:
                allowed = (limit + TOLERANCE * np.maximum(np.abs(limit), 1))[:, None]
                safe &= np.all([matrix @ values <= allowed for values in flows], axis=(0, 1))
            failed = np.zeros(safe.sum(), dtype=bool)
            for values in flows if safe.any() else ():
                for i, limits in own.items():
                    excess, rows = limits.worst_unmonitored(values[:, safe])
                    failed |= excess > TOLERANCE
                    self.sets[i] = self.sets[i].monitoring(rows[excess > TOLERANCE])
            count += int(failed.sum())
        return count, n

    def _margins(self, limits: LimitSet) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each step's margins, with a solver's tolerance, and standard deviations above 0."""
        for (mean, _), loadings in zip(self._schedule.at_mean, self._loadings, strict=True):
            for numbers, margin, std in limits.margins(mean, loadings):
                yield numbers, margin + TOLERANCE * limits.scale[:, None], np.maximum(std, 1e-12)
