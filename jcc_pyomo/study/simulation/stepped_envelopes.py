"""A study's operating envelopes, moved from step to step."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jcc_pyomo.opf.physics.envelopes.part import DIRECTIONS, FairAllocation, NetFlowLimits
from jcc_pyomo.opf.problems.operating_envelopes import Envelopes
from jcc_pyomo.study.config.study_inputs import StudyInputs
from jcc_pyomo.study.simulation.stepped_opf import SteppedOpf
from jcc_pyomo.study.simulation.study_parts import uncertainty


def stepped_problem(case: StudyInputs, positions: Any = None) -> SteppedOpf:
    """The problem that the study solves in each step."""
    return (SteppedEnvelopes if case.customers else SteppedOpf)(case, positions=positions)


class SteppedEnvelopes(SteppedOpf):
    """A replay judges each row's worst use, with everything else as it came.

    Its energies are those of the customers' real use: their demand less their own PV, cut to the
    limits.
    """

    _metered = True

    def __init__(self, case: StudyInputs, *, positions: Any = None) -> None:
        assert case.customers is not None and case.settings.envelopes is not None
        self._table, self._meter = case.customers.table, case.customers.meter
        self._settings, grid = case.settings.envelopes, case.wiring.grid
        self._by_site = case.customers.by_site
        self._loads = grid.loads.index.get_indexer(self._table.index)
        #: Whether each sgen is behind each customer's meter.
        meters = self._meter.reindex(grid.sgens.index).to_numpy()
        self._behind = 1.0 * (meters[:, None] == self._table.index.to_numpy())
        super().__init__(case, positions=positions)

    def _parts(self, uncontrolled: bool) -> list[Any]:
        table, behind = self._table, self._meter.index.tolist()
        bounds = self._by_site.drop(columns="weights", errors="ignore")
        return [
            uncertainty(self.case, self.case.uncertain, behind, table.index),
            NetFlowLimits(
                table.index.tolist(), behind_meter=behind, per=self._settings.per, **bounds
            ),
            FairAllocation(self._settings.fairness, self._by_site.get("weights")),
        ]

    def _use(self, columns: np.ndarray, values: Any) -> tuple[np.ndarray, np.ndarray]:
        """The net demand that the customers would have, and what their limits leave of it."""
        wanted = self.loads_mw(columns)[self._loads] - self.sgens_mw(columns) @ self._behind
        export_mw, import_mw = _limits(values)
        return wanted, np.clip(wanted, -export_mw, import_mw)

    def _curtailed_mw(self, columns: np.ndarray, values: Any) -> np.ndarray:
        """By sgen: the PV behind a meter shares the export that is cut."""
        available, (wanted, allowed) = self.sgens_mw(columns), self._use(columns, values)
        total = available @ self._behind
        cut = np.divide(allowed - wanted, total, out=np.zeros_like(total), where=total > 0)
        return available * (self._behind @ np.clip(cut, 0, 1))

    def _cut_export_mw(self, columns: np.ndarray, values: Any) -> float:
        wanted, allowed = self._use(columns, values)
        return float(np.maximum(allowed - wanted, 0).sum())

    def curtailed_mw(self, step: int, real: Any) -> float:
        """The export that was cut, also where no sgen stands for the PV behind a meter."""
        return self._cut_export_mw(self.columns(step, measured=True)[0], real.values)

    def _drawn_mw(self, columns: np.ndarray, real: Any) -> np.ndarray:
        drawn = self.loads_mw(columns)
        drawn[self._loads] = self._use(columns, real.values)[1]
        return drawn

    def replay(self, dispatch: Any, law: Any, step: int) -> Any:
        outcome = self.outcome(step, law)
        real, worst = dispatch.replay(outcome), dispatch.validate(outcome[None])
        violated = any(certificate.violations for certificate in worst.values())
        return replace(
            real,
            excess=dispatch.excess(outcome, "ac")[0],
            violated=violated,
            step_violated=np.array([violated]),
            curtailed_mw=self._curtailed_mw(self.columns(step, measured=True)[0], real.values)[
                None
            ],
        )

    def actions(self, dispatch: Any, law: Any, step: int, real: Any) -> dict[str, Any]:
        limits, (forecast,) = _limits(real.values), self.columns(step, measured=False)
        expected_mw, real_mw = self._curtailed_mw(forecast, real.values), real.curtailed_mw[0]
        available = self.sgens_mw(forecast)
        fraction = np.divide(expected_mw, available, out=0 * available, where=available > 0)
        request_mw = self._table[["export_mw", "import_mw"]].to_numpy().T
        record = {
            "limits": limits,
            "export_limit_mw": limits[0].sum(),
            "import_limit_mw": limits[1].sum(),
            # The guarantee is put to the test wherever the grid holds a limit below its request.
            "curtailing": bool((limits < request_mw * (1 - 1e-9)).any()),
            "expected_curtailed_mw": self._cut_export_mw(forecast, real.values),
            "units": [
                [position, fraction[position], real_mw[position], None, None, None]
                for position in np.flatnonzero(np.maximum(expected_mw, real_mw) > 0)
            ],
        }
        by_load = {"_customers": self._table.index, "_sites": np.arange(len(self._table))}
        if note := Envelopes.extending(dispatch, **by_load).unbalance_note:
            record["unbalance_note"] = note
            record["message"] = (
                dispatch.noted(note).message if dispatch.status != "optimal" else note
            )
        if self.case.is_measured(step):
            wanted, allowed = self._use(self.columns(step, measured=True)[0], real.values)
            record["unserved_mw"] = np.maximum(wanted - allowed, 0).sum()
        return record


def _limits(values: Any) -> np.ndarray:
    """The export and the import limits among a replay's values."""
    return np.array([values[f"envelopes.{direction}_limit_mw"][0] for direction in DIRECTIONS])
