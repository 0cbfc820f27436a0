"""`solve`: run a method, certify what it returns, and load it into the model."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pyomo.environ as pyo

from jcc_pyomo.chance.compile.audit import AuditError, audit_nonlinear
from jcc_pyomo.chance.compile.model_cache import chance_constraints
from jcc_pyomo.chance.compile.nonlinear_rows import is_nonlinear
from jcc_pyomo.chance.components.visitor import NotAffineError
from jcc_pyomo.chance.engine import progress
from jcc_pyomo.chance.methods.base import Method, Outcome
from jcc_pyomo.chance.result import Result
from jcc_pyomo.chance.single_solve import SolveSettings, solve_once
from jcc_pyomo.chance.truth.loop import TruthLoop
from jcc_pyomo.chance.truth.nonlinear import surrogates
from jcc_pyomo.chance.truth.of_constraints import users_truths


def solve(
    model: Any,
    method: str | Method = "optimal",
    solver: Any = "auto",
    seed: int = 0,
    *,
    active: Mapping[str, Iterable[Hashable]] | None = None,
    confidence: float = 0.95,
    precision: float = 0.01,
    time_limit: float | None = None,
    tee: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve a Pyomo model with joint chance constraints, and load the solution into it.

    The model is compiled once; whatever is changed in it afterwards takes effect in the next
    solve. Without a solution, its free variables are set to None.

    Parameters
    ----------
    model : ConcreteModel
    method : str or Method
        "optimal", "boole", "improved_boole", "deterministic", "improved_boole_published",
        "scenario", "cvar", "saa" or "wasserstein", or an object that carries settings.
    solver : str or Solver
        "auto" picks one that can take the model.
    seed : int
        Equal seeds give equal results.
    active : mapping, optional
        For a constraint's name, the keys of the rows expected to matter. The others still count
        in the risk, and come back in if they matter.
    confidence : float
        The probability that a certificate's upper bound is true.
    precision : float
        The wanted gap between a risk's estimate and its bound, relative to the risk. It sets the
        number of draws.
    time_limit : float, optional
        Seconds after which the search stops at the best solution that can be certified. A first
        such solution is always sought.
    tee : bool
        Print a line for each round: cost, bound, risk and time. The same lines go to the logger
        ``jcc_pyomo`` at level INFO.
    options : mapping, optional
        The solver's own options.

    Returns
    -------
    Result

    Examples
    --------
    >>> import pyomo.environ as pyo, jcc_pyomo as jcc
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var()
    >>> m.demand = jcc.RandomVector(jcc.Gaussian([10], [[4]]))
    >>> m.cover = jcc.JointChanceConstraint(rule=lambda m: m.x >= m.demand[0], epsilon=0.05)
    >>> m.cost = pyo.Objective(expr=m.x)
    >>> result = jcc.solve(m)
    >>> result.status, round(result.objective, 2), round(result.risk["cover"].estimate, 3)
    ('optimal', 13.29, 0.05)
    """
    settings = SolveSettings.checked(
        method, solver, seed, active, confidence, precision, time_limit, options
    )
    with progress.shown(tee):
        return solve_model(model, settings)


def solve_model(model: Any, settings: SolveSettings, truths: Iterable[Any] = ()) -> Result:
    """`solve`, with further `truths` as `TruthLoop` takes them."""
    truths = list(truths)
    try:
        return _solve_affine(model, settings, truths)
    except NotAffineError:
        if not any(map(is_nonlinear, chance_constraints(model))):
            raise
    with surrogates(model, settings) as stand_ins:
        result = _solve_affine(model, stand_ins.settings, truths + stand_ins.truths)
        result = stand_ins.restated(result)
    if result.objective is not None:
        _audit_nonlinear_rows(model)
    return result


def _audit_nonlinear_rows(model: Any) -> None:
    try:
        for constraint in filter(is_nonlinear, chance_constraints(model)):
            audit_nonlinear(constraint, {})
    except AuditError:
        for variable in model.component_data_objects(pyo.Var):
            if not variable.fixed:
                variable.set_value(None)
        raise


def _solve_affine(model: Any, settings: SolveSettings, truths: list[Any]) -> Result:
    found = chance_constraints(model)
    if truths := truths + users_truths(found):
        return TruthLoop(model, truths, settings).run()
    result = solve_once(model, settings, found=found).result
    progress.log_round("result", result, settings.budget.started)
    return result


def run(model: Any, method: Method, solver: Any, seed: int) -> tuple[Result, Outcome]:
    """`solve` for affine rows with no truth, which also gives the method's own outcome."""
    solved = solve_once(model, SolveSettings.checked(method, solver, seed))
    return solved.result, solved.outcome
