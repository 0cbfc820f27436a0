"""The probability that a Gaussian or Student-t vector leaves a polyhedron, and its slopes.

Row i is violated when ``directions[i] @ x > margins[i]``, where x is spherical with unit variance
and each direction has unit length. The estimates draw x *given* that some row is at or past its
limit, so their relative error does not grow as the risk falls.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from jcc_pyomo import deadline
from jcc_pyomo.risk.cover import Cover, Directions, SphericalTail
from jcc_pyomo.risk.sampling import Estimate, Sampling, chunk_sizes, monte_carlo
from jcc_pyomo.risk.tails import StudentTail

_PILOT_DRAWS = 512
#: Rows that together hold less than this share of S_1 are added to the risk, not sampled.
_NEGLIGIBLE = 1e-5
#: A risk with this relative error is measured on a cover too, if that is this much less than S_1.
_NOISY, _SMALLER = 0.012, 0.5
#: Limits rise by this many standard deviations from the first row to the last, to break ties.
_TIE = 1e-4


def material_rows(row_risk: np.ndarray) -> np.ndarray:
    """The indices of the rows worth sampling."""
    return np.flatnonzero(row_risk > _NEGLIGIBLE * row_risk.sum() / len(row_risk))


def union_risk(
    margins: np.ndarray, directions: Directions, tail: SphericalTail, sampling: Sampling
) -> Estimate:
    """Estimate the joint risk, with Maurer and Pontil's empirical Bernstein bound."""
    row_risk = tail.sf(margins)
    total = float(row_risk.sum())
    if len(margins) <= 1:
        return Estimate.computed(total, row_risk)
    directions = _fewest_columns(directions)
    cover = Cover(margins, directions, tail)
    if cover.total > 1:  # importance sampling then gains nothing
        violations = partial(_violations, margins, directions.astype(np.float32), tail)
        largest = float(row_risk.max())
        plain = monte_carlo(violations, directions.shape, sampling, largest, directions.size)
        return replace(plain, row_risk=row_risk)

    log_term = math.log(2 / (1 - sampling.confidence))
    mean, variance, draws = cover.sample(_PILOT_DRAWS, sampling.branch(0))
    width = sampling.relative_width * max(mean, sampling.epsilon / (10 * cover.total))
    upper = 1.0  # the cover's own probability: often close enough, and it needs no confidence
    if mean + width < 1 or sampling.draws is not None:
        # The bound's width is a / sqrt(n) + b / n: a quadratic in sqrt(n).
        a, b = math.sqrt(2 * variance * log_term), 7 * log_term / 3
        wanted = ((a + math.sqrt(a * a + 4 * b * width)) / (2 * width)) ** 2
        draws = sampling.count(_PILOT_DRAWS * math.ceil(wanted / _PILOT_DRAWS), directions.size)
        mean, variance, draws = cover.sample(draws, sampling.branch(1))
        upper = mean + math.sqrt(2 * variance * log_term / draws) + b / max(draws - 1, 1)
    risk = max(min(cover.total * mean, total), float(row_risk.max()))
    upper = max(min(cover.total * min(upper, 1.0), total), risk)
    return Estimate(risk, upper, row_risk, draws, certain=total)


def _violations(
    margins: np.ndarray,
    directions: Directions,
    tail: SphericalTail,
    rng: np.random.Generator,
    n: int,
) -> np.ndarray:
    """Which rows each of n unconditional draws violates."""
    values = directions @ rng.standard_normal((directions.shape[1], n), np.float32)
    if isinstance(tail, StudentTail):
        values *= tail.radius(rng, n)
    return (values > margins.astype(np.float32)[:, None]).T


@dataclass(frozen=True, eq=False)
class Slopes:
    """A joint risk F and how it changes.

    Attributes
    ----------
    risk, error : float
        F and its standard error.
    exposure : ndarray
        dF / dP(A_i): the probability that no other row is violated when row i is at its limit.
    turn : ndarray or None
        dF / d directions[i], across that direction.
    """

    risk: float
    error: float
    exposure: np.ndarray
    turn: np.ndarray | None


