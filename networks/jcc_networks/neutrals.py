"""Which conductors of a feeder are neutrals.

A number says little: node 4 may be a phase of a second circuit, and node 2 the neutral of a
two-wire service. A neutral lies near ground potential, and its conductor is grounded somewhere,
or is the return of some device, or is numbered above 3.
"""

from __future__ import annotations

from collections.abc import Sequence, Set
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

# Of the highest voltage at the bus, or else in pu. A floating star point may shift this far; a
# phase that sags so far is at fault.
_NEAR_GROUND, _NEAR_GROUND_PU = 0.4, 0.2

#: The nodes at a line's first end, then those at its second. None is ground.
Conductors = Sequence[str | None]


class Neutrals(NamedTuple):
    nodes: frozenset[str]
    by_bus: dict[str, str]


def find_neutrals(voltage: pd.Series, lines: Sequence[Conductors], returns: Set[str]) -> Neutrals:
    """``voltage`` is a solution in pu by node, and ``returns`` has each device's second node."""
    names, size = voltage.index, np.abs(voltage.to_numpy())
    buses, _, numbers = map(np.array, zip(*(name.rpartition(".") for name in names), strict=True))
    highest = pd.Series(size).groupby(buses).transform("max").to_numpy()
    low = size < np.maximum(_NEAR_GROUND * highest, _NEAR_GROUND_PU)
    if not low.any():
        return Neutrals(frozenset(), {})
    conductor, grounded = _conductors(names, low, lines)
    loaded = np.isin(conductor, conductor[names.isin(returns)])
    spare = np.isin(conductor, conductor[numbers.astype(int) > 3])
    # On a bus without voltage, nothing tells phases from a neutral but the number.
    neutral = low & np.where(highest > 0, loaded | spare | grounded, spare)
    # Beside a protective conductor, the neutral is the one that carries the devices' current.
    order = np.lexsort([-numbers.astype(int), loaded])
    order = order[neutral[order]]
    return Neutrals(
        frozenset(names[neutral]), dict(zip(buses[order].tolist(), names[order], strict=True))
    )


def _conductors(
    names: pd.Index, low: np.ndarray, lines: Sequence[Conductors]
) -> tuple[np.ndarray, np.ndarray]:
    """For each node, the run of low nodes that lines join it to, and whether that is grounded."""
    first = names.get_indexer([node for nodes in lines for node in nodes[: len(nodes) // 2]])
    second = names.get_indexer([node for nodes in lines for node in nodes[len(nodes) // 2 :]])
    joined = (first >= 0) & (second >= 0) & low[first] & low[second]
    links = sparse.coo_array(
        (np.ones(joined.sum()), (first[joined], second[joined])), shape=(len(names), len(names))
    )
    runs = connected_components(links, directed=False)[1]
    grounded = np.concatenate([first[second < 0], second[first < 0]])
    return runs, np.isin(runs, runs[grounded[grounded >= 0]])
