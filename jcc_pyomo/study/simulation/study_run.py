"""One run of a study: assess the days with no control, train, dispatch, and gather the results."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.linalg import LinAlgError
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from jcc_networks import NotConverged
from jcc_pyomo.files import replacing
from jcc_pyomo.parallel import check_workers, run_tasks
from jcc_pyomo.risk import RowClassifier
from jcc_pyomo.study.config.schema import StudyError
from jcc_pyomo.study.config.study_inputs import StudyInputs, check_lead_times
from jcc_pyomo.study.results import FORMAT, Results, plain, to_files
from jcc_pyomo.study.simulation import details, simple_rules, summary
from jcc_pyomo.study.simulation.ac_check import Record
from jcc_pyomo.study.simulation.checkpoints import Store, holds_finished
from jcc_pyomo.study.simulation.classifier_training import Screen, learn, own_fingerprint
from jcc_pyomo.study.simulation.feedback import ScheduleReplay
from jcc_pyomo.study.simulation.stepped_envelopes import stepped_problem
from jcc_pyomo.study.simulation.stepped_opf import SteppedOpf
from jcc_pyomo.study.simulation.time_loop import DispatchDay, MethodRun, dispatch_day
from jcc_pyomo.study.simulation.uncontrolled import UncontrolledDay, assess_uncontrolled


def run(
    case: StudyInputs,
    out: Path | None,
    *,
    overwrite: bool,
    jobs: int,
    scheduler: str | None,
    progress: bool,
    classifier: Any = None,
) -> Results:
    """See `Study.run`."""
    check_workers(jobs, scheduler)
    check_lead_times(case.forecaster, case.test, "periods.test")
    if case.screens_rows:
        check_lead_times(case.forecaster, case.train, "periods.train")
    fingerprint = case.fingerprint() + own_fingerprint(case, classifier)
    if out is not None and not overwrite and holds_finished(out, fingerprint):
        if progress:
            print(f"{out} already holds the results of this study.", file=sys.stderr)
        results = Results.load(out)
        if not (out / "report.html").exists():
            with replacing(out / "report.html") as draft:
                draft.write_text(_report(results), encoding="utf-8")
        return results
    with threadpool_limits(limits=1):
        try_methods(case, case.settings.methods)
        with closing(Store(out, fingerprint, overwrite=overwrite)) as store:
            running = _Run(case, store, progress, jobs=jobs, scheduler=scheduler)
            results, screen = running.results(classifier)
            results.summary["fingerprint"] = fingerprint
            if out is not None:
                store.publish(_files(results, screen))
    return results


def try_methods(case: StudyInputs, methods: Iterable[Any]) -> None:
    """Solve the sunniest step once.

    A solver that cannot take a method is bad input: one message now, not a thousand failed steps.
    """
    step = case.sunniest(case.test)
    opf, faults = stepped_problem(case), []
    try:
        opf.move_to(step)
    except NotConverged:
        return
    for method in methods:
        try:
            opf.solve(opf.law(step), step, method)
        except (NotConverged, LinAlgError, ArithmeticError, RuntimeError):
            continue  # Trouble with this step's numbers, which the run will record.
        except (ValueError, TypeError) as error:
            faults.append(f"methods: {method.name} cannot run here: {error}")
    if faults:
        raise StudyError(faults)


def _report(results: Results) -> str:
    from jcc_pyomo.study.report import render  # Matplotlib is slow to import.

    return render(results)


def _files(results: Results, screen: Screen | None) -> dict[str, str]:
    files = to_files(results) | {"report.html": _report(results)}
    if screen is not None and isinstance(screen.classifier, RowClassifier):
        files["classifier.json"] = screen.classifier.to_json()
    return files


class _Run:
    def __init__(self, case: StudyInputs, store: Store, progress: bool, **workers: Any) -> None:
        self._case, self._store, self._progress, self._workers = case, store, progress, workers
        settings = case.settings
        self._test_days = case.days(case.test)
        self._method_runs = [
            MethodRun(method, epsilon)
            for epsilon in dict.fromkeys([settings.epsilon, *settings.sweep])
            for method in settings.methods
            if epsilon == settings.epsilon or method.promises
        ]
        self._replays = {
            run.epsilon: ScheduleReplay(case, run.epsilon) for run in self._method_runs
        }

    def results(self, classifier: Any) -> tuple[Results, Screen | None]:
        case = self._case
        assessed, opf = self._assess(), SteppedOpf(case, uncontrolled=True)
        screen = scores = boundaries = None
        if case.screens_rows:
            screen, scores, boundaries = learn(case, opf.rows, assessed, classifier)
        self._dispatch(screen)

        common = summary.conditions(case, assessed)
        tables, totals = [], {}
        for method_run in self._method_runs:
            keys = [method_run.key(day) for day in range(len(self._test_days))]
            days = map(self._store.get, keys)
            steps, *by_site = summary.method_tables(case, method_run, days, common)
            totals[method_run] = summary.totals(case, method_run, steps)
            if method_run.epsilon == case.settings.epsilon:
                tables.append((steps, *by_site))
                tried = (day.get("rules", {}) for day in map(self._store.get, keys))
                if simple_rules.applies(case):
                    delivered = simple_rules.best_settings(case, tried, steps)
                    totals[method_run]["delivered"] = delivered
        steps, curtailment, *envelopes = (
            pd.concat(parts).sort_values("time", kind="stable", ignore_index=True)
            for parts in zip(*tables, strict=True)
        )
        drawings = {"format": FORMAT, "feeder": details.feeder(case), "classifier": boundaries}
        drawings |= details.overlap_estimates(opf, assessed)
        content = summary.summarize(case, totals, len(opf.rows), scores, common)
        return Results(plain(content), steps, curtailment, plain(drawings), *envelopes), screen

    def _bar(self, title: str, total: int, done: int) -> tqdm:
        # In a log, a bar redrawn ten times a second is noise.
        interval = 0.1 if sys.stderr.isatty() else 10
        return tqdm(
            desc=title,
            total=total,
            initial=done,
            unit="day",
            mininterval=interval,
            disable=not self._progress,
        )

    def _assess(self) -> dict[int, Record]:
        case, store = self._case, self._store
        train_days = case.days(case.train) if case.screens_rows else []
        days = [UncontrolledDay(steps, False) for steps in train_days]
        days += [UncontrolledDay(steps, True) for steps in self._test_days]
        missing = [day for day in days if day.key not in store]
        if missing:
            with (
                self._bar("Assessing", len(days), len(days) - len(missing)) as bar,
                closing(
                    run_tasks(assess_uncontrolled, missing, shared=case, **self._workers)
                ) as finished,
            ):
                for position, found in finished:
                    store.put(missing[position].key, found)
                    bar.update()
        return {
            step: {key: value for key, value in found.items() if key != "idle"}
            for day in days
            for step, found in zip(day.steps, store.get(day.key), strict=True)
        }

    def _dispatch(self, screen: Screen | None) -> None:
        store, days = self._store, range(len(self._test_days))
        missing = [
            (method_run, day)
            for day in days
            for method_run in self._method_runs
            if method_run.key(day) not in store
        ]
        if not missing:
            return
        # A day that depends on the one before waits for it, unless that one is already stored.
        ready = [
            (method_run, day)
            for method_run, day in missing
            if day == 0 or not method_run.in_order(self._case) or method_run.key(day - 1) in store
        ]
        total = len(days) * len(self._method_runs)
        finished = run_tasks(
            dispatch_day,
            (self._task(method_run, day) for method_run, day in ready),
            shared=(self._case, screen),
            then=self._next_day,
            **self._workers,
        )
        with self._bar("Dispatching", total, total - len(missing)) as bar, closing(finished):
            for position, found in finished:
                store.put(ready[position][0].key(found["day"]), found)
                bar.update()

    def _next_day(self, task: DispatchDay, _: Record) -> DispatchDay | None:
        if task.method_run.in_order(self._case) and task.day + 1 < len(self._test_days):
            return self._task(task.method_run, task.day + 1)
        return None

    def _task(self, method_run: MethodRun, day: int) -> DispatchDay:
        steps = self._test_days[day]
        assessed = zip(steps, self._store.get(UncontrolledDay(steps, True).key), strict=True)
        idle = {step: found["idle"] for step, found in assessed if "idle" in found}
        carries_on = day > 0 and method_run.in_order(self._case)
        state = self._store.get(method_run.key(day - 1))["state"] if carries_on else {}
        widening = {}
        if self._case.settings.dispatch and method_run.correction(self._case):
            issued, replay = self._case.forecaster.issued, self._replays[method_run.epsilon]
            by_issue = {start: replay.until(start)[0] for start in set(issued[steps])}
            widening = {step: by_issue[issued[step]] for step in steps}
        return DispatchDay(method_run, day, steps, idle, state, widening)
