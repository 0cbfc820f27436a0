"""Limit generation: solve with the limits that matter, and certify all of them.

1. Cheap relaxations find the limits that come near to binding, and the point of linearisation.
2. The method solves the model with those, for slightly less than epsilon.
3. The risk that the other limits add is bounded. If it fits in what was kept back, it joins the
   certificate. Otherwise the limits at fault are monitored too, and the method solves again.

Where the rows only approximate a truth, as under AC, its draws go through all limits instead.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyomo.environ as pyo

from jcc_networks.transmission.generating_units import named
from jcc_pyomo.chance import as_method
from jcc_pyomo.chance.compile.model_cache import set_caveat
from jcc_pyomo.chance.distributions import Law
from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.engine.restoring import restored_on_error
from jcc_pyomo.chance.methods.base import Outcome
from jcc_pyomo.chance.result import Result
from jcc_pyomo.chance.single_solve import SolveSettings, solve_once
from jcc_pyomo.deadline import OutOfTime
from jcc_pyomo.opf.model.formulation import Formulation
from jcc_pyomo.opf.model.physics import Physics
from jcc_pyomo.opf.physics.transmission.network import UNMONITORED, NetworkRows
from jcc_pyomo.opf.physics.transmission.unmonitored import UnmonitoredLimits, points_of
from jcc_pyomo.opf.problems.grid_truth import GridTruth
from jcc_pyomo.opf.results.dispatch import Dispatch
from jcc_pyomo.opf.results.transmission import TransmissionDispatch
from jcc_pyomo.risk.certificate import ROUNDING, Certificate, GuaranteeKind, binomial_upper
from jcc_pyomo.risk.tails import NORMAL

#: Relaxations converge in 2 to 10 passes, and the method mostly needs one.
_RELAXATIONS, _ATTEMPTS = 25, 6
#: The shares of epsilon kept back for unmonitored limits, if their risk is computed or sampled.
_KEPT_COMPUTED, _KEPT_SAMPLED = 0.001, 0.01
#: The share of what is left of 1 - confidence that an attempt spends. The bound on the unmonitored
#: limits then takes the opposite share of the rest.
_ATTEMPT = 0.8
#: The sample would hold this many violations at the risk kept back, so a few do not fail it.
_EXPECTED = 12
#: The standard deviations by which a joint constraint may move a normal row beyond its relaxation.
#: Limits further away than that are not worth compiling the model again.
_TIGHTENING = 2.5
#: The share of the overtime that the solves may use. The rest is for the unmonitored limits.
_SOLVING = 0.5
_STREAM = 0x5C2EE
_EFFORT = ("iterations", "solver_iterations", "setup_seconds", "solve_seconds")


@dataclass(frozen=True)
class _EachRowAlone:
    """The relaxation in which every row may fail with probability epsilon."""

    name: ClassVar[str] = "each_row_alone"
    promises: ClassVar[bool] = False

    def solve(self, problem: ChanceProblem) -> Outcome:
        return Outcome(problem.hold([min(rows.epsilon, 0.5) for rows in problem.constraints]))


class _AddedRisk(NamedTuple):
    """The probability that only unmonitored limits of a group are violated."""

    estimate: float = 0.0
    upper: float = 0.0
    sampled: bool = False


class LimitGeneration:
    """One solve of a problem with a transmission network. It changes the model's rows."""

    def __init__(
        self,
        formulation: Formulation,
        physics: Physics,
        law: Law,
        settings: SolveSettings,
        truth: object,
    ) -> None:
        if truth is not None or settings.active is not None:
            raise ValueError(
                "truth= and active= refer to fixed rows, but with Generators the rows are chosen "
                "during the solve. Leave them out."
            )
        self.formulation, self.physics, self.law = formulation, physics, law
        self.settings, self.epsilon = settings, formulation.epsilon
        self.network: NetworkRows = formulation.model.transmission.rows
        self.groups = [g for g in self.network.groups if formulation.rows[g].constraint.active]
        self._solves: list[Result | Dispatch] = []
        self._converged = False

    def run(self) -> TransmissionDispatch:
        """The dispatch, with certificates that cover every limit."""
        network, fleet = self.network, self.network.fleet
        with self._restoring():
            if network.start(self.epsilon.get(fleet.group, min(self.epsilon.values()))):
                self._redeclare()
            others = None
            with self.settings.budget.overtime(_SOLVING / 2), suppress(OutOfTime):
                others = self._relax()
            dispatch = self._solve(others)
            bilinear = network.injections.controlled and fleet.given is None
            if dispatch.has_point and bilinear and not self._must_keep(dispatch):
                # The tangent of participation times curtailment is exact once the first is fixed.
                schedule, others = network.schedule(), self._unmonitored()
                fleet.fix_participation(schedule.participation)
                network.relinearize(schedule, _duals(dispatch))
                self._redeclare()
                dispatch = self._solve(others)
            return self._with_tables(dispatch)

    @contextmanager
    def _restoring(self) -> Iterator[None]:
        """Undo what a solve sets in the model; after an exception, also its rows and values."""
        model, network = self.formulation.model, self.network
        limits, monitored = list(network.limits), network.block.monitored
        caveat = set_caveat(model, "")
        try:
            with restored_on_error(model):
                yield
        except BaseException:
            if network.block.component("monitored") is not monitored:
                network.limits = limits
                self._redeclare()
                for variables in monitored.component_objects(pyo.Var):
                    declared = network.block.monitored.component(variables.local_name)
                    declared.set_values(variables.extract_values())
            raise
        finally:
            set_caveat(model, caveat)
            network.fleet.fix_participation(network.fleet.given)
            self.formulation.epsilon = self.epsilon

    def _must_keep(self, dispatch: Dispatch) -> bool:
        """Whether the dispatch is certified, and another solve might not end in time."""
        budget = self.settings.budget
        return dispatch.ok and budget.elapsed > budget.seconds_left

    def _relax(self) -> UnmonitoredLimits | None:
        """Solve relaxations until they violate no limit. Returns the last one's other limits."""
        network, others = self.network, None
        at_the_mean = self.settings.method.name == "deterministic"
        least = 0.0 if at_the_mean else float(NORMAL.isf(min(*self.epsilon.values(), 0.5)))
        tightening = 0.0 if at_the_mean else _TIGHTENING if self.law.tail is NORMAL else math.inf
        for _ in range(_RELAXATIONS):
            unlinearized = others is None and not network.flow.exact
            method = as_method("deterministic") if at_the_mean or unlinearized else _EachRowAlone()
            settings = self._settings(method=method, draft=True)
            result = solve_once(self.formulation.model, settings).result
            self._solves.append(result)
            if result.objective is None:
                break
            schedule = network.schedule()
            others = UnmonitoredLimits(network.limits, schedule, self.law)
            far = network.linearized and network.relinearize(schedule, result.duals)
            margin = others.monitor_near(least)
            if network.linearized or (
                margin < least + tightening and others.sets != network.limits
            ):
                network.limits = list(others.sets)
                self._redeclare()
            self._converged = not far
            if (not far and margin >= least) or self.settings.budget.out_of_time:
                break
        return others

    def _solve(self, others: UnmonitoredLimits | None) -> Dispatch:
        """Run the method, again with more limits for as long as the others risk too much."""
        network, budget = self.network, self.settings.budget
        bounded = self.settings.method.promises and self.formulation.indexing.exact
        kept = self._kept_back(others) if bounded else 0.0
        for left in reversed(range(_ATTEMPTS)):
            self.formulation.epsilon = {g: self.epsilon[g] * (1 - kept) for g in self.groups}
            settings = self._settings(budget=budget.part(_ATTEMPT))
            if bounded:  # its certificates are only a part of those that are reported
                settings = replace(settings, confidence=settings.budget.confidence(1))
            with budget.overtime(_SOLVING):
                dispatch = GridTruth(self.formulation, self.physics, self.law, settings).solve()
            self._solves.append(dispatch)
            if not dispatch.has_point:
                break
            others = self._unmonitored()
            if bounded:
                dispatch, enough = self._bound(dispatch, others, kept)
            else:
                dispatch, enough = self._check(dispatch, others)
            if enough or not left or self._must_keep(dispatch):
                break
            others.monitor_near()
            before, kept = kept, max(kept, self._kept_back(others)) if bounded else 0.0
            if others.sets == network.limits and kept == before:
                break
            network.limits = list(others.sets)
            self._redeclare()
        return dispatch

    def _kept_back(self, others: UnmonitoredLimits | None) -> float:
        """The share of epsilon for the unmonitored limits, by what they risk at a solution."""
        if points_of(self.law) is not None:
            return 0.0
        if self.law.tail is None:
            return _KEPT_SAMPLED
        if self.law.knowledge == "moments" or others is None:
            return _KEPT_COMPUTED
        # The next solution is another one, so the sum must fit with room to spare.
        shares = (4 * others.summed_risk(group) / self.epsilon[group] for group in self.groups)
        return _KEPT_COMPUTED if max(shares, default=0) < _KEPT_COMPUTED else _KEPT_SAMPLED

    def _bound(
        self, dispatch: Dispatch, others: UnmonitoredLimits, kept: float
    ) -> tuple[Dispatch, bool]:
        """Add the unmonitored limits' risk to the certificates, and say whether it fitted."""
        certificates, failed = {}, []
        for group, found in dispatch.risk.items():
            added = _AddedRisk()
            if group in self.groups:
                added = self._added_risk(others, group, kept)
            certificates[group] = self._joined(found, added, self.epsilon[group])
            if added.upper > kept * self.epsilon[group] and not certificates[group].holds:
                failed.append(group)
        dispatch = replace(dispatch, _certificates=certificates)
        if dispatch.ok and not all(found.holds for found in certificates.values()):
            note = "With the limits outside the model, the dispatch could not be certified."
            dispatch = dispatch.noted(note, status="uncertified")
        return dispatch, not failed

    def _added_risk(self, others: UnmonitoredLimits, group: str, kept: float) -> _AddedRisk:
        if kept == _KEPT_COMPUTED:
            risk = others.summed_risk(group)
            return _AddedRisk(risk, risk)
        violations, draws = self._sample(others, group)
        if kept == _KEPT_SAMPLED:
            upper = binomial_upper(violations, draws, self.settings.budget.spend(1 - _ATTEMPT))
            return _AddedRisk(violations / draws, upper, sampled=True)
        # Without such a point, a count over the monitored limits is the count over all.
        return _AddedRisk(violations / draws, float(violations > 0))

    def _joined(self, found: Certificate, added: _AddedRisk, epsilon: float) -> Certificate:
        upper = min(found.upper + added.upper, 1.0)
        kind: GuaranteeKind = (
            "exact" if found.kind == "exact" and not added.sampled else "confidence"
        )
        return replace(
            found,
            epsilon=epsilon,
            estimate=min(found.estimate + added.estimate, upper),
            upper=upper,
            confidence=self.settings.confidence,
            kind=kind if upper <= epsilon * (1 + ROUNDING) else "none",
            row_risk=np.where(_stands_for_others(found), added.estimate, found.row_risk),
            note=found.note.replace("the linear model", "DC power flow"),
        )

    def _check(self, dispatch: Dispatch, others: UnmonitoredLimits) -> tuple[Dispatch, bool]:
        """Whether the monitored limits were enough, where certificates come from replays."""
        if not self.settings.method.promises:
            if others.monitor_near() >= 0:
                return dispatch, True
            return dispatch.noted("Even the mean breaks a limit.", status="uncertified"), False
        enough = True
        for group in self.groups:
            found = dispatch.risk[group]
            # Below a tenth of epsilon, they cost less than another solve does.
            allowed = found.epsilon * (0.1 if found.holds else _KEPT_SAMPLED)
            if found.row_risk[_stands_for_others(found)].sum() > allowed:
                self._sample(others, group)
                enough = False
        return dispatch, enough

    def _with_tables(self, dispatch: Dispatch) -> TransmissionDispatch:
        network, flow = self.network, self.network.flow
        more = {name: sum(getattr(each, name) for each in self._solves) for name in _EFFORT}
        more |= {"epsilon": self.epsilon, "islanding_outages": list(flow.islanding), "_flow": flow}
        if dispatch.cost is not None:
            schedule = network.schedule()
            correction = network.unplanned_cost(schedule) - flow.added_cost()
            more |= {
                "cost": dispatch.cost + float(correction.sum()),
                "_step_cost": (dispatch.step_cost + correction).tolist(),
                "_schedule": schedule,
                "_prices": network.prices(_duals(dispatch)),
                "_reserve_mw": network.fleet.cost.reserve_mw,
            }
        if dispatch.status == "optimal" and not self._converged:
            dispatch = dispatch.noted("The linearisation did not converge.", status="feasible")
        if flow.islanding:
            dispatch = dispatch.noted(
                "Not secured, as they would island part of the grid: the outages of "
                f"{named(flow.islanding)} (see islanding_outages)."
            )
        return TransmissionDispatch.extending(dispatch, **more)

    def _sample(self, others: UnmonitoredLimits, group: str) -> tuple[int, int]:
        rng = np.random.default_rng([self.settings.seed, _STREAM, len(self._solves)])
        n = math.ceil(_EXPECTED / (_KEPT_SAMPLED * self.epsilon[group]))
        return others.monitor_violated(group, n, rng)

    def _unmonitored(self) -> UnmonitoredLimits:
        return UnmonitoredLimits(self.network.limits, self.network.schedule(), self.law)

    def _redeclare(self) -> None:
        self.network.declare()
        self.formulation.reindex()

    def _settings(self, **changes: Any) -> SolveSettings:
        solver = "auto" if self.network.flow.starting else self.settings.solver
        return replace(self.settings, solver=solver, screened=True, **changes)


def _stands_for_others(found: Any) -> np.ndarray:
    return np.array([row.kind == UNMONITORED for row in found.rows])


def _duals(dispatch: Dispatch) -> Any:
    return {} if dispatch.result is None else dispatch.result.duals
