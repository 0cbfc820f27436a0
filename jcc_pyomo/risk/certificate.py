"""What is known of the risk of one solution, and the confidence bounds behind it."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy import special

from jcc_pyomo.display import Summarised, Summary, listed, percent
from jcc_pyomo.records import Record

if TYPE_CHECKING:
    import pandas as pd

GuaranteeKind = Literal["exact", "confidence", "none"]

#: Relative excess over epsilon that is put down to floating-point rounding.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Certificate(Summarised, Record):
    """The risk of one joint chance constraint at one solution.

    Attributes
    ----------
    epsilon : float
        The probability of violation that was allowed.
    estimate : float
        The joint risk, P(any row is violated).
    upper : float
        An upper bound on the joint risk that is true with probability `confidence`.
    confidence : float
        1 - beta.
    draws : int
        The draws or samples behind the estimate; 0 where it was computed.
    kind : {"exact", "confidence", "none"}
        How the promise ``risk <= epsilon`` is backed. `guarantee` says it in words.
    rows : sequence
        The keys of the rows, in the order of `row_risk` and `row_epsilon`.
    row_risk : ndarray
        P(A_i), the probability that row i is violated.
    row_epsilon : ndarray or None
        epsilon_i, the risk that the method gave row i, if it gives any.
    note : str
        Whatever else the reader must know.
    """

    epsilon: float
    estimate: float
    upper: float
    confidence: float
    draws: int
    kind: GuaranteeKind
    rows: Sequence[Hashable] = field(repr=False)
    row_risk: np.ndarray = field(repr=False)
    row_epsilon: np.ndarray | None = field(default=None, repr=False)
    note: str = ""

    @property
    def overlap(self) -> float:
        """P_c: the sum of the rows' risks less the joint risk."""
        return max(float(np.sum(self.row_risk)) - self.estimate, 0.0)

    @property
    def holds(self) -> bool:
        """Whether the upper bound is within epsilon."""
        return bool(self.upper <= self.epsilon * (1 + ROUNDING))

    @property
    def guarantee(self) -> str:
        """The guarantee in plain words."""
        promise = f"the risk is at most {_percent(self.epsilon)}"
        if self.kind == "exact":
            return f"exact under the model: {promise}"
        if self.kind == "confidence":
            return f"at confidence {_percent(self.confidence)}: {promise}"
        return (
            f"none: the risk is about {_percent(self.estimate)} and may be "
            f"{_percent(self.upper)}, against an epsilon of {_percent(self.epsilon)}"
        )

    def to_frame(self) -> pd.DataFrame:
        """`row_risk` and `row_epsilon`, by the keys of the rows."""
        import pandas as pd

        allowed = np.nan if self.row_epsilon is None else self.row_epsilon
        rows = pd.Index(list(self.rows), name="row", tupleize_cols=False)
        return pd.DataFrame({"row_risk": self.row_risk, "row_epsilon": allowed}, rows)

    def __str__(self) -> str:
        text = f"risk {_percent(self.estimate)}, upper bound {_percent(self.upper)}"
        return f"{text}; guarantee {self.guarantee}. {self.note}".rstrip()

    def _summary(self) -> Summary:
        riskiest = [i for i in np.argsort(-self.row_risk, kind="stable") if self.row_risk[i] > 0]
        facts = {
            "risk": _percent(self.estimate),
            "upper bound": _percent(self.upper),
            "guarantee": self.guarantee,
            "draws": f"{self.draws:,}" if self.draws else "",
            "riskiest rows": listed(
                f"{self.rows[i]} ({percent(self.row_risk[i])})" for i in riskiest
            ),
            "note": self.note,
        }
        return Summary("Certificate", facts)


def _percent(probability: float) -> str:
    return percent(probability, digits=4)


def binomial_upper(violations: int, draws: int, confidence: float) -> float:
    """The one-sided Clopper-Pearson bound on a probability seen in independent draws."""
    if violations >= draws:
        return 1.0
    return float(special.betaincinv(violations + 1, draws - violations, confidence))


def draws_for(epsilon: float, precision: float, confidence: float) -> int:
    """Plain Monte Carlo draws that put the bound within ``precision * epsilon`` of the estimate."""
    normal = (special.ndtri(confidence) / precision) ** 2 * (1 - epsilon) / epsilon
    return max(math.ceil(normal), fewest_draws(epsilon, confidence))


def fewest_draws(epsilon: float, confidence: float) -> int:
    """The fewest draws that can show a risk of at most epsilon, even if none violates."""
    return math.ceil(math.log1p(-confidence) / math.log1p(-epsilon))
