"""Feedback for set points that are issued ahead, from a replay of the schedule's recent forecasts.

The replay needs only the measurements, so nothing is stored from one night to the next. To solve
each past step again would take weeks of dispatches. So a past step gets one common limit in each
direction, the quantile of its forecast in a linearised grid, and that is judged on what came.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jcc_pyomo.study.config.study_inputs import StudyInputs
from jcc_pyomo.study.forecast import RiskCorrection, ViolationRate, violation_rate
from jcc_pyomo.study.simulation.limited_grid import LimitedGrid, largest_safe
from jcc_pyomo.study.simulation.study_parts import MAIN

REPLAYED_DAYS = 28
#: The grid is linearised at this share of the nominal powers, once in each direction of flow.
_LIGHT_FLOW = 0.1


class Verdict(NamedTuple):
    """What became of one replayed step."""

    violated: bool
    curtailing: bool


class ScheduleReplay:
    """Adaptive conformal inference (Gibbs and Candes, 2021), begun anew `REPLAYED_DAYS` back.

    One step in each hour is replayed. A miss reaches only the forecasts that were issued after it
    was measured, and widens their errors as `RiskCorrection` does.
    """

    def __init__(self, case: StudyInputs, epsilon: float) -> None:
        self._case, self._epsilon = case, epsilon
        self._verdicts: dict[tuple[int, float], Verdict | None] = {}
        steps = np.arange(0, len(case.measured), max(case.series.steps_per_day // 24, 1))
        self._steps = steps[case.series.missing[steps].mean(axis=1) <= 0.5]

    def until(self, issued: int) -> tuple[float, ViolationRate]:
        """The widening of a forecast issued as this step starts, and the rate in the replay."""
        case, correction = self._case, RiskCorrection(self._epsilon)
        known = case.series.last_known.min(axis=1)
        first = known[issued] - REPLAYED_DAYS * case.series.steps_per_day
        steps = self._steps[(self._steps > first) & (self._steps <= known[issued])]
        steps = steps[case.forecaster.can_forecast(steps)]
        known_by_then = np.searchsorted(steps, known[case.forecaster.issued[steps]], "right")
        widenings, verdicts = [1.0], np.zeros((len(steps), 2), bool)
        for place, step in enumerate(steps.tolist()):
            # Rounded, so that the replays of successive days share their verdicts.
            key = step, round(widenings[known_by_then[place]], 1)
            if key not in self._verdicts:
                self._verdicts[key] = self._verdict(*key)
            if verdict := self._verdicts[key]:
                correction.update(*verdict)
                verdicts[place] = verdict
            widenings.append(correction.widening)
        rate = violation_rate(verdicts[:, 0], verdicts.any(axis=1), case.measured.index[steps])
        return correction.widening, rate

    def _verdict(self, step: int, widening: float) -> Verdict | None:
        """None if the step has no forecast, or no limit that keeps epsilon."""
        case, forecaster = self._case, self._case.forecaster
        try:
            widening *= forecaster.small_sample_widening(step, self._epsilon)
            law = forecaster.distribution(step, widening)
        except ValueError:
            return None
        outcomes = law.points[:, : case.measured.shape[1]]  # type: ignore[union-attr]
        came, missing = case.measured.to_numpy()[step], case.series.missing[step]
        nearest = outcomes[((outcomes - came)[:, ~missing] ** 2).sum(axis=1).argmin()]
        levels = self._safe_levels(np.vstack([np.where(missing, nearest, came), outcomes]))

        # The outcomes that may be violated are split between export and import at the best product.
        count = len(outcomes)
        allowed = int(count * RiskCorrection(self._epsilon, points=count).epsilon_now)
        lowest = np.sort(levels[:, 1:])[:, : allowed + 1]
        splits = np.array([lowest[0], lowest[1, ::-1]])
        limits = splits[:, splits.prod(axis=0).argmax()]
        if not limits.all():
            return None
        return Verdict(bool((levels[:, 0] < limits).any()), bool((limits < 1).any()))

    def _safe_levels(self, columns: np.ndarray) -> np.ndarray:
        """The largest safe share of the highest export and import limits, shape (2, outcomes)."""
        grid, constant, slopes = self._linear
        entries, available_mw = grid.powers(columns)
        excess, by_unit = constant + entries @ slopes, slopes[grid.units]
        if customers := self._case.customers:
            exporting = np.maximum(-by_unit, 0).T @ grid.highest
            importing = np.maximum(by_unit, 0).T @ customers.table["import_mw"].to_numpy()
            levels = -excess / np.maximum(exporting + importing, np.finfo(float).eps)
            sides = exporting > importing, exporting < importing
            return np.array([levels[:, side].min(axis=1, initial=1) for side in sides]).clip(0)
        rows = (by_unit.sum(axis=0) > 0) & (excess + available_mw @ by_unit > 0).any(axis=0)
        excess, by_unit = excess[:, rows], by_unit[:, rows]

        def is_safe(level: np.ndarray) -> np.ndarray:
            delivered_mw = grid.delivered_mw(available_mw, level[:, None] * grid.highest)
            return (excess + delivered_mw @ by_unit <= 0).all(axis=1)

        return np.array([largest_safe(is_safe, len(columns)), np.ones(len(columns))])

    @cached_property
    def _linear(self) -> tuple[LimitedGrid, np.ndarray, np.ndarray]:
        """The grid, and each row's excess as a constant and its slope in each entry.

        A loading grows with a flow in either direction, so each row has a tangent for each.
        """
        grid, tangents = LimitedGrid(self._case), []
        problem, sizes = grid.problem, self._case.wiring.sizes
        nominal = _LIGHT_FLOW * np.array([size.sum() for size in sizes.values()])
        is_pv = np.isfinite(self._case.series.rating)
        for columns in (np.where(is_pv, 0, nominal), np.where(is_pv, nominal, -nominal)):
            problem.update(**grid.powers_by_table(columns), relinearize=True)
            count = len(problem.entries)
            tangents.append(problem.excess(np.eye(count + 1, count))[:, grid.groups == MAIN])
        excess = np.hstack(tangents)
        return grid, excess[-1], excess[:-1] - excess[-1]
