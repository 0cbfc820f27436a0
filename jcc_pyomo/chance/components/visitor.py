"""Splits a Pyomo expression into the coefficients of its random entries."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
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
    errors are then G pieces, not G times d. The `states` count as entries.
    """

    def __init__(self, *, keep_sums: bool = False, states: Iterable[Any] = ()) -> None:
        ids = set(map(id, states))
        self._is_entry = (lambda node: id(node) in ids or is_random(node)) if ids else is_random
        self._visitor = LinearVisitor(self._is_entry, regroup=self._grouped if keep_sums else None)
        self._sums: dict[tuple[Any, ...], EntrySum] = {}

    @property
    def named(self) -> list[tuple[Any, Any]]:
        """The named expressions that were split, each with the body that it had."""
        return self._visitor.named

    def is_current(self) -> bool:
        """Whether every named expression still has the body it had when it was split."""
        return all(named.expr is body for named, body in self.named)

    def pieces(self, node: Any) -> list[Piece]:
        """The pieces that add up to `node`. What is not affine takes the place of an entry."""
        return list(map(Piece._make, self._visitor.terms(node)))

    def split(self, node: Any) -> list[Piece]:
        """The pieces of an expression that must be affine."""
        pieces = self.pieces(node)
        for _, _, part in pieces:
            if isinstance(part, ExpressionBase):
                raise NotAffineError(_shortened(str(part)))
        return pieces

    def _grouped(self, terms: list[Term]) -> list[Term]:
        """The terms, with those that are a number times an entry as one."""
        plain: list[Term] = []
        others: list[Term] = []
        for term in terms:
            (plain if term[1] is None and self._is_entry(term[2]) else others).append(term)
        # A plain total is kept however short: a row with no other random term then needs no cone.
        is_total = len(plain) > 1 and len({abs(factor) for factor, _, _ in plain}) == 1
        if len(plain) < _LONG_SUM and not is_total:
            return terms
        factors, _, entries = zip(*plain, strict=True)
        total = self._sums.setdefault((factors, *map(id, entries)), EntrySum(factors, entries))
        return [(1.0, None, total), *others]


def random_entry(expression: Any) -> Any:
    """Some random entry in the expression, or None."""
    return next(filter(is_random, nodes_in([expression])), None)


def nodes_in(expressions: Iterable[Any]) -> Iterator[Any]:
    """The variables, parameters and named expressions in the expressions, each once."""
    pending, seen = list(expressions), {}
    while pending:
        node = pending.pop()
        if type(node) in native_types or id(node) in seen:
            continue
        seen[id(node)] = node
        if is_expression := node.is_expression_type():
            pending.extend(node.args)
        if not is_expression or node.is_named_expression_type():
            yield node


def _shortened(text: str) -> str:
    return text if len(text) <= 120 else text[:117] + "..."
