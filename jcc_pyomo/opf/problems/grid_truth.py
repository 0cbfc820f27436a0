"""One call of ``opf.solve``: the grid and its devices as the truth of the joint constraints."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial

import numpy as np
import pyomo.environ as pyo

from jcc_pyomo.chance import Discrete, Moments, Result
from jcc_pyomo.chance.distributions import Law
from jcc_pyomo.chance.engine.restoring import restored_on_error
from jcc_pyomo.chance.single_solve import LEAST_EPSILON, Solved, SolveSettings
from jcc_pyomo.chance.solving import solve_model
from jcc_pyomo.chance.truth.base import BaseTruth
from jcc_pyomo.chance.truth.linearization import Linearization
from jcc_pyomo.chance.truth.safe_point import at_safe_point
from jcc_pyomo.chance.truth.simulator import CheckedSimulator
from jcc_pyomo.opf.model import inputs
from jcc_pyomo.opf.model.formulation import Formulation
from jcc_pyomo.opf.model.indexing import TOLERANCE
from jcc_pyomo.opf.model.physics import Physics
from jcc_pyomo.opf.model.policy import Policy
from jcc_pyomo.opf.physics.envelopes.linearization import LimitLinearization
from jcc_pyomo.opf.physics.envelopes.rows import EnvelopeRows
from jcc_pyomo.opf.physics.feeder.failure_points import linearize_recourse
from jcc_pyomo.opf.physics.feeder.successive import GridLinearization
from jcc_pyomo.opf.problems.fallback import Fallback
from jcc_pyomo.opf.results import monte_carlo
from jcc_pyomo.opf.results.dispatch import Dispatch

#: Up to this many rows times entries, a million linear replays take a fraction of a second.
_SMALL_REPLAY = 500
#: The rounds in which caps take new slopes. Later ones would only follow the pilot's noise.
_SLOPE_ROUNDS = 6


class GridTruth(BaseTruth):
    """AC power flow, or the linear grid, with devices as they really act.

    With a `simulator`, that takes the place of the power flow.
    """

    def __init__(
        self,
        formulation: Formulation,
        physics: Physics,
        law: Law,
        settings: SolveSettings,
        simulator: object = None,
    ) -> None:
        self._formulation, self._physics, self._law = formulation, physics, law
        self._settings, self._indexing = settings, formulation.indexing
        self._flow = getattr(physics, "truth", "ac" if physics.max_iterations else "linear")
        self._latest: Result | None = None
        groups = {name: rows for name, rows in formulation.rows.items() if rows.constraint.active}
        self._names = {name: rows.name for name, rows in groups.items()}
        every = np.arange(self._indexing.size)
        self._rows = np.concatenate([every[:0], *(every[r.group.span] for r in groups.values())])
        self.scale = self._indexing.scale[self._rows]
        self._slope_rounds = 0
        self.learns_slopes = any(drive.signal.relinearize for drive in self._indexing.drives)
        self._simulator = None
        if simulator is not None:
            self._simulator = CheckedSimulator(simulator, self._indexing.rows)
            self.max_calls = self._simulator.max_calls
            self.caveat = "The slopes in the decision are the grid model's, not the simulator's."
        elif self._flow == "linear":
            small = self._indexing.size * self._indexing.dimension <= _SMALL_REPLAY
            self.effort = 8 if small else 1
        #: Whether the affine rows only approximate what happens.
        self.approximate = self._flow == "ac" or not self._indexing.exact or simulator is not None

    @property
    def note(self) -> str:  # type: ignore[override]
        return "" if self._simulator is None else self._simulator.note

    def solve(self) -> Dispatch:
        """The dispatch whose guarantee holds under this truth."""
        formulation, promises = self._formulation, self._settings.method.promises
        if self.approximate and promises and isinstance(self._law, Moments):
            raise ValueError(
                f"Moments cannot be drawn from, and physics={self._physics.name!r} with these "
                "parts is certified on draws. Use physics='linear' without Caps or absorb_error, "
                "or a Gaussian, StudentT, GaussianMixture, Empirical, Discrete or Sampler."
            )
        # A method that promises nothing is validated only when its risk is read.
        if self.approximate and (promises or self._simulator is not None):
            self.names = list(self._names.values())
        for rows in formulation.rows.values() if self.approximate else ():
            rows.refuse_lost_edits()
        with restored_on_error(formulation.model):
            self.linearization = self._linearization()
            needed = self.names or self._flow == "ac" or formulation.declared.revisions
            fallback = Fallback(formulation, self._law, self._settings.seed)
            has_safe_point = promises and formulation.declared.safe_point
            result = solve_model(
                formulation.model,
                self._settings,
                [self] if needed else [],
                partial(self._fall_back, fallback) if has_safe_point else None,
            )
            dispatch = self._explained(self._dispatch(result, bool(self.names)))
            return dispatch if dispatch.ok else fallback.explained(dispatch)

    def _fall_back(self, fallback: Fallback, result: Result) -> Result | None:
        """What power flows find beyond the result, or with no result the parts' safe point."""
        # Exact rows that have no solution have none at the safe point either.
        hopeless = ("unbounded",) if self.approximate else ("unbounded", "infeasible")
        if result.status in hopeless or isinstance(self._law, Moments):
            return None
        certified = partial(at_safe_point, self._formulation.model, self._settings, [self])
        for point in fallback.points(result) if self._simulator is None else ():
            if found := certified(point, bold=True):
                return found
        if result.ok or (result.status == "uncertified" and not self.approximate):
            return None
        self.names = list(self._names.values())  # a replay is quicker than any rows
        return certified(self._formulation.declared.safe_point)

    def _linearization(self) -> Linearization | None:
        formulation, iterations = self._formulation, self._physics.max_iterations
        if isinstance(row_model := self._indexing.row_model, EnvelopeRows):
            return LimitLinearization(row_model, formulation, iterations)
        if iterations:
            return GridLinearization(formulation, self._law, iterations)
        formulation.apply(formulation.base)
        return None

    def revise(self, solved: Solved) -> bool:
        """Let the parts revise the model."""
        if not solved.found:
            return False
        first, self._latest = self._latest is None, solved.result
        if first and self._simulator is not None and isinstance(self._law, Discrete):
            dispatch = self._dispatch(solved.result, False)
            self.repeatable = self._simulator.repeats(
                dispatch, self._law, min(dispatch.epsilon.values())
            )
            self.max_calls = self._simulator.max_calls
        return bool(sum(revise() for revise in self._formulation.declared.revisions))

    def fails_at(self, draws: np.ndarray, rows: np.ndarray) -> bool:
        """Let set points that are not affine, such as caps, take their slopes at these draws."""
        self._slope_rounds += 1
        self.learns_slopes = self._slope_rounds < _SLOPE_ROUNDS
        return linearize_recourse(self._formulation.linearization, draws, self._rows[rows])

    def excess(self, draws: np.ndarray) -> np.ndarray:
        """Each row's excess, less a solver's tolerance, at the dispatch now in the model."""
        eased = np.concatenate([rows.easing for rows in self._formulation.rows.values()])
        allowance = eased + TOLERANCE * self._indexing.scale
        if self._simulator is None:
            policy = Policy(self._formulation.linearization)
            excess = policy.excess(draws, self._flow, allowance)
        else:
            assert self._latest is not None
            excess = self._simulator.excess(self._dispatch(self._latest, False), draws) - allowance
        return excess if len(self._rows) == self._indexing.size else excess[:, self._rows]

    def _dispatch(self, result: Result, measured: bool) -> Dispatch:
        formulation, solved = self._formulation, result.objective is not None
        policy = Policy(formulation.linearization) if solved else None
        faults = [text for find in formulation.declared.faults if solved and (text := find())]
        certificates = None
        if policy is not None and measured:
            physics = self._flow if self._simulator is None else "simulator"
            found = {group: result.risk[name] for group, name in self._names.items()}
            certificates = monte_carlo.of_the_grid(found, policy, self._law, physics)
        costs = formulation.model.step_cost.values() if solved and self._indexing.steps > 1 else ()
        return Dispatch(
            status="uncertified" if faults else result.status,
            cost=result.objective,
            method=result.method,
            solver=result.solver,
            physics=self._physics.name,
            message=" ".join([result.message, *faults]).strip(),
            epsilon=formulation.epsilon,
            iterations=result.iterations,
            solver_iterations=result.solver_iterations,
            seconds=time.perf_counter() - self._settings.budget.started,
            setup_seconds=result.setup_seconds,
            solve_seconds=result.solve_seconds,
            result=result,
            _indexing=self._indexing,
            _law=self._law,
            _policy=policy,
            _step_cost=[pyo.value(cost) for cost in costs] or None,
            _truth=self._flow,
            _certificates=certificates,
        )

    def _explained(self, dispatch: Dispatch) -> Dispatch:
        """The dispatch, with what must be said of the rows and of the linearisation."""
        if not dispatch.has_point:
            rows = [row for rows in dispatch.infeasible_rows.values() for row in rows]
            if not rows:
                return dispatch
            named = inputs.listed([self._indexing.describe(row) for row in rows])
            message = f"These rows cannot be held: {named}."
            if self.approximate:
                message += " That is so in the linearised model, and no proof for the true grid."
            _, opening, rest = dispatch.message.partition(LEAST_EPSILON)
            return replace(dispatch, message=message + opening + rest)
        for note in self._formulation.declared.notes:
            dispatch = dispatch.noted(note)
        unsettled = dispatch.status == "feasible" and not self._settings.method.promises
        if unsettled and self.linearization and dispatch.replay(self._law.mean).violated:
            return dispatch.noted("Even the mean breaks a limit.", status="uncertified")
        return dispatch
