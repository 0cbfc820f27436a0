"""Risk allocation by cutting planes, for laws whose standardised rows all have one tail."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from jcc_pyomo.chance.distributions.covariance import colour, width
from jcc_pyomo.chance.engine.row_generation import ConstraintPart, Enforcement
from jcc_pyomo.chance.engine.tightening import LimitShift, Tightening
from jcc_pyomo.chance.matrices import Matrix
from jcc_pyomo.chance.methods.optimal.master import Master
from jcc_pyomo.risk.quadrature import equal_rows, exact_slopes, probes
from jcc_pyomo.risk.sampling import Sampling
from jcc_pyomo.risk.tails import NormalTail, StudentTail, Tail
from jcc_pyomo.risk.union import Slopes, material_rows, rough_risk, union_risk, union_slopes
from jcc_solvers import Extension

#: In a constraint with more rows than this, rows far from their limits are left out of the cuts.
_FEW_ROWS = 128
#: The accepted distance from the boundary, as a share of the rows' margins.
TOLERANCE = 0.004
#: The relative standard error of a risk that a draft is scaled by.
_CHECKED = 0.006
#: The accepted change in the standard deviations since they were linearised.
_DRIFT = 0.02
#: After this many rounds the tolerances widen, as what is left is mostly noise.
_PATIENCE = 12
#: The risk is measured at each solution anyway, so cuts need only come this close to the cones.
_LOOSE = 2e-3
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
        Whether the master has a cut for each group that binds, and no stale one. Its next solution
        then has about the risk that it plans.
    certifiable : float
        About the share of epsilon that a certificate will allow, at which the master aims.
    """

    def __init__(self, tightening: Tightening, tail: Tail, sampling: Sampling, draft: bool) -> None:
        self.tightening, self.rows, self._sampling = tightening, tightening.rows, sampling
        self._draft, self.master = draft, Master(tightening, tail)
        self._tail, self._epsilon = tail, self.master.epsilon
        # The larger epsilon is, the more of the margins a relative error in the risk stands for.
        self._care = min(max((2 / max(float(self.master.z_least), 0.1)) ** 2, 1), 12)
        self._adopted: np.ndarray | None = self.master.centre
        self._seen: _View | None = None
        self._middle = np.full(len(self.rows), np.nan)
        self._planes: list[tuple[np.ndarray, float]] = []
        self._rounds, self._restarted, self.hazard = 0, False, 0.0
        self.certifiable, self.is_modelled = 1.0, False
        tightening.tolerance = _LOOSE

    @property
    def is_convex(self) -> bool:
        """Whether the safe solutions are known to form a convex set in w."""
        spherical = isinstance(self._tail, NormalTail | StudentTail)
        return spherical and self.rows.epsilon <= 0.5 and not self.rows.variance_varies.any()

    def tuning_risk(self, w: np.ndarray, *, rough: bool = False) -> float:
        if not rough:
            if (view := self._view(w)).slopes is None:
                return 0.0
            self.hazard = float(view.slopes.exposure @ self._tail.pdf(view.z))
            return view.slopes.risk
        row_risk = self.row_risk(w)
        if (
            not isinstance(self._tail, NormalTail | StudentTail)
            or not 0 < row_risk.max(initial=0) < 1
        ):
            return min(float(row_risk.sum()), 1.0)
        index = material_rows(row_risk)
        z, directions = self.rows.values(w).z_scores[index], self.rows.directions(w, index)
        return rough_risk(z, directions, self._tail, self._sampling)

    def checked_risk(self, w: np.ndarray) -> float:
        """The tuning risk; where that is noisy, a closer one on draws that no search has seen."""
        risk, view = self.tuning_risk(w), self._view(w)
        if view.slopes is None or view.slopes.error <= _CHECKED * risk:
            return risk
        assert isinstance(self._tail, NormalTail | StudentTail)
        sampling = replace(self._sampling.branch(0).branch(1), precision=3 * _CHECKED)
        index = material_rows(self._tail.sf(view.z))
        return union_risk(view.z[index], view.directions[index], self._tail, sampling).risk

    def row_risk(self, w: np.ndarray) -> np.ndarray:
        return self._tail.sf(self.rows.values(w).z_scores)

    def recall(self, multipliers: np.ndarray) -> None:
        self._adopted = multipliers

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
            risk = self.master.scale(level) * self._tail.sf(self._adopted)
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
        sampled = slopes.error > 1e-6 * slopes.risk  # a bound and its noise then take two widths
        widths = 0 if self._draft else 1.8 if sampled else 0.1
        self.certifiable = max(1 - self._sampling.relative_width * widths, 0.5)
        z = view.by_row(self._cut_near(view, view.z, slopes), np.nan)
        if converged and not self._restarted and master.drop_stale_cuts(w):
            converged, self._restarted = False, True
        self._rounds += 1
        groups = int(np.count_nonzero(np.bincount(view.group, held.binding)))
        self.is_modelled = groups <= self._rounds + 1 and not master.stale_cuts(w)
        if self._rounds <= 2 or converged:
            self._middle = z
        else:  # solutions jump about the optimum, so a cut between them says more than theirs
            middle = np.where(np.isnan(self._middle), z, (self._middle + z) / 2)[view.index]
            middle = self._cut_near(view, middle, self._slopes(view, middle))
            self._middle = view.by_row(middle, np.nan)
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
        patience = max(self._rounds / _PATIENCE, 1)
        std, counted = self.rows.values(view.w).std, binding.copy()
        counted[view.index] = True
        change, size = (
            np.bincount(view.group, each * counted)[view.group[view.index]]
            for each in (np.abs(std - self.master.std), std)
        )
        if weight @ (change / size) > patience * _DRIFT * weight.sum():
            return False
        tolerance = max(TOLERANCE * max(weight @ view.z, 0.5 * weight.sum()), 1.5 * slopes.error)
        return bool(abs(slopes.risk - self.certifiable * self._epsilon) <= patience * tolerance)

    def _slopes(self, view: _View, z: np.ndarray) -> Slopes:
        if not isinstance(self._tail, NormalTail | StudentTail):
            return Slopes(float(self._tail.sf(z).sum()), 0.0, np.ones(len(z)), None)
        turning = bool(self.rows.variance_varies[view.index].any()) and len(z) > 1
        if not turning or len(z) == 2:
            exact = exact_slopes(z, view.directions, self._tail)
            # Two opposite rows cannot overlap, however they turn.
            if exact is not None and not (turning and exact.error):
                return exact
        wanted = min(768 + 128 * len(z), 20_000) * self._care
        affordable = 2e9 / view.directions.size
        sampling = replace(self._sampling, draws=max(int(min(wanted, affordable)), 8 * len(z)))
        return union_slopes(z, view.directions, self._tail, sampling, turning=turning)

    def _cut_near(self, view: _View, z: np.ndarray, slopes: Slopes) -> np.ndarray:
        """Scale the rows' risks until the joint risk is near epsilon, cut there, and return z."""
        for _ in range(5):
            if abs(math.log(slopes.risk / self._epsilon)) < 0.2 / math.sqrt(self._care):
                break
            risk = self._tail.sf(z)
            z = self._tail.isf(np.minimum(risk * self._factor(risk, slopes), 0.5))
            slopes = self._slopes(view, z)
        self.master.add_cut(view.w, view.index, z, slopes, view.by_row(self._tail.sf(z), 0.0))
        if self.is_convex:
            self._planes.append(self._plane(view, z, slopes))
        return z

    def _factor(self, risk: np.ndarray, slopes: Slopes) -> float:
        """The factor on every row's risk that would about make the joint risk F epsilon."""
        if not isinstance(self._tail, NormalTail | StudentTail):
            return self._epsilon / slopes.risk
        joint = min(slopes.risk, 0.999)
        rate = -math.log1p(-joint)  # nearly a power of the factor
        power = np.clip(slopes.exposure @ risk / ((1 - joint) * rate), 0.6, 1.0)
        return (-math.log1p(-self._epsilon) / rate) ** (1 / power)

    def _plane(self, view: _View, z: np.ndarray, slopes: Slopes) -> tuple[np.ndarray, float]:
        """A half-space in w that holds every safe solution.

        For a normal law log(1 - F) is concave, and for Student's ``-(1 - F) ** (-1 / dof)``.
        """
        rows, weight = self.rows, slopes.exposure * self._tail.pdf(z)
        holds, std = 1 - max(slopes.risk - 3 * slopes.error, 0.0), rows.values(view.w).std
        power = -1 / self._tail.dof if isinstance(self._tail, StudentTail) else 0.0
        gain = holds * special.boxcox((1 - self._epsilon) / holds, power)
        per_unit, scale = weight / std[view.index], max(weight.sum(), 1e-300)
        upper = per_unit @ rows.limit[view.index] - weight @ z - gain
        return per_unit @ rows.at_mean[view.index] / scale, upper / scale

    def relaxation(self) -> Tightening:
        """Constraints that every safe solution meets: each row's own epsilon, and the planes."""
        self.tightening.aim(np.full(len(self.rows), self._tail.isf(self.rows.epsilon)))
        self.tightening.shift_limits = None
        if self._planes:
            matrix, upper = zip(*self._planes, strict=True)
            planes, none = Extension(np.array(matrix), np.array(upper)), np.zeros(0, dtype=int)
            self.tightening.shift_limits = LimitShift(none, none, none, planes)
        return self.tightening
