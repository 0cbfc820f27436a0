"""Optimise an affine model, and certify against the truth.

1. Successive linearisation: solve, and let the truth update the rows, until it asks for no more.
2. Constraint tightening: give each row the same risk in the model as in truth, on a pilot sample.
3. Calibration: certify on fresh draws, and tighten further until a certificate holds.

The tightening and the model's epsilons live here. The user's model receives only the solution.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jcc_pyomo.chance.compile.model_cache import chance_constraints
from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.distributions import Discrete, Empirical
from jcc_pyomo.chance.engine.calibration import calibrate, require_samples
from jcc_pyomo.chance.engine.certificates import certificate
from jcc_pyomo.chance.engine.progress import log_round
from jcc_pyomo.chance.methods.optimal.search import Optimal
from jcc_pyomo.chance.result import ByConstraint, Result
from jcc_pyomo.chance.single_solve import Solved, SolveSettings, solve_once
from jcc_pyomo.chance.truth.certificates import certify
from jcc_pyomo.chance.truth.match import TruthMatch
from jcc_pyomo.risk.certificate import Certificate, fewest_draws
from jcc_pyomo.risk.sampling import Estimate, Sampling

#: Matching takes two or three rounds, and ten under caps; this many will not converge.
_ROUNDS = 16
#: The epsilon of a solve that only serves to measure how much too strict the model's rows are.
_BOLD = 0.45
#: The share of 1 - confidence that the first certificate spends. It mostly holds.
_FIRST = 0.6
#: The levels tried on held-out samples. Each costs a solve, and matching has aimed at 1.
_LADDER = np.array([0.02, 0.25, 0.5, 0.7, 0.85, 1.0, 1.1, 1.2])
#: A certificate is dear, so a retry aims 2% lower and ends within 5% of epsilon (see `calibrate`).
_COARSE = 0.2
#: Under a cap on calls, matching may end early. A bound above this share of epsilon will then do.
_SPENT = 0.7
_EFFORT = ("iterations", "solver_iterations", "setup_seconds", "solve_seconds")


class TruthLoop:
    """One solve of a model in which some joint constraints have a truth.

    Parameters
    ----------
    model : ConcreteModel
    truths : sequence of (Truth, names)
        Each truth, with the names of the constraints whose rows it gives side by side.
    settings : SolveSettings
    """

    def __init__(
        self, model: Any, truths: Sequence[tuple[Any, Sequence[str]]], settings: SolveSettings
    ) -> None:
        certified = {name for _, names in truths for name in names}
        drafts = bool(certified) and all(c.name in certified for c in chance_constraints(model))
        self.model, self.truths, self.settings = model, truths, replace(settings, draft=drafts)
        self.confidence, self.precision = settings.confidence, settings.precision
        self.constraints: list[Rows] = []
        self._matches: list[TruthMatch] = []
        self._stated: dict[str, Rows] = {}
        self._effort: dict[str, Any] = dict.fromkeys(_EFFORT, 0)
        self._memory: dict[Any, Any] = {}
        self._rounds = 0
        #: Every attempt at a certificate, in order.
        self._certified: list[tuple[Solved, dict[str, Certificate]]] = []

    def run(self) -> Result:
        """Solve, and load the solution into the model."""
        solved = self._solve()
        if not self._matches:  # the truths only revise the model
            return replace(solved.result, **self._effort)
        if not self.settings.method.promises:
            if solved.found:
                self.certify(solved)
            return self._result(solved)
        if solved.status in ("infeasible", "limit"):
            solved = self._bold_start() or solved
        if not solved.found:
            return self._result(solved)
        solved, matched = self._match(solved)
        if not solved.found:
            return self._result(solved)

        def family(levels: np.ndarray) -> Solved:
            for rows, level in zip(self.constraints, levels.tolist(), strict=True):
                for match in self._matches:
                    if rows.name in match.spans:
                        match.set_level(rows.name, level, self._confidence_of(len(self._certified)))
            return solved if np.all(levels == 1) else self._solve()

        sampled = all(rows.law.knowledge == "samples" for rows in self.constraints)
        ceiling = _LADDER[-1] if sampled else 1.0
        found = calibrate(self, family, ceiling=ceiling, timed=True, ladder=_LADDER)
        if found.holds:
            assert found.estimates is not None
            return self._accepted(
                found.point, found.estimates, matched and found.levels.min() > 0.2
            )
        return self._refused(solved)

    def _solve(self) -> Solved:
        """Solve the affine model, again whenever a truth updates it."""
        while True:
            settings = self.settings
            solved = solve_once(self.model, settings, self._adjusted, self._memory)
            self._rounds += 1
            for name in _EFFORT:
                self._effort[name] += getattr(solved.result, name)
            log_round(f"round {self._rounds}", solved.result, self.settings.budget.started)
            hooks = [getattr(truth, "relinearize", None) for truth, _ in self.truths]
            if not sum(hook(self.model, solved.result) for hook in hooks if hook):
                return solved

    def _adjusted(self, constraints: list[Rows], _: Any) -> list[Rows]:
        """The constraints as the solver is to see them."""
        if not self._rounds:
            self._begin(constraints)
        by_name = {name: match for match in self._matches for name in match.spans}
        return [
            by_name[rows.name].adjusted(rows) if rows.name in by_name else self._unseen(rows)
            for rows in constraints
        ]

    def _begin(self, constraints: list[Rows]) -> None:
        self._stated = {rows.name: rows for rows in constraints}
        for truth, names in self.truths:
            if own := [self._stated[name] for name in names if name in self._stated]:
                self._matches.append(TruthMatch(self.model, truth, own, self.settings.seed))
        self.constraints = [rows for match in self._matches for rows in match.targets]
        if not all(match.is_cheap for match in self._matches):
            self.precision = _COARSE
        for match in self._matches:
            _check_drawable(match, self._confidence_of(0))
            if isinstance(self.settings.method, Optimal) and self.settings.draft:
                match.leave_reserve()
        if self.settings.method.promises:
            require_samples(self.constraints, 1 - (1 - self.confidence) / 2, self.confidence)

    def _unseen(self, rows: Rows) -> Rows:
        """Held-out samples that certify a truth must not choose another constraint's solution."""
        shared = any(isinstance(each.law, Empirical) for each in self.constraints)
        if shared and isinstance(rows.law, Empirical):
            # Half of epsilon stays for the sampling error of its one certificate.
            return replace(rows, law=Discrete(rows.law.tuning), epsilon=rows.epsilon / 2)
        return rows

    def _bold_start(self) -> Solved | None:
        """The model's rows may be stricter than the truth: find a solution to measure that at."""
        for match in self._matches:
            match.model_epsilon = {name: max(e, _BOLD) for name, e in match.epsilon.items()}
        return solved if (solved := self._solve()).found else None

    def _match(self, solved: Solved) -> tuple[Solved, bool]:
        """Tighten until model and truth agree. Returns the solution, and whether they do."""
        for left in reversed(range(_ROUNDS)):
            if not (able := [match for match in self._matches if match.sampler.may_pilot]):
                break
            apply = left > 0 and not self.settings.budget.out_of_time
            if not sum(match.update(solved, self._confidence_of(0), apply) for match in able):
                return solved, True
            if apply and not (solved := self._solve()).found and sum(m.retreat() for m in able):
                solved = self._solve()
            if not apply or not solved.found:
                break
        return solved, False

    # What `calibrate` asks of a certifier.

    @property
    def out_of_time(self) -> bool:
        """Whether to stop. The time limit waits for one certified solution; a cap does not."""
        risks = [
            max(c.estimate / c.epsilon for c in found.values()) for _, found in self._certified
        ]
        if any(all(c.holds for c in found.values()) for _, found in self._certified):
            if self.settings.budget.out_of_time:
                return True
        elif len(risks) > 3 and risks[-1] > 0.9 * risks[0]:  # no tightening helps
            return True
        confidence = self._confidence_of(len(self._certified))
        return any(
            not isinstance(match.sampler.law, Empirical)
            and not match.sampler.can_certify(confidence)
            for match in self._matches
        )

    def certify(self, solved: Solved) -> list[Estimate]:
        """Each risk in truth, on fresh draws. The bounds of all calls are true together."""
        attempt = len(self._certified)
        fresh = [match for match in self._matches if not isinstance(match.sampler.law, Empirical)]
        matches = fresh if self.settings.method.promises else self._matches
        found = self._measure(solved, matches, self._confidence_of(attempt), attempt)
        return [_estimate(found.get(rows.name)) for rows in self.constraints]

    def held_out_risk(self, solved: Solved, number: int, confidence: float) -> Estimate:
        """One constraint's risk in truth, on its held-out samples."""
        name = self.constraints[number].name
        if name not in self._certificates(solved):
            sampled = [m for m in self._matches if isinstance(m.sampler.law, Empirical)]
            self._measure(solved, sampled, confidence, 0)
        return _estimate(self._certificates(solved)[name])

    def binds(self, solved: Solved) -> np.ndarray:
        """For each constraint, whether more risk may pay."""
        return np.array([solved.enforcement(rows.name).binding.any() for rows in self.constraints])

    def cost(self, solved: Solved) -> float:
        """The objective, with the sign that makes lower better."""
        return solved.cost

    def _confidence_of(self, attempt: int) -> float:
        """After the first, each attempt takes less of 1 - confidence; the shares add up to 1."""
        share = (1 - _FIRST) / (attempt * (attempt + 1)) if attempt else _FIRST
        return 1 - (1 - self.confidence) * share

    def _measure(
        self, solved: Solved, matches: Sequence[TruthMatch], confidence: float, attempt: int
    ) -> dict[str, Certificate]:
        solved.load()
        found: dict[str, Certificate] = {}
        for match in matches:
            for name, each in certify(
                solved, match.sampler, match.outlook, confidence, attempt
            ).items():
                found[name] = replace(each, confidence=self.confidence)
        self._certified.append((solved, found))
        log_round(
            "certificate", replace(solved.result, risk=found), self.settings.budget.started, True
        )
        return found

    def _certificates(self, solved: Solved) -> dict[str, Certificate]:
        attempts = [found for other, found in self._certified if other is solved]
        return {name: each for found in attempts for name, each in found.items()}

    # The result.

    def _accepted(self, solved: Solved, estimates: Sequence[Estimate], matched: bool) -> Result:
        found = self._certificates(solved)
        for rows, estimate in zip(self.constraints, estimates, strict=True):
            found[rows.name] = replace(found[rows.name], upper=estimate.upper)
        found |= self._held_out_of_others(solved)
        result = self._result(solved, found)
        if broken := [name for name, each in found.items() if not each.holds]:
            note = f"The held-out samples do not certify {', '.join(broken)}."
            return result.noted(note, status="uncertified")
        spent = all(found[rows.name].upper > _SPENT * rows.epsilon for rows in self.constraints)
        capped = any(not match.sampler.may_pilot for match in self._matches)
        if not matched and not (capped and spent) and result.status == "optimal":
            note = "The tightening did not settle, so a cheaper solution may hold too."
            return result.noted(note, status="feasible")
        return result

    def _held_out_of_others(self, solved: Solved) -> dict[str, Certificate]:
        """The certificates of constraints with no truth, whose samples `_unseen` kept back."""
        found = {}
        for name, stated in self._stated.items():
            rows = solved.rows(name)
            if rows.law is not stated.law and all(name != own.name for own in self.constraints):
                rows = replace(rows, law=stated.law, epsilon=stated.epsilon)
                sampling = Sampling((self.settings.seed,), rows.epsilon, self.confidence)
                estimate = rows.risk(solved.part(name).w, sampling)
                found[name] = certificate(rows, estimate, self.confidence, None)
        return found

    def _refused(self, solved: Solved) -> Result:
        """The last solution that was measured, or else the matched one."""
        if not self._certified:
            self._measure(solved, self._matches, self._confidence_of(0), 0)
        solved, found = self._certified[-1]
        reasons = " ".join(f"{name}: {each}" for name, each in found.items() if not each.holds)
        note = f"No solution could be certified. {reasons}"
        return self._result(solved).noted(note, status="uncertified")

    def _result(self, solved: Solved, found: Mapping[str, Certificate] | None = None) -> Result:
        solved.load()
        result, found = solved.result, self._certificates(solved) if found is None else found
        risk = {name: found.get(name) or result.risk[name] for name in result.risk if found}
        result = replace(
            result,
            risk=ByConstraint.of(risk) if found else result.risk,
            # The model's bound is not one on the true problem, nor is its optimum a global one.
            lower_bound=None,
            local=True,
            seconds=time.perf_counter() - self.settings.budget.started,
            **self._effort,
        )
        for note in filter(None, (match.distortion for match in self._matches)):
            result = result.noted(
                note, status={"optimal": "feasible"}.get(result.status, result.status)
            )
        if result.status == "infeasible":
            return result.noted(
                "No solution was found for the linearised rows, which does not prove that the "
                "true ones have none."
            )
        failed = [each.note for each in found.values() if getattr(each, "diverged", 0)]
        return (
            result.noted(failed[0]) if failed and all(c.holds for c in found.values()) else result
        )


def _estimate(found: Certificate | None) -> Estimate:
    if found is None:
        return Estimate.computed(0.0, np.zeros(0))
    certain = found.upper if found.kind == "exact" else 1.0
    return Estimate(found.estimate, found.upper, found.row_risk, found.draws, certain)


def _check_drawable(match: TruthMatch, confidence: float) -> None:
    law, name = match.sampler.law, next(iter(match.spans))
    if law.knowledge == "moments":
        raise ValueError(
            f"{name} is certified on draws, and Moments cannot be drawn from. Use a Gaussian, "
            "StudentT, GaussianMixture, Copula, Empirical, Discrete or Sampler."
        )
    epsilon, budget = min(match.epsilon.values()), match.sampler.budget
    if math.isfinite(budget) and not match.sampler.can_certify(confidence):
        needed = fewest_draws(epsilon, confidence) * budget / match.sampler.certificate_sizes[-1]
        raise ValueError(
            f"max_calls is too small to certify epsilon = {epsilon:g} for {name}. It takes at "
            f"least {math.ceil(1.1 * needed)}, and ten times that give a much cheaper solution."
        )
