import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.gdp import Disjunct

from jcc_solvers import Extension, Program, largest_violation, solve
from tests.solvers.models import BUILT_IN, curtailment, plane


def editable():
    """Every parameter and the fixed variable start at 0, where a compiler might drop them."""
    m = plane(bounds=(-5, 5))
    m.p = pyo.Param(range(4), initialize=0.0, mutable=True)
    m.z = pyo.Var(bounds=(-3, 3), initialize=0)
    m.z.fix()
    m.x.setub(5 - m.p[3])
    m.mix = pyo.Expression(expr=m.p[0] * m.x + m.y + m.z)
    m.outer = pyo.Block([1])
    m.outer[1].inner = pyo.Block()
    m.outer[1].inner.band = pyo.Constraint(expr=(m.p[1] - 1, m.mix, 4))
    m.more = pyo.ConstraintList()
    m.cost = pyo.Objective(
        expr=(1 + m.p[2] ** 2) * (m.x**2 + m.x * m.y + m.y**2) + (m.z - m.x) ** 2 - 9 * m.x
    )
    m.other = pyo.Objective(expr=m.x - 2 * m.y + 0.1 * m.z)
    m.other.deactivate()
    return m


def toggle(*components):
    for component in components:
        (component.deactivate if component.active else component.activate)()


EDITS = {
    "coefficient": lambda m, v: m.p[0].set_value(v),
    "side": lambda m, v: m.p[1].set_value(v),
    "price": lambda m, v: m.p[2].set_value(v),
    "mutable bound": lambda m, v: m.p[3].set_value(v),
    "bound": lambda m, v: m.y.setlb(v),
    "fix": lambda m, v: m.z.fix(v),
    "unfix": lambda m, v: m.z.unfix(),
    "domain": lambda m, v: setattr(m.y, "domain", pyo.NonNegativeReals if v > 0 else pyo.Reals),
    "integer": lambda m, v: setattr(m.x, "domain", pyo.Integers if v > 0 else pyo.Reals),
    "expression": lambda m, v: m.mix.set_value(v * m.y + m.x),
    "add": lambda m, v: m.more.add(m.x + v * m.y <= 1),
    "remove": lambda m, v: m.more.clear(),
    "rewrite": lambda m, v: m.outer[1].inner.band.set_value(m.x - m.y == v),
    "constraint": lambda m, v: toggle(m.outer[1].inner.band),
    "block": lambda m, v: toggle(m.outer[1]),
    "objective": lambda m, v: toggle(m.cost, m.other),
    "sense": lambda m, v: m.other.set_sense(pyo.maximize if v > 0 else pyo.minimize),
}


@given(
    st.lists(st.tuples(st.sampled_from(list(EDITS)), st.integers(-2, 3)), min_size=4, max_size=9)
)
def test_refresh_agrees_with_a_fresh_build_and_with_pyomo(edits):
    m = editable()
    program = Program(m, [m.mix])
    for name, number in edits:
        EDITS[name](m, number)
        program.refresh()
        fresh = Program(m.clone())
        kept, expected = program.solve(), fresh.solve()
        assert (program.needs, kept.status) == (fresh.needs, expected.status)
        if kept.has_point:
            program.load(kept)
            objective = pyo.value(m.cost if m.cost.active else m.other)
            assert kept.objective == pytest.approx(expected.objective, abs=1e-6)
            assert kept.objective == pytest.approx(objective, abs=1e-9)
            assert kept.outputs[0] == pytest.approx(pyo.value(m.mix), abs=1e-9)
            assert largest_violation(m).amount < 1e-6


@pytest.mark.parametrize("name", EDITS)
def test_only_a_change_of_structure_compiles_again(name):
    m, seen = editable(), []
    m.more.add(m.x <= 9)
    if name == "sense":
        toggle(m.cost, m.other)
    program = Program(m, watch=lambda component, _: seen.append(component.name))
    assert "outer[1].inner.band" in seen
    seen.clear()
    EDITS[name](m, 1)
    program.refresh()
    numbers = {"coefficient", "side", "price", "mutable bound", "bound", "fix"}
    assert bool(seen) == (name not in numbers)


def test_a_refused_change_stays_refused_until_it_is_undone():
    def watch(component, _):
        if component.name == "bad":
            raise ValueError("no")

    m, _ = curtailment(2)
    program = Program(m, watch=watch)
    m.bad = pyo.Constraint(expr=m.a[0] >= 0.5)
    for _ in range(2):
        with pytest.raises(ValueError, match="no"):
            program.refresh()
    m.bad.deactivate()
    program.refresh()
    assert program.solve().objective == 0


def test_a_solution_survives_later_changes_and_solving_leaves_the_model_alone():
    m = plane(initialize=7.0)
    m.need = pyo.Param(initialize=2.0, mutable=True)
    m.cover = cover = pyo.Constraint(expr=m.x + m.y >= m.need)
    m.cost = pyo.Objective(expr=m.x**2 + m.y**2)
    program = Program(m)
    first = program.solve()
    assert m.x.value == 7.0
    m.need = 10.0
    m.cover.deactivate()
    m.x.fix(0)
    program.refresh()
    assert program.solve().objective == 0
    assert first.x == pytest.approx([1, 1])
    assert first.duals[cover] == pytest.approx(2)
    program.load(first)
    assert (m.x.value, m.y.value) == pytest.approx((0, 1))


