"""A user's simulator as the truth, where the true risk has a closed form."""

import logging

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import integrate, stats

import jcc_pyomo as jcc
from jcc_pyomo.chance.truth.sampler import TruthSampler


def convex(m, draws):
    """Demand grows faster than the affine rows say."""
    return draws + 0.3 * np.maximum(draws, 0) ** 2 - [m.x[0].value, m.x[1].value]


def true_risk(m):
    x = np.array([m.x[0].value, m.x[1].value])
    return 1 - stats.norm.cdf((np.sqrt(1 + 1.2 * x) - 1) / 0.6).prod()


def cover(truth, epsilon=0.05):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.demand = jcc.RandomVector(jcc.Gaussian([0, 0], np.eye(2)))
    m.cover = jcc.JointChanceConstraint(
        range(2), rule=lambda m, i: m.x[i] >= m.demand[i], epsilon=epsilon, truth=truth
    )
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    return m


def test_the_truth_keeps_epsilon_and_the_model_is_not_edited():
    m = cover(convex)
    law, result = m.demand.distribution, jcc.solve(m)
    assert result.status == "optimal" and result.local
    assert 0.045 < true_risk(m) <= result.risk["cover"].upper <= 0.05
    assert m.cover.epsilon.value == 0.05 and m.demand.distribution is law
    assert not m.cover.upper.any()
    assert jcc.validate(m)["cover"].estimate == pytest.approx(true_risk(m), abs=0.005)


def test_certificates_cover_the_true_risk_over_200_repetitions(monkeypatch):
    """The truth is bent, is coupled across the rows, and may fail where the model is safest."""
    cliff, designs, count = stats.norm.ppf(3e-4), [], TruthSampler.count
    monkeypatch.setattr(TruthSampler, "count", lambda *a: designs.append(a[2]) or count(*a))

    def bent(m, draws):
        excess = convex(m, draws)
        excess[:, 1] += 0.15 * draws[:, 0]
        excess[draws[:, 0] < cliff, 0] = 1.0
        return excess

    def risk_by_quadrature(m):
        def highest(x):
            return (np.sqrt(1 + 1.2 * x) - 1) / 0.6

        def density_of_holding(first):
            return stats.norm.pdf(first) * stats.norm.cdf(highest(m.x[1].value - 0.15 * first))

        ends = cliff, highest(m.x[0].value)
        return 1 - integrate.fixed_quad(density_of_holding, *ends, n=60)[0]

    m, wrong, risks = cover(bent, 0.1), 0, []
    for seed in range(200):
        found = jcc.solve(m, "boole", seed=seed, precision=0.05).risk["cover"]
        risks.append(risk_by_quadrature(m))
        wrong += risks[-1] > found.upper
        assert found.holds
    assert wrong <= stats.binom.ppf(0.99, 200, 0.05) and np.mean(risks) > 0.09
    assert sum(design.stratified for design in designs) > 30


@pytest.mark.parametrize("cap", [600, 5000])
def test_a_cap_on_calls_holds_and_widens_the_bound(cap):
    calls = []
    m = cover(jcc.Simulator(lambda m, d: calls.append(len(d)) or convex(m, d), max_calls=cap))
    result = jcc.solve(m)
    assert result.ok and sum(calls) <= cap and true_risk(m) <= 0.05
    assert result.objective > jcc.solve(cover(convex)).objective


def test_too_small_a_cap_is_refused_with_one_that_does():
    with pytest.raises(ValueError, match="max_calls is too small") as refusal:
        jcc.solve(cover(jcc.Simulator(convex, max_calls=50)))
    enough = int(str(refusal.value).split("least ")[1].split(",")[0])
    assert jcc.solve(cover(jcc.Simulator(convex, max_calls=enough))).objective is not None


@pytest.mark.parametrize("raises", [True, False])
def test_a_draw_that_fails_is_a_violation_and_is_reported(raises):
    def fragile(m, draws):
        broken = draws[:, 0] < stats.norm.ppf(0.03)
        if raises and broken.any():
            raise ArithmeticError("did not converge")
        return np.where(broken[:, None], np.nan, convex(m, draws))

    m = cover(jcc.Simulator(fragile, max_calls=8000 if raises else None), epsilon=0.1)
    result = jcc.solve(m)
    found = result.risk["cover"]
    assert result.ok and 0.05 < true_risk(m) + 0.029 <= 0.1
    assert found.diverged / found.draws == pytest.approx(0.03, abs=0.015)
    assert "count as violations" in result.message and ("did not converge" in found.note) == raises


def test_a_simulator_that_always_raises_stops_the_solve_with_its_own_error():
    calls = []
    with pytest.raises(ZeroDivisionError):
        jcc.solve(cover(lambda m, draws: calls.append(1) or 1 / 0))
    assert len(calls) <= 50


@pytest.mark.parametrize(
    ("truth", "words"),
    [
        (lambda m, d: d[:, 0], r"shape \(\d+, 2\)"),
        (lambda m, d: d > 0, "True or False"),
        (3, "function"),
    ],
)
def test_a_wrong_answer_is_named(truth, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jcc.solve(cover(truth))


def test_one_excess_for_a_two_sided_row_and_draws_by_name():
    def band(m, draws):
        return np.abs(m.x.value + 2 * draws["a"] + draws["b"]) - 6

    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.a, m.b = (jcc.RandomVector(jcc.Gaussian([0], [[1]])) for _ in range(2))
    m.band = jcc.JointChanceConstraint(
        rule=lambda m: (-6, m.x + 1.8 * m.a[0] + m.b[0], 6), epsilon=0.05, truth=band
    )
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    assert jcc.solve(m).ok
    assert 0.044 < stats.norm.sf(np.array([6 - m.x.value, 6 + m.x.value]) / 5**0.5).sum() <= 0.05


def test_tee_and_logging_show_each_round(capsys, caplog):
    jcc.solve(cover(convex), tee=True)
    printed = capsys.readouterr().out
    assert "round 2: optimal, cost" in printed and "certificate" in printed and "risk of" in printed
    with caplog.at_level(logging.INFO, "jcc_pyomo"):
        jcc.solve(cover(None))
    assert "cost" in caplog.text and not capsys.readouterr().out


@pytest.mark.parametrize("unit", [1e-3, 30, [1e3, 0.1]])
def test_a_simulator_in_other_units_gives_the_same_solution(unit):
    m = cover(lambda m, draws: convex(m, draws) * unit)
    result = jcc.solve(m)
    assert result.status == "optimal" and 0.045 < true_risk(m) <= 0.05
    assert m.x[0].value == pytest.approx(m.x[1].value, rel=0.05)


def test_a_simulators_table_is_aligned_by_the_rows_keys():
    def table(m, draws):
        return pd.DataFrame(convex(m, draws) + np.array([0, 1]))[[1, 0]]

    m = cover(table)
    assert jcc.solve(m).ok and m.x[1].value - m.x[0].value == pytest.approx(1, abs=0.2)
