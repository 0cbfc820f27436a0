"""From the records of dispatched steps to one tidy table: a row for each step and site."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jcc_pyomo.study.config.study_inputs import StudyInputs
from jcc_pyomo.study.simulation.ac_check import Record
from jcc_pyomo.study.simulation.sites import limit_table, site_table
from jcc_pyomo.study.simulation.stepped_opf import UNIT_COLUMNS

_RISKS = {
    "risk": "model_risk",
    "risk_upper": "model_risk_upper",
    "ac_risk": "ac_risk",
    "loading_risk": "loading_model_risk",
    "loading_risk_upper": "loading_model_risk_upper",
}


def fallback(case: StudyInputs) -> str:
    """What a step with no valid dispatch gets, in words."""
    if case.customers:
        cut_off = (case.customers.table["import_floor_mw"] == 0).any()
        warning = ", which lets a customer draw nothing unless envelopes.import_floor_mw is set"
        return "every limit is at its floor" + warning * bool(cut_off)
    return "curtailable PV is off, with no reactive power" + (
        ", and batteries are idle" if case.settings.storage else ""
    )


def tidy_table(case: StudyInputs, records: list[Record]) -> pd.DataFrame:
    """The content of dispatch.csv."""
    risks = list(_RISKS)[: 3 if case.settings.limits.loading_epsilon is None else None]
    tables = []
    for record in records:
        step, failed = record["step"], record["failed"]
        sites = (limit_table if case.customers else _set_points)(case, record)
        tables.append(
            sites.assign(
                lead_minutes=case.forecaster.lead[step] * case.step_minutes,
                **{
                    name: np.float64(None if failed else record.get(_RISKS[name])) for name in risks
                },
                status=record["status"],
                fallback=failed,
                message=record.get("message", ""),
            )
        )
    table = pd.concat(tables, ignore_index=True)
    if case.implied_zone is not None:
        table["start_time"] = table["start_time"].dt.tz_localize(case.implied_zone)
    return table


def _set_points(case: StudyInputs, record: Record) -> pd.DataFrame:
    controls, grid, failed = case.settings.controls, case.wiring.grid, record["failed"]
    # What a unit gets if the step asks nothing of it, or has no valid dispatch.
    usual = {"fraction": float(failed)}
    if controls.curtailment == "cap":
        usual = {"cap_mw": 0.0 if failed else np.nan}
    if controls.power_factor:
        usual |= {"q_mvar": 0.0, "mvar_per_mw": 0.0}
    sites = site_table(case, record["step"], "sgen", case.curtailable).assign(**usual)
    if not failed and record.get("units"):
        units = pd.DataFrame(record["units"], columns=["position", *UNIT_COLUMNS], dtype=float)
        sites.update(units.set_axis(grid.sgens.index[units["position"].astype(int)])[list(usual)])
    if (storage := case.settings.storage) is None:
        return sites
    plan = {} if failed else record["batteries"]
    batteries = site_table(
        case, record["step"], "storage", grid.storages.index[grid.storages["in_service"]]
    )
    batteries["charge_mw"] = plan.get("p_mw", 0.0)
    if storage.absorb_error:
        batteries["participation"] = plan.get("share", 0.0)
    return pd.concat([sites, batteries])
