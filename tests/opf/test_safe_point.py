"""A solve that finds nothing better ends with the parts' safe point, if that can be certified."""

import numpy as np
import pytest

from jcc_pyomo import opf
from jcc_pyomo.chance.methods.optimal.search import Optimal
from jcc_pyomo.deadline import OutOfTime
from tests.opf import cases


@pytest.fixture
def no_time(monkeypatch):
    def solve(method, problem):
        raise OutOfTime

    monkeypatch.setattr(Optimal, "solve", solve)


@pytest.mark.parametrize("physics", ["linear", "successive", "ac"])
@pytest.mark.parametrize("control", [opf.Curtailment(), opf.Caps()])
def test_with_no_time_the_pv_is_switched_off(no_time, control, physics):
    parts = [opf.VoltageLimits(1.05), control, opf.ReactivePower(), opf.CurtailedEnergyCost()]
    problem = opf.OptimalPowerFlow(cases.grid(), parts, physics=physics)
    dispatch = problem.solve(cases.forecast(), time_limit=60)
    assert dispatch.status == "feasible" and "safe point" in dispatch.message
    assert np.allclose(dispatch.sgen_p_mw, 0) and np.allclose(dispatch.sgen_q_mvar, 0)
    assert (
        dispatch.risk["limits"].holds
        and problem.solve(cases.forecast(), "boole").cost < dispatch.cost
    )


def test_a_safe_point_that_is_not_safe_is_not_returned(no_time):
    parts = [opf.VoltageLimits(1.1, v_min=1.03), opf.Curtailment(), opf.CurtailedEnergyCost()]
    problem = opf.OptimalPowerFlow(cases.grid(), parts, physics="successive")
    dispatch = problem.solve(cases.forecast(), time_limit=60)
    assert dispatch.status == "limit" and dispatch.cost is None
    assert all(each.value is None for each in problem.model.curtailment.fraction.values())
