"""One solve of one model: the services that every method builds on."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jcc_pyomo import deadline
from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.distributions import Discrete, Moments
from jcc_pyomo.chance.engine.budget import Budget
from jcc_pyomo.chance.engine.row_generation import (
    AT_LIMIT,
    FELT,
    Point,
    RowGenerator,
    join,
    split_solution,
)
from jcc_pyomo.chance.engine.tightening import Tightening
from jcc_pyomo.chance.matrices import assemble, entries
from jcc_pyomo.risk.sampling import Estimate, Sampling
from jcc_pyomo.risk.tails import NORMAL
from jcc_solvers import Extension, Program, Solution, SolverError

#: The purposes that draws serve. Each has its own stream, so none sees another's draws.
TUNING, CERTIFYING, VALIDATING = range(3)

_MAX_ROUNDS = 1000
#: Beyond this many entries in all cones together, cuts are faster with any solver.
_CONE_ENTRIES = 1_000_000
#: Beyond this many variables, warm simplex solves with cuts beat an interior-point solver.
#: Beyond as many auxiliary ones it is the other way round: they start cold, and take a pivot each.
_SIMPLEX_VARIABLES = 500
#: How far to follow an unbounded relaxation in search of a row that it violates.
_FAR = 1e7
#: Safety factors follow the solution for so many solves, and then only rise, which must end.
_FOLLOWING, _TIGHTENING = 3, 9
#: The standard deviations by which a safety factor may then be too large.
_SLACK = 0.01
#: Each certificate takes this share of what is left of 1 - confidence. Most searches need three.
_CERTIFICATE_SHARE = 1 / 3


class ChanceProblem:
    """A model and its joint chance constraints, as a method sees them.

    Attributes
    ----------
    constraints : list of Rows
        The joint constraints. Each has ``name``, ``epsilon``, ``law`` and a length.
    seed : int
    confidence, precision : float
        As given to `solve`.
    budget : Budget
        The time that is left, and the part of 1 - confidence that certificates have not spent.
    memory : dict
        Shared by the solves of one loop on slightly changed rows. A method may keep a warm start
        in it, under its own name.
    draft : bool
        Whether all rows only stand in for truths, which the caller certifies. A method may then
        leave out its bound, and give tuning estimates in place of a certificate.
    """

    def __init__(
        self,
        program: Program,
        constraints: Sequence[Rows],
        *,
        solver: Any,
        needs: frozenset[str],
        seed: int,
        confidence: float,
        precision: float,
        budget: Budget,
        active: Mapping[str, Iterable[Hashable]] | None,
        memory: dict[str, Any] | None = None,
        draft: bool = False,
    ) -> None:
        self.program, self.constraints, self.solver = program, list(constraints), solver
        self.seed, self.confidence, self.precision = seed, confidence, precision
        self.memory, self.draft = {} if memory is None else memory, draft
        self.budget = budget
        self.proposed = _proposals(self.constraints, {} if active is None else active)
        self.iterations, self.setup_seconds, self.solve_seconds = 0, 0.0, 0.0
        self.solver_iterations = self._attempts = 0
        self._widths = [rows.width for rows in self.constraints]
        self._picked = program.pick(solver, needs)
        if "integer" in program.needs:  # where the pad would cost a whole unit
            self.allow_ties()

    def allow_ties(self) -> bool:
        """Let rows lie exactly on the points of a law made of points. False if nothing changes."""
        padded = [rows for rows in self.constraints if rows.pad and rows.law.tail is None]
        self.constraints = [
            replace(rows, pad=0.0) if rows in padded else rows for rows in self.constraints
        ]
        return bool(padded)

    def with_epsilon(self, number: int, epsilon: float) -> ChanceProblem:
        """A new solve, within the same time limit, in which one constraint has another epsilon."""
        other = copy.copy(self)
        other.constraints = list(self.constraints)
        other.constraints[number] = replace(self.constraints[number], epsilon=epsilon)
        # Its answer is only advice, so its certificates spend nothing of this solve's.
        vars(other).update(memory={}, _attempts=0, budget=Budget(confidence=self.confidence))
        return other

    def binds(self, point: Point) -> np.ndarray:
        """For each constraint, whether more risk may pay. With integers it may despite slack."""
        integer = "integer" in self.program.needs
        return np.array([integer or held.binding.any() for held in point.held])

    @property
    def out_of_time(self) -> bool:
        """Whether the time limit has passed. Work in hand may go on until the deadline."""
        return self.budget.out_of_time

    def weights_of(self, number: int, outputs: np.ndarray) -> np.ndarray:
        """One constraint's part of an array with an entry for each of the program's outputs."""
        first = sum(self._widths[:number])
        return outputs[first : first + self._widths[number]]

    def cost(self, point: Point) -> float:
        """The objective, with the sign that makes lower better."""
        return self.program.sense * point.objective

    def sampling(self, number: int, *stream: int) -> Sampling:
        """The settings for draws on one stream, for the constraint with this number."""
        epsilon = self.constraints[number].epsilon
        return Sampling((self.seed, *stream, number), epsilon, self.confidence, self.precision)

    def certify(self, point: Point) -> list[Estimate]:
        """Estimate each joint risk on draws that nothing has seen.

        A call that needs draws spends a part of 1 - confidence from the budget, so the bounds of
        all the points tried are true together.
        """
        pairs = list(zip(self.constraints, point.shares, strict=True))
        integrated = [rows.integrated_risk(share.w) for rows, share in pairs]
        drawn = any(
            found is None and not isinstance(rows.law, Discrete | Moments)
            for rows, found in zip(self.constraints, integrated, strict=True)
        )
        confidence = self.budget.spend(_CERTIFICATE_SHARE) if drawn else self.confidence
        attempt, self._attempts = self._attempts, self._attempts + 1
        estimates = []
        for number, (rows, share) in enumerate(pairs):
            sampling = replace(self.sampling(number, CERTIFYING, attempt), confidence=confidence)
            estimates.append(integrated[number] or rows.risk(share.w, sampling))
        return estimates

    def held_out_risk(self, point: Point, number: int, confidence: float) -> Estimate:
        """The risk of one constraint on its held-out samples."""
        sampling = replace(self.sampling(number, CERTIFYING), confidence=confidence)
        return self.constraints[number].risk(point.shares[number].w, sampling)

    def hold(self, row_epsilon: Sequence[ArrayLike], *, spread: str = "exact") -> Point:
        """Solve the model with P(A_i) <= epsilon_i for every row.

        `row_epsilon` has a number, or one for each row, for each of `constraints`.
        """
        return self.hold_with(self.tightenings(spread), row_epsilon)

    def tightenings(
        self, spread: str = "exact", *, cones: bool = True, of: Sequence[Rows] | None = None
    ) -> list[Tightening]:
        """A restriction for each constraint, which holds its rows at their means until aimed.

        `of` replaces the constraints, by the same rows under other distributions.
        """
        start, found = self.program.start_outputs(), []
        costly = "nonlinear" in self.program.needs  # so that fewer, larger rounds are better
        for rows, first in zip(of or self.constraints, self.proposed, strict=True):
            if first is None and costly and len(rows) * rows.width <= _CONE_ENTRIES / 10:
                first = np.arange(len(rows))
            found.append(
                Tightening(
                    rows,
                    np.zeros(len(rows)),
                    cones=cones and spread == "exact" and self._prefers_cones(rows),
                    spread=spread,
                    first=first,
                    start=start[: rows.width],
                )
            )
            start = start[rows.width :]
        return found

    def _prefers_cones(self, rows: Rows) -> bool:
        able = "cones" in self._picked.capabilities
        # Cuts close in fast on a quadratic cost, and slowly on a linear one.
        if not able and (self.solver != "auto" or "quadratic" in self.program.needs):
            return False
        used, dimension = rows.coefficients.squared > 0, rows.law.dimension
        free = used @ (1.0 * rows.varying[: used.shape[1]])
        # All cones once they are compressed, and the widest one before that.
        size = free @ np.minimum(free + 1, dimension) + used.sum(axis=1).max(initial=0) * dimension
        if size > _CONE_ENTRIES or not rows.is_conic.any():
            return False
        if able or len(self.program.variables) > _SIMPLEX_VARIABLES:
            return able
        try:
            self.program.pick("auto", frozenset({"cones"}))
        except SolverError:
            return False
        return True

    def hold_with(
        self, tightenings: Sequence[Tightening], row_epsilon: Sequence[ArrayLike]
    ) -> Point:
        """`hold`, reusing the cuts in `tightenings`."""
        targets = [
            np.full(len(tightening.rows), target, dtype=float)
            for tightening, target in zip(tightenings, row_epsilon, strict=True)
        ]
        for tightening, target in zip(tightenings, targets, strict=True):
            if len(target) and not 0 < target.min() <= target.max() < 1:
                raise ValueError(
                    f"Every row_epsilon of {tightening.rows.name} must be strictly between 0 and "
                    f"1, got values from {target.min():g} to {target.max():g}."
                )
            tightening.aim(_multipliers(tightening, tightening.anchor, target, NORMAL.isf(target)))
        # These rows' tails depend on the solution, so their safety factors follow it.
        shaped = [
            number
            for number, each in enumerate(tightenings)
            if each.rows.law.tail is None and each.rows.variance_varies.any()
        ]
        point = self.solve(tightenings)
        for attempt in range(_FOLLOWING + _TIGHTENING if shaped else 0):
            if not point.found:
                break
            settled = True
            for number in shaped:
                tightening = tightenings[number]
                k = _multipliers(tightening, point.shares[number].w, targets[number], tightening.k)
                if attempt >= _FOLLOWING:
                    k = np.where(
                        k > tightening.k, k + AT_LIMIT * 2 ** (attempt - _FOLLOWING), tightening.k
                    )
                settled &= bool(np.all((k <= tightening.k + 1e-7) & (k >= tightening.k - _SLACK)))
                tightening.aim(k)
            if settled:
                break
            point = self.solve(tightenings)
        return point

    def solve(self, restrictions: Sequence[RowGenerator]) -> Point:
        """Solve the model under one restriction for each constraint, refining until none objects.

        Raises `OutOfTime` at the deadline.
        """
        for _ in range(_MAX_ROUNDS):
            parts = [restriction.extension() for restriction in restrictions]
            extension = join(parts, self._widths)
            solution = found = self._call(extension)
            if solution.status == "unbounded" and extension is not None:
                if any([restriction.widen() for restriction in restrictions]):  # noqa: C419
                    continue
                found = self._call(self._boxed(extension))
            if not found.has_point:
                return Point(solution, solution.status, restrictions)
            shares = split_solution(found, parts, self._widths)
            pairs = list(zip(restrictions, shares, strict=True))
            if not any([each.refine(share.w, share.aux) for each, share in pairs]):  # noqa: C419
                if found is not solution:
                    return Point(solution, solution.status, restrictions)
                held = [each.held(share) for each, share in pairs]
                return Point(solution, solution.status, restrictions, shares, held)
        return Point(solution, "limit", restrictions)

    def solve_free(self) -> Point:
        """Solve the model without its chance constraints."""
        parts = [Extension(np.zeros((0, width)), np.zeros(0)) for width in self._widths]
        solution = self._call(join(parts, self._widths))
        shares = split_solution(solution, parts, self._widths) if solution.has_point else ()
        return Point(solution, solution.status, (), shares)

    def _call(self, extension: Extension | None) -> Solution:
        """One run of the solver, which ends by the deadline."""
        deadline.check()
        left = deadline.seconds_left()
        integer = "integer" in self.program.needs or (
            extension is not None and extension.aux_integer is not None
        )
        # Branch and bound would take all the time for its proof, and leave none to certify.
        if integer and (limit := max(self.budget.seconds_left, left / 3)) < left:
            solution = self._call_once(extension, limit)
            if solution.status != "limit":
                return solution
        solution = self._call_once(extension, deadline.seconds_left())
        if solution.status == "limit":
            deadline.check()
        return solution

    def _call_once(self, extension: Extension | None, seconds: float) -> Solution:
        limit = max(seconds, 0.0) if math.isfinite(seconds) else None
        solution = None
        if extension and self._prefers_interior_point(extension):
            solution = self.program.solve("clarabel", extension, time_limit=limit)
        if solution is None or solution.status not in ("optimal", "infeasible", "limit"):
            solution = self.program.solve(self.solver, extension, time_limit=limit)
        self.iterations += 1
        self.solver_iterations += solution.iterations
        self.setup_seconds += solution.setup_seconds
        self.solve_seconds += solution.solve_seconds
        return solution

    def _prefers_interior_point(self, extension: Extension) -> bool:
        linear = not self.program.needs and extension.aux_integer is None
        many = len(extension.aux_lower) > max(_SIMPLEX_VARIABLES, len(self.program.variables))
        return linear and many and type(self.solver) is str and self.solver == "auto"

    def _boxed(self, extension: Extension) -> Extension:
        index = np.flatnonzero(self.program.output_varies)
        n, (top, width) = len(index), extension.matrix.shape
        box = entries((n, width), np.arange(n), index, 1.0)
        blocks = [(0, 0, extension.matrix), (top, 0, box), (top + n, 0, -box)]
        upper = np.concatenate([extension.upper, np.full(2 * n, _FAR)])
        return replace(extension, matrix=assemble((top + 2 * n, width), blocks), upper=upper)

    def blame(self, tightenings: Sequence[Tightening]) -> dict[str, list[Hashable]]:
        """The rows that cannot be held: those broken where the total excess is least.

        Empty if the model is infeasible even without them. The restrictions are used up.
        """
        elastic = [tightening.make_elastic() for tightening in tightenings]
        parts = [tightening.extension() for tightening in tightenings]
        if not any(map(len, elastic)):
            return {}
        solution = self._call(join(parts, self._widths))
        if not solution.has_point:
            return {}
        shares = split_solution(solution, parts, self._widths)
        least = max(1e-7, *(FELT * share.aux.max(initial=0.0) for share in shares))
        return {
            rows.name: rows.keys_where(index[share.aux > least])
            for rows, index, share in zip(self.constraints, elastic, shares, strict=True)
            if (share.aux > least).any()
        }


def _multipliers(
    tightening: Tightening, w: np.ndarray, target: np.ndarray, otherwise: np.ndarray
) -> np.ndarray:
    k = tightening.rows.multipliers(w, target)
    return np.where(np.isnan(k), otherwise, k)


def _proposals(
    constraints: Sequence[Rows], active: Mapping[str, Iterable[Hashable]]
) -> list[np.ndarray | None]:
    """For each constraint, the rows proposed as active, or None if nothing was said."""
    names = [rows.name for rows in constraints]
    if not isinstance(active, Mapping):
        raise TypeError(f"active must map names among {names} to row keys, got {active!r}.")
    if unknown := [name for name in active if name not in names]:
        raise ValueError(f"active names {unknown[0]!r}, but the chance constraints are {names}.")
    proposed: list[np.ndarray | None] = []
    for rows in constraints:
        if rows.name not in active:
            proposed.append(None)
            continue
        position: dict[Hashable, int] = {str(key): number for number, key in enumerate(rows.keys)}
        position |= {key: number for number, key in enumerate(rows.keys)}
        chosen = np.zeros(len(rows.keys), dtype=bool)
        for key in active[rows.name]:
            if isinstance(key, bool | np.bool_) or key not in position:
                raise ValueError(
                    f"active[{rows.name!r}] must list keys of its rows, such as "
                    f"{rows.keys[0]!r}, got {key!r}."
                )
            chosen[position[key]] = True
        proposed.append(np.flatnonzero(chosen[rows.key_of_row]))
    return proposed
