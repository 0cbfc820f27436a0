"""One joint chance constraint as a Pyomo block: its rows, its epsilon and its reformulation."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from scipy import sparse

from jcc_pyomo import checks
from jcc_pyomo.chance.components.guard import Guard
from jcc_pyomo.chance.components.rules import excesses
from jcc_pyomo.chance.components.visitor import random_entry
from jcc_pyomo.chance.labels import warn
from jcc_solvers.pyomo_internals import set_param_values


def allocation_param(index: Sequence[Any], **settings: Any) -> Any:
    """A ``row_epsilon``. It may hold NaN, which tools that restore values cannot put in Reals."""
    return pyo.Param(*index, within=pyo.Any, mutable=True, **settings)


class ChanceConstraintData(BlockData):
    """The rows ``lower <= matrix @ terms <= upper``, to hold together with probability 1 - epsilon.

    A line is one row of `matrix`. A rule makes a line of each side of each of its rows.

    Attributes
    ----------
    row_keys : tuple
    key_of_line : ndarray
        For each line, the position of its key in `row_keys`.
    terms : list of Pyomo expressions
    matrix, lower, upper : arrays
    by_rule : bool
        Whether the rows came as inequalities.
    truth : object or None
    """

    row_keys: tuple[Hashable, ...] = ()
    terms: Sequence[Any] = ()
    by_rule = True
    truth: Any = None
    #: True for a key of a `ChanceConstraint` at which the rule gave no row.
    is_skipped = False
    #: True if a program wrote the rows, and knows that some may have nothing random in them.
    is_generated = False
    _warned_of = 0.0
    _was_rewritten = False

    def declare_epsilon(self, epsilon: Any) -> None:
        """Make `epsilon`: a mutable Param for a number, an Expression for the user's Param."""
        if isinstance(epsilon, pyo.NumericValue):
            if pyo.is_potentially_variable(epsilon) or random_entry(epsilon) is not None:
                raise TypeError(f"epsilon must be a number or a Param, got {epsilon}.")
            self.epsilon = pyo.Expression(expr=epsilon)
        else:
            initial = checks.probability("epsilon", epsilon)
            self.epsilon = pyo.Param(initialize=initial, within=pyo.Reals, mutable=True)
        if pyo.value(self.epsilon, exception=False) is not None:
            self.checked_epsilon()

    def checked_epsilon(self) -> float:
        """The allowed violation probability as it is now."""
        value = self.epsilon(exception=False)
        if type(value) is float and 0 < value <= 0.5:
            return value
        value = checks.probability(f"{self.name}.epsilon", value)
        if value > 0.5 and value != self._warned_of:
            self._warned_of = value
            warn(
                f"{self.name} may be violated {100 * value:g}% of the time: epsilon is the "
                f"probability of violation. For rows that hold {100 * value:g}% of the time, give "
                f"epsilon={1 - value:.10g}."
            )
        return value

    def set_row_epsilon(self, allocated: np.ndarray | None) -> None:
        """Show a method's risk allocation by key; NaN if it made none, so that none is stale."""
        values = [np.nan] * len(self.row_keys) if allocated is None else allocated.tolist()
        set_param_values(self.row_epsilon, values, self.row_keys)

    def set_rows(self, rows: Iterable[tuple[Hashable, Any]]) -> None:
        """Take (key, inequality) pairs. Each side becomes a term that must be at most 0."""
        keys: list[Hashable] = []
        terms: list[Any] = []
        key_of_line: list[int] = []
        for key, row in rows:
            if sides := excesses(row, partial(self.row_name, key)):
                terms += sides
                key_of_line += [len(keys)] * len(sides)
                keys.append(key)
        self.row_keys, self.key_of_line = tuple(keys), np.array(key_of_line, dtype=int)
        self.matrix = sparse.eye_array(len(terms), format="csr")
        self.lower, self.upper = np.full(len(terms), -np.inf), np.zeros(len(terms))
        self.set_terms(terms)

    def set_terms(self, terms: list[Any]) -> None:
        """Take the terms, and put them under guard."""
        self.terms = terms
        if self.component("guard") is None:
            self.guard = Guard()
        self.guard.watch(terms)

    def refuse_stale(self, *, solving: bool = True) -> None:
        """Refuse rows that no longer describe the model around them.

        Values can still be validated after a transformation that rewrote only the reformulation.
        """
        self._refuse_transformed(solving=solving)
        self.parent_component().refuse_changed_index()

    def _refuse_transformed(self, *, solving: bool) -> None:
        if self.terms is None:  # what `clone` leaves of an attribute that it cannot copy
            raise ValueError(
                f"Pyomo could not clone the rows of {self.name}, as happens when they hold a "
                "deleted variable. Declare the constraint again."
            )
        guard = self.__dict__.get("guard")
        if guard is None or guard.is_rewritten or (solving and self._reformulation_rewritten()):
            raise ValueError(
                f"A transformation has rewritten the model's constraints, but not the rows of "
                f"{self.name}. Solve the model as it was, or reformulate it first and then give "
                "the transformed model to a plain solver."
            )

    def install_reformulation(self, block: Any) -> None:
        """Let this block of ordinary constraints stand for the rows."""
        self.reformulation = block
        self._written = [(row, row.expr) for row in block.component_data_objects(pyo.Constraint)]
        self.guard.deactivate()

    def discard_reformulation(self) -> None:
        """Remove the ordinary constraints that stood for the rows, if there are any."""
        if "reformulation" not in self.__dict__:
            return
        if any(disjunct.transformation_block is not None for disjunct in self.disjuncts()):
            raise ValueError(
                f"A GDP transformation has copied the rows of {self.name}, and the copies cannot "
                "follow this change. Make it before the transformation."
            )
        self._was_rewritten = self._reformulation_rewritten()
        self.del_component("reformulation")
        self._written = []
        self.guard.activate()

    def _reformulation_rewritten(self) -> bool:
        written = self.__dict__.get("_written", ())
        return self._was_rewritten or any(row.expr is not expr for row, expr in written)

    def disjuncts(self) -> list[Any]:
        """The Disjuncts that the constraint lies in."""
        found, block = [], self.parent_block()
        while block is not None:
            if hasattr(block, "indicator_var") and hasattr(block, "transformation_block"):
                found.append(block)
            block = block.parent_block()
        return found

    def row_name(self, key: Hashable) -> str:
        """A row's name in messages."""
        return self.name if key is None else f"{self.name}[{key!r}]"

    def term_name(self, number: int) -> str:
        """A term's name in messages."""
        if self.by_rule:
            return self.row_name(self.row_keys[self.key_of_line[number]])
        return f"Term {number} of {self.name}"

    def describe_rows(self) -> list[tuple[Hashable, str]]:
        """Each key, with its row as text."""
        if not self.by_rule:
            limits = zip(self.row_keys, self.lower, self.upper, strict=True)
            return [
                (key, f"{low:g} <= matrix[{i}] @ terms <= {high:g}")
                for i, (key, low, high) in enumerate(limits)
            ]
        sides: dict[Hashable, list[str]] = {key: [] for key in self.row_keys}
        for term, position in zip(self.terms, self.key_of_line, strict=True):
            sides[self.row_keys[position]].append(f"{term} <= 0")
        return [(key, " and ".join(texts)) for key, texts in sides.items()]
