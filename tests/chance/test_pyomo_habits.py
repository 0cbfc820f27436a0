"""What a Pyomo modeller types first, and the changes that a certificate must not miss."""

import pickle
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp
from pyomo.core.base.units_container import InconsistentUnitsError
from pyomo.util.check_units import assert_units_consistent
from scipy import stats

import jcc_pyomo as jcc
from jcc_pyomo.chance import ChanceConstraint
from jcc_pyomo.chance.compile import batch
from jcc_pyomo.chance.compile.audit import audit
from jcc_pyomo.chance.compile.model_cache import compiled
from jcc_pyomo.chance.compile.standard_form import StandardForm
from tests.chance.models import COV, MEAN, cover, production, values

Z = stats.norm.isf


def transform(m, name, **options):
    pyo.TransformationFactory(name).apply_to(m, **options)


def highs(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
    return pyo.value(m.cost)


def bare():
    m = cover()
    m.del_component(m.cover)
    return m


def yielded(m):
    yield m.x[0] >= m.demand[0]
    yield pyo.Constraint.Skip
    yield (0, m.x[1] - m.demand[1], None)


@pytest.mark.parametrize(
    ("arguments", "keys"),
    [
        (lambda m: {"rule": yielded}, (0, 2)),
        (lambda m: {"expr": [m.x[i] >= m.demand[i] for i in m.x]}, (0, 1)),
        (lambda m: {"expr": (m.x[i] >= m.demand[i] for i in m.x)}, (0, 1)),
        (lambda m: {"expr": {"ab"[i]: m.x[i] >= m.demand[i] for i in m.x}}, ("a", "b")),
    ],
)
def test_several_rows_at_once(arguments, keys):
    m = bare()
    m.c = jcc.JointChanceConstraint(epsilon=0.1, **arguments(m))
    result = jcc.solve(m.clone(), "boole")
    assert result.objective == pytest.approx(22 + 4 * Z(0.05)) and result.risk["c"].rows == keys
    jcc.reformulate(m)
    assert m.c.row_epsilon[keys[1]].value == 0.05 and highs(m) == pytest.approx(result.objective)


def test_an_indexed_rule_may_yield():
    m = bare()
    m.c = jcc.JointChanceConstraint(["a"], rule=lambda m, _: yielded(m), epsilon=0.1)
    assert jcc.solve(m, "boole").binding["c"] == [("a", 0), ("a", 2)]


@pytest.mark.parametrize(
    "epsilon", [{1: 0.01, 0: 0.1}, [0.1, 0.01], lambda m, i: 0.1 ** (i + 1), "param"]
)
def test_each_row_its_own_epsilon(epsilon):
    m = bare()
    m.risk = pyo.Param([0, 1], initialize={0: 0.1, 1: 0.01}, mutable=True)
    m.c = ChanceConstraint(
        [0, 1],
        rule=lambda m, i: m.x[i] >= m.demand[i],
        epsilon=m.risk if epsilon == "param" else epsilon,
    )
    m = m.clone()
    result = jcc.solve(m)
    assert values(m) == pytest.approx(MEAN + 2 * Z([0.1, 0.01]), rel=1e-4)
    assert result.risk["c[1]"].epsilon == pytest.approx(0.01)


def test_epsilon_follows_the_users_param_and_warns_above_a_half():
    m = bare()
    m.risk = pyo.Param(initialize=0.1, mutable=True)
    m.c = jcc.JointChanceConstraint(expr=m.x[0] >= m.demand[0], epsilon=m.risk)
    jcc.solve(m)
    m.risk = 0.01
    assert jcc.solve(m, "boole").objective == pytest.approx(10 + 2 * Z(0.01))
    jcc.reformulate(m)
    m.risk = 0.02
    assert highs(m) == pytest.approx(10 + 2 * Z(0.02))
    m.risk = 0.95
    with pytest.warns(UserWarning, match=r"epsilon=0\.05\."):
        jcc.solve(m, "boole")
    with pytest.raises(TypeError, match="number or a Param"):
        m.d = jcc.JointChanceConstraint(rule=yielded, epsilon=m.x[0])


@pytest.mark.parametrize("over_set", [True, False])
def test_an_abstract_model_feeds_the_distribution(over_set):
    m = pyo.AbstractModel()
    m.sites, m.risk = pyo.Set(), pyo.Param()
    m.mean, m.x = pyo.Param(m.sites), pyo.Var(m.sites)
    m.demand = jcc.RandomVector(
        *[m.sites] * over_set, rule=lambda m: stats.norm([m.mean[s] for s in m.sites], 2)
    )
    m.c = jcc.JointChanceConstraint(
        m.sites, rule=lambda m, s: m.x[s] >= m.demand[s], epsilon=m.risk
    )
    m.cost = pyo.Objective(rule=lambda m: sum(m.x.values()))
    for mean in ({0: 5, 1: 7}, {0: 1, 1: 2, 2: 3}):
        data = {"sites": {None: list(mean)}, "mean": mean, "risk": {None: 0.06}}
        expected = sum(mean.values()) + 2 * len(mean) * Z(0.06 / len(mean))
        result = jcc.solve(m.create_instance({None: data}), "boole")
        assert result.objective == pytest.approx(expected)


def tank(kind=jcc.JointChanceConstraint):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.floor = jcc.RandomVector(m.t, rule=lambda m: stats.norm(list(m.t), 1))
    m.level = pyo.Var(m.t)
    m.rate = dae.DerivativeVar(m.level)
    m.safe = kind(m.t, rule=lambda m, t: m.level[t] >= m.floor[t], epsilon=0.05)
    return m


@pytest.mark.parametrize("kind", [jcc.JointChanceConstraint, ChanceConstraint])
@pytest.mark.parametrize(
    ("scheme", "options"),
    [("dae.finite_difference", {"nfe": 4}), ("dae.collocation", {"nfe": 2, "ncp": 2})],
)
def test_discretisation_gives_a_row_at_every_point(kind, scheme, options):
    m = tank(kind).clone()
    transform(m, scheme, **options)
    m.cost = pyo.Objective(expr=sum(m.level.values()))
    jcc.solve(m, "boole")
    margin = Z(0.05 if kind is ChanceConstraint else 0.01)
    assert [m.level[t].value - t for t in m.t] == pytest.approx([margin] * 5)


def test_what_cannot_follow_a_discretisation_is_refused():
    looping, fixed = tank(), tank()
    looping.all = jcc.JointChanceConstraint(
        rule=lambda m: (m.level[t] >= m.floor[t] + 9 for t in m.t), epsilon=0.05
    )
    fixed.noise = jcc.RandomVector(fixed.t, distribution=jcc.Gaussian(MEAN, COV))
    fixed.c = jcc.JointChanceConstraint(expr=fixed.level[0] >= fixed.noise[0], epsilon=0.05)
    for m, message in [(looping, r"all\.rebuild"), (fixed, "noise.distribution again")]:
        transform(m, "dae.finite_difference", nfe=2)
        with pytest.raises(ValueError, match=message):
            jcc.solve(m, "boole")
    looping.all.rebuild()
    assert len(jcc.solve(looping, "boole").risk["all"].rows) == 3


@pytest.mark.parametrize("action", [jcc.solve, jcc.validate, jcc.reformulate])
def test_a_set_that_grew_is_refused_until_the_rows_are_rebuilt(action):
    m = bare()
    m.rows = pyo.Set(initialize=[0])
    m.c = jcc.JointChanceConstraint(m.rows, rule=lambda m, i: m.x[i] >= m.demand[i], epsilon=0.1)
    jcc.solve(m, "boole")
    m.rows.add(1)
    with pytest.raises(ValueError, match="rebuild"):
        action(m)
    with pytest.raises(ValueError, match="pickled without"):
        pickle.loads(pickle.dumps(m)).c.rebuild()
    m.c.rebuild()
    assert jcc.solve(m, "boole").objective == pytest.approx(22 + 4 * Z(0.05))


@pytest.mark.parametrize("before", [lambda m: None, jcc.solve, jcc.reformulate])
@pytest.mark.parametrize("named", [False, True])
def test_a_variable_that_a_transformation_replaced_is_followed_or_refused(before, named):
    m = bare()
    m.shipped, m.stock = pyo.Var(), pyo.Expression(expr=0)
    m.link = pyo.Constraint(expr=m.shipped == m.x[0])
    m.c = jcc.JointChanceConstraint(
        expr=(m.stock if named else m.shipped) >= m.demand[0], epsilon=0.05
    )
    m.stock.expr = m.shipped
    before(m)
    transform(m, "contrib.aggregate_vars")
    m.demand.distribution = jcc.Gaussian(MEAN, COV)
    if named:  # Pyomo replaces it inside the Expression
        assert jcc.solve(m, "boole").objective == pytest.approx(10 + 2 * Z(0.05))
        return
    with pytest.raises(ValueError, match="transformation"):
        jcc.solve(m)


def test_a_transformation_that_leaves_the_rows_alone_is_taken():
    m = cover()
    m.a, m.b = pyo.Var(), pyo.Var()
    m.link = pyo.Constraint(expr=m.a == m.b)
    transform(m, "contrib.aggregate_vars")
    assert jcc.solve(m, "boole").objective == pytest.approx(22 + 4 * Z(0.025))


def test_a_deleted_variable_is_refused():
    m = cover()
    jcc.solve(m, "boole")
    m.del_component(m.x)
    m.x = pyo.Var(range(2), bounds=(0, None))
    m.cost.expr = sum(m.x.values())
    with pytest.raises(ValueError, match="deleted from the model"):
        jcc.solve(m)
    with pytest.raises(ValueError, match="deleted"):
        jcc.solve(m.clone())


@pytest.mark.parametrize(("quantity", "limit"), [(1e9, 100), (1, 1e-8), (1e9, 1), (1e-9, 1e-9)])
def test_tiny_weights_keep_their_risk(quantity, limit):
    mean, sd = np.full(3, quantity), quantity * np.array([0.1, 0.2, 0.3])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, None), initialize=limit / quantity / 3)
    m.total = jcc.RandomVector(stats.norm(mean, sd))
    m.c = jcc.JointChanceConstraint(expr=pyo.sum_product(m.total, m.x) <= limit, epsilon=0.05)
    m.gain = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    assert jcc.validate(m)["c"].estimate == pytest.approx(0.5)
    for solver in ("clarabel", "highs"):
        result = jcc.solve(m, "boole", solver)
        risk = stats.norm.sf((limit - mean @ values(m)) / np.linalg.norm(sd * values(m)))
        assert result.ok and result.risk["c"].estimate == pytest.approx(risk)
        assert 0.045 < risk <= 0.05


