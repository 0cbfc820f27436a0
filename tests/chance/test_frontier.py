import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jcc_pyomo as jcc
from jcc_pyomo.chance.methods.optimal import reverse
from tests.chance.models import cover, values

LAW = jcc.Gaussian(np.full(3, 10), np.eye(3))


def each_row(epsilon):
    """The optimal margin of three independent rows of one price."""
    return stats.norm.ppf((1 - epsilon) ** (1 / 3))


def within_budget(margin):
    m = cover(LAW)
    m.budget = pyo.Constraint(expr=m.cost.expr <= 3 * (10 + margin))
    return m


def test_the_frontier_follows_the_closed_form_and_marks_what_is_infeasible():
    m = within_budget(3)
    found = jcc.frontier(m, [0.1, 0.01, 0.001])
    table = found.table
    assert table.status.tolist() == ["optimal", "optimal", "infeasible"]
    best = 3 * (10 + each_row(np.array([0.1, 0.01])))
    assert table.objective.iloc[:2].tolist() == pytest.approx(best, rel=2e-4)
    slope = 3 * (each_row(0.099) - each_row(0.101)) / 0.002
    assert table.risk_price[0.1] == pytest.approx(slope, rel=0.03)
    assert pyo.value(m.cover.epsilon) == 0.05

    ax = Figure().subplots()
    assert found.plot(ax) is ax
    assert ax.lines[0].get_xdata().tolist() == [0.01, 0.1]
    assert ax.lines[0].get_ydata() == pytest.approx(best[::-1], rel=2e-4)
    assert "infeasible" in str(found)
    assert "<td>infeasible</td>" in found._repr_html_()


def test_the_highest_probability_and_the_epsilon_that_an_infeasible_result_names(monkeypatch):
    monkeypatch.setattr(reverse, "_MOMENT", 60)  # on a busy machine too
    m, best = within_budget(1.5), stats.norm.cdf(1.5) ** 3
    result = jcc.solve(m)
    assert result.status == "infeasible"
    assert 1 - best <= float(result.message.split("about ")[1].rstrip(".")) <= 1.12 * (1 - best)
    found = jcc.max_probability(m)
    assert (
        best - 0.004
        <= found.probability
        <= stats.norm.cdf(values(m) - 10).prod() + 1e-9
        <= best + 1e-6
    )
    assert "at least 81." in str(found)


def test_a_least_epsilon_that_takes_long_is_left_to_a_request(monkeypatch):
    monkeypatch.setattr(reverse, "_MOMENT", 0)
    monkeypatch.setattr(reverse, "_EXTRA_TIME", 0)
    result = jcc.solve(within_budget(1.5))
    assert result.status == "infeasible"
    assert result.message.endswith("is found by jcc_pyomo.max_probability.")


def test_on_points_the_highest_probability_is_exact():
    m = cover(jcc.Discrete([[1, 1], [2, 5], [5, 2], [9, 9]], probabilities=[0.6, 0.25, 0.1, 0.05]))
    m.budget = pyo.Constraint(expr=m.cost.expr <= 8)
    assert jcc.max_probability(m).probability == pytest.approx(0.85)
    assert values(m) == pytest.approx([2, 5], abs=1e-4)


def test_a_model_that_no_epsilon_helps():
    m = within_budget(-20)
    found = jcc.max_probability(m)
    assert found.probability is None
    assert "even without its chance constraints" in str(found)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"epsilons": []}, "one or more"),
        ({"epsilons": 0.05}, "one or more"),
        ({"epsilons": [0.1, 5]}, "epsilons"),
        ({"epsilons": [0.1], "constraint": "other"}, "cover"),
    ],
)
def test_bad_arguments_are_named(arguments, named):
    with pytest.raises(ValueError, match=named):
        jcc.frontier(cover(LAW), **arguments)
