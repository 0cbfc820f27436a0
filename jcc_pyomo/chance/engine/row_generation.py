"""How a method's constraints reach the solver: a few at a time, as they turn out to matter."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jcc_pyomo.chance.matrices import assemble
from jcc_solvers import Cone, Extension, Solution

#: Up to this many rows are all given to the solver from the start; more are added in such batches.
BATCH = 64
#: A row with less slack than this many standard deviations is at its limit.
AT_LIMIT = 1e-3
#: A price or an excess below this share of the largest is a solver's rounding.
FELT = 1e-4


class RowGenerator(Protocol):
    """The deterministic stand-in for one joint constraint."""

    def extension(self) -> Extension:
        """The constraints generated so far, over this constraint's weights, then its own aux."""

    def refine(self, w: np.ndarray, aux: np.ndarray) -> bool:
        """Generate constraints that this point violates; False if it violates none."""

    def widen(self) -> bool:
        """Generate something for every row, as the problem is unbounded; False if done before."""

    def held(self, share: ConstraintPart) -> Enforcement:
        """How the rows are held at a point that `refine` has just accepted."""


@dataclass(frozen=True, eq=False)
class ConstraintPart:
    """One joint constraint's part of a solution."""

    w: np.ndarray
    aux: np.ndarray
    row_duals: np.ndarray | None
    cone_duals: np.ndarray | None
    objective: float

    def is_felt(self, force: np.ndarray) -> np.ndarray:
        """Which of these shadow prices are more than a solver's rounding."""
        return force > max(FELT * force.max(initial=0.0), 1e-8 * abs(self.objective), 1e-13)


@dataclass(frozen=True, eq=False)
class Enforcement:
    """How one joint constraint's rows are held at a solution."""

    #: The rows that the solver was given.
    present: np.ndarray
    #: The rows that limit the objective.
    binding: np.ndarray
    #: The cost of one more standard deviation of room on each row, if the solver gives duals.
    shadow_price: np.ndarray | None = None
    #: The standard deviations of room demanded of each row, if that is how they are held.
    multipliers: np.ndarray | None = None
    #: Otherwise, makes the whole restriction with nothing left to generate, for `reformulate`.
    complete: Callable[[], Extension] | None = None


@dataclass(frozen=True, eq=False)
class Point:
    """The answer to one deterministic problem. `shares` and `held` are empty if it has none."""

    solution: Solution
    status: str
    restrictions: Sequence[RowGenerator]
    shares: Sequence[ConstraintPart] = ()
    held: Sequence[Enforcement] = ()

    @property
    def found(self) -> bool:
        """Whether there is a solution."""
        return self.status in ("optimal", "feasible", "inaccurate")

    @property
    def objective(self) -> float:
        """The objective of the solution."""
        return float(self.solution.objective or 0.0)


def join(parts: Sequence[Extension], widths: Sequence[int]) -> Extension | None:
    """One extension over all weights, then all auxiliary variables."""
    if len(parts) <= 1:
        return parts[0] if parts else None
    columns = _columns(parts, widths)
    total = sum(map(len, columns))
    blocks, cones, top = [], [], 0
    for part, width, own in zip(parts, widths, columns, strict=True):
        blocks.append((top, own[0], part.matrix[:, :width]))
        if len(own) > width:
            blocks.append((top, own[width], part.matrix[:, width:]))
        top += part.matrix.shape[0]
        for cone in part.cones:
            head = np.zeros(total)
            head[own] = cone.head
            tail = assemble((cone.tail.shape[0], total), [(0, own[0], cone.tail[:, :width])])
            cones.append(Cone(head, cone.head_offset, tail, cone.tail_offset))

    def stacked(name: str) -> np.ndarray | None:
        values = [getattr(part, name) for part in parts]
        if all(value is None for value in values):
            return None
        sizes = [len(part.aux_lower) for part in parts]
        return np.concatenate(
            [np.zeros(n) if v is None else v for v, n in zip(values, sizes, strict=True)]
        )

    integer = stacked("aux_integer")
    return Extension(
        assemble((top, total), blocks),
        np.concatenate([part.upper for part in parts]),
        cones=cones,
        aux_lower=np.concatenate([part.aux_lower for part in parts]),
        aux_upper=np.concatenate([part.aux_upper for part in parts]),
        aux_integer=None if integer is None else integer.astype(bool),
        aux_cost=stacked("aux_cost"),
    )


def split_solution(
    solution: Solution, parts: Sequence[Extension], widths: Sequence[int]
) -> list[ConstraintPart]:
    """Each joint constraint's part of the solution to the joined extension."""
    weights = _cut(solution.outputs, widths)
    aux = _cut(solution.aux, [len(part.aux_lower) for part in parts])
    row_duals = _cut(solution.row_duals, [len(part.upper) for part in parts])
    cone_duals = _cut(solution.cone_duals, [len(part.cones) for part in parts])
    shares = zip(weights, aux, row_duals, cone_duals, strict=True)
    return [
        ConstraintPart(w, own, rows, cones, solution.objective or 0.0)
        for w, own, rows, cones in shares
    ]


def _cut(values: np.ndarray | None, sizes: Sequence[int]) -> list:
    pieces, start = [], 0
    for size in sizes:
        pieces.append(None if values is None else values[start : start + size])
        start += size
    return pieces


def _columns(parts: Sequence[Extension], widths: Sequence[int]) -> list[np.ndarray]:
    sizes = [len(part.aux_lower) for part in parts]
    weights = _cut(np.arange(sum(widths)), widths)
    aux = _cut(sum(widths) + np.arange(sum(sizes)), sizes)
    return [np.concatenate(pair) for pair in zip(weights, aux, strict=True)]
