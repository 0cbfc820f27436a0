"""Results as pickles, dicts and tables, and the tools that take a whole problem."""

import gzip
import json
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandapower.networks
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import jcc_pyomo as jcc
from jcc_networks import ieee37
from jcc_pyomo import bench, opf
from jcc_pyomo.chance.methods import METHODS
from jcc_pyomo.cli import main
from jcc_pyomo.opf.results import pickling


def regulation(physics="linear", **settings):
    problem = jcc.VoltageRegulation(ieee37(), 0.05, physics=physics, **settings)
    return problem, problem.forecast(0.15, error=0.05, bounded=False)


def envelopes():
    problem = jcc.OperatingEnvelopes(ieee37(pv_mw=0), [20, 21], 1, 0.1, 0.1)
    return problem, problem.forecast(error=0.1, bounded=False)


def generators():
    problem = jcc.GeneratorDispatch(pandapower.networks.case9(), uncertain_loads=[0, 1])
    return problem, problem.forecast(error=0.05)


def capacity():
    problem = jcc.HostingCapacity(ieee37(pv_mw=0), ["741"], 0.1)
    return problem, problem.forecast({"sun": 0.8}, error=0.1, bounded=False)


def horizon():
    parts = [opf.VoltageLimits(), opf.Caps(), opf.ReactivePower(), opf.CurtailedEnergyCost()]
    problem = jcc.OptimalPowerFlow(ieee37(), parts, epsilon=0.1, physics="linear", steps=2)
    return problem, problem.forecast(0.15, error=0.05)


def cover(distribution=None):
    m = pyo.ConcreteModel()
    m.stock = pyo.Var(range(2))
    m.demand = jcc.RandomVector(distribution or jcc.Gaussian([10, 12], np.eye(2)))
    m.cover = jcc.JointChanceConstraint(
        range(2), rule=lambda m, i: m.stock[i] >= m.demand[i], epsilon=0.05
    )
    m.cost = pyo.Objective(expr=m.stock[0] + m.stock[1])
    return m


def as_json(dispatch):
    record = dispatch.to_dict()
    del record["result"]["duals"]  # they belong to the model's components, and stay behind
    return json.dumps(record, allow_nan=False)


@pytest.fixture(scope="module")
def dispatch():
    problem, forecast = regulation()
    return problem.solve(forecast, "boole")


@pytest.mark.parametrize("case", [regulation, envelopes, generators, capacity, horizon])
def test_a_pickled_dispatch_gives_the_same_tables_and_replays(case, monkeypatch):
    problem, forecast = case()
    found = problem.solve(forecast, "boole", precision=0.1)
    pickled = pickle.dumps(found)
    copy, draws = pickle.loads(pickled), forecast.sample(3, np.random.default_rng(0))
    assert as_json(copy) == as_json(found) and str(copy) == str(found)
    assert np.allclose(copy.excess(draws), found.excess(draws))
    for new, old in zip(*(each.validate(draws=50).values() for each in (copy, found)), strict=True):
        assert new.estimate == old.estimate
    assert copy.to_net().sgen.equals(found.to_net().sgen)

    monkeypatch.setattr(pickling, "_VERSIONS", "a later release")
    later = pickle.loads(pickle.dumps(pickle.loads(pickled)))
    assert as_json(later) == as_json(found) and str(later) == str(found)
    assert later.to_frame().equals(found.to_frame())
    for use in (later.validate, later.to_net, lambda: later.excess(draws)):
        with pytest.raises(ValueError, match="has only its tables"):
            use()


def test_a_stored_dispatch_of_format_1_gives_its_tables(dispatch):
    with gzip.open(Path(__file__).parent / "data" / "dispatch-format-1.pickle.gz") as file:
        stored = pickle.load(file)
    assert np.allclose(stored.curtailment, dispatch.curtailment, atol=1e-4)
    assert stored.binding == dispatch.binding and stored.risk["limits"].holds
    assert "optimal" in str(stored) and stored.to_dict()["vm_pu"]


def test_a_pickled_dispatch_replays_in_a_new_process(dispatch):
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).replay([0.2] * 8).excess.max())"
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(dispatch), capture_output=True
    )
    assert float(done.stdout) == pytest.approx(dispatch.replay([0.2] * 8).excess.max())


def test_a_dispatch_keeps_its_tables_where_its_model_cannot_be_pickled():
    problem, forecast = regulation()
    problem.model.lock = threading.Lock()
    found = problem.solve(forecast, "boole")
    copy = pickle.loads(pickle.dumps(found))
    assert copy.curtailment.equals(found.curtailment)
    with pytest.raises(ValueError, match="could not be pickled"):
        copy.replay(forecast.mean)


def test_a_dispatch_with_no_solution_is_pickled_and_a_newer_format_is_refused(monkeypatch):
    problem, forecast = regulation(v_max=0.9)
    found = problem.solve(forecast, "boole")
    pickled = pickle.dumps(found)
    copy = pickle.loads(pickled)
    assert copy.status == "infeasible" and copy.infeasible_rows == dict(found.infeasible_rows)
    monkeypatch.setattr(pickling, "_VERSIONS", "a later release")
    later = pickle.loads(pickled)
    assert "curtailment" not in later.to_dict() and later.to_frame().empty
    monkeypatch.setattr(pickling, "FORMAT", 0)
    with pytest.raises(ValueError, match="upgrade"):
        pickle.loads(pickled)


