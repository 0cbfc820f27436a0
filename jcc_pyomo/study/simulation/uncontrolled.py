"""The first pass over a day, with no control: which rows are at risk, and in which steps none is.

It labels the classifiers' samples. It also finishes the steps that need no solve, once for all
methods and every epsilon.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np

from jcc_networks import NotConverged
from jcc_pyomo.study.config.study_inputs import StudyInputs
from jcc_pyomo.study.results import plain
from jcc_pyomo.study.simulation.ac_check import Record, column, replay, validate
from jcc_pyomo.study.simulation.foresight import PerfectForesight
from jcc_pyomo.study.simulation.stepped_opf import SteppedOpf

_NEGLIGIBLE_RISK = 1e-5


@dataclass(frozen=True)
class UncontrolledDay:
    """The steps of one day, and whether they are test steps."""

    steps: list[int]
    test: bool

    @property
    def key(self) -> str:
        return f"uncontrolled {self.steps[0]}"


def assess_uncontrolled(case: StudyInputs, day: UncontrolledDay) -> list[Record]:
    """For each step, the positions of the ``active`` rows and the ``risk`` of all rows summed.

    A test step also gets ``vm_max_pu``, the curtailment with perfect foresight in ``foresight_mw``
    and, if it needs no solve, its record under ``idle``.
    """
    opf = SteppedOpf(case, uncontrolled=True, all_in_law=not day.test)
    rows = opf.problem.rows
    boole_share = np.array([opf.epsilon[group] / len(rows[group]) for group in opf.groups])
    if not day.test:
        # Training labels only propose rows, so one linearisation serves a whole day.
        with contextlib.suppress(NotConverged):
            opf.move_to(case.sunniest(day.steps))
    found, foresight = [], PerfectForesight(case)
    for step in day.steps:
        try:
            found.append(_assess_step(opf, step, boole_share, day.test, foresight))
        except (ValueError, ArithmeticError):
            # The dispatch will meet the same trouble, and record it as a failed step.
            found.append({"active": list(range(len(boole_share))), "risk": None})
    return plain(found)


def _assess_step(
    opf: SteppedOpf, step: int, boole_share: np.ndarray, test: bool, foresight: PerfectForesight
) -> Record:
    if test:
        opf.move_to(step)
    law = opf.law(step)
    row_risk = opf.problem.row_risk(law, seed=opf.case.seed(step, "survey"))
    risk = float(row_risk.sum())
    found: Record = {"active": np.flatnonzero(row_risk > boole_share), "risk": risk}
    if test:
        nothing = opf.problem.idle(law)
        found["vm_max_pu"] = opf.planned_vm_range_pu(nothing, law)[0]
        replayed = replay(opf, nothing, law, step)[0]
        found["forecast_mw"] = opf.case.expected(step)[0, : len(opf.case.settings.pv)].sum()
        # A battery would tie each step's foresight to that of all the others.
        if opf.case.is_measured(step) and not opf.case.settings.storage:
            violated = any(replayed[column(group, "realized_violation")] for group in opf.epsilon)
            # Envelopes are safe for any use, so they may curtail a use that is safe itself.
            exports = opf.case.forecaster.daylight[step] or (opf.measured_entries(step) < 0).any()
            curtails = violated or (opf.case.settings.envelopes and exports)
            found["foresight_mw"] = foresight.curtailed_mw(step) if curtails else 0.0
        if needs_no_solve(opf, risk):
            risks = dict.fromkeys(opf.epsilon, risk)
            found["idle"] = {
                "status": "idle",
                "cost": 0.0,
                "expected_curtailed_mw": 0.0,
                "active_rows": 0,
                **{column(group, "model_risk"): risk for group in risks},
                **{column(group, "model_risk_upper"): risk for group in risks},
                **validate(opf, nothing, law, step, risks),
                **replayed,
            }
    return found


def needs_no_solve(opf: SteppedOpf, summed_risk: float) -> bool:
    """Whether doing nothing is safe, by Boole's inequality, and costs nothing."""
    settings = opf.case.settings
    if settings.storage or settings.costs.substation_per_mwh or settings.costs.losses_per_mwh:
        return False
    if settings.envelopes or opf.case.has_taps:  # They need limits, or the step before.
        return False
    strictest = min(*opf.epsilon.values(), settings.epsilon, *settings.sweep)
    return summed_risk <= min(_NEGLIGIBLE_RISK, strictest / 100)