def test_load_fills_the_dual_suffix_and_never_leaves_stale_values():
    m = plane(bounds=(0, 4))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.cover = pyo.Constraint(expr=m.x + m.y >= 5)
    m.cost = pyo.Objective(expr=m.x + 3 * m.y)
    assert solve(m).objective == pytest.approx(7)
    assert m.dual[m.cover] == pytest.approx(3)
    m.y.setub(0)
    assert solve(m).status == "infeasible"
    assert (m.x.value, m.y.value, len(m.dual)) == (None, None, 0)


@pytest.mark.parametrize("solver", BUILT_IN)
def test_constraints_that_became_constant(solver):
    m = plane(bounds=(1, 9))
    m.cap = pyo.Constraint(expr=m.x <= 3)
    m.pin = pyo.Constraint(expr=m.x == 3)
    m.cost = pyo.Objective(expr=m.x + m.y**2)
    m.x.fix(3)
    assert solve(m, solver).objective == pytest.approx(4)
    m.y.fix(2)
    assert solve(m, solver).objective == 7
    m.x.fix(4)
    solution = solve(m, solver)
    assert solution.status == "infeasible"
    assert "'cap', 'pin'" in solution.message


def test_crossed_bounds_are_named():
    m, program = curtailment(2)
    m.a[1].setlb(2)
    program.refresh()
    assert "'a[1]'" in program.solve().message


def test_outputs():
    m = plane()
    m.x.bounds = (2, 5)
    m.p = pyo.Param(initialize=3.0, mutable=True)
    m.y.value = 4
    program = Program(m, [np.float64(1.5), m.p, m.p * m.x, m.x * m.y])
    assert [variable.name for variable in program.variables] == ["x", "y"]
    assert program.output_varies.tolist() == [False, False, True, True]
    assert program.start_outputs().tolist() == [1.5, 3, 6, 8]
    assert (program.outputs_affine, program.needs) == (False, {"nonlinear"})
    m.y.fix()
    program.refresh()
    assert (program.outputs_affine, program.needs) == (True, set())
    assert program.solve(extension=Extension([[1, 0, 0, 0]], [1])).status == "infeasible"


def test_a_reference_does_not_double_a_constraint():
    m = plane(bounds=(0, 9))
    m.cover = pyo.Constraint([1], rule=lambda m, _: m.x >= 2)
    m.again = pyo.Reference(m.cover)
    m.cost = pyo.Objective(expr=3 * m.x)
    assert solve(m, "clarabel").duals[m.cover[1]] == pytest.approx(3)


def test_a_long_recursion_compiles():
    m, level = plane(bounds=(1, 2)), 0
    for _ in range(2000):
        level = 0.5 * (level + m.x)
    m.cost = pyo.Objective(expr=level)
    assert solve(m).objective == pytest.approx(1)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda m: pyo.SOSConstraint(var=m.a, sos=1), "SOSConstraint 'extra' is active"),
        (lambda m: Disjunct(), "Disjunct 'extra' is active"),
        (lambda m: pyo.LogicalConstraint(expr=m.on), "LogicalConstraint 'extra' is active"),
        (lambda m: pyo.Objective(expr=m.a[0]), "one objective may be active, got 'cost', 'extra'"),
        (lambda m: pyo.Constraint(expr=m.a[0] <= m.unset), "parameter 'unset' must hold a number"),
        (lambda m: pyo.Constraint(expr=m.a[0] <= m.gap), "parameter 'gap' must hold a number"),
        (lambda m: pyo.Constraint(expr=m.a[0] / m.zero <= 1), "coefficients of 'extra'"),
        (lambda m: pyo.Constraint(expr=m.a[0] <= m.pinned), "fixed variable 'pinned' must hold"),
        (lambda m: pyo.Constraint(expr=m.a[0] <= m.choice), "domain of 'choice'"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(make, words):
    m, program = curtailment(2)
    m.on, m.pinned, m.choice = pyo.BooleanVar(), pyo.Var(), pyo.Var(domain=[1, 3, 7])
    m.pinned.fix()
    m.unset = pyo.Param(mutable=True)
    m.gap = pyo.Param(initialize=np.nan, mutable=True, within=pyo.Any)
    m.zero = pyo.Param(initialize=0, mutable=True)
    m.extra = make(m)
    with pytest.raises(ValueError, match=words):
        program.refresh()
    m.extra.deactivate()
    program.refresh()
    assert program.solve().status == "optimal"


def test_bad_arguments():
    m, program = curtailment(2)
    with pytest.raises(TypeError, match="model must be a Pyomo model"):
        Program("model.lp")
    with pytest.raises(ValueError, match="create_instance"):
        Program(pyo.AbstractModel())
    with pytest.raises(TypeError, match=r"outputs\[1\] must be a number or a scalar"):
        Program(m, [1, m.a])
    with pytest.raises(ValueError, match="time_limit must be"):
        program.solve(time_limit=-1)
    with pytest.raises(TypeError, match="extension must be an Extension"):
        program.solve(extension=np.eye(2))
