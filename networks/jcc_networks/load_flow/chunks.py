"""Splits a batch of draws into chunks that fit the cache."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from jcc_networks.kernel.lanes import whole_lanes


def equal_chunks(count: int, most: int) -> list[slice]:
    """Slices of about equal size, and of about so many draws at most, that fill whole lanes."""
    _keep_freed_memory()
    size = whole_lanes(math.ceil(count / math.ceil(count / max(most, 1)))) if count else 1
    return [slice(start, start + size) for start in range(0, count, size)]


@cache
def _keep_freed_memory() -> None:
    """Keep glibc from returning each chunk's arrays to the system, a third of a flow's time.

    It holds on to twice the largest block, up to 32 MiB, that has been freed. No page is touched.
    """
    np.empty(31 * 2**20, dtype=np.uint8)
