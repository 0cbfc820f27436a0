"""A truth: what really happens to a joint constraint's rows, which the model only approximates."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from jcc_pyomo import checks
from jcc_pyomo.risk.certificate import Certificate

#: The most draws in one call of a user's function: what one exception can waste.
_BATCH = 500


@runtime_checkable
class Truth(Protocol):
    """Each row's true excess over its limit, for a decision and a batch of draws.

    The solver optimises the constraint's affine rows. They are tightened until the truth's
    violation probability is epsilon, and the solution is certified against the truth alone.

    A truth may also have these members:

    - ``max_calls``: the most draws that one solve may evaluate;
    - ``relinearize(model, result)``: called after every solve of the model, with or without a
      solution. It may update the rows, and returns True if the model must be solved again.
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


class GuardedTruth:
    """A user's truth during one solve: its answers are checked, and its exceptions become NaN."""

    def __init__(
        self, given: Any, rows: Sequence[Any], vectors: Mapping[str, slice] | None = None
    ) -> None:
        self._truth = given if isinstance(given, Truth) else Simulator(given)
        self._vectors = vectors or {}
        self._keys = list(rows)
        self._rows, self._batch, self.note = len(rows), _BATCH, ""
        self.max_calls = getattr(self._truth, "max_calls", None)
        if self.max_calls is not None:  # one batch may be simulated twice
            self._batch = min(_BATCH, max(self.max_calls // 50, 1))
            self.max_calls -= self._batch

    def relinearize(self, model: Any, result: Any) -> bool:
        """The truth's own, if it has one."""
        hook = getattr(self._truth, "relinearize", None)
        return hook is not None and bool(hook(model, result))

    def excess(self, decision: Any, draws: np.ndarray) -> np.ndarray:
        """After the first exception, draws go one at a time, so that only the faulty ones fail."""
        n = len(draws)
        found, first = np.empty((n, self._rows)), 0
        while first < n:
            part = slice(first, min(first + self._batch, n))
            try:
                answer = self._truth.excess(decision, self._as_given(draws[part].copy()))
            except Exception as error:
                self.note = self.note or f"The simulator raised {error!r}."
                if self._batch > 1:
                    self._batch = 1
                    continue
                answer = np.full((1, self._rows), np.nan)
            found[part], first = self._checked(answer, part.stop - first), part.stop
        return found

    def _as_given(self, draws: np.ndarray) -> Any:
        if len(self._vectors) < 2:
            return draws
        return {name: draws[:, columns] for name, columns in self._vectors.items()}

    def _checked(self, answer: Any, n: int) -> np.ndarray:
        columns = list(getattr(answer, "columns", ()))
        if len(columns) == self._rows and set(columns) == set(self._keys):
            place = {key: number for number, key in enumerate(columns)}
            answer = answer.iloc[:, [place[key] for key in self._keys]]
        if columns and all(dtype.kind in "fiu" for dtype in answer.dtypes):
            answer = answer.astype(float)  # pandas' NA becomes NaN
        array = np.asarray(answer)
        if array.dtype.kind not in "fiu":
            raise TypeError(
                "The truth must return numbers: each row's value less its limit, got "
                f"{array.dtype}. True or False would not say how far a row is from its limit."
            )
        if array.shape != (n, self._rows) and not (self._rows == 1 and array.shape == (n,)):
            raise ValueError(
                f"The truth must return shape ({n}, {self._rows}), a line for each draw and a "
                f"column for each row, got {array.shape}."
            )
        return array.reshape(n, self._rows)
