"""Any solver that Pyomo knows. It is given a scratch model, so the user's is never touched."""

from __future__ import annotations

import io
import logging
import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.common.log import LoggingIntercept
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from jcc_solvers.backends.pyomo_interfaces import interface_of
from jcc_solvers.backends.vendor_options import vendor_options
from jcc_solvers.problem import CAPABILITIES, Answer, OrderedSet, Problem
from jcc_solvers.repn.convexity import curvature
from jcc_solvers.repn.matrices import row_entries
from jcc_solvers.result import SolverError
from jcc_solvers.writing import between, linear_forms, variables, write_cones, write_rows

_EVERYTHING = frozenset(CAPABILITIES)
# Pyomo does not say reliably what a solver takes. The first pattern in its name decides.
_KNOWN = {
    "ipopt|pounce|conopt|snopt|minos": _EVERYTHING - {"integer"},
    "glpk|cbc|appsi_highs|gurobi_direct_v2": frozenset({"integer", "aux"}),
    "highs": frozenset({"quadratic", "integer", "aux"}),
    "gurobi_direct_minlp": _EVERYTHING,
    "gurobi|cplex|xpress|mosek": _EVERYTHING - {"nonlinear"},
}
_WITHOUT_SOS = "glpk|highs|appsi_(cplex|cbc)|gurobi_direct_(v2|minlp)"
_TOLERANCE = 1e-8  # a usual absolute tolerance on the objective
_STATUSES = {
    "optimal": "optimal",
    "locallyOptimal": "optimal",
    "globallyOptimal": "optimal",
    "feasible": "feasible",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "infeasibleOrUnbounded": "unbounded",
    "maxTimeLimit": "limit",
    "maxIterations": "limit",
    "maxEvaluations": "limit",
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "pow": operator.pow,
    "abs": abs,
    "if": pyo.Expr_if,
    "max": lambda *values: MaxExpression(values),
    "min": lambda *values: MinExpression(values),
    "external": lambda function: function,
}


class SolverCrash(RuntimeError):
    """A solver's executable ended without an answer. The cause is in its `log`."""

    def __init__(self, error: Exception, log: str) -> None:
        super().__init__(f"{error}: {log.strip()[-500:]}")
        self.log = log


def _quiet(log: io.StringIO | None = None) -> Any:
    return LoggingIntercept(log or io.StringIO(), "pyomo", logging.WARNING)


def factory(name: str, **settings: Any) -> Any:
    """``SolverFactory``, without its warnings."""
    with _quiet():
        return pyo.SolverFactory(name, **settings)


