"""Ipopt in this process, through CasADi.

Only the nonlinear part is differentiated, once for each compiled model. All other numbers, the
extension's rows included, reach Ipopt as parameters of a thin function around those derivatives.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np

from jcc_solvers.extension import APEX_MARGIN
from jcc_solvers.problem import Answer, Nonlinear, Problem
from jcc_solvers.repn.matrices import Matrix, dense, empty_rows, sparse, stack, widen
from jcc_solvers.result import OptionError, SolverError

_STATUSES = {
    "Solve_Succeeded": "optimal",
    "Feasible_Point_Found": "optimal",
    "Solved_To_Acceptable_Level": "inaccurate",
    "Search_Direction_Becomes_Too_Small": "inaccurate",
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "unbounded",
    "Maximum_Iterations_Exceeded": "limit",
    "Maximum_CpuTime_Exceeded": "limit",
    "Maximum_WallTime_Exceeded": "limit",
}
_RENAMED = {"abs": "fabs", "pow": "power", "if": "if_else"}
_KEPT = 8  # functions and solvers of each kind that stay alive for one model


def solve_in_process(problem: Problem, options: dict[str, Any], time_limit: float | None) -> Answer:
    """Solve the problem with these Ipopt options."""
    called = perf_counter()
    lifted, nonlinear = _Lifted(problem), problem.nonlinear
    width = len(lifted.start)
    rows, hessian = _Entries(lifted.matrix), _Entries(widen(problem.sparse_hessian(), width))
    rows.pad(lifted.first_extension_row)
    model = _kept(problem, "model", nonlinear and nonlinear.formulas, lambda: _model(nonlinear))
    cones = _kept(problem, "cones", lifted.sizes, lambda: _cones(lifted.sizes))
    if time_limit is not None:  # Rounded down to few values, since each needs a solver of its own.
        left = max(time_limit - (perf_counter() - called), 0)  # derivatives can take seconds
        options = options | {"max_wall_time": 1.1 ** math.floor(math.log(left + 1e-6, 1.1))}
    key = model, cones, rows.pattern(), hessian.pattern(), repr(options)
    solver = _kept(problem, "solver", key, lambda: _solver(model, cones, rows, hessian, options))

    spare, count = np.ones(rows.height - len(lifted.lower)), len(lifted.sizes)
    lower = [lifted.lower, -spare, np.full(count, -np.inf)]
    upper = [lifted.upper, spare, np.zeros(count)]
    parameters = [np.pad(problem.cost, (0, width - len(problem.cost))), hessian.values, rows.values]
    if nonlinear is not None:
        lower.append(nonlinear.lower)
        upper.append(nonlinear.upper)
        parameters.append(np.array([nonlinear.weight, *nonlinear.parameters]))
    began = perf_counter()
    found = solver(
        x0=lifted.start.tolist(),
        p=np.concatenate(parameters).tolist(),
        lbx=lifted.z_lower.tolist(),
        ubx=lifted.z_upper.tolist(),
        lbg=np.concatenate(lower).tolist(),
        ubg=np.concatenate(upper).tolist(),
    )
    seconds = perf_counter() - began
    stats, duals = solver.stats(), np.array(found["lam_g"].elements())
    message = stats["return_status"]
    if message in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
        raise KeyboardInterrupt  # CasADi turns Ctrl-C into these.
    if message == "Invalid_Option":
        raise OptionError(f"ipopt refuses one of these options: {options}")
    return Answer(
        _STATUSES.get(message, "error"),
        np.array(found["x"].elements()[: len(problem.cost)]),
        duals[lifted.row_places],
        duals[lifted.head_places],
        duals[rows.height + count :],
        stats.get("iter_count", 0),
        seconds,
        message.replace("_", " ").lower(),
    )


def _kept(problem: Problem, kind: str, key: Any, build: Callable[[], Any]) -> Any:
    store = problem.memory.setdefault(kind, {})
    store[key] = found = store.pop(key) if key in store else build()
    if len(store) > _KEPT:
        del store[next(iter(store))]
    return found


class _Lifted:
    """The linear rows and bounds once each cone's head and tail are variables of their own.

    The extension's rows come last, so that more of them can be added.
    """

    def __init__(self, problem: Problem) -> None:
        size, first = len(problem.cost), problem.model_rows
        start = np.zeros(size) if problem.start is None else problem.start
        starts: list[Any] = [start]
        links, offsets, sizes, flat = [], [], [], []
        for cone in problem.cones:
            flat.append(bool(empty_rows(cone.tail).all()))
            if not flat[-1]:
                tail = cone.tail @ start + cone.tail_offset
                links += [-cone.head[None], -cone.tail]
                offsets += [[cone.head_offset], cone.tail_offset]
                starts += [[1.01 * max(cone.sides(start)) + 0.01], tail]
                sizes.append(1 + len(tail))
        self.sizes, self.start = tuple(sizes), np.concatenate(starts)
        added, width = sum(sizes), len(self.start)
        heads = np.cumsum([0, *sizes])[:-1]
        self.z_lower = np.concatenate([problem.lower, np.full(added, -np.inf)])
        self.z_upper = np.concatenate([problem.upper, np.full(added, np.inf)])
        self.z_lower[size + heads] = 0.0

        blocks = []
        if sizes:
            identity = sparse((np.ones(added), (np.arange(added), np.arange(added))))
            blocks.append(stack([stack(links), identity], axis=1))
        # A cone with a constant tail is a linear row, and would have no interior as a cone.
        planes = [cone for cone, is_flat in zip(problem.cones, flat, strict=True) if is_flat]
        blocks += [widen(-cone.head[None], width) for cone in planes]
        margins = [cone.head_offset - np.linalg.norm(cone.tail_offset) for cone in planes]
        self.matrix = stack([*blocks, widen(problem.matrix, width)])
        self.lower = np.concatenate([*offsets, np.full(len(planes), -np.inf), problem.row_lower])
        self.upper = np.concatenate([*offsets, margins, problem.row_upper])
        idle = empty_rows(self.matrix) & (self.lower <= 1e-7) & (self.upper >= -1e-7)
        self.lower[idle], self.upper[idle] = -1.0, 1.0

        self.row_places = slice(added + len(planes), len(self.lower))
        self.first_extension_row = added + len(planes) + first
        self.head_places = np.zeros(len(flat), int)
        self.head_places[np.flatnonzero(flat)] = added + np.arange(len(planes))
        self.head_places[np.flatnonzero(np.logical_not(flat))] = heads


class _Entries:
    """A matrix in compressed rows, whose values become parameters."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix
        compressed = sparse(matrix).sorted_indices()
        self.height, self.width = matrix.shape
        self.starts, self.columns = compressed.indptr, compressed.indices
        self.values = compressed.data

    def pad(self, first: int) -> None:
        """Give the rows from `first` on one pattern and a round count, if that wastes little.

        Most extensions then fit a solver that already exists.
        """
        kept, count = self.starts[first], self.height - first
        used = np.unique(self.columns[kept:])
        rows = max(8, 1 << (count - 1).bit_length())
        if not len(used) or rows * len(used) > max(4 * (len(self.values) - kept), 512):
            return
        block = np.zeros((rows, len(used)))
        block[:count] = dense(self._matrix[first:][:, used])
        self.height = first + rows
        self.starts = np.append(self.starts[:first], kept + len(used) * np.arange(rows + 1))
        self.columns = np.append(self.columns[:kept], np.tile(used, rows))
        self.values = np.append(self.values[:kept], block)

    def pattern(self) -> tuple[int, bytes, bytes]:
        """What two matrices share if one solver serves both."""
        return self.width, self.starts.tobytes(), self.columns.tobytes()

    def symbol(self) -> tuple[Any, Any]:
        """A vector of parameters, and the matrix that it fills."""
        values = ca.MX.sym("values", len(self.values))
        pattern = ca.Sparsity(self.width, self.height, self.starts.tolist(), self.columns.tolist())
        return values, ca.MX(pattern, values).T


