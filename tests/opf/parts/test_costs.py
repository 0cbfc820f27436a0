import numpy as np
import pytest

from jcc_pyomo.opf import (
    Caps,
    Cost,
    CurtailedEnergyCost,
    Curtailment,
    CurtailmentCost,
    LossCost,
    OptimalPowerFlow,
    ReactivePower,
    SubstationCost,
    VoltageLimits,
)
from tests.opf import cases
from tests.opf.cases import PV_BUSES, forecast

BASE = [VoltageLimits(buses=PV_BUSES), Curtailment()]


def mean_under_ac(quantity, dispatch, law):
    """By antithetic draws, which cancel the linear part of the sampling error."""
    grid, draws = cases.grid(), cases.draws_of(law, 4000)
    sun = np.vstack([draws, 2 * law.mean - draws]) / law.mean
    p, q = sun * dispatch.sgen_p_mw.to_numpy(), sun * dispatch.sgen_q_mvar.to_numpy()
    return grid.flows(quantity, grid.locate("sgen"), p, q)[0].mean()


@pytest.mark.parametrize("physics", ["successive", "ac"])
def test_losses_are_expected_values(physics):
    law = forecast([0.15] * 8, sigma=0.25)
    parts = [*BASE, ReactivePower(), LossCost(40), CurtailmentCost(10)]
    opf = OptimalPowerFlow(cases.grid(), parts, epsilon=0.05, physics=physics, step_hours=0.5)
    dispatch = opf.solve(law, "boole")
    losses = (dispatch.cost - 10 * (dispatch.curtailment**2).sum()) / (40 * 0.5)
    expected = mean_under_ac(cases.grid().losses(), dispatch, law)
    assert losses == pytest.approx(expected, rel=0.01)
    assert expected > 1.04 * cases.solved(dispatch.to_net()).res_line.pl_mw.sum()


def test_substation_power_at_a_price():
    parts = [*BASE, SubstationCost(50)]
    dispatch = OptimalPowerFlow(cases.grid(), parts, physics="successive").solve(
        forecast(), "boole"
    )
    expected = mean_under_ac(cases.grid().substation(), dispatch, forecast())
    assert dispatch.cost / 50 == pytest.approx(expected, abs=5e-4)


def test_caps_really_cut_what_the_cost_of_losses_counts_on():
    law, grid = forecast(), cases.grid()
    parts = [VoltageLimits(1.1), Caps(), LossCost(100), CurtailedEnergyCost(1)]
    dispatch = OptimalPowerFlow(grid, parts, physics="successive").solve(law, "boole")
    draws = cases.draws_of(law, 4000)
    output = np.minimum(draws, dispatch.values["caps.cap_mw"].to_numpy())
    losses = grid.flows(grid.losses(), grid.locate("sgen"), output)[0].mean()
    lost = (draws - output).sum(axis=1).mean()
    assert lost > 0.5 and dispatch.cost == pytest.approx(100 * losses + lost, rel=0.03)


def test_prices_by_step_and_a_cost_of_the_users_own():
    own = Cost(lambda m, t: 3 * m.curtailment.fraction[t, 0] + m.xi[8 * t])
    opf = OptimalPowerFlow(cases.grid(), [*BASE, CurtailedEnergyCost([10, 30]), own], steps=2)
    opf.model.curtailed_energy_cost.price[0] = 20
    dispatch = opf.solve(cases.over_time([[0.19] * 8, [0.17] * 8]), "boole")
    expected = [20, 30] * dispatch.curtailed_mw.sum(axis=1) + 3 * dispatch.curtailment[0]
    assert dispatch.step_cost == pytest.approx(expected + np.array([0.19, 0.17]))
    assert dispatch.cost == pytest.approx(dispatch.step_cost.sum())


@pytest.mark.parametrize(
    ("part", "words"),
    [(LossCost(-1), "convex"), (SubstationCost([1, 2]), "price must be"), (Cost(3), "function")],
)
def test_bad_settings_are_named(part, words):
    with pytest.raises((ValueError, TypeError), match=words):
        OptimalPowerFlow(cases.grid(), [*BASE, part])
