"""How far the violation events of a joint constraint overlap, from one histogram.

A draw that violates ``c`` rows lies in ``C(c, k)`` of the intersections of ``k`` rows, so the
histogram of ``c`` gives every sum ``S_k`` of the inclusion-exclusion expansion. Cut after an odd
order ``m``, the expansion counts that draw ``1 + C(c - 1, m)`` times, so the bounds need no
alternating sum. Counts are Python integers until the final division by the number of draws.
"""

import math
import time
from collections.abc import Iterable
from fractions import Fraction
from functools import cached_property
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcc_pyomo import checks


class Overlap:
    """Relative frequencies of the union and the intersections of violation events.

    Made by `estimate_overlap`. Every figure describes the given draws; none allows for sampling
    error. The limits on order and time affect only `bound`, `usable_overlap` and `order`.

    Attributes
    ----------
    draws, rows : int
        The shape of the violations.
    histogram : ndarray of shape (rows + 1,)
        The number of draws that violate exactly 0, 1, 2, ... rows.
    s1 : float
        The sum of the rows' risks, which is Boole's bound (S_1).
    union : float
        The share of draws that violate any row.
    overlap : float
        ``s1 - union`` (P_c).
    bound : float
        The least of S_1, the Hunter-Worsley bound and every B_K finished within the limits.
    usable_overlap : float
        ``s1 - bound``: the part of the overlap that was shown within the limits.
    order : int
        The highest order of intersection that was finished within the limits.

    Examples
    --------
    >>> both = estimate_overlap([[True, True], [True, False], [False, False], [False, False]])
    >>> both.s(2), both.intersection([0, 1])
    (0.25, 0.25)
    """

    def __init__(
        self, violations: NDArray[np.bool_], max_order: int | None, time_limit: float | None
    ) -> None:
        self.draws, self.rows = violations.shape
        self.histogram = np.bincount(_rows_violated(violations), minlength=self.rows + 1)
        # A copy, so that the caller may reuse its array while figures are still to be read.
        self._violations = violations.copy(order="K")
        seen = np.flatnonzero(self.histogram[1:]) + 1
        self._bins = list(zip(seen.tolist(), self.histogram[seen].tolist(), strict=True))
        self._most = self._bins[-1][0] if self._bins else 0
        self._any = self.draws - int(self.histogram[0])
        self._total = sum(count * draws for count, draws in self._bins)

        deadline = math.inf if time_limit is None else time.perf_counter() + time_limit
        highest = self.rows if max_order is None else min(max_order, self.rows)
        least, self.order = self._least_bound(highest, deadline)
        self.s1 = self._total / self.draws
        self.union = self._any / self.draws
        self.overlap = (self._total - self._any) / self.draws
        self.bound = least / self.draws
        self.usable_overlap = (self._total - least) / self.draws

    def __repr__(self) -> str:
        return (
            f"Overlap(draws={self.draws}, rows={self.rows}, s1={self.s1:.4g}, "
            f"union={self.union:.4g}, overlap={self.overlap:.4g}, bound={self.bound:.4g})"
        )

    def s(self, k: int, *, exact: bool = False) -> float | Fraction:
        """The sum of the probabilities of all intersections of `k` rows (S_k).

        A value beyond the range of a float is ``inf``; ``exact=True`` gives it as a fraction.
        """
        k = checks.whole_number("k", k, least=0)
        count = sum(draws * math.comb(c, k) for c, draws in self._bins) if k else self.draws
        return Fraction(count, self.draws) if exact else self._share(count)

    def b(self, k: int, *, exact: bool = False) -> float | Fraction:
        """The upper bound ``S_1 - S_2 + ... + S_(2k+1)`` on the union (B_K).

        It need not fall with `k`, and can exceed S_1. `exact` is as in `s`.
        """
        count = self._truncated(2 * checks.whole_number("k", k, least=0) + 1)
        return Fraction(count, self.draws) if exact else self._share(count)

    @cached_property
    def sums(self) -> NDArray[np.float64]:
        """Every S_k, indexed by k from 0 to ``rows``."""
        return np.array([1.0, *map(self._share, self._binomial_sums[1 : self.rows + 1])])

    @cached_property
    def bounds(self) -> NDArray[np.float64]:
        """Every B_K, indexed by K from 0 (Boole's bound) to ``rows // 2`` (the union)."""
        sums = self._binomial_sums
        counts = [sums[1]]
        for k in range(2, self.rows + 1, 2):
            counts.append(counts[-1] - sums[k] + sums[k + 1])
        return np.array([self._share(count) for count in counts])

    @cached_property
    def row_risk(self) -> NDArray[np.float64]:
        """The share of draws that violate each row."""
        return np.count_nonzero(self._violations, axis=0) / self.draws

    @cached_property
    def hunter_worsley(self) -> float:
        """S_1 less the pairwise intersections along the heaviest spanning tree of the rows."""
        weight, _ = _heaviest_tree(self._violations, math.inf)
        return (self._total - weight) / self.draws

    @property
    def standard_error(self) -> float:
        """The standard error of `overlap`, for independent draws."""
        squares = sum(draws * (c - 1) ** 2 for c, draws in self._bins)
        return math.sqrt((self.draws * squares - (self._total - self._any) ** 2) / self.draws**3)

    def intersection(self, rows: Iterable[int]) -> float:
        """The share of draws that violate all of `rows`, which are column positions."""
        positions = [checks.whole_number("each of rows", row, least=0) for row in rows]
        if not positions:
            return 1.0
        if max(positions) >= self.rows:
            raise ValueError(f"rows must be positions below {self.rows}, got {max(positions)}")
        return int(np.count_nonzero(self._violations[:, positions].all(axis=1))) / self.draws

    @cached_property
    def _binomial_sums(self) -> list[int]:
        """``draws * S_k`` for k = 0 to ``rows + 1``.

        They are the coefficients of ``sum(histogram[c] * (1 + z) ** c)``. Each pass of Horner's
        rule finds the next one with additions alone.
        """
        partial = self.histogram[self._most :: -1].tolist()
        sums = []
        while partial:
            partial = list(accumulate(partial))
            sums.append(partial.pop())
        return sums + [0] * (self.rows + 1 - self._most)

    def _truncated(self, order: int) -> int:
        """``draws`` times the expansion cut after the odd `order`."""
        return self._any + sum(draws * math.comb(c - 1, order) for c, draws in self._bins)

    def _least_bound(self, highest: int, deadline: float) -> tuple[int, int]:
        """``draws`` times the anytime bound, and the order finished."""
        if highest <= 1 or time.perf_counter() >= deadline:
            return self._total, min(highest, 1)
        odd = highest if highest % 2 else highest - 1
        if highest == self.rows or odd >= self._most:
            # The expansion ends within the limit, and no bound is below the union itself.
            return self._any, highest

        weight, finished = _heaviest_tree(self._violations, deadline)
        least = self._total - weight
        if not finished:
            return least, 1
        worst = self._most - 1
        for order in range(3, odd + 1, 2):
            if time.perf_counter() >= deadline:
                return least, order - 1
            # The worst draw alone rules out the middle orders, whose terms are huge.
            worst = worst * (self._most - order + 1) * (self._most - order) // (order * (order - 1))
            if worst < least:
                least = min(least, self._truncated(order))
        return least, highest

    def _share(self, count: int) -> float:
        try:
            return count / self.draws
        except OverflowError:
            return math.inf


