"""`solve`: run a method, certify what it returns, and load it into the model."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from jcc_pyomo.chance.compile.audit import audit_nonlinear, audit_states
from jcc_pyomo.chance.compile.model_cache import (
    chance_constraints,
    model_states,
    nonlinear_constraints,
)
from jcc_pyomo.chance.components.visitor import NotAffineError
from jcc_pyomo.chance.engine import progress
from jcc_pyomo.chance.engine.restoring import restored_on_error
from jcc_pyomo.chance.methods.base import Method, Outcome
from jcc_pyomo.chance.methods.boole import Deterministic
from jcc_pyomo.chance.result import Result
from jcc_pyomo.chance.single_solve import SolveSettings, solve_once
from jcc_pyomo.chance.truth.base import BaseTruth
from jcc_pyomo.chance.truth.loop import TruthLoop
from jcc_pyomo.chance.truth.nonlinear import lacks_start, surrogates
from jcc_pyomo.chance.truth.of_constraints import users_truths
from jcc_pyomo.chance.truth.states import state_truths
from jcc_pyomo.deadline import OutOfTime

#: The share of the overtime that a solve may use. The rest is for making its result.
_SEARCHING = 0.85
#: The share after which the search makes way for a safe point.
_BEFORE_FALLBACK = 0.35
_AT_THE_MEAN = (
    "The states hold their values at the mean, where the objective, their bounds and ordinary "
    "constraints on them are taken too."
)


def solve(
    model: Any,
    method: str | Method = "optimal",
    solver: Any = "auto",
    seed: int = 0,
    *,
    active: Mapping[Any, Iterable[Hashable]] | Iterable[Hashable] | None = None,
    confidence: float = 0.95,
    precision: float = 0.01,
    time_limit: float | None = None,
    tee: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve a Pyomo model with joint chance constraints, and load the solution into it.

    The model is compiled once; whatever is changed in it afterwards takes effect in the next
    solve. Without a solution, its free variables are set to None. After an exception or Ctrl-C
    they hold what they held before.

    Parameters
    ----------
    model : ConcreteModel
        The model, with its chance constraints.
    method : str or Method
        "optimal", "boole", "improved_boole", "deterministic", "improved_boole_published",
        "scenario", "cvar", "saa" or "wasserstein", or an object that carries settings.
    solver : str or Solver
        "auto" picks one that can take the model.
    seed : int
        Equal seeds give equal results.
    active : mapping, optional
        For a constraint or its name, the keys of the rows expected to matter, or their text. With
        one constraint, a list will do. The others still count in the risk, and come back in if
        they matter.
    confidence : float
        The probability that a certificate's upper bound is true.
    precision : float
        The wanted gap between a risk's estimate and its bound, relative to the risk. It sets the
        number of draws.
    time_limit : float, optional
        Seconds after which the search stops. The call ends within 1.25 times that plus a second,
        with the best certified solution so far, or with the status "limit".
    tee : bool
        Print a line for each round: cost, bound, risk and time. The same lines go to the logger
        ``jcc_pyomo`` at level INFO.
    options : mapping, optional
        The solver's own options.

    Returns
    -------
    Result
        The status, the objective, and a certificate for each chance constraint.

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
        method, solver, seed, _by_name(model, active), confidence, precision, time_limit, options
    )
    with progress.shown(tee):
        return solve_model(model, settings)


def _by_name(model: BlockData, active: Any) -> Any:
    """The proposed rows by the names of their constraints. The engine refuses any other form."""
    if isinstance(active, Mapping):
        return {getattr(key, "name", key): list(rows) for key, rows in active.items()}
    if isinstance(active, Iterable) and len(constraints := chance_constraints(model)) == 1:
        return {constraints[0].name: list(active)}
    return active


def solve_model(
    model: BlockData,
    settings: SolveSettings,
    truths: Iterable[BaseTruth] = (),
    fallback: Callable[[Result], Result | None] | None = None,
) -> Result:
    """`solve`, with further `truths`.

    A `fallback` gets the result, and time of its own in which to find a better one.
    """
    truths, budget = list(truths), settings.budget
    with restored_on_error(model) as to_start:
        with budget.overtime(_SEARCHING if fallback is None else _BEFORE_FALLBACK):
            result = _in_time(partial(_solve_rows, model, settings, truths), model, settings)
        if fallback is not None:
            with suppress(OutOfTime), restored_on_error(model) as to_result:
                if result.objective is None:
                    to_start()  # nonlinear equations cannot be solved from no values
                with budget.overtime(_SEARCHING):
                    if (found := fallback(result)) is not None:
                        return found
                to_result()
    return result


def _in_time(solving: Callable[[], Result], model: BlockData, settings: SolveSettings) -> Result:
    """The result, or one with no solution if the time runs out."""
    try:
        return solving()
    except OutOfTime:
        _clear(model)
        return Result(
            status="limit",
            objective=None,
            method=settings.method.name,
            solver=getattr(settings.solver, "name", str(settings.solver)),
            message="The time ran out before a solution was certified. Raise time_limit.",
            seconds=settings.budget.elapsed,
        )


def _solve_rows(model: BlockData, settings: SolveSettings, truths: list[BaseTruth]) -> Result:
    try:
        return _solve_affine(model, settings, truths)
    except NotAffineError:
        if not (nonlinear := nonlinear_constraints(model)):
            raise
    if not isinstance(settings.method, Deterministic) and lacks_start(nonlinear):
        with restored_on_error(model) as restore:
            at_the_mean = replace(settings, method=Deterministic(), active=None)
            with surrogates(model, at_the_mean):
                if not solve_once(model, replace(at_the_mean, draft=True)).found:
                    restore()
    with surrogates(model, settings) as stand_ins:
        result = _solve_affine(model, stand_ins.settings, [*truths, *stand_ins.truths])
        result = stand_ins.restated(result)
    if result.objective is not None:
        for constraint in nonlinear:
            audit_nonlinear(constraint, {})
    return result


def _clear(model: BlockData) -> None:
    for variable in model.component_data_objects(pyo.Var):
        if not variable.fixed:
            variable.set_value(None)


def _solve_affine(model: BlockData, settings: SolveSettings, truths: list[BaseTruth]) -> Result:
    found = chance_constraints(model)
    states = model_states(model, found)
    truths = [*truths, *users_truths(model, found, states), *state_truths(model, states, settings)]
    if truths:
        result = TruthLoop(model, truths, settings).run()
    else:
        result = solve_once(model, settings, found=found).result
        progress.log_round("result", result, settings.budget.started)
    if result.objective is None or not states.equations:
        return result
    for elimination in states.nonlinear:
        audit_states(elimination)
    return result.noted(_AT_THE_MEAN, local=result.local or bool(states.nonlinear))


def run(model: Any, method: Method, solver: Any, seed: int) -> tuple[Result, Outcome]:
    """`solve` for affine rows with no truth, which also gives the method's own outcome."""
    solved = solve_once(model, SolveSettings.checked(method, solver, seed))
    return solved.result, solved.outcome
