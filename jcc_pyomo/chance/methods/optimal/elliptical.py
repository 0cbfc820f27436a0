"""Risk allocation by cutting planes, for laws whose standardised rows all have one tail."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from jcc_pyomo.chance.distributions.covariance import colour, width
from jcc_pyomo.chance.engine.chance_problem import TUNING, ChanceProblem
from jcc_pyomo.chance.engine.row_generation import ConstraintPart, Enforcement
from jcc_pyomo.chance.engine.tightening import LimitShift, Tightening
from jcc_pyomo.chance.matrices import Matrix
from jcc_pyomo.chance.methods.optimal.allocation import LOOSE
from jcc_pyomo.chance.methods.optimal.master import Master
from jcc_pyomo.risk.quadrature import equal_rows, exact_slopes, probes
from jcc_pyomo.risk.tails import NormalTail, StudentTail
from jcc_pyomo.risk.union import Slopes, union_slopes
from jcc_solvers import Extension

#: In a constraint with more rows than this, rows far from their limits are left out of the cuts.
_FEW_ROWS = 128
#: The accepted distance from the boundary, as a share of the rows' margins.
TOLERANCE = 0.004
#: The accepted change in the standard deviations since they were linearised.
_DRIFT = 0.02
#: The draws for each row's exposure, and the most for all rows together.
_DRAWS_PER_ROW, _MOST_DRAWS = 128, 20_000
#: Within this ratio of epsilon, the joint risk is close to its tangent.
NEAR = 1.15
#: Rows whose directions differ by less than this, a solver's accuracy, share a safety factor.
_PARALLEL = 1e-5


@dataclass(frozen=True, eq=False)
class _View:
    """One solution: every row's group, and the nearest row of each group near its limit."""

    w: np.ndarray
    group: np.ndarray
    index: np.ndarray
    z: np.ndarray
    directions: Matrix
    slopes: Slopes | None = None

    def by_row(self, values: np.ndarray, otherwise: float) -> np.ndarray:
        """Give each row the value of its group, from one value for each row in `index`."""
        by_group = np.full(len(self.group), otherwise)
        by_group[self.group[self.index]] = values
        return by_group[self.group]


