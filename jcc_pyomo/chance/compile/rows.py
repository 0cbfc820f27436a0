"""A joint chance constraint as numbers: what methods work with."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jcc_pyomo.chance.distributions import Gaussian, Law, StudentT
from jcc_pyomo.chance.distributions.covariance import FactorCovariance, spreads, whiten
from jcc_pyomo.chance.distributions.parametric import standardise
from jcc_pyomo.chance.matrices import (
    Matrix,
    beside,
    dense,
    entries,
    scale_columns,
    scale_rows,
    weigh,
)
from jcc_pyomo.risk.quadrature import exact_risk
from jcc_pyomo.risk.sampling import Estimate, Sampling
from jcc_pyomo.risk.union import material_rows

ALL = slice(None)
#: The feasibility tolerance of the solvers.
_NOISE = 1e-7
#: The most that is put down to that tolerance, relative to the size of a row's terms. Solvers leave
#: weights of 1e-9 to 1e-7 for 0, and in a well-scaled model those multiply up to a few hundred.
_NEGLIGIBLE = 1e-5
#: Standard deviations added to each row's margin, so that a solver's tolerance is on the safe side.
PAD = 1e-6
#: An outcome this many standard deviations beyond a limit is on it, but for rounding.
_TIE = 1e-10


class Coefficients:
    """Row i is ``random[i] @ (w_random * entries[column]) + fixed[i] @ w_fixed``.

    The entries are those of the random vector xi, followed by ``sums @ xi``. So a weight times a
    sum of many errors takes one column, not one for each error.
    """

    def __init__(
        self,
        random: Matrix,
        fixed: Matrix,
        column: np.ndarray,
        dimension: int,
        sums: np.ndarray | None = None,
    ) -> None:
        self.random = np.ascontiguousarray(random) if isinstance(random, np.ndarray) else random
        self.fixed, self.column, self.dimension, self.sums = fixed, column, dimension, sums
        self.one_to_one = sums is None and len(np.unique(column)) == len(column)
        self.in_order = np.array_equal(column, np.arange(dimension))
        self._varying_rows: tuple[bytes, np.ndarray] | None = None

    def with_sums(self, outcomes: np.ndarray) -> np.ndarray:
        """The entries at these outcomes of xi, along the last axis."""
        if self.sums is None:
            return outcomes
        return np.concatenate([outcomes, outcomes @ self.sums.T], axis=-1)

    def variances(self, cov: FactorCovariance) -> np.ndarray:
        """The variance of each random column's entry."""
        if self.sums is None:
            return cov.variances[self.column]
        return np.concatenate([cov.variances, spreads(cov, self.sums) ** 2])[self.column]

    def rows_with(self, varying: np.ndarray) -> np.ndarray:
        """The rows with a random coefficient among these weights. The last answer is kept."""
        key = varying.tobytes()
        if self._varying_rows is None or self._varying_rows[0] != key:
            self._varying_rows = key, self.squared @ varying[: len(self.column)].astype(float) > 0
        return self._varying_rows[1]

    @cached_property
    def has_several_columns(self) -> np.ndarray:
        """The rows with more than one random column."""
        return (self.squared > 0).sum(axis=1) > 1

    @cached_property
    def squared(self) -> Matrix:
        return self.random * self.random

    @cached_property
    def gather(self) -> Matrix:
        """The matrix that turns coefficients on the random columns into coefficients on xi."""
        n, sums = len(self.column), self.sums
        extra = 0 if sums is None else len(sums)
        chosen = entries((n, self.dimension + extra), np.arange(n), self.column, 1.0)
        if sums is None:
            return chosen
        return chosen[:, : self.dimension] + chosen[:, self.dimension :] @ sums

    @cached_property
    def fixed_sizes(self) -> Matrix:
        return abs(self.fixed)

    @cached_property
    def size(self) -> np.ndarray:
        """The length of each row of coefficients."""
        squares = self.squared.sum(axis=1) + (self.fixed * self.fixed).sum(axis=1)
        return np.where(squares > 0, np.sqrt(squares), 1.0)


class RowValues(NamedTuple):
    """Each row's excess over its limit at one solution."""

    mean: np.ndarray
    #: The standard deviation; exactly 0 where only rounding or a solver's tolerance is left.
    std: np.ndarray
    #: The excess that a row with no variance may show, by that tolerance, and still hold.
    allowance: np.ndarray
    #: The same for the other rows, in standard deviations.
    tie: float = 0.0

    @property
    def margin(self) -> np.ndarray:
        """How far each row may deviate from its mean before it is violated."""
        return np.where(self.std > 0, self.tie * self.std, self.allowance) - self.mean

    @property
    def z_scores(self) -> np.ndarray:
        """The margin in standard deviations."""
        return standardise(self.margin, self.std)


