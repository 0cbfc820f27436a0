"""Linear, quadratic and conic parts of Pyomo expressions, with coefficients left symbolic."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as nodes
from pyomo.repn import generate_standard_repn

from .convexity import Squares
from .extension import Cone
from .formulas import Formulas, leaf_values
from .matrices import Matrix, from_entries


class Coefficients:
    """Every number of a model in one vector. Those that depend on parameters are re-evaluated."""

    def __init__(self) -> None:
        self._entries: list[Any] = []
        self._owners: list[Any] = []
        self._is_bound: list[bool] = []
        self.owner: Any = None  # the component, or output number, to blame for what is added next

    def add(self, entries: Sequence[Any], *, bound: bool = False) -> slice:
        """Append numbers or fixed expressions, and return their place. Bounds may be infinite."""
        self._entries += entries
        self._owners += [self.owner] * len(entries)
        self._is_bound += [bound] * len(entries)
        return slice(len(self._entries) - len(entries), len(self._entries))

    def close(self) -> None:
        """Prepare for `read` once everything is added."""
        plain = [entry.__class__ in native_numeric_types for entry in self._entries]
        self._symbolic = np.flatnonzero(np.logical_not(plain))
        self._formulas = Formulas(self._entries[place] for place in self._symbolic)
        pairs = zip(self._entries, plain, strict=True)
        self._values = np.array([entry if known else 0.0 for entry, known in pairs], dtype=float)
        self._largest = np.where(self._is_bound, np.inf, np.finfo(float).max)
        self._leaves: list[float] | None = None

    def read(self) -> np.ndarray:
        """The present numbers: the same array as last time if no parameter has changed."""
        leaves = leaf_values(self._formulas.leaves)
        if leaves != self._leaves:
            values = self._values.copy()
            values[self._symbolic] = self._formulas.evaluate(leaves)
            valid = abs(values) <= self._largest
            if not valid.all():
                place = int(valid.argmin())
                owner = self._owners[place]
                name = f"output {owner}" if isinstance(owner, int) else repr(owner.name)
                raise ValueError(
                    f"the coefficients of {name} must be finite, but {self._entries[place]} "
                    f"is {values[place]}"
                )
            self._values, self._leaves = values, leaves
        return self._values


class Reader:
    """Takes expressions apart into places in one vector of `coefficients`."""

    def __init__(self, variables: Sequence[Any], branches: bool) -> None:
        self.coefficients = Coefficients()
        self.column = {id(variable): column for column, variable in enumerate(variables)}
        self._branches = branches

    def expand(self, expression: Any, *, quadratic: bool) -> Any:
        """Pyomo's standard representation, valid for all values of the parameters."""
        repn = generate_standard_repn(expression, compute_values=False, quadratic=quadratic)
        if self._branches:
            # Pyomo takes an Expr_if on a fixed variable for a constant, whatever its branches.
            parts = (repn.constant, *repn.linear_coefs, *repn.quadratic_coefs)
            if any(not v.fixed for part in parts for v in nodes.identify_variables(part)):
                repn = generate_standard_repn(0)
                repn.nonlinear_expr = expression
        return repn

    def columns(self, variables: Sequence[Any]) -> list[int]:
        """The place of each variable."""
        return [self.column[id(variable)] for variable in variables]