class _Smooth:
    """An objective term and rows in some of the variables, with their derivatives."""

    def __init__(self, z: Any, parameters: Any, term: Any, rows: Any) -> None:
        self.width, self.parameters, self.rows = z.numel(), parameters.numel(), rows.numel()
        weight, duals = ca.SX.sym("weight"), ca.SX.sym("duals", self.rows)
        lagrangian = weight * term + ca.dot(duals, rows)
        given = [z, parameters]
        self.values = ca.Function("values", given, [term, rows])
        self.gradient = ca.Function("gradient", given, [ca.gradient(term, z)])
        self.jacobian = ca.Function("row_slopes", given, [ca.jacobian(rows, z)])
        curvature = ca.triu(ca.hessian(lagrangian, z)[0])
        self.hessian = ca.Function("curvature", [*given, weight, duals], [curvature])


def symbols(name: str) -> Callable[..., Any]:
    """CasADi's function of this name, as `Formulas.evaluate` asks for it."""
    if name == "external":
        raise SolverError(
            "an ExternalFunction needs an Ipopt executable: run `idaes get-extensions`, "
            "or pass Ipopt(executable=...)"
        )
    if name in ("max", "min"):
        return lambda *values: getattr(ca, f"m{name}")(ca.vertcat(*values))
    return getattr(ca, _RENAMED.get(name, name))


