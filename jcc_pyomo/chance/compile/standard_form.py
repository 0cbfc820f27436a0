"""Compiles a chance constraint's Pyomo terms into arrays, once, and keeps them current."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from jcc_pyomo.chance.compile.rows import Coefficients, Rows
from jcc_pyomo.chance.components.constraint_data import ChanceConstraintData
from jcc_pyomo.chance.components.random_vector import RandomVector
from jcc_pyomo.chance.components.visitor import EntrySum, NotAffineError, Piece, Splitter
from jcc_pyomo.chance.distributions import Law, combine
from jcc_pyomo.chance.matrices import compact, scale_rows


class StandardForm:
    """The weights w(x) of one constraint, and how its terms are made of them.

    Every term is a sum of pieces ``factor * weight * entry``. Pieces with the same weight and
    entry share a column, and those with a random entry come first.

    Raises
    ------
    NotAffineError
        If a term is not affine in the random entries.
    """

    #: No state equations stand behind these rows.
    system = None
    #: The parameters whose values `rows` reads into its coefficients. Here all are in weights.
    read_parameters = ()

    def __init__(self, constraint: ChanceConstraintData) -> None:
        self.constraint = constraint
        self._splitter = Splitter(keep_sums=True)
        self._terms = constraint.terms
        terms = [self._pieces(number) for number in range(len(constraint.terms))]
        is_fixed = all(piece.entry is None for pieces in terms for piece in pieces)
        if terms and is_fixed and constraint.truth is not None:  # it draws all the model's vectors
            params = constraint.model().component_objects(pyo.Param)
            vectors = [each for each in params if isinstance(each, RandomVector)]
            terms[0] += [Piece(0.0, None, each[each.entry_keys[0]]) for each in vectors]
        distinct = {(id(p.weight), id(p.entry)): p for pieces in terms for p in pieces}
        ordered = sorted(distinct.items(), key=lambda item: item[1].entry is None)
        place = {key: number for number, (key, _) in enumerate(ordered)}
        self.weights = [1.0 if p.weight is None else p.weight for _, p in ordered]

        random = [piece.entry for _, piece in ordered if piece.entry is not None]
        owners = (entry.parent_component() for part in random for entry in _entries(part))
        self.vectors = list({id(vector): vector for vector in owners}.values())
        if not self.vectors:
            raise ValueError(
                f"No row of {constraint.name} holds an entry of a RandomVector. If equations make "
                "its variables follow the outcome, write the entries into those, and declare them "
                "with StateEquations. Rows with nothing random belong in an ordinary Constraint."
            )
        for vector in self.vectors:
            vector.checked_distribution()
        self._entry_keys = [vector.entry_keys for vector in self.vectors]
        self._place_entries(random)

        factors = np.array([p.factor for pieces in terms for p in pieces])
        term_of = np.repeat(np.arange(len(terms)), [len(pieces) for pieces in terms])
        if not np.isfinite(factors).all():
            term = constraint.terms[term_of[~np.isfinite(factors)][0]]
            raise ValueError(f"{constraint.name} holds a NaN or an infinity, in {term}.")
        columns = [place[id(p.weight), id(p.entry)] for pieces in terms for p in pieces]
        summing = sparse.csr_array((factors, (term_of, columns)), (len(terms), len(ordered)))
        self._summing = compact(summing[:, : len(random)]), compact(summing[:, len(random) :])
        self._source: tuple[Any, np.ndarray] | None = None
        self._laws: tuple[list[Law], Law] | None = None

    def _place_entries(self, random: list[Any]) -> None:
        """Give each entry its column among the vectors' entries, and each sum one after those."""
        ends = np.cumsum([len(keys) for keys in self._entry_keys]).tolist()
        starts = dict(zip(map(id, self.vectors), [0, *ends], strict=False))
        self._dimension = ends[-1]

        def column(entry: Any) -> int:
            vector = entry.parent_component()
            return starts[id(vector)] + vector.position(entry)

        sums = {id(part): part for part in random if isinstance(part, EntrySum)}
        after = {key: self._dimension + number for number, key in enumerate(sums)}
        self._column = np.array([after.get(id(part)) or column(part) for part in random])
        factors = np.zeros((len(sums), self._dimension))
        for line, part in zip(factors, sums.values(), strict=True):
            np.add.at(line, [column(entry) for entry in part.entries], part.factors)
        if not np.isfinite(factors).all():
            raise ValueError(f"{self.constraint.name} holds a NaN or an infinity.")
        self._sums = factors if sums else None

    def _pieces(self, number: int) -> list[Piece]:
        try:
            return self._splitter.split(self._terms[number])
        except NotAffineError as error:
            raise NotAffineError(
                f"{self.constraint.term_name(number)} is not affine in the random vector: it holds "
                f"{error}. Only jcc_pyomo.solve and validate take such a row."
            ) from None

    @property
    def named_expressions(self) -> list[tuple[Any, Any]]:
        """The named expressions in the terms, each with the body that was compiled."""
        return self._splitter.named

    def is_current(self) -> bool:
        """Whether the terms and the vectors' keys are still those that were compiled."""
        keys = zip(self.vectors, self._entry_keys, strict=True)
        return (
            self.constraint.terms is self._terms
            and all(vector.present_keys() is then for vector, then in keys)
            and self._splitter.is_current()
        )

    def law(self) -> Law:
        """The joint distribution of the constraint's random vectors."""
        parts = [vector.checked_distribution() for vector in self.vectors]
        if self._laws is None or self._laws[0] != parts:
            self._laws = parts, combine(parts)
        return self._laws[1]

    def rows(self, varying: np.ndarray, law: Law | None = None) -> Rows:
        """The constraint as it stands now. `varying` marks the weights that a solver can move."""
        constraint = self.constraint
        limits = np.column_stack([-constraint.lower, constraint.upper]).ravel()
        sides = np.flatnonzero(np.isfinite(limits))
        source = self._source
        if source is None or source[0] is not constraint.matrix or not _same(source[1], sides):
            self._source = constraint.matrix, sides
            self._coefficients = self._compute(constraint.matrix, sides)
        return Rows(
            name=constraint.name,
            keys=constraint.row_keys,
            key_of_row=constraint.key_of_line[sides // 2],
            epsilon=constraint.checked_epsilon(),
            law=law or self.law(),
            coefficients=self._coefficients,
            limit=limits[sides],
            varying=varying,
        )

    def _compute(self, matrix: Any, sides: np.ndarray) -> Coefficients:
        if not _same(sides, 2 * np.arange(matrix.shape[0]) + 1):
            matrix = scale_rows(matrix[sides // 2], np.where(sides % 2, 1.0, -1.0))
        random, fixed = (compact(matrix @ summing) for summing in self._summing)
        return Coefficients(random, fixed, self._column, self._dimension, self._sums)


def _entries(part: Any) -> Sequence[Any]:
    return part.entries if isinstance(part, EntrySum) else (part,)


def _same(left: np.ndarray, right: np.ndarray) -> bool:
    return len(left) == len(right) and bool((left == right).all())