def estimate_overlap(
    violations: ArrayLike, *, max_order: int | None = None, time_limit: float | None = None
) -> Overlap:
    """Estimate the overlap P_c of violation events, and bounds on their union.

    Parameters
    ----------
    violations : array of bool, shape (draws, rows)
        Whether each draw violates each row.
    max_order : int, optional
        The most rows in any intersection that `Overlap.bound` may use: 1 is Boole's bound, 2 adds
        the Hunter-Worsley bound, and 2K + 1 adds B_K. By default the bound is the union itself.
    time_limit : float, optional
        Seconds for `Overlap.bound`, after the pass over the draws that S_1 needs anyway. With 0
        it is Boole's bound.

    Returns
    -------
    Overlap
        The sums of intersections, and the bounds that they give.

    Examples
    --------
    Eight rows that fail together in one draw out of a hundred:

    >>> violations = np.zeros((100, 8), dtype=bool)
    >>> violations[0] = True
    >>> found = estimate_overlap(violations, max_order=3)
    >>> found.s1, found.overlap, found.b(1), found.bound
    (0.08, 0.07, 0.36, 0.01)
    """
    array = np.asarray(violations)
    if array.dtype != np.bool_:
        raise TypeError(
            f"violations must be boolean, got {array.dtype}; "
            "compare with the limits first, as in `values > upper`"
        )
    if array.ndim != 2 or not len(array):
        raise ValueError(
            f"violations must have shape (draws, rows) with at least one draw, got {array.shape}"
        )
    if max_order is not None:
        max_order = checks.whole_number("max_order", max_order, least=1)
    checks.seconds("time_limit", time_limit)
    return Overlap(array, max_order, time_limit)


def _rows_violated(violations: NDArray[np.bool_]) -> NDArray[np.integer]:
    """The number of rows that each draw violates."""
    if violations.shape[1] < 256:
        # Several times faster than sum(), which pays a call for each short draw.
        return np.einsum("ij->i", violations, dtype=np.uint8)
    return violations.sum(axis=1, dtype=np.int32)


def _heaviest_tree(violations: NDArray[np.bool_], deadline: float) -> tuple[int, bool]:
    """The weight of the heaviest tree of pairwise counts, and whether it spans the rows.

    Prim's algorithm on rows packed into bits needs no matrix of pairs. Any part of a tree gives a
    valid bound too, so it can stop at the deadline.
    """
    shared = violations[_rows_violated(violations) > 1]
    packed = np.packbits(np.ascontiguousarray(shared[:, shared.any(axis=0)].T), axis=1)
    bits = np.pad(packed, [(0, 0), (0, -packed.shape[1] % 8)]).view(np.uint64)
    link = np.zeros(len(bits), dtype=np.int64)
    weight = 0
    # Rows before `outside` are not in the tree yet; the one that joined last is at `outside`.
    for outside in range(len(bits) - 1, 0, -1):
        if time.perf_counter() >= deadline:
            return weight, False
        common = np.bitwise_count(bits[:outside] & bits[outside]).sum(axis=1, dtype=np.int64)
        link = np.maximum(link[:outside], common)
        best = int(link.argmax())
        weight += int(link[best])
        link[best] = link[-1]
        bits[[best, outside - 1]] = bits[[outside - 1, best]]
    return weight, True
