"""Moved taps and limited generators, as sources between the two substitutions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jcc_networks.kernel.compiling import inner
from jcc_networks.kernel.lanes import (
    LANES,
    Block,
    full,
    read,
    where,
)
from jcc_networks.kernel.matrices import EMPTY, Sparse, add_row, dot


class Compensation(NamedTuple):
    """The sources are ``c = K w + c0``, as `jcc_networks.controls.compensation` derives them."""

    ties: Sparse = EMPTY  # w, from the result of the forward substitution
    effects: Sparse = EMPTY  # what each source adds to that result
    entries: np.ndarray = np.zeros(0, dtype=np.intp)  # the sources that matter in some draw
    gains: np.ndarray = np.zeros((0, 0, 0))  # [K, c0] between those, for each distinct setting
    setting: np.ndarray = np.zeros((1, 0))  # (1, draws): the place of each draw's in `gains`


@inner
def compensate(
    compensation: Compensation,
    first: int,
    is_first: bool,
    change: Block,
    sources: Block,
    scratch: Block,
) -> None:
    """Let the sources follow a half-substituted ``change``, and add their effect to it.

    ``scratch`` needs one row more than twice the sources.
    """
    entries, gains = compensation.entries, compensation.gains
    count, settings = len(entries), read(compensation.setting, 0, first)
    w, more = scratch, scratch[count + 1 :]
    for k in range(count):
        w[k] = dot(compensation.ties, entries[k], change)
    w[count] = full(is_first)
    # Draws of one setting are side by side, so a block needs few of the matrices.
    for lane in range(first, first + LANES):
        setting = int(compensation.setting[0, lane])
        if lane == first or setting != compensation.setting[0, lane - 1]:
            for k in range(count):
                total = full(0.0)
                for j in range(count + 1):
                    total += gains[setting, k, j] * w[j]
                more[k] = where(settings == setting, total, more[k])
    for k in range(count):
        sources[entries[k]] += more[k]
        add_row(compensation.effects, entries[k], more[k], change)
