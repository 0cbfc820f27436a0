"""The affine rows as a cheap guide to the truth: a control variate, and strata of the draws."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.risk.sampling import Estimate, Sampling
from jcc_pyomo.risk.tails import NORMAL

#: Rows whose risks add up to less than this share of epsilon are unlikely.
_UNLIKELY = 1e-3
#: Draws count as near a limit up to this multiple of epsilon, which covers the rows' quantiles.
#: A pilot evaluates the far ones at a rate of the second multiple.
NEAR, FAR = 3.0, 2.0


def likely_rows(rows: Rows, w: np.ndarray) -> np.ndarray:
    """Which rows have a risk worth a look, at the weights w of a solution."""
    risk = (rows.law.tail or NORMAL).sf(rows.values(w).z_scores)
    order = np.argsort(risk)
    likely = np.empty(len(rows), dtype=bool)
    likely[order] = np.cumsum(risk[order]) > _UNLIKELY * rows.epsilon
    return likely


class AffineRows:
    """Some rows of a constraint at one solution: ``excess = loadings @ (xi - mean) - margin``.

    Attributes
    ----------
    index : ndarray
        Their positions in the constraint.
    """

    def __init__(self, rows: Rows, w: np.ndarray, index: np.ndarray) -> None:
        self.rows, self.w, self.index = rows.subset(index), w, index
        self.loadings, self.margin = self.rows.exposure(w)

    def excess(self, draws: np.ndarray) -> np.ndarray:
        """Shape (draws, rows). Above 0 is the very event whose probability `risk` gives."""
        excess = self.loadings @ (draws - self.rows.law.mean).T
        excess -= self.margin[:, None]
        return excess.T

    def risk(self, sampling: Sampling) -> Estimate:
        """The probability that one of them is violated."""
        return self.rows.integrated_risk(self.w) or self.rows.risk(self.w, sampling)


class Strata:
    """Sorts draws into those that the affine rows put near a limit, and those far from all.

    A draw is near if, for some constraint, the greatest excess in standard deviations is among
    the highest `NEAR` times epsilon. The first draws that are sorted fix those levels.
    """

    def __init__(self, constraints: Sequence[AffineRows]) -> None:
        self._mean = constraints[0].rows.law.mean
        self._epsilons = [each.rows.epsilon for each in constraints]
        self._standardised = []
        for each in constraints:
            std = each.rows.values(each.w).std[:, None]
            parts = each.loadings / std, each.margin[:, None] / std
            self._standardised.append([part.astype(np.float32) for part in parts])
        self._levels: np.ndarray | None = None
        #: About the share of the draws that are near.
        self.share = NEAR * sum(self._epsilons)

    def is_near(self, draws: np.ndarray) -> np.ndarray:
        """For each draw, whether it is near."""
        centred = (draws - self._mean).astype(np.float32).T
        worst = np.array([(a @ centred - b).max(axis=0) for a, b in self._standardised])
        if self._levels is None:
            pairs = zip(worst, self._epsilons, strict=True)
            self._levels = np.array([np.quantile(each, 1 - NEAR * e) for each, e in pairs])
        return np.asarray((worst >= self._levels[:, None]).any(axis=0))

    def thinning(self, draws: np.ndarray) -> np.ndarray:
        """For `replay`: every near draw, and every k-th far one with k times the weight."""
        k = round(1 / (FAR * max(self._epsilons)))
        return np.where(self.is_near(draws), 1, k * (np.arange(len(draws)) % k == k // 2))
