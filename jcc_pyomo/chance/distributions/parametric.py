"""Distributions given by means and covariances."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jcc_pyomo.chance.distributions.base import Law, mapped_points
from jcc_pyomo.chance.distributions.covariance import (
    FactorCovariance,
    as_covariance,
    colour,
    spreads,
    whiten,
    width,
)
from jcc_pyomo.chance.labels import SharedLabels, in_order, labels_of, unlabelled
from jcc_pyomo.chance.to_pandas import as_table, as_vector
from jcc_pyomo.checks import finite_array
from jcc_pyomo.risk.sampling import Estimate, Sampling
from jcc_pyomo.risk.tails import NORMAL, CantelliTail, StudentTail, Tail
from jcc_pyomo.risk.union import SphericalTail, material_rows, union_risk


def standardise(room: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Room in standard deviations; infinite for a row that does not vary."""
    return np.divide(room, spread, out=np.where(room < 0, -np.inf, np.inf), where=spread > 0)


def _covariance(cov: Any, shared: SharedLabels, dimension: int, name: str) -> FactorCovariance:
    """A user's covariance, in the order of the labels."""
    if not isinstance(cov, FactorCovariance):
        return as_covariance(shared.square(cov, name), dimension, name)
    order = shared.order(getattr(cov, "labels", None), name)
    return as_covariance(cov if order is None else _selected(cov, order), dimension, name)


def _selected(cov: FactorCovariance, order: np.ndarray) -> FactorCovariance:
    return FactorCovariance(cov.diagonal[order], cov.factors[order])


class _LocationScale(Law):
    tail: Tail

    def __init__(self, mean: ArrayLike, cov: ArrayLike | FactorCovariance) -> None:
        shared = SharedLabels()
        self.mean = finite_array("mean", shared.vector(mean, "mean"), 1)
        self.covariance = _covariance(cov, shared, len(self.mean), "cov")
        self.labels, self.label_conflict = shared.labels, shared.conflict

    def reordered(self, order: np.ndarray) -> Self:
        law = self.labelled(None)
        law.mean = finite_array("mean", self.mean[order], 1)
        law.covariance = _selected(self.covariance, order)
        return law

    def quantile(self, rows: np.ndarray, row_epsilon: np.ndarray) -> np.ndarray:
        return self.tail.isf(row_epsilon) * spreads(self.covariance, rows)

    def _mapped(self, matrix: np.ndarray | None, offset: np.ndarray) -> Self:
        law = copy.copy(self)
        law.mean = finite_array("mean", mapped_points(self.mean, matrix, offset), 1)
        if matrix is not None:
            factors = whiten(self.covariance, matrix)
            law.covariance = FactorCovariance(np.zeros(len(matrix)), factors)
        return law


class _Elliptical(_LocationScale):
    tail: SphericalTail

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return n independent draws, shape (n, dimension)."""
        deviations = colour(self.covariance, rng.standard_normal((n, width(self.covariance))))
        if isinstance(self.tail, StudentTail):
            deviations *= self.tail.radius(rng, n)[:, None]
        deviations += self.mean
        return deviations

    def risk(self, rows: np.ndarray, room: np.ndarray, sampling: Sampling) -> Estimate:
        spread = spreads(self.covariance, rows)
        margins = standardise(room, spread)
        row_risk = self.tail.sf(margins)
        total = float(row_risk.sum())
        if row_risk.max() == 1 or total < 1e-9 * sampling.epsilon:
            return Estimate.computed(min(total, 1.0), row_risk)
        index = material_rows(row_risk)
        directions = whiten(self.covariance, rows[index]) / spread[index, None]
        found = union_risk(margins[index], directions, self.tail, sampling)
        rest = max(total - float(found.row_risk.sum()), 0.0)
        upper = min(found.upper + rest, total, 1.0)
        return Estimate(min(found.risk, upper), upper, row_risk, found.draws, min(total, 1.0))


class Gaussian(_Elliptical):
    """A multivariate normal distribution.

    Parameters
    ----------
    mean : array of shape (d,)
        The expected value of each entry.
    cov : array of shape (d, d) or FactorCovariance
        Positive semidefinite. It may be singular or zero. A DataFrame is aligned with the labels
        of the mean.

    Examples
    --------
    >>> Gaussian(mean=[10, 12], cov=[[4, 3], [3, 4]])
    Gaussian(dimension=2)
    """

    tail = NORMAL


class StudentT(_Elliptical):
    """A multivariate Student-t distribution: heavy tails that strike all entries together.

    Parameters
    ----------
    mean : array of shape (d,)
        The expected value of each entry.
    cov : array of shape (d, d) or FactorCovariance
        The covariance, which is ``dof / (dof - 2)`` times SciPy's ``shape``.
    dof : float
        Degrees of freedom, above 2.
    """

    def __init__(self, mean: ArrayLike, cov: ArrayLike | FactorCovariance, dof: float) -> None:
        super().__init__(mean, cov)
        if not isinstance(dof, Real) or not 2 < dof < np.inf:
            raise ValueError(
                f"dof must be a finite number above 2, or no covariance exists, got {dof!r}. "
                "For heavier tails use Sampler."
            )
        self.dof: float = float(dof)
        self.tail = StudentTail(self.dof)

    def __repr__(self) -> str:
        return f"StudentT(dimension={self.dimension}, dof={self.dof:g})"


class Moments(_LocationScale):
    """Any distribution with this mean and covariance; risks are worst cases over all of them.

    Each row is bounded by Cantelli's inequality and the joint risk by the rows' sum.

    Parameters
    ----------
    mean : array of shape (d,)
        The expected value of each entry.
    cov : array of shape (d, d) or FactorCovariance
        The covariance.
    unimodal : bool
        Also assume that every linear combination of the entries has a single mode. This cuts a
        small risk to 4/9 of Cantelli's.
    """

    knowledge = "moments"

    def __init__(
        self, mean: ArrayLike, cov: ArrayLike | FactorCovariance, unimodal: bool = False
    ) -> None:
        super().__init__(mean, cov)
        self.unimodal = bool(unimodal)
        self.tail = CantelliTail(self.unimodal)

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Refuse: moments do not fix a law to draw from."""
        raise ValueError(
            "Moments gives only a mean and a covariance, so nothing can be drawn from it. "
            "Where draws are needed, use Gaussian, StudentT, GaussianMixture, Empirical or Sampler."
        )

    def risk(self, rows: np.ndarray, room: np.ndarray, sampling: Sampling) -> Estimate:
        row_risk = self.tail.sf(standardise(room, spreads(self.covariance, rows)))
        return Estimate.computed(min(float(row_risk.sum()), 1.0), row_risk)

    def __repr__(self) -> str:
        return f"Moments(dimension={self.dimension}, unimodal={self.unimodal})"


