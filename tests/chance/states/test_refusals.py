"""What `StateEquations` refuses, and what points a user to it."""

import warnings

import pyomo.environ as pyo
import pytest

import jcc_pyomo as jcc


def ring(power=1):
    """Three buses in a ring, with all their balances and angles: the reference is missing."""
    m = pyo.ConcreteModel()
    m.sun = jcc.RandomVector(jcc.Gaussian([1], [[0.01]]))
    m.kept, m.angle = pyo.Var(bounds=(0, 1), initialize=1), pyo.Var(range(3), initialize=0)
    m.heat = pyo.Var()
    flow = pyo.sin if power != 1 else lambda angle: angle

    def balance(m, i):
        leaving = sum((3 + i + j) * flow(m.angle[i] - m.angle[j]) for j in range(3) if j != i)
        return leaving == (i - 1) * m.kept * m.sun[0]

    m.balance = pyo.Constraint(range(3), rule=balance)
    m.heating = pyo.Constraint(expr=m.heat == 2 * m.sun[0])
    m.safe = jcc.JointChanceConstraint(expr=m.angle[2] - m.angle[1] <= 0.05, epsilon=0.05)
    m.cost = pyo.Objective(expr=-m.kept)
    return m


def test_too_many_equations_are_named():
    m = ring()
    m.angle[0].fix()
    m.grid = jcc.StateEquations([m.balance, m.heating], [m.angle, m.heat])
    with pytest.raises(ValueError, match="has 4 for 3") as refusal:
        jcc.solve(m)
    message = str(refusal.value)
    assert all(name in message for name in ("balance[0]", "balance[2]", "angle[1]"))
    assert "heat" not in message
    m.balance[0].deactivate()
    assert jcc.solve(m).ok


def test_as_many_equations_as_states_may_still_not_match():
    m = ring()
    m.angle[0].fix()
    m.grid = jcc.StateEquations([m.balance], [m.angle, m.heat])
    m.heating.deactivate()
    with pytest.raises(ValueError, match=r"\(none\) determine heat.*Too few states"):
        jcc.solve(m)


def test_a_state_that_is_missing_from_the_list_is_not_taken_for_a_decision():
    m = ring()
    m.grid = jcc.StateEquations([m.balance, m.heating], [m.heat])
    with pytest.raises(ValueError, match=r"states \(none\) are in balance\[0\].*are: .*angle"):
        jcc.solve(m)


@pytest.mark.parametrize("power", [1, 2])
def test_a_singular_system_is_named(power):
    m = ring(power)
    m.grid = jcc.StateEquations([m.balance, m.heating], [m.angle, m.heat])
    for call in (jcc.solve, jcc.validate):
        with pytest.raises(ValueError, match=r"singular.*angle\[2\].*balance\[0\]") as refusal:
            call(m)
        assert "heat" not in str(refusal.value)
    assert m.kept.value == 1


def test_other_components_are_refused():
    m = ring()
    with pytest.raises(TypeError, match=r"equations must list .* Constraint, got IndexedVar"):
        jcc.StateEquations(m.angle, m.balance)
    with pytest.raises(TypeError, match=r"states must list .* Var, got str"):
        jcc.StateEquations(m.balance, "angle")
    m.grid = jcc.StateEquations(m.heating, m.heat)
    m.heat.domain = pyo.Integers
    with pytest.raises(ValueError, match="must be continuous, and heat is not"):
        jcc.solve(m)
    m.heating = m.heat <= m.sun[0]
    with pytest.raises(ValueError, match="heating is an inequality"):
        jcc.solve(m)


def test_a_random_entry_in_an_ordinary_equality_points_to_state_equations():
    m = ring()
    m.safe.deactivate()
    with pytest.raises(ValueError, match=r"balance\[0\] depends on .*sun\[0\].*StateEquations"):
        jcc.solve(m)


def shortcut():
    m = pyo.ConcreteModel()
    m.sun = jcc.RandomVector(jcc.Gaussian([1], [[0.01]]))
    m.kept, m.v, m.available = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var()
    m.available.fix(m.sun[0])
    m.flow = pyo.Constraint(expr=m.v == 1 + 0.06 * m.kept * m.available)
    m.cost = pyo.Objective(expr=-m.kept)
    return m


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("inverter", [lambda sun: sun, lambda sun: sun**2])
def test_rows_with_nothing_random_are_named(declared, inverter):
    m = shortcut()
    if declared:  # but the equation holds only the mean
        m.grid = jcc.StateEquations(m.flow, m.v)
    rows = {"voltage": m.v <= 1.05, "inverter": m.kept * inverter(m.sun[0]) <= 1.5}
    m.safe = jcc.JointChanceConstraint(expr=rows, epsilon=0.05)
    with pytest.warns(UserWarning, match=r"random in safe\['voltage'\], so.*StateEquations"):
        jcc.solve(m, "boole")


def test_states_that_nothing_random_reaches_are_named_beside_others():
    m = shortcut()
    m.power = pyo.Var()
    m.output = pyo.Constraint(expr=m.power == m.kept * m.sun[0])
    m.grid, m.plant = jcc.StateEquations(m.flow, m.v), jcc.StateEquations(m.output, m.power)
    m.safe = jcc.JointChanceConstraint(expr=[m.v <= 1.05, m.power <= 1.5], epsilon=0.05)
    with pytest.warns(UserWarning, match=r"Nothing is random in safe\[0\], so"):
        jcc.solve(m, "boole")


def test_a_forgotten_state_is_named_in_a_row_that_is_random_anyway():
    m = ring()
    m.angle[0].fix()
    m.balance[0].deactivate()
    m.grid = jcc.StateEquations([m.balance, m.heating], [m.angle, m.heat])
    m.flow, m.rating = pyo.Var(), jcc.RandomVector(jcc.Gaussian([0.3], [[1e-6]]))
    m.ohm = pyo.Constraint(expr=m.flow == 6 * (m.angle[2] - m.angle[1]))
    m.thermal = jcc.JointChanceConstraint(expr=m.flow <= m.rating[0], epsilon=0.05)
    with pytest.warns(UserWarning, match="thermal takes flow to be the same .* as ohm is"):
        jcc.solve(m, "deterministic")
    m.line = jcc.StateEquations(m.ohm, m.flow)
    with warnings.catch_warnings(action="error"):
        assert jcc.solve(m, "deterministic").ok


def test_a_fixed_member_of_a_state_gives_no_warning():
    m = ring()
    m.angle[0].fix()
    m.balance[0].deactivate()
    m.grid = jcc.StateEquations([m.balance, m.heating], [m.angle, m.heat])
    m.all = jcc.JointChanceConstraint(range(3), rule=lambda m, i: m.angle[i] <= 1, epsilon=0.05)
    with warnings.catch_warnings(action="error"):
        assert jcc.solve(m).ok


def test_a_truth_makes_rows_random():
    m = shortcut()
    m.safe = jcc.JointChanceConstraint(
        expr=m.v <= 1.05, epsilon=0.05, truth=lambda m, sun: 0.06 * m.kept.value * sun - 0.05
    )
    with warnings.catch_warnings(action="error"):
        assert jcc.solve(m).ok
    assert 0.98 <= m.kept.value * 0.06 * (1 + 0.16449) / 0.05 <= 1.001
