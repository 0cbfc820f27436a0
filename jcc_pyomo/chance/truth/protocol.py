"""A truth: what really happens to a joint constraint's rows, which the model only approximates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from jcc_pyomo import checks
from jcc_pyomo.risk.certificate import Certificate


@runtime_checkable
class Truth(Protocol):
    """Each row's true excess over its limit, for a decision and a batch of draws.

    The solver optimises the constraint's affine rows. They are tightened until the truth's
    violation probability is epsilon, and the solution is certified against the truth alone.

    A truth may also have these members:

    - ``max_calls``: the most draws that one solve may evaluate;
    - ``relinearize(model, result)``: called after every solve of the model, with or without a
      solution. It may update the rows, and returns True if the model must be solved again. The
      rows' slopes in the decision are then its own business; otherwise they are learned.
    """

    def excess(self, model: Any, draws: np.ndarray) -> np.ndarray:
        """Shape (draws, rows), at the values now in the model. Above 0, or NaN, is a violation."""


@dataclass(frozen=True)
class Simulator:
    """A function of your own as the truth of a joint constraint.

    Parameters
    ----------
    function : callable
        ``function(decision, draws)`` returns each row's excess over its limit, shape
        (draws, rows). The decision is the Pyomo model holding the solution, or for a power flow
        problem the `Dispatch`. A draw that raises or gives NaN is a violation, and is reported.
        Where the rows hold several random vectors, `draws` is a dict by their names.
    max_calls : int, optional
        The most draws to simulate in one solve. Fewer give a wider bound, and so a more cautious
        solution.

    Examples
    --------
    >>> import numpy as np, pyomo.environ as pyo, jcc_pyomo as jcc
    >>> def shortfall(m, draws):  # a tenth of the demand above 10 is lost on the way
    ...     return draws + 0.1 * np.maximum(draws - 10, 0) - m.x.value
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var()
    >>> m.demand = jcc.RandomVector(jcc.Gaussian([10], [[4]]))
    >>> truth = jcc.Simulator(shortfall, max_calls=20_000)
    >>> m.cover = jcc.JointChanceConstraint(
    ...     rule=lambda m: m.x >= m.demand[0], epsilon=0.05, truth=truth
    ... )
    >>> m.cost = pyo.Objective(expr=m.x)
    >>> round(jcc.solve(m).objective, 1)
    13.7
    """

    function: Callable[[Any, np.ndarray], Any]
    max_calls: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                "A truth must be a function of (decision, draws), or an object with "
                f"excess(model, draws), got {self.function!r}."
            )
        if self.max_calls is not None:
            checks.whole_number("max_calls", self.max_calls)

    def excess(self, model: Any, draws: np.ndarray) -> np.ndarray:
        """The function's answer."""
        return self.function(model, draws)


@dataclass(frozen=True, eq=False, kw_only=True)
class TruthCertificate(Certificate):
    """A `Certificate` from draws put through a truth.

    Attributes
    ----------
    violations : int
        The draws that were seen to break some row, or to have no answer. Of the `draws` that the
        model puts far from every limit, the truth may have seen only a sample.
    diverged : int
        The draws that had no answer: they gave NaN or raised.
    lower : float
        A lower bound on the risk, at the same confidence as `upper`.
    """

    violations: int
    diverged: int
    lower: float = field(repr=False)
