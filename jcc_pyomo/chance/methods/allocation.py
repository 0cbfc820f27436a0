"""The master problem of `optimal`: the rows' risks as variables, under cuts on the joint risk.

Write e_i for row i's risk and F(e) for the joint risk. F is close to linear in e where rows are
independent, and close to their maximum where they move together, so a few tangent planes
``exposure @ e <= budget`` describe ``F <= epsilon`` well. Each row gets two auxiliary variables:
u_i, its room beyond the present k_i standard deviations, and e_i, bounded below by tangents of the
tail at k_i + u_i. Where a row's spread depends on the variables, the product of u_i and the spread
is linearised, and the cuts carry a term for the change in the rows' correlations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from jcc_pyomo.chance.distributions.covariance import colour, width
from jcc_pyomo.chance.margins import Give, Margins
from jcc_pyomo.chance.matrices import assemble, entries, weigh
from jcc_pyomo.chance.restriction import Held, Share
from jcc_pyomo.risk.sampling import Sampling
from jcc_pyomo.risk.tails import NORMAL, CantelliTail, NormalTail, StudentTail
from jcc_pyomo.risk.union import Slopes, union_slopes
from jcc_solvers import Extension

#: Where a row's tail gets tangents, as factors on its present risk.
_TANGENTS = np.exp([-5, -2.8, -1.5, -0.7, -0.25, 0, 0.25, 0.7, 1.5, 2.8, 5, 8])
#: Rows are treated as holding at least this share of epsilon between them.
_FLOOR = 1e-3
#: In a constraint with more rows than this, rows far from their limits are left out of the cuts.
_FEW_ROWS = 128
#: The accepted distance from the boundary, as a share of the rows' room.
_TOLERANCE = 0.004
#: From this many rounds on, each linearisation is averaged with the last, which stops cycling.
_DAMP_AFTER = 6
#: From this many rounds on, each also cuts at the running mean of the solutions.
_STEADY_AFTER = 2


@dataclass(eq=False)
class _Cut:
    """``exposure @ e[index] + turn @ w <= budget + offset``."""

    index: np.ndarray
    exposure: np.ndarray
    turn: np.ndarray
    offset: float
    budget: float


class Allocation:
    """Steers one constraint's `Margins` towards the cheapest shares with joint risk epsilon."""

    def __init__(self, margins: Margins, sampling: Sampling) -> None:
        self.margins, self.rows, self._sampling = margins, margins.rows, sampling
        self._tail = self.rows.law.tail or NORMAL
        n = len(self.rows)
        self._epsilon = min(self.rows.epsilon, 0.99)
        self._z_least, self._z_most = self._tail.isf(
            [min(self._epsilon, 0.5), _FLOOR * self._epsilon / max(n, 1)]
        )
        # A row's room in standard deviations is shift + stretch * z, where z is on `_tail`.
        self._shift, self._stretch = np.zeros(n), np.ones(n)
        self._centre, self._spread = np.full(n, self._z_least), np.zeros(n)
        self._seen, self._live = np.zeros(n, dtype=bool), np.zeros(n, dtype=bool)
        # The larger epsilon is, the more of the rows' room a relative error in the risk stands for.
        self._care = float(np.clip((2 / max(self._z_least, 0.1)) ** 2, 1, 12))
        self._rounds, self._middle = 0, np.zeros(n)
        # The rows that have a u_i and their z at u_i = 0; and how far each u_i may go.
        self._plan, self._reach = (np.zeros(0, dtype=int), np.zeros(0)), np.full(n, np.inf)
        self._cuts: list[_Cut] = []
        self._planes: list[tuple[np.ndarray, float]] = []
        #: The fall in joint risk if every row had one more standard deviation of room.
        self.hazard = 0.0

    @property
    def is_convex(self) -> bool:
        """Whether the solutions that keep the promise are known to form a convex set in w."""
        elliptical = isinstance(self.rows.law.tail, NormalTail | StudentTail)
        return elliptical and self.rows.epsilon <= 0.5 and not self.rows.steered.any()

    def learn(self, share: Share, held: Held, *, first: bool) -> bool:
        """Look at a solution. If it is not yet right, improve the model and return False."""
        w, values = share.w, self.rows.values(share.w)
        live = values.spread > 0
        shift, stretch = self._normal_fit(w, live)
        z = np.clip((values.margins - shift) / stretch, 0.0, self._z_most)
        faithful = first or self._check_plan(share.aux, z)
        near = (z < self._z_most) | self._seen | (len(live) <= _FEW_ROWS)
        index = np.flatnonzero(live & near)
        slack = not held.binding.any()
        if not len(index) or (slack and self._tail.sf(z[index]).sum() < self._epsilon):
            if not faithful:
                self._linearise(live, z, values.spread, shift, stretch)
            return faithful
        directions = self.rows.whitened(w, index) / values.spread[index, None]
        slopes = self._slopes(z[index], directions)
        if faithful and slack and slopes.risk < self._epsilon:
            return True

        weight = slopes.exposure * self._tail.pdf(z[index])
        self.hazard = float(weight @ (1 / stretch[index]))
        typical = max(float(weight @ z[index]) / max(weight.sum(), 1e-300), 0.5)
        tolerance = max(_TOLERANCE * typical * weight.sum(), 1.5 * slopes.error)
        change = np.abs(self._spread[index] / values.spread[index] - 1)
        steady = first or float(weight @ change) <= 0.02 * weight.sum()
        settled = faithful and steady and abs(slopes.risk - self._epsilon) <= tolerance

        spread = values.spread[index]
        z[index] = self._cut_near(w, index, z[index], directions, spread, slopes)
        if settled and not first:
            return True
        if self._rounds < _STEADY_AFTER:
            self._middle = z.copy()
        else:  # solutions jump about the optimum, so a cut between them says more than theirs
            self._middle = np.where(self._live, (self._middle + z) / 2, z)
            middle = self._middle[index]
            slopes = self._slopes(middle, directions)
            self._middle[index] = self._cut_near(w, index, middle, directions, spread, slopes)
        self._linearise(live, z, values.spread, shift, stretch)
        return settled

    def _check_plan(self, aux: np.ndarray, z: np.ndarray) -> bool:
        """Whether the rows got the room that the model planned for them.

        A row whose spread changed much did not. Its steps are shortened, and z is set to the plan.
        """
        index, centre = self._plan
        step = aux[: len(index)]
        planned = np.minimum(centre + step, self._z_most)
        unplanned = self._tail.sf(z[index]) - self._tail.sf(planned)
        missed = self.rows.steered[index] & (unplanned > 0.03 * self._epsilon)
        shorter = np.abs(step) * np.minimum(0.1 / np.maximum(planned - z[index], 1e-9), 0.5)
        reach = self._reach[index]
        self._reach[index] = np.where(
            missed, shorter, np.where(abs(step) > 0.99 * reach, 1.5, 1) * reach
        )
        z[index[missed]] = planned[missed]
        return not missed.any()

    def _normal_fit(self, w: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normal law that has each row's own quantiles at epsilon and at epsilon / 8."""
        if self.rows.law.tail is not None or (self._cuts and not self.rows.steered.any()):
            return self._shift, self._stretch
        levels = min(self._epsilon, 0.5) * np.array([1, 1 / 8])
        (near, far), z = (
            (self.rows.multipliers(w, np.full(len(live), p)) for p in levels),
            (NORMAL.isf(levels)),
        )
        stretch = np.where(live, np.maximum((far - near) / (z[1] - z[0]), 0.05), self._stretch)
        return np.where(live, near - stretch * z[0], self._shift), stretch

    def _slopes(self, z: np.ndarray, directions: np.ndarray) -> Slopes:
        if isinstance(self._tail, CantelliTail):  # the worst case has no overlap
            return Slopes(float(self._tail.sf(z).sum()), 0.0, np.ones(len(z)), None)
        assert isinstance(self._tail, NormalTail | StudentTail)
        affordable = int(2e9 / (len(z) * width(self.rows.law.covariance)))
        wanted = min(2000 + 128 * len(z), 20_000) * self._care
        draws = max(min(int(wanted), affordable), 8 * len(z))
        sampling = replace(self._sampling, draws=draws)
        turning = bool(self.rows.steered.any())
        return union_slopes(z, directions, self._tail, sampling, turning=turning)

    def _cut_near(
        self,
        w: np.ndarray,
        index: np.ndarray,
        z: np.ndarray,
        directions: np.ndarray,
        spread: np.ndarray,
        slopes: Slopes,
    ) -> np.ndarray:
        """Add the cut that touches the boundary nearest to z, and return where it touches."""
        z, slopes = self._to_boundary(z, directions, slopes)
        self._add_cut(w, index, z, spread, slopes)
        if self.is_convex:
            self._planes.append(self._plane(index, z, spread, slopes))
        return z

    def _to_boundary(
        self, z: np.ndarray, directions: np.ndarray, slopes: Slopes
    ) -> tuple[np.ndarray, Slopes]:
        """Scale the rows' risks until the joint risk is near epsilon, where a cut must touch."""
        for _ in range(5):
            if abs(math.log(slopes.risk / self._epsilon)) < 0.2 / math.sqrt(self._care):
                break
            risk, joint = self._tail.sf(z), min(slopes.risk, 0.999)
            if isinstance(self._tail, CantelliTail):
                factor = self._epsilon / slopes.risk
            else:  # -log(1 - F) is nearly a power of the factor
                rate = -math.log1p(-joint)
                power = np.clip(slopes.exposure @ risk / ((1 - joint) * rate), 0.6, 1.0)
                factor = (-math.log1p(-self._epsilon) / rate) ** (1 / power)
            z = self._tail.isf(np.minimum(risk * factor, 0.5))
            slopes = self._slopes(z, directions)
        return z, slopes

    def _add_cut(
        self, w: np.ndarray, index: np.ndarray, z: np.ndarray, spread: np.ndarray, slopes: Slopes
    ) -> None:
        c, turn = self.rows.coefficients, np.zeros(len(w))
        if slopes.turn is not None:
            by_entry = colour(self.rows.law.covariance, slopes.turn) / spread[:, None]
            turn[: len(c.column)] = weigh(c.random[index], by_entry, c.column).sum(axis=0)
            turn *= self.rows.varying
        risk = np.zeros(len(self.rows))
        risk[index] = self._tail.sf(z)
        budget = max(slopes.exposure @ risk[index] + self._epsilon - slopes.risk, 0.0)
        # F is not exactly convex, so older cuts are lifted where they would hide this point.
        on_boundary = risk * self._epsilon / slopes.risk
        for cut in self._cuts:
            hidden = cut.exposure @ on_boundary[cut.index] + cut.turn @ w - cut.offset
            cut.budget = max(cut.budget, hidden - slopes.error)
        exposed = slopes.exposure > 0
        self._cuts.append(_Cut(index[exposed], slopes.exposure[exposed], turn, turn @ w, budget))
        self._seen[index[exposed]] = True

    def _linearise(
        self,
        live: np.ndarray,
        z: np.ndarray,
        spread: np.ndarray,
        shift: np.ndarray,
        stretch: np.ndarray,
    ) -> None:
        kept = np.where(self._live, 0.5 * (self._rounds >= _DAMP_AFTER), 0.0)
        self._rounds += 1
        centre = np.clip(z, self._z_least, self._z_most)
        self._centre = np.where(live, kept * self._centre + (1 - kept) * centre, self._centre)
        self._spread = kept * self._spread + (1 - kept) * spread
        self._live, self._shift, self._stretch = live, shift, stretch

    def aim(self, level: float) -> None:
        """Set the margins to the model's ``joint risk <= level * epsilon``."""
        rows, tail, epsilon = self.rows, self._tail, self._epsilon
        least = float(tail.isf(min(level * epsilon, 0.5)))
        index = np.flatnonzero(self._seen & self._live)
        scaled = tail.isf(np.minimum(level * tail.sf(self._centre), 0.5))
        z = np.where(self._seen | ~self._live, scaled, least)
        self._plan = index, z[index]
        self.margins.aim(self._shift + self._stretch * z)
        if not len(index):
            self.margins.give = None
            return
        n, centre, reach = len(index), z[index], self._reach[index]
        present = tail.sf(centre)
        risk = present[:, None] * _TANGENTS
        # Nearly flat tangents say little, and make an active-set solver cycle.
        useful = (_TANGENTS >= 1) | (risk > 0.03 * level * epsilon / n)
        row, _ = where = np.nonzero(useful & (risk <= min(4 * max(level, 1) * epsilon, 0.5)))
        unit = np.sqrt(
            present * level * epsilon
        )  # of e_i: this scales both tangents and cuts tolerably
        touch, line = tail.isf(risk[where]), np.arange(len(row))
        slope = tail.pdf(touch) / unit[row]
        # e_i >= risk - slope * (centre + u_i - touch).
        tangents = entries(
            (len(row), 2 * n),
            np.tile(line, 2),
            np.concatenate([row, n + row]),
            np.concatenate([-slope, -np.ones(len(row))]),
        )
        exposure = np.zeros((len(self._cuts), len(rows)))
        for number, cut in enumerate(self._cuts):
            exposure[number, cut.index] = cut.exposure
        turns = np.array([cut.turn for cut in self._cuts]) * (level / epsilon)
        budgets = np.array([cut.budget + cut.offset for cut in self._cuts]) * (level / epsilon)
        blocks = [
            (0, rows.width, tangents),
            (len(row), 0, turns),
            (len(row), rows.width + n, exposure[:, index] * (unit / epsilon)),
        ]
        shares = Extension(
            assemble((len(row) + len(budgets), rows.width + 2 * n), blocks),
            np.concatenate([slope * (centre[row] - touch) - risk[where] / unit[row], budgets]),
            aux_lower=np.concatenate([np.maximum(least - centre, -reach), np.zeros(n)]),
            aux_upper=np.concatenate([reach, np.full(n, np.inf)]),
        )
        self.margins.include(index)
        self.margins.give = Give(index, (self._stretch * self._spread)[index], shares)

    def _plane(
        self, index: np.ndarray, z: np.ndarray, spread: np.ndarray, slopes: Slopes
    ) -> tuple[np.ndarray, float]:
        """A half-space in w that holds all that keeps the promise, as log(1 - F) is concave."""
        rows, weight = self.rows, slopes.exposure * self._tail.pdf(z)
        holds = 1 - max(slopes.risk - 3 * slopes.error, 0.0)
        gain = holds * math.log((1 - self._epsilon) / holds)
        means = rows.at(index, np.broadcast_to(rows.law.mean, (len(index), rows.law.dimension)))
        scale = max(weight.sum(), 1e-300)
        upper = weight @ (rows.limit[index] / spread - z) - gain
        return (weight / spread) @ means / scale, upper / scale

    def relax(self) -> None:
        """Set the margins to a relaxation of a convex joint constraint, for a bound on the cost."""
        self.margins.aim(np.full(len(self.rows), self._tail.isf(self.rows.epsilon)))
        self.margins.give = None
        if self._planes:
            matrix, upper = zip(*self._planes, strict=True)
            planes = Extension(np.array(matrix), np.array(upper))
            self.margins.give = Give(np.zeros(0, dtype=int), np.zeros(0), planes)
