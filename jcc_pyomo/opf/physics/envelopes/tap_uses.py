"""Uses of envelopes that are worse than a row's own corner, because they move a tap or capacitor.

Slopes cannot see a step. A customer near a regulator hardly moves a remote voltage, but by going
to the other end of its envelope it can make the regulator step, which does.
"""

from __future__ import annotations

import numpy as np


def uses_to_try(slopes: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Corners near the worst of rows with these `slopes`, shape (uses, customers).

    Customers go to their other end one at a time, and together from those that matter least.
    """
    size, found = len(low), []
    for row in slopes:
        rank = np.argsort(np.argsort(np.abs(row) * (high - low)))
        turned = np.vstack([np.eye(size, dtype=bool), rank <= np.arange(size)[:, None]])
        found.append(np.where((row > 0) ^ turned, high, low))
    return np.unique(np.vstack(found), axis=0)
