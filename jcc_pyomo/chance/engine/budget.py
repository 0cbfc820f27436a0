"""What one solve may spend: its time, and its chance of a wrong certificate."""

from __future__ import annotations

import itertools
import math
import time
from contextlib import AbstractContextManager

from jcc_pyomo import deadline

#: A solve ends within its time limit, plus this share of it, plus a second.
_OVERTIME = 0.25


class Budget:
    """The clock and the error probability of one call of `solve`. Every loop in it asks this.

    Searching ends at the time limit. Work in hand, such as a certificate or a first safe solution,
    may go on into the overtime.
    """

    def __init__(self, time_limit: float = math.inf, confidence: float = 0.95) -> None:
        self.time_limit, self.started = time_limit, time.perf_counter()
        self._error_left = 1 - confidence
        #: Numbers the certificates, so that none takes the draws of an earlier one.
        self.attempts = itertools.count(1)

    @property
    def elapsed(self) -> float:
        """The seconds since the solve was called."""
        return time.perf_counter() - self.started

    @property
    def seconds_left(self) -> float:
        """The time until the limit."""
        return self.time_limit - self.elapsed

    @property
    def out_of_time(self) -> bool:
        """Whether the time limit has passed."""
        return self.seconds_left <= 0

    def overtime(self, share: float) -> AbstractContextManager[None]:
        """A block in which `deadline.check` raises once this share of the overtime is used."""
        allowed = self.time_limit + share * (_OVERTIME * self.time_limit + 1)
        return deadline.until(self.started + allowed)

    def confidence(self, share: float) -> float:
        """The confidence of a bound that would take this share of the error probability left."""
        return 1 - share * self._error_left

    def spend(self, share: float) -> float:
        """`confidence`, for a bound that is now computed.

        The error probabilities of all calls add up to at most 1 less the solve's confidence. So
        the bounds of all the solutions that were tried are true together.
        """
        confidence = self.confidence(share)
        self._error_left *= 1 - share
        return confidence

    def part(self, share: float) -> Budget:
        """The budget of an inner solve: the same clock, and this share of the error probability."""
        inner = Budget(self.time_limit, self.spend(share))
        inner.started, inner.attempts = self.started, self.attempts
        return inner
