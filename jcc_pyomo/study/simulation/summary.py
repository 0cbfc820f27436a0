"""From the days' records to the tables and totals of a study."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jcc_pyomo.risk.certificate import binomial_upper
from jcc_pyomo.study.config.study_inputs import StudyInputs, versions
from jcc_pyomo.study.config.wiring import name_or
from jcc_pyomo.study.forecast import violation_rate
from jcc_pyomo.study.results import FORMAT
from jcc_pyomo.study.simulation.ac_check import Record, column
from jcc_pyomo.study.simulation.sites import limit_table
from jcc_pyomo.study.simulation.stepped_opf import UNIT_COLUMNS
from jcc_pyomo.study.simulation.study_parts import LOADING, MAIN
from jcc_pyomo.study.simulation.time_loop import MethodRun

FORESIGHT = "perfect_foresight_curtailed_mw"
_GROUP_COLUMNS = [
    "model_risk",
    "model_risk_upper",
    "ac_risk",
    "ac_risk_lower",
    "ac_risk_upper",
    "realized_violation",
]
_COLUMNS = [
    "time",
    "method",
    "status",
    "failed",
    "daylight",
    "curtailing",
    "cost",
    "load_mw",
    "forecast_mw",
    "available_mw",
    "expected_curtailed_mw",
    "curtailed_mw",
    "reactive_mvar",
    "storage_mw",
    "stored_mwh",
    "proposed_rows",
    "active_rows",
    "overlap",
    "row_epsilon",
    "epsilon",
    "model_risk",
    "model_risk_upper",
    "ac_risk",
    "ac_risk_lower",
    "ac_risk_upper",
    "ac_draws",
    "ac_diverged",
    "uncontrolled_vm_max_pu",
    "forecast_vm_max_pu",
    "forecast_vm_min_pu",
    "realized_vm_max_pu",
    "realized_vm_min_pu",
    "realized_violation",
    "seconds",
    "message",
    FORESIGHT,
    "lead_minutes",
]
_SWEEP_KEYS = [
    "cost",
    "curtailed_mwh",
    "max_violation_probability",
    "realized_violation_rate",
    "realized_violation_interval",
    "failed_steps",
]


def conditions(case: StudyInputs, assessed: dict[int, Record]) -> pd.DataFrame:
    """By test step, the columns of steps.csv that are the same for every method."""
    test, pv = case.test, len(case.settings.pv)
    measured = np.where(case.series.missing[test], np.nan, case.measured.to_numpy()[test])
    loads = case.wiring.grid.loads
    other_loads_mw = loads["p_mw"][case.shares("load", loads.index).sum(axis=1) == 0].sum()
    return pd.DataFrame(
        {
            "time": case.measured.index[test],
            "daylight": case.forecaster.daylight[test],
            "load_mw": measured[:, pv:].sum(axis=1) + other_loads_mw,
            "forecast_mw": np.array([assessed[s].get("forecast_mw") for s in test], float),
            "available_mw": measured[:, :pv].sum(axis=1),
            "uncontrolled_vm_max_pu": np.array([assessed[s].get("vm_max_pu") for s in test], float),
            "lead_minutes": case.forecaster.lead[test] * case.step_minutes,
            FORESIGHT: np.array([assessed[s].get("foresight_mw") for s in test], float),
        },
        index=test,
    )


def method_tables(
    case: StudyInputs, method_run: MethodRun, days: Iterable[Record], common: pd.DataFrame
) -> list[pd.DataFrame]:
    """A method's rows of steps.csv, of curtailment.csv and, if there are any, of envelopes."""
    columns = _COLUMNS + ["tap_operations"] * case.has_taps
    if case.settings.envelopes:
        columns += ["export_limit_mw", "import_limit_mw", "unserved_mw"]
    if case.settings.limits.loading_epsilon is not None:
        columns += [column(LOADING, name) for name in _GROUP_COLUMNS]
    flags = ["failed", "curtailing"]
    replayed = [name for name in columns if name.endswith("violation")]
    own = [name for name in columns if name not in (*common, "method")]
    numbers = [name for name in own if name not in ("status", "message")]
    parts, curtailed, limits = [], [], []
    for day in days:
        limits += [limit_table(case, each) for each in day["steps"] if case.settings.envelopes]
        part = pd.DataFrame(day["steps"]).set_index("step").reindex(columns=own)
        parts.append(part.astype(dict.fromkeys(numbers, float) | {"message": object}))
        rows = [[each["step"], *unit] for each in day["steps"] for unit in each.get("units", ())]
        curtailed.append(np.array(rows, dtype=float).reshape(-1, 2 + len(UNIT_COLUMNS)))
    steps = pd.concat(parts).join(common).assign(method=method_run.method.name)[columns]
    steps[flags] = steps[flags] == 1
    steps[replayed] = steps[replayed].astype("boolean")
    steps["seconds"] = steps["seconds"].fillna(0.0)
    steps["message"] = steps["message"].where(steps["message"].notna(), "")

    step, position, *figures = np.concatenate(curtailed).T
    sgens = case.wiring.grid.sgens
    names = np.array([name_or(name, f"sgen {i}") for i, name in sgens["name"].items()], object)
    position = position.astype(int)
    units = dict(zip(UNIT_COLUMNS, figures, strict=True))
    units["curtailed_mw"][~case.is_measured(step.astype(int))] = np.nan
    curtailment = pd.DataFrame(
        {
            "time": case.measured.index[step.astype(int)],
            "method": method_run.method.name,
            "unit": names[position],
            "sgen": sgens.index[position],
            "phase": sgens["phase"].to_numpy()[position]
            if case.wiring.grid.three_phase
            else np.nan,
            **units,
        }
    )
    if not limits:
        return [steps, curtailment]
    envelopes = pd.concat(limits).rename(columns={"start_time": "time"})
    return [steps, curtailment, envelopes.assign(method=method_run.method.name)]


