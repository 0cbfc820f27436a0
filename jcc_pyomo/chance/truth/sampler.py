"""Spends draws on one truth: pilot samples to choose a solution, and others to certify it."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from jcc_pyomo import deadline
from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.distributions import Discrete, Empirical, Gaussian, Law
from jcc_pyomo.chance.single_solve import SolveSettings
from jcc_pyomo.chance.truth.base import BaseTruth
from jcc_pyomo.chance.truth.bound import Design
from jcc_pyomo.chance.truth.control import Strata
from jcc_pyomo.chance.truth.importance import YIELD, DesignPointMixture
from jcc_pyomo.chance.truth.replay import Batch, Draws, replay, spans_of
from jcc_pyomo.risk.certificate import draws_for, fewest_draws

# Sizes are given as the violations that a sample holds at a risk of epsilon. With k of them, a risk
# is known to 1 / sqrt(k) of itself.

#: The smallest certificate, and the largest at the default precision.
_SMALLEST, _LARGEST = 25, 3200
#: A stratified certificate may be so many times as large, as the truth sees few of its draws.
_STRATIFIED = 3
#: The sample on which the affine rows stand in for a distribution that has no closed form.
_REFERENCE = 6400
#: The most draws of a pilot and of a certificate, and the most numbers in the reference sample.
_MOST_PILOT, _MOST_CERTIFYING, _MOST_NUMBERS = 2_500_000, 40_000_000, 20_000_000
#: Below this epsilon, a Gaussian is drawn by importance sampling.
_RARE = 1e-4
#: The shares of the calls, or the time, that are left: for a pilot, for the certificate that a
#: risk is aimed by, and for the largest certificate. The rest is for another attempt.
_PILOT_SHARE, _PLANNED_SHARE, _CERTIFYING_SHARE = 0.08, 0.6, 0.75
#: Each test on held-out samples takes at most one in so many of the calls.
_TESTS = 18
#: With less than this share of its draws, a certificate leaves a sixth of epsilon unused.
_FEW = 1 / 8
#: What it costs to make a draw and place it, as a share of what the truth takes for one.
_SORTING = 0.1
#: Under a time limit, the seconds between two looks at the clock, and the draws that are timed
#: first: in drawing, and in the truth.
_GLANCE_SECONDS, _TIMED_SAMPLE, _TIMED_DRAWS = 0.1, 1000, 64
#: Keeps the loop's streams of draws apart from those of methods and of validation.
_STREAM = 0x7275
PILOT, REFERENCE, UNSORTED, SORTED, CONTROL = range(5)


class TruthSampler:
    """The draws of one solve for one truth, within its cap on calls and the time limit.

    Attributes
    ----------
    law : Distribution
    paired : bool
        Whether the affine rows take the same draws as the truth.
    exact, held_out : bool
        Whether every point of the distribution is evaluated, and whether it is known by samples.
    weighted : bool
        Whether the draws are by importance sampling.
    """

    def __init__(
        self, truth: BaseTruth, constraints: Sequence[Rows], settings: SolveSettings
    ) -> None:
        self.truth, self.settings = truth, settings
        self.law: Law = truth.distribution or constraints[0].law
        self.paired, self.held_out = truth.distribution is None, isinstance(self.law, Empirical)
        self.constraints = {rows.name: rows for rows in constraints}
        self.spans = spans_of({rows.name: len(rows) for rows in constraints})
        self.epsilon = {rows.name: rows.epsilon for rows in constraints}
        self._rows, self._least = sum(map(len, constraints)), min(self.epsilon.values())
        self._calls, self._seconds, self._draw_seconds = 0, 0.0, 0.0
        free = isinstance(self.law, Gaussian) and math.isinf(truth.max_calls)
        self.weighted = free and self._least < _RARE
        #: The plain draws that each of these is worth. Sizes and designs count those.
        self.worth = YIELD / self._least if self.weighted else 1
        #: Whether the time left allowed the planned certificate only few of its draws.
        self.was_cut_short = False
        self._refuse_too_few_draws()

    @property
    def exact(self) -> bool:
        """See the class."""
        points = len(self.law.points) if isinstance(self.law, Discrete) else math.inf
        return self.truth.repeatable and points < _PILOT_SHARE * self.truth.max_calls

    @property
    def share_used(self) -> float:
        """The share of the cap on calls that is spent."""
        return (self._calls + self.truth.spare_calls) / self.truth.max_calls

    @property
    def is_spent(self) -> bool:
        """Whether another pilot would leave too few calls for any certificate."""
        left = (1 - self.share_used) * self.truth.max_calls
        if self.exact or self.held_out:
            return self.share_used > 1 - 4 * _PILOT_SHARE
        return left < 2 * fewest_draws(self._least, self.settings.confidence)

    @property
    def has_more(self) -> bool:
        """Whether a larger pilot is to be had."""
        return math.isinf(self.truth.max_calls) and not (self.exact or self.held_out)

    def stream(self, *use: int) -> tuple[int, ...]:
        """The stream of random numbers for one use. No two uses share one."""
        return self.settings.seed, _STREAM, *use

    def largest(self) -> float:
        """The draws of the largest certificate: what the precision asks for, within a limit."""
        precision, effort = self.settings.precision, self.truth.effort
        asked = 2 * draws_for(self._least, precision, self.settings.confidence)
        most = _LARGEST * max(0.01 / precision, 1) / self._least
        most = np.clip(_MOST_NUMBERS / 2 / self.law.dimension, most, effort * most)
        return min(asked, float(most), self.worth * _MOST_CERTIFYING)

    @cached_property
    def reference(self) -> Law:
        """The distribution, in a form in which the affine rows' quantiles and risks are cheap."""
        if self.law.tail is not None:
            return self.law
        n = min(2 * self.largest(), _REFERENCE / self._least, _MOST_NUMBERS / self.law.dimension)
        n = min(n, 2 * self._in_time(_PILOT_SHARE, drawn=1, evaluated=0))
        return Discrete(self.law.sample(math.ceil(n), self._rng(REFERENCE)))

    def pilot(self, wanted: float, strata: Strata | None) -> tuple[Draws, Iterator[Batch]]:
        """The same draws in every round: as many as are `wanted`, if they can be afforded."""
        evaluated = 1 if strata is None else 2 * strata.share
        if self.weighted:
            draws = self._weighted(min(wanted, self._affordable(_PILOT_SHARE)), PILOT)
        elif self.exact:
            draws = Draws.of(self.law, _MOST_PILOT, self._rng(PILOT))
        elif isinstance(self.law, Empirical):
            n = math.ceil(min(self._affordable(_PILOT_SHARE), _MOST_PILOT))
            draws = Draws.of(self.law.tuning, n, self._rng(PILOT))
        else:
            affordable = self._affordable(_PILOT_SHARE, evaluated=evaluated)
            n = math.ceil(min(wanted, affordable, _MOST_PILOT))
            draws = Draws(self._pilot_source(n), n, self._rng(PILOT))
        thinning = None if strata is None else strata.thinning
        return draws, replay(self._excess, draws, self._width(evaluated), thinning)

    def _pilot_source(self, n: int) -> Law | np.ndarray:
        """The reference sample, where a pilot needs one anyway: it saves drawing again."""
        if self.paired and self.law.tail is None and n > _FEW * self.largest() / 2:
            points = cast(Discrete, self.reference).points
            return points if len(points) >= n else self.law
        return self.law

    def planned_design(self, strata: Strata | None) -> Design:
        """The certificate to aim a risk by."""
        n = self._sizes(_PLANNED_SHARE, strata)[-1]
        free = self.has_more and not self.weighted
        self.was_cut_short = free and n < self.largest() * _FEW
        return Design(_STRATIFIED * n, n // 2) if self._may_sort(strata) else Design(n, n)

    def designs(self, strata: Strata | None) -> list[Design]:
        """The designs that the next certificate may have, the cheapest first."""
        sizes = self._sizes(_CERTIFYING_SHARE, strata)
        designs = [Design(n, n) for n in sizes]
        if strata is None or not self._may_sort(strata):
            return designs
        totals = [*sizes, *(times * sizes[-1] for times in range(2, _STRATIFIED + 1))]
        designs += [Design(n, m) for n in totals for m in sizes if 2 * m <= n]
        rest = strata.share + _SORTING
        return sorted(designs, key=lambda each: each.unsorted + rest * (each.draws - each.unsorted))

    def _may_sort(self, strata: Strata | None) -> bool:
        """Not under a cap on calls, as the number of near draws is not known beforehand."""
        return strata is not None and math.isinf(self.truth.max_calls)

    def count(
        self, strata: Strata | None, design: Design, attempt: int
    ) -> Iterator[tuple[Batch, np.ndarray]]:
        """A certificate's batches, of draws that chose nothing, each with its near draws."""
        source = self.law.held_out if isinstance(self.law, Empirical) else self.law
        unsorted = Draws.of(source, design.unsorted, self._rng(UNSORTED, attempt), self.exact)
        if self.weighted:
            unsorted = self._weighted(design.draws, UNSORTED, attempt)
        for batch in replay(self._excess, unsorted, self._width(1)):
            if strata is not None and design.stratified:
                yield batch, strata.is_near(batch.draws)
            else:
                yield batch, np.ones(len(batch.draws), dtype=bool)
        if strata is not None:
            rest = Draws(source, design.draws - design.unsorted, self._rng(SORTED, attempt))
            for batch in replay(self._excess, rest, self._width(strata.share), strata.is_near):
                yield batch, np.ones(len(batch.draws), dtype=bool)

    def _weighted(self, worth: float, *use: int) -> Draws:
        mixture = DesignPointMixture(self.law, self._least, self._excess)
        return Draws(mixture, math.ceil(worth / self.worth), self._rng(*use))

    def _sizes(self, share: float, strata: Strata | None) -> list[int]:
        """The numbers of draws that a certificate may have, in rising order."""
        if isinstance(self.law, Discrete) and self.exact:
            return [len(self.law.points)]
        if isinstance(self.law, Empirical):  # a sequence of solutions shares the calls
            return [int(max(min(len(self.law.held_out), self.truth.max_calls / _TESTS), 1))]
        drawn = _STRATIFIED if self._may_sort(strata) else 1
        largest = max(min(self.largest(), self._affordable(share, drawn)), 1)
        if self.weighted:
            return [int(max(largest, _LARGEST / 2 / self._least))]
        halvings = max(math.log2(largest * self._least / _SMALLEST), 0)
        return np.unique((largest / 2 ** np.arange(0, halvings + 0.1, 0.5)).astype(int)).tolist()

    def _affordable(self, share: float, drawn: float = 1, evaluated: float = 1) -> float:
        """The size that a share of the calls and of the time left allows.

        For each unit of size, so many draws are `drawn` and so many `evaluated`.
        """
        by_calls = share * (1 - self.share_used) * self.truth.max_calls / evaluated
        return min(by_calls, self._in_time(share, drawn, evaluated))

    def _in_time(self, share: float, drawn: float, evaluated: float) -> float:
        """The same by the time alone, which always allows the smallest sample."""
        if math.isinf(left := deadline.seconds_left()):
            return math.inf
        if not self._calls:
            started = time.perf_counter()
            draws = self.law.tuning_sample(_TIMED_SAMPLE, self._rng(PILOT))
            self._draw_seconds = (time.perf_counter() - started) / len(draws)
            self._excess(draws[: int(min(_TIMED_DRAWS, self.truth.max_calls / 100 + 1))])
        seconds = 2 * drawn * self._draw_seconds + evaluated * self._seconds / self._calls
        return max(share * left * self.worth / max(seconds, 1e-12), _SMALLEST / self._least)

    def _excess(self, draws: np.ndarray) -> np.ndarray:
        """The truth's, counted and timed. Under a time limit it comes in short pieces."""
        size, pieces = len(draws), []
        if self._calls and math.isfinite(deadline.seconds_left()):
            size = math.ceil(_GLANCE_SECONDS * self._calls / self._seconds)
        for first in range(0, len(draws), size):
            deadline.check()
            started = time.perf_counter()
            pieces.append(self.truth.excess(draws[first : first + size]))
            self._seconds += max(time.perf_counter() - started, 1e-9)
            self._calls += len(pieces[-1])
        return pieces[0] if len(pieces) == 1 else np.vstack(pieces)

    def _width(self, evaluated: float) -> int:
        return max(math.ceil(min(evaluated, 1) * self._rows), self.law.dimension)

    def _rng(self, *use: int) -> np.random.Generator:
        seed, *key = self.stream(*use)
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))

    def _refuse_too_few_draws(self) -> None:
        name, epsilon = min(self.epsilon, key=self.epsilon.__getitem__), self._least
        if self.law.knowledge == "moments":
            raise ValueError(
                f"{name} is certified on draws, and Moments cannot be drawn from. Use a Gaussian, "
                "StudentT, GaussianMixture, Copula, Empirical, Discrete or Sampler."
            )
        if self.exact or self.held_out or not self.settings.method.promises:
            return
        needed = 3 * fewest_draws(epsilon, self.settings.confidence)
        if self.truth.max_calls < needed:
            raise ValueError(
                f"max_calls is too small to certify epsilon = {epsilon:g} for {name}. It takes at "
                f"least {math.ceil(1.2 * needed)}, and ten times that give a much cheaper solution."
            )
        if epsilon * _MOST_PILOT * self.worth < _SMALLEST:
            raise ValueError(
                f"epsilon = {epsilon:g} for {name} would take about {_LARGEST / epsilon:.0e} draws "
                f"of {type(self.law).__name__} through the truth. Raise epsilon to "
                f"{_SMALLEST / _MOST_PILOT:g}, or use a Gaussian, which allows importance sampling."
            )