class AffineRows:
    """The affine parts of several expressions, as the rows of one matrix."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._entries: list[tuple[int, int, int]] = []
        self._constants: list[int] = []

    def add(self, repn: Any) -> None:
        """Append a row."""
        places = self._reader.coefficients.add([repn.constant, *repn.linear_coefs])
        columns = enumerate(self._reader.columns(repn.linear_vars), places.start + 1)
        self._entries += [(place, len(self._constants), column) for place, column in columns]
        self._constants.append(places.start)

    def add_column(self, column: int) -> None:
        """Append a row that picks one column."""
        places = self._reader.coefficients.add([0.0, 1.0])
        self._entries.append((places.start + 1, len(self._constants), column))
        self._constants.append(places.start)

    def close(self, width: int) -> None:
        """Prepare for `read` once every row is added."""
        self._places, self.rows, self._columns = np.array(self._entries, int).reshape(-1, 3).T
        self._constant_places = np.array(self._constants, int)
        self._shape = len(self._constants), width

    def read(self, values: np.ndarray) -> tuple[Matrix, np.ndarray]:
        """The matrix and the constants."""
        matrix = from_entries(values[self._places], self.rows, self._columns, self._shape)
        return matrix, values[self._constant_places]


class Quadratic:
    """A polynomial of degree two at most."""

    def __init__(self, reader: Reader, repn: Any) -> None:
        self._constant = reader.coefficients.add([repn.constant]).start
        self._linear = reader.coefficients.add(repn.linear_coefs)
        self._products = reader.coefficients.add(repn.quadratic_coefs)
        self._columns = np.array(reader.columns(repn.linear_vars), int)
        pairs = [reader.columns(pair) for pair in repn.quadratic_vars]
        self._left, self._right = np.array(pairs, int).reshape(-1, 2).T
        self._diagonal = bool((self._left == self._right).all())
        self.support = np.unique(np.concatenate([self._columns, self._left, self._right]))

    def read(self, values: np.ndarray, width: int) -> tuple[Matrix | None, np.ndarray, float]:
        """The Hessian (None if zero, one-dimensional if diagonal), gradient at 0 and constant."""
        linear = np.zeros(width)
        linear[self._columns] = values[self._linear]
        products = values[self._products]
        hessian: Matrix | None
        if not products.any():
            hessian = None
        elif self._diagonal:
            hessian = np.zeros(width)
            hessian[self._left] = 2 * products
        else:
            half = from_entries(products, self._left, self._right, (width, width))
            hessian = half + half.T
        return hessian, linear, float(values[self._constant])

    def squares(self, values: np.ndarray, sign: float = 1.0) -> Squares:
        """``sign`` times the polynomial as a sum of squares, in the variables of `support`."""
        size, local = len(self.support), self.support.searchsorted
        half, linear = np.zeros((size, size)), np.zeros(size)
        half[local(self._left), local(self._right)] = sign * values[self._products] / 2
        linear[local(self._columns)] = sign * values[self._linear]
        return Squares.of(half + half.T, linear, sign * values[self._constant])


class ConeCandidate:
    """An inequality that is a cone for some values of the parameters and bounds.

    It is ``outer <= 0`` for a quadratic `outer`, or ``factor * sqrt(inner) + outer <= 0`` for a
    quadratic `inner` and an affine `outer`. `side` is -1 if the model says ``>=``.
    """

    def __init__(
        self, reader: Reader, side: float, outer: Any, root: tuple[Any, Any] | None
    ) -> None:
        self.side = side
        self.squared = root is None
        self._outer = Quadratic(reader, outer)
        if root is not None:
            self._factor = reader.coefficients.add([root[0]]).start
            self._inner = Quadratic(reader, root[1])

    @classmethod
    def find(cls, reader: Reader, lower: Any, body: Any, upper: Any) -> ConeCandidate | None:
        """The candidate in a constraint, if it has one of the two shapes."""
        if (lower is None) == (upper is None):
            return None
        side, bound = (1.0, upper) if lower is None else (-1.0, lower)
        outer = reader.expand(body, quadratic=True)
        outer.constant = outer.constant - bound
        if outer.nonlinear_expr is None:
            return cls(reader, side, outer, None)
        root = None if outer.quadratic_vars else _scaled_root(outer.nonlinear_expr)
        if root is None:
            return None
        inner = reader.expand(root[1], quadratic=True)
        return cls(reader, side, outer, (root[0], inner)) if inner.nonlinear_expr is None else None

    def read(self, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Cone | None:
        """The cone, or None if the constraint is not one at these numbers."""
        width = len(lower)
        if self.squared:
            support = self._outer.support
            parts = self._outer.squares(values, self.side).as_cone(lower[support], upper[support])
            if parts is None:
                return None
            head = np.zeros(width)
            head[support], head_offset, rows, offsets = parts
        else:
            support, factor = self._inner.support, self.side * values[self._factor]
            squares = self._inner.squares(values)
            norm = squares.as_norm()
            if factor < 0 or norm is None or (squares.signs < 0).any():
                return None
            _, linear, constant = self._outer.read(values, width)
            head, head_offset = -self.side * linear, -self.side * constant
            rows, offsets = factor * norm[0], factor * norm[1]
        row, column = rows.nonzero()
        tail = from_entries(rows[row, column], row, support[column], (len(rows), width))
        return Cone(head, head_offset, tail, offsets)


def _scaled_root(node: Any) -> tuple[Any, Any] | None:
    """(factor, inner) if the expression is a fixed factor times the square root of inner."""
    factor: Any = 1.0
    while node.is_expression_type():
        arguments = node.args
        fixed = [each.__class__ in native_numeric_types or each.is_fixed() for each in arguments]
        if node.is_named_expression_type():
            node = arguments[0]
        elif isinstance(node, nodes.NegationExpression):
            factor, node = -factor, arguments[0]
        elif isinstance(node, nodes.ProductExpression) and sum(fixed) == 1:
            factor, node = factor * arguments[fixed.index(True)], arguments[fixed.index(False)]
        elif isinstance(node, nodes.DivisionExpression) and fixed == [False, True]:
            factor, node = factor / arguments[1], arguments[0]
        elif isinstance(node, nodes.PowExpression):
            is_root = arguments[1].__class__ in native_numeric_types and arguments[1] == 0.5
            return (factor, arguments[0]) if is_root else None
        elif isinstance(node, nodes.UnaryFunctionExpression) and node.getname() == "sqrt":
            return factor, arguments[0]
        else:
            break
    return None
