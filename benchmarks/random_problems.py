"""Seeded random problems whose joint risk and optimum can be found without jcc_pyomo.

Row i is ``mean_i(x) + load_i(x) @ z + own_i(x) * e_i``, with two common factors z and an
independent e_i, all standard normal. Given z the rows are independent, so the joint risk is a
two-dimensional integral, and SciPy's SLSQP finds the optimum on it.
"""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, special

import jcc_pyomo as jcc

KINDS = ("one variable a row", "shared variables", "two-sided", "two dimensions", "random yields")
EPSILONS = (0.3, 0.1, 0.05, 0.01, 1e-3, 1e-4)

_AXIS = np.linspace(-6.5, 6.5, 79)
_GRID = np.array([(a, b) for a in _AXIS for b in _AXIS if a * a + b * b <= 6.5**2])
_MASS = np.exp(-0.5 * np.square(_GRID).sum(axis=1))
_MASS /= _MASS.sum()
_ANGLES = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
_RAYS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


@dataclass
class RandomProblem:
    """Rows ``lower <= need - supply @ x + noise <= 0``; with yields, the noise scales with x."""

    kind: str
    epsilon: float
    price: np.ndarray
    power: int
    supply: np.ndarray
    need: np.ndarray
    lower: np.ndarray
    load: np.ndarray
    own: np.ndarray
    yields: np.ndarray

    def cost(self, x):
        return self.price @ x**self.power

    def model(self):
        n, k = self.supply.shape
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(k), bounds=(0, None))
        cov = self.load @ self.load.T + np.diag(self.own**2)
        m.noise = jcc.RandomVector(jcc.Gaussian(np.zeros(n), cov))

        def row(m, i):
            supplied = sum(self.supply[i, j] * m.x[j] for j in np.flatnonzero(self.supply[i]))
            size = 1 + sum(self.yields[i, j] * m.x[j] for j in np.flatnonzero(self.yields[i]))
            return (self.lower[i], self.need[i] - supplied + size * m.noise[i], 0)

        m.limits = jcc.JointChanceConstraint(range(n), rule=row, epsilon=self.epsilon)
        m.cost = pyo.Objective(expr=sum(self.price[j] * m.x[j] ** self.power for j in range(k)))
        return m

    def risk(self, x):
        """The joint risk by quadrature, and its gradient."""
        size = 1 + self.yields @ x
        high = (self.supply @ x - self.need) / size
        low = high + self.lower / size
        slope = (self.supply - high[:, None] * self.yields) / size[:, None]
        if not self.own.any():
            # Along each ray the nearest row decides, and the radius has a Rayleigh law.
            speed = (_RAYS @ self.load.T) / np.maximum(high, 1e-9)
            nearest, reach = speed.argmax(axis=1), 1 / np.maximum(speed.max(axis=1), 1e-9)
            beyond = np.exp(-0.5 * reach**2)
            by_row = np.bincount(nearest, beyond * reach**2, len(high)) / np.maximum(high, 1e-9)
            return beyond.mean(), -by_row @ slope / len(_RAYS)
        common = _GRID @ self.load.T
        above = (high - common) / self.own
        holds, density = special.ndtr(above), np.exp(-0.5 * above**2)
        if np.isfinite(low).any():  # two-sided rows have no yields, so both sides move alike
            below = (low - common) / self.own
            holds, density = holds - special.ndtr(below), density - np.exp(-0.5 * below**2)
        holds = np.maximum(holds, 1e-300)
        everything = _MASS * holds.prod(axis=1)
        by_row = everything @ (density / holds) / (self.own * np.sqrt(2 * np.pi))
        return max(1 - everything.sum(), 1e-300), -by_row @ slope

    def optimum(self, start):
        """The least cost at a joint risk of epsilon, searched from `start`."""
        unit, cost = np.maximum(start, 0.1 * start.mean()), self.cost(start)
        last = {}
        # No row may risk more than epsilon alone. Saying so keeps SLSQP where the risk has a slope.
        room = -special.ndtri(self.epsilon) * np.hypot(np.hypot(*self.load.T), self.own)
        slope = (self.supply - room[:, None] * self.yields) * unit / room[:, None]
        least = self.need / room + 1
        alone = optimize.LinearConstraint(slope, least, least - 2 - self.lower / room)

        def margin(y):
            if last.get("y") != y.tobytes():
                risk, gradient = self.risk(y * unit)
                z = -special.ndtri(min(risk, 1 - 1e-9))
                scale = -np.sqrt(2 * np.pi) * np.exp(0.5 * min(z * z, 200))
                value = z + special.ndtri(self.epsilon)
                last.update(y=y.tobytes(), found=(value, scale * gradient * unit))
            return last["found"]

        found = optimize.minimize(
            lambda y: 100 * self.cost(y * unit) / cost,
            start / unit,
            jac=lambda y: (
                100 * self.power * self.price * (y * unit) ** (self.power - 1) * unit / cost
            ),
            method="SLSQP",
            bounds=[(0, None)] * len(start),
            constraints=[
                {"type": "ineq", "fun": lambda y: margin(y)[0], "jac": lambda y: margin(y)[1]},
                alone,
            ],
            options={"maxiter": 500, "ftol": 1e-5},
        )
        if not found.success or abs(margin(found.x)[0]) > 1e-4:
            raise RuntimeError(f"the reference optimiser failed: {found.message}")
        return self.cost(found.x * unit)