@pytest.mark.parametrize(("unit", "short", "risk"), [(1, 1e-9, 0), (1, 1e-6, 1), (1e-9, 1e-3, 1)])
def test_a_row_with_no_variance_is_judged_in_its_own_units(unit, short, risk):
    m = cover(jcc.Gaussian([5 * unit, 0], np.zeros((2, 2))))
    m.hidden = jcc.JointChanceConstraint(expr=m.x[1] - 5 >= m.demand[1], epsilon=0.05)
    m.x.set_values({0: 5 * unit * (1 - short), 1: 5 - 1e-9})
    found = jcc.validate(m)
    assert (found["cover"].estimate, found["hidden"].estimate) == (risk, 0)


def test_the_last_check_finds_rows_that_are_not_the_users():
    m = production()
    jcc.solve(m, "boole")
    with compiled(m) as current:
        w = np.array([pyo.value(weight) for weight in current.forms[0].weights])
        current.audited = None
        audit(current, current.rows(), [w])
        audit(current, current.rows(), [1.01 * w])  # it has passed, and nothing has changed
        current.audited = None
        with pytest.raises(ValueError, match=r"Pyomo finds stock\[0\]"):
            audit(current, current.rows(), [1.01 * w])
    assert m.x[0].value is None and m.use[0].value == 1


