"""What simple rules would have delivered in place of a method, at no more violations.

Each rule has one setting, which is chosen in hindsight. All are judged under AC power flow on
export alone; with envelopes, every customer then exports at its limit.

- A fixed limit is one share of each unit's rating or request, the same in every step.
- The clear-sky rule takes the highest recent PV at that time of day, and a load between the recent
  mean and the recent lowest, or beyond. It shares its limit among the units as the method did.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jcc_pyomo.chance import Discrete
from jcc_pyomo.study.config.study_inputs import StudyInputs
from jcc_pyomo.study.simulation.ac_check import Record
from jcc_pyomo.study.simulation.limited_grid import LimitedGrid, largest_safe
from jcc_pyomo.study.simulation.stepped_opf import UNIT_COLUMNS

_FIXED_SHARES = np.linspace(0, 1, 101)
#: At 0 the clear-sky rule takes the mean load of recent days, and at 1 the lowest.
_LOAD_MARGINS = np.linspace(-1, 3, 41)
_RULES = ("fixed_limit", "clear_sky")
#: In pu or percent: what a solver may leave beyond a limit.
_TOLERANCE = 1e-6


def applies(case: StudyInputs) -> bool:
    """Whether the study issues limits, and has no control that the rules lack."""
    settings = case.settings
    has_more = settings.storage or settings.controls.power_factor
    return bool(settings.dispatch or settings.envelopes) and not has_more


def try_rules(case: StudyInputs, records: Iterable[Record]) -> Record:
    """Over the judged steps: the MW available, and by rule and setting the violations and MW."""
    judged = [each for each in records if "realized_violation" in each and not each["failed"]]
    if not judged:
        return {}
    grid = LimitedGrid(case)
    return _added(_try_step(grid, record) for record in judged)


def best_settings(case: StudyInputs, days: Iterable[Record], steps: pd.DataFrame) -> Record | None:
    """What summary.json says of the energy delivered, from `try_rules` of each day."""
    if not (sums := _added(days)):
        return None
    hours = case.step_minutes / 60
    (allowed,), (own_mw,) = sums["method"]
    judged = steps[steps["realized_violation"].notna() & ~steps["failed"]]
    # Where even perfect foresight has no dispatch, it is credited with the method's.
    cut_mw = judged["perfect_foresight_curtailed_mw"].fillna(judged["curtailed_mw"]).sum()
    found = {
        "perfect_foresight": {"mwh": hours * (sums["available_mw"] - cut_mw), "violations": 0},
        "available_mwh": hours * sums["available_mw"],
        "method": {"mwh": hours * own_mw, "violations": round(allowed)},
    }
    for rule in _RULES:
        violations, mw = sums[rule]
        best = np.where(violations <= max(allowed, violations.min()), mw, -1).argmax()
        found[rule] = {"mwh": hours * mw[best], "violations": round(violations[best])}
    return found


def _added(parts: Iterable[Record]) -> Record:
    sums: Record = {}
    for part in parts:
        sums |= {key: sums.get(key, 0) + np.asarray(value) for key, value in part.items()}
    return sums


def _try_step(grid: LimitedGrid, record: Record) -> Record:
    case, step = grid.case, record["step"]
    came, own = case.measured.to_numpy()[[step]], _limits(grid, record)
    powers = grid.powers_by_table(case.expected(step)[0])
    if case.customers:  # With no active power, a load keeps its reactive power, as in an envelope.
        powers["load_p_mw"][grid.customers] = 0
    grid.problem.update(**powers)
    nothing = grid.problem.idle(Discrete(grid.powers(came)[0]))

    def is_safe(columns: np.ndarray, limits: np.ndarray) -> np.ndarray:
        entries, available_mw = grid.powers(columns)
        entries = np.broadcast_to(entries, (len(limits), entries.shape[1])).copy()
        used_mw = -limits if case.customers else grid.delivered_mw(available_mw, limits)
        entries[:, grid.units] = used_mw
        return np.asarray((nothing.excess(entries, "ac") <= _TOLERANCE).all(axis=1))

    def shared_alike(level: np.ndarray) -> np.ndarray:
        """From no export at level 0, through the method's limits at a half, to the highest at 1."""
        twice = 2 * level[:, None]
        return np.minimum(twice, 1) * own + np.maximum(twice - 1, 0) * (grid.highest - own)

    mean, lowest = case.forecaster.clear_sky(step)
    assumed = mean + _LOAD_MARGINS[:, None] * (lowest - mean)
    level = largest_safe(lambda level: is_safe(assumed, shared_alike(level)), len(assumed))
    tried = {
        "method": own[None],
        "fixed_limit": _FIXED_SHARES[:, None] * grid.highest,
        "clear_sky": shared_alike(level),
    }
    available_mw = grid.powers(came)[1]
    return {"available_mw": available_mw.sum()} | {
        rule: [1 - is_safe(came, limits), grid.delivered_mw(available_mw, limits).sum(axis=1)]
        for rule, limits in tried.items()
    }


def _limits(grid: LimitedGrid, record: Record) -> np.ndarray:
    """The method's export limit for each unit."""
    if grid.case.customers:
        return np.asarray(record["limits"][0])
    limits = np.full(len(grid.problem.sgens), np.nan)
    for position, *figures in record.get("units", ()):
        unit = dict(zip(UNIT_COLUMNS, np.array(figures, float), strict=True))
        limits[int(position)] = 1 - unit["fraction"] if grid.is_share else unit["cap_mw"]
    return np.where(np.isnan(limits[grid.units]), grid.highest, limits[grid.units])