def test_a_result_and_its_certificate_give_a_dict_and_a_table():
    result = jcc.solve(cover(), "boole")
    record = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert record["objective"] == pytest.approx(22 + 2 * stats.norm.isf(0.025))
    assert record["ok"] and record["binding"] == {"cover": [0, 1]}
    assert record["risk"]["cover"]["row_risk"] == pytest.approx([0.025, 0.025], rel=1e-3)
    assert result.to_frame().estimate["cover"] == pytest.approx(1 - 0.975**2, rel=0.02)
    assert list(result.risk["cover"].to_frame().row_epsilon) == pytest.approx([0.025, 0.025])


def test_compare_takes_a_problem(dispatch):
    problem, forecast = regulation()
    table = jcc.compare(problem, ["deterministic", "boole"], forecast=forecast, draws=4000)
    assert table.cost["boole"] == pytest.approx(dispatch.cost)
    assert table.risk["boole"] < 0.05 and table.risk["deterministic"] > 0.45
    with pytest.raises(TypeError, match="needs its forecast"):
        jcc.compare(problem)
    problem, forecast = generators()
    assert jcc.compare(problem, "boole", forecast=forecast, draws=100).status["boole"] == "optimal"


def test_frontier_takes_a_problem_and_leaves_its_epsilon(dispatch):
    problem, forecast = regulation()
    curve = jcc.frontier(problem, [0.05, 0.01], "boole", forecast=forecast)
    assert curve.table.objective[0.01] > curve.table.objective[0.05] == pytest.approx(dispatch.cost)
    assert (curve.table.upper <= curve.table.index).all() and problem.epsilon == {"limits": 0.05}
    assert json.dumps(curve.to_dict()) and "limits" in str(pickle.loads(pickle.dumps(curve)))
    problem, forecast = regulation(v_max=0.9)
    assert (
        jcc.frontier(problem, [0.1], "boole", forecast=forecast).table.status[0.1] == "infeasible"
    )


def test_active_takes_a_models_rows_by_key_or_text():
    m = cover()
    m.stock[1].fix(30)
    for form in ([0], np.array([0]), {m.cover: [0]}, {"cover": ["0"]}):
        assert jcc.solve(m, "improved_boole", active=form).active["cover"] == [0]


def test_active_takes_rows_as_they_are_shown(dispatch):
    problem, forecast = regulation()
    rows = dispatch.binding["limits"]
    positions = [problem.rows["limits"].index(row) for row in rows]
    printed = [problem._indexing.describe(row) for row in rows]
    assert printed[0] in str(dispatch)
    expected = problem.solve(forecast, "boole", active=rows).active
    pairs, texts = [row[:2] for row in rows], map(str, rows)
    for form in (
        dispatch.binding,
        {"limits": positions},
        np.array(positions),
        printed,
        pairs,
        texts,
    ):
        assert problem._positions(form) == problem._positions(rows)
    assert problem.solve(forecast, "boole", active=dispatch.binding).active == expected
    for wrong in (["v_max at nowhere"], [True], {"limits": [1000]}, {"other": rows}):
        with pytest.raises(ValueError, match="active"):
            problem.solve(forecast, active=wrong)


def test_the_solver_factory_takes_pyomos_keywords_and_holds_duals_back(tmp_path, capsys):
    m, log = cover(), tmp_path / "solve.log"
    m.least = pyo.Constraint(expr=m.stock[0] >= 20)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver = pyo.SolverFactory("jcc", solver_io="python")
    results = solver.solve(m, load_solutions=False, logfile=log, solnfile="x.sol", keepfiles=True)
    assert not m.dual and "cost" in log.read_text() and not capsys.readouterr().out
    m.solutions.load_from(results)
    assert m.dual[m.least] == pytest.approx(1, abs=1e-4)
    m.stock.setub(21)
    m.stock[1].setub(0)
    with pytest.raises(RuntimeError):
        solver.solve(m, raise_exception_on_nonoptimal_result=True)


def test_exported_instances_carry_the_models_names(tmp_path):
    written = {path.suffix: path for path in bench.export(cover, "boole", tmp_path, names=True)}
    assert set(tmp_path.iterdir()) == set(written.values())
    assert all("stock" in written[kind].read_text() for kind in (".lp", ".mps", ".col"))
    assert "cover" in written[".row"].read_text()


def test_arrays_of_scipys_new_variables_are_independent_entries():
    m = cover(demand := stats.Uniform(a=[0, 1], b=[2, 4]))
    assert jcc.solve(m, "boole", precision=0.05).ok
    assert 0.04 < 1 - demand.cdf(pd.Series(m.stock.get_values()).to_numpy()).prod() <= 0.0505


def test_help_names_every_method_and_case(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")
    with pytest.raises(SystemExit):
        main(["bench", "--help"])
    words = capsys.readouterr().out.replace(",", " ").replace(";", " ").split()
    assert {*METHODS, *bench.CASES} <= set(words)