class GaussianMixture(Law):
    """One of k Gaussians, chosen at random.

    Parameters
    ----------
    weights : array of shape (k,)
        The probability of each component; they add up to 1.
    means : array of shape (k, d)
        Of each component.
    covs : sequence of k covariances
        Of each component.

    Examples
    --------
    >>> GaussianMixture([0.9, 0.1], [[0.0], [5.0]], [[[1.0]], [[4.0]]]).mean
    array([0.5])
    """

    def __init__(self, weights: ArrayLike, means: ArrayLike, covs: Sequence[Any]) -> None:
        if not isinstance(means, Mapping):  # whose keys are the components, not the entries
            means = as_table(means, "means")
        shared, components = SharedLabels(), labels_of(means)
        weights, means = as_vector(weights, "weights"), unlabelled(means)
        weights = finite_array("weights", in_order(weights, components, "weights", strict=False), 1)
        covs = list(in_order(covs, components, "covs", strict=False))
        means = finite_array("means", shared.table(means, "means"), 2)
        if weights.min() < 0 or abs(weights.sum() - 1) > 1e-6:
            raise ValueError(f"weights must be 0 or more and add up to 1, got {weights.tolist()}.")
        if not len(weights) == len(means) == len(covs):
            raise ValueError(
                "weights, means and covs must have one entry for each component, got "
                f"{len(weights)}, {len(means)} and {len(covs)}."
            )
        self.weights = weights / weights.sum()
        self.components = tuple(
            Gaussian(mean, _covariance(cov, shared, len(mean), f"covs[{k}]"))
            for k, (mean, cov) in enumerate(zip(means, covs, strict=True))
        )
        self.labels, self.label_conflict = shared.labels, shared.conflict
        self.mean = self.weights @ means
        self._offsets = means - self.mean
        within = np.tensordot(self.weights, [part.cov for part in self.components], 1)
        between = (self._offsets.T * self.weights) @ self._offsets
        self.covariance = as_covariance(within + between, len(self.mean))

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return n independent draws, shape (n, dimension)."""
        chosen = rng.choice(len(self.weights), n, p=self.weights)
        draws = np.empty((n, self.dimension))
        for k, part in enumerate(self.components):
            draws[chosen == k] = part.sample(int(np.sum(chosen == k)), rng)
        return draws

    def quantile(self, rows: np.ndarray, row_epsilon: np.ndarray) -> np.ndarray:
        centre = self._offsets @ rows.T
        spread = np.array([spreads(part.covariance, rows) for part in self.components])
        each = centre + spread * NORMAL.isf(row_epsilon)
        low, high = each.min(axis=0), each.max(axis=0)
        for _ in range(45):  # bisection; `high` always stays on the safe side
            middle = (low + high) / 2
            safe = self.weights @ NORMAL.sf(standardise(middle - centre, spread)) <= row_epsilon
            low, high = np.where(safe, low, middle), np.where(safe, middle, high)
        return high

    def risk(self, rows: np.ndarray, room: np.ndarray, sampling: Sampling) -> Estimate:
        each = replace(sampling, confidence=1 - (1 - sampling.confidence) / len(self.weights))
        parts = [
            part.risk(rows, room - rows @ offset, each.branch(k))
            for k, (part, offset) in enumerate(zip(self.components, self._offsets, strict=True))
        ]
        risk, upper, certain = self.weights @ [[p.risk, p.upper, p.certain] for p in parts]
        row_risk = self.weights @ [part.row_risk for part in parts]
        return Estimate(risk, upper, row_risk, sum(part.draws for part in parts), certain)

    def _mapped(self, matrix: np.ndarray | None, offset: np.ndarray) -> GaussianMixture:
        return self._of([part.affine(matrix, offset) for part in self.components])

    def reordered(self, order: np.ndarray) -> GaussianMixture:
        return self._of([part.reordered(order) for part in self.components])

    def _of(self, parts: Sequence[Law]) -> GaussianMixture:
        return GaussianMixture(self.weights, [p.mean for p in parts], [p.covariance for p in parts])

    def __repr__(self) -> str:
        return f"GaussianMixture(dimension={self.dimension}, components={len(self.weights)})"
