"""NetworkRows limits that are too many to write down, and the few of them that the model monitors.

A set has a row for each element, or for each element after each outage. The rows exist only as
blocks of bounded size, so branches by outages never has to fit in memory.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

#: Entries in one block of rows by outages, or of rows by draws.
_BLOCK = 2**20
#: Outage factors are kept between passes up to this many entries (256 MB), and recomputed beyond.
_KEPT = 2**25


class _Branch(tuple):
    """A (table, element) that reads well in a message."""

    def __str__(self) -> str:
        return "{} {}".format(*self)


class _Lost(_Branch):
    def __str__(self) -> str:
        return f"without {super().__str__()}"


class Outages:
    """Branch outages, with their distribution factors in blocks."""

    def __init__(
        self,
        branches: np.ndarray,
        labels: Sequence[tuple],
        factors: Callable[[np.ndarray], np.ndarray],
        size: int,
    ) -> None:
        self.branches, self.labels, self.factors = branches, labels, factors
        self._width = max(_BLOCK // size, 1)
        self._kept: dict[int, np.ndarray] = {}

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Spans of the outages, each with its factors by branch and outage."""
        for first in range(0, len(self.branches), self._width):
            span = slice(first, first + self._width)
            if (block := self._kept.get(first)) is None:
                block = self.factors(self.branches[span])
                if span.stop * len(block) <= _KEPT:
                    self._kept[first] = block
            yield span, block


@dataclass(frozen=True, eq=False)
class LimitSet:
    """The rows ``factor * values[index] <= limit``, as they are or after each of some outages.

    A row's number is ``position * width + outage``, with its position in `index`.

    Attributes
    ----------
    labels : sequence
        Of all values.
    monitored : tuple of int
        The numbers of the rows that are in the model.
    """

    kind: str
    group: str
    labels: Sequence[Hashable]
    index: np.ndarray
    factor: np.ndarray
    limit: np.ndarray
    outages: Outages | None = None
    monitored: tuple[int, ...] = ()

    @classmethod
    def where_finite(
        cls, kind: str, group: str, labels: Any, factor: Any, limit: Any, **more: Any
    ) -> LimitSet:
        """The set with a row for each value whose limit is finite."""
        index = np.flatnonzero(np.isfinite(limit))
        factors = np.broadcast_to(factor, len(limit))[index]
        return cls(kind, group, labels, index, factors, np.asarray(limit)[index], **more)

    @property
    def width(self) -> int:
        """The number of rows for each element."""
        return 1 if self.outages is None else len(self.outages.branches)

    @property
    def scale(self) -> np.ndarray:
        """The size of each limit, which tolerances refer to."""
        return np.maximum(np.abs(self.limit), 1.0)

    def monitoring(self, rows: Any) -> LimitSet:
        """The set with these rows monitored too."""
        new = sorted(set(np.asarray(rows).tolist()).difference(self.monitored))
        return replace(self, monitored=(*self.monitored, *new)) if new else self

    def monitored_labels(self) -> list[Hashable]:
        """The element of each monitored row, or its (element, outage)."""
        position, outage = self._places(self.monitored)
        elements: list[Any] = [self.labels[i] for i in self.index[position].tolist()]
        if self.outages is None:
            return elements
        lost = [_Lost(self.outages.labels[k]) for k in outage.tolist()]
        return list(zip(map(_Branch, elements), lost, strict=True))

    def monitored_rows(self, size: int) -> tuple[sparse.csr_array, np.ndarray]:
        """The matrix and the limits of the monitored rows, ``matrix @ values <= limits``."""
        position, outage = self._places(self.monitored)
        own, values = self.index[position], sparse.eye_array(size, format="csr")
        matrix = values[own]
        if self.outages is not None and len(own):
            lost, column = np.unique(self.outages.branches[outage], return_inverse=True)
            shares = self.outages.factors(lost)[own, column]
            matrix = matrix + sparse.diags_array(shares) @ values[lost[column]]
        return sparse.diags_array(self.factor[position]) @ matrix, self.limit[position]

    def margins(
        self, mean: np.ndarray, loadings: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Blocks of the rows' numbers, their margins at the mean, and their standard deviations.

        The values are ``mean + loadings @ e``, for uncorrelated e of unit variance.
        """
        variance, own = np.square(loadings).sum(axis=1), self.index[:, None]
        factor = self.factor[:, None]
        for numbers, shares, lost in self._blocks():
            means, variances = mean[own] + shares * mean[lost], variance[own]
            if self.outages is not None:
                covariance = loadings[self.index] @ loadings[lost].T
                variances = variances + shares * (2 * covariance + shares * variance[lost])
            std = np.abs(factor) * np.sqrt(np.maximum(variances, 0))
            yield numbers, self.limit[:, None] - factor * means, std

    def unmonitored(self, numbers: np.ndarray) -> np.ndarray:
        """Which rows of a block are not in the model."""
        position, outage = self._places(self.monitored)
        mask, column = np.ones(numbers.shape, dtype=bool), outage - numbers[0, 0]
        inside = (column >= 0) & (column < numbers.shape[1])
        mask[position[inside], column[inside]] = False
        return mask

    def worst_unmonitored(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each column of values, the largest excess of an unmonitored row, and its number.

        The excess is a share of the limit. Rows that the range of the values cannot bring near
        their limits are not evaluated, so far from all limits it is only a bound.
        """
        n = values.shape[1]
        middle, half = (values.max(axis=1) + values.min(axis=1)) / 2, np.ptp(values, axis=1) / 2
        worst, which, own = np.full(n, -1.0), np.full(n, -1), self.index[:, None]
        factor, limit = (self.factor / self.scale)[:, None], (self.limit / self.scale)[:, None]
        for numbers, shares, lost in self._blocks():
            bound = factor * (middle[own] + shares * middle[lost]) - limit
            bound += np.abs(factor) * (half[own] + np.abs(shares) * half[lost])
            bound[~self.unmonitored(numbers)] = -np.inf
            worst = np.maximum(worst, bound[bound <= 0].max(initial=-1.0))
            near, step = np.argwhere(bound > 0), max(_BLOCK // n, 1)
            for first in range(0, len(near), step):
                i, k = near[first : first + step].T
                after = values[self.index[i]] + shares[i, k, None] * values[lost[k]]
                excess = factor[i] * after - limit[i]
                largest = excess.max(axis=0)
                which = np.where(largest > worst, numbers[i, k][excess.argmax(axis=0)], which)
                worst = np.maximum(worst, largest)
        return worst, which

    def _places(self, numbers: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(np.array(numbers, dtype=int), self.width)

    def _blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The rows' numbers, the share of each lost flow that they take, and the lost branches."""
        first = np.arange(len(self.index))[:, None] * self.width
        if self.outages is None:
            yield first, np.zeros(first.shape), np.zeros(1, dtype=int)
            return
        for span, factors in self.outages.blocks():
            numbers = first + np.arange(self.width)[span]
            yield numbers, factors[self.index], self.outages.branches[span]
