"""The scenario approach: hold every row at every one of enough samples."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import ClassVar

from jcc_pyomo import checks
from jcc_pyomo.chance.distributions import Empirical
from jcc_pyomo.chance.engine.chance_problem import CERTIFYING, ChanceProblem
from jcc_pyomo.chance.methods.base import DRAWABLE, Outcome
from jcc_pyomo.chance.methods.sampled_rows import draw, explained, holding_all
from jcc_pyomo.risk.certificate import binomial_upper
from jcc_pyomo.risk.sampling import Estimate


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Hold every row at every sample, with Campi and Garatti's number of samples.

    On a convex model with continuous variables, their theorem bounds the risk before any draw
    is seen, and the certificate carries that bound. Otherwise fresh draws certify the solution.

    Parameters
    ----------
    samples : int, optional
        By default, the fewest for which the theorem gives epsilon at the confidence of `solve`,
        counting every free variable of the model that is no state.

    Examples
    --------
    >>> Scenario(samples=500)
    Scenario(samples=500)
    """

    name: ClassVar[str] = "scenario"
    promises: ClassVar[bool] = True
    accepts: ClassVar[frozenset[str]] = DRAWABLE

    samples: int | None = None

    def __post_init__(self) -> None:
        if self.samples is not None:
            checks.whole_number("samples", self.samples)

    def solve(self, problem: ChanceProblem) -> Outcome:
        """Solve on the samples, and give the theorem's bound where it applies."""
        states = max(rows.states for rows in problem.constraints)
        variables = max(len(problem.program.variables) - states, 1)
        counts = self._counts(problem, variables)
        restrictions = holding_all(problem, [draw(problem, *pair) for pair in enumerate(counts)])
        point = explained(problem, problem.solve(restrictions), restrictions)
        if not point.found or problem.draft:
            return Outcome(point)

        obstacle = _obstacle(problem, point.status)
        estimates, notes = [], []
        for number, (rows, count) in enumerate(zip(problem.constraints, counts, strict=True)):
            found = rows.risk(point.shares[number].w, problem.sampling(number, CERTIFYING))
            bound = binomial_upper(variables - 1, count, problem.confidence)
            # The kind of bound is settled without a look at `found`: the smaller of two bounds
            # would be true less often than either.
            reason = obstacle
            if not reason and bound > rows.epsilon:
                reason = f"it takes {sample_size(rows.epsilon, variables, problem.confidence)}"
            note = f"{rows.name} is held at {count} samples"
            if reason:
                note += f"; the scenario theorem does not apply, as {reason}"
            estimates.append(found if reason else _under_theorem(found, bound))
            notes.append(f"{note}.")
        return Outcome(point, message=" ".join(notes), estimates=estimates)

    def _counts(self, problem: ChanceProblem, variables: int) -> list[int]:
        """Each constraint's number of samples. Those that may share samples take equally many."""
        constraints = problem.constraints
        measured = [rows for rows in constraints if isinstance(rows.law, Empirical)]
        least = min((rows.epsilon for rows in measured), default=1.0)
        counts = []
        for rows in constraints:
            epsilon = least if rows in measured else rows.epsilon
            count = self.samples or sample_size(epsilon, variables, problem.confidence)
            if isinstance(law := rows.law, Empirical) and len(law.tuning) < count:
                purpose = (
                    f"epsilon = {epsilon:g} at confidence {problem.confidence:g} with "
                    f"{variables} variables"
                )
                raise ValueError(
                    f"scenario needs at least {math.ceil(count / (1 - law.holdout))} samples in "
                    f"{rows.name}, which has {len(law.samples)}: {count} to choose the solution, "
                    f"for {self if self.samples else purpose}, and a share of {law.holdout:g} "
                    "held out. Add samples, lower the Empirical's holdout, or use optimal."
                )
            counts.append(count)
        return counts


def sample_size(epsilon: float, variables: int, confidence: float) -> int:
    """The least N for which P(Binomial(N, epsilon) < variables) <= 1 - confidence."""
    enough = math.ceil(2 / epsilon * (variables - math.log1p(-confidence)))
    return bisect_left(
        range(enough + 1),
        True,
        key=lambda n: binomial_upper(variables - 1, n, confidence) <= epsilon,
    )


def _obstacle(problem: ChanceProblem, status: str) -> str:
    """Why the theorem does not cover this solve; empty if it does."""
    program, laws = problem.program, [rows.law for rows in problem.constraints]
    if "integer" in program.needs:
        return "the model has integer variables"
    if program.needs & {"nonlinear", "nonconvex"} or not program.outputs_affine:
        return "the model is not known to be convex"
    if status != "optimal":
        return "the solver did not reach the optimum"
    if len({len(law.samples) for law in laws if isinstance(law, Empirical)}) > 1:
        return "the constraints' samples differ in number"
    return ""


def _under_theorem(found: Estimate, bound: float) -> Estimate:
    """The estimate with the theorem's bound, unless the draws speak against that bound."""
    if found.risk > bound:  # a bound that is raised stays true
        return found
    return replace(found, upper=min(bound, found.certain))
