"""What a distribution must offer, and what the built-in ones share."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import ClassVar, Literal, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jcc_pyomo.chance.distributions.covariance import FactorCovariance
from jcc_pyomo.chance.labels import Labels, in_order, labels_of
from jcc_pyomo.checks import finite_array
from jcc_pyomo.risk.sampling import Estimate, Sampling
from jcc_pyomo.risk.tails import Tail

Knowledge = Literal["law", "samples", "moments"]


@runtime_checkable
class Distribution(Protocol):
    """All that a distribution of your own needs: a dimension, and independent draws."""

    @property
    def dimension(self) -> int:
        """The number of random entries."""

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return n independent draws, shape (n, dimension), using `rng` for all randomness."""


class GaussianCore(NamedTuple):
    """A Gaussian whose draws are those of another distribution, but for a share `differing`.

    So the probability of any event differs between the two by at most that share.
    """

    gaussian: Law
    differing: float


class Law(ABC):
    """A built-in distribution. It never changes once made.

    In `quantile` and `risk`, row i deviates from its mean by ``rows[i] @ (xi - mean)``.
    """

    #: Whether the law itself is known, samples of it, or only its first two moments.
    knowledge: ClassVar[Knowledge] = "law"
    #: The tail of every standardised row, where it is the same in all directions.
    tail: Tail | None = None
    #: The entries' labels, if the distribution was made from labelled data.
    labels: Labels | None = None
    #: What was read by position although its labels differed from `labels`, if anything was.
    label_conflict: str = ""

    mean: np.ndarray
    covariance: FactorCovariance

    @property
    def dimension(self) -> int:
        """The number of random entries."""
        return len(self.mean)

    @property
    def gaussian_core(self) -> GaussianCore | None:
        """The Gaussian that this distribution mostly is, if it is made from one."""
        return None

    @property
    def cov(self) -> np.ndarray:
        """The covariance as a dense matrix."""
        return np.asarray(self.covariance)

    @abstractmethod
    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return n independent draws, shape (n, dimension)."""

    def tuning_sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """At most n independent draws for choosing a solution, none of them held out."""
        return self.sample(n, rng)

    @abstractmethod
    def quantile(self, rows: np.ndarray, row_epsilon: np.ndarray) -> np.ndarray:
        """The deviation that each row exceeds with probability at most its epsilon."""

    @abstractmethod
    def risk(self, rows: np.ndarray, room: np.ndarray, sampling: Sampling) -> Estimate:
        """The probability that some row deviates by more than its room."""

    def tuning_risk(self, rows: np.ndarray, room: np.ndarray, sampling: Sampling) -> Estimate:
        """`risk` for choosing a solution: it never looks at held-out samples."""
        return self.risk(rows, room, sampling)

    @abstractmethod
    def _mapped(self, matrix: np.ndarray | None, offset: np.ndarray) -> Law: ...

    def affine(self, matrix: ArrayLike | None = None, offset: ArrayLike | None = None) -> Law:
        """The distribution of ``matrix @ xi + offset``."""
        labels = self.labels if matrix is None else labels_of(matrix)
        matrix = in_order(matrix, self.labels, "matrix", strict=False, axis=1)
        offset = in_order(offset, labels, "offset", strict=False)
        mapping = None if matrix is None else finite_array("matrix", matrix, 2)
        if mapping is not None and mapping.shape[1] != self.dimension:
            raise ValueError(
                f"matrix must have {self.dimension} columns, got shape {mapping.shape}."
            )
        size = self.dimension if mapping is None else len(mapping)
        shift = np.zeros(size) if offset is None else finite_array("offset", offset, 1)
        if len(shift) not in (1, size):
            raise ValueError(f"offset must have {size} entries, got {len(shift)}.")
        law = self._mapped(mapping, shift)
        law.labels, law.label_conflict = labels, self.label_conflict
        return law

    def reordered(self, order: np.ndarray) -> Law:
        """The distribution of ``xi[order]``, without labels."""
        selection = sparse.eye_array(self.dimension, format="csr")[order]
        return self._mapped(selection, np.zeros(len(order)))

    def labelled(self, labels: Labels | None) -> Self:
        """The same distribution, with these labels on its entries as they stand."""
        law = copy.copy(self)
        law.labels = labels
        return law

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dimension={self.dimension})"


def mapped_points(points: np.ndarray, matrix: np.ndarray | None, offset: np.ndarray) -> np.ndarray:
    """``matrix @ point + offset`` for each point."""
    return (points if matrix is None else points @ matrix.T) + offset
