"""One call of ``opf.solve``: the grid and its devices as the truth of the joint constraints."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from jcc_pyomo.chance import Moments, Result
from jcc_pyomo.chance.single_solve import LEAST_EPSILON, SolveSettings
from jcc_pyomo.chance.solving import solve_model
from jcc_pyomo.chance.truth.protocol import GuardedTruth
from jcc_pyomo.chance.truth.successive import SuccessiveLinearization
from jcc_pyomo.opf.model import inputs
from jcc_pyomo.opf.model.formulation import Formulation
from jcc_pyomo.opf.model.indexing import TOLERANCE
from jcc_pyomo.opf.model.physics import Physics
from jcc_pyomo.opf.model.policy import Policy
from jcc_pyomo.opf.physics.envelopes.linearization import LimitLinearization
from jcc_pyomo.opf.physics.envelopes.rows import EnvelopeRows
from jcc_pyomo.opf.physics.feeder.failure_points import linearize_recourse
from jcc_pyomo.opf.physics.feeder.successive import GridLinearization
from jcc_pyomo.opf.physics.feeder.two_pass import excess_beyond
from jcc_pyomo.opf.results import monte_carlo
from jcc_pyomo.opf.results.dispatch import Dispatch

#: Up to this many rows times entries, a million linear replays take a fraction of a second.
_SMALL_REPLAY = 500


class GridTruth:
    """A `Truth`: AC power flow, or the linear grid, with devices as they really act.

    With a `simulator`, that takes the place of the power flow.
    """

    def __init__(
        self,
        formulation: Formulation,
        physics: Physics,
        law: Any,
        settings: SolveSettings,
        simulator: Any = None,
    ) -> None:
        self._formulation, self._physics, self._law = formulation, physics, law
        self._settings, self._indexing = settings, formulation.indexing
        self._flow = getattr(physics, "truth", "ac" if physics.max_iterations else "linear")
        self._successive: SuccessiveLinearization | None = None
        self._latest: Result | None = None
        self._may_take_slopes, self._has_new_slopes = True, False
        groups = {name: rows for name, rows in formulation.rows.items() if rows.constraint.active}
        self._names = {name: rows.name for name, rows in groups.items()}
        every = np.arange(self._indexing.size)
        self._rows = np.concatenate([every[:0], *(every[r.group.span] for r in groups.values())])
        self.scale = self._indexing.scale[self._rows]
        self._simulator = (
            None if simulator is None else GuardedTruth(simulator, self._indexing.rows)
        )
        self.max_calls = None if self._simulator is None else self._simulator.max_calls
        is_linear = self._flow == "linear" and simulator is None
        small = self._indexing.size * self._indexing.dimension <= _SMALL_REPLAY
        #: How many times the usual number of draws the loop can afford.
        self.effort = 8 if is_linear and small else 1
        #: Whether the affine rows only approximate what happens.
        self.approximate = self._flow == "ac" or not self._indexing.exact or simulator is not None

    @property
    def note(self) -> str:
        """What went wrong in the simulator, if anything."""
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
        measured = self.approximate and (promises or self._simulator is not None)
        needed = measured or self._flow == "ac" or formulation.declared.revisions
        truths = [(self, list(self._names.values()) if measured else [])] if needed else []
        for rows in formulation.rows.values() if self.approximate else ():
            rows.refuse_lost_edits()
        try:
            iterations = self._physics.max_iterations
            if isinstance(row_model := self._indexing.row_model, EnvelopeRows):
                if not iterations or formulation.flows:
                    raise ValueError("Envelopes are certified under AC: use physics='successive'.")
                self._successive = LimitLinearization(
                    row_model, formulation, self._settings, iterations
                )
            elif iterations:
                self._successive = GridLinearization(
                    formulation, self._law, self._settings, iterations
                )
            else:
                formulation.apply(formulation.base)
            result = solve_model(formulation.model, self._settings, truths)
        finally:
            if self._successive is not None:
                self._successive.finish()
        return self._explained(self._dispatch(result, measured))

    def relinearize(self, model: Any, result: Result) -> bool:
        """Let the parts revise the model, then follow the solution with the linearisation."""
        self._latest, revisions = result, self._formulation.declared.revisions
        if result.objective is not None and sum(revise() for revise in revisions):
            return True
        if self._successive is not None and self._successive.advance(result.objective):
            return True
        if result.objective is None and self._has_new_slopes:
            # A cap that seldom cuts in looks too weak to hold a limit. Its first slope is safe.
            self._has_new_slopes = self._may_take_slopes = False
            for prepare in self._formulation.declared.on_forecast:
                prepare(self._law)
            return True
        return False

    def fails_at(self, draws: np.ndarray, rows: np.ndarray) -> bool:
        """Let set points that are not affine, such as caps, take their slopes at these draws."""
        self._has_new_slopes = self._may_take_slopes
        return self._may_take_slopes and linearize_recourse(
            self._formulation.linearization, draws, self._rows[rows]
        )

    def excess(self, model: Any, draws: np.ndarray) -> np.ndarray:
        """Each row's excess, less a solver's tolerance, at the dispatch now in the model."""
        eased = np.concatenate([rows.easing for rows in self._formulation.rows.values()])
        allowance = eased + TOLERANCE * self._indexing.scale
        if self._simulator is None:
            policy = Policy(self._formulation.linearization)
            excess = excess_beyond(policy, draws, self._flow, allowance)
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
        if (successive := self._successive) is None:
            return dispatch
        if successive.cycled:
            dispatch = dispatch.noted("The linearisation cycled and was damped.")
        if successive.converged or not dispatch.ok:
            return dispatch
        broken = not self._settings.method.promises and dispatch.replay(self._law.mean).violated
        status = "uncertified" if broken else "feasible"
        return dispatch.noted("The linearisation did not settle.", status=status)
