"""A pilot sample: the draws on which a solution is compared with the truth, and corrected."""

from __future__ import annotations

import copy
from collections.abc import Iterable

import numpy as np

from jcc_pyomo.chance.truth.replay import Batch


class Pilot:
    """The truth's excess in weighted draws, for the rows that matter.

    Those are the rows that were asked for, and any that come within a standard deviation of their
    limit. Most rows of a grid never do, and are not kept.

    Attributes
    ----------
    draws, weights : ndarray
        Those of the n draws that were evaluated, and the probability that each stands for.
    index : ndarray
        The positions of the rows that are kept.
    excess : ndarray of shape (draws, rows kept)
        -inf where a draw had no answer, or came before the row mattered.
    unanswered : ndarray
        The draws that had no answer. They are violations that say nothing of any one row.
    std : ndarray
        The standard deviation of each row that is kept.
    """

    def __init__(self, batches: Iterable[Batch], n: int, asked: np.ndarray) -> None:
        kept, std = asked.copy(), None
        draws, weights, unanswered, blocks = [], [], [], []
        for batch in batches:
            excess, answered = batch.excess, batch.excess.max(axis=1) < np.inf
            if not answered.all():
                excess = np.where(answered[:, None], excess, -np.inf)
            if std is None and answered.any():
                std = _weighted_std(excess[answered], batch.weights[answered])
            if std is not None:
                kept |= excess.max(axis=0) > -std
            draws.append(batch.draws)
            weights.append(batch.weights / n)
            unanswered.append(~answered)
            blocks.append((kept.copy(), excess.T[kept]))
        self.draws, self.weights, self.unanswered = map(
            np.concatenate, (draws, weights, unanswered)
        )
        self.index = np.flatnonzero(kept)
        self.std = np.zeros(len(self.index)) if std is None else std[kept]
        by_row, first = np.full((len(self.index), len(self.draws)), -np.inf), 0
        for rows, block in blocks:
            by_row[rows[kept], first : first + block.shape[1]] = block
            first += block.shape[1]
        self.excess = by_row.T

    def part(self, span: slice) -> Pilot:
        """The pilot of the rows in a span, with their positions counted from its start."""
        part, own = copy.copy(self), slice(*np.searchsorted(self.index, [span.start, span.stop]))
        part.index, part.std = self.index[own] - span.start, self.std[own]
        part.excess = self.excess[:, own]
        return part


def _weighted_std(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    shares = weights / max(weights.sum(), np.finfo(float).tiny)
    deviations = np.nan_to_num(values - values[0], nan=0, posinf=0, neginf=0)
    return np.sqrt(np.maximum(shares @ deviations**2 - (shares @ deviations) ** 2, 0))


class Tails:
    """The upper tail of each column of weighted values, down to a probability of `depth`.

    With `smooth`, quantiles are interpolated between the draws, as for a continuous distribution.
    """

    def __init__(self, values: np.ndarray, weights: np.ndarray, depth: float, smooth: bool) -> None:
        n, by_row = len(weights), -values.T
        enough = int(np.searchsorted(np.cumsum(np.sort(weights)), depth)) + 2
        if enough < n / 2:
            top = np.argpartition(by_row, enough, axis=1)[:, :enough]
        else:
            top = np.broadcast_to(np.arange(n), by_row.shape)
        order = np.argsort(np.take_along_axis(by_row, top, axis=1), axis=1)
        #: By column, the draws from the highest value down.
        self.order = np.take_along_axis(top, order, axis=1)
        self._values = -np.take_along_axis(by_row, self.order, axis=1)
        finite = np.isfinite(self._values)
        lowest = np.min(self._values, axis=1, where=finite, initial=np.inf, keepdims=True)
        self._values = np.where(finite, self._values, np.where(lowest < np.inf, lowest, 0))
        self.highest = self._values[:, 0]
        self._weights, self._smooth = weights[self.order], smooth
        self._beyond = np.cumsum(self._weights, axis=1)

    def rank(self, risk: np.ndarray) -> np.ndarray:
        """By column, how many of the highest draws fit into a probability."""
        fitting = np.count_nonzero(self._beyond <= risk[:, None] * (1 + 1e-9), axis=1)
        return np.minimum(fitting, self._values.shape[1] - 1)

    def quantile(self, risk: np.ndarray) -> np.ndarray:
        """By column, the least value that is exceeded with at most this probability."""
        each, rank = np.arange(len(risk)), self.rank(risk)
        value = self._values[each, rank]
        if not self._smooth:
            return value
        higher = self._values[each, np.maximum(rank - 1, 0)]
        unused = np.clip((self._beyond[each, rank] - risk) / self._weights[each, rank], 0, 1)
        return value + unused * (higher - value)
