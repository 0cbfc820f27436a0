"""The time loop: dispatch one day's steps with one method, in order."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jcc_pyomo.study.config.study_inputs import StudyInputs
from jcc_pyomo.study.forecast import LearnedErrors, RiskCorrection
from jcc_pyomo.study.results import plain
from jcc_pyomo.study.simulation import simple_rules
from jcc_pyomo.study.simulation.ac_check import Record, column, replay, validate
from jcc_pyomo.study.simulation.classifier_training import Screen
from jcc_pyomo.study.simulation.stepped_envelopes import stepped_problem
from jcc_pyomo.study.simulation.stepped_opf import SteppedOpf
from jcc_pyomo.study.simulation.study_parts import MAIN, epsilons
from jcc_pyomo.study.simulation.uncontrolled import needs_no_solve


@dataclass(frozen=True, eq=False)
class MethodRun:
    """One method at one epsilon, through all test days."""

    method: Any
    epsilon: float

    def key(self, day: int) -> str:
        return f"dispatch {self.method.name} {self.epsilon!r} {day}"

    def correction(self, case: StudyInputs) -> RiskCorrection | None:
        """A new online correction, if this run has one."""
        errors = case.forecaster.errors
        if (
            case.settings.forecast.correction
            and isinstance(errors, LearnedErrors)
            and self.method.promises
        ):
            return RiskCorrection(self.epsilon, points=errors.neighbours)
        return None

    def in_order(self, case: StudyInputs) -> bool:
        """Whether a day starts from the state in which the day before ended."""
        feedback = self.correction(case) is not None and case.settings.dispatch is None
        return case.settings.storage is not None or case.has_taps or feedback


@dataclass(frozen=True)
class DispatchDay:
    """One day of a method's run.

    By step, ``idle`` has the records that need no solve, and ``widening`` a schedule's feedback.
    """

    method_run: MethodRun
    day: int
    steps: list[int]
    idle: dict[int, Record]
    state: Record
    widening: dict[int, float] = field(default_factory=dict)


def dispatch_day(shared: tuple[StudyInputs, Screen | None], task: DispatchDay) -> Record:
    """The records of the day's ``steps``, and the ``state`` in which it ends.

    Each day gets a new model, so its results cannot depend on what a worker solved before.
    """
    loop = _Loop(*shared, task)
    records = [loop.run(step) for step in task.steps]
    case, day = shared[0], {"day": task.day, "steps": records, "state": loop.state()}
    if simple_rules.applies(case) and task.method_run.epsilon == case.settings.epsilon:
        day["rules"] = simple_rules.try_rules(case, records)
    return plain(day)


class _Loop:
    def __init__(self, case: StudyInputs, screen: Screen | None, task: DispatchDay) -> None:
        self._case, self._screen, self._task = case, screen, task
        self._opf: SteppedOpf | None = None
        self._correction = task.method_run.correction(case)
        if "correction" in task.state:
            self._correction = RiskCorrection.from_dict(task.state["correction"])
        self._energy_mwh = task.state.get("energy_mwh")
        self._positions = task.state.get("positions")

    def state(self) -> Record:
        correction = {"correction": self._correction.to_dict()} if self._correction else {}
        return {"energy_mwh": self._energy_mwh, "positions": self._positions, **correction}

    def run(self, step: int) -> Record:
        correction, promised = self._correction, self._task.method_run.epsilon
        epsilon = correction.epsilon_now if correction else promised
        widening = self._task.widening.get(step, correction.widening if correction else 1.0)
        record: Record = {"step": step, "epsilon": epsilon, "failed": False, "curtailing": False}
        try:
            record |= self._dispatch(step, epsilon, widening)
        except Exception as error:  # One step must not cost the rest of the study.
            record |= {
                "status": "error",
                "failed": True,
                "message": f"{type(error).__name__}: {error}",
            }
            self._opf = None
        for group, allowed in epsilons(self._case, promised).items():
            if (upper := column(group, "model_risk_upper")) in record:
                record[upper] = max(record[upper], self._case.forecaster.least_risk(step, allowed))
        # Set points that are issued ahead have their feedback from `ScheduleReplay`.
        if correction and "realized_violation" in record and not self._case.settings.dispatch:
            correction.update(bool(record["realized_violation"]), record["curtailing"])
        return record

    def _dispatch(self, step: int, epsilon: float, widening: float) -> Record:
        case, idle = self._case, self._task.idle.get(step)
        if idle is not None and widening == 1:
            return idle
        opf = self._opf = self._opf or stepped_problem(case, self._positions)
        opf.epsilon[MAIN] = self._task.method_run.epsilon
        problem = opf.problem
        # Only linear physics, and the look at an idle step, use the tangent at the forecast.
        opf.move_to(step, relinearize=case.settings.physics == "linear" or idle is not None)
        law = opf.law(step, widening)
        if idle is not None and needs_no_solve(opf, problem.row_risk(law).sum()):
            return idle

        if self._energy_mwh is not None:
            initial = problem.model.storage.initial_mwh
            for index, energy_mwh in zip(initial, self._energy_mwh, strict=True):
                initial[index] = energy_mwh
        if self._correction and case.settings.dispatch:  # Few days give fewer outcomes.
            promised = self._task.method_run.epsilon
            epsilon = RiskCorrection(promised, points=len(law.points)).epsilon_now
        problem.epsilon = {**opf.epsilon, MAIN: epsilon}
        started = time.perf_counter()
        proposed = self._screen.propose(case.expected(step)) if self._screen else None
        dispatch = opf.solve(law, step, self._task.method_run.method, proposed)
        risks = dict(dispatch.risk) if dispatch.has_point else {}
        record: Record = {
            "epsilon": epsilon,
            "status": dispatch.status,
            "failed": not dispatch.ok,
            "message": "" if dispatch.status == "optimal" else dispatch.message,
            "proposed_rows": None if proposed is None else len(proposed),
            "seconds": time.perf_counter() - started,
        }
        if not dispatch.has_point:
            return record

        allocation = risks[MAIN].row_epsilon
        record |= {
            "cost": dispatch.step_cost[0],
            "active_rows": sum(map(len, dispatch.active.values())),
            "overlap": risks[MAIN].overlap,
            "row_epsilon": None if allocation is None else allocation.max(),
            **{column(group, "model_risk"): risk.estimate for group, risk in risks.items()},
            **{column(group, "model_risk_upper"): risk.upper for group, risk in risks.items()},
        }
        estimates = {group: risk.estimate for group, risk in risks.items()}
        record |= validate(opf, dispatch, law, step, estimates)
        replayed, real = replay(opf, dispatch, law, step)
        if case.settings.storage:
            self._energy_mwh = real.values["storage.energy_mwh"][0].tolist()
        if case.has_taps:
            record["tap_operations"] = self._carry_taps(opf, opf.positions_after(step, real))
        return record | replayed | opf.actions(dispatch, law, step, real)

    def _carry_taps(self, opf: SteppedOpf, positions: np.ndarray) -> int:
        """Start the next step from these positions, and count the moves that led to them."""
        operations = round(np.abs(positions - opf.grid.start_positions.to_numpy()).sum())
        if operations:
            self._positions, self._opf = positions.tolist(), None
        return operations
