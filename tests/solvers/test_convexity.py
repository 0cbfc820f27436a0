import numpy as np
import pyomo.environ as pyo
import pytest

from jcc_solvers import Program, largest_violation, solve
from tests.solvers.models import plane

# Each constraint has the right-hand side b. The optimum of x + y is given as a function of b.
CONES = {
    "disc": (lambda m: (m.x - 1) ** 2 + m.y**2 <= m.b, lambda b: 1 - np.sqrt(2 * b)),
    "reversed": (lambda m: -(m.x**2) - m.y**2 >= m.b - 6, lambda b: -np.sqrt(2 * (6 - b))),
    "ellipse": (lambda m: m.x**2 + m.x * m.y + m.y**2 <= m.b, lambda b: -2 * np.sqrt(b / 3)),
    "parabola": (lambda m: 3 * m.x**2 - m.y <= m.b, lambda b: -b - 1 / 12),
    "hyperbola": (lambda m: m.x * m.y >= m.b, lambda b: 2 * np.sqrt(b)),
    "squares": (lambda m: (2 * m.x) ** 2 + 9 - m.y**2 <= m.b, lambda b: np.sqrt(0.75 * (9 - b))),
    "root": (lambda m: 2 * pyo.sqrt(m.x**2 + 1) - m.y <= m.b, lambda b: np.sqrt(3) - b),
    "power": (lambda m: m.y - (m.x**2 + 1) ** 0.5 / 0.5 >= m.b, lambda b: np.sqrt(3) + b),
}


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
@pytest.mark.parametrize("name", CONES)
def test_cones_are_recognised_with_their_duals(name, solver):
    constraint, optimum = CONES[name]
    m = plane()
    m.x.setlb(0 if name == "hyperbola" else None)
    m.y.setlb(0 if name in ("hyperbola", "squares") else None)
    m.b = pyo.Param(initialize=0.0, mutable=True)
    m.c = pyo.Constraint(expr=constraint(m))
    m.cost = pyo.Objective(expr=m.x + m.y)
    program = Program(m)
    m.b = 2.0
    program.refresh()
    assert program.needs == {"cones"}
    solution = program.solve(solver)
    program.load(solution)
    assert solution.objective == pytest.approx(optimum(2.0), rel=1e-7)
    assert largest_violation(m).amount < 1e-7
    slope = (optimum(2.0001) - optimum(1.9999)) / 2e-4
    assert solution.duals[m.c] == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda m: m.x**2 + m.y**2 >= 1,
        lambda m: m.x**2 + m.y**2 == 1,
        lambda m: (1, m.x**2 + m.y**2, 2),
        lambda m: m.x * m.y <= 1,
        lambda m: m.x**2 - 1 <= m.y**2,
        lambda m: pyo.sqrt(m.x**2 + 1) >= m.y,
        lambda m: pyo.sqrt(m.x) <= m.y,
        lambda m: pyo.sqrt(m.x**2 - 1) <= m.y,
    ],
)
def test_sets_that_are_not_convex_are_not_taken_for_cones(constraint):
    m = plane(bounds=(0, None))
    m.c = pyo.Constraint(expr=constraint(m))
    assert Program(m).needs == {"nonlinear"}


def test_convexity_follows_bounds_and_parameters():
    m = plane()
    m.p = pyo.Param(initialize=1.0, mutable=True)
    m.c = pyo.Constraint(expr=m.p * m.x**2 + 1 <= m.y**2)
    program = Program(m)
    for bounds, p, needs in [
        ((None, None), 1, "nonlinear"),
        ((0, None), 1, "cones"),
        ((None, 0), 1, "cones"),
        ((None, 0), -1, "nonlinear"),
    ]:
        m.y.bounds, m.p = bounds, p
        program.refresh()
        assert program.needs == {needs}


@pytest.mark.parametrize(("radius", "status"), [(-1.0, "infeasible"), (np.inf, "unbounded")])
def test_a_disc_of_impossible_or_endless_radius(radius, status):
    m = plane()
    m.radius = pyo.Param(initialize=radius, mutable=True)
    m.c = pyo.Constraint(expr=m.x**2 + m.y**2 <= m.radius)
    m.cost = pyo.Objective(expr=m.x)
    assert solve(m).status == status
