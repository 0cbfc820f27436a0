"""The moment at which the solve in progress must stop, for work that is too long to wait for.

A loop that may take long calls `check` once in each pass. Outside of a solve that does nothing.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(BaseException):
    """Ends the work in hand. Like Ctrl-C it passes ``except Exception``, as in a user's code."""


@contextmanager
def until(moment: float) -> Iterator[None]:
    """Within the block, `check` raises from this moment on `time.perf_counter`, or earlier."""
    token = _DEADLINE.set(min(moment, _DEADLINE.get()))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def seconds_left() -> float:
    """The time until `check` raises, as for a solver's own time limit."""
    return _DEADLINE.get() - time.perf_counter()


def check() -> None:
    """Raise `OutOfTime` if the deadline has passed."""
    if seconds_left() <= 0:
        raise OutOfTime
