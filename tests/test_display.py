"""Results print a short summary, and show as a table in which users' text stays text."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import jcc_networks
import jcc_pyomo as jcc
from jcc_pyomo.display import Summary, percent

MARKUP = "<b>north</b> & $1 or $2"


def cells(shown):
    return ["".join(cell.itertext()) for cell in ElementTree.fromstring(shown).iter()]


def stock(sites, most=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(sites, bounds=(0, most))
    m.demand = jcc.RandomVector(sites, distribution=jcc.Gaussian([10, 12], np.eye(2)))
    m.cover = jcc.JointChanceConstraint(sites, rule=lambda m, i: m.x[i] >= m.demand[i], epsilon=0.1)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


def test_a_summary_keeps_text_as_text_and_cuts_a_long_table():
    table = pd.DataFrame({MARKUP: [MARKUP] * 50}, index=[MARKUP] * 50)
    summary = Summary(MARKUP, {MARKUP: MARKUP, "unsaid": ""}, table)
    assert "<b>" not in summary.html() and "unsaid" not in summary.html() + summary.text()
    assert cells(summary.html()).count(MARKUP) > 10
    assert len(summary.text().splitlines()) < 20


def test_a_result_states_its_objective_risk_and_binding_rows():
    result = jcc.solve(stock([MARKUP, "south"]), method="boole")
    assert str(result).startswith("Result: optimal\n  objective       25.29\n")  # 22 + 2 z(0.05)
    assert "risk 9.75" in str(result)  # 1 - 0.95**2
    assert f"{MARKUP}, south" in cells(result._repr_html_())
    assert f"{MARKUP} (5%), south (5%)" in cells(result.risk["cover"]._repr_html_())


def test_a_result_with_no_solution_names_the_rows_at_fault():
    text = str(jcc.solve(stock(["north", "south"], most=12), method="boole"))
    assert text.startswith("Result: infeasible") and "objective" not in text
    assert "infeasible_rows[cover]  south" in text


def test_of_many_constraints_a_result_shows_the_riskiest():
    m = stock(["north", "south"])
    m.loose = jcc.ChanceConstraint(
        range(40), rule=lambda m, i: m.x["north"] + 30 >= m.demand["north"], epsilon=0.1
    )
    text = str(jcc.solve(m, method="boole"))
    assert "risk[cover]" in text and len(text.splitlines()) < 20


@pytest.mark.parametrize("v_max", [1.05, 0.9])
def test_a_dispatch_prints_with_or_without_a_solution(v_max):
    problem = jcc.VoltageRegulation(jcc_networks.ieee37(), v_max=v_max, physics="linear")
    forecast = jcc.Gaussian(np.full(8, 0.17), 0.01**2 * np.eye(8))
    dispatch = problem.solve(forecast, "boole")
    assert f"Dispatch: {dispatch.status}" in cells(dispatch._repr_html_())
    if dispatch.ok:
        assert f"{dispatch.curtailed_mw.sum():.4g} of 1.36 MW" in str(dispatch)
        assert str(dispatch.risk["limits"]) in cells(dispatch._repr_html_())
    else:
        assert "infeasible_rows[limits]  v_max at" in str(dispatch)
    assert "Nothing is controlled" in str(problem.idle(forecast))


def test_a_far_tail_shows_no_digits():
    assert [percent(p) for p in (0, 1.5e-199, 1e-9)] == ["0%", "under 1e-14%", "1e-07%"]
