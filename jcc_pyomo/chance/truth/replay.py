"""Monte Carlo through a truth: the draws, the loop over them, and the count of violations."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jcc_pyomo import deadline
from jcc_pyomo.chance.distributions import Discrete, Distribution
from jcc_pyomo.chance.truth.importance import DesignPointMixture
from jcc_pyomo.chance.truth.protocol import TruthCertificate
from jcc_pyomo.risk.certificate import ROUNDING, binomial_upper
from jcc_pyomo.risk.sampling import chunk_sizes

#: Numbers in one array of draws by rows; it bounds the memory of every replay.
_CHUNK = 1_000_000
#: The violations that weighted draws must be worth for their variance to be trusted.
_FEWEST_WEIGHTED = 100

#: From draws of shape (n, entries) to each row's excess over its limit, of shape (n, rows).
Excess = Callable[[np.ndarray], np.ndarray]


def spans_of(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Where each constraint's rows are, when all stand side by side."""
    ends = pairwise(np.cumsum([0, *sizes.values()]).tolist())
    return {name: slice(*pair) for name, pair in zip(sizes, ends, strict=True)}


def chunks(
    source: Distribution | np.ndarray, n: int, rng: np.random.Generator, width: int
) -> Iterator[np.ndarray]:
    """n draws of a distribution, or the first n rows of an array, in pieces of bounded size."""
    size = max(_CHUNK // width, 256)
    for first in range(0, n, size):
        deadline.check()
        if isinstance(source, np.ndarray):
            yield source[first : min(first + size, n)]
        else:
            yield source.sample(min(size, n - first), rng)


@dataclass(frozen=True, eq=False)
class Draws:
    """n draws of a distribution, or the first n rows of an array of samples.

    Each has a weight, which is 1 on average. With `weights`, the rows are a whole distribution,
    and a risk is an exact sum over them.
    """

    source: Distribution | np.ndarray | DesignPointMixture
    n: int
    rng: np.random.Generator
    weights: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        source: Distribution | np.ndarray,
        n: int,
        rng: np.random.Generator,
        repeatable: bool = True,
    ) -> Draws:
        """At most n. A `Discrete` gives each point once, if the truth is `repeatable`."""
        if isinstance(source, Discrete) and repeatable and len(source.points) <= n:
            n = len(source.points)
            weights = np.ones(n) if source.equally_likely else n * source.probabilities
            return cls(source.points, n, rng, weights)
        return cls(source, min(n, len(source)) if isinstance(source, np.ndarray) else n, rng)

    @property
    def exact(self) -> bool:
        """Whether there is no sampling error."""
        return self.weights is not None

    def weighted(self, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The draws in `chunks`, with their weights."""
        if isinstance(self.source, DesignPointMixture):
            for size in chunk_sizes(self.n, width):
                yield self.source.weighted_sample(size, self.rng)
            return
        first = 0
        for draws in chunks(self.source, self.n, self.rng, width):
            if self.weights is None:
                yield draws, np.ones(len(draws))
            else:
                yield draws, self.weights[first : first + len(draws)]
            first += len(draws)


class Batch(NamedTuple):
    """Draws, their weights, and each row's excess in each."""

    draws: np.ndarray
    weights: np.ndarray
    excess: np.ndarray


def replay(
    excess: Excess,
    draws: Draws,
    width: int,
    thinning: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Iterator[Batch]:
    """Put draws through a truth. `width` is the most numbers that are held for one draw.

    `thinning` gives a factor on each draw's weight. Draws with the factor 0 are not evaluated.
    """
    for points, weights in draws.weighted(width):
        if thinning is not None:
            factor = thinning(points)
            points, weights = points[factor > 0], (weights * factor)[factor > 0]
        if len(points):
            yield Batch(points, weights, excess(points))


def violates(excess: np.ndarray) -> np.ndarray:
    """Which draws break some row, or have no answer."""
    return ~(excess.max(axis=1, initial=0) <= 0)


def binomial_lower(violations: int, draws: int, confidence: float) -> float:
    """The one-sided Clopper-Pearson bound from below."""
    return 1 - binomial_upper(draws - violations, draws, confidence)


class Tally:
    """The violations of one joint constraint in the draws of a replay.

    Attributes
    ----------
    violations, diverged : int
        The draws that violate it, and those of them that had no answer.
    weight : float
    row_weight : ndarray
        The total weight of the violations, and the same for each row.
    """

    def __init__(self, rows: int) -> None:
        self.violations = self.diverged = 0
        self._squares = 0.0
        self.weight, self.row_weight = 0.0, np.zeros(rows)

    def add(self, excess: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Count excesses of shape (draws, rows). Returns which draws violate."""
        failed = violates(excess)
        self.violations += int(failed.sum())
        self.diverged += int(np.isnan(excess[failed]).any(axis=1).sum())
        self.weight += float(weights[failed].sum())
        self._squares += float(weights[failed] @ weights[failed])
        self.row_weight += weights[failed] @ ~(excess[failed] <= 0)
        return failed

    def weighted_bound(self, draws: int, confidence: float) -> float:
        """A bound from weighted draws: the binomial one, for as many violations as they are worth.

        That is k = (sum of weights)^2 / (sum of squares), after Korn and Graubard. With few, the
        heaviest draws may be yet unseen, and nothing is shown.
        """
        worth = self.weight**2 / self._squares if self._squares else 0
        if worth < _FEWEST_WEIGHTED:
            return 1.0
        return binomial_upper(math.ceil(worth), math.floor(worth * draws / self.weight), confidence)

    def certificate(
        self,
        epsilon: float,
        confidence: float,
        draws: int,
        exact: bool = False,
        upper: float | None = None,
    ) -> TruthCertificate:
        """By the binomial bound, unless the draws are `exact` or another `upper` bound is known."""
        risk = lower = min(max(self.weight / draws, 0.0), 1.0)
        if upper is None:
            upper = risk if exact else binomial_upper(self.violations, draws, confidence)
        if not exact:
            lower = min(binomial_lower(self.violations, draws, confidence), risk)
        holds = upper <= epsilon * (1 + ROUNDING)
        note = f"{self.diverged} of {draws} draws had no solution, and count as violations."
        return TruthCertificate(
            epsilon=epsilon,
            estimate=risk,
            upper=min(max(upper, risk), 1.0),
            lower=lower,
            confidence=confidence,
            draws=draws,
            kind="none" if not holds else "exact" if exact else "confidence",
            rows=range(len(self.row_weight)),
            row_risk=np.clip(self.row_weight / draws, 0, 1),
            note=note if self.diverged else "",
            violations=self.violations,
            diverged=self.diverged,
        )


def tallies(batches: Iterable[Batch], spans: Mapping[str, slice]) -> dict[str, Tally]:
    """Each constraint's violations in a replay."""
    found = {name: Tally(span.stop - span.start) for name, span in spans.items()}
    for batch in batches:
        for name, span in spans.items():
            found[name].add(batch.excess[:, span], batch.weights)
    return found
