"""A Pyomo model compiled once and solved many times."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from time import perf_counter
from typing import Any

import numpy as np

from jcc_solvers import registry
from jcc_solvers.checks.verify import answer_without_variables, checked_answer
from jcc_solvers.extension import Extension
from jcc_solvers.problem import Answer, Problem, Solver
from jcc_solvers.repn.assemble import extend, extension_needs
from jcc_solvers.repn.compiled import CompiledProgram
from jcc_solvers.repn.matrices import sparse
from jcc_solvers.repn.structure import Structure, import_suffixes
from jcc_solvers.result import OptionError, Solution

# Which of two outcomes to report when solvers disagree: the earlier in this list.
_PREFERENCE = ("optimal", "inaccurate", "feasible", "unbounded", "infeasible", "limit", "error")


@dataclass
class _Session:
    """What one solver keeps between solves."""

    memory: dict[Any, Any] = field(default_factory=dict)
    previous: Answer | None = None


class Program:
    """A Pyomo model compiled once, so that solving it again only updates numbers.

    Parameters
    ----------
    model : Pyomo model or block
        Its active constraints and objective are solved. With no objective, any feasible point is
        optimal.
    outputs : iterable of Pyomo expressions or numbers
        The quantities ``w`` that an `Extension` constrains and a `Solution` reports.
    watch : callable, optional
        Called as ``watch(component, expression)`` for each active constraint and objective
        whenever the model is compiled. It can refuse one by raising.
    sos : bool
        Take special ordered sets, which add ``"sos"`` and ``"integer"`` to `needs`. Otherwise
        they are refused.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var()
    >>> m.target = pyo.Param(initialize=1.0, mutable=True)
    >>> m.cost = pyo.Objective(expr=(m.x - m.target) ** 2)
    >>> program = Program(m, outputs=[2 * m.x])
    >>> m.target = 5.0
    >>> program.refresh()
    >>> program.load(program.solve(extension=Extension([[1.0]], [6.0])))  # 2 x <= 6
    >>> round(m.x.value, 6)
    3.0
    """

    def __init__(
        self,
        model: Any,
        outputs: Iterable[Any] = (),
        watch: Callable[[Any, Any], object] | None = None,
        *,
        sos: bool = False,
    ) -> None:
        self._model, self._watch, self._sos = model, watch, sos
        self._by_name: dict[str, Solver] = {}
        self._outputs = [_output(number, output) for number, output in enumerate(outputs)]
        self._compile()

    def _compile(self) -> None:
        structure = Structure(self._model, self._outputs, self._sos)
        compiled = CompiledProgram(structure, self._outputs, self._watch)
        self._compiled, self._snapshot = compiled, compiled.read()
        self._sessions: dict[tuple[type, str], _Session] = {}

    def refresh(self) -> None:
        """Take up every change made to the model, compiling it again if its structure changed."""
        if self._compiled.structure.changed():
            self._compile()
            return
        self._snapshot = self._compiled.read()
        # Warm starts end here, so that a result does not depend on the numbers solved before it.
        for session in self._sessions.values():
            session.previous = None

    @property
    def variables(self) -> list[Any]:
        """The free variables, in the order of `Solution.x`."""
        return self._compiled.variables

    @property
    def outputs(self) -> tuple[Any, ...]:
        """The expressions, or numbers, in the order of `Solution.outputs`."""
        return tuple(self._outputs)

    @property
    def sense(self) -> int:
        """1 to minimise, -1 to maximise."""
        return self._compiled.structure.sense

    @property
    def needs(self) -> frozenset[str]:
        """What the model asks of a solver, in the words of `Solver.capabilities`."""
        return self._snapshot.needs

    @property
    def output_varies(self) -> np.ndarray:
        """For each output, whether it depends on a free variable."""
        return self._compiled.output_varies

    @property
    def outputs_affine(self) -> bool:
        """Whether every output is affine in the free variables."""
        return self._compiled.outputs_affine

    def start_outputs(self) -> np.ndarray:
        """The outputs at the variables' values. A missing value is 0, moved into the bounds."""
        return self._snapshot.output_matrix @ self._start() + self._snapshot.output_offset

    def output_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on each output that follow from the variables' bounds; infinite where none do."""
        lower, upper = self._snapshot.problem.lower, self._snapshot.problem.upper
        if nonlinear := self._compiled.nonlinear_outputs:
            from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

            found = np.array([compute_bounds_on_expr(output) for output in nonlinear], float).T
            count = len(self.variables)
            lower = np.append(lower[:count], np.where(np.isnan(found[0]), -np.inf, found[0]))
            upper = np.append(upper[:count], np.where(np.isnan(found[1]), np.inf, found[1]))
        matrix, offset = sparse(self._snapshot.output_matrix), self._snapshot.output_offset
        rising, falling = matrix.maximum(0), matrix.minimum(0)  # sparse, so no 0 meets an infinity
        return rising @ lower + falling @ upper + offset, rising @ upper + falling @ lower + offset

    def pick(self, solver: Any = "auto", needs: Iterable[str] = frozenset()) -> Solver:
        """The solver that `solve` would try first, given further `needs` of an extension.

        Raises
        ------
        SolverError
            If it is unknown, not installed or unable; the message names the solvers that are able.
        """
        return self._choose(solver, self.needs.union(needs), self._snapshot.problem)[0]

    def solve(
        self,
        solver: Any = "auto",
        extension: Extension | None = None,
        time_limit: float | None = None,
    ) -> Solution:
        """Solve the model as of the last `refresh`, leaving its values alone.

        Parameters
        ----------
        solver : str, Solver or Pyomo solver
            With ``"auto"``, the next able solver takes over when one fails or is inaccurate.
        extension : Extension, optional
            Further constraints, for this solve only.
        time_limit : float, optional
            In seconds.
        """
        began = perf_counter()
        if time_limit is not None and not (isinstance(time_limit, Real) and time_limit >= 0):
            raise ValueError(f"time_limit must be None or seconds >= 0, got {time_limit!r}")
        snapshot, needs = self._snapshot, self.needs
        if extension is None:
            problem, scale, contradiction = copy(snapshot.problem), snapshot.scale, ""
        elif isinstance(extension, Extension):
            extension.check(len(self._outputs))
            problem, scale, contradiction = extend(snapshot, extension)
            needs = extension_needs(needs, extension)
        else:
            raise TypeError(f"extension must be an Extension, got {type(extension).__name__}")
        problem.objective_scale = scale
        solvers = self._choose(solver, needs, problem)
        name = solvers[0].name
        if contradiction := snapshot.contradiction or contradiction:
            answer = Answer("infeasible", message=contradiction)
        elif len(problem.cost) == 0:
            answer = answer_without_variables(problem)
        else:
            deadline = None if time_limit in (None, np.inf) else began + float(time_limit or 0)
            name, answer = self._run(solvers, problem, deadline)
        solution = Solution(answer.status, name, answer.message, iterations=answer.iterations)
        if answer.z is not None:
            self._fill(solution, problem, scale, answer, answer.z)
            if extension is None or extension.aux_cost is None:
                solution.dual_pairs = partial(snapshot.dual_pairs, answer)
        solution.solve_seconds = answer.seconds
        solution.setup_seconds = max(perf_counter() - began - answer.seconds, 0.0)
        return solution

    def load(self, solution: Solution | None) -> None:
        """Write a solution's values, and its duals if the model has a ``dual`` Suffix.

        No stale value is left: other import suffixes are emptied, and without a point every free
        variable is set to None.
        """
        if solution is None or solution.x is None:
            for variable in self.variables:
                if not variable.fixed:
                    variable.set_value(None)
        else:
            for variable, value in zip(solution.variables, solution.x.tolist(), strict=True):
                if not variable.fixed:
                    variable.set_value(value, skip_validation=True)
        for suffix in import_suffixes(self._model):
            suffix.clear()
            if solution is not None and suffix is self._model.component("dual"):
                suffix.update(solution.duals)

    def _choose(self, solver: Any, needs: frozenset[str], problem: Problem) -> list[Solver]:
        if isinstance(solver, str) and solver != "auto":  # Pyomo may check a licence each time.
            if solver not in self._by_name:
                self._by_name[solver] = registry.resolve(solver)
            solver = self._by_name[solver]
        return registry.choose(solver, needs, problem)

    def _run(
        self, solvers: list[Solver], problem: Problem, deadline: float | None
    ) -> tuple[str, Answer]:
        """Try the solvers in turn until one gives an answer that can be relied on."""
        tried: list[tuple[str, Answer]] = []
        refusals: list[str] = []
        for solver in solvers:
            if solver is not solvers[0] and not registry.is_installed(solver):
                continue
            key = type(solver), solver.name
            session = self._sessions.get(key) or self._sessions.setdefault(key, _Session())
            problem.memory, problem.previous = session.memory, session.previous
            if "nonlinear" in solver.capabilities:
                problem.start = self._starting_point(problem)
            left = None if deadline is None else max(deadline - perf_counter(), 0.0)
            try:
                answer = checked_answer(solver, problem, left)
            except OptionError as error:  # With "auto", the options may be meant for the next one.
                refusals.append(str(error))
                continue
            if answer.z is not None:
                session.previous = answer
            tried.append((solver.name, answer))
            # An active-set method can mistake nearly parallel rows for a contradiction.
            doubtful = answer.status == "infeasible" and solver.name == "daqp"
            if answer.status in ("optimal", "infeasible", "unbounded") and not doubtful:
                break
            if deadline is not None and perf_counter() >= deadline:
                break
        if not tried:
            raise OptionError("; ".join(refusals))
        if len(tried) == 1:
            return tried[0]
        name, best = min(tried, key=lambda pair: _PREFERENCE.index(pair[1].status))
        best.seconds = sum(answer.seconds for _, answer in tried)
        best.message = "; ".join(f"{who}: {answer.message}" for who, answer in tried)
        return name, best

    def _start(self) -> np.ndarray:
        problem = self._snapshot.problem
        z = np.clip(0.0, problem.lower, problem.upper)
        for column, variable in enumerate(self.variables):
            if variable.value is not None:
                z[column] = variable.value
        if problem.nonlinear is not None and (defined := problem.nonlinear.defined):
            z[defined] = problem.nonlinear.evaluate(z.tolist())[1][-len(defined) :]
        return z

    def _starting_point(self, problem: Problem) -> np.ndarray:
        width, previous = self._compiled.width, problem.previous
        z = np.zeros(len(problem.cost))
        z[:width] = self._start() if previous is None or previous.z is None else previous.z[:width]
        return np.clip(np.nan_to_num(z), problem.lower, problem.upper)

    def _fill(
        self, solution: Solution, problem: Problem, scale: float, answer: Answer, z: np.ndarray
    ) -> None:
        snapshot, width = self._snapshot, self._compiled.width
        solution.variables = self.variables
        solution.objective = problem.objective(z) / scale + 0.0
        solution.x, solution.aux = z[: len(self.variables)].copy(), z[width:].copy()
        solution.outputs = snapshot.output_matrix @ z[:width] + snapshot.output_offset
        if answer.row_duals is not None:
            duals = answer.row_duals[problem.model_rows :]
            solution.row_duals = np.maximum(duals, 0.0) / abs(scale)
            solution.cone_duals = duals[:0]
        if problem.cones:
            solution.cone_duals = None
            if answer.cone_duals is not None:
                duals = answer.cone_duals[len(snapshot.problem.cones) :]
                solution.cone_duals = np.maximum(duals, 0.0) / abs(scale)

    def __repr__(self) -> str:
        return (
            f"Program(variables={len(self.variables)}, outputs={len(self._outputs)}, "
            f"needs={sorted(self.needs)})"
        )


