"""Dispatches the steps that have no measurements yet, with the time loop of a backtest."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from jcc_pyomo import checks
from jcc_pyomo.opf.model.inputs import listed
from jcc_pyomo.study.config.schema import Schedule
from jcc_pyomo.study.config.study_inputs import StudyInputs
from jcc_pyomo.study.operation.issued import IssuedDispatch
from jcc_pyomo.study.operation.tables import fallback, tidy_table
from jcc_pyomo.study.simulation.ac_check import Record
from jcc_pyomo.study.simulation.feedback import ScheduleReplay
from jcc_pyomo.study.simulation.study_run import try_methods
from jcc_pyomo.study.simulation.summary import stand_in_notes
from jcc_pyomo.study.simulation.time_loop import DispatchDay, MethodRun, dispatch_day
from jcc_pyomo.study.simulation.uncontrolled import UncontrolledDay, assess_uncontrolled

#: Meter data arrive daily, so a longer silence means that a feed has stopped.
_STALE = pd.Timedelta(days=1)
#: No forecast of sun or load has skill a month ahead, so a later step is a mistyped date.
_FURTHEST = pd.Timedelta(days=31)
_HOUR = pd.Timedelta(hours=1)


def issue(study: StudyInputs, start: Any, hours: float | None, progress: bool) -> IssuedDispatch:
    """See `Study.dispatch`."""
    first_unknown = int(np.flatnonzero(~study.filled.all(axis=1))[-1]) + 1
    steps = _steps(study, first_unknown, start, hours)
    case = study.ahead(min(first_unknown, int(steps[0])), steps)
    methods = case.settings.methods
    method = next((each for each in reversed(methods) if each.promises), methods[-1])
    run, records, state = MethodRun(method, case.settings.epsilon), list[Record](), Record()
    with threadpool_limits(limits=1):
        try_methods(case, [method])
        widening, recent = 1.0, None
        if run.correction(case):
            replay = ScheduleReplay(case.on_schedule(), run.epsilon)
            widening, recent = replay.until(int(case.forecaster.issued[steps[0]]))
        days = tqdm(case.days(steps), "Dispatching", unit="day", disable=not progress)
        for number, day in enumerate(days):
            assessed = zip(day, assess_uncontrolled(case, UncontrolledDay(day, True)), strict=True)
            idle = {step: found["idle"] for step, found in assessed if "idle" in found}
            task = DispatchDay(run, number, day, idle, state, dict.fromkeys(day, widening))
            done = dispatch_day((case, None), task)
            records, state = records + done["steps"], done["state"]
    return IssuedDispatch(
        name=case.settings.name,
        method=method.name,
        epsilon=case.settings.epsilon,
        table=tidy_table(case, records),
        fallback=fallback(case),
        warnings=(*_stale_data(case), *_stuck_meters(case), *_weak_guarantees(case, run, records)),
        notes=(*_assumptions(study, case), *case.notes),
        recent=recent,
        widening=widening,
    )


def _steps(case: StudyInputs, first_unknown: int, start: Any, hours: float | None) -> np.ndarray:
    """The steps to dispatch, as positions on the study's timeline."""
    origin, length = case.measured.index[0], pd.Timedelta(minutes=case.step_minutes)
    first = first_unknown if start is None else math.floor((_time(start, case) - origin) / length)
    forecast_end = np.flatnonzero(case.series.given.notna().any(axis=1)).max(initial=-1) + 1
    schedule = case.settings.dispatch or Schedule()
    if hours is None and case.settings.dispatch is None and forecast_end > first:
        count = forecast_end - first
    else:
        if hours is None or checks.number("hours", hours, above=0) % 24 == 0:
            hours = hours or schedule.hours + schedule.notice_hours * (start is None)
            hours = _elapsed_hours(origin + first * length, hours)
        count = math.ceil(round(hours * 60 / case.step_minutes, 6))
    if first < 2 or (first + count - first_unknown) * length > _FURTHEST:
        raise ValueError(
            f"the steps must begin after {origin + length}, and end within {_FURTHEST.days} days "
            f"of the measurements, which end at {origin + first_unknown * length}. They run from "
            f"{origin + first * length} for {count * case.step_minutes / 60:g} hours: change start "
            "or hours, or give newer measurements"
        )
    return first + np.arange(count)


