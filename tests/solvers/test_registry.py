import subprocess
import sys

import pyomo.environ as pyo
import pytest

import jcc_solvers
from jcc_solvers import Extension, Program, SolverError, registry
from tests.solvers.models import curtailment, plane


@pytest.fixture
def without_scip(monkeypatch):
    monkeypatch.setattr(jcc_solvers.Scip, "distribution", "not-a-distribution")
    registry._automatic.cache_clear()
    yield
    registry._automatic.cache_clear()


@pytest.mark.parametrize(
    ("objective", "needs", "name"),
    [
        (lambda m: m.x + m.y, [], "highs"),
        (lambda m: m.x + m.y, ["integer", "aux"], "highs"),
        (lambda m: m.x + m.y, ["cones"], "clarabel"),
        (lambda m: m.x**2 + m.y**2, [], "daqp"),
        (lambda m: m.x**2 + m.y**2, ["aux"], "daqp"),
        (lambda m: m.x**2 + m.y**2, ["cones"], "clarabel"),
        (lambda m: m.x**2 + m.y**2, ["integer"], "scip"),
        (lambda m: m.x**2 + m.y, [], "clarabel"),
        (lambda m: m.x * m.y, [], "ipopt"),
        (lambda m: pyo.exp(m.x), ["cones"], "ipopt"),
    ],
)
def test_what_auto_picks(objective, needs, name):
    m = plane()
    m.cost = pyo.Objective(expr=objective(m))
    assert Program(m).pick("auto", frozenset(needs)).name == name


@pytest.mark.parametrize(
    ("solver", "needs", "words"),
    [
        ("ipopt", ["integer"], "'ipopt' cannot take integer variables.*: scip"),
        ("highs", ["integer"], "cannot take a quadratic objective with integer variables"),
        ("daqp", ["cones"], "cannot take second-order cones.*: clarabel, ipopt, scip"),
        ("auto", ["integer", "nonlinear"], "No built-in solver takes this model"),
        ("clarabell", [], "did you mean 'clarabel'"),
        ("/opt/ipopt", [], r"pass a path as Ipopt\(executable"),
    ],
)
def test_a_solver_that_cannot_be_used_is_refused_with_the_way_out(solver, needs, words, capfd):
    with pytest.raises(SolverError, match=words):
        curtailment(2)[1].pick(solver, frozenset(needs))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", [3, None, jcc_solvers.Highs])
def test_what_is_no_solver_is_refused(solver):
    with pytest.raises(TypeError, match="solver must be"):
        curtailment(2)[1].solve(solver)


@pytest.mark.parametrize("name", ["Clarabel", "Daqp", "Highs", "Ipopt", "Osqp", "Scip"])
def test_a_misspelt_option_is_refused(name):
    settings = {"executable": False} if name == "Ipopt" else {}
    solver = getattr(jcc_solvers, name)(options={"max_itr": 3}, **settings)
    with pytest.raises(SolverError, match="max_itr"):
        curtailment(2)[1].solve(solver, Extension([[1, 1]], [1]))


def test_a_missing_extra_says_how_to_get_it(without_scip):
    _, program = curtailment(2)
    for solver in ("auto", "scip"):
        with pytest.raises(SolverError, match=r'pip install "\.\[scip\]"'):
            program.pick(solver, frozenset({"integer"}))
    (line,) = (line for line in jcc_solvers.describe().splitlines() if line.startswith("scip"))
    assert line.split()[1] == "missing"
    assert [row.name for row in jcc_solvers.available() if not row.available] == ["scip"]


def test_listing_the_solvers_imports_none_of_them():
    heavy = {"pyomo", "scipy", "casadi", "clarabel", "daqp", "highspy", "osqp", "pyscipopt"}
    code = "import sys, jcc_solvers; jcc_solvers.describe(); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not heavy.intersection(loaded.stdout.split())
