"""One joint constraint at one solution: what a pilot shows, and the step that it asks for."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.distributions import Discrete, Law, Sampler
from jcc_pyomo.chance.truth.control import AffineRows, likely_rows
from jcc_pyomo.chance.truth.pilot import Pilot, Tails
from jcc_pyomo.chance.truth.replay import violates
from jcc_pyomo.risk.sampling import Sampling
from jcc_pyomo.risk.tails import NORMAL

#: A quantile is read no further out than where the pilot has so many draws beyond it.
_FEWEST_BEYOND = 4
#: The most risk that one row is given, as a multiple of epsilon.
_DEEPEST = 1.5
#: The share of a row's scale that it keeps clear of its limit, on which outcomes can pile up.
CLEARANCE = 1e-6


def modelled_quantile(rows: Rows, w: np.ndarray, risk: np.ndarray) -> np.ndarray:
    """The excess that each affine row passes with this probability, under the rows' own law."""
    values = rows.values(w)
    if rows.law.tail is not None:
        return values.mean + rows.law.tail.isf(risk) * values.std
    return values.mean + rows.law.quantile(rows.loadings(w), risk)


class Comparison:
    """The truth beside the rows that the solver had, for the rows that the `pilot` kept.

    Attributes
    ----------
    rows : Rows
        Those rows, as the solver had them.
    row_risk, level : ndarray
        The risk that the method gave each row, and its modelled quantile there: 0 if it binds.
    unit : ndarray
        Each row's standard deviation in truth, or a small share of its scale if it has none.
    risk, error, pilot_error : float
        The joint risk in truth, the standard error that it would have at a risk of epsilon, and
        the part of that which a larger pilot would lower.
    control : AffineRows or None
        The affine rows, moved to the truth's quantiles, if their own risk needs no plain draws.
    mismatch : float
        The probability that only one of truth and control is violated, at a risk of epsilon.
    """

    def __init__(
        self,
        rows: Rows,
        w: np.ndarray,
        pilot: Pilot,
        binding: np.ndarray,
        scale: np.ndarray,
        draws: float | None,
        factor: float,
        at_the_mean: bool,
    ) -> None:
        """`draws` is the pilot's size, or None if it is all the points that the solver had.

        `factor` is the present ratio of a row's risk in truth to that in the model.
        A solution `at_the_mean` allocates no risk, and only serves to measure the truth.
        """
        self._factor, self.at_the_mean = factor, at_the_mean
        self._all_rows, self.w, self.pilot, index = rows, w, pilot, pilot.index
        self.rows, self.binding = rows.subset(index), binding[index]
        self.epsilon, self._clearance = rows.epsilon, CLEARANCE * scale[index]
        self._deepest = min(_DEEPEST * rows.epsilon, (1 + rows.epsilon) / 2)
        self._std, self.movable = self.rows.values(w).std, _movable(self.rows)
        self._varies = pilot.std > self._clearance
        self.unit = np.where(self._varies, pilot.std, 1000 * self._clearance)
        self._tails = Tails(pilot.excess, pilot.weights, self._deepest, smooth=bool(draws))
        self._one_draw = 1 / draws if draws else 1e-12

        # A row that the model holds to be certain, such as under a cap, may take any risk.
        own = np.where(self._std > self._clearance / 1000, _row_risk(self.rows, w), np.nan)
        own = np.nan_to_num(own, nan=self.epsilon / max(self.binding.sum(), 1))
        # Any other row is matched where it meets its limit, in the model or in truth. Further out,
        # two tails of different shapes would ask for a shift that makes it bind.
        in_truth = pilot.weights @ (pilot.excess > 0) / factor
        own = np.where(self.binding, own, np.maximum(own, in_truth))
        if at_the_mean:
            own = np.full(len(index), self.epsilon / max(self.binding.sum(), 1))
        self.row_risk = np.clip(own, _FEWEST_BEYOND * self._one_draw, self._deepest)
        self.level = modelled_quantile(self.rows, w, self.row_risk)

        too_close = -self._clearance / 2 * (self._varies & self.movable)
        self._failed = (pilot.excess > too_close).any(axis=1) | pilot.unanswered
        self.risk = self._counted = float(pilot.weights @ self._failed)
        self.error = self.pilot_error = math.sqrt(self.epsilon * self._one_draw) if draws else 0.0
        self.control: AffineRows | None = None
        self.mismatch, self._noise = self.epsilon, np.zeros(len(index))

    def reduce_variance(self, reference: Law, sampling: Sampling) -> None:
        """Take out the pilot's sampling error, as far as the affine rows show it.

        On the same draws, the affine rows err as the truth does. Their quantiles and their
        joint risk are known far better, under the `reference`. So, with b the share of the
        control's violations that are the truth's too,

            truth = truth on the pilot - b (affine rows on the pilot - affine rows in fact).
        """
        pilot, weights = self.pilot, self.pilot.weights
        likely = likely_rows(self.rows, self.w) | self.binding | (pilot.excess > 0).any(axis=0)
        if not len(some := np.flatnonzero(likely & (self._std > 0))):
            return
        risk = self._scaled(self._factor)
        affine = AffineRows(self.rows, self.w, some)
        excess = affine.excess(pilot.draws)
        on_pilot = Tails(excess, weights, risk[some].max(), smooth=True).quantile(risk[some])
        offset = self._tails.quantile(risk)[some] - on_pilot
        controlled = violates(excess + offset)
        both = weights @ (controlled & self._failed)
        agreement = (both + self._one_draw) / (weights @ controlled + self._one_draw)

        centred = affine.loadings @ (reference.mean - self.rows.law.mean) - affine.margin
        own = self.binding[some]  # the others' quantiles decide nothing
        in_fact = centred[own] + reference.quantile(affine.loadings[own], risk[some][own])
        self._noise[some[own]] = agreement * (on_pilot[own] - in_fact)
        if isinstance(reference, Discrete):
            known = reference.risk(affine.loadings, -centred - offset, sampling)
            variance = known.risk / len(reference.points)
        else:
            limit = self._all_rows.limit.copy()
            limit[pilot.index[some]] -= offset
            moved = replace(self._all_rows, limit=limit)
            self.control = AffineRows(moved, self.w, pilot.index[some])
            known = self.control.risk(sampling)
            variance = (max(known.upper - known.risk, 0) / 2) ** 2

        self.risk = max(self._counted + agreement * (known.risk - weights @ controlled), 0.0)
        at_epsilon = self.epsilon / max(self._counted, self.epsilon)
        residual = weights * (self._failed - agreement * controlled)
        self.pilot_error = math.sqrt(at_epsilon * (residual @ residual))
        self.error = math.sqrt(self.pilot_error**2 + at_epsilon * variance)
        self.mismatch = at_epsilon * float(weights @ (self._failed ^ controlled)) + self._one_draw

    def step(self, factor: float) -> np.ndarray:
        """How far each row must fall for its risk in truth to be `factor` times its own."""
        quantile = self._tails.quantile(self._scaled(factor))
        # Outcomes may pile up on a row's highest value, which is then no error of the sample.
        is_highest = quantile >= self._tails.highest - self._clearance
        gap = quantile - np.where(is_highest, np.minimum(self._noise, 0), self._noise) - self.level
        # A row that does not vary may have no room for a clearance, and stays where it holds.
        stays = ~self._varies & (gap <= 0) & (gap >= -2 * self._clearance)
        return (gap + self._clearance) * (self.movable & ~stays)

    def factor_for(self, aim: float, most: float) -> float | None:
        """The highest factor whose `step` would put the joint risk within the aim, if any does.

        It is a root on the pilot, by bisection, and takes no solve.
        """
        # The count at the aim is taken to err by the same ratio as the present one.
        few = _FEWEST_BEYOND * self._one_draw + aim / 10
        allowed = aim * (self._counted + few) / (self.risk + few) * (1 + 1e-9)
        near = (self.pilot.excess > self.step(most)).any(axis=1) & ~self.pilot.unanswered
        excess, weights = self.pilot.excess[near], self.pilot.weights[near]
        allowed -= self.pilot.weights @ self.pilot.unanswered

        def holds(factor: float) -> bool:
            return bool(weights @ (excess > self.step(factor)).any(axis=1) <= allowed)

        low, high = 1e-7 * most, most
        if holds(high) or not holds(low):
            return high if holds(high) else None
        while high > 1.002 * low:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if holds(middle) else (low, middle)
        return low

    @property
    def tail_unit(self) -> np.ndarray:
        """The standard deviation of a normal distribution with each row's upper tail.

        Where outcomes pile up on a bound that is next to nothing, so it is a quarter of `unit` or
        more. A row that does not vary has none.
        """
        risks = self._deepest * np.array([0.25, 1])
        far, near = (self._tails.quantile(np.full(len(self.unit), each)) for each in risks)
        return np.maximum((far - near) / -np.diff(NORMAL.isf(risks)), self.unit / 4) * self._varies

    def fails_in(self, chosen: np.ndarray) -> bool:
        """Whether any of the chosen draws would fail, even with the rows at their quantiles."""
        beyond = self.pilot.excess[chosen] > np.maximum(self.step(1.0), 0)
        return bool(beyond.any() or self.pilot.unanswered[chosen].any())

    def failing_draws(self) -> tuple[np.ndarray, np.ndarray]:
        """The draws around each binding row's quantile, and the position of the row for each."""
        risk = self._scaled(self._factor)
        first, last = self._tails.rank(risk / 2), self._tails.rank(_DEEPEST * risk)
        ranks = np.arange(self._tails.order.shape[1])
        chosen = self.binding[:, None] & (ranks >= first[:, None]) & (ranks <= last[:, None])
        return self.pilot.draws[self._tails.order[chosen]], self.pilot.index[chosen.nonzero()[0]]

    def _scaled(self, factor: float) -> np.ndarray:
        return np.minimum(factor * self.row_risk, self._deepest)


def _row_risk(rows: Rows, w: np.ndarray) -> np.ndarray:
    """Each row's risk, as the method measured it."""
    if rows.law.tail is not None or not len(rows):
        return np.zeros(0) if rows.law.tail is None else rows.law.tail.sf(rows.values(w).z_scores)
    law = Discrete(rows.law.tuning) if isinstance(rows.law, Sampler) else rows.law
    return law.risk(*rows.exposure(w), Sampling((0,), rows.epsilon, precision=0.5)).row_risk


def _movable(rows: Rows) -> np.ndarray:
    """The rows that hold a variable. Tightening any other could only make the model infeasible."""
    c, varying = rows.coefficients, rows.varying.astype(float)
    return rows.variance_varies | (abs(c.fixed) @ varying[len(c.column) :] > 0)
