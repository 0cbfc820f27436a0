"""Any Pyomo model in, one kind of result out.

Examples
--------
>>> import jcc_solvers
>>> solution = jcc_solvers.solve(model, solver="auto")  # doctest: +SKIP
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .backends.clarabel import Clarabel
from .backends.daqp import Daqp
from .backends.highs import Highs
from .backends.ipopt import Ipopt
from .backends.osqp import Osqp
from .backends.scip import Scip
from .extension import Cone, Extension
from .problem import Answer, Problem, Solver
from .registry import available, describe
from .result import Solution, SolverError

if TYPE_CHECKING:
    from .backends.pyomo_solver import PyomoSolver
    from .feasibility import largest_violation
    from .program import Program, solve
    from .writing import attach

__all__ = [
    "Answer",
    "Clarabel",
    "Cone",
    "Daqp",
    "Extension",
    "Highs",
    "Ipopt",
    "Osqp",
    "Problem",
    "Program",
    "PyomoSolver",
    "Scip",
    "Solution",
    "Solver",
    "SolverError",
    "attach",
    "available",
    "describe",
    "largest_violation",
    "solve",
]

# These import Pyomo, which listing the solvers has no need of.
_LAZY = {
    "Program": "program",
    "solve": "program",
    "attach": "writing",
    "largest_violation": "feasibility",
    "PyomoSolver": "backends.pyomo_solver",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = found = getattr(import_module(f".{_LAZY[name]}", __name__), name)
    return found


def __dir__() -> list[str]:
    return __all__
