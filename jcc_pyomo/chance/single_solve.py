"""One solve of a model whose rows are affine: run the method, certify, load the solution."""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import ROUND_CEILING, Context
from functools import partial
from typing import Any

import numpy as np

from jcc_pyomo import checks, deadline
from jcc_pyomo.chance.compile.audit import audit
from jcc_pyomo.chance.compile.model_cache import NO_SLOPES, CompiledModel, Sloped, compiled
from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.engine.budget import Budget
from jcc_pyomo.chance.engine.calibration import holding
from jcc_pyomo.chance.engine.certificates import certificate
from jcc_pyomo.chance.engine.chance_problem import CERTIFYING, ChanceProblem
from jcc_pyomo.chance.engine.row_generation import ConstraintPart, Enforcement, Point
from jcc_pyomo.chance.engine.tightening import Tightening
from jcc_pyomo.chance.methods import METHODS, as_method
from jcc_pyomo.chance.methods.base import ANY_KNOWLEDGE, Method, Outcome
from jcc_pyomo.chance.methods.optimal.reverse import least_epsilon
from jcc_pyomo.chance.methods.optimal.search import Optimal
from jcc_pyomo.chance.result import ByConstraint, Result
from jcc_pyomo.display import listed
from jcc_pyomo.risk.certificate import ROUNDING, Certificate
from jcc_pyomo.risk.sampling import CONFIDENCE, PRECISION, Estimate, Sampling
from jcc_solvers import Program
from jcc_solvers.registry import configured

_NAMED_ROWS = 12
_INFEASIBLE_ANYWAY = "The model is infeasible even without its chance constraints."
#: How the last sentence of an infeasible result begins, if some epsilon helps.
LEAST_EPSILON = " The least epsilon that would do"


@dataclass(frozen=True)
class SolveSettings:
    """The arguments of `solve`, checked, and what the solve may still spend."""

    method: Method
    solver: Any = "auto"
    seed: int = 0
    active: Mapping[str, Iterable[Hashable]] | None = None
    confidence: float = CONFIDENCE
    precision: float = PRECISION
    budget: Budget = field(default_factory=Budget)
    #: A draft is certified by something else, or not at all, so it needs no audit or certificate.
    draft: bool = False
    #: Whether the model holds only some of the limits, so that no epsilon can be advised.
    screened: bool = False

    @classmethod
    def checked(
        cls,
        method: Any,
        solver: Any,
        seed: Any,
        active: Any = None,
        confidence: Any = CONFIDENCE,
        precision: Any = PRECISION,
        time_limit: Any = None,
        options: Mapping[str, Any] | None = None,
    ) -> SolveSettings:
        """The settings from a user's arguments."""
        confidence = checks.probability("confidence", confidence)
        return cls(
            as_method(method),
            configured(solver, options=options),
            checks.whole_number("seed", seed, least=0),
            active,
            confidence,
            checks.probability("precision", precision),
            Budget(checks.seconds("time_limit", time_limit), confidence),
        )


@dataclass(frozen=True, eq=False)
class Solved:
    """One solve: its result, and the method's own outcome on the rows as the solver saw them."""

    result: Result
    outcome: Outcome
    constraints: Sequence[Rows]
    compiled: CompiledModel

    @property
    def found(self) -> bool:
        """Whether there is a solution."""
        return self.outcome.point.found

    @property
    def status(self) -> str:
        """As in the result."""
        return self.result.status

    @property
    def cost(self) -> float:
        """The objective, with the sign that makes lower better."""
        return self.compiled.program.sense * self.outcome.point.objective

    def rows(self, name: str) -> Rows:
        """The constraint with this name."""
        return self.constraints[self.number(name)]

    def part(self, name: str) -> ConstraintPart:
        """Its part of the solution."""
        return self.outcome.point.shares[self.number(name)]

    def enforcement(self, name: str) -> Enforcement:
        """How its rows are enforced."""
        return self.outcome.point.held[self.number(name)]

    def row_epsilon(self, name: str) -> np.ndarray | None:
        """Its risk allocation, by key."""
        return _row_epsilon(self.constraints, self.outcome)[self.number(name)]

    def load(self) -> None:
        """Write the solution into the model; without one, clear the variables."""
        self.compiled.program.load(self.outcome.point.solution if self.found else None)
        allocations = _row_epsilon(self.constraints, self.outcome)
        for constraint, allocated in zip(self.compiled.constraints, allocations, strict=True):
            constraint.set_row_epsilon(allocated)

    def number(self, name: str) -> int:
        """Its position among the constraints."""
        return [rows.name for rows in self.constraints].index(name)


