"""The confidence bound on a truth's risk, with the affine model as a control variate.

The model's risk is cheap to bound, and model and truth seldom disagree, so few draws bound

    P(truth) = P(model) + P(truth only) - P(model only).

Where the two disagree often, the plain binomial bound is narrower. Either may be stratified: it
then counts only the draws that the model puts near a limit, and P(truth and far) is one more term,
bounded on fewer draws. Each term has an exact binomial bound and a share of the error probability.
Which bound to use, and on how many draws, is settled before a draw is seen.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from scipy import special

from jcc_pyomo.chance.truth.replay import binomial_lower
from jcc_pyomo.risk.certificate import binomial_upper

#: A plan allows for bad luck up to this quantile: about one certificate in ten fails.
_LUCK = 0.9
#: The shares of the error probability for the model's own risk, and for the far draws.
_MODEL, _FAR = 1 / 3, 2 / 9


def control_confidence(confidence: float) -> float:
    """The confidence at which the model's own risk is bounded."""
    return 1 - (1 - confidence) * _MODEL


@dataclass(frozen=True)
class Design:
    """Of so many `draws`, the truth sees the first `unsorted`, and of the rest the near ones."""

    draws: int
    unsorted: int

    @property
    def stratified(self) -> bool:
        """Whether far draws are left out."""
        return self.unsorted < self.draws

    def plain(self, near: int, far: int, confidence: float) -> float:
        """The bound from the near violations, and the far ones among the unsorted draws."""
        near_doubt, far_bound = self._far(far, 1 - confidence)
        return binomial_upper(near, self.draws, 1 - near_doubt) + far_bound

    def paired(self, missed: int, needless: int, far: int, confidence: float) -> float:
        """The bound on P(truth) - P(model), from the draws that violate in only one of them."""
        near_doubt, far_bound = self._far(far, 1 - confidence)
        each, n = 1 - (near_doubt - (1 - confidence) * _MODEL) / 2, self.draws
        return binomial_upper(missed, n, each) - binomial_lower(needless, n, each) + far_bound

    def _far(self, violations: int, doubt: float) -> tuple[float, float]:
        """The error probability that is left for the other terms, and the far term's bound."""
        if not self.stratified:
            return doubt, 0.0
        return doubt * (1 - _FAR), binomial_upper(violations, self.unsorted, 1 - doubt * _FAR)


@dataclass(frozen=True)
class Outlook:
    """What a pilot sample leads one to expect of a certificate.

    Attributes
    ----------
    risk : float
        The truth's risk.
    mismatch : float or None
        P(truth only) + P(model only); None if the model cannot be paired with the truth.
    precision : float
        The relative gap of the bound on the model's own risk.
    """

    risk: float
    mismatch: float | None = None
    precision: float = 0.0

    def bound(self, design: Design, confidence: float) -> tuple[float, bool]:
        """The bound that a design is likely to beat, and whether it is the paired one."""
        plain = design.plain(_unlucky(design.draws * self.risk), 0, confidence)
        if self.mismatch is None:
            return plain, False
        needless = int(design.draws * self.mismatch / 2)
        missed = _unlucky(design.draws * self.mismatch) - needless  # the two vary independently
        paired = self.risk * (1 + self.precision) + design.paired(missed, needless, 0, confidence)
        return min(plain, paired), paired < plain

    def highest_risk(self, epsilon: float, design: Design, confidence: float) -> float:
        """The highest risk that a design is likely to show within epsilon, at this mismatch."""
        low, high = epsilon / 100, epsilon
        for _ in range(10):  # to half a percent
            middle = math.sqrt(low * high)
            there = replace(self, risk=middle)
            holds = there.bound(design, confidence)[0] <= epsilon
            low, high = (middle, high) if holds else (low, middle)
        return low


def _unlucky(expected: float) -> int:
    """A high count of rare events, from the Poisson law."""
    return math.ceil(special.pdtrik(_LUCK, expected)) if expected > 0 else 0
