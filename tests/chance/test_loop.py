"""What every solve against a truth keeps to: the clock, the model, and an honest status."""

import itertools
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

import jcc_pyomo as jcc
from jcc_pyomo.chance.engine.budget import Budget


def stock(truth, distribution=None, epsilon=0.05):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.demand = jcc.RandomVector(distribution or jcc.Gaussian([10], [[1]]))
    m.cover = jcc.JointChanceConstraint(expr=m.x >= m.demand[0], epsilon=epsilon, truth=truth)
    m.cost = pyo.Objective(expr=m.x)
    return m


def lost_on_the_way(m, draws):
    return draws + 1.5 - m.x.value


class Clock:
    """Stands in for the real one. Only the simulator takes time, so nothing here is timed."""

    def __init__(self, monkeypatch, seconds_a_draw):
        self.now, self._rate = 0.0, seconds_a_draw
        monkeypatch.setattr(time, "perf_counter", lambda: self.now)

    def simulator(self, m, draws):
        self.now += self._rate * len(draws)
        return lost_on_the_way(m, draws)


@pytest.mark.parametrize(("limit", "status"), [(0, "feasible"), (1, "feasible"), (300, "optimal")])
def test_a_slow_simulator_ends_certified_and_in_time(monkeypatch, limit, status):
    clock = Clock(monkeypatch, 2e-4)
    m = stock(clock.simulator)
    result = jcc.solve(m, time_limit=limit)
    assert result.status == status and clock.now <= 1.25 * limit + 1
    assert stats.norm.sf(m.x.value - 11.5) <= 0.05


def test_with_no_time_for_a_certificate_there_is_no_solution(monkeypatch):
    clock = Clock(monkeypatch, 0.05)
    m = stock(clock.simulator)
    result = jcc.solve(m, time_limit=4)
    assert (result.status, result.objective, m.x.value) == ("limit", None, None)
    assert clock.now <= 1.25 * 4 + 1


def test_the_error_probabilities_of_a_solve_add_up_to_one_less_the_confidence():
    budget = Budget(confidence=0.9)
    spent = [1 - budget.spend(share) for share in (0.05, 0.6, 0.6, 0.5, 1.0)]
    assert sum(spent) == pytest.approx(0.1) and budget.confidence(1) == 1


@pytest.mark.parametrize("calls", [0, 3, 6])
def test_an_interrupt_leaves_the_model_as_it_was(calls):
    count, stop = itertools.count(), [np.inf]

    def simulator(m, draws):
        if next(count) >= stop[0]:
            raise KeyboardInterrupt
        return lost_on_the_way(m, draws)

    m = stock(simulator)
    m.floor = pyo.Constraint(expr=m.x >= 0)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    jcc.solve(m)
    before = m.x.value, dict(m.dual), m.cover.row_epsilon.extract_values(), list(m.component_map())
    m.cover.epsilon, stop[0] = 0.2, next(count) + 1 + calls
    with pytest.raises(KeyboardInterrupt):
        jcc.solve(m)
    after = m.x.value, dict(m.dual), m.cover.row_epsilon.extract_values(), list(m.component_map())
    assert after == before


def test_a_simulators_slopes_in_the_decision_are_learned():
    def delivered(x):
        return np.sum(8 * np.log1p(x / 8))

    def shortfall(m, draws):
        return draws - delivered(np.array([each.value for each in m.x.values()]))

    price, need = np.array([1, 1.1, 1.3]), stats.norm.isf(0.05, 10)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 40))
    m.demand = jcc.RandomVector(jcc.Gaussian([10], [[1]]))
    m.cover = jcc.JointChanceConstraint(
        expr=sum(m.x.values()) >= m.demand[0], epsilon=0.05, truth=shortfall
    )
    m.cost = pyo.Objective(expr=sum(price[j] * m.x[j] for j in m.x))
    enough = {"type": "ineq", "fun": lambda x: delivered(x) - need}
    best = optimize.minimize(price.dot, [5, 5, 5], bounds=[(0, 40)] * 3, constraints=enough).fun
    result = jcc.solve(m)
    assert result.status == "optimal" and best <= result.objective <= 1.01 * best

    noise = np.random.default_rng(0)
    m.cover.truth = lambda m, draws: shortfall(m, draws + 0.1 * noise.normal(size=draws.shape))
    result = jcc.solve(m)
    assert result.status == "feasible" and "does not repeat itself" in result.message


def test_points_are_exact_only_for_a_truth_that_repeats_itself():
    points, noise = np.linspace(8, 12, 40)[:, None], np.random.default_rng(0)
    m = stock(lost_on_the_way, jcc.Discrete(points))
    assert jcc.solve(m).risk["cover"].kind == "exact"
    assert m.x.value == pytest.approx(points[-3, 0] + 1.5, abs=1e-3)

    m.cover.truth = lambda m, draws: draws + noise.normal(size=draws.shape) - m.x.value
    assert jcc.solve(m).risk["cover"].kind == "confidence"
    assert 0.04 < stats.norm.sf(m.x.value - points).mean() <= 0.05
    assert jcc.validate(m)["cover"].kind != "exact"


