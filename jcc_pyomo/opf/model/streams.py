"""The random numbers that a problem draws outside of its solve."""

from __future__ import annotations

import numpy as np

#: Streams of random numbers. No two uses share one, and none is a stream of `solve`.
VALIDATING, CHOOSING, CHECKING, AVERAGING = range(4)


def stream(seed: int, *use: int) -> np.random.Generator:
    """The random numbers of one seed for one use."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0x0F0F, *use)))
