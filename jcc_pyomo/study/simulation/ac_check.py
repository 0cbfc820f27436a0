"""Check one dispatch in AC power flow: against fresh draws, and against what really happened."""

from __future__ import annotations

from typing import Any

from jcc_pyomo.chance import Discrete, Gaussian
from jcc_pyomo.study.simulation.stepped_opf import SteppedOpf
from jcc_pyomo.study.simulation.study_parts import MAIN

Record = dict[str, Any]

_FEWEST_DRAWS = 200


def column(group: str, name: str) -> str:
    """The column of steps.csv with this figure for a group of limits."""
    return name if group == MAIN else f"{group}_{name}"


def validate(
    opf: SteppedOpf, dispatch: Any, law: Any, step: int, model_risk: dict[str, float]
) -> Record:
    """The risk of ``dispatch`` under AC power flow, from fresh draws or all outcomes of ``law``."""
    case = opf.case
    draws, confidence = case.settings.validation.draws, case.settings.validation.confidence
    if draws == 0:
        return {}

    if isinstance(law, Gaussian) and not law.covariance.variances.any():
        law = Discrete(law.mean[None])  # as at night with known loads: one flow tells all

    def certificates(count: int, purpose: str) -> dict[str, Any]:
        seed = case.seed(step, purpose)
        return dispatch.validate(law, physics="ac", draws=count, seed=seed, confidence=confidence)

    found, epsilon = None, opf.epsilon
    fewer = max(_fewer(draws, model_risk[group] / epsilon[group]) for group in epsilon)
    if isinstance(law, Discrete):  # Every outcome is counted, so there is no sampling error.
        draws = len(law.points)
    elif fewer < draws:
        found = certificates(fewer, "first look")
        if any(found[group].lower <= epsilon[group] < found[group].upper for group in epsilon):
            found = None
    found = found or certificates(draws, "validate")
    record = {"ac_draws": found[MAIN].draws, "ac_diverged": found[MAIN].diverged}
    for group, certificate in found.items():
        record[column(group, "ac_risk")] = certificate.estimate
        record[column(group, "ac_risk_lower")] = certificate.lower
        record[column(group, "ac_risk_upper")] = certificate.upper
    return record


def _fewer(draws: int, risk_over_epsilon: float) -> int:
    """The draws for a first look: far from epsilon, few are enough to tell which side a risk is."""
    if 1 / 3 < risk_over_epsilon < 3:
        return draws
    return max(draws // (20 if risk_over_epsilon < 0.01 else 4), _FEWEST_DRAWS)


def replay(opf: SteppedOpf, dispatch: Any, law: Any, step: int) -> tuple[Record, Any]:
    """What ``dispatch`` did in its first step, with the PV and loads that really came.

    A step that was not measured is replayed at its forecast, and nothing is recorded as realised.
    """
    real, record = opf.replay(dispatch, law, step), Record()
    planned = opf.planned_vm_range_pu(dispatch, law)
    record["forecast_vm_max_pu"], record["forecast_vm_min_pu"] = planned
    if not opf.case.is_measured(step):
        return record, real
    record["realized_vm_max_pu"], record["realized_vm_min_pu"] = opf.vm_range_pu(real.excess)
    record["curtailed_mw"] = opf.curtailed_mw(step, real)
    # NaN, where the flow did not converge, counts as a violation.
    violated = ~(real.excess <= 0) & opf.in_first_step & real.step_violated[0]
    for group in opf.epsilon:
        record[column(group, "realized_violation")] = violated[opf.groups == group].any()
    return record, real