def random_problem(seed):
    """2 to 50 rows, correlations of both signs, and prices and scales over two decades."""
    rng = np.random.default_rng(seed)
    kind, epsilon = KINDS[seed % len(KINDS)], EPSILONS[seed % len(EPSILONS)]
    n = int(rng.integers(2, 51))
    k = n if kind in ("one variable a row", "two-sided") else int(rng.integers(2, n + 1))
    scale = 10 ** rng.uniform(-1, 1, n)
    supply = np.eye(n)
    if k < n or kind == "shared variables":
        supply = rng.uniform(0.2, 1, (n, k)) * (rng.random((n, k)) < 2 / k)
        supply[np.arange(n), np.arange(n) % k] = 1
    shared = np.ones(n) if kind == "two dimensions" else rng.uniform(rng.uniform(0, 0.9), 0.97, n)
    angle = rng.normal(0, rng.uniform(0.1, 2), n) + np.pi * (rng.random(n) < 0.25)
    sigma = scale * rng.uniform(0.5, 2, n)
    lower = np.full(n, -np.inf)
    if kind == "two-sided":
        lower = 2 * sigma * special.ndtri(epsilon / (2 * n)) * rng.uniform(1.02, 1.5, n)
    return RandomProblem(
        kind=kind,
        epsilon=epsilon,
        price=10 ** rng.uniform(-1, 1, k),
        power=int(rng.integers(1, 3)),
        supply=supply * scale[:, None],
        need=scale * rng.uniform(5, 10, n),
        lower=lower,
        load=(sigma * shared)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]),
        own=sigma * np.sqrt(1 - shared**2),
        yields=supply * rng.uniform(0, 0.08, (n, k)) * (kind == "random yields"),
    )


def trial(seed):
    """Solve one problem with `optimal`, and set the answer beside the reference."""
    problem = random_problem(seed)
    m = problem.model()

    def values():
        return np.array([max(variable.value, 0.0) for variable in m.x.values()])

    deterministic = jcc.solve(m, "deterministic").objective
    boole = jcc.solve(m, "boole").objective
    result = jcc.solve(m, "optimal", seed=seed)
    reference = problem.optimum(values())
    gap = reference - deterministic
    return {
        "seed": seed,
        "kind": problem.kind,
        "rows": len(problem.need),
        "epsilon": problem.epsilon,
        "status": result.status,
        "excess": (result.objective - reference) / gap,
        "boole_excess": (boole - reference) / gap,
        "bound_excess": (result.lower_bound - reference) / gap,
        "risk_used": problem.risk(values())[0] / problem.epsilon,
        "solves": result.iterations,
        "seconds": result.seconds,
    }