def totals(case: StudyInputs, method_run: MethodRun, steps: pd.DataFrame) -> Record:
    """What summary.json says of one method at one epsilon."""
    hours = case.step_minutes / 60
    found = {
        "promises": method_run.method.promises,
        "cost": steps["cost"].sum(),
        "curtailed_mwh": hours * steps["curtailed_mw"].sum(),
        "expected_curtailed_mwh": hours * steps["expected_curtailed_mw"].sum(),
        "available_mwh": hours * steps["available_mw"].sum(),
        **_risks(case, steps, MAIN, method_run.epsilon),
        "failed_steps": steps["failed"].sum(),
        "seconds": steps["seconds"].sum(),
    }
    if case.has_taps:
        found["tap_operations"] = round(steps["tap_operations"].sum())
    for name in ("export_limit", "import_limit", "unserved") if case.settings.envelopes else ():
        found[f"{name}_mwh"] = hours * steps[f"{name}_mw"].sum()
    if (epsilon := case.settings.limits.loading_epsilon) is not None:
        found[LOADING] = {"epsilon": epsilon, **_risks(case, steps, LOADING, epsilon)}
    return found


def _risks(case: StudyInputs, steps: pd.DataFrame, group: str, epsilon: float) -> Record:
    confidence = case.settings.validation.confidence
    model, ac = (steps[column(group, name)].max() for name in ("model_risk", "ac_risk"))
    replayed = steps[column(group, "realized_violation")]
    violated = replayed.to_numpy(bool, na_value=False)
    rates = curtailing, daylight, night = [
        violation_rate(violated, counted & replayed.notna(), steps["time"], confidence)
        for counted in (steps["curtailing"], steps["daylight"], ~steps["daylight"])
    ]
    if any(each.lower > epsilon for each in rates):
        verdict = "broken"
    elif steps["failed"].any():
        verdict = "failed"
    elif any((each.rate or 0) > epsilon for each in rates):
        verdict = "consistent"
    else:  # In fewer than 1 / epsilon steps, a clean record says next to nothing.
        verdict = "held" if curtailing.steps * epsilon >= 1 else "untested"
    return {
        "max_violation_probability": model if np.isnan(ac) else ac,
        "max_model_risk": model,
        "max_ac_risk": ac,
        "steps_over_epsilon": steps_over_epsilon(steps, group, epsilon, confidence),
        "curtailing_steps": curtailing.steps,
        "realized_violations": curtailing.violations,
        "realized_violation_rate": curtailing.rate,
        "realized_violation_interval": [curtailing.lower, curtailing.upper],
        "daylight_steps": daylight.steps,
        "daylight_violations": daylight.violations,
        "daylight_violation_rate": daylight.rate,
        "daylight_violation_interval": [daylight.lower, daylight.upper],
        "night_steps": night.steps,
        "night_violations": night.violations,
        "night_violation_rate": night.rate,
        "night_violation_interval": [night.lower, night.upper],
        "verdict": verdict,
    }