class PyomoSolver:
    """A solver from Pyomo's ``SolverFactory``. Its name or object alone stands for this too.

    Parameters
    ----------
    solver : str or Pyomo solver
        A name that Pyomo knows, or an object from one of its factories.
    options : mapping, optional
        The solver's own options.
    capabilities : iterable of str, optional
        What it takes, as for `Solver`. By default this is guessed from its name, and a solver that
        is not known is offered everything.
    tee : bool
        Print the solver's log.

    Examples
    --------
    >>> PyomoSolver("appsi_highs", options={"presolve": "off"})
    PyomoSolver('appsi_highs', options={'presolve': 'off'})
    """

    how_to_get = "install it and make it known to Pyomo's SolverFactory"

    def __init__(
        self,
        solver: Any,
        *,
        options: Mapping[str, Any] | None = None,
        capabilities: Iterable[str] | None = None,
        tee: bool = False,
    ) -> None:
        if isinstance(solver, str):
            if not re.fullmatch(r"\w[\w.+-]*", solver):
                raise SolverError(
                    f"solver must be a name, got {solver!r}: pass a path as Ipopt(executable=...)"
                )
            self.name, self.interface = solver, interface_of(factory(solver))
        elif all(hasattr(type(solver), method) for method in ("solve", "available")):
            self.interface = interface_of(solver)
            self.name = self.interface.name()
        else:
            raise TypeError(
                "solver must be a name, a jcc_solvers.Solver or an object from Pyomo's "
                f"SolverFactory, got {solver!r}"
            )
        self.options, self.tee = dict(options or {}), tee
        known = (able for names, able in _KNOWN.items() if re.search(names, self.name.lower()))
        guess = next(known, _EVERYTHING)
        self.capabilities = guess if capabilities is None else frozenset(capabilities)
        self.takes_sos = not re.search(_WITHOUT_SOS, self.name.lower())
        self._installed = False

    def configured(self, options: Mapping[str, Any], tee: bool) -> PyomoSolver:
        """A copy with further options."""
        other = copy(self)
        other.options, other.tee = self.options | dict(options), self.tee or tee
        return other

    def installed(self) -> bool:
        """Whether Pyomo finds the solver."""
        if not self._installed:
            with _quiet():
                self._installed = self.interface.available()
        return self._installed

    def version(self) -> str | None:
        """The solver's version, or None if Pyomo does not find it."""
        if not self.installed():
            return None
        with _quiet():
            return ".".join(map(str, self.interface.solver.version() or ["unknown"]))

    def solve(self, problem: Problem, time_limit: float | None) -> Answer:
        """Write the problem as a Pyomo model and solve that."""
        model = _write(problem, smooth="integer" not in self.capabilities)
        z = list(model.z.values())
        constrained = next(model.component_data_objects(pyo.Constraint), None) is not None
        if not (constrained or problem.ordered_sets) and pyo.is_constant(model.cost.expr):
            return Answer("optimal", np.array([each.value for each in z]))  # Pyomo cannot write it.
        given, gap = self.interface.options() | self.options, _TOLERANCE
        nonconvex = problem.hessian is not None and not curvature(problem.hessian)[0]
        branches = problem.is_discrete or (nonconvex and "integer" in self.capabilities)
        if branches and (given or self.interface.has_gap()):
            # The user's absolute gaps and cutoffs, whatever their names, are about this objective.
            model.cost.expr = model.cost.expr / problem.objective_scale
            model.cost.sense = pyo.minimize if problem.objective_scale > 0 else pyo.maximize
            gap = 0.0
        limit = None if time_limit is None else max(time_limit, 1e-3)
        attempts = vendor_options(
            self.name,
            cones=bool(problem.cones),
            nonconvex=nonconvex,
            mip_gap=not self.interface.has_gap(),
            time_limit=limit,
        )
        began, taken = perf_counter(), {name.lower() for name in given}  # Vendors ignore case.
        for ours in attempts:
            options = {name: each for name, each in ours.items() if name.lower() not in taken}
            answer = self._run(model, options | given, limit, has_duals=not branches)
            if answer.status != "error":
                break
        answer.seconds, answer.gap = perf_counter() - began, gap
        return answer

    def _run(
        self, model: Any, options: dict[str, Any], time_limit: float | None, has_duals: bool
    ) -> Answer:
        with _quiet(log := io.StringIO()):
            try:
                ended = self.interface.solve(model, options, time_limit, self.tee, has_duals)
            except ApplicationError as error:
                raise SolverCrash(error, log.getvalue()) from None
            status = _STATUSES.get(ended.condition, "error")
            answer = Answer(status, message=ended.message)
            if status not in ("optimal", "feasible", "limit") or ended.load is None:
                return answer
            duals = ended.load()
        if status == "optimal" and "acceptable" in answer.message.lower():
            answer.status = "inaccurate"
        answer.z = np.array([each.value for each in model.z.values()], float)
        if len(duals):
            answer.row_duals = _duals(duals, model.rows)
            answer.cone_duals = _duals(duals, model.head_link)
            answer.nonlinear_duals = _duals(duals, model.nonlinear)
        return answer

    def __repr__(self) -> str:
        return f"PyomoSolver({self.name!r}, options={self.options})"


def _duals(found: Mapping[Any, float], constraint: Any) -> np.ndarray:
    duals = np.zeros(len(constraint.index_set()))
    for index, row in constraint.items():
        duals[index] = -found.get(row, 0.0)
    return duals


def _write_ordered_sets(model: Any, z: list[Any], ordered_sets: Sequence[OrderedSet]) -> None:
    if not ordered_sets:
        return
    model.constants = pyo.VarList()

    def constant(value: float) -> Any:
        variable = model.constants.add()
        variable.bounds = value, value
        return variable

    for number, ordered in enumerate(ordered_sets):
        members = ordered.members(z, constant)
        weighted = members, list(range(1, len(members) + 1))
        sos = pyo.SOSConstraint(rule=lambda _, given=weighted: given, sos=ordered.level)
        model.add_component(f"ordered_set_{number}", sos)


def _write(problem: Problem, smooth: bool) -> Any:
    model = pyo.ConcreteModel()
    model.z = variables(problem.lower, problem.upper, problem.integer)
    z = list(model.z.values())
    start = np.clip(0.0, problem.lower, problem.upper) if problem.start is None else problem.start
    for variable, value in zip(z, start.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    write_rows(model, z, problem.matrix, problem.row_lower, problem.row_upper)
    write_cones(model, z, problem.cones, smooth)
    _write_ordered_sets(model, z, problem.ordered_sets)
    (cost,) = linear_forms(problem.cost[None], z)
    for i, row in enumerate(row_entries(problem.sparse_hessian())):
        cost += pyo.quicksum(value / (1 + (i == j)) * z[i] * z[j] for j, value in row if j >= i)
    rows = []
    if (nonlinear := problem.nonlinear) is not None:
        term, bodies = nonlinear.evaluate(z, None, lambda f: _FUNCTIONS.get(f) or getattr(pyo, f))
        cost += nonlinear.weight * term if nonlinear.weight else 0
        rows = list(map(between, nonlinear.lower, bodies, nonlinear.upper))
    model.nonlinear = pyo.Constraint(range(len(rows)), rule=lambda _, i: rows[i])
    model.cost = pyo.Objective(expr=cost)
    return model
