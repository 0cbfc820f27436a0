"""The parts of the optimal power flow that a study file asks for."""

from __future__ import annotations

from typing import Any

from jcc_pyomo import opf
from jcc_pyomo.study.config.study_inputs import StudyInputs

#: The group of limits under the study's epsilon, and the one under limits.loading_epsilon.
MAIN, LOADING = "limits", "loading"


def epsilons(case: StudyInputs, epsilon: float) -> dict[str, float]:
    """The epsilon of each group of limits."""
    loading = case.settings.limits.loading_epsilon
    return {MAIN: epsilon} if loading is None else {MAIN: epsilon, LOADING: loading}


def limit_parts(case: StudyInputs) -> list[Any]:
    """The limits on voltage, unbalance and loading."""
    limits = case.settings.limits
    voltage = opf.LineToLineLimits if limits.line_to_line else opf.VoltageLimits
    parts: list[Any] = [
        voltage(v_max=limits.v_max_pu, v_min=limits.v_min_pu, buses=case.wiring.limited_buses)
    ]
    if limits.max_unbalance_percent is not None:
        parts.append(opf.UnbalanceLimits(limits.max_unbalance_percent))
    if limits.max_loading_percent is not None:
        group = MAIN if limits.loading_epsilon is None else LOADING
        parts.append(opf.LoadingLimits(max_percent=limits.max_loading_percent, group=group))
    return parts


def uncertainty(
    case: StudyInputs, columns: int, sgens_out: Any = (), loads_out: Any = ()
) -> opf.Uncertainty:
    """The elements that so many of the first columns drive, but for those that are left out."""
    driven: dict[str, list[Any]] = {"pv": [], "load": []}
    for key, driver in list(case.settings.drivers().items())[:columns]:
        left_out = sgens_out if driver.kind == "pv" else loads_out
        driven[driver.kind] += [
            each for each in case.wiring.sizes[key].index if each not in left_out
        ]
    return opf.Uncertainty(sgens=driven["pv"], loads=driven["load"])


def control_parts(case: StudyInputs, with_storage: bool) -> list[Any]:
    """The controls of PV and batteries."""
    controls, storage = case.settings.controls, case.settings.storage
    curtailable = case.curtailable
    parts: list[Any] = []
    if controls.curtailment == "cap":
        parts.append(opf.Caps(sgens=curtailable))
    else:
        parts.append(opf.Curtailment(sgens=curtailable, per=controls.per))
    if controls.power_factor is not None:
        parts.append(
            opf.ReactivePower(
                sgens=curtailable,
                power_factor=controls.power_factor,
                p_max_mw=case.wiring.pv_ratings_mw[curtailable],
            )
        )
    if storage is not None and with_storage:
        options = storage.model_dump(exclude={"horizon_steps", "add"})
        parts.append(opf.Storage(per=controls.per, **options))
    return parts


def cost_parts(case: StudyInputs) -> list[Any]:
    """The costs that have a price."""
    costs = case.settings.costs
    prices = {
        opf.CurtailmentCost: costs.curtailment,
        opf.CurtailedEnergyCost: costs.curtailed_energy_per_mwh,
        opf.SubstationCost: costs.substation_per_mwh,
        opf.LossCost: costs.losses_per_mwh,
    }
    return [part(price) for part, price in prices.items() if price]