def steps_over_epsilon(
    steps: pd.DataFrame, group: str, epsilon: float, confidence: float
) -> int | None:
    """The steps whose AC risk exceeds epsilon by more than chance explains.

    The confidence is shared among the solved steps. Otherwise one in twenty of a method that is
    exactly at epsilon would be counted. An exact count, whose bounds coincide, has no such error.
    """
    risk = steps[column(group, "ac_risk")]
    if risk.isna().all():
        return None
    each = 1 - (1 - confidence) / max((steps["status"] != "idle").sum(), 1)
    over = risk > epsilon
    exact = steps[column(group, "ac_risk_lower")] == steps[column(group, "ac_risk_upper")]
    sampled = zip(risk[over & ~exact], steps["ac_draws"][over & ~exact], strict=True)
    return int((over & exact).sum()) + sum(
        1 - binomial_upper(round((1 - share) * draws), int(draws), each) > epsilon
        for share, draws in sampled
    )


def summarize(
    case: StudyInputs,
    by_run: dict[MethodRun, Record],
    rows: int,
    classifier: Any,
    common: pd.DataFrame,
) -> Record:
    """The content of summary.json."""
    settings, times = case.settings, case.measured.index

    def period(steps: np.ndarray) -> Record:
        start, end = times[steps[0]].isoformat(), times[steps[-1]].isoformat()
        return {"start": start, "end": end, "steps": len(steps)}

    swept = sorted(by_run, key=lambda method_run: method_run.epsilon) if settings.sweep else []
    return {
        "format": FORMAT,
        "name": settings.name,
        "description": settings.description,
        "epsilon": settings.epsilon,
        "methods": {
            method_run.method.name: found
            for method_run, found in by_run.items()
            if method_run.epsilon == settings.epsilon
        },
        "sweep": [
            {"epsilon": method_run.epsilon, "method": method_run.method.name}
            | {key: by_run[method_run][key] for key in _SWEEP_KEYS}
            for method_run in swept
            if method_run.method.promises
        ],
        "perfect_foresight_curtailed_mwh": case.step_minutes
        / 60
        * common[FORESIGHT].sum(min_count=1),
        "classifier": classifier,
        "notes": _notes(case, by_run, common),
        "v_max_pu": settings.limits.v_max_pu,
        "v_min_pu": settings.limits.v_min_pu,
        "error_model": settings.forecast.errors,
        "step_minutes": case.step_minutes,
        "timezone": None if times.tz is None else str(times.tz),
        "rows": rows,
        "confidence": settings.validation.confidence,
        "train": period(case.train),
        "test": period(case.test),
        "seed": settings.seed,
        "settings": settings.model_dump(mode="json"),
        "versions": versions(),
    }


def stand_in_notes(case: StudyInputs, steps: np.ndarray) -> list[str]:
    """Names the meters that are new or long silent in any of these steps."""
    unfamiliar = np.any([case.forecaster.unfamiliar(step) for step in steps.tolist()], axis=0)
    if not (names := list(case.measured.columns[np.flatnonzero(unfamiliar)])):
        return []
    return [
        f"These meters are new or silent, with readings on under half of the recent days: "
        f"{', '.join(names)}. The other meters stand in for them, with wider errors."
    ]


def _notes(case: StudyInputs, by_run: dict[MethodRun, Record], common: pd.DataFrame) -> list[str]:
    settings, notes = case.settings, list(case.notes)
    if case.uncertain < case.measured.shape[1]:
        notes.append("Each step's loads are taken as known when it is dispatched.")
    if settings.dispatch and (
        case.has_taps or (settings.storage and settings.storage.absorb_error)
    ):
        notes.append(
            "Each step starts from the taps and stored energy that the step before really left. "
            "Set points that are issued ahead cannot know those, so this backtest flatters them."
        )
    measured = case.is_measured(case.test)
    if not measured.all():
        notes.append(
            f"Test steps that lack a measurement are dispatched but not judged: {sum(~measured)}. "
            "For set points beyond the measurements, use `jcc-pyomo dispatch`."
        )
    notes += stand_in_notes(case, case.test)
    if 0 < (failed := common[FORESIGHT][measured].isna().sum()) < measured.sum():
        notes.append(f"Steps in which even perfect foresight has no dispatch: {failed}.")
    for method_run, found in by_run.items():
        if correction := method_run.correction(case):
            notes.append(correction.note)
        if not found["promises"]:
            continue
        if found["steps_over_epsilon"] and settings.physics == "linear":
            notes.append(
                f"Under AC power flow, {method_run.method.name} exceeds epsilon in some steps: the "
                'linear model understates their risk. physics = "successive" holds epsilon under '
                "AC."
            )
        if found["verdict"] == "broken" and settings.forecast.errors == "gaussian":
            notes.append(
                "A promise broke in the replay, so Gaussian errors may not fit these profiles. "
                'forecast.errors = "learned" takes them from similar past steps.'
            )
    return [note for note in dict.fromkeys(notes) if note]
