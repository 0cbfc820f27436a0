"""Takes the states out of the random part of rows, by the implicit function theorem.

The solver keeps the equations F(y, xi, x) = 0 at the mean of xi, as sparse as they were written,
and so has each row g at the mean. A change dF in the residuals and dg in the row moves it by

    dg - g_y F_y^-1 dF.

Terms of F and g in which decisions multiply a random entry or a state, as a participation factor or
a gain does, stay products of those decisions and the random vector. The result is exact if F and g
are linear in y and xi, and F_y is constant. Otherwise it is a tangent, which a truth moves.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import ExpressionBase
from scipy import sparse

from jcc_pyomo.chance.compile.rows import Coefficients, Rows
from jcc_pyomo.chance.components.constraint_data import ChanceConstraintData
from jcc_pyomo.chance.components.random_vector import is_random
from jcc_pyomo.chance.components.visitor import EntrySum, Piece, Splitter, nodes_in
from jcc_pyomo.chance.distributions import Law
from jcc_pyomo.chance.matrices import compact
from jcc_pyomo.chance.states.jacobian import ROUNDING, Factorisation
from jcc_pyomo.chance.states.system import StateSystem, is_free, residual
from jcc_solvers.repn.formulas import Formulas, leaf_values

#: Multiples of a state, an entry or a sum of them, each with the number of its expression.
Pieces = list[tuple[int, Piece]]


class Elimination:
    """Some state equations, and the chance constraints whose rows depend on their states.

    Attributes
    ----------
    system : StateSystem
        Its outputs are the constraints' terms, and then the `multipliers`.
    is_exact : bool
    multipliers : list of Pyomo expressions
        The decisions in each product of decisions and something random.
    sides, limits : sparse matrix and array
        All the constraints' rows are ``sides @ terms <= limits``.
    forms : list of StateForm
    """

    def __init__(
        self,
        name: str,
        equations: Sequence[ConstraintData],
        states: Sequence[VarData],
        constraints: Sequence[ChanceConstraintData],
    ) -> None:
        terms = [term for constraint in constraints for term in constraint.terms]
        splitter = Splitter(keep_sums=True, states=filter(is_free, states))
        constant, products, is_linear = _sorted(splitter, [*map(residual, equations), *terms])
        self.named_expressions = splitter.named
        distinct = {(id(p.weight), id(p.entry)): p for _, p in products}
        self.multipliers = [piece.weight for piece in distinct.values()]
        self.system = system = StateSystem(name, equations, states, [*terms, *self.multipliers])
        n, lines = len(system.states), len(system.states) + len(terms)
        self._place = {id(each): k for k, each in enumerate((*system.states, *system.entries))}

        column = {key: number for number, key in enumerate(distinct)}
        triplets = [(line, column[id(p.weight), id(p.entry)], p.factor) for line, p in products]
        self._products = _matrix(triplets, (lines, len(distinct)))
        self._multiplied = self._spread([piece.entry for piece in distinct.values()])
        self._parts = [piece.entry for piece in distinct.values()]
        self._constant_lines = _matrix(
            [(line, k, piece.factor) for k, (line, piece) in enumerate(constant)],
            (lines, len(constant)),
        )
        self._constant_parts = self._spread([piece.entry for _, piece in constant])
        self.constants = Formulas(1.0 if p.weight is None else p.weight for _, p in constant)
        # If decisions shape a state's deviation, no other decision may multiply that state.
        self.is_exact = is_linear and not (self._products[:n].nnz and self._multiplied[:, :n].nnz)

        self.forms: list[StateForm] = []
        for constraint in constraints:
            top = self.forms[-1].span.stop if self.forms else 0
            self.forms.append(StateForm(self, constraint, top))
        self.sides = sparse.block_diag([form.sides for form in self.forms], format="csr")
        self.limits = np.concatenate([form.limits for form in self.forms])
        self._numbers: list[float] | None = None
        self.flatten()

    def _spread(self, parts: Sequence[Any]) -> sparse.csr_array:
        """Each state, entry or sum of them, as a line of factors on the states and entries."""
        sums = [part if isinstance(part, EntrySum) else EntrySum((1.0,), (part,)) for part in parts]
        triplets = [
            (line, self._place[id(leaf)], factor)
            for line, each in enumerate(sums)
            for factor, leaf in zip(each.factors, each.entries, strict=True)
        ]
        return _matrix(triplets, (len(parts), len(self._place)))

    def excess(self, outputs: np.ndarray) -> np.ndarray:
        """Each side's excess over its limit, from the system's outputs in each draw."""
        return outputs[:, : self.sides.shape[1]] @ self.sides.T - self.limits

    def flatten(self) -> None:
        """Take the tangent in which nothing is random, which holds the rows at the mean."""
        d, count = len(self.system.entries), len(self.multipliers)
        self._write(sparse.csr_array((len(self.limits), d + count)), sparse.csr_array((count, d)))

    def refresh(self) -> None:
        """Bring an exact elimination up to date with the parameters and the mean."""
        numbers = leaf_values(self.constants.leaves)
        if (key := numbers + self.system.mean().tolist()) != self._numbers:
            weights = sparse.diags_array(np.array(self.constants.evaluate(numbers), dtype=float))
            tangent = self._constant_lines @ weights @ self._constant_parts
            if not np.isfinite(tangent.data).all():
                raise ValueError(f"{self.system.name} or its rows hold a NaN or an infinity.")
            self.eliminate(tangent, np.zeros(len(self.multipliers)))
            self._numbers = key

    def eliminate(self, tangent: sparse.csr_array, multipliers: np.ndarray) -> None:
        """Write the rows for this `StateSystem.tangent`, taken at these `multipliers`."""
        system = self.system
        n, d = len(system.states), len(system.entries)
        tangent = tangent[: self._products.shape[0]]
        factors = Factorisation(tangent[:n, :n])
        factors.refuse_singular(system.name, system.equations, system.states)
        # A cause is an entry, or a product of decisions and something random.
        causes = sparse.hstack([tangent[:, n:], self._products], format="csr")
        moves = -factors.solve_sparse(causes[:n])
        effects = _product(self.sides @ tangent[n:, :n], moves, self.sides @ causes[n:])
        directions = self._multiplied[:, :n] @ moves[:, :d] + self._multiplied[:, n:]
        # The slopes in the entries count each product at its present multiplier already.
        counted = effects[:, d:] @ sparse.diags_array(multipliers)
        slopes = _product(-counted, directions, effects[:, :d])
        self._write(sparse.hstack([slopes, effects[:, d:]], format="csr"), directions)

    def _write(self, effects: sparse.csr_array, directions: sparse.csr_array) -> None:
        """With e = xi - mean, the sides move by ``effects @ [e, multipliers * directions @ e]``."""
        n, d, mean = len(self.system.states), len(self.system.entries), self.system.mean()
        #: The coefficient of each product in each side, and the random factor of each product.
        self.product_effects, self.directions = effects[:, d:], directions
        sums = {id(part): k for k, part in enumerate(self._parts) if not is_random(part)}
        column = {key: d + number for number, key in enumerate(sums)}
        own = [column.get(id(part)) or self._place[id(part)] - n for part in self._parts]
        self._columns = np.array([*range(d), *own])
        self._sums = directions[list(sums.values())].toarray() if sums else None
        self._random, self._offset = effects, effects[:, :d] @ mean
        self._centring = self.product_effects @ sparse.diags_array(-(directions @ mean))
        count = len(self.system.decisions) * (not self.is_exact)
        self.correct(np.zeros((len(self.limits), count)), np.zeros(count))

    def correct(self, slopes: np.ndarray, decisions: np.ndarray) -> None:
        """Add ``slopes @ (x - decisions)`` to the sides, for what the products do not show."""
        fixed = sparse.hstack([self._centring, sparse.csr_array(slopes)], format="csr")
        limits = self.limits + self._offset + slopes @ decisions
        for form in self.forms:
            form.limit = limits[form.span]
            form.coefficients = Coefficients(
                compact(self._random[form.span]),
                compact(sparse.hstack([form.sides, fixed[form.span]], format="csr")),
                self._columns,
                len(self.system.entries),
                self._sums,
            )


class StateForm:
    """What `StandardForm` is, for a constraint whose rows hold states.

    Attributes
    ----------
    span : slice
        Its lines among the elimination's `sides`.
    """

    coefficients: Coefficients
    limit: np.ndarray

    def __init__(
        self, elimination: Elimination, constraint: ChanceConstraintData, top: int
    ) -> None:
        self.elimination, self.constraint = elimination, constraint
        self.system, self.vectors = elimination.system, elimination.system.vectors
        self.named_expressions = elimination.named_expressions
        self.read_parameters = elimination.constants.leaves
        limits = np.column_stack([-constraint.lower, constraint.upper]).ravel()
        finite = np.flatnonzero(np.isfinite(limits))
        signs = sparse.diags_array(np.where(finite % 2, 1.0, -1.0))
        self.sides = signs @ sparse.csr_array(constraint.matrix)[finite // 2]
        self.limits, self.key_of_side = limits[finite], constraint.key_of_line[finite // 2]
        self.span = slice(top, top + len(finite))
        system, multipliers = self.system, elimination.multipliers
        random = [*[1.0] * len(system.entries), *multipliers]
        decisions = [] if elimination.is_exact else system.decisions
        self.weights = [*random, *constraint.terms, *multipliers, *decisions]

    def is_current(self) -> bool:
        """True: a change to the model makes a new elimination, with new forms."""
        return True

    def rows(self, varying: np.ndarray, law: Law | None = None) -> Rows:
        """The constraint as it stands now. `varying` marks the weights that a solver can move."""
        if self.elimination.is_exact:
            self.elimination.refresh()
        return Rows(
            name=self.constraint.name,
            keys=self.constraint.row_keys,
            key_of_row=self.key_of_side,
            epsilon=self.constraint.checked_epsilon(),
            law=law or self.system.law(),
            coefficients=self.coefficients,
            limit=self.limit,
            varying=varying,
            states=len(self.system.states),
        )


def _sorted(splitter: Splitter, expressions: Sequence[Any]) -> tuple[Pieces, Pieces, bool]:
    """The pieces with constant weights, those that decisions multiply, and whether that is all."""
    constant: Pieces = []
    products: Pieces = []
    is_linear = True
    for line, expression in enumerate(expressions):
        for piece in splitter.pieces(expression):
            if isinstance(piece.entry, ExpressionBase):
                is_linear = False
            elif piece.entry is not None:
                varies = any(map(is_free, nodes_in([piece.weight])))
                (products if varies else constant).append((line, piece))
    return constant, products, is_linear


def _matrix(triplets: Sequence[tuple[int, int, float]], shape: tuple[int, int]) -> Any:
    rows, columns, values = np.reshape(triplets, (-1, 3)).T
    return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape)


def _product(left: Any, right: Any, added: Any) -> sparse.csr_array:
    """``left @ right + added``, with no entry where the terms cancel but for rounding."""
    total, sizes = left @ right + added, abs(left) @ abs(right) + abs(added)
    return sparse.csr_array(total.multiply(abs(total) > ROUNDING * sizes))
