"""The loop against a truth. The search proposes, and only the certificate must be rigorous.

    solve, and move the tangents to the solution, until it stays
    repeat, while the budget lasts:
        put the same pilot draws through the truth, at the solution
        if its risk is on the aim and its rows are matched, certify it on fresh draws:
            stop if it holds, and otherwise aim lower
        shift each limit by its true quantile less its modelled one, and solve again

The aim is the highest risk that an affordable certificate is likely to show within epsilon. When
time runs short, the loop first aims much lower. Such a solution is quick to find and to certify,
and it is the incumbent that every later way out can return.

Each constant names a problem of ``benchmarks.corpus`` that fails without it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

from pyomo.core.base.block import BlockData

from jcc_pyomo.chance.engine.progress import logger
from jcc_pyomo.chance.methods.boole import Deterministic
from jcc_pyomo.chance.result import Result
from jcc_pyomo.chance.single_solve import Solved, SolveSettings
from jcc_pyomo.chance.truth.base import BaseTruth
from jcc_pyomo.chance.truth.certificates import Evidence
from jcc_pyomo.chance.truth.certifier import Certifier
from jcc_pyomo.chance.truth.matching import Finding
from jcc_pyomo.chance.truth.proposals import Proposer
from jcc_pyomo.chance.truth.shifts import Step
from jcc_pyomo.deadline import OutOfTime

#: Most solves take 2 to 5 rounds, and `sim-concave` about twenty.
_ROUNDS = 32
#: The share of the error probability left that a certificate takes, and that a cautious one does.
#: The first mostly holds; `nl-portfolio` needs a second.
_SHARE, _CAUTIOUS_SHARE = 0.6, 0.05
#: The levels of risk that are tried for a cautious solution, as shares of the aim (`caps-day`).
_CAUTIOUS = (0.3, 0.1, 0.01, 1e-4)
#: The shares of the time limit after which a cautious solution is sought, and the best trial is
#: certified (`caps-day`). The first is also the share of a cap on calls (`sim-calls-2000`).
_HURRY, _LATE = 0.3, 0.8
#: With the joint risk on its aim, a step of so many standard deviations only moves risk from row
#: to row, and is not worth a round (`controls-ieee13`).
_CLOSE = 0.15
#: A safe and an unsafe trial within this relative cost bracket the optimum (`controls-ieee13-1ph`),
#: if the unsafe one is among so many recent ones. Twice as many without a gain end the search
#: (`sim-integers`).
_SAME_COST, _RECENT = 2e-3, 4
#: A trial within this ratio of its aim counts as a gain, if it is cheaper (`sim-concave`).
_NEARLY = 1.15
#: Steps lengthen by this share for each unsafe trial in a row (`sim-wavy-discrete`).
_OVERSHOOT = 0.1
#: The levels of risk that are tested on held-out samples (`ieee37-empirical`).
LADDER = (0.02, 0.25, 0.5, 0.7, 0.85, 1.0, 1.1, 1.2, 1.3, 1.45)


@dataclass(frozen=True, eq=False)
class Trial:
    """A solution, and what its pilots found, by constraint."""

    solved: Solved
    findings: Mapping[str, Finding]
    #: Whether the slopes at the solution are those that it was solved with.
    at_rest: bool

    def passes(self, caution: float) -> bool:
        """Whether every risk is within `caution` times its aim."""
        return all(finding.passes(caution) for finding in self.findings.values())

    @property
    def overrun(self) -> float:
        """The highest ratio of a risk to its aim."""
        return max(finding.risk / finding.aim for finding in self.findings.values())

    @property
    def evidence(self) -> dict[str, Evidence]:
        """What a certificate is planned by."""
        return {name: finding.evidence for name, finding in self.findings.items()}


class TruthLoop:
    """One solve of a model in which some joint constraints have a truth."""

    def __init__(
        self, model: BlockData, truths: Sequence[BaseTruth], settings: SolveSettings
    ) -> None:
        self._truths, self._method, self._budget = truths, settings.method, settings.budget
        self._proposer = Proposer(model, truths, settings)
        self._certifier = Certifier(self._proposer, settings)
        self._incumbent = self._certifier.incumbent
        #: The trials that have not been through a certificate, and those whose certificate failed.
        self._trials: list[Trial] = []
        self._refuted: list[Trial] = []
        #: The factor on the aims. It falls when a certificate fails.
        self._caution = 1.0
        self._cautious_levels = iter(_CAUTIOUS)
        self._settled = False

    def run(self) -> Result:
        """Solve, and load the solution into the model. Raises `OutOfTime` if there is none."""
        try:
            self._search()
        except OutOfTime:
            if self._incumbent.best is None:
                raise
            self._settled = False
        finally:
            self._proposer.finish()
        return self._result()

    def _search(self) -> None:
        proposer, solved = self._proposer, self._first_solution()
        if not proposer.matchings or not self._method.promises:
            self._state_risk(solved)
            return
        if solved.status in ("infeasible", "limit"):
            # The rows may be stricter than the truth, so find a solution to measure that at.
            solved = proposer.solve(Deterministic(), self._budget.seconds_left, aside=True)

        for _ in range(_ROUNDS if solved.found else 0):
            trial = self._try(solved)
            steps = proposer.steps(trial.findings, self._caution)
            self._settled = self._is_settled(trial, steps)
            if proposer.uses_samples:
                half_gone = self._budget.elapsed > self._budget.time_limit / 2
                if self._settled or self._must_end or half_gone:
                    break
            elif (self._settled or self._must_end) and (best := self._cheapest_that_passes()):
                if self._certify(best):
                    return
                steps = proposer.steps(trial.findings, self._caution)
            elif self._hurried:
                self._try_cautious(steps)
            if proposer.is_spent or (trial.at_rest and not any(s.size for s in steps.values())):
                break
            if self._budget.out_of_time and self._incumbent.best is not None:
                break
            proposer.take(steps, self._overshoot, self._caution)
            if not (solved := self._solve(keep=self._is_small(trial, steps))).found:
                break
            proposer.follow(solved)

        if proposer.anchor is not None and proposer.uses_samples:
            self._climb_ladder(trial, steps)
        elif proposer.anchor is not None:
            self._make_do(steps)

    def _first_solution(self) -> Solved:
        """Solve and move the tangents, until the solution is near them."""
        while (solved := self._solve()).found and not self._proposer.follow(solved):
            if self._hurried if self._method.promises else self._budget.out_of_time:
                break
        return solved

    def _solve(self, keep: bool = False) -> Solved:
        """The next proposal, which may `keep` the risk allocation of the last."""
        return self._proposer.solve(self._method, 0 if keep else self._seconds_to_search)

    def _is_small(self, trial: Trial, steps: Mapping[str, Step]) -> bool:
        """Whether the next rows are so like the last that the best risk allocation stays."""
        same_rows = all(each.sampler.paired for each in self._proposer.matchings)
        finished = trial.at_rest and trial.solved.status == "optimal"
        return same_rows and finished and max(step.size for step in steps.values()) <= _CLOSE

    def _try(self, solved: Solved) -> Trial:
        """Compare a solution with the truths, on their pilots."""
        findings: dict[str, Finding] = {}
        at_rest = self._proposer.is_at_rest
        for each in self._proposer.matchings:
            findings |= each.compare(solved, self._budget.confidence(_SHARE))
            at_rest &= not each.learn_slopes()
        for name, found in findings.items():
            logger.info(
                "pilot: risk of %s %.4g%%, aim %.4g%%", name, 100 * found.risk, 100 * found.aim
            )
        self._proposer.anchor = solved
        self._trials.append(Trial(solved, findings, at_rest))
        return self._trials[-1]

    def _is_settled(self, trial: Trial, steps: Mapping[str, Step]) -> bool:
        """Whether no further round would find a notably cheaper solution that passes."""
        best, caution = self._cheapest_that_passes(), self._caution
        timed = math.isfinite(self._budget.time_limit)
        if best is None or not trial.at_rest or (timed and trial.solved.status == "feasible"):
            return False
        matched = all(
            step.size <= found.tolerance + (_CLOSE if found.spends(caution) else 0)
            for found, step in zip(trial.findings.values(), steps.values(), strict=True)
        )
        # Where the truth jumps, as with taps, rounds fall to both sides of the aim at one cost.
        least = best.solved.cost - _SAME_COST * abs(best.solved.cost) - 1e-7
        recent = self._trials[-_RECENT:] if len(self._trials) > _RECENT else []
        unsafe = [*self._refuted, *(each for each in recent if not each.passes(caution))]
        bracketed = any(least <= each.solved.cost <= best.solved.cost for each in unsafe)
        free = not any(step.comparison.binding.any() for step in steps.values())
        return ((matched or free) and trial.passes(caution)) or bracketed

    def _cheapest_that_passes(self) -> Trial | None:
        passing = [trial for trial in self._trials if trial.passes(self._caution)]
        return min(passing, key=lambda trial: trial.solved.cost, default=None)

    def _certify(self, trial: Trial) -> bool:
        """Certify a trial on fresh draws. If it fails, aim lower by more than it missed."""
        self._trials.remove(trial)
        found = self._certifier.certify(trial.solved, trial.evidence, self._budget.spend(_SHARE))
        if not found.holds:
            self._refuted.append(trial)
            failures = len(self._certifier.failures)
            self._caution /= min(found.overrun * (1 + failures**2 / 100), 2)
        return found.holds

    def _try_cautious(self, steps: Mapping[str, Step]) -> bool:
        """Try to certify the next cautious level, with few draws. False if no level is left."""
        if (level := next(self._cautious_levels, None)) is None:
            return False
        solved = self._proposer.solve_at(level, steps, self._seconds_to_search)
        if solved.found:
            expected = {r.name: Evidence(_CAUTIOUS[0] * r.epsilon) for r in solved.constraints}
            self._certifier.certify(solved, expected, self._budget.spend(_CAUTIOUS_SHARE))
        return True

    def _make_do(self, steps: Mapping[str, Step]) -> None:
        """With none settled: the cheapest trial that passes, a cautious one, or the least risky."""
        self._settled = False
        if (best := self._cheapest_that_passes()) and best.solved.cost < self._incumbent.cost:
            self._certify(best)
        while self._incumbent.best is None and not self._proposer.is_spent:
            if not self._try_cautious(steps):
                break
        if self._incumbent.best is None and self._trials:
            self._certify(min(self._trials, key=lambda trial: trial.overrun))

    def _climb_ladder(self, trial: Trial, steps: Mapping[str, Step]) -> None:
        """Test ever bolder solutions on the held-out samples, until one fails.

        The order is fixed beforehand. A wrong certificate then needs the first unsafe solution to
        pass, so the one sample serves every test at no loss of confidence.
        """
        confidence, passed = self._budget.spend(_SHARE), []
        for level in LADDER:
            solved = self._proposer.solve_at(level, steps, self._seconds_to_search)
            if solved.found:
                found = self._certifier.certify(solved, trial.evidence, confidence, held_out=True)
                if not found.holds:
                    break
                passed.append(found)
        self._settled &= len(passed) > 1
        while passed and self._incumbent.best is None:  # some constraints take fresh draws
            found, confidence = passed.pop(), self._budget.spend(_SHARE)
            self._certifier.certify(
                found.solved, trial.evidence, confidence, False, found.certificates
            )

    def _state_risk(self, solved: Solved) -> None:
        """Where there is nothing to match, or no promise to keep, the first solution stands."""
        self._settled = True
        if solved.found and self._proposer.matchings:
            unknown = dict.fromkeys(solved.result.risk, Evidence(risk=1.0))
            self._certifier.certify(solved, unknown, self._budget.spend(1.0))

    def _result(self) -> Result:
        proposer, doubts = self._proposer, [truth.caveat for truth in self._truths if truth.caveat]
        if not self._settled:
            cause = (
                "The time or the calls ran out" if self._is_short else "The rounds did not settle"
            )
            doubts.append(f"{cause}, so a cheaper solution may hold too.")
        elif any(each.sampler.was_cut_short for each in proposer.matchings):
            doubts.append("Time allowed few draws, so a cheaper solution may hold too.")
        elif not proposer.has_converged:
            doubts.append("The linearisation did not settle.")
        result = self._certifier.result(proposer.last, doubts)
        if result.objective is not None and proposer.cycled:
            result = result.noted("The linearisation cycled and was damped.")
        return replace(result, seconds=self._budget.elapsed, **proposer.effort)

    @property
    def _overshoot(self) -> float:
        """Steps lengthen while one trial after another is too risky, until one is safe."""
        unsafe = takewhile(lambda trial: not trial.passes(self._caution), reversed(self._trials))
        return _OVERSHOOT * max(len(list(unsafe)) - 1, 0)

    @property
    def _seconds_to_search(self) -> float:
        """Until a solution is certified, the method must leave most of the time."""
        until = self._budget.time_limit * (_HURRY if self._incumbent.best is None else _LATE)
        return until - self._budget.elapsed

    @property
    def _hurried(self) -> bool:
        """Whether so much of the time has gone that any certified solution must come first."""
        late = self._budget.elapsed >= _HURRY * self._budget.time_limit
        return late and self._incumbent.best is None

    @property
    def _is_short(self) -> bool:
        """Whether what is left of the time, or of a cap on calls, should go to a certificate."""
        capped = any(each.sampler.share_used > _HURRY for each in self._proposer.matchings)
        return capped or self._budget.elapsed > _LATE * self._budget.time_limit

    @property
    def _must_end(self) -> bool:
        """Whether to make do with the best trial, as the budget is short or rounds gain nothing."""
        close = [trial for trial in self._trials if trial.overrun <= _NEARLY]
        best = self._cheapest_that_passes(), min(close, key=lambda t: t.solved.cost, default=None)
        stalled = any(best) and not set(best) & set(self._trials[-2 * _RECENT :])
        return self._is_short or stalled
