"""Contract tests to run on a method or a distribution of your own.

For a solver, see `jcc_solvers.testing.check_solver`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from jcc_pyomo.chance import (
    Distribution,
    Empirical,
    Gaussian,
    JointChanceConstraint,
    Moments,
    RandomVector,
    Result,
    Sampler,
    as_method,
    solve,
)
from jcc_pyomo.chance.distributions import as_law, is_distribution
from jcc_pyomo.chance.methods.base import ANY_KNOWLEDGE, Method

__all__ = ["check_distribution", "check_method"]

_EPSILON = 0.1
_MEAN, _COV = np.array([2.0, 3.0]), np.array([[0.09, 0.03], [0.03, 0.16]])
_DRAWS = 50_000
#: A correct implementation fails a statistical check with about this probability.
_FALSE_ALARM = 1e-6

#: Each row's excess over its limit. It serves Pyomo expressions and arrays of draws alike.
_Excesses = Callable[[Any, Any], list[Any]]
_Checks = dict[str, Callable[[], None]]

#: The rows of each joint constraint, and the sense of the objective x[0] + 2 x[1].
_CASES: dict[str, tuple[list[_Excesses], Any]] = {
    "random limits": ([lambda x, xi: [xi[0] - x[0], xi[1] - x[1]]], pyo.minimize),
    "a two-sided row": ([lambda x, xi: [xi[0] - x[0], x[0] - xi[0] - 4]], pyo.minimize),
    "random coefficients": (
        [lambda x, xi: [xi[0] * x[0] + x[1] - 12, x[0] + xi[1] * x[1] - 12]],
        pyo.maximize,
    ),
    "two joint constraints": (
        [lambda x, xi: [xi[0] - x[0]], lambda x, xi: [xi[1] - x[0] - x[1] + 1]],
        pyo.minimize,
    ),
}


def check_method(method: str | Method, solver: Any = "auto") -> None:
    """Solve small linear models with a method, and check the results by plain Monte Carlo.

    The models have random limits, a two-sided row, random coefficients and two joint constraints,
    under each kind of knowledge in the method's ``accepts``. A method that ``promises`` must keep
    epsilon. Any method must repeat itself for a seed, take zero variance, and find no solution
    where there is none.

    Parameters
    ----------
    method : str or Method
        The method to test.
    solver : str or Solver
        As for `solve`.

    Raises
    ------
    AssertionError
        Listing every check that fails.

    Examples
    --------
    >>> check_method("boole")
    """
    method = as_method(method)
    accepts = getattr(method, "accepts", ANY_KNOWLEDGE)
    if not accepts or not set(accepts) <= ANY_KNOWLEDGE:
        raise AssertionError(f"accepts must be among {sorted(ANY_KNOWLEDGE)}, got {accepts!r}.")
    laws = [law for law in _laws() if law[0].knowledge in accepts]
    checks: _Checks = {
        f"{case} under {type(law).__name__}": partial(_solves, method, solver, case, law, draw)
        for law, draw in laws
        for case in _CASES
    }
    first = laws[0][0]
    checks["the same seed"] = partial(_repeats, method, solver, first)
    checks["zero variance"] = partial(_takes_certainty, method, solver, first)
    checks["an infeasible model"] = partial(_finds_infeasible, method, solver, first)
    _run(f"The method {method.name}", checks)


def check_distribution(distribution: Distribution) -> None:
    """Check that a distribution gives seeded, independent draws, and that a solve can use it.

    `Moments`, which has no draws, takes only the last check.

    Raises
    ------
    AssertionError
        Listing every check that fails.

    Examples
    --------
    >>> check_distribution(Sampler(lambda rng, n: rng.gamma(2.0, size=(n, 3))))
    """
    subject = f"The distribution {type(distribution).__name__}"
    if not is_distribution(distribution):
        raise AssertionError(f"{subject} must have `dimension` and `sample(n, rng)`.")
    if not isinstance(distribution, Distribution):
        distribution = as_law(distribution)
    checks: _Checks = {}
    if not isinstance(distribution, Moments):
        _run(subject, {"shape": partial(_has_shape, distribution)})
        checks["seeds"] = partial(_follows_seed, distribution)
        checks["independence"] = partial(_is_independent, distribution)
    _run(subject, checks | {"a solve": partial(_is_covered, distribution)})


def _run(subject: str, checks: _Checks) -> None:
    failures = []
    for name, check in checks.items():
        try:
            check()
        except AssertionError as error:
            failures.append(f"- {name}: {error}")
        except Exception as error:
            failures.append(f"- {name}: {type(error).__name__}: {error}")
    if failures:
        raise AssertionError("\n".join([f"{subject} breaks its contract:", *failures]))


def _expect(condition: Any, otherwise: str) -> None:
    if not condition:
        raise AssertionError(otherwise)


def _noise(risk: float) -> float:
    """How far a rate in `_DRAWS` draws may stray from this risk."""
    return stats.norm.isf(_FALSE_ALARM) * math.sqrt(risk * (1 - risk) / _DRAWS) + 10 / _DRAWS


def _laws() -> Iterator[tuple[Any, Callable[[np.random.Generator, int], np.ndarray]]]:
    """Distributions, each with a way to draw from the truth behind it."""

    def normal(rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.multivariate_normal(_MEAN, _COV, n)

    def skewed(rng: np.random.Generator, n: int) -> np.ndarray:
        return _MEAN + (rng.gamma(4.0, 0.5, (n, 2)) - 2) @ np.linalg.cholesky(_COV).T

    yield Gaussian(_MEAN, _COV), normal
    yield Sampler(skewed), skewed
    yield Empirical(skewed(np.random.default_rng(0), 2000)), skewed
    yield Moments(_MEAN, _COV), skewed


def _model(case: str, law: Any) -> Any:
    constraints, sense = _CASES[case]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 10))
    m.xi = RandomVector(law)
    for number, excesses in enumerate(constraints):
        rows = excesses(m.x, m.xi)
        joint = JointChanceConstraint(
            matrix=np.eye(len(rows)), terms=rows, upper=0, epsilon=_EPSILON
        )
        m.add_component(f"joint_{number}", joint)
    m.cost = pyo.Objective(expr=m.x[0] + 2 * m.x[1], sense=sense)
    return m


def _solve(m: Any, method: str | Method, solver: Any = "auto") -> Result:
    # At this confidence, a correct method is not failed for the bad luck that it allows itself.
    return solve(m, method, solver, confidence=0.999, precision=0.1)


def _solves(method: Method, solver: Any, case: str, law: Any, draw: Callable) -> None:
    m = _model(case, law)
    result = _solve(m, method, solver)
    _expect(result.ok, f"the status is {result.status}. {result.message}")
    _expect(
        math.isclose(pyo.value(m.cost), result.objective or 0.0, abs_tol=1e-6),
        "the objective is not that of the solution",
    )
    x, draws = [m.x[0].value, m.x[1].value], draw(np.random.default_rng(1), _DRAWS).T
    for excesses, found in zip(_CASES[case][0], result.risk.values(), strict=True):
        risk = float(np.mean(np.max(excesses(x, draws), axis=0) > 0))
        _expect(
            risk <= found.upper + _noise(risk),
            f"the risk is {risk:.3g}, above the certificate's bound of {found.upper:.3g}",
        )


def _repeats(method: Method, solver: Any, law: Any) -> None:
    m = _model("random limits", law)
    first, second = (_solve(m, method, solver).objective for _ in range(2))
    _expect(first == second, f"two solves gave {first} and {second}; use problem.seed")


def _takes_certainty(method: Method, solver: Any, law: Any) -> None:
    result = _solve(_model("random limits", law.affine(np.zeros((2, 2)), _MEAN)), method, solver)
    expected = _MEAN @ [1, 2]
    _expect(
        result.ok and math.isclose(result.objective or 0.0, expected, rel_tol=1e-4),
        f"expected a cost of {expected:g}, got {result!r}",
    )


def _finds_infeasible(method: Method, solver: Any, law: Any) -> None:
    result = _solve(_model("random limits", law.affine(offset=20)), method, solver)
    _expect(result.status == "infeasible", f"the status is {result.status}")


def _draw(distribution: Distribution, n: int, seed: int) -> np.ndarray:
    return np.asarray(distribution.sample(n, np.random.default_rng(seed)), dtype=float)


def _has_shape(distribution: Distribution) -> None:
    for n in (1, 2, 1000):
        draws, shape = _draw(distribution, n, 0), (n, distribution.dimension)
        _expect(draws.shape == shape, f"sample({n}, rng) has shape {draws.shape}, not {shape}")
        _expect(np.isfinite(draws).all(), "a draw holds a NaN or an infinity")


def _follows_seed(distribution: Distribution) -> None:
    first, again, other = (_draw(distribution, 1000, seed) for seed in (0, 0, 1))
    _expect(np.array_equal(first, again), "equal seeds gave different draws; use only rng")
    varies = np.ptp(first, axis=0).any()
    _expect(not varies or not np.array_equal(first, other), "different seeds gave equal draws")


def _is_independent(distribution: Distribution) -> None:
    """No draw depends on the one before it, and all calls draw from the same law."""
    n, rng = 4000, np.random.default_rng(2)
    draws = _draw(distribution, n, 3)
    calls = np.vstack([distribution.sample(8, rng) for _ in range(n // 8)])
    alarm = _FALSE_ALARM / distribution.dimension
    for j in np.flatnonzero(np.ptp(draws, axis=0)):
        ranks = stats.zscore(stats.rankdata(draws[:, j]))
        serial = float(np.mean(ranks[1:] * ranks[:-1]))
        # Rare values skew this statistic, so it gets twice the normal allowance.
        _expect(
            abs(serial) < 2 * stats.norm.isf(alarm) / math.sqrt(n),
            f"successive draws of entry {j} have a rank correlation of {serial:.2f}",
        )
        _expect(
            stats.ks_2samp(draws[:, j], calls[:, j], method="asymp").pvalue > alarm,
            f"entry {j} has one law in a large call and another in small ones",
        )


def _is_covered(distribution: Distribution) -> None:
    """Boole finds a level that the sum of the entries exceeds no more often than it may."""
    m = pyo.ConcreteModel()
    m.level, m.xi = pyo.Var(), RandomVector(distribution)
    m.cover = JointChanceConstraint(
        rule=lambda m: pyo.quicksum(m.xi.values()) <= m.level, epsilon=_EPSILON
    )
    m.cost = pyo.Objective(expr=m.level)
    result = _solve(m, "boole")
    _expect(result.ok, f"the status is {result.status}. {result.message}")
    if not isinstance(distribution, Moments):
        total = _draw(distribution, _DRAWS, 4).sum(axis=1)
        risk = float(np.mean(total > m.level.value + 1e-7))
        _expect(risk <= _EPSILON + _noise(_EPSILON), f"the risk is {risk:.3g}, not {_EPSILON}")