def solve_once(
    model: Any,
    settings: SolveSettings,
    adjust: Callable[[list[Rows], Program], list[Rows]] | None = None,
    memory: dict[Any, Any] | None = None,
    found: list[Any] | None = None,
    sloped: Sloped = NO_SLOPES,
) -> Solved:
    """Solve the model, with its joint constraints as `adjust` returns them.

    A method may keep in `memory` what helps it to solve a slightly different model. `found` and
    `sloped` are as for `compiled`.
    """
    deadline.check()
    started, method = time.perf_counter(), settings.method
    with compiled(model, found, sloped) as current:
        stated = current.rows()
        constraints = stated if adjust is None else adjust(stated, current.program)
        refuse_pairing(method, constraints)
        prepared = time.perf_counter() - started
        problem = ChanceProblem(
            current.program,
            constraints,
            solver=settings.solver,
            needs=getattr(method, "needs", frozenset()),
            seed=settings.seed,
            confidence=settings.confidence,
            precision=settings.precision,
            budget=settings.budget,
            active=settings.active,
            memory={} if memory is None else memory,
            draft=settings.draft,
        )
        outcome = _outcome(problem, method)
        if outcome.point.found:
            fields = _solved(problem, method, outcome, _row_epsilon(constraints, outcome))
        else:
            fields = _unsolved(problem, method, outcome)
            users_rows = memory is None and not (settings.draft or settings.screened)
            if users_rows and isinstance(method, Optimal):
                fields["message"] += _epsilon_that_would_do(problem, fields)
        result = Result(
            method=method.name,
            solver=outcome.point.solution.solver,
            iterations=problem.iterations,
            solver_iterations=problem.solver_iterations,
            setup_seconds=prepared + problem.setup_seconds,
            solve_seconds=problem.solve_seconds,
            seconds=time.perf_counter() - started,
            **fields,
        )
        solved = Solved(result, outcome, problem.constraints, current)
        solved.load()
        if solved.found and not settings.draft:
            audit(current, stated, [part.w for part in outcome.point.shares])
    return solved


def _outcome(problem: ChanceProblem, method: Method) -> Outcome:
    outcome = method.solve(problem) if problem.constraints else Outcome(problem.solve([]))
    if not isinstance(outcome, Outcome):
        raise TypeError(
            f"The method {method.name} must return an Outcome(point), got {type(outcome).__name__}."
        )
    # The only solutions may lie exactly on a point of the law, such as the largest demand.
    if outcome.point.status in ("infeasible", "limit") and problem.allow_ties():
        return method.solve(problem)
    return outcome


def refuse_pairing(method: Method, constraints: Sequence[Rows]) -> None:
    """Refuse a method that cannot use what is known of a distribution."""
    for rows in constraints:
        if rows.law.knowledge not in getattr(method, "accepts", ANY_KNOWLEDGE):
            able = [
                name
                for name, other in METHODS.items()
                if rows.law.knowledge in getattr(other, "accepts", ANY_KNOWLEDGE)
            ]
            raise ValueError(
                f"The method {method.name} cannot use {type(rows.law).__name__}, the distribution "
                f"in {rows.name}. These can: {', '.join(able)}."
            )


def _row_epsilon(constraints: Sequence[Rows], outcome: Outcome) -> list[np.ndarray | None]:
    """Each constraint's epsilon_i by key."""
    if outcome.row_epsilon is None or not outcome.point.found:
        return [None] * len(constraints)
    pairs = zip(constraints, outcome.row_epsilon, strict=True)
    return [rows.by_key(np.full(len(rows), shares)) for rows, shares in pairs]


def _solved(
    problem: ChanceProblem,
    method: Method,
    outcome: Outcome,
    row_epsilon: Sequence[np.ndarray | None],
) -> dict[str, Any]:
    point, constraints = outcome.point, problem.constraints
    estimates = outcome.estimates if _are_about(outcome.estimates, point) else None
    checked = method.promises and not problem.draft
    if problem.draft and estimates is not None:  # they may be from the draws that chose it
        estimates = [replace(found, upper=found.certain) for found in estimates]
    if estimates is None and checked and not _within_boole(constraints, point):
        estimates = _estimates(problem, point)
    status = point.status if outcome.finished or point.status != "optimal" else "feasible"
    message = outcome.message
    if point.status != "optimal" and point.solution.message not in message:
        message += f" {point.solution.solver}: {point.solution.message}"
    if checked and estimates is not None:
        for rows, found, holds in zip(
            constraints, estimates, holding(problem, estimates), strict=True
        ):
            if not holds:
                deadline.check()  # a certificate that was cut short shows nothing
                status = "uncertified"
                message += (
                    f" The risk of {rows.name} is about {found.risk:.3g} and may be "
                    f"{found.upper:.3g}, above epsilon = {rows.epsilon:g}."
                )
    note = "" if method.promises else outcome.message
    certificates = {
        rows.name: partial(
            _certificate,
            rows,
            point.shares[number].w,
            problem.sampling(number, CERTIFYING),
            None if estimates is None else estimates[number],
            row_epsilon[number],
            note,
        )
        for number, rows in enumerate(constraints)
    }

    def keys(masks: Iterable[Any]) -> ByConstraint[list[Hashable]]:
        pairs = zip(constraints, masks, strict=True)
        return ByConstraint({rows.name: partial(rows.keys_where, mask) for rows, mask in pairs})

    prices = outcome.risk_price or [None] * len(constraints)
    return {
        "status": status,
        "objective": point.solution.objective,
        "message": message.strip(),
        "lower_bound": outcome.lower_bound,
        "local": outcome.local or bool(problem.program.needs & {"nonlinear", "nonconvex"}),
        "risk": ByConstraint(certificates),
        "risk_price": {rows.name: price for rows, price in zip(constraints, prices, strict=True)},
        "binding": keys(held.binding for held in point.held),
        "active": keys(outcome.active or [held.present for held in point.held]),
        "_solution": point.solution,
    }


