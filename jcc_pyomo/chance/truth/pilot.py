"""Quantile matching: the tightening that gives each row the same risk in the model as in truth."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jcc_pyomo.chance.truth.replay import PairedTally
from jcc_pyomo.risk.tails import NORMAL

#: The excesses that may pile up before all but the largest are dropped.
_HELD = 12_000_000
#: Most rows are far from their limits, and their quantiles lie among this many draws.
_SHALLOW = 48


class Pilot(PairedTally):
    """A weighted sample that keeps each row's `keep` largest excesses, in truth and in the model.

    The model's excess is that of its tightened rows, so a row is matched where the difference of
    the two quantiles is 0. For the `traced` rows it also keeps the draws.
    """

    def __init__(self, spans: Mapping[str, slice], keep: int, traced: np.ndarray) -> None:
        super().__init__(spans)
        size, self._keep = len(self.truth.rows), keep
        self._worst, self._weights = np.zeros((2, size, 0), np.float32), np.zeros((2, size, 0))
        self._unsorted: list[tuple[np.ndarray, np.ndarray]] = []
        self._traced = traced
        self._trace: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._sums, self._first = np.zeros((3, size)), np.zeros(0)

    def add(self, truth: np.ndarray, model: np.ndarray, weights: np.ndarray) -> None:
        """Count the two excesses, each of shape (draws, rows)."""
        super().add(truth, model, weights)
        # A draw with no answer counts in the joint risk, but says nothing of any one row.
        answered = np.isfinite(truth)
        if not len(self._first):  # taken off before squaring, which keeps the digits
            self._first = np.nan_to_num(truth[answered.argmax(axis=0), np.arange(truth.shape[1])])
        moved = np.where(answered, truth - self._first, 0)
        self._sums += weights @ answered, weights @ moved, weights @ np.square(moved)
        truth = truth if answered.all() else np.where(answered, truth, model)
        self._unsorted.append((np.array([truth.T, model.T]), weights))
        if sum(len(each) for _, each in self._unsorted) > max(
            4 * self._keep, _HELD // len(truth.T)
        ):
            self._tails()

    def _tails(self) -> tuple[np.ndarray, np.ndarray]:
        """The largest excesses in falling order, and their weights: shape (2, rows, keep)."""
        if self._unsorted:
            new, weights = (
                np.concatenate(each, axis=-1) for each in zip(*self._unsorted, strict=True)
            )
            if len(strata := np.unique(weights)) <= 2:  # values alone sort many times faster
                tops = [
                    np.sort(new.compress(weights == w, axis=2))[:, :, -self._keep :] for w in strata
                ]
                new, weights = (
                    np.concatenate(tops, 2),
                    np.repeat(strata, [t.shape[2] for t in tops]),
                )
            worst = np.concatenate([self._worst, new], axis=2)
            every = np.concatenate([self._weights, np.broadcast_to(weights, new.shape)], axis=2)
            order = np.argsort(worst, axis=2)[:, :, : -self._keep - 1 : -1]
            self._worst, self._weights = (np.take_along_axis(a, order, 2) for a in (worst, every))
            self._unsorted = []
        return self._worst, self._weights

    def trace(self, draws: np.ndarray, truth: np.ndarray, weights: np.ndarray) -> None:
        """Keep the draws, with the excess of the traced rows."""
        if len(self._traced):
            self._trace.append((draws, truth[:, self._traced], weights))

    @property
    def has_trace(self) -> bool:
        """Whether any draws were kept."""
        return bool(self._trace)

    def worst_draws(self, risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The draws in each traced row's upper tail of this `risk`, and the row of each."""
        draws, truth, weights = map(np.concatenate, zip(*self._trace, strict=True))
        order = np.argsort(-truth, axis=0)
        before = (np.cumsum(weights[order], axis=0) - weights[order]) / self.truth.total
        rank, column = np.nonzero(before <= risk[self._traced])
        return draws[order[rank, column]], self._traced[column]

    @property
    def std(self) -> np.ndarray:
        """The standard deviation of each row in truth."""
        mean, square = self._sums[1:] / np.maximum(self._sums[0], 1e-300)
        return np.sqrt(np.maximum(square - mean**2, 0))

    @property
    def worst(self) -> np.ndarray:
        """Each row's greatest excess in truth, and in the model: shape (2, rows)."""
        return self._tails()[0][:, :, 0]

    def tail_std(self, risk: np.ndarray) -> np.ndarray:
        """The standard deviation of a normal law with each row's true density at this quantile.

        Where outcomes pile up it is next to nothing, so it is kept to a quarter of `std` or more.
        """
        far, near = (self.quantiles(risk * level, risk / 4)[0] for level in (0.5, 1.25))
        z = NORMAL.isf(np.minimum(np.outer([0.5, 1.25], risk), [[0.9], [0.95]]))
        return np.maximum((far - near) / (z[0] - z[1]), self.std / 4)

    def quantiles(self, risk: np.ndarray, width: np.ndarray) -> np.ndarray:
        """Each row's upper quantile in truth and in the model, averaged over ``risk +- width``."""
        values, weights = self._tails()
        # With no width, the quantile is that of the next draw after those within the risk.
        low, high = np.array([risk - width + 1e-12, risk + width + 2e-12]) * self.truth.total
        found = _mean_between(values[:, :, :_SHALLOW], weights[:, :, :_SHALLOW], low, high)
        deep = (weights[:, :, :_SHALLOW].sum(axis=2) < high).any(axis=0)
        found[:, deep] = _mean_between(values[:, deep], weights[:, deep], low[deep], high[deep])
        return found


def _mean_between(
    values: np.ndarray, weights: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The mean of each row's values, where their cumulative weight is from `low` to `high`."""
    reached = np.cumsum(weights, axis=2)
    inside = np.minimum(reached, high[:, None]) - np.maximum(reached - weights, low[:, None])
    inside = np.maximum(inside, 0)
    inside[:, :, -1] += 1e-30
    return (inside * values).sum(axis=2) / inside.sum(axis=2)