def test_the_last_check_covers_nonlinear_rows(monkeypatch):
    m = bare()
    m.cover = jcc.JointChanceConstraint(expr=m.x[0] >= pyo.sqrt(m.demand[0] - 6), epsilon=0.2)
    m.x[1].fix(0)
    assert jcc.solve(m, "boole", precision=0.2).ok  # undefined at some draws, which is no fault
    before = m.x[0].value
    monkeypatch.setitem(batch._FUNCTIONS, "sqrt", lambda value: 0.9 * np.sqrt(value))
    for check in (jcc.validate, jcc.solve):
        with pytest.raises(ValueError, match="Pyomo finds cover"):
            check(m, precision=0.2)
    assert (m.x[0].value, m.x[1].value, m.demand[0].value) == (before, 0, MEAN[0])


def test_the_last_check_covers_validate(monkeypatch):
    m = cover()
    jcc.solve(m, "boole")
    compute = StandardForm._compute
    monkeypatch.setattr(StandardForm, "_compute", lambda f, a, sides: compute(f, 2 * a, sides))
    with pytest.raises(ValueError, match="Pyomo finds cover"):
        jcc.validate(m)


@pytest.mark.parametrize("method", ["boole", "scenario"])
@pytest.mark.parametrize("change", ["epsilon", "short"])
def test_a_plain_solver_warns_of_a_change_that_the_reformulation_missed(method, change):
    m = bare()
    m.reserve = pyo.Expression(expr=1.0)
    m.short = pyo.Expression(range(2), rule={i: m.demand[i] + m.reserve - m.x[i] for i in m.x})
    m.cover = jcc.JointChanceConstraint(expr=[m.short[i] <= 0 for i in range(2)], epsilon=0.05)
    jcc.reformulate(m, method)
    m = pickle.loads(pickle.dumps(m.clone()))
    with warnings.catch_warnings(action="error", category=UserWarning):
        first = highs(m)
        m.reserve.set_value(2.0)  # nothing in it is random, so the rows follow it
        assert (before := highs(m)) == pytest.approx(first + 2)
    if change == "epsilon":
        m.cover.epsilon = 0.01
    else:
        m.short[0] = 2 * m.demand[0] - m.x[0]
    with pytest.warns(UserWarning, match=f"has not followed the change of .*{change}"):
        assert highs(m) == pytest.approx(before)
    jcc.reformulate(m, method)
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert highs(m) != pytest.approx(before)