@pytest.mark.parametrize("seed", range(6))
def test_a_wavy_simulator_on_few_points_ends_at_its_boundary(seed):
    def shortfall(x, draws):
        return draws @ [1, 2] - x * (1 + 0.1 * np.sin(x))

    points = np.random.default_rng(seed).normal(1, 1, (37, 2))
    m = stock(lambda m, draws: shortfall(m.x.value, draws), jcc.Discrete(points))
    best = next(x for x in np.arange(0, 20, 0.001) if np.mean(shortfall(x, points) > 0) <= 0.05)
    result = jcc.solve(m)
    assert result.ok and best - 0.001 <= result.objective <= 1.02 * best


def test_a_truth_that_never_settles_is_not_asked_for_ever():
    class Restless:
        excess = staticmethod(lost_on_the_way)

        def relinearize(self, model, result):
            return True

    m = stock(Restless())
    result = jcc.solve(m)
    assert result.status == "feasible" and stats.norm.sf(m.x.value - 11.5) <= 0.05


def test_rows_that_are_stricter_than_the_truth_are_not_called_infeasible():
    m = stock(lambda m, draws: 10 + (draws - 10) / 4 - m.x.value)
    m.x.setub(11)
    assert jcc.solve(m).ok and m.x.value == pytest.approx(stats.norm.isf(0.05, 10, 0.25), abs=0.02)
    m.x.setub(10.2)
    assert jcc.solve(m).status == "infeasible" and m.x.value is None


def test_a_finer_precision_takes_more_draws_for_a_cheaper_solution():
    def bent(m, draws):
        return draws + 0.3 * np.sin(5 * draws) - m.x.value

    coarse, fine = (jcc.solve(stock(bent), precision=each) for each in (0.1, 0.01))
    assert fine.risk["cover"].draws > 2 * coarse.risk["cover"].draws
    assert fine.objective < coarse.objective


def test_validate_reads_every_sample_or_says_how_many():
    year = np.sort(np.random.default_rng(0).normal(10, 2, (40_000, 1)), axis=0)
    m = stock(lost_on_the_way)
    m.x.value = 14
    found = jcc.validate(m, year)["cover"]
    assert (found.draws, found.estimate) == (len(year), np.mean(year > 12.5))

    m.cover.truth = jcc.Simulator(lost_on_the_way, max_calls=5000)
    capped = jcc.validate(m, year)["cover"]
    assert "of the 40000 samples" in capped.note
    assert capped.estimate == pytest.approx(found.estimate, abs=3 * np.sqrt(0.1 / 4800))


@pytest.mark.parametrize("epsilon", [1e-5, 1e-8])
def test_a_tiny_epsilon_is_reached_by_importance_sampling(epsilon):
    # The second row fails at both ends of its entry, and has no slope at the mean.
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, None), initialize=1)
    m.z = jcc.RandomVector(jcc.Gaussian(np.zeros(2), 0.04 * np.eye(2)))
    rows = [m.x[0] >= pyo.exp(m.z[0]), m.x[1] >= m.z[1] ** 2]
    m.safe = jcc.JointChanceConstraint(expr=rows, epsilon=epsilon)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    found = jcc.solve(m).risk["safe"]
    risk = stats.norm.sf(np.log(m.x[0].value) / 0.2) + 2 * stats.norm.sf(m.x[1].value ** 0.5 / 0.2)
    assert found.holds and "importance sampling" in found.note
    assert 0.8 * epsilon < risk <= found.upper


def test_a_tiny_epsilon_is_otherwise_refused_with_its_draws():
    m = stock(lost_on_the_way, jcc.StudentT([10], [[1]], 5), epsilon=1e-6)
    with pytest.raises(ValueError, match=r"about 3e\+09 draws"):
        jcc.solve(m)


def test_a_constraint_without_a_truth_keeps_its_own_guarantee():
    m = stock(lost_on_the_way)
    m.y = pyo.Var()
    m.other = jcc.RandomVector(jcc.Moments([0], [[1]]))
    m.robust = jcc.JointChanceConstraint(expr=m.y >= m.other[0], epsilon=0.1)
    m.cost.expr += m.y
    result = jcc.solve(m)
    assert result.status == "optimal" and result.risk["robust"].kind == "exact"
    assert m.y.value == pytest.approx(3, rel=1e-4)  # Cantelli's inequality


def test_rare_noise_in_a_simulator_is_noticed():
    points, noise = np.linspace(8, 12, 40)[:, None], np.random.default_rng(0)

    def outages(m, draws):
        return lost_on_the_way(m, draws) + 99 * (noise.random(draws.shape) < 0.01)

    assert jcc.solve(stock(outages, jcc.Discrete(points))).risk["cover"].kind == "confidence"


def test_a_simulator_with_the_wrong_sign_is_named():
    m = stock(lambda m, draws: -lost_on_the_way(m, draws))
    m.x.bounds = 0, 20
    with pytest.warns(UserWarning, match="check its sign"):
        jcc.solve(m)