def union_slopes(
    margins: np.ndarray,
    directions: Directions,
    tail: SphericalTail,
    sampling: Sampling,
    *,
    turning: bool,
) -> Slopes:
    """Estimate the joint risk and its gradient from draws on and beyond each row's limit."""
    n = len(margins)
    row_risk = tail.sf(margins)
    basis = None
    if not turning:
        directions = _fewest_columns(directions)
    elif _has_spare_columns(directions):  # outside the rows' span, a turn would be pure noise
        basis, triangle = np.linalg.qr(directions.T)
        directions = triangle.T
    rows = _Polyhedron(margins, directions, tail)
    budget = sampling.draws or 4 * _PILOT_DRAWS
    counts = np.ceil(budget * (row_risk / row_risk.sum() + 1 / n) / 2).astype(int)
    counts[counts.argmax()] += budget + n - counts.sum()  # a steady total, so draws can be shared
    labels = np.repeat(np.arange(n), counts)

    limits = rows.margins + np.arange(n, dtype=np.float32) * np.float32(_TIE / max(n - 1, 1))

    # Each row's depths are stratified. Where rows move together, the depth all but decides c.
    first = np.cumsum(counts) - counts
    rng, start = sampling.rng(), 0
    stratum = np.arange(1, len(labels) + 1) - first[labels] - rng.random(len(labels))
    depth = tail.isf(stratum * (row_risk / counts)[labels])

    exposed, reciprocal = np.empty(len(labels), dtype=bool), np.empty(len(labels))
    exposed_sum, plain_sum = np.zeros((2, n, rows.directions.shape[1] * turning), np.float32)
    for number, size in enumerate(chunk_sizes(len(labels), max(rows.directions.shape))):
        deadline.check()
        part = slice(start, start + size)
        start += size
        label = labels[part]
        normals = sampling.branch(number).normals(rows.directions.shape[1], size, again=True)
        across, coupling = rows.across(normals, label)
        radius = rows.radius(rng, margins[label])
        at_limit = coupling * limits[label]
        at_limit += across if radius is None else across * radius
        at_limit[label, np.arange(size)] = -np.inf
        exposed[part] = (at_limit <= limits[:, None]).all(axis=0)
        reciprocal[part] = 1 / rows.count_at(depth[part], across, coupling, label, rng)
        if turning:
            points = normals if radius is None else normals * radius
            present = slice(label[0], label[-1] + 1)
            begins = np.maximum(first[present] - part.start, 0)
            exposed_sum[present] += np.add.reduceat(points * exposed[part], begins, axis=1).T
            plain_sum[present] += np.add.reduceat(points, begins, axis=1).T

    exposure = np.add.reduceat(exposed, first, dtype=float) / counts
    mean = np.add.reduceat(reciprocal, first) / counts
    steps = reciprocal.copy()  # between neighbouring strata
    steps[1:] -= reciprocal[:-1]
    steps[first] = 0
    variance = np.add.reduceat(steps * steps, first) / (2 * np.maximum(counts - 1, 1))
    error = math.sqrt(row_risk**2 @ (variance / counts))
    turn = None
    if turning:
        # The plain sum has mean zero; taking it off removes most of the noise.
        turn = (exposed_sum - exposure[:, None] * plain_sum) * (tail.pdf(margins) / counts)[:, None]
        along = directions.toarray() if sparse.issparse(directions) else directions
        turn -= along * np.sum(turn * along, axis=1, keepdims=True)
        turn = turn if basis is None else turn @ basis.T
    risk = float(row_risk @ mean)
    if (
        error > _NOISY * risk
        and (cover := Cover(margins, directions, tail)).total < _SMALLER * row_risk.sum()
    ):
        share, spread, draws = cover.sample(budget // 2, sampling.branch(0).branch(0))
        other = cover.total**2 * (spread + 1 / draws) / draws
        weight = error**2 / (error**2 + other)
        risk, error = risk + weight * (cover.total * share - risk), math.sqrt(weight * other)
    return Slopes(risk, error, exposure, turn)


def _has_spare_columns(directions: Directions) -> bool:
    return not sparse.issparse(directions) and 4 * len(directions) <= 3 * directions.shape[1]


def _fewest_columns(directions: Directions) -> Directions:
    """Directions with the same inner products, in no more dimensions than there are rows."""
    if sparse.issparse(directions):
        rows = sparse.csr_array(directions)
        return rows[:, np.unique(rows.indices)]
    if not _has_spare_columns(directions):
        return directions
    return np.asarray(np.linalg.qr(directions.T, mode="r")).T


class _Polyhedron:
    """Draws of the rows' values, in single precision: its rounding is far below sampling error."""

    def __init__(self, margins: np.ndarray, directions: Directions, tail: SphericalTail) -> None:
        self.margins = margins.astype(np.float32)
        self.directions = directions.astype(np.float32)
        # Sparse rows are many, and their correlations are computed as they are needed.
        self.correlation = (
            None if sparse.issparse(directions) else self.directions @ self.directions.T
        )
        self.tail = tail

    def radius(self, rng: np.random.Generator, depth: np.ndarray) -> np.ndarray | None:
        if isinstance(self.tail, StudentTail):
            return self.tail.radius_given(rng, depth).astype(np.float32)
        return None

    def across(self, normals: np.ndarray, label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows' values once each draw is moved to zero on its own row, and their slopes."""
        values = self.directions @ normals
        if self.correlation is None:
            coupling = self.directions @ self.directions[label].T.toarray(order="C")
        else:
            coupling = self.correlation.take(label, axis=1)
        values -= coupling * values[label, np.arange(len(label))]
        return values, coupling

    def count_at(
        self,
        depth: np.ndarray,
        across: np.ndarray,
        coupling: np.ndarray,
        label: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Move each draw to a depth on its own row and count violations. Overwrites the arrays."""
        radius = self.radius(rng, depth)
        if radius is not None:
            across *= radius
        coupling *= depth.astype(np.float32)
        across += coupling
        violated = across > self.margins[:, None]
        violated[label, np.arange(len(label))] = True
        counter = np.uint8 if len(violated) < 256 else np.uint32
        return violated.view(np.uint8).sum(axis=0, dtype=counter)
