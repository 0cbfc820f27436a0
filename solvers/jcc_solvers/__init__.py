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
from .extension import Cone, Extension
from .problem import Answer, Problem, Solver
from .registry import available, describe
from .result import Solution, SolverError

if TYPE_CHECKING:
    from .program import Program, solve
    from .writing import attach

__all__ = [
    "Answer",
    "Clarabel",
    "Cone",
    "Daqp",
    "Extension",
    "Highs",
    "Problem",
    "Program",
    "Solution",
    "Solver",
    "SolverError",
    "attach",
    "available",
    "describe",
    "solve",
]

# These import Pyomo, which listing the solvers has no need of.
_LAZY = {"Program": "program", "solve": "program", "attach": "writing"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = found = getattr(import_module(f".{_LAZY[name]}", __name__), name)
    return found


def __dir__() -> list[str]:
    return __all__
