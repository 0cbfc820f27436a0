"""A study's optimal power flow, moved from step to step."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jcc_networks import NotConverged
from jcc_pyomo import opf
from jcc_pyomo.study.config.study_inputs import StudyInputs
from jcc_pyomo.study.simulation.study_parts import (
    MAIN,
    control_parts,
    cost_parts,
    epsilons,
    limit_parts,
    uncertainty,
)

#: What a step's record holds for each controlled sgen, after its position.
UNIT_COLUMNS = ("fraction", "curtailed_mw", "cap_mw", "q_mvar", "mvar_per_mw")
# Less than this share of the PV's rating is solver noise, not curtailment.
_NOISE = 1e-6
_GRID_LIMITS = ("v_max", "v_min", "v_ll_max", "v_ll_min", "unbalance", "loading")


class SteppedOpf:
    """One kept model of ``case``, with the maps from profile columns to its elements.

    With ``uncontrolled``, it is the plain network for one step: no storage and no horizon.
    ``positions`` are those from which taps and capacitors start. With ``all_in_law``, known loads
    are entries with no variance, so `law` alone tells the steps apart and nothing need be moved.
    """

    #: Whether customers with envelopes are constant powers, or as the network has them.
    _metered = False

    def __init__(
        self,
        case: StudyInputs,
        *,
        uncontrolled: bool = False,
        positions: Any = None,
        all_in_law: bool = False,
    ) -> None:
        settings = case.settings
        self._columns_in_law = case.measured.shape[1] if all_in_law else case.uncertain
        self.case = case
        self.grid = case.customers.grid if case.customers and self._metered else case.wiring.grid
        if positions is not None:
            self.grid = self.grid.starting_from(pd.Series(positions, self.grid.positions.index))
        self._noise_mw = _NOISE * case.wiring.pv_ratings_mw.sum()
        self.steps = 1 if uncontrolled else settings.horizon
        self.epsilon = epsilons(case, settings.epsilon)
        self.problem = problem = opf.OptimalPowerFlow(
            self.grid,
            [*limit_parts(case), *self._parts(uncontrolled)],
            epsilon=self.epsilon,
            physics="linear" if uncontrolled else settings.physics,
            steps=self.steps,
            step_hours=case.step_minutes / 60,
        )
        # Arrays by row hold the groups one after the other.
        self.rows = [row for rows in problem.rows.values() for row in rows]
        self.groups = np.array([group for group, rows in problem.rows.items() for _ in rows])
        self.in_first_step = np.array([row.step == 0 for row in self.rows])
        kinds = [row.kind for row in self.rows]
        self._upper_voltages = np.isin(kinds, ["v_max", "v_ll_max"]) & self.in_first_step
        self._lower_voltages = np.isin(kinds, ["v_min", "v_ll_min"]) & self.in_first_step

        self._sgens = problem.sgens.index
        self._ratings_mw = case.wiring.pv_ratings_mw.reindex(self._sgens, fill_value=0).to_numpy()
        self._sgen_shares = case.shares("pv", self._sgens)
        self._load_shares = case.shares("load", problem.loads.index)
        self._other_sgens_mw = problem.sgens["p_mw"].to_numpy() * ~self._sgen_shares.any(axis=1)
        p_mw, q_mvar = problem.loads["p_mw"].to_numpy(), problem.loads["q_mvar"].to_numpy()
        driven = self._load_shares.any(axis=1)
        self._other_loads_mw = p_mw * ~driven
        self._other_loads_mvar = q_mvar * (~driven | (p_mw == 0))
        self._q_per_p = np.divide(q_mvar, p_mw, out=np.zeros_like(p_mw), where=p_mw != 0)

        one_step = problem.entries[: len(problem.entries) // self.steps]
        is_sgen = one_step.get_level_values("table") == "sgen"
        elements = one_step.get_level_values("element")
        self._uncertain_sgens = elements[is_sgen]
        self._entry_shares = np.vstack(
            [case.shares("pv", elements[is_sgen]), case.shares("load", elements[~is_sgen])]
        )
        planned = np.eye(self.steps, settings.horizon)
        self._to_entries = np.kron(planned, self._entry_shares[:, : case.uncertain])
        self._measured = case.measured.to_numpy()

    def _parts(self, uncontrolled: bool) -> list[Any]:
        case = self.case
        controls = control_parts(case, not uncontrolled) if case.settings.pv else []
        return [
            uncertainty(case, self._columns_in_law),
            *controls,
            *(cost_parts(case) if controls else ()),
        ]

    def columns(self, step: int, measured: bool) -> np.ndarray:
        """The profile columns over the horizon: as forecast, or as measured if asked and known."""
        if measured and self.case.is_measured(step):
            return self._measured[[step]]
        return self.case.expected(step)[: self.steps]

    def loads_mw(self, columns: np.ndarray) -> np.ndarray:
        """The demand of every load, given the profile columns."""
        return columns @ self._load_shares.T + self._other_loads_mw

    def sgens_mw(self, columns: np.ndarray) -> np.ndarray:
        """The available power of every sgen, given the profile columns."""
        return columns @ self._sgen_shares.T + self._other_sgens_mw

    def _loads_mvar(self, columns: np.ndarray) -> np.ndarray:
        return columns @ self._load_shares.T * self._q_per_p + self._other_loads_mvar

    def powers_by_table(self, columns: np.ndarray, sun: float = 1.0) -> dict[str, Any]:
        """The keywords of ``problem.update`` for these profile columns, with a share of the sun."""
        return {
            "load_p_mw": self.loads_mw(columns),
            "load_q_mvar": self._loads_mvar(columns),
            "sgen_p_mw": self.sgens_mw(sun * columns),
        }

    def move_to(self, step: int, *, relinearize: bool = True, foresight: bool = False) -> None:
        """Take the powers of ``step``, as forecast or else as measured, and linearise there."""
        columns = self.columns(step, foresight)
        for sun in (1.0, 0.5, 0.0):  # Uncurtailed, the flow may have no solution.
            try:
                self.problem.update(**self.powers_by_table(columns, sun), relinearize=relinearize)
                return
            except NotConverged:
                if sun == 0:
                    raise

    def law(self, step: int, widening: float = 1.0) -> Any:
        """The distribution of the model's random vector at ``step``."""
        forecaster = self.case.forecaster
        widening *= forecaster.small_sample_widening(step, self.case.settings.epsilon)
        known = slice(self.case.uncertain, None)
        offset = np.tile(self._entry_shares[:, known] @ self._measured[step, known], self.steps)
        return forecaster.distribution(step, widening).affine(self._to_entries, offset)

    def solve(self, law: Any, step: int, method: Any, proposed: list[Any] | None = None) -> Any:
        """Dispatch the step that the model has moved to."""
        settings = self.case.settings
        return self.problem.solve(
            law,
            method,
            settings.solver,
            self.case.seed(step, "solve"),
            active=proposed,
            confidence=settings.validation.confidence,
            # Precision is relative to epsilon, and a method with no guarantee is far above it.
            precision=0.01 if method.promises else 0.25,
            time_limit=settings.time_limit_seconds,
        )

    def measured_entries(self, step: int) -> np.ndarray:
        """The entries of one step of the random vector, as they were measured."""
        return self._entry_shares @ self._measured[step]

    def outcome(self, step: int, law: Any) -> np.ndarray:
        """What really came in ``step``; later steps of the horizon stay at their mean."""
        if not self.case.is_measured(step):
            return law.mean
        came = self.measured_entries(step)
        return np.concatenate([came, law.mean[len(came) :]])

    def replay(self, dispatch: Any, law: Any, step: int) -> Any:
        """The `Replay` of what came in ``step``."""
        return dispatch.replay(self.outcome(step, law))

    def curtailed_mw(self, step: int, real: Any) -> float:
        """All the power that was held back in a replayed step."""
        return float(real.curtailed_mw[0].sum())

    def vm_range_pu(self, excess: np.ndarray) -> tuple[float, float]:
        """The highest and lowest limited voltage in the first step, from each row's excess."""
        limits = self.case.settings.limits
        upper = lower = excess[self._upper_voltages] + limits.v_max_pu
        if limits.v_min_pu is not None:
            lower = limits.v_min_pu - excess[self._lower_voltages]
        return upper.max(), lower.min()

    def planned_vm_range_pu(self, dispatch: Any, law: Any) -> tuple[float, float]:
        """The same if the mean of ``law`` comes true, in the network model of ``dispatch``."""
        physics = "linear" if dispatch.physics == "linear" else "ac"
        return self.vm_range_pu(dispatch.excess(law.mean[None], physics)[0])

    def positions_after(self, step: int, real: Any) -> np.ndarray:
        """Where taps and capacitors stand at the end of a replayed step."""
        grid, columns = self.grid, self.columns(step, measured=True)[0]
        p_mw, q_mvar = grid.p_mw.copy(), grid.q_mvar.copy()
        loads, sgens = grid.loads.device, grid.sgens.device
        p_mw[loads], q_mvar[loads] = self._drawn_mw(columns, real), self._loads_mvar(columns)
        p_mw[sgens], q_mvar[sgens] = real.sgen_p_mw[0], real.sgen_q_mvar[0]
        if "storage.p_mw" in real.values:
            p_mw[grid.storages.device[grid.storages.in_service]] = real.values["storage.p_mw"][0]
        try:
            return grid.at(np.arange(len(p_mw)), p_mw, q_mvar).positions.to_numpy()
        except NotConverged:  # The replay has counted that as a violation.
            return grid.start_positions.to_numpy()

    def _drawn_mw(self, columns: np.ndarray, real: Any) -> np.ndarray:
        return self.loads_mw(columns)

    def actions(self, dispatch: Any, law: Any, step: int, real: Any) -> dict[str, Any]:
        """What the dispatch asked of each device, and what came of it."""
        settings = self.case.settings
        expected_mw = first_step(dispatch.curtailed_mw)
        record: dict[str, Any] = {"expected_curtailed_mw": expected_mw.sum()}
        record["curtailing"] = bool(expected_mw.sum() > self._noise_mw)
        if settings.storage or settings.controls.power_factor:
            # Another control may hold a limit in place of curtailment: that is a test too.
            binding = dispatch.binding[MAIN]
            record["curtailing"] |= any(
                row.step == 0 and row.kind in _GRID_LIMITS for row in binding
            )
        if settings.controls.power_factor:
            record["reactive_mvar"] = real.sgen_q_mvar[0].sum()
        if settings.storage:
            record["storage_mw"] = real.values["storage.p_mw"][0].sum()
            record["stored_mwh"] = real.values["storage.energy_mwh"][0].sum()
            record["batteries"] = {
                name: first_step(dispatch.values[f"storage.{name}"])
                for name in ("p_mw", "share")
                if f"storage.{name}" in dispatch.values
            }
        return record | {"units": self._units(dispatch, law, real)}

    def _units(self, dispatch: Any, law: Any, real: Any) -> list[list[float]]:
        """The position and `UNIT_COLUMNS` of each sgen that the dispatch asks anything of."""
        controls, sgens = self.case.settings.controls, self._sgens
        real_mw = real.curtailed_mw[0]
        cap_mw, q_mvar, mvar_per_mw = np.full((3, len(sgens)), np.nan)
        if controls.curtailment == "cap":
            caps = dispatch.values["caps.cap_mw"]
            cap_mw[sgens.get_indexer(caps.axes[-1])] = np.maximum(first_step(caps), 0)
        if controls.power_factor:
            # Reactive power follows the available power, which keeps the power factor in a cloud.
            mean = pd.Series(law.mean[: len(self._uncertain_sgens)], self._uncertain_sgens)
            available_mw = mean.reindex(sgens, fill_value=0.0).to_numpy()
            q_mvar = first_step(dispatch.sgen_q_mvar)
            mvar_per_mw = np.divide(q_mvar, available_mw, out=0 * q_mvar, where=available_mw > 0)
        # A fraction counts at full sun, so that it is written whatever the sun turns out to be.
        fraction = first_step(dispatch.curtailment)
        size = np.fmax(np.maximum(fraction * self._ratings_mw, real_mw), np.abs(q_mvar))
        asked = (size > self._noise_mw / len(sgens)) | np.isfinite(cap_mw)
        figures = (fraction, real_mw, cap_mw, q_mvar, mvar_per_mw)
        return np.column_stack([np.arange(len(sgens)), *figures])[asked].tolist()


def first_step(table: Any) -> np.ndarray:
    """The first step of a dispatch's Series (one step) or DataFrame (a horizon)."""
    return np.atleast_2d(table.to_numpy())[0]
