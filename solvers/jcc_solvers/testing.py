"""A contract test for any `Solver`, against answers known in closed form."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from jcc_solvers import registry
from jcc_solvers.extension import Cone, Extension
from jcc_solvers.program import Program
from jcc_solvers.result import Solution

__all__ = ["check_solver"]

_CHECKS: list[tuple[frozenset[str], Callable[[_Trial], None]]] = []


def check_solver(solver: Any, *, tolerance: float = 1e-6) -> list[str]:
    """Test a solver on small problems of every kind that it declares.

    Objectives must be right to `tolerance`, relative. Points and any duals that the solver gives
    must be right to its square root.

    Parameters
    ----------
    solver : str, Solver or Pyomo solver
        The solver to test.
    tolerance : float
        The relative error allowed in an objective.

    Returns
    -------
    list of str
        The names of the checks that ran.

    Raises
    ------
    AssertionError
        Listing every check that failed.

    Examples
    --------
    >>> "cones" in check_solver("clarabel")
    True
    """
    found = registry.resolve(solver)
    ran, faults = [], []
    for needs, check in _CHECKS:
        if registry.is_able(found, needs):
            ran.append(check.__name__.strip("_"))
            try:
                check(_Trial(found, tolerance))
            except AssertionError as fault:
                faults.append(f"  {ran[-1]}: {fault}")
    if faults:
        raise AssertionError("\n".join([f"solver {found.name!r} breaks the contract:", *faults]))
    return ran


class _Trial:
    """A fresh model in two variables, and the means to compare its solution with the truth."""

    def __init__(self, solver: Any, tolerance: float) -> None:
        self._solver, self._tolerance = solver, tolerance
        self._program: Program | None = None
        self.model = pyo.ConcreteModel()
        self.model.x, self.model.y = pyo.Var(), pyo.Var()

    def solve(self, status: str = "optimal", extension: Extension | None = None) -> Solution:
        if self._program is None:
            self._program = Program(self.model, [self.model.x, self.model.y], sos=True)
        self._program.refresh()
        solution = self._program.solve(self._solver, extension, time_limit=60)
        if solution.status != status:
            raise AssertionError(f"expected {status}, got {solution.status} ({solution.message})")
        return solution

    def optimum(
        self, objective: float, point: list[float], extension: Extension | None = None
    ) -> Solution:
        solution = self.solve(extension=extension)
        self.expect("objective", solution.objective, objective, self._tolerance)
        self.expect("point", solution.outputs, point)
        return solution

    def dual(self, solution: Solution, constraint: Any, expected: float) -> None:
        self.expect(f"dual of {constraint.name}", solution.duals.get(constraint), expected)

    def expect(self, what: str, found: Any, expected: Any, tolerance: float | None = None) -> None:
        allowed = (tolerance or self._tolerance**0.5) * np.abs(expected).max()
        if found is not None and not np.abs(np.subtract(found, expected)).max() <= allowed:
            raise AssertionError(f"expected {what} {expected}, got {found}")


def _check(*needs: str) -> Callable[[Callable[[_Trial], None]], None]:
    return lambda check: _CHECKS.append((frozenset(needs), check))


@_check()
def _linear(trial: _Trial) -> None:
    m = trial.model
    m.cap = pyo.Param(initialize=4.0, mutable=True)
    m.total = pyo.Constraint(expr=m.x + m.y <= m.cap)
    m.gap = pyo.Constraint(expr=(-2, m.x - m.y, 7))
    m.profit = pyo.Objective(expr=m.x + 3 * m.y + 5, sense=pyo.maximize)
    solution = trial.optimum(15, [1, 3])
    trial.dual(solution, m.total, 2)
    trial.dual(solution, m.gap, -1)
    m.cap = 6.0
    trial.optimum(19, [2, 4])
    solution = trial.optimum(14, [4.5, 1.5], Extension([[0, 2], [1, 0], [0, 0]], [3, np.inf, 0.5]))
    trial.expect("row_duals", solution.row_duals, [1, 0, 0])


@_check()
def _infeasible(trial: _Trial) -> None:
    m = trial.model
    m.x.bounds = m.y.bounds = (0, 1)
    m.cost = pyo.Objective(expr=m.x + m.y)
    trial.solve("infeasible", Extension([[-1, -1]], [-3]))


@_check()
def _unbounded(trial: _Trial) -> None:
    m = trial.model
    m.y.bounds = (0, 1)
    m.order = pyo.Constraint(expr=m.x <= m.y)
    m.cost = pyo.Objective(expr=m.x + m.y)
    trial.solve("unbounded")


@_check()
def _no_objective(trial: _Trial) -> None:
    m = trial.model
    m.total = pyo.Constraint(expr=m.x + m.y == 3)
    m.gap = pyo.Constraint(expr=m.x - m.y == 1)
    trial.optimum(0, [2, 1])


@_check("quadratic")
def _quadratic(trial: _Trial) -> None:
    m = trial.model
    m.price = pyo.Param(initialize=1.0, mutable=True)
    m.total = pyo.Constraint(expr=m.x + m.y == 2)
    m.cost = pyo.Objective(expr=m.price * (m.x**2 + m.x * m.y + m.y**2))
    for price in (1.0, 1e-4, 1e6):
        m.price = price
        trial.dual(trial.optimum(3 * price, [1, 1]), m.total, 3 * price)
        solution = trial.optimum(4 * price, [0, 2], Extension([[1, 0]], [0]))
        trial.expect("row_duals", solution.row_duals, [2 * price])


@_check("aux")
def _auxiliary_variables(trial: _Trial) -> None:
    m = trial.model
    m.total = pyo.Constraint(expr=m.x + 2 * m.y == 6)
    m.cost = pyo.Objective(expr=m.x, sense=pyo.maximize)
    largest = Extension([[1, 0, -1], [0, 1, -1]], [0, 0], (), [0], [np.inf], aux_cost=[3])
    solution = trial.optimum(6, [2, 2], largest)
    trial.expect("aux", solution.aux, [2])
    trial.expect("row_duals", solution.row_duals, [1, 2])


@_check("cones")
def _cones(trial: _Trial) -> None:
    m = trial.model
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 4)
    m.cost = pyo.Objective(expr=3 * m.x + 4 * m.y)
    trial.dual(trial.optimum(-10, [-1.2, -1.6]), m.disc, -1.25)
    cones = [Cone([1, 0], 9, np.zeros((1, 2)), 1), Cone([0, 0], 1, np.eye(2), 0)]
    solution = trial.optimum(-5, [-0.6, -0.8], Extension(np.zeros((0, 2)), [], cones))
    trial.expect("cone_duals", solution.cone_duals, [0, 5])


@_check("integer")
def _integers(trial: _Trial) -> None:
    m = trial.model
    m.x.domain = m.y.domain = pyo.NonNegativeIntegers
    m.wood = pyo.Constraint(expr=6 * m.x + 4 * m.y <= 24)
    m.labour = pyo.Constraint(expr=m.x + 2 * m.y <= 6)
    m.profit = pyo.Objective(expr=5 * m.x + 4 * m.y, sense=pyo.maximize)
    trial.optimum(20, [4, 0])


@_check("integer", "sos")
def _ordered_sets(trial: _Trial) -> None:
    m = trial.model
    m.x.bounds = m.y.bounds = (0, 4)
    m.between = pyo.Var(bounds=(0, 1))
    m.total = pyo.Constraint(expr=m.x + m.y + m.between <= 7)
    m.neighbours = pyo.SOSConstraint(rule=lambda m: ([m.x, m.y, m.between], [1, 3, 2]), sos=2)
    m.profit = pyo.Objective(expr=2 * m.x + 3 * m.y + m.between, sense=pyo.maximize)
    trial.optimum(13, [0, 4])
    m.between.fix(0)
    trial.optimum(12, [0, 4])


@_check("nonconvex")
def _nonconvex(trial: _Trial) -> None:
    m = trial.model
    m.x.bounds = m.y.bounds = (1, 5)
    m.total = pyo.Constraint(expr=m.x + m.y <= 6)
    m.area = pyo.Objective(expr=m.x * m.y, sense=pyo.maximize)
    trial.dual(trial.optimum(9, [3, 3]), m.total, 3)


@_check("nonlinear")
def _nonlinear(trial: _Trial) -> None:
    m = trial.model
    m.level = pyo.Param(initialize=2.0, mutable=True)
    m.curve = pyo.Constraint(expr=pyo.exp(m.x) + pyo.exp(m.y) <= 2 * m.level)
    m.gain = pyo.Objective(expr=m.x + m.y, sense=pyo.maximize)
    for level in (2.0, 5.0):
        m.level = level
        trial.dual(trial.optimum(2 * np.log(level), [np.log(level)] * 2), m.curve, 1 / level)
