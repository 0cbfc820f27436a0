"""Splits a Pyomo expression into the coefficients of its random entries."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import ExpressionBase

from jcc_pyomo.chance.components.random_vector import is_random
from jcc_solvers.repn.linear_visitor import LinearVisitor, Term

#: A shorter sum is multiplied out: its few pieces cost less than keeping it factored.
_LONG_SUM = 8


@dataclass(frozen=True, eq=False)
class EntrySum:
    """``sum(factors[k] * entries[k])``, in the place of a piece's entry. An entry may repeat."""

    factors: tuple[float, ...]
    entries: tuple[Any, ...]


class Piece(NamedTuple):
    """``factor * weight * entry``. A weight or an entry of None stands for 1."""

    factor: float
    weight: Any
    entry: Any


class NotAffineError(ValueError):
    """An expression is not affine in its random entries."""


class Splitter:
    """Writes expressions as sums of pieces, and notes the named expressions it looks into.

    With `keep_sums`, a total or a long sum of entries that a variable multiplies stays one
    `EntrySum`, and equal sums are the same object. G participation factors times the total of d
    errors are then G pieces, not G times d.
    """

    def __init__(self, *, keep_sums: bool = False) -> None:
        self._visitor = LinearVisitor(is_random, regroup=self._grouped if keep_sums else None)
        self._sums: dict[tuple[Any, ...], EntrySum] = {}

    @property
    def named(self) -> list[tuple[Any, Any]]:
        """The named expressions that were split, each with the body that it had."""
        return self._visitor.named

    def is_current(self) -> bool:
        """Whether every named expression still has the body it had when it was split."""
        return all(named.expr is body for named, body in self.named)

    def split(self, node: Any) -> list[Piece]:
        """The pieces that add up to `node`."""
        terms = self._visitor.terms(node)
        for _, _, part in terms:
            if isinstance(part, ExpressionBase):
                raise NotAffineError(_shortened(str(part)))
        return list(map(Piece._make, terms))

    def _grouped(self, terms: list[Term]) -> list[Term]:
        """The terms, with those that are a number times an entry as one."""
        plain: list[Term] = []
        others: list[Term] = []
        for term in terms:
            (plain if term[1] is None and is_random(term[2]) else others).append(term)
        # A plain total is kept however short: a row with no other random term then needs no cone.
        is_total = len(plain) > 1 and len({abs(factor) for factor, _, _ in plain}) == 1
        if len(plain) < _LONG_SUM and not is_total:
            return terms
        factors, _, entries = zip(*plain, strict=True)
        total = self._sums.setdefault((factors, *map(id, entries)), EntrySum(factors, entries))
        return [(1.0, None, total), *others]


def random_entry(expression: Any) -> Any:
    """Some random entry in the expression, or None."""
    pending, seen = [expression], set()
    while pending:
        node = pending.pop()
        if type(node) in native_types:
            continue
        if not node.is_expression_type():
            if is_random(node):
                return node
        elif id(node) not in seen:
            seen.add(id(node))
            pending.extend(node.args)
    return None


def _shortened(text: str) -> str:
    return text if len(text) <= 120 else text[:117] + "..."