def _elapsed_hours(start: pd.Timestamp, clock_hours: float) -> float:
    """The real hours until the local clock has moved on by so many: a day may have 23 or 25."""
    if start.tz is None or clock_hours > _FURTHEST / _HOUR:
        return clock_hours
    end = start.tz_localize(None) + clock_hours * _HOUR
    return (end.tz_localize(start.tz, False, "shift_forward") - start) / _HOUR


def _time(start: Any, case: StudyInputs) -> pd.Timestamp:
    """A time on the study's clock. Only ISO 8601 is read, as 01/02 is ambiguous."""
    try:
        time = pd.Timestamp(datetime.datetime.fromisoformat(str(start)))
    except ValueError:
        raise ValueError(f"start must be a time such as 2024-06-21T06:00, got {start!r}") from None
    zone = case.measured.index.tz
    if time.tz is None or zone is not None:
        return time if time.tz else time.tz_localize(zone, True, "shift_forward")
    if case.implied_zone is None:
        raise ValueError("start has a time zone, but the profiles have none. Leave it out")
    return time.tz_convert(case.implied_zone).tz_localize(None)


def _stale_data(case: StudyInputs) -> Iterator[str]:
    times, length = case.measured.index, pd.Timedelta(minutes=case.step_minutes)
    measured = ~case.series.missing
    last = len(times) - 1 - measured[::-1].argmax(axis=0)
    ends = pd.Series(times[last] + length, case.measured.columns)[measured.any(axis=0)]
    age = max(pd.Timestamp.now(times.tz), times[case.test[0]]) - ends.max()
    if age > _STALE:
        yield (
            f"The data are stale: the measurements end at {ends.max()}, {age / _STALE:.1f} days "
            "before now or before the first step. Errors since then are not learned."
        )
    if len(silent := ends[ends.max() - ends > _STALE]):
        yield (
            f"The data of {listed(list(silent.index))} are stale: they end as early as "
            f"{silent.min()}. They are forecast from their usual values and the other meters."
        )
    yield from stand_in_notes(case, case.test)


def _stuck_meters(case: StudyInputs) -> Iterator[str]:
    """A failed meter may send zeros or its last value, which would be learned as a calm site."""
    since = {}
    for (name, column), missing in zip(case.measured.items(), case.series.missing.T, strict=True):
        readings = column[~missing]
        changes = readings.index[readings.diff().abs() > 0]
        if len(changes) and readings.index[-1] - changes[-1] > _STALE:
            since[name] = changes[-1]
    if since:
        yield (
            f"The readings of {listed(list(since))} have stopped changing, as early as "
            f"{min(since.values())}, and are taken as true. If a meter has failed, leave them "
            "blank, so that the other meters stand in."
        )


def _weak_guarantees(case: StudyInputs, run: MethodRun, records: list[Record]) -> Iterator[str]:
    over = sum((each.get("ac_risk_lower") or 0) > run.epsilon for each in records)
    if not run.method.promises:
        yield f"{run.method.name} does not set out to keep epsilon. Choose another method."
    elif over and case.settings.physics == "linear":
        yield (
            f"Steps whose risk exceeds epsilon under AC power flow: {over}. "
            'physics = "successive" holds it there.'
        )
    if notes := [each["unbalance_note"] for each in records if "unbalance_note" in each]:
        yield f"Steps that allow too much unbalance: {len(notes)}. In the first: {notes[0]}"
    least = max(case.forecaster.least_risk(step, run.epsilon) for step in case.test.tolist())
    if least > run.epsilon:
        yield f"Too few days are measured to show a risk below {least:.0%}. Give more days."
    if (correction := run.correction(case)) and correction.note:
        yield correction.note
    if case.series.given.shape[1] and (own := sum(~case.forecaster.has_given[case.test])):
        yield f"Steps that forecast_column does not cover take the shape of recent days: {own}."


def _assumptions(study: StudyInputs, case: StudyInputs) -> Iterator[str]:
    days = case.forecaster.days_learned(int(case.test[-1]))
    yield (
        f"Risks are under the errors of {days} measured days. `jcc-pyomo run` with a [dispatch] "
        "table tests whether such errors kept epsilon in the past."
    )
    if study.uncertain < case.uncertain:
        yield 'forecast.loads = "known" is set aside: the loads of these steps are forecast.'
    if case.has_taps:
        yield "Taps and capacitors begin as in the network, and follow the forecast."
    if case.settings.storage:
        yield "The batteries begin at their soc_percent in the study, and follow the plan."