def _output(number: int, output: Any) -> Any:
    if isinstance(output, Real):
        return float(output)
    if not (hasattr(output, "is_numeric_type") and output.is_numeric_type()):
        raise TypeError(
            f"outputs[{number}] must be a number or a scalar Pyomo expression, "
            f"got {type(output).__name__}"
        )
    return output


def solve(
    model: Any,
    solver: Any = "auto",
    time_limit: float | None = None,
    *,
    options: Mapping[str, Any] | None = None,
    tee: bool = False,
) -> Solution:
    """Solve a Pyomo model once and load the result into it.

    Parameters
    ----------
    model : Pyomo model or block
        What to solve.
    solver : str, Solver or Pyomo solver
        A name from `available`, the name of any Pyomo solver, or an object.
    time_limit : float, optional
        In seconds.
    options : mapping, optional
        The solver's own options. With ``"auto"``, a solver that refuses them is passed over; or
        give them by solver, as in ``{"highs": {"mip_rel_gap": 0.01}}``.
    tee : bool
        Print the solver's log.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(2, 5))
    >>> m.cost = pyo.Objective(expr=3 * m.x)
    >>> solve(m).objective, m.x.value
    (6.0, 2.0)
    """
    began = perf_counter()
    program = Program(model, sos=True)
    compiling = perf_counter() - began
    solution = program.solve(registry.configured(solver, options, tee), time_limit=time_limit)
    solution.setup_seconds += compiling
    program.load(solution)
    return solution