def test_tools_that_go_by_name_or_restore_values_take_a_reformulated_model():
    from idaes.core.util import from_json, to_json

    m = bare()
    m.cover = jcc.JointChanceConstraint(expr=m.x[0] >= m.demand[0], epsilon=0.05)
    jcc.reformulate(m, "deterministic")
    row = m.cover.reformulation.row[None]
    assert m.find_component(row.name) is row  # as gdp.mbigm does
    m.x[0].value = 3
    saved = to_json(m, return_dict=True)
    m.x[0].value = 4
    from_json(m, sd=saved)
    assert m.x[0].value == 3 and np.isnan(m.cover.row_epsilon.value)


def test_a_long_sum_of_errors_stays_one_column():
    m = pyo.ConcreteModel()
    m.part, m.reserve = pyo.Var(range(3), bounds=(0, 1)), pyo.Var(range(3))
    m.first, m.error = (jcc.RandomVector(stats.norm([1] * n, 2)) for n in (1, 15))
    total = m.first[0] + sum(m.error.values())
    m.c = jcc.JointChanceConstraint(
        range(3), rule=lambda m, g: m.part[g] * total <= m.reserve[g], epsilon=0.06
    )
    m.whole = pyo.Constraint(expr=sum(m.part.values()) == 1)
    m.cost = pyo.Objective(expr=sum(m.reserve.values()))
    assert jcc.solve(m, "boole").objective == pytest.approx(16 + 8 * Z(0.02), rel=1e-5)
    with compiled(m) as current:
        assert len(current.forms[0].weights) == 6
    jcc.reformulate(m, jcc.Boole(spread="sum"))
    assert highs(m) == pytest.approx(16 + 32 * Z(0.02))


@pytest.mark.parametrize("correlation", [0.5, -1])
def test_a_short_total_of_errors_needs_no_cone(correlation):
    m = pyo.ConcreteModel()
    m.part, m.reserve = pyo.Var(bounds=(1, 2)), pyo.Var()
    m.error = jcc.RandomVector(jcc.Gaussian([1, 2], [[1, correlation], [correlation, 1]]))
    m.c = jcc.JointChanceConstraint(expr=m.part * sum(m.error.values()) <= m.reserve, epsilon=0.05)
    m.cost = pyo.Objective(expr=m.reserve)
    result = jcc.solve(m, "boole")
    assert result.objective == pytest.approx(3 + Z(0.05) * np.sqrt(2 + 2 * correlation), rel=1e-5)
    assert result.risk["c"].holds and jcc.validate(m)["c"].holds
    with compiled(m) as current:
        assert not current.rows()[0].is_conic.any()


