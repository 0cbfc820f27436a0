import numpy as np
import pytest

from jcc_pyomo.chance import Discrete, Gaussian
from jcc_pyomo.opf import Row, VoltageRegulation
from tests.opf import cases
from tests.opf.cases import PV_BUSES, forecast


@pytest.fixture(scope="module")
def dispatch():
    return VoltageRegulation(cases.ieee37(), buses=PV_BUSES).solve(forecast())


def test_a_dispatch_outlives_later_solves(dispatch):
    opf = VoltageRegulation(cases.ieee37(), buses=PV_BUSES)
    unread = opf.solve(forecast())
    opf.update(load_p_mw=3 * opf.loads.p_mw, relinearize=True)
    opf.epsilon = 0.2
    opf.solve(forecast([0.17] * 8, rho=0))
    for name in ("curtailment", "curtailed_mw", "vm_pu", "sgen_p_mw"):
        assert getattr(unread, name).to_numpy() == pytest.approx(getattr(dispatch, name))
    assert unread.binding == dispatch.binding
    for read in (lambda d: d.risk, lambda d: d.validate(draws=2000)):
        assert read(unread)["limits"].estimate == pytest.approx(read(dispatch)["limits"].estimate)


def test_tables_agree_with_each_other(dispatch):
    assert dispatch.cost == pytest.approx(0.1 * (dispatch.curtailment**2).sum())
    assert dispatch.step_cost.tolist() == [dispatch.cost]
    assert (dispatch.sgen_p_mw + dispatch.curtailed_mw).to_numpy() == pytest.approx(0.19)
    assert dispatch.risk["limits"].rows[-1] == Row("v_max", cases.bus(cases.ieee37(), "741"))


def test_the_price_of_risk_is_the_slope_of_the_cost(dispatch):
    opf = VoltageRegulation(cases.ieee37(), buses=PV_BUSES)
    costs = []
    for opf.epsilon in (0.016, 0.024):
        costs.append(opf.solve(forecast()).cost)
    assert dispatch.risk_price["limits"] == pytest.approx(-np.diff(costs)[0] / 0.008, rel=0.1)


def test_replay_and_written_net_match_runpp(dispatch):
    net, sun = cases.ieee37(), np.linspace(0.15, 0.3, 8)
    buses = [cases.bus(net, name) for name in PV_BUSES]
    written = cases.solved(dispatch.to_net())
    assert written.res_sgen.p_mw.to_numpy() == pytest.approx(dispatch.sgen_p_mw)
    assert written.res_bus.vm_pu[buses].to_numpy() == pytest.approx(dispatch.vm_pu, abs=5e-4)

    net.load["scaling"] = 0.1
    net.sgen["p_mw"] = sun * (1 - dispatch.curtailment)
    replay = dispatch.replay(sun, load_p_mw=0.1 * net.load.p_mw, load_q_mvar=0.1 * net.load.q_mvar)
    assert replay.vm_pu[0] == pytest.approx(cases.solved(net).res_bus.vm_pu[buses], abs=1e-8)
    assert replay.converged and replay.violated and replay.step_violated.tolist() == [True]
    assert replay.curtailed_mw[0] == pytest.approx(sun * dispatch.curtailment)


def test_validation_under_both_physics(dispatch):
    linear, ac = (dispatch.validate(physics=p, draws=100_000)["limits"] for p in ("linear", "ac"))
    assert linear.estimate == pytest.approx(0.0197, abs=cases.error(0.02, 100_000))
    # The tangent lies above the voltage, so some of the budget is left unused.
    assert 0.74 < ac.estimate / linear.estimate < 0.92
    assert ac.lower < ac.estimate == ac.violations / ac.draws < ac.upper
    assert "replayed as drawn" in ac.note


def test_seeds_give_their_own_draws(dispatch):
    counts = [dispatch.validate(draws=5000, seed=s)["limits"].row_risk.tolist() for s in (0, 0, 1)]
    assert counts[0] == counts[1] != counts[2]


def test_a_draw_with_no_solution_is_a_violation(dispatch):
    draws = np.full((10, 8), 0.1)
    draws[3] = -100
    certificate = dispatch.validate(draws)["limits"]
    assert (certificate.violations, certificate.diverged) == (1, 1)
    assert "1 of 10 draws had no solution" in certificate.note
    assert dispatch.validate(Discrete(draws))["limits"].upper == 0.1
    assert np.isnan(dispatch.excess(draws, "ac")).any(axis=1).sum() == 1
    replay = dispatch.replay(draws[3])
    assert replay.violated and not replay.converged


@pytest.mark.parametrize("physics", ["linear", "successive", "ac"])
def test_an_infeasible_step_names_its_rows_and_holds_no_values(physics):
    net = cases.ieee37()
    limits = {"741": 1.05, "736": 1.2}
    opf = VoltageRegulation(net, 0.05, limits, list(limits), physics=physics, curtailable=[7])
    assert opf.solve(forecast([0.135] * 8, sigma=0.02), "boole").ok
    dispatch = opf.solve(forecast([0.25] * 8), "boole")
    assert dispatch.status == "infeasible" and dispatch.cost is None and not dispatch.has_point
    assert dispatch.infeasible_rows["limits"] == [Row("v_max", cases.bus(net, "741"))]
    assert opf.model.curtailment.fraction[0, 7].value is None
    for name in ("curtailment", "vm_pu", "risk", "step_cost"):
        with pytest.raises(ValueError, match=r"cannot be held: v_max at 741 \(bus"):
            getattr(dispatch, name)
    assert opf.solve(forecast([0.135] * 8, sigma=0.02), "boole").ok


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda d: d.validate(physics="dc"), "'linear' or 'ac'"),
        (lambda d: d.validate(draws=0), "draws must be a whole number"),
        (lambda d: d.validate(confidence=95), "confidence"),
        (lambda d: d.validate(Gaussian([0], [[1]])), "8 entries"),
        (lambda d: d.validate(np.zeros((5, 3))), r"shape \(5, 8\)"),
        (lambda d: d.replay([np.nan] * 8), "outcome must hold finite"),
        (lambda d: d.to_net(step=1), "step must be below 1"),
    ],
)
def test_bad_input_is_named(dispatch, call, words):
    with pytest.raises(ValueError, match=words):
        call(dispatch)
