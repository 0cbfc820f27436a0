"""The study's grid under limits that are given as numbers, to judge them without a solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jcc_pyomo import opf
from jcc_pyomo.study.config.study_inputs import StudyInputs
from jcc_pyomo.study.simulation.stepped_opf import SteppedOpf

_BISECTIONS = 9


class LimitedGrid(SteppedOpf):
    """Every sgen and load is an entry of the random vector, and nothing is controlled.

    A unit is a curtailable sgen, or a customer with an envelope. ``units`` has their entries, and
    ``highest`` the limit that holds nothing back: a rating, a whole share, or the export request.
    """

    _metered = True

    def __init__(self, case: StudyInputs) -> None:
        super().__init__(case, uncontrolled=True)
        sgens, loads = self.problem.sgens.index, self.problem.loads.index
        self.is_share = not case.customers and case.settings.controls.curtailment == "fraction"
        if case.customers:
            table, meter = case.customers.table, case.customers.meter.reindex(sgens).to_numpy()
            self.customers = loads.get_indexer(table.index)
            self.units, self.highest = len(sgens) + self.customers, table["export_mw"].to_numpy()
            self._behind = meter[:, None] == table.index.to_numpy()
        else:
            self.units = sgens.get_indexer(case.curtailable)
            ratings_mw = case.wiring.pv_ratings_mw[case.curtailable].to_numpy()
            self.highest = np.ones(len(self.units)) if self.is_share else ratings_mw

    def _parts(self, uncontrolled: bool) -> list[Any]:
        return [opf.Uncertainty(sgens=None, loads=None)]

    def powers(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By row of profile columns: the entries with each unit at 0, and what it could give."""
        sgens_mw = self.sgens_mw(columns)
        entries = np.hstack([sgens_mw, self.loads_mw(columns)])
        available_mw = entries[:, self.units]
        if self.case.customers:
            available_mw = np.maximum(sgens_mw @ self._behind - available_mw, 0)
            entries[:, np.flatnonzero(self._behind.any(axis=1))] = 0
        entries[:, self.units] = 0
        return entries, available_mw

    def delivered_mw(self, available_mw: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """What each unit gives under its limit."""
        return limits * available_mw if self.is_share else np.minimum(available_mw, limits)


def largest_safe(is_safe: Callable[[np.ndarray], np.ndarray], cases: int) -> np.ndarray:
    """For each case at once, the largest level from 0 to 1 that is safe, by bisection."""
    level = np.zeros(cases)
    for halving in range(1, _BISECTIONS + 1):
        level += 0.5**halving * is_safe(level + 0.5**halving)
    return np.where(is_safe(np.ones(cases)), 1.0, level)