def test_compare_on_a_block_leaves_the_parent_alone():
    m = bare()
    m.part = pyo.Block()
    m.part.c = jcc.JointChanceConstraint(expr=m.x[0] >= m.demand[0], epsilon=0.05)
    m.part.cost = pyo.Objective(expr=m.x[0])
    assert jcc.compare(m.part, ["boole"]).cost.item() == pytest.approx(10 + 2 * Z(0.05))
    assert m.x[0].value is None


def test_the_units_check_sees_the_rows_and_passes_their_reformulation():
    u, m = pyo.units, pyo.ConcreteModel()
    m.x = pyo.Var(units=u.MW)
    m.demand = jcc.RandomVector(["a"], distribution=stats.norm(10_000, 2000), units=u.kW)
    m.c = jcc.JointChanceConstraint(
        expr=m.x >= u.convert(m.demand["a"], u.MW) + 1 * u.MW, epsilon=0.05
    )
    m.cost = pyo.Objective(expr=m.x)
    assert jcc.solve(m, "boole").objective == pytest.approx(11 + 2 * Z(0.05))
    assert_units_consistent(m)
    jcc.reformulate(m)
    assert_units_consistent(m)
    assert highs(m) == pytest.approx(11 + 2 * Z(0.05))
    m.mixed = jcc.JointChanceConstraint(expr=m.x >= m.demand["a"], epsilon=0.05)
    with pytest.raises(InconsistentUnitsError):
        assert_units_consistent(m)


def test_reformulate_beside_a_piecewise_cost():
    m = cover()
    m.x.setub(100)
    m.y = pyo.Var()
    m.tariff = pyo.Piecewise(
        m.y, m.x[0], pw_pts=[0, 10, 100], f_rule=[0, 20, 65], pw_constr_type="EQ"
    )
    m.cost.expr = m.y
    jcc.reformulate(m)
    m.x[0] = 10 + 2 * Z(0.025)
    assert m.cover.reformulation.row[0].uslack() == pytest.approx(0, abs=1e-9)
    for method in ("boole", "optimal"):
        result = jcc.solve(m, method)
        assert result.objective == pytest.approx(15 + m.x[0].value / 2)  # not the chord below it
        assert result.risk["cover"].holds


@pytest.mark.parametrize("method", ["boole", "optimal"])
def test_reformulate_beside_a_disjunction(method):
    m = cover()
    expected = jcc.solve(m, method).objective
    m.x.setub(100)
    m.either = gdp.Disjunction(expr=[[m.x[0] >= 50], [m.x[1] <= 40]])
    jcc.reformulate(m, method)
    transform(m, "gdp.bigm")
    assert highs(m) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("relaxation", ["gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("on_variable", [False, True])
def test_reformulate_inside_a_disjunct(relaxation, on_variable):
    m = bare()
    m.x.setub(100)
    m.need = pyo.Var(bounds=(1, 2))
    m.site = gdp.Disjunct(range(2))
    for i, site in m.site.items():
        need = m.need if on_variable else 1
        site.c = jcc.JointChanceConstraint(expr=m.x[i] >= need * m.demand[i], epsilon=0.05)
    m.either = gdp.Disjunction(expr=list(m.site.values()))
    with pytest.raises(ValueError, match="in a Disjunct"):
        jcc.reformulate(m, "optimal")
    jcc.reformulate(m)
    transform(m, relaxation)
    assert highs(m) == pytest.approx(10 + 2 * Z(0.05))
    risks = {name: found.estimate for name, found in jcc.validate(m).items()}
    assert risks == pytest.approx({"site[0].c": 0.05}, rel=1e-4)
    with pytest.raises(ValueError, match="copied the rows"):
        m.demand.distribution = jcc.Gaussian(MEAN + 5, COV)


@pytest.mark.parametrize("suffix", ["lp", "nl", "mps", "gms", "bar"])
def test_no_writer_leaves_the_rows_out(tmp_path, suffix):
    m = cover()
    jcc.solve(m, "boole")
    with pytest.raises(ValueError, match="reformulate"):
        m.write(str(tmp_path / f"model.{suffix}"))
