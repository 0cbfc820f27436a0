"""Proposals for the loop: solves of the shifted rows, with tangents that follow the solution."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from jcc_pyomo.chance.compile.model_cache import NO_SLOPES
from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.engine.budget import Budget
from jcc_pyomo.chance.engine.calibration import require_samples
from jcc_pyomo.chance.engine.progress import log_round
from jcc_pyomo.chance.methods.base import Method
from jcc_pyomo.chance.single_solve import Solved, SolveSettings, solve_once
from jcc_pyomo.chance.truth.base import BaseTruth
from jcc_pyomo.chance.truth.linearization import TangentDriver
from jcc_pyomo.chance.truth.matching import Finding, Matching
from jcc_pyomo.chance.truth.others import AffineConstraint
from jcc_pyomo.chance.truth.shifts import Step
from jcc_solvers import Program

#: The most times that truths may revise the model in one solve. The built-in ones take a few.
_REVISIONS = 100
#: How often a step that leaves no solution is halved in one solve.
_RETREATS = 8
_EFFORT = ("iterations", "solver_iterations", "setup_seconds", "solve_seconds")


class Proposer:
    """Solves the model as the truths have shaped it. Nothing here is certified.

    Attributes
    ----------
    matchings : list of Matching
    others : dict of AffineConstraint
        Both are known from the first solve on.
    last : Solved
        The latest solve.
    effort : dict
        The solver's calls, iterations and seconds so far.
    """

    last: Solved

    def __init__(
        self,
        model: BlockData,
        truths: Sequence[BaseTruth],
        settings: SolveSettings,
        without_rows: bool = False,
    ) -> None:
        """`without_rows`, the solver sees none of the rows that have a truth."""
        self._without_rows = without_rows
        self._model, self._truths, self._settings = model, truths, settings
        corrected = settings.method.promises and any(truth.names for truth in truths)
        self._drivers = [
            TangentDriver(model, truth.linearization, corrected)
            for truth in truths
            if truth.linearization is not None
        ]
        self.matchings: list[Matching] = []
        self.others: dict[str, AffineConstraint] = {}
        self._level = 1.0
        self.effort: dict[str, Any] = dict.fromkeys(_EFFORT, 0)
        #: The solution at which the shifts were measured.
        self.anchor: Solved | None = None
        self._sloped = {n: t.sloped for t in truths if t.sloped for n in t.names} or NO_SLOPES
        self._memory: dict[Hashable, object] = {}
        self._solves = self._revisions = self._retreats = 0

    @property
    def is_at_rest(self) -> bool:
        """Whether no tangent will move, unless the solution does."""
        return all(driver.is_done for driver in self._drivers)

    @property
    def has_converged(self) -> bool:
        """Whether that is so because they came to rest, and not because they ran out of moves."""
        return self._revisions < _REVISIONS and all(driver.at_rest for driver in self._drivers)

    @property
    def cycled(self) -> bool:
        """Whether move limits had to damp a cycle."""
        return any(driver.cycled for driver in self._drivers)

    @property
    def is_spent(self) -> bool:
        """Whether a cap on calls allows no more than a last certificate."""
        return any(each.sampler.is_spent for each in self.matchings)

    @property
    def uses_samples(self) -> bool:
        """Whether some constraint is certified on held-out samples."""
        truths = any(each.sampler.held_out for each in self.matchings)
        return truths or any(each.held_out for each in self.others.values())

    def solve(
        self, method: Method, seconds: float, *, recover: bool = True, aside: bool = False
    ) -> Solved:
        """One solution, after the truths' revisions. The method may search for so many seconds.

        With none, `optimal` keeps its last risk allocation.

        After a solve with no solution the move limits widen. To `recover`, the last step is then
        halved, and then the tangent steps back. One made `aside` is not kept as the `last`.
        """
        settings = self._settings
        if any(truth.names for truth in self._truths):
            settings = replace(settings, method=method, budget=Budget(max(seconds, 0)), draft=True)
        while True:
            solved = self._solve_once(settings)
            if not aside:
                self.last = solved
            if sum(truth.revise(solved) for truth in self._truths) and self._may_revise():
                continue
            if solved.status not in ("infeasible", "limit", "error"):
                return solved
            if not (sum(each.widen() for each in self._drivers) or (recover and self._retreat())):
                return solved

    def steps(self, findings: Mapping[str, Finding], caution: float) -> dict[str, Step]:
        """From the last pilots, the steps that put each risk at `caution` times its aim."""
        return {
            name: each.step(name, caution * findings[name].aim)
            for each in self.matchings
            for name in each.shifts
        }

    def take(self, steps: Mapping[str, Step], overshoot: float, caution: float) -> None:
        """Let the next solve make these steps."""
        self._level = caution
        for each in self.matchings:
            for name, shifts in each.shifts.items():
                shifts.take(steps[name], overshoot)

    def solve_at(self, level: float, steps: Mapping[str, Step], seconds: float) -> Solved:
        """A solution aside, with these steps and then every risk at `level` times its aim.

        Only the risks that are known by samples may go above it.
        """
        before, self._level = self._level, level
        with ExitStack() as scaled:
            for each in self.matchings:
                own = level if each.sampler.held_out else min(level, 1)
                for name, shifts in each.shifts.items():
                    scaled.enter_context(shifts.at_level(steps[name], own))
            solved = self.solve(self._settings.method, seconds, recover=False, aside=True)
        self._level = before
        return solved

    def _may_revise(self) -> bool:
        self._revisions += _REVISIONS if self._settings.budget.out_of_time else 1
        return self._revisions < _REVISIONS

    def follow(self, solved: Solved) -> bool:
        """Move every tangent to a solution. True if all are near enough for pilots to begin."""
        for driver in self._drivers:
            driver.follow(solved.cost)
        return all(driver.is_near for driver in self._drivers)

    def finish(self) -> None:
        """Take the move limits out of the model."""
        for driver in self._drivers:
            driver.finish()

    def _retreat(self) -> bool:
        self._retreats += self.anchor is not None
        if self._retreats > _RETREATS:
            return False
        shifts = [shift for each in self.matchings for shift in each.shifts.values()]
        return bool(sum(s.halve() for s in shifts) or sum(d.step_back() for d in self._drivers))

    def _solve_once(self, settings: SolveSettings) -> Solved:
        if self.anchor is not None:
            self.anchor.load()
        solved = solve_once(
            self._model, settings, self._restated, self._memory, sloped=self._sloped
        )
        self._solves += 1
        for name in _EFFORT:
            self.effort[name] += getattr(solved.result, name)
        log_round(f"round {self._solves}", solved.result, self._settings.budget.started)
        return solved

    def _restated(self, constraints: list[Rows], program: Program) -> list[Rows]:
        """The constraints as the solver is to see them."""
        if not self._solves and not self.matchings:
            self._begin({rows.name: rows for rows in constraints})
        ends = np.cumsum([rows.width for rows in constraints])
        weights = np.split(program.start_outputs(), ends) if self.anchor else [ends] * len(ends)
        restated = {}
        for rows, w in zip(constraints, weights, strict=False):
            if rows.name in self.others:
                restated[rows.name] = self.others[rows.name].restated(rows, self._level)
            for each in (each for each in self.matchings if rows.name in each.shifts):
                shifted = each.shifts[rows.name].shifted(each.truth.restated(rows), w)
                none = np.arange(0)
                restated[rows.name] = shifted.subset(none) if self._without_rows else shifted
        return [restated.get(rows.name, rows) for rows in constraints]

    def _begin(self, constraints: dict[str, Rows]) -> None:
        laws = {name: t.distribution for t in self._truths for name in t.names}
        if laws and self._settings.method.promises:
            targets = [replace(r, law=laws.get(r.name) or r.law) for r in constraints.values()]
            confidence = self._settings.confidence
            require_samples(targets, 1 - (1 - confidence) / 2, confidence)
        for truth in self._truths:
            if own := [constraints.pop(name) for name in truth.names if name in constraints]:
                self.matchings.append(Matching(truth, own, self._settings))
        if self.matchings:
            self.others = {
                n: AffineConstraint(rows, self._settings) for n, rows in constraints.items()
            }
