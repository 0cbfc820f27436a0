"""Certifies the loop's solutions, keeps the cheapest that holds, and makes the result of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from jcc_pyomo.chance.engine.incumbent import Incumbent
from jcc_pyomo.chance.engine.progress import log_round
from jcc_pyomo.chance.result import ByConstraint, Result
from jcc_pyomo.chance.single_solve import Solved, SolveSettings
from jcc_pyomo.chance.truth.certificates import Evidence, certify
from jcc_pyomo.chance.truth.proposals import Proposer
from jcc_pyomo.chance.truth.protocol import TruthCertificate
from jcc_pyomo.risk.certificate import Certificate


@dataclass(frozen=True, eq=False)
class Certified:
    """A solution with its certificates, which may or may not hold."""

    solved: Solved
    certificates: Mapping[str, Certificate]

    @property
    def holds(self) -> bool:
        """Whether every constraint is shown to keep its epsilon."""
        return all(each.holds for each in self.certificates.values())

    @property
    def overrun(self) -> float:
        """The highest ratio of a bound to its epsilon."""
        return max(each.upper / each.epsilon for each in self.certificates.values())


class Certifier:
    """The certificates of one solve.

    Attributes
    ----------
    incumbent : Incumbent of Certified
    failures : list of Certified
    """

    def __init__(self, proposer: Proposer, settings: SolveSettings) -> None:
        self._proposer, self._settings = proposer, settings
        self.incumbent: Incumbent[Certified] = Incumbent()
        self.failures: list[Certified] = []

    def certify(
        self,
        solved: Solved,
        evidence: Mapping[str, Evidence],
        confidence: float,
        held_out: bool | None = None,
        known: Mapping[str, Certificate] | None = None,
    ) -> Certified:
        """Certify every constraint, or only those that are, or are not, `held_out`.

        A solution becomes the incumbent once all hold, with the certificates already `known`.
        """
        solved.load()
        certificates = dict(known or {})
        for each in self._proposer.matchings:
            if held_out in (None, each.sampler.held_out):
                own = {name: evidence[name] for name in each.shifts}
                certificates |= certify(solved, each.sampler, own, confidence)
        for name, other in self._proposer.others.items():
            if held_out in (None, other.held_out):
                certificates[name] = other.certify(solved, confidence)
        if held_out:  # a sequence of tests on one sample shows epsilon, and no lower bound
            certificates = {name: _up_to_epsilon(each) for name, each in certificates.items()}
        found, shown = Certified(solved, certificates), replace(solved.result, risk=certificates)
        log_round("certificate", shown, self._settings.budget.started, risks=True)
        if not found.holds and self._settings.method.promises:
            self.failures.append(found)
        elif len(certificates) == len(solved.constraints):
            self.incumbent.offer(solved.cost, found)
        return found

    def result(self, last: Solved, doubts: list[str]) -> Result:
        """Load the incumbent, and describe it. With any `doubts` it is not called optimal.

        Without one, the result is that of the `last` solve, or of the best that was not certified.
        """
        best = self.incumbent.best
        if best is None and self.failures and (last.found or last.status == "limit"):
            best = min(self.failures, key=lambda each: each.overrun)
        solved = last if best is None else best.solved
        solved.load()
        # The rows' bound is not one on the true problem, nor is their optimum a global one.
        result = solved.result
        if self._proposer.matchings:
            result = replace(result, lower_bound=None, local=True)
        if best is None and result.status == "infeasible" and self._proposer.matchings:
            return result.noted(
                "No solution was found for the linearised rows, which does not prove that the "
                "true ones have none."
            )
        if best is None:
            return _doubted(result, doubts) if solved.found else result
        risk = {name: best.certificates.get(name) or result.risk[name] for name in result.risk}
        result = replace(result, risk=ByConstraint.of(risk), method=self._settings.method.name)
        if best is not self.incumbent.best:
            reasons = [f"{name}: {each}" for name, each in risk.items() if not each.holds]
            note = f"No solution could be certified. {' '.join(reasons)}"
            return result.noted(note, status="uncertified")
        result = _doubted(result, doubts)
        failed = [e.note for e in risk.values() if isinstance(e, TruthCertificate) and e.diverged]
        return result.noted(failed[0]) if failed else result


def _up_to_epsilon(found: Certificate) -> Certificate:
    return replace(found, upper=found.epsilon) if found.holds else found


def _doubted(result: Result, doubts: list[str]) -> Result:
    for doubt in doubts:
        result = result.noted(doubt, status=result.status.replace("optimal", "feasible"))
    return result