def _model(nonlinear: Nonlinear | None) -> _Smooth | None:
    if nonlinear is None:
        return None
    z = ca.SX.sym("z", max([*nonlinear.columns, *nonlinear.defined], default=0) + 1)
    parameters = ca.SX.sym("parameters", 1 + len(nonlinear.parameters))
    weight, *given = ca.vertsplit(parameters)
    term, rows = nonlinear.evaluate(ca.vertsplit(z), given, symbols)
    term = ca.if_else(weight, weight * term, 0)  # An objective that is switched off may be NaN.
    return _Smooth(z, parameters, term, ca.vertcat(ca.SX(0, 1), *rows))


def _cones(sizes: tuple[int, ...]) -> _Smooth | None:
    if not sizes:
        return None
    parts = [ca.SX.sym("cone", size) for size in sizes]
    sides = [(ca.sumsqr(part[1:]), part[0] + APEX_MARGIN) for part in parts]
    rows = [squares / head - head for squares, head in sides]
    return _Smooth(ca.vertcat(*parts), ca.SX(0, 1), ca.SX(0), ca.vertcat(*rows))


def _solver(
    model: _Smooth | None,
    cones: _Smooth | None,
    rows: _Entries,
    hessian: _Entries,
    options: dict[str, Any],
) -> Any:
    width = rows.width
    z, cost, weight = ca.MX.sym("z", width), ca.MX.sym("cost", width), ca.MX.sym("weight")
    (row_values, matrix), (hessian_values, square) = rows.symbol(), hessian.symbol()
    square = ca.vertcat(square, ca.MX(width - hessian.height, width))
    parameters, duals = [cost, hessian_values, row_values], [ca.MX.sym("duals", rows.height)]
    objective, gradient = ca.dot(cost + 0.5 * square @ z, z), cost + square @ z
    bodies, jacobians, curvature = [matrix @ z], [matrix], weight * ca.triu(square)
    for part in (cones, model):
        if part is None:
            continue
        before = width - part.width if part is cones else 0
        after = width - part.width - before
        parameters.append(ca.MX.sym("parameters", part.parameters))
        duals.append(ca.MX.sym("duals", part.rows))
        given = z[before : before + part.width], parameters[-1]
        term, body = part.values(*given)
        objective += term
        bodies.append(body)
        gradient += ca.vertcat(ca.MX(before, 1), part.gradient(*given), ca.MX(after, 1))
        sides = ca.MX(part.rows, before), ca.MX(part.rows, after)
        jacobians.append(ca.horzcat(sides[0], part.jacobian(*given), sides[1]))
        block = part.hessian(*given, weight, duals[-1])
        curvature += ca.diagcat(ca.MX(before, before), block, ca.MX(after, after))

    p, g = ca.vertcat(*parameters), ca.densify(ca.vertcat(*bodies))
    settings = {
        "grad_f": ca.Function("grad_f", [z, p], [objective, ca.densify(gradient)]),
        "jac_g": ca.Function("jac_g", [z, p], [g, ca.vertcat(*jacobians)]),
        "hess_lag": ca.Function("hess_lag", [z, p, weight, ca.vertcat(*duals)], [curvature]),
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
        "show_eval_warnings": False,
        "inputs_check": False,
        "ipopt": {"option_file_name": ""} | options,
    }
    try:
        return ca.nlpsol("solver", "ipopt", {"x": z, "p": p, "f": objective, "g": g}, settings)
    except RuntimeError as error:
        raise OptionError(f"ipopt cannot start: {str(error).splitlines()[-1]}") from None
