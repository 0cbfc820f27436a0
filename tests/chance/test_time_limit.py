"""Every method ends in time, on a clock that only the solver and the draws move."""

import time

import numpy as np
import pytest

import jcc_pyomo as jcc
from jcc_pyomo.chance.methods import METHODS
from jcc_solvers import Program
from tests.chance.models import USE, USE_COV, cover, normal_draws, production, values


@pytest.fixture
def clock(monkeypatch):
    """Each call of the solver takes 0.2 s."""
    now, solve = [0.0], Program.solve

    def slow(*arguments, **keywords):
        now[0] += 0.2
        return solve(*arguments, **keywords)

    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(Program, "solve", slow)
    return now


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limit", [0, 1])
def test_the_limit_holds_and_what_is_returned_is_safe(method, limit, clock):
    points = normal_draws(USE.ravel(), USE_COV, 100)
    m = production(jcc.Discrete(points), epsilon=0.1)
    m.x.setub(20)
    result = jcc.solve(m, method, time_limit=limit)
    assert clock[0] <= 1.25 * limit + 1 + 1e-9
    if result.ok and METHODS[method]().promises:
        assert (points.reshape(-1, 2, 3) @ values(m) > 10 + 1e-6).any(axis=1).mean() <= 0.1
    elif not result.ok:
        assert result.status in ("limit", "unbounded")


def test_optimal_returns_booles_solution_when_the_deadline_cuts_its_search(clock):
    m = production()
    boole = jcc.solve(m, "boole")
    result = jcc.solve(m, time_limit=0.2 * boole.iterations + 0.1)
    assert result.status == "feasible" and "ran out of time" in result.message
    assert result.objective >= boole.objective - 1e-6


def test_slow_draws_end_at_the_deadline_with_a_wider_bound(clock):
    def draw(rng, n):
        clock[0] += 0.1
        return rng.normal(size=(n, 1)) * np.ones(5)

    m = cover(jcc.Sampler(draw), epsilon=0.01)
    clock[0] = 0.0
    result = jcc.solve(m, "boole", time_limit=0)
    assert clock[0] <= 1
    assert result.ok and 0 < result.risk["cover"].draws < 10**6
