import numpy as np
import pyomo.environ as pyo
import pytest

from jcc_solvers import Answer, Clarabel, Daqp, Extension, Program, SolverError, solve
from tests.solvers.models import BUILT_IN, curtailment, plane

HALF = Extension([[1.0, 1.0]], [1.0])  # a[0] + a[1] >= 1


class Says:
    name, capabilities = "says", frozenset({"quadratic"})

    def __init__(self, status, z):
        self.answer = status, z

    def version(self):
        return "1"

    def solve(self, problem, time_limit):
        return Answer(*self.answer)


@pytest.mark.parametrize(
    ("claim", "z", "status"),
    [
        ("optimal", [0.5, 0.5], "optimal"),
        ("optimal", [0.5, 0.5 - 2e-6], "inaccurate"),
        ("optimal", [0.5, 0.4], "error"),
        ("optimal", [2.0, 0.0], "error"),
        ("optimal", [np.nan, 0.5], "error"),
        ("optimal", None, "error"),
        ("limit", [0.9, 0.9], "feasible"),
        ("feasible", [0.1, 0.1], "limit"),
        ("infeasible", [0.5, 0.5], "infeasible"),
    ],
)
def test_the_status_follows_the_point_and_not_the_claim(claim, z, status):
    solution = curtailment(2)[1].solve(Says(claim, z), HALF)
    assert solution.status == status
    assert solution.has_point == (status in ("optimal", "inaccurate", "feasible"))


def test_an_unknown_status_is_refused():
    with pytest.raises(SolverError, match="must answer one of optimal"):
        curtailment(2)[1].solve(Says("done", None))


@pytest.mark.parametrize(
    "failure",
    [
        lambda *_: 1 / 0,
        lambda *_: Answer("optimal", np.array([0.5, 0.499999])),
        lambda *_: Answer("infeasible"),
    ],
)
def test_auto_falls_back_and_a_named_solver_does_not(failure, monkeypatch):
    monkeypatch.setattr(Daqp, "solve", failure)
    _, program = curtailment(2)
    solution = program.solve("auto", HALF)
    assert (solution.solver, solution.objective) == ("clarabel", pytest.approx(0.5))
    assert solution.message.startswith("daqp: ")
    assert program.solve("daqp", HALF).status != "optimal"


@pytest.mark.parametrize("solver", BUILT_IN)
def test_infeasible_with_a_direction_of_descent_is_not_unbounded(solver):
    m = plane()
    m.z = pyo.Var()
    m.low = pyo.Constraint(expr=m.x + m.y <= 0)
    m.high = pyo.Constraint(expr=m.x + m.y >= 1)
    m.cost = pyo.Objective(expr=m.z)
    assert solve(m, solver).status == "infeasible"


@pytest.mark.parametrize("solver", ["daqp", "clarabel", "highs", "ipopt", "osqp"])
@pytest.mark.parametrize(("price", "need"), [(1e-4, 1.0), (1e6, 1.0), (1.0, 1e-2), (1e6, 3e-3)])
def test_objectives_are_right_to_seven_digits_at_any_scale(solver, price, need):
    prices, row = price * np.logspace(-1, 1, 8), np.linspace(0.5, 1.5, 8)
    _, program = curtailment(8, prices)
    solution = program.solve(solver, Extension([row], [row.sum() - need]))
    least = need**2 / (row**2 / prices).sum()
    assert solution.objective == pytest.approx(least, rel=1e-7, abs=0)
    assert solution.row_duals == pytest.approx([2 * least / need], rel=1e-5, abs=0)


@pytest.mark.parametrize("solver", BUILT_IN)
def test_no_time_gives_a_limit_or_a_checked_point(solver):
    rows = np.random.default_rng(0).random((30, 40)) ** 4
    extension = Extension(rows, 0.6 * rows.sum(axis=1))
    solution = curtailment(40)[1].solve(solver, extension, time_limit=0)
    assert solution.status in ("limit", "feasible", "optimal")
    assert not solution.has_point or (rows @ solution.outputs <= extension.upper + 1e-6).all()


def test_options_reach_the_solver():
    assert curtailment(2)[1].solve(Clarabel(options={"max_iter": 1}), HALF).iterations == 1


def test_integers_with_a_quadratic_cost_and_a_cone():
    m = plane()
    m.x.domain = pyo.Integers
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 5.5)
    m.cost = pyo.Objective(expr=(m.x - 2.6) ** 2 + (m.y - 2) ** 2)
    solution = Program(m).solve()
    assert (solution.solver, solution.row_duals) == ("scip", None)
    assert solution.x == pytest.approx([2, np.sqrt(1.5)], abs=1e-8)
