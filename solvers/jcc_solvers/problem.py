"""The contract between a program and a solver: a Problem in, an Answer out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from jcc_solvers.extension import Cone
from jcc_solvers.repn.matrices import Matrix, sparse

if TYPE_CHECKING:
    from jcc_solvers.repn.formulas import Formulas, Library

CAPABILITIES = ("quadratic", "cones", "nonlinear", "integer", "nonconvex", "aux")


@dataclass(frozen=True, eq=False)
class OrderedSet:
    """A special ordered set: at most `level` members are nonzero, and those are neighbours."""

    level: int
    columns: list[int]  # for each member in order its place in z, or -1 if it is fixed
    fixed: list[float]  # the values of the fixed members

    def members(self, z: Sequence[Any], constant: Callable[[float], Any] = float) -> list[Any]:
        """The members, as entries of `z` or as what `constant` makes of a fixed value."""
        fixed = map(constant, self.fixed)
        return [next(fixed) if column < 0 else z[column] for column in self.columns]

    def violation(self, z: Sequence[float]) -> float:
        """The largest member outside the run of `level` neighbours that leaves the least."""
        sizes = np.abs([0.0, *self.members(z), 0.0])
        before, after = np.maximum.accumulate(sizes), np.maximum.accumulate(sizes[::-1])[::-1]
        outside = np.maximum(before[: -self.level - 1], after[self.level + 1 :])
        return float(outside.min()) if len(outside) else 0.0


@dataclass(frozen=True, eq=False, repr=False)
class Nonlinear:
    """The part of a problem that is neither linear, quadratic nor conic.

    With ``term, rows = evaluate(z)``, the objective gains ``weight * term``, and
    ``lower <= rows <= upper`` must hold.
    """

    formulas: Formulas
    columns: list[int]  # for each leaf of the formulas its place in z, or -1 for a parameter
    defined: range  # the last rows define these entries of z: the nonlinear outputs
    parameters: list[float]
    lower: np.ndarray
    upper: np.ndarray
    weight: float

    def evaluate(
        self,
        z: Sequence[Any],
        parameters: Sequence[Any] | None = None,
        library: Library | None = None,
    ) -> tuple[Any, list[Any]]:
        """The objective term and the rows, on numbers or on the symbols of another `library`."""
        given = iter(self.parameters if parameters is None else parameters)
        leaves = [next(given) if column < 0 else z[column] for column in self.columns]
        term, *rows = self.formulas.evaluate(leaves, *([library] if library else []))
        for row, column in enumerate(self.defined, len(rows) - len(self.defined)):
            rows[row] = rows[row] - z[column]
        return term, rows


@dataclass(eq=False, repr=False, slots=True)
class Answer:
    """What a solver says about a `Problem`. The program checks it before believing it.

    Attributes
    ----------
    status : str
        One of the words of `Solution.status`. Say ``"unbounded"`` also for "infeasible or
        unbounded": the program tells the two apart.
    z : ndarray or None
        The point. On ``"limit"`` give the last one, if any: it is used if it is feasible.
    row_duals, nonlinear_duals : ndarray or None
        Positive where the upper side binds and negative where the lower side does.
    cone_duals : ndarray or None
        The multiplier of each cone's head.
    seconds : float
        Time in the solver's own algorithm. The rest of the call counts as set-up.
    gap : float
        How far the objective may be from the optimum because of an absolute tolerance. If that is
        much beside the objective, the problem is solved once more with the objective magnified.
    state : object
        Anything that helps to warm-start the next solve; see `Problem.previous`.
    exact : bool
        The method met the conditions of optimality whatever the scale of the costs, so the
        program need not check them.
    cone_gradient : ndarray or None
        The cones' part of the gradient of the Lagrangian, which lets the program check them too.
    """

    status: str
    z: np.ndarray | None = None
    row_duals: np.ndarray | None = None
    cone_duals: np.ndarray | None = None
    nonlinear_duals: np.ndarray | None = None
    iterations: int = 0
    seconds: float = 0.0
    message: str = ""
    state: Any = None
    gap: float = 0.0
    exact: bool = False
    cone_gradient: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"Answer(status={self.status!r}, message={self.message!r})"


@dataclass(eq=False, repr=False, slots=True)
class Problem:
    """A model and its extension as arrays, which a solver must not change.

    Minimise ``z @ hessian @ z / 2 + cost @ z + offset`` subject to ``lower <= z <= upper``,
    ``row_lower <= matrix @ z <= row_upper``, the cones, and the nonlinear part. The objective
    comes scaled to order one. Missing bounds are infinite.

    Attributes
    ----------
    hessian : None, ndarray or sparse matrix
        None for a linear objective, one-dimensional if it is diagonal. See `sparse_hessian`.
    definite : bool
        Whether the Hessian is positive definite.
    matrix : ndarray or sparse matrix
        The first `model_rows` rows come from the model and the others from the extension.
    integer : ndarray of bool, or None if all variables are continuous
        Which variables are whole numbers.
    cones : sequence of Cone
        The second-order cones.
    nonlinear : Nonlinear or None
        The nonlinear part.
    start : ndarray or None
        A starting point, given to solvers that declare ``"nonlinear"``.
    previous : Answer or None
        This solver's last answer with a point since the program was refreshed.
    memory : dict
        The solver's own store. It lasts as long as the model's structure does.
    ordered_sets : sequence of OrderedSet
        The special ordered sets.
    objective_scale : float
        This objective is the model's times that number, which is negative for a maximum.
    """

    cost: np.ndarray
    hessian: Matrix | None
    offset: float
    definite: bool
    lower: np.ndarray
    upper: np.ndarray
    matrix: Matrix
    row_lower: np.ndarray
    row_upper: np.ndarray
    model_rows: int
    integer: np.ndarray | None = None
    cones: Sequence[Cone] = ()
    nonlinear: Nonlinear | None = None
    start: np.ndarray | None = None
    previous: Answer | None = None
    memory: dict[Any, Any] = field(default_factory=dict)
    ordered_sets: Sequence[OrderedSet] = ()
    objective_scale: float = 1.0

    @property
    def is_discrete(self) -> bool:
        """Whether it has integer variables or special ordered sets."""
        return self.integer is not None or bool(self.ordered_sets)

    def sparse_hessian(self) -> Matrix:
        """The whole symmetric Hessian in compressed rows, whatever form it is held in."""
        size = len(self.cost)
        if self.hessian is not None and self.hessian.ndim == 2:
            return sparse(self.hessian)
        diagonal = np.zeros(size) if self.hessian is None else self.hessian
        places = np.flatnonzero(diagonal)
        return sparse((diagonal[places], (places, places)), (size, size))

    def gradient(self, z: np.ndarray) -> np.ndarray:
        """The gradient at `z` of the objective's linear and quadratic terms."""
        if self.hessian is None:
            return self.cost
        return self.cost + (self.hessian * z if self.hessian.ndim == 1 else self.hessian @ z)

    def objective(self, z: np.ndarray) -> float:
        """The objective at `z`."""
        total = float(self.gradient(0.5 * z) @ z) + self.offset
        if self.nonlinear is not None and self.nonlinear.weight:
            total += self.nonlinear.weight * self.nonlinear.evaluate(z.tolist())[0]
        return total

    def __repr__(self) -> str:
        return (
            f"Problem(variables={len(self.cost)}, rows={len(self.row_upper)}, "
            f"cones={len(self.cones)}, nonlinear={self.nonlinear is not None})"
        )


@runtime_checkable
class Solver(Protocol):
    """What a solver must offer. `jcc_solvers.testing.check_solver` tests an implementation.

    Attributes
    ----------
    name : str
        Shown in results and messages.
    capabilities : frozenset of str
        What it takes beyond a linear program: ``"quadratic"`` (convex objective), ``"cones"``,
        ``"nonlinear"``, ``"integer"``, ``"nonconvex"`` (quadratic objective) and ``"aux"``
        (extensions with variables of their own). A solver that cannot take some of these together
        also defines ``accepts(needs) -> bool``. One that takes integers and also special ordered
        sets has the attribute ``takes_sos = True``.
    """

    @property
    def name(self) -> str: ...

    @property
    def capabilities(self) -> frozenset[str]: ...

    def version(self) -> str | None:
        """The version of the underlying solver, or None if it is not installed."""

    def solve(self, problem: Problem, time_limit: float | None) -> Answer:
        """Solve the problem, printing nothing and stopping after about `time_limit` seconds."""