def _are_about(estimates: Sequence[Estimate] | None, point: Point) -> bool:
    return estimates is not None and all(
        found.weights is not None and np.array_equal(found.weights, share.w)
        for found, share in zip(estimates, point.shares, strict=True)
    )


def _within_boole(constraints: Sequence[Rows], point: Point) -> bool:
    """Whether the rows' own risks show the promise, so that the certificate can wait."""
    return all(
        rows.law.tail is not None
        and rows.law.tail.sf(rows.values(share.w).z_scores).sum() <= rows.epsilon * (1 + ROUNDING)
        for rows, share in zip(constraints, point.shares, strict=True)
    )


def _estimates(problem: ChanceProblem, point: Point) -> list[Estimate]:
    pairs = enumerate(zip(problem.constraints, point.shares, strict=True))
    return [rows.risk(share.w, problem.sampling(n, CERTIFYING)) for n, (rows, share) in pairs]


def _certificate(
    rows: Rows,
    w: np.ndarray,
    sampling: Sampling,
    estimate: Estimate | None,
    row_epsilon: np.ndarray | None,
    note: str,
) -> Certificate:
    found = estimate or rows.risk(w, sampling)
    return certificate(rows, found, sampling.confidence, row_epsilon, note)


def _unsolved(problem: ChanceProblem, method: Method, outcome: Outcome) -> dict[str, Any]:
    point, blamed = outcome.point, {}
    if outcome.message and not point.restrictions:
        message = outcome.message
    elif point.status == "infeasible":
        tightenings = [each for each in point.restrictions if isinstance(each, Tightening)]
        message = f"{method.name} cannot hold the rows together."
        with suppress(deadline.OutOfTime):
            if len(tightenings) == len(problem.constraints):
                blamed = problem.blame(tightenings)
            message = _why_infeasible(problem, method, blamed)
    elif point.status == "unbounded":
        message = "The objective is unbounded. Bound the variables that it rewards."
    else:
        message = f"No solution was found ({point.status}). {point.solution.message}".strip()
    return {
        "status": point.status,
        "objective": None,
        "message": message,
        "infeasible_rows": blamed,
    }


def _why_infeasible(
    problem: ChanceProblem, method: Method, blamed: Mapping[str, list[Hashable]]
) -> str:
    if not blamed and problem.solve_free().status == "infeasible":
        return _INFEASIBLE_ANYWAY
    names = [
        name if key is None else f"{name}[{key!r}]" for name, keys in blamed.items() for key in keys
    ]
    remedy = "Relax those limits"
    if method.promises:
        remedy += (
            " or raise epsilon" if method.name == "optimal" else ", raise epsilon or try optimal"
        )
    return (
        f"{method.name} cannot hold {listed(names, _NAMED_ROWS) or 'the rows together'}. {remedy}."
    )


def _epsilon_that_would_do(problem: ChanceProblem, fields: Mapping[str, Any]) -> str:
    """A sentence on the least epsilon, if one constraint is at fault and some epsilon helps."""
    names = [rows.name for rows in problem.constraints]
    at_fault = list(fields["infeasible_rows"]) or names
    hopeless = fields["message"] == _INFEASIBLE_ANYWAY
    if fields["status"] not in ("infeasible", "limit") or hopeless or len(at_fault) != 1:
        return ""
    if (epsilon := least_epsilon(problem, names.index(at_fault[0]))) is None:
        return f"{LEAST_EPSILON}, if any, is found by jcc_pyomo.max_probability."
    rounded_up = Context(prec=2, rounding=ROUND_CEILING).create_decimal(f"{epsilon:g}")
    return f"{LEAST_EPSILON} for {at_fault[0]} is about {float(rounded_up):g}."
