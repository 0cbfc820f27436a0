"""Constraint tightening that matches the model's rows to one truth."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.distributions import Discrete, Empirical
from jcc_pyomo.chance.single_solve import Solved
from jcc_pyomo.chance.truth.bound import Outlook
from jcc_pyomo.chance.truth.certificates import model_risk, solved_rows
from jcc_pyomo.chance.truth.pilot import Pilot
from jcc_pyomo.chance.truth.protocol import GuardedTruth
from jcc_pyomo.chance.truth.replay import SolvedRows
from jcc_pyomo.chance.truth.sampler import TruthSampler
from jcc_pyomo.risk.sampling import Estimate, Sampling
from jcc_pyomo.risk.tails import NORMAL

#: Pilot sizes, as the violations that they hold at a risk of epsilon: a glance where no row binds,
#: and those that place a quantile to 2% and to 1% of a standard deviation.
_GLANCE, _PILOT, _LARGE_PILOT = 25, 400, 1600
#: The share of epsilon that is left for the certificate's sampling error, at the least.
_RESERVE = 0.035
#: The share of epsilon from which a pilot's standard error calls for the larger one.
_UNSURE = 0.015
#: The relative precision of the model's risk in a pilot, well within that reserve.
_AIMED = 0.012
#: Rows are matched at least once, unless they disagree with the truth in less than this of epsilon.
_AGREED = 0.01
#: The share of a row's scale that is a solver's tolerance.
_NOISE = 3e-7
#: The share that a row keeps clear of, as outcomes can pile up on its limit, such as under a cap.
_CLEARANCE = 1e-6
#: The rounds in which matching moves freely, and in which a truth may take new slopes. Later ones
#: would follow the pilot's noise, so they only move to the safe side.
_FREE_ROUNDS, _RESLOPED = 3, 6
#: A ratio of spreads that costs some percent between two rows; its square suggests other units.
_DISTORTED = 3.0
#: From this round on, rows that will not match are left as they are, and only epsilon moves.
#: The second is for truths whose draws are dear.
_LATE, _LATE_IF_DEAR = 8, 2
#: Factors on an epsilon that are not worth a solve. A lower one is, as a certificate would fail.
_STEADY = 0.992, 1.02
#: How far the factor on the steps may fall and rise in one round. Too long a step is worse.
_SECANT = 0.01, 3.0


class TruthMatch:
    """The state of the joint constraints that share one truth.

    Attributes
    ----------
    tightening : ndarray
        What is taken off each row's limit.
    model_epsilon : dict
        By constraint, the epsilon that the affine model is solved for.
    outlook : dict
        By constraint, what the last pilot leads one to expect of a certificate.
    """

    def __init__(self, model: Any, truth: Any, constraints: Sequence[Rows], seed: int) -> None:
        self.truth = truth
        self.sampler = TruthSampler(model, truth, constraints, seed)
        self.spans, law = self.sampler.spans, self.sampler.law
        #: The constraints as the user states them, under the law of the truth's draws.
        self.targets = [replace(rows, law=law) for rows in constraints]
        self.epsilon = {rows.name: rows.epsilon for rows in constraints}
        self.model_epsilon = dict(self.epsilon)
        self.tightening = np.zeros(sum(map(len, constraints)))
        self._levels = dict.fromkeys(self.spans, 1.0)
        self._std = self._scale = np.zeros_like(self.tightening)
        self._piles_up = np.zeros(len(self.tightening), dtype=bool)
        self._last_step = self.tightening, self.tightening
        #: The epsilons that were tried on the matched rows, each with what came of them.
        self._trials: list[tuple[dict[str, float], dict[str, Outlook]]] = []
        self._last_change, self._rounds, self._step_factor = math.inf, 0, 1.0
        #: A sentence on a user's truth whose spread is far from that of the rows that bind.
        self.distortion = ""
        #: The size of the last pilot, as the violations that it holds at a risk of epsilon.
        self._violations = 1.0
        #: The standard error of what it found of each risk.
        self._pilot_error = dict.fromkeys(self.spans, 0.0)
        #: The risk down to which it kept each row's tail.
        self._depth = 0.0
        self._pilot_size = _PILOT
        self._pilot: Pilot | None = None
        self._aims = dict(self.epsilon)
        self.outlook: dict[str, Outlook] = {}
        # Held-out samples must choose nothing, so the model sees only the others.
        self._model_law = None
        if self.sampler.paired and isinstance(law, Empirical):
            self._model_law = Discrete(law.tuning)

    @property
    def is_cheap(self) -> bool:
        """Whether one more certificate costs little."""
        return self.sampler.exact or self.sampler.effort > 1

    def leave_reserve(self) -> None:
        """Start a method that spends all of its epsilon from what a certificate can show."""
        if not self.sampler.exact:
            kept = 1 - _RESERVE / self.sampler.effort
            self.model_epsilon = {name: kept * epsilon for name, epsilon in self.epsilon.items()}

    def adjusted(self, rows: Rows) -> Rows:
        """One of these constraints as the solver is to see it."""
        span, epsilon = self.spans[rows.name], self.epsilon[rows.name]
        level = min(self._levels[rows.name] * epsilon, 0.999)
        extra = (NORMAL.isf(level) - NORMAL.isf(epsilon)) * self._std[span]
        return replace(
            rows,
            epsilon=self.model_epsilon[rows.name],
            law=self._model_law or rows.law,
            limit=rows.limit - self.tightening[span] - extra,
        )

    def set_level(self, name: str, level: float, confidence: float) -> None:
        """Move a constraint's rows so that their risk is about `level` times the matched one.

        A retry under a cap on calls has fewer draws than the first certificate, and aims lower.
        """
        if level < 1 and name in self.outlook:
            level *= min(self._aim(name, confidence) / self._aims[name], 1)
        self._levels[name] = level

    def update(self, solved: Solved, confidence: float, apply: bool) -> bool:
        """Compare a solution with the truth on a pilot sample. False if they match.

        Otherwise, with `apply`, take the tightening and the epsilons that would make them match.
        """
        binding = np.concatenate([solved.enforcement(name).binding for name in self.spans])
        measured = self._model_risks(solved)
        model = solved_rows(solved, self.spans, measured)
        if (stated := getattr(self.truth, "scale", None)) is None:
            stated = np.maximum(np.abs(np.concatenate([r.limit for r in self.targets])), model.std)
        self._scale = np.maximum(stated, 1e-12)
        certain = model.std <= 1e-9 * self._scale
        # A trial of epsilon hardly changes the mismatch, so where draws are dear the last serves.
        again = self._trials and self.sampler.is_dear and not certain[binding].any()
        same = self._pilot if again else None
        pilot = self._pilot = same or self._draw_pilot(model, measured, binding, certain)
        movable = np.concatenate([_movable(solved.rows(name)) for name in self.spans])
        self._note_spread(pilot, movable)
        self._note_distortion(pilot, model, binding & ~certain)

        risk = {name: found.risk for name, found in measured.items()}
        self.outlook = {name: self._outlook_of(pilot, name, risk[name], False) for name in risk}
        self._aims = {name: self._aim(name, confidence) for name in self.spans}
        row_risk = self._row_risk(pilot, certain)
        new = self._matched(pilot, certain, row_risk) * movable * self.sampler.paired
        late = _LATE_IF_DEAR if self.sampler.is_dear else _LATE
        if self._trials or self._rounds >= late:  # no epsilon moves a certain row
            new = np.where(certain, new, self.tightening)
        change = self._change(pilot, binding, certain, row_risk, new - self.tightening)
        if not self._rounds and self.sampler.has_more:  # one round is cheaper than many more draws
            disagreement = max(sum(pilot.mismatch(n)) / e for n, e in self.epsilon.items())
            change = max(change, disagreement / _AGREED)
        free_rounds = _RESLOPED if pilot.has_trace else _FREE_ROUNDS
        if self._rounds >= 2 and self._is_on_aim(pilot, risk):
            change = min(change, 1.0)  # the rest would only move risk from row to row
        if apply and pilot.has_trace and self._rounds < free_rounds:
            change = max(change, 2.0 * self.truth.fails_at(*pilot.worst_draws(1.5 * row_risk)))
        if change <= 1 and self._enlarge_pilot():
            return self.update(solved, confidence, apply)
        if change <= 1 or not apply:
            self.outlook = {name: self._outlook_of(pilot, name, risk[name], True) for name in risk}
        epsilon = {name: self._next_epsilon(name) for name in self.spans}
        if change <= 1:  # what matching leaves, epsilon must take up
            if epsilon == self.model_epsilon:
                return False
            new = self.tightening
            self._trials.append((self.model_epsilon, self.outlook))
        if apply:
            # A tightening that does not converge may only grow, which is safe.
            cycling = self._rounds >= free_rounds and change > self._last_change > 1
            weight = (binding & ~certain) / np.maximum(pilot.std, _NOISE * self._scale)
            new = self._by_secant(new, weight * (change > 1))
            self.tightening = np.maximum(new, self.tightening) if cycling else new
            self.model_epsilon, self._last_change = epsilon, change
            self._rounds += 1
        return True

    def retreat(self) -> bool:
        """Take back what a secant added to the last step. False if it added nothing."""
        plain = np.minimum(np.add(*self._last_step), self.tightening)
        changed = not np.array_equal(plain, self.tightening)
        self.tightening = plain
        return changed

    def _draw_pilot(
        self,
        model: SolvedRows,
        risks: Mapping[str, Estimate],
        binding: np.ndarray,
        certain: np.ndarray,
    ) -> Pilot:
        """A pilot that is large enough for the constraints that bind, and a glance at the rest."""
        every = list(self.epsilon.values())
        bound = [e for name, e in self.epsilon.items() if binding[self.spans[name]].any()]
        size = max(self._pilot_size / min(bound, default=math.inf), _GLANCE / min(every))
        self._depth = max(every)
        if self.sampler.paired and not certain[binding].any():
            riskiest = max(found.row_risk.max(initial=0) for found in risks.values())
            self._depth = min(self._depth, 2 * riskiest)
        pilot = self.sampler.pilot(model, self.sampler.effort * size, self._depth, binding, certain)
        if self.sampler.paired and not math.isfinite(self.sampler.budget):
            variances = {name: sum(pilot.mismatch(name)) / pilot.truth.total for name in self.spans}
            self._pilot_error = {name: math.sqrt(each) for name, each in variances.items()}
        self._violations = pilot.truth.total * min(bound or every)
        return pilot

    def _by_secant(self, new: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The step to `new`, scaled for slopes in the decision that are not the truth's."""
        rise, (old, old_rise) = new - self.tightening, self._last_step
        self._last_step = self.tightening, rise
        moved, answer = (self.tightening - old) * weight, (old_rise - rise) * weight
        if moved @ answer > 0:
            low, high = np.multiply(_SECANT, self._step_factor)
            self._step_factor = float(np.clip(moved @ moved / (moved @ answer), low, high))
        elif self._step_factor > 1:
            self._step_factor = 1.0
        return self.tightening + self._step_factor * rise

    def _model_risks(self, solved: Solved) -> dict[str, Estimate]:
        """Each risk in the model: closely if a row binds, and on the same draws each round."""
        risks = {}
        for number, (name, epsilon) in enumerate(self.epsilon.items()):
            # A method's own estimate will do, unless it has only counted the points that it chose,
            # or a failed certificate would cost far more than a second look.
            trusted = solved.rows(name).law.tail is not None and not self.sampler.is_dear
            if trusted and (own := solved.estimate(name)):
                risks[name] = own
                continue
            stream = self.sampler.model_stream(None, number)
            binds = solved.enforcement(name).binding.any()
            sampling = Sampling(stream, epsilon, precision=_AIMED if binds else 10 * _AIMED)
            risks[name] = model_risk(solved, name, sampling)
        return risks

    def _note_spread(self, pilot: Pilot, movable: np.ndarray) -> None:
        """Keep the unit in which each row is tightened further, should a certificate fail."""
        self._piles_up |= (pilot.std > _NOISE * self._scale) | (pilot.truth.rows > 0)
        # Too few draws say little of a tail, so each row is read where it has 20 or more.
        seen = np.maximum(np.minimum(pilot.truth.row_risk, self._depth), 20 / pilot.truth.total)
        std = pilot.tail_std(np.minimum(seen, max(self.epsilon.values())))
        self._std = np.maximum(std, 1e-4 * self._scale) * (movable & self._piles_up)

    def _note_distortion(self, pilot: Pilot, model: SolvedRows, binding: np.ndarray) -> None:
        """Tightening moves limits only, so rows with the wrong spread get the wrong risks."""
        if isinstance(self.truth, GuardedTruth) and (binding := binding & (pilot.std > 0)).any():
            ratio = pilot.std[binding] / model.std[binding]
            low, high = ratio.min(), ratio.max()
            far = high > _DISTORTED * low or not 1 / _DISTORTED**2 < high < _DISTORTED**2
            span = f"{low:.3g} to {high:.3g}" if high > 1.1 * low else f"{high:.3g}"
            self.distortion = bool(far) * (
                f"The truth's standard deviations are {span} times those of the rows. Check that "
                "it returns the rows' units; rows that are closer to it give a cheaper solution."
            )

    def _is_on_aim(self, pilot: Pilot, model_risk: Mapping[str, float]) -> bool:
        """Whether every risk in truth is so close to its aim that epsilon would stay as it is."""
        risks = {n: self._outlook_of(pilot, n, risk, True).risk for n, risk in model_risk.items()}
        return all(_STEADY[0] * risks[n] <= self._aims[n] <= _STEADY[1] * risks[n] for n in risks)

    def _enlarge_pilot(self) -> bool:
        """Where model and truth often disagree, the pilot's own error takes much of epsilon."""
        unsure = any(self._pilot_error[n] > _UNSURE * e for n, e in self.epsilon.items())
        affordable = self.sampler.has_more and not self.sampler.is_dear
        if self._pilot_size == _PILOT and unsure and affordable:
            self._pilot_size = _LARGE_PILOT
            return True
        return False

    def _outlook_of(self, pilot: Pilot, name: str, model: float, as_it_is: bool) -> Outlook:
        """The truth at this solution, `as_it_is` or once the rows have been matched."""
        if not self.sampler.paired:
            return Outlook(pilot.truth.risk(name), None, model)
        missed, needless = pilot.mismatch(name)
        if not as_it_is:  # matching removes what is one-sided, but for draws with no answer
            diverged = pilot.truth.diverged_weight[name] / pilot.truth.total
            needless = max(min(missed - diverged, needless), 0)
            missed = needless + diverged
        unseen = 1 / pilot.truth.total  # a disagreement that the pilot just failed to draw
        return Outlook(model + missed - needless, (missed + unseen, needless + unseen), model)

    def _row_risk(self, pilot: Pilot, certain: np.ndarray) -> np.ndarray:
        """The risk that each row is to have in truth: the one that it has in the model.

        Rows that the model holds to be certain, as under caps, have no risk of their own to match.
        They share what their constraint has left unspent.
        """
        smooth, truth = not self.sampler.exact, pilot.truth
        risk = np.maximum(pilot.model.row_risk, smooth * 4 / truth.total)
        at_limit = pilot.worst.max(axis=0) > -0.1 * pilot.std
        for name, span in self.spans.items():
            # How many separate chances to fail the rows amount to, counted if enough have failed.
            most, joint = truth.row_risk[span].max(), truth.risk(name)
            counted = most * truth.draws >= 10
            separate = joint / most if counted else max((certain & at_limit)[span].sum(), 1)
            unspent = self._aims[name] - self.outlook[name].risk
            risk[span][certain[span]] = max(unspent, 0) / separate
        return risk

    def _matched(self, pilot: Pilot, certain: np.ndarray, risk: np.ndarray) -> np.ndarray:
        """The tightening that puts each row's limit at that quantile of the truth."""
        smooth = not self.sampler.exact
        truth, model = pilot.quantiles(risk, risk / 2 * (smooth & ~certain))
        new = self.tightening + truth - model
        new[np.abs(new) <= _NOISE * self._scale] = 0
        return new + _CLEARANCE * self._scale * self._piles_up

    def _change(
        self,
        pilot: Pilot,
        binding: np.ndarray,
        certain: np.ndarray,
        risk: np.ndarray,
        rise: np.ndarray,
    ) -> float:
        """The largest change of a tightening that matters, where 1 is just not worth a solve."""
        noise = 0.02  # in standard deviations; about 5% of a row's risk
        if not self.sampler.exact:
            noise = max(noise / self.sampler.effort, 0.2 / math.sqrt(self._violations))
        clearance, std = _CLEARANCE * self._scale, pilot.std
        at_risk = pilot.worst.max(axis=0) > -0.5 * std - 2 * clearance
        matters = binding | (at_risk & (rise > 0) & ((pilot.truth.rows > 0) | certain))
        # Outcomes may pile up on a certain row's limit, or just beyond, where any rise matters.
        on_limit = np.abs(pilot.worst[0]) < clearance
        piled_up = certain & (rise > 0) & (on_limit | (pilot.truth.row_risk > 1.05 * risk))
        slack = np.where(piled_up, 0, noise * std) + 0.5 * clearance
        return float(np.max((np.abs(rise) / slack)[matters], initial=0))

    def _aim(self, name: str, confidence: float) -> float:
        """The risk that an affordable certificate is likely to show within epsilon."""
        epsilon, outlook = self.epsilon[name], self.outlook[name]
        if self.sampler.exact:
            return epsilon
        if outlook.mismatch is not None:  # the difference of the two is in the risk already
            missed, needless = outlook.mismatch
            both = None if self._model_law else ((missed + needless) / 2,) * 2
            outlook = replace(outlook, mismatch=both)
        highest = outlook.highest_risk(epsilon, self.sampler.planned_design, confidence)
        errors = 2 if self.sampler.is_dear else 1  # by what a second certificate would cost
        highest = max(highest - errors * self._pilot_error[name], highest / 2)
        if math.isfinite(self.sampler.budget):  # a small pilot places the quantiles less well
            highest /= 1 + 1 / math.sqrt(self._violations)
        return min(highest, epsilon * (1 - _RESERVE / self.sampler.effort))

    def _next_epsilon(self, name: str) -> float:
        """The epsilon that the model needs for the truth's risk to meet the aim."""
        now, aim, outlook = self.model_epsilon[name], self._aims[name], self.outlook[name]
        model = outlook.model_risk
        risk = outlook.risk if model > 0.5 * now or not self.sampler.paired else model
        # A cautious method stays cautious; only one that spends its epsilon is given more.
        ceiling = min(2 * self.epsilon[name], 0.5) if model > 0.9 * now else 0.0
        factor = max(aim / max(risk, 1e-300), 0.3) ** (1 / self._elasticity(name))
        wanted = min(now * factor, max(ceiling, self.epsilon[name]))
        if self.sampler.exact:  # counts move in whole points, so a small change does nothing
            wanted = min(wanted, self.epsilon[name])
        # Later trials would follow the pilot's noise, so ever more is let stand.
        low, high = (
            _STEADY[0] ** min(len(self._trials) + 1, 2),
            _STEADY[1] ** 2 ** len(self._trials),
        )
        return now if low * now <= wanted <= high * now else wanted

    def _elasticity(self, name: str) -> float:
        """The power of the model's epsilon that the truth's risk followed in the last trial."""
        if not self._trials:
            return 1.0
        epsilons, outlooks = self._trials[-1]
        epsilon, outlook = epsilons[name], outlooks[name]
        moved = math.log(self.model_epsilon[name] / epsilon)
        if not moved or min(outlook.risk, self.outlook[name].risk) <= 0:
            return 1.0
        return min(max(math.log(self.outlook[name].risk / outlook.risk) / moved, 0.7), 4.0)


def _movable(rows: Rows) -> np.ndarray:
    """The rows that hold a variable. Tightening any other could only make the model infeasible."""
    c, varying = rows.coefficients, rows.varying.astype(float)
    return rows.variance_varies | (abs(c.fixed) @ varying[len(c.column) :] > 0)
