"""The two kinds of error that a row classifier makes."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class ErrorRates:
    """A classifier's two kinds of error, counted over pairs of a sample and a row.

    A rate whose denominator is zero is NaN.

    Attributes
    ----------
    missed : int
        Active pairs that were called inactive.
    needless : int
        Inactive pairs that were called active.
    active, inactive : int
        The number of pairs in each class.

    Examples
    --------
    >>> errors = ErrorRates(missed=1, needless=8, active=20, inactive=80)
    >>> errors.false_inactive, errors.missed_share
    (0.05, 0.01)
    """

    missed: int
    needless: int
    active: int
    inactive: int

    @property
    def false_inactive(self) -> float:
        """The share of active pairs that were missed."""
        return _ratio(self.missed, self.active)

    @property
    def false_active(self) -> float:
        """The share of inactive pairs that were called active."""
        return _ratio(self.needless, self.inactive)

    @property
    def missed_share(self) -> float:
        """Missed pairs as a share of all pairs."""
        return _ratio(self.missed, self.active + self.inactive)

    @property
    def needless_share(self) -> float:
        """Needless pairs as a share of all pairs."""
        return _ratio(self.needless, self.active + self.inactive)


def count_errors(called: np.ndarray, active: np.ndarray) -> ErrorRates:
    """The errors of the rows that were `called` active, against those that were."""
    return ErrorRates(
        missed=int((active & ~called).sum()),
        needless=int((called & ~active).sum()),
        active=int(active.sum()),
        inactive=int((~active).sum()),
    )


def _ratio(part: int, whole: int) -> float:
    return part / whole if whole else math.nan
