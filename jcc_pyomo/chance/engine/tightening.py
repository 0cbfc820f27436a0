"""Constraint tightening: rows held k standard deviations inside their limits.

Row i must satisfy ``mean_i(w) + k_i * std_i(w) <= 0``. With a constant standard deviation that is
linear. Otherwise it is a second-order cone, given to the solver as such or as tangent cuts. A cut
is stored as the gradient of std_i, so it stays valid when k changes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jcc_pyomo.chance.compile.rows import PAD, Rows, RowValues
from jcc_pyomo.chance.distributions.covariance import times, whiten
from jcc_pyomo.chance.engine.row_generation import AT_LIMIT, BATCH, ConstraintPart, Enforcement
from jcc_pyomo.chance.matrices import (
    Matrix,
    assemble,
    dense,
    entries,
    scale_rows,
    stack,
    weigh,
)
from jcc_pyomo.risk.sampling import CHUNK_ENTRIES
from jcc_solvers import Cone, Extension

SPREADS = ("exact", "sum")

#: After this many rounds the pad grows, which ends slowly converging cuts at a small cost.
_PATIENCE = 30
#: Rounds after which rows are taken to be violated in turn, and not by chance.
_HOPS = 3
#: The least scale of a row, relative to the size of its coefficients and to its limit.
_LEAST = 1e-7


@dataclass(frozen=True, eq=False)
class LimitShift:
    """Auxiliary variables that move some rows' limits.

    Row ``index[j]`` becomes ``mean + k * std + rate[j] * aux[column[j]] <= 0``. The extension holds
    the bounds of all auxiliary variables, and any further constraints on them.
    """

    index: np.ndarray
    column: np.ndarray
    rate: np.ndarray
    extension: Extension

    def amounts(self, aux: np.ndarray) -> np.ndarray:
        """How far the limits of the rows in `index` are lowered."""
        return self.rate * aux[self.column]


class Tightening:
    """Generates the constraints that give each row a margin of k standard deviations.

    Parameters
    ----------
    rows : Rows
    k : ndarray
    cones : bool
        Whether rows with a decision-dependent variance become cones rather than cuts.
    spread : {"exact", "sum"}
    first : ndarray, optional
        The rows to start with.
    """

    def __init__(
        self,
        rows: Rows,
        k: np.ndarray,
        *,
        cones: bool = False,
        spread: str = "exact",
        first: np.ndarray | None = None,
        start: np.ndarray,
    ) -> None:
        self.rows, self.k, self.spread_form = rows, k, spread
        # Cuts reach a cone only with a pad.
        self.pad: np.ndarray | float = np.where(rows.variance_varies, PAD, rows.pad)
        self.tolerance = 0.0
        self.shift_limits: LimitShift | None = None
        self.present = np.zeros(len(rows), dtype=bool)
        self._as_cone = rows.is_conic & (cones and spread == "exact")
        self._backoff = np.zeros(len(rows))
        self._rounds = 0
        self._cut_row = np.zeros(0, dtype=int)
        # Cut j is ``(mean[j] + k * slope[j]) @ w <= (limit - k * std[j]) / scale[j]``.
        self._cut_mean = self._cut_slope = np.zeros((0, rows.width))
        self._cut_scale = self._cut_std = np.zeros(0)
        self._cone_row = np.zeros(0, dtype=int)
        self._spreads: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        # Unit weights, not the variables' last values: no answer depends on an earlier solve.
        self.anchor = np.where(rows.varying, 1.0, start)
        self._last = self.anchor, self.values(self.anchor)
        # Dividing a row by a deviation that is all but 0 would overflow a solver's range.
        self.anchor_std = usual = self._last[1].std
        unit = np.minimum(rows.coefficients.size, 1.0)
        limits = np.abs(rows.limit, out=np.zeros(len(rows)), where=np.isfinite(rows.limit))
        self._typical = np.where(usual > 0, np.maximum(usual, _LEAST * unit), unit)
        self._typical = np.maximum(self._typical, _LEAST * limits)
        if first is None:
            first = np.arange(len(rows) if len(rows) <= BATCH else 0)
        self.include(first)

    def values(self, w: np.ndarray) -> RowValues:
        """The rows' means and standard deviations, in the form that `spread` asks for."""
        values = self.rows.values(w)
        if self.spread_form == "exact":
            return values
        total = np.abs(self.rows.loadings(w)) @ np.sqrt(self.rows.law.covariance.variances)
        return values._replace(std=np.where(total > values.allowance, total, values.std))

    def aim(self, k: np.ndarray) -> None:
        """Start on a new problem with these multipliers, keeping the cuts."""
        self.k, self._rounds = k, 0

    def include(self, index: np.ndarray) -> bool:
        """Generate those of these rows that are not there yet."""
        new = index[~self.present[index]]
        if len(new):
            self._generate(new)
        return bool(len(new))

    def widen(self) -> bool:
        return self.include(np.arange(len(self.rows)))

    def refine(self, w: np.ndarray, aux: np.ndarray) -> bool:
        values = self.values(w)
        self._last = w, values
        excess = (self._multipliers() - self.tolerance) * values.std - values.margin
        if self.shift_limits is not None:
            excess[self.shift_limits.index] += self.shift_limits.amounts(aux)
        (violated,) = (excess > 0).nonzero()
        if not len(violated):
            return False
        self._rounds += 1
        # A row that the solver had in full and still broke is backed off by twice the error.
        complete = self._as_cone[violated] | ~self.rows.variance_varies[violated]
        if self._rounds > _PATIENCE:
            complete |= excess[violated] < 1e-7 * self.rows.coefficients.size[violated]
        broken = self.present[violated] & complete
        again = violated[broken]
        least = self._backoff[again] + 1e-5 * values.allowance[again]  # enough to outgrow rounding
        self._backoff[again] += np.maximum(2 * excess[again], least)
        violated = violated[~broken]
        batch = max(BATCH, int(self.present.sum()))
        if len(violated) > batch:
            depth = excess[violated] / self._scales(violated)
            violated = violated[np.argsort(-depth, kind="stable")[:batch]]
        self._generate(violated)
        # The solver shifts participation to any unit whose rows it lacks, so give it all of them.
        simple = self.rows.variance_varies & ~self.rows.is_conic
        if self._rounds > _HOPS and simple[violated].any():
            self.include(np.flatnonzero(simple))
        return True

    def _multipliers(self) -> np.ndarray:
        """k, but not below 0 where that would make the row non-convex."""
        return np.where(self.rows.variance_varies, np.maximum(self.k, 0.0), self.k)

    def _scales(self, index: np.ndarray) -> np.ndarray:
        """What to divide rows by, so that a solver's tolerance is in standard deviations."""
        spread, typical = self._last[1].std[index], self._typical[index]
        return np.where(spread > 0, np.maximum(spread, 1e-3 * typical), typical)

    def _generate(self, index: np.ndarray) -> None:
        self.present[index] = True
        self._cone_row = np.concatenate([self._cone_row, index[self._as_cone[index]]])
        index = index[~self._as_cone[index]]
        if not len(index):
            return
        scale, varies = self._scales(index), self.rows.variance_varies[index]
        self._cut_row = np.concatenate([self._cut_row, index])
        self._cut_scale = np.concatenate([self._cut_scale, scale])
        self._cut_std = np.concatenate([self._cut_std, self._last[1].std[index] * ~varies])
        self._cut_mean = stack([self._cut_mean, scale_rows(self.rows.at_mean[index], 1 / scale)])
        if self.rows.variance_varies.any():
            step = max(CHUNK_ENTRIES // self.rows.law.dimension, 1)
            parts = [self._gradient(index[at : at + step]) for at in range(0, len(index), step)]
            self._cut_slope = stack([self._cut_slope, scale_rows(stack(parts), varies / scale)])

    def _gradient(self, index: np.ndarray) -> Matrix:
        """The gradient of these rows' standard deviations in the weights."""
        (w, values), cov, c = self._last, self.rows.law.covariance, self.rows.coefficients
        loadings, std = self.rows.loadings(w, index), values.std[index, None]
        if (certain := std[:, 0] == 0).any():  # any tangent is valid, and a flat one is useless
            loadings[certain] = self.rows.loadings(self.anchor, index[certain])
            std[certain, 0] = self.anchor_std[index[certain]]
        if self.spread_form == "sum":
            direction = np.sign(loadings) * np.sqrt(cov.variances) * (std > 0)
        else:
            direction = times(cov, loadings) / np.where(std > 0, std, np.inf)
        random = weigh(c.random[index], c.with_sums(direction), c.column)
        return assemble((len(index), self.rows.width), [(0, 0, random)])

    def extension(self) -> Extension:
        rows, index, shift_limits = self.rows, self._cut_row, self.shift_limits
        growth = 1.1 ** min(max(self._rounds - _PATIENCE, 0), 100)
        k = self._multipliers() + self.pad * growth
        limit = rows.limit - self._backoff
        matrix = self._cut_mean
        if self._cut_slope.shape[0]:
            matrix = matrix + scale_rows(self._cut_slope, k[index])
        upper = (limit[index] - k[index] * self._cut_std) / self._cut_scale
        cones = [self._cone(i, k[i], limit[i]) for i in self._cone_row]
        if shift_limits is None:
            return Extension(matrix, upper, cones=cones)

        extra = shift_limits.extension
        column, rate = np.full(len(rows), -1), np.zeros(len(rows))
        column[shift_limits.index], rate[shift_limits.index] = (
            shift_limits.column,
            shift_limits.rate,
        )
        moved = np.flatnonzero(column[index] >= 0)
        rates = rate[index[moved]] / self._cut_scale[moved]
        links = entries((len(index), len(extra.aux_lower)), moved, column[index[moved]], rates)
        for cone, i in zip(cones, self._cone_row, strict=True):
            if column[i] >= 0:
                cone.head[rows.width + column[i]] = -rate[i] / self._typical[i]
        shape = (len(index) + len(extra.upper), rows.width + len(extra.aux_lower))
        blocks = [(0, 0, matrix), (0, rows.width, links), (len(index), 0, extra.matrix)]
        return Extension(
            assemble(shape, blocks),
            np.concatenate([upper, extra.upper]),
            cones=cones,
            aux_lower=extra.aux_lower,
            aux_upper=extra.aux_upper,
            aux_cost=extra.aux_cost,
        )

    def _cone(self, i: int, k: float, limit: float) -> Cone:
        rows, scale = self.rows, self._typical[i]
        size = rows.width + (
            0 if self.shift_limits is None else len(self.shift_limits.extension.aux_lower)
        )
        head = np.zeros(size)
        head[: rows.width] = dense(rows.at_mean[[i]])[0] / -scale
        if i not in self._spreads:
            self._spreads[i] = _compressed_spread(rows, i, self.anchor)
        used, block = self._spreads[i]
        line, place = np.nonzero(block[:, :-1])
        tail = entries((len(block), size), line, used[place], block[line, place] * (k / scale))
        return Cone(head, limit / scale, tail, block[:, -1] * (k / scale))

    def held(self, share: ConstraintPart) -> Enforcement:
        values, k = self._last[1], self._multipliers()
        if self.shift_limits is not None:
            index = self.shift_limits.index
            moved = self.shift_limits.amounts(share.aux)
            k[index] += moved / np.where(values.std[index] > 0, values.std[index], np.inf)
        slack = values.margin - k * values.std
        binding = slack <= (AT_LIMIT + self.tolerance) * values.std + 100 * values.allowance
        price = self._prices(share)
        if price is None:
            return Enforcement(self.present.copy(), binding, None, k)
        binding &= share.is_felt(price * self._typical)
        return Enforcement(self.present.copy(), binding, price * values.std * binding, k)

    def _prices(self, share: ConstraintPart) -> np.ndarray | None:
        """The cost of lowering each row's limit by one of its own units."""
        if share.row_duals is None or (len(self._cone_row) and share.cone_duals is None):
            return None
        duals = share.row_duals[: len(self._cut_row)] / self._cut_scale
        per_unit = np.bincount(self._cut_row, duals, minlength=len(self.rows)).astype(float)
        if share.cone_duals is not None:
            per_unit[self._cone_row] += share.cone_duals / self._typical[self._cone_row]
        return per_unit

    def make_elastic(self) -> np.ndarray:
        """Let each generated row be broken at a price, in place of the objective; return them."""
        index = np.flatnonzero(self.present)
        n = len(index)
        slack = Extension(
            np.zeros((0, self.rows.width + n)),
            np.zeros(0),
            aux_lower=np.zeros(n),
            aux_upper=np.full(n, np.inf),
            aux_cost=np.ones(n),
        )
        self.shift_limits = LimitShift(index, np.arange(n), -self._typical[index], slack)
        return index


def spread_matrix(rows: Rows, i: int, size: int) -> Matrix:
    """A matrix T with `size` columns, for which row i's deviation is the length of ``T @ w``."""
    used, block = _spread(rows, i)
    line, place = np.nonzero(block)
    return entries((len(block), size), line, used[place], block[line, place])


def _compressed_spread(rows: Rows, i: int, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Row i's varying weights v, and a block B for which its deviation is that of ``B @ [v, 1]``.

    One participation factor among any number of errors needs a block of only two lines.
    """
    used, block = _spread(rows, i)
    free = rows.varying[used]
    block = np.column_stack([block[:, free], block[:, ~free] @ w[used[~free]]])
    return used[free], np.asarray(np.linalg.qr(block, "r")) if len(block) > len(block.T) else block


def _spread(rows: Rows, i: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights in row i, and their columns of `spread_matrix`."""
    c = rows.coefficients
    coefficients = dense(c.random[[i]])[0]
    used = np.flatnonzero(coefficients)
    block = whiten(rows.law.covariance, dense(c.gather[used]) * coefficients[used, None]).T
    return used, block[block.any(axis=1)] if block.any() else block[:1]