class EllipticalAllocation:
    """Teaches a `Master` about the joint risk, one solution at a time.

    Attributes
    ----------
    master : Master
    hazard : float
        The fall in joint risk if every row had one more standard deviation of margin.
    is_modelled : bool
        Whether the master has a cut for each group that binds. Its next solution then has about
        the risk that it plans.
    certifiable : float
        About the share of epsilon that a certificate will allow, at which the master aims.
    """

    def __init__(self, problem: ChanceProblem, number: int, tightening: Tightening) -> None:
        self.number, self.tightening, self.rows = number, tightening, tightening.rows
        self._sampling, self._draft = problem.sampling(number, TUNING), problem.draft
        tail, stated = self.rows.law.tail, problem.constraints[number].law
        assert tail is not None
        self.master = Master(tightening, tail)
        # A solution that is safe under the stated distribution has at most this risk under `tail`.
        core = stated.gaussian_core
        self._most_risk = self.rows.epsilon + (core.differing if core else 0.0)
        self._is_stand_in = core is not None
        self._tail, self._epsilon = tail, self.master.epsilon
        self._adopted: np.ndarray | None = self.master.centre
        self._seen: _View | None = None
        self._planes: list[tuple[np.ndarray, float]] = []
        self._rounds, self.hazard = 0, 0.0
        self.certifiable, self.is_modelled = 1.0, False
        tightening.tolerance = LOOSE

    @property
    def is_convex(self) -> bool:
        """Whether the safe solutions are known to form a convex set in w."""
        spherical = isinstance(self._tail, NormalTail | StudentTail)
        return spherical and self._most_risk <= 0.5 and not self.rows.variance_varies.any()

    def tuning_risk(self, w: np.ndarray) -> float:
        if (view := self._view(w)).slopes is None:
            return 0.0
        self.hazard = float(view.slopes.exposure @ self._tail.pdf(view.z))
        return view.slopes.risk

    def row_risk(self, w: np.ndarray) -> np.ndarray:
        return self._tail.sf(self.rows.values(w).z_scores)

    def adopt(self, w: np.ndarray, multipliers: np.ndarray) -> None:
        self._adopted = multipliers
        if not self._rounds:
            self.master.centre = multipliers

    def resume(self) -> None:
        """Go back from adopted safety factors to those that the master problem chooses."""
        self._adopted = None

    def generator(self, level: float) -> Tightening:
        if self._adopted is None:
            self.master.aim(level * self.certifiable)
        else:
            risk = level * self._tail.sf(self._adopted)
            risk = np.clip(risk, 1e-300, max(0.5, self._epsilon))
            self.tightening.aim(self._tail.isf(risk))
            self.tightening.shift_limits = None
        return self.tightening

    def least_risk(self) -> Tightening:
        """The master problem with the joint risk as its objective."""
        self.master.aim(1.0, elastic=True)
        return self.tightening

    def correct(self, part: ConstraintPart) -> bool:
        return self.master.correct(part)

    def price(self, held: Enforcement) -> float | None:
        """The cost saved per unit of joint risk, if the solver gave duals."""
        if held.shadow_price is None:
            return None
        return float(held.shadow_price.sum()) / (self.hazard or math.inf)

    def learn(self, w: np.ndarray, held: Enforcement) -> bool:
        """Improve the master problem at a solution. True if the solution is already its best."""
        master, view, std = self.master, self._view(w), self.rows.values(w).std
        slopes, from_master = view.slopes, self._adopted is None
        self.resume()
        if slopes is None or (slopes.risk < self._epsilon and not held.binding.any()):
            if not self._rounds:
                master.linearise(view.group, view.by_row(view.z, np.nan), std)
            return True
        weight = slopes.exposure * self._tail.pdf(view.z)
        converged = from_master and self._is_converged(view, slopes, weight, held.binding)
        # A sampled bound and its noise take about two widths of a certificate.
        sampled = not self._draft and (self._is_stand_in or slopes.error > 1e-6 * slopes.risk)
        self.certifiable = max(1 - 2 * self._sampling.relative_width * sampled, 0.5)
        z = view.by_row(self._cut_near(view, slopes), np.nan)
        self._rounds += 1
        groups = int(np.count_nonzero(np.bincount(view.group, held.binding)))
        self.is_modelled = groups <= self._rounds + 1
        master.linearise(view.group, np.where(np.isnan(z) & (std > 0), np.inf, z), std)
        return converged

    def add_plane(self, w: np.ndarray, held: Enforcement) -> None:
        """Add a plane on the binding rows alone, which no margin on the other rows can satisfy."""
        view = self._view(w)
        binding = np.isin(view.group[view.index], view.group[held.binding])
        if self.is_convex and binding.any():
            index, z = view.index[binding], view.z[binding]
            view = _View(w, view.group, index, z, self.rows.directions(w, index))
            self._planes.append(self._plane(view, z, self._slopes(view, z)))

    def _view(self, w: np.ndarray) -> _View:
        if self._seen is not None and self._seen.w is w:
            return self._seen
        master, values, group = self.master, self.rows.values(w), self._groups(w)
        z = np.minimum(np.maximum(values.z_scores, 0.0), master.z_most)
        near = (z < master.z_most) | master.exposed | (len(z) <= _FEW_ROWS)
        index = np.flatnonzero((values.std > 0) & near)
        index = index[np.argsort(z[index], kind="stable")]
        index = np.sort(index[np.unique(group[index], return_index=True)[1]])
        view = _View(w, group, index, z[index], self.rows.directions(w, index))
        self._seen = replace(view, slopes=self._slopes(view, view.z)) if len(index) else view
        return self._seen

    def _groups(self, w: np.ndarray) -> np.ndarray:
        """Number the rows by direction. A row with no variance takes that at unit weights."""
        rows = self.rows
        if not isinstance(self._tail, NormalTail | StudentTail):  # the worst case has no overlap
            return np.arange(len(rows))
        std = rows.values(w).std
        seen = self._probed(w, std)
        if not std.all():
            seen[std == 0] = self._probed(self.tightening.anchor, self.tightening.anchor_std)[
                std == 0
            ]
        return equal_rows(seen, _PARALLEL)

    def _probed(self, w: np.ndarray, std: np.ndarray) -> np.ndarray:
        """The rows' directions along three fixed vectors; zeros for a row with no variance."""
        moved = self.rows.coefficients.random @ (w[: len(self._probes), None] * self._probes)
        return moved / np.where(std > 0, std, np.inf)[:, None]

    @cached_property
    def _probes(self) -> np.ndarray:
        c, cov = self.rows.coefficients, self.rows.law.covariance
        return c.with_sums(colour(cov, probes(width(cov)).T)).T[c.column]

    def _is_converged(
        self, view: _View, slopes: Slopes, weight: np.ndarray, binding: np.ndarray
    ) -> bool:
        """Whether the risk is epsilon, and the standard deviations are those the master assumed."""
        std, counted = self.rows.values(view.w).std, binding.copy()
        counted[view.index] = True
        change, size = (
            np.bincount(view.group, each * counted)[view.group[view.index]]
            for each in (np.abs(std - self.master.std), std)
        )
        if weight @ (change / size) > _DRIFT * weight.sum():
            return False
        tolerance = max(TOLERANCE * max(weight @ view.z, 0.5 * weight.sum()), 2 * slopes.error)
        return bool(abs(slopes.risk - self.certifiable * self._epsilon) <= tolerance)

    def _slopes(self, view: _View, z: np.ndarray) -> Slopes:
        if not isinstance(self._tail, NormalTail | StudentTail):
            return Slopes(float(self._tail.sf(z).sum()), 0.0, np.ones(len(z)), None)
        turning = bool(self.rows.variance_varies[view.index].any()) and len(z) > 1
        if not turning or len(z) == 2:
            exact = exact_slopes(z, view.directions, self._tail)
            # Two opposite rows cannot overlap, however they turn.
            if exact is not None and not (turning and exact.error):
                return exact
        # The nearer a row may come to its limit, the more of its margin an error in F stands for.
        care = (2 / np.clip(self.master.z_least, 0.5, 2)) ** 2
        wanted = care * min(1000 + _DRAWS_PER_ROW * len(z), _MOST_DRAWS)
        affordable = 2e9 / view.directions.size
        sampling = replace(self._sampling, draws=max(int(min(wanted, affordable)), 8 * len(z)))
        return union_slopes(z, view.directions, self._tail, sampling, turning=turning)

    def _cut_near(self, view: _View, slopes: Slopes) -> np.ndarray:
        """Scale the rows' risks until the joint risk is near epsilon, cut there, and return z."""
        z = view.z
        for _ in range(5):
            if 1 / NEAR < slopes.risk / self._epsilon < NEAR:
                break
            z = self._tail.isf(np.minimum(self._tail.sf(z) * self._epsilon / slopes.risk, 0.5))
            slopes = self._slopes(view, z)
        self.master.add_cut(view.w, view.index, z, slopes, view.by_row(self._tail.sf(z), 0.0))
        if self.is_convex:
            self._planes.append(self._plane(view, z, slopes))
        return z

    def _plane(self, view: _View, z: np.ndarray, slopes: Slopes) -> tuple[np.ndarray, float]:
        """A half-space in w that holds every safe solution.

        For a normal law log(1 - F) is concave, and for Student's ``-(1 - F) ** (-1 / dof)``.
        """
        rows, weight = self.rows, slopes.exposure * self._tail.pdf(z)
        holds, std = 1 - max(slopes.risk - 3 * slopes.error, 0.0), rows.values(view.w).std
        power = -1 / self._tail.dof if isinstance(self._tail, StudentTail) else 0.0
        gain = holds * special.boxcox((1 - self._most_risk) / holds, power)
        per_unit, scale = weight / std[view.index], max(weight.sum(), 1e-300)
        upper = per_unit @ rows.limit[view.index] - weight @ z - gain
        return per_unit @ rows.at_mean[view.index] / scale, upper / scale

    def relaxation(self) -> Tightening:
        """Constraints that every safe solution meets: each row's own epsilon, and the planes."""
        self.tightening.aim(np.full(len(self.rows), self._tail.isf(self._most_risk)))
        self.tightening.shift_limits = None
        if self._planes:
            matrix, upper = zip(*self._planes, strict=True)
            planes, none = Extension(np.array(matrix), np.array(upper)), np.zeros(0, dtype=int)
            self.tightening.shift_limits = LimitShift(none, none, none, planes)
        return self.tightening
