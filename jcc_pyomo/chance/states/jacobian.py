"""The Jacobian of state equations in their states: its factors, and who is at fault if singular."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from jcc_pyomo import deadline
from jcc_pyomo.chance.components.visitor import nodes_in
from jcc_pyomo.display import listed

#: An entry this small, beside the largest of its vector or the terms of its sum, is rounding.
ROUNDING = 1e-14
#: A scaled matrix whose inverse is larger than this leaves too few digits to tell from singular.
_SINGULAR = 1e11
#: The columns that are dense at one time.
_COLUMNS = 256


class Factorisation:
    """A sparse LU factorisation that does not depend on the units of equations and states.

    A singular matrix is perturbed by rounding, so that its solutions are huge and not an error.
    """

    def __init__(self, matrix: Any) -> None:
        scaled = sparse.csc_array(matrix, copy=True)
        size = scaled.shape[0]
        rows, columns = scaled.indices, np.repeat(np.arange(size), np.diff(scaled.indptr))
        self._row_scale = _equilibrate(scaled.data, rows, size)
        self._column_scale = _equilibrate(scaled.data, columns, size)
        try:
            self._lu = splu(scaled)
        except RuntimeError:
            self._lu = splu(scaled + sparse.diags_array(ROUNDING * self._generic(), format="csc"))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The x with ``matrix @ x = right``, for each line of `right`."""
        return self._lu.solve((right * self._row_scale).T).T * self._column_scale

    def solve_transposed(self, right: np.ndarray) -> np.ndarray:
        """The x with ``x @ matrix = right``."""
        return self._lu.solve(right * self._column_scale, "T") * self._row_scale

    def solve_sparse(self, right: Any) -> sparse.csr_array:
        """The matrix X with ``matrix @ X = right``, which is never dense as a whole."""
        right, parts = sparse.csc_array(sparse.diags_array(self._row_scale) @ right), []
        for start in range(0, right.shape[1], _COLUMNS):
            deadline.check()
            part = self._lu.solve(right[:, start : start + _COLUMNS].toarray())
            part[np.abs(part) < ROUNDING * np.abs(part).max(axis=0)] = 0
            parts.append(sparse.csc_array(part * self._column_scale[:, None]))
        return sparse.csr_array(sparse.hstack(parts))

    def is_singular(self) -> bool:
        """Whether the solution for a generic right side is huge."""
        return not np.abs(self._lu.solve(self._generic())).max() < _SINGULAR

    def refuse_singular(self, name: str, equations: Sequence[Any], states: Sequence[Any]) -> None:
        """Name the states in a null vector, and the equations in one of the transpose.

        Solving for a generic right side gives those vectors, as in inverse iteration.
        """
        if not self.is_singular():
            return
        right, left = (np.abs(self._lu.solve(self._generic(), side)) for side in "NT")
        free, dependent = (np.flatnonzero(~(each < 1e-6 * each.max())) for each in (right, left))
        raise ValueError(
            f"The equations of {name} are singular: they do not determine {_names(states, free)}, "
            f"as {_names(equations, dependent)} are not independent in the states. Fix a "
            "reference, such as one angle, and leave out an equation that the others imply. If "
            "they are singular only at the present values, give the variables better ones."
        )

    def _generic(self) -> np.ndarray:
        return np.random.default_rng(0).uniform(1, 2, len(self._row_scale))


def _equilibrate(values: np.ndarray, lines: np.ndarray, size: int) -> np.ndarray:
    """Bring each line's largest value near 1, in place. Returns the factors: powers of 2."""
    largest = np.zeros(size)
    np.maximum.at(largest, lines, np.abs(values))
    factors = np.ldexp(1.0, -np.frexp(largest)[1])
    values *= factors[lines]
    return factors


def refuse_not_square(
    name: str, incidence: sparse.coo_array, equations: Sequence[Any], states: Sequence[Any]
) -> None:
    """Refuse equations that cannot be matched one to one with states that they hold."""
    if states and len(equations) == len(states) == structural_rank(incidence.tocsr()):
        return
    faults = []
    if states or equations:
        from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn

        rows, columns = dulmage_mendelsohn(sparse.coo_matrix(incidence))
        if columns.unmatched:
            faults.append(
                f"Too few equations ({_names(equations, rows.underconstrained)}) determine "
                f"{_names(states, columns.unmatched + columns.underconstrained)}: add "
                f"{len(columns.unmatched)}, or fix or leave out as many of these states."
            )
        if rows.unmatched:
            surplus, declared = rows.unmatched + rows.overconstrained, set(map(id, states))
            others = listed(
                node.name
                for node in nodes_in(equations[k].expr for k in surplus)
                if node.is_variable_type() and not node.fixed and id(node) not in declared
            )
            faults.append(
                f"Too few states ({_names(states, columns.overconstrained)}) are in "
                f"{_names(equations, surplus)}: add {len(rows.unmatched)}, or leave out as many of "
                f"these equations. Their other free variables are: {others or 'none'}."
            )
    raise ValueError(
        f"{name} needs one active equation for each free state, and has {len(equations)} for "
        f"{len(states)}. {' '.join(faults)}".strip()
    )


def _names(components: Sequence[Any], chosen: Any) -> str:
    return listed((components[k].name for k in chosen), most=12) or "none"
