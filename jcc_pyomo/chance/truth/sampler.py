"""Spends draws on one truth: pilot samples to choose a solution, and others to certify it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.distributions import Discrete, Empirical, Law
from jcc_pyomo.chance.truth.bound import Design
from jcc_pyomo.chance.truth.pilot import Pilot
from jcc_pyomo.chance.truth.protocol import GuardedTruth
from jcc_pyomo.chance.truth.replay import PairedTally, SolvedRows, Tally, chunks, spans_of
from jcc_pyomo.risk.certificate import fewest_draws

#: The shares of a cap on calls that one pilot may take, and all pilots together.
_ONE_PILOT, _ALL_PILOTS = 0.1, 0.3
#: Draws count as near a limit up to this multiple of epsilon, which covers the matched quantiles.
#: A stratified pilot evaluates the far ones at a rate of the second multiple.
_NEAR, _FAR = 3.0, 2.0
#: What it costs to make a draw and place it, as a share of what the truth takes for one.
_SORTING = 0.1
#: The smallest and the largest certificate, as the violations that it holds at a risk of epsilon.
_SMALLEST, _LARGEST = 25, 3200
#: With this many rows, a certificate takes longer than all the solves.
_MANY_ROWS = 2000
#: Keeps the loop's streams of draws apart from those of methods and of validation.
_STREAM = 0x7275
_PILOT_STREAM, _TRUTH_STREAM, _MODEL_STREAM, _SORTED_STREAM, _TUNING_STREAM = range(5)


class TruthSampler:
    """The draws of one solve for one truth, within the truth's cap on calls.

    Attributes
    ----------
    law : Distribution
    paired : bool
        Whether the model's rows take the same draws as the truth.
    exact : bool
        Whether every point of the law is evaluated, so that risks have no sampling error.
    effort : int
        How many times the usual number of draws the truth can afford.
    calls : int
        The draws evaluated so far.
    """

    def __init__(self, model: Any, truth: Any, constraints: Sequence[Rows], seed: int) -> None:
        self._seed, self.effort = seed, getattr(truth, "effort", 1)
        self._model, self._truth, self._constraints = model, truth, constraints
        own_law = getattr(truth, "distribution", None)
        self.law: Law = own_law or constraints[0].law
        self.paired, self.calls = own_law is None, 0
        self.budget = getattr(truth, "max_calls", None) or math.inf
        self.spans = spans_of({rows.name: len(rows) for rows in constraints})
        self.epsilon = {rows.name: rows.epsilon for rows in constraints}
        self.exact = isinstance(self.law, Discrete) and len(self.law.points) <= self._pilot_calls
        self._stratify = self.paired
        #: By constraint, the `nearness` from which a draw is near, if the last pilot had strata.
        self._near_from: np.ndarray | None = None

    @property
    def _pilot_calls(self) -> float:
        return _ONE_PILOT * self.budget

    @property
    def note(self) -> str:
        """What the truth has to say of the draws so far."""
        return getattr(self._truth, "note", "")

    @property
    def may_pilot(self) -> bool:
        """Whether another pilot would leave the certificates their part of the calls."""
        return self.calls + self._pilot_calls <= _ALL_PILOTS * self.budget

    @property
    def is_dear(self) -> bool:
        """Whether the draws take most of a solve's time."""
        return sum(map(len, self._constraints)) >= _MANY_ROWS

    @property
    def has_more(self) -> bool:
        """Whether a larger pilot is to be had."""
        return math.isinf(self.budget) and not (self.exact or isinstance(self.law, Empirical))

    @property
    def certificate_sizes(self) -> list[int]:
        """The numbers of draws that the next certificate may have, in rising order."""
        if self.exact:
            return [len(self._points("held_out"))]
        if isinstance(self.law, Empirical):  # a sequence of solutions shares the calls
            return [int(max(min(len(self.law.held_out), self.budget / 12), 1))]
        # A third of the calls that are left stays for a retry.
        affordable = min(self.budget - self.calls, (1 - _ALL_PILOTS) * self.budget) * 2 / 3
        sizes = _SMALLEST * 2 ** np.arange(
            0, math.log2(self.effort * _LARGEST / _SMALLEST) + 0.1, 0.5
        )
        sizes = np.minimum(np.ceil(sizes / min(self.epsilon.values())), affordable)
        return np.unique(np.maximum(sizes, 1).astype(int)).tolist()

    @property
    def planned_design(self) -> Design:
        """The certificate to aim a risk by: the largest, or half of it where draws are dear."""
        sizes = self.certificate_sizes
        n = sizes[-3 if self.is_dear and self.has_more else -1]
        return Design(n, n)

    @property
    def designs(self) -> list[Design]:
        """The designs that the next certificate may have, the cheapest first."""
        sizes = self.certificate_sizes
        designs = [Design(n, n) for n in sizes]
        if self._near_from is None or not self._stratify or math.isfinite(self.budget):
            return designs
        designs += [Design(n, m) for n in [*sizes, 2 * sizes[-1]] for m in sizes if 2 * m <= n]
        if self.is_dear:  # a retry at a lower risk is quicker than the largest designs
            designs = [d for d in designs if d.unsorted <= sizes[-6] and d.draws <= sizes[-1]]
        rest = _NEAR * sum(self.epsilon.values()) + _SORTING
        return sorted(designs, key=lambda each: each.unsorted + rest * (each.draws - each.unsorted))

    def can_certify(self, confidence: float) -> bool:
        """Whether the calls that are left can show epsilon, at least if no draw is violated."""
        if self.exact:
            return self.calls + self._pilot_calls <= self.budget
        return self.certificate_sizes[-1] >= fewest_draws(min(self.epsilon.values()), confidence)

    def model_stream(self, attempt: int | None, number: int) -> tuple[int, ...]:
        """The stream for one constraint's risk in the model: in a certificate, or in any pilot."""
        if attempt is None:
            return self._seed, _STREAM, _TUNING_STREAM, number
        return self._seed, _STREAM, _MODEL_STREAM, attempt, number

    def pilot(
        self,
        model: SolvedRows,
        wanted: float,
        depth: float,
        binding: np.ndarray,
        certain: np.ndarray,
    ) -> Pilot:
        """A sample of the `wanted` size, as far as the law and the cap on calls allow.

        It keeps each row's tail down to a risk of `depth`.

        Most draws end far from every limit. Only a few of those that the model puts there are
        evaluated, and weigh more. That ends once one of them is violated in truth, and is not done
        where the model holds a binding row to be `certain`.
        """
        epsilon = max(self.epsilon.values())
        source = self._points("tuning")
        finite = isinstance(source, np.ndarray)
        stratify = self._stratify and binding.any() and not certain[binding].any()
        stratify = stratify and not finite and (_NEAR + _FAR) * epsilon < 1
        wanted = len(source) if finite else wanted
        evaluated = (_NEAR + _FAR) * epsilon if stratify else 1
        n = math.ceil(min(wanted, max(0.9 * self._pilot_calls, 1) / evaluated))
        n = len(source) if self.exact else n
        keep = n if self.exact else math.ceil(1.5 * depth * n) + 32
        pilot = Pilot(
            self.spans, keep, np.flatnonzero(binding & certain & hasattr(self._truth, "fails_at"))
        )
        self._near_from = None
        for draws, weights in self._batches(source, n, _PILOT_STREAM, share=evaluated):
            if stratify:
                draws, weights = self._thinned(model, draws, round(1 / (_FAR * epsilon)))
            truth = self._true_excess(model, draws)
            single = truth.dtype == np.float32
            modelled = model.excess(draws, single=single) if self.paired else np.nan_to_num(truth)
            pilot.add(truth, modelled, weights)
            pilot.trace(draws, truth, weights)
            if stratify and not (truth[weights > 1] <= 0).all():
                self._stratify = False
        return pilot

    def count(self, model: SolvedRows, design: Design, attempt: int) -> tuple[PairedTally, Tally]:
        """The violations in draws that chose nothing, or in the law's own points.

        The first tally counts all draws, with the far ones as safe. The second counts the unsorted
        draws, with the near ones as safe. A draw that the truth finds safe and the model puts far
        is taken as safe in the model too, and so are unlikely rows: either can only widen a bound.
        """
        near_tally, far_tally = PairedTally(self.spans), Tally(self.spans)
        source, unsorted = self._points("held_out"), design.unsorted
        for draws, weights in self._batches(source, unsorted, _TRUTH_STREAM, attempt):
            truth, is_near = self._true_excess(model, draws), self._is_near(model, draws)
            failed = ~(truth.max(axis=1) <= 0)
            counted = is_near if design.stratified else is_near | failed
            _add(near_tally, model, draws[counted], truth[counted], weights[counted])
            near_tally.add_safe(weights[~counted])
            far_tally.add(truth[failed & ~counted])
        share = _NEAR * sum(self.epsilon.values())
        rest = self._batches(source, design.draws - unsorted, _SORTED_STREAM, attempt, share=share)
        for draws, weights in rest:
            if len(near := draws[is_near := self._is_near(model, draws)]):
                truth = self._true_excess(model, near)
                _add(near_tally, model, near, truth, weights[is_near])
            near_tally.add_safe(weights[~is_near])
        self._stratify &= not any(far_tally.violations.values())
        return near_tally, far_tally

    def _points(self, part: str) -> Any:
        """The law's points if all are evaluated, this part of its samples, or else the law."""
        if isinstance(self.law, Discrete) and self.exact:
            return self.law.points
        return getattr(self.law, part) if isinstance(self.law, Empirical) else self.law

    def _batches(
        self, source: Any, n: int, *use: int, share: float = 1.0
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Draws with their weights, in pieces of which the truth can take this `share`."""
        width = max(math.ceil(min(share, 1) * sum(map(len, self._constraints))), self.law.dimension)
        seeds = np.random.SeedSequence(self._seed, spawn_key=(_STREAM, *use))
        first = 0
        for draws in chunks(source, n, np.random.default_rng(seeds), width):
            weights = np.ones(len(draws))
            if self.exact and isinstance(self.law, Discrete) and not self.law.equally_likely:
                weights = self.law.probabilities[first : first + len(draws)]
            yield draws, weights
            first += len(draws)

    def _thinned(
        self, model: SolvedRows, draws: np.ndarray, step: int
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._near_from is None:
            levels = [max(1 - _NEAR * epsilon, 0) for epsilon in self.epsilon.values()]
            pairs = zip(model.nearness(draws), levels, strict=True)
            self._near_from = np.array([np.quantile(*pair, method="lower") for pair in pairs])
        near = self._is_near(model, draws)
        chosen = near | (np.arange(len(draws)) % step == step // 2)
        return draws[chosen], np.where(near[chosen], 1.0, step)

    def _is_near(self, model: SolvedRows, draws: np.ndarray) -> np.ndarray:
        if self._near_from is None:
            return np.ones(len(draws), dtype=bool)
        return np.asarray((model.nearness(draws) > self._near_from[:, None]).any(axis=0))

    def _true_excess(self, model: SolvedRows, draws: np.ndarray) -> np.ndarray:
        self.calls += len(draws)
        truth = self._truth.excess(self._model, draws)
        if self.paired and isinstance(self._truth, GuardedTruth):
            return _by_side(truth, model.excess(draws), self._constraints)
        return truth


def _add(
    tally: PairedTally, model: SolvedRows, draws: np.ndarray, truth: np.ndarray, weights: np.ndarray
) -> None:
    """Count the truth's excess, beside that of the model's likely rows."""
    modelled = np.zeros_like(truth, order="F")
    if len(model.likely):
        modelled[:, model.likely] = model.excess(draws, model.likely) > 0
    tally.add(truth, modelled, weights)


def _by_side(by_key: np.ndarray, model: np.ndarray, constraints: Sequence[Rows]) -> np.ndarray:
    """A user gives one excess for a two-sided row. It goes to the side nearer in the model."""
    keys = spans_of({rows.name: len(rows.keys) for rows in constraints})
    key = np.concatenate([keys[rows.name].start + rows.key_of_row for rows in constraints])
    truth = by_key[:, key]
    for lower in np.flatnonzero(key[:-1] == key[1:]):
        upper_is_nearer = model[:, lower + 1] > model[:, lower]
        for side, far in ((lower, upper_is_nearer), (lower + 1, ~upper_is_nearer)):
            truth[far, side] = np.minimum(model[far, side], truth[far, side])
    return truth
