"""``SolverFactory("jcc")``: `solve` behind the interface of a Pyomo solver."""

from __future__ import annotations

import ast
import inspect
import math
import shlex
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any, Self

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.common.tee import TeeStream
from pyomo.opt import (
    Solution,
    SolutionStatus,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from jcc_pyomo.chance.result import Result
from jcc_pyomo.chance.solving import solve
from jcc_pyomo.version import __version__
from jcc_solvers.pyomo_internals import key_by_name

_STATUS = {
    "optimal": (SolverStatus.ok, TerminationCondition.optimal),
    "feasible": (SolverStatus.warning, TerminationCondition.feasible),
    "inaccurate": (SolverStatus.warning, TerminationCondition.feasible),
    "uncertified": (SolverStatus.warning, TerminationCondition.other),
    "infeasible": (SolverStatus.warning, TerminationCondition.infeasible),
    "unbounded": (SolverStatus.warning, TerminationCondition.unbounded),
    "limit": (SolverStatus.aborted, TerminationCondition.resourceInterrupt),
    "error": (SolverStatus.error, TerminationCondition.error),
}
#: Keywords of Pyomo's about files, processes, starting values and suffixes. They change nothing.
_IGNORED = (
    *("keepfiles", "solnfile", "solver_io", "io_options", "writer_config", "file_determinism"),
    *("symbolic_solver_labels", "skip_trivial_constraints", "validate", "use_signal_handling"),
    *("warmstart", "report_timing", "suffixes", "save_results"),
)
#: What Pyomo's interfaces also call ``options``.
_OTHER_OPTIONS = ("options_string", "solver_options")


class ChanceSolver:
    """What ``pyo.SolverFactory("jcc", **settings)`` returns.

    Attributes
    ----------
    options : Bunch
        Those named like a keyword of `jcc_pyomo.solve`, such as ``method`` and ``solver``, go to
        it. The others go to the solver underneath.

    Examples
    --------
    >>> import pyomo.environ as pyo, jcc_pyomo as jcc
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var()
    >>> m.demand = jcc.RandomVector(jcc.Gaussian([10], [[4]]))
    >>> m.cover = jcc.JointChanceConstraint(expr=m.x >= m.demand[0], epsilon=0.05)
    >>> m.cost = pyo.Objective(expr=m.x)
    >>> results = pyo.SolverFactory("jcc", method="boole").solve(m)
    >>> pyo.check_optimal_termination(results), round(results.jcc.risk["cover"].estimate, 3)
    (True, 0.05)
    """

    name = "jcc"

    def __init__(self, options: Mapping[str, Any] | None = None, **settings: Any) -> None:
        self.options = Bunch(**{**(options or {}), **settings})

    def available(self, exception_flag: bool = True) -> bool:
        """True: the solvers that it needs are installed with the package."""
        return True

    def license_is_valid(self) -> bool:
        """True: it needs no licence."""
        return True

    def warm_start_capable(self) -> bool:
        """False: only a local solver underneath starts from the variables' values."""
        return False

    def version(self) -> tuple[int, ...]:
        """The version of jcc-pyomo."""
        return tuple(int(part) for part in __version__.split(".") if part.isdigit())

    def set_options(self, text: str) -> None:
        """Set options from ``"name=value name=value"``."""
        self.options.update(_parsed(text))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        return None

    def solve(
        self,
        model: Any,
        *,
        options: Mapping[str, Any] | str | None = None,
        load_solutions: bool = True,
        timelimit: float | None = None,
        logfile: str | Path | None = None,
        raise_exception_on_nonoptimal_result: bool = False,
        **settings: Any,
    ) -> SolverResults:
        """Solve the model. ``results.jcc`` is the `Result`, with the certificates.

        Further keywords, such as ``tee`` and ``method``, are those of `jcc_pyomo.solve`.
        `logfile` receives what ``tee=True`` prints.
        """
        known = inspect.signature(solve).parameters
        merged = {name: value for name, value in self.options.items() if name not in _IGNORED}
        for given in (options, *(settings.pop(name, None) for name in _OTHER_OPTIONS)):
            merged |= _parsed(given) if isinstance(given, str) else dict(given or {})
        keywords = {name: merged.pop(name) for name in list(merged) if name in known}
        keywords |= {name: value for name, value in settings.items() if name not in _IGNORED}
        if timelimit is not None:
            keywords["time_limit"] = timelimit
        if merged:
            keywords["options"] = merged
        kept = [] if load_solutions else list(model.component_data_objects(pyo.Var))
        before = [variable.value for variable in kept]
        suffixes = [] if load_solutions else list(model.component_objects(pyo.Suffix))
        entries = [list(suffix.items()) for suffix in suffixes]
        result = solve(model, **keywords) if logfile is None else _logged(model, keywords, logfile)
        results = _results(model, result)
        if not load_solutions and result.objective is not None:
            results.solution.insert(_solution(kept, result))
        for variable, value in zip(kept, before, strict=True):
            variable.set_value(value, skip_validation=True)
        for suffix, items in zip(suffixes, entries, strict=True):
            suffix.clear()
            suffix.update(items)
        if raise_exception_on_nonoptimal_result:
            pyo.assert_optimal_termination(results)
        return results


def _logged(model: Any, keywords: dict[str, Any], logfile: str | Path) -> Result:
    screen = [sys.stdout] if keywords.get("tee") else []
    with (
        Path(logfile).open("w", encoding="utf-8") as file,
        TeeStream(file, *screen) as both,
        redirect_stdout(both.STDOUT),
    ):
        keywords["tee"] = True
        return solve(model, **keywords)


def _parsed(text: str) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for pair in shlex.split(text):
        name, _, value = pair.partition("=")
        options[name] = value
        with suppress(ValueError, SyntaxError):
            options[name] = ast.literal_eval(value)
    return options


def _results(model: Any, result: Result) -> SolverResults:
    results = SolverResults()
    status, condition = _STATUS[result.status]
    if result.status == "optimal" and result.local:
        condition = TerminationCondition.locallyOptimal
    results.solver.name = f"jcc ({result.method}, {result.solver})"
    results.solver.status, results.solver.termination_condition = status, condition
    results.solver.message = f"{result.status}. {result.message}".strip()
    results.solver.wallclock_time = result.seconds

    objective = next(model.component_data_objects(pyo.Objective, active=True), None)
    sense = pyo.minimize if objective is None else objective.sense
    bound = -sense * math.inf if result.lower_bound is None else result.lower_bound
    reached = result.objective if result.ok else sense * math.inf
    results.problem.name, results.problem.sense = model.name, sense
    results.problem.lower_bound, results.problem.upper_bound = (
        (bound, reached) if sense == pyo.minimize else (reached, bound)
    )
    vars(results)["jcc"] = result  # beside the sections, which must stay writable as JSON
    return results


def _solution(variables: list[Any], result: Result) -> Solution:
    """The values and duals, in the form that ``model.solutions.load_from(results)`` reads."""
    solution = Solution()
    key_by_name(solution)
    solution.status = SolutionStatus.optimal if result.status == "optimal" else SolutionStatus.other
    for variable in variables:
        if variable.value is not None:
            solution.variable[variable.name] = {"Value": variable.value}
    for constraint, dual in result.duals.items():
        solution.constraint[constraint.name] = {"Dual": dual}
    return solution