@dataclass(frozen=True, eq=False, repr=False)
class Rows:
    """One joint chance constraint, frozen at the moment of a solve.

    Each finite side of each of the user's rows is one row here, so ``len(rows)`` is the n of
    Boole's epsilon / n. A row depends on the variables through a vector of weights w.

    Attributes
    ----------
    name : str
    keys : sequence
        The keys of the user's rows.
    key_of_row : ndarray
        For each row here, its position in `keys`.
    epsilon : float
    law : Distribution
        The joint distribution of the constraint's random vectors.
    """

    name: str
    keys: Sequence[Hashable]
    key_of_row: np.ndarray
    epsilon: float
    law: Law
    coefficients: Coefficients
    limit: np.ndarray
    varying: np.ndarray
    #: 0 lets a row lie exactly on one of the law's points.
    pad: float = PAD
    #: How many of the model's variables are states behind these rows, and so no decisions.
    states: int = 0

    def __len__(self) -> int:
        return len(self.limit)

    def __repr__(self) -> str:
        return f"Rows({self.name!r}, rows={len(self)}, epsilon={self.epsilon:g}, law={self.law})"

    @property
    def width(self) -> int:
        """The number of weights."""
        return len(self.varying)

    def subset(self, index: np.ndarray) -> Rows:
        """These rows alone."""
        c = self.coefficients
        coefficients = Coefficients(c.random[index], c.fixed[index], c.column, c.dimension, c.sums)
        key_of_row, limit = self.key_of_row[index], self.limit[index]
        return replace(self, coefficients=coefficients, key_of_row=key_of_row, limit=limit)

    def widened(self, variables: int) -> Rows:
        """The rows with so many more weights, which are variables and have the coefficient 0."""
        fixed = beside(self.coefficients.fixed, np.zeros((len(self), variables)))
        varying = np.concatenate([self.varying, np.ones(variables, dtype=bool)])
        return replace(self.with_fixed(fixed), varying=varying)

    def with_fixed(self, fixed: Matrix) -> Rows:
        """The rows with other coefficients on the weights that multiply nothing random."""
        c = self.coefficients
        coefficients = Coefficients(c.random, fixed, c.column, c.dimension, c.sums)
        return replace(self, coefficients=coefficients)

    @cached_property
    def variance_varies(self) -> np.ndarray:
        """The rows whose random coefficients, and so whose variance, depend on variables."""
        return self.coefficients.rows_with(self.varying)

    @cached_property
    def is_conic(self) -> np.ndarray:
        """The rows that are true cones. With one random column, two cuts are exact."""
        return self.variance_varies & self.coefficients.has_several_columns

    def values(self, w: np.ndarray) -> RowValues:
        """The mean and standard deviation of each row's excess."""
        key, last = w.tobytes(), self._last_values
        if key not in last:
            last.clear()
            last[key] = self._values(w)
        return last[key]

    @cached_property
    def _last_values(self) -> dict[bytes, RowValues]:
        return {}

    def _values(self, w: np.ndarray) -> RowValues:
        c = self.coefficients
        random, fixed = w[: len(c.column)], w[len(c.column) :]
        mean = (
            c.random @ (random * c.with_sums(self.law.mean)[c.column])
            + c.fixed @ fixed
            - self.limit
        )
        std, allowance = self._std(random), self._allowance
        # A weight that is 0 but for the solver's tolerance gives no variance, and nor do random
        # terms that cancel: unless they multiply quantities so large that the row feels them.
        kept, left = random, std
        if random[tiny := self.varying[: len(random)] & (np.abs(random) < _NOISE)].any():
            left = self._std(kept := np.where(tiny, 0.0, random))
        uncancelled = np.sqrt(c.squared @ (kept * kept * c.variances(self.law.covariance)))
        if (noise := left <= _NOISE * uncancelled).any():
            negligible = self._negligible(w, std)
            felt = self.variance_varies & (std > negligible)
            std, allowance = np.where(noise & ~felt, 0.0, std), np.minimum(allowance, negligible)
        return RowValues(mean, std, allowance, _TIE if self.law.tail is None else 0.0)

    def _std(self, random: np.ndarray) -> np.ndarray:
        c, cov = self.coefficients, self.law.covariance
        if not c.one_to_one:
            return spreads(cov, self._loadings(random, ALL))
        common = c.random @ (random[:, None] * cov.factors[c.column])
        own = c.squared @ (random * random * cov.diagonal[c.column])
        return np.sqrt(np.square(common).sum(axis=1) + own)

    def _negligible(self, w: np.ndarray, std: np.ndarray) -> np.ndarray:
        """The excess that each row does not feel, whatever its units."""
        c, n, sizes = self.coefficients, len(self.coefficients.column), np.abs(w)
        given, chosen = sizes * ~self.varying, sizes * self.varying
        means = given[:n] * c.with_sums(self.law.mean)[c.column]
        constant = np.abs(self.limit) + c.fixed_sizes @ given[n:] + np.sqrt(c.squared @ means**2)
        # A row that shows no constant, but for rounding, may hide one in a weight such as x - 5.
        # It takes its scale from the largest weight if it varies at all, and otherwise has none.
        unit = np.minimum(c.size, 1.0)
        otherwise = np.where(self.variance_varies & (std > 0), unit * chosen.max(), np.inf)
        scale = c.fixed_sizes @ chosen[n:] + np.where(
            constant > _NOISE**2 * unit, constant, otherwise
        )
        return _NEGLIGIBLE * np.minimum(scale, self._allowance / _NOISE)

    @cached_property
    def _allowance(self) -> np.ndarray:
        return _NOISE * np.minimum(self.coefficients.size, 1.0) + 1e-12 * np.abs(self.limit)

    def loadings(self, w: np.ndarray, index: np.ndarray | slice = ALL) -> np.ndarray:
        """Each row's coefficients on the random entries, shape (rows, dimension)."""
        return dense(self._loadings(w, index))

    def _loadings(self, w: np.ndarray, index: np.ndarray | slice) -> Matrix:
        c = self.coefficients
        pieces = scale_columns(c.random[index], w[: len(c.column)])
        return pieces if c.in_order else pieces @ c.gather

    def directions(self, w: np.ndarray, index: np.ndarray) -> Matrix:
        """These rows' standardised deviations, as unit vectors on uncorrelated entries."""
        whitened = whiten(self.law.covariance, self._loadings(w, index))
        return scale_rows(whitened, 1 / self.values(w).std[index])

    def deviations(self, w: np.ndarray, moves: np.ndarray, index: np.ndarray | slice) -> np.ndarray:
        """How far these rows move when xi leaves its mean by each of `moves`: (rows, moves)."""
        return self._loadings(w, index) @ moves.T

    @cached_property
    def at_mean(self) -> Matrix:
        """The matrix M for which ``M @ w <= limit`` holds the rows at the mean."""
        c = self.coefficients
        return beside(scale_columns(c.random, c.with_sums(self.law.mean)[c.column]), c.fixed)

    def excess(self, w: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Each row's excess over its limit at each outcome in `points`, shape (points, rows)."""
        return (points - self.law.mean) @ self.loadings(w).T + self.values(w).mean

    def at(self, index: np.ndarray, points: np.ndarray) -> Matrix:
        """The matrix M for which ``M @ w <= limit[index]`` holds row index[k] at points[k]."""
        c = self.coefficients
        return beside(weigh(c.random[index], c.with_sums(points), c.column), c.fixed[index])

    def multipliers(self, w: np.ndarray, row_epsilon: np.ndarray) -> np.ndarray:
        """The standard deviations of margin that give each row its epsilon."""
        if self.law.tail is not None:
            return self.law.tail.isf(row_epsilon)
        std = self.values(w).std
        deviation = self.law.quantile(self.loadings(w), row_epsilon)
        return np.divide(deviation, std, out=np.full(len(self), np.nan), where=std > 0)

    def risk(self, w: np.ndarray, sampling: Sampling) -> Estimate:
        """The joint risk, on the draws or held-out samples that `sampling` stands for."""
        if not len(self):
            return Estimate.computed(0.0, np.zeros(0))
        if isinstance(self.law, Gaussian | StudentT):  # these take sparse loadings
            values = self.values(w)
            exposure = scale_rows(self._loadings(w, ALL), 1.0 * (values.std > 0)), values.margin
        else:
            exposure = self.exposure(w)
        return replace(self.law.risk(*exposure, sampling), weights=w)

    def integrated_risk(self, w: np.ndarray) -> Estimate | None:
        """The joint risk with no sampling error, if the rows' correlations allow quadrature."""
        if not isinstance(self.law, Gaussian | StudentT):
            return None
        z = self.values(w).z_scores
        row_risk = self.law.tail.sf(z)
        if not 0 < row_risk.max(initial=0.0) < 1:
            return None
        index = material_rows(row_risk)
        risk = exact_risk(z[index], self.directions(w, index), self.law.tail)
        if risk is None:
            return None
        risk = min(risk + np.delete(row_risk, index).sum(), row_risk.sum(), 1.0)
        return replace(Estimate.computed(float(risk), row_risk), weights=w)

    def exposure(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loadings and the margins, in the form that a law takes them."""
        values, loadings = self.values(w), self.loadings(w)
        if self.law.tail is not None:
            loadings[values.std == 0] = 0
        elif not values.std.all():
            # Other points may move a row that these do not, so only a solver's rounding is dropped.
            moved = np.abs(loadings) * np.sqrt(self.law.covariance.variances)
            unfelt = np.where(values.std == 0, self._negligible(w, moved.max(axis=1)), 0.0)
            loadings[(moved > 0) & (moved <= unfelt[:, None])] = 0
        return loadings, values.margin

    def by_key(self, values: np.ndarray) -> np.ndarray:
        """Add up the sides of each of the user's rows."""
        return np.bincount(self.key_of_row, values, minlength=len(self.keys))

    def keys_where(self, chosen: np.ndarray) -> list[Hashable]:
        """The keys that have a side among the chosen rows."""
        return [self.keys[position] for position in dict.fromkeys(self.key_of_row[chosen].tolist())]
