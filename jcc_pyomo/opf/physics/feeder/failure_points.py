"""Tells set points that are not affine in the outcome where the limits on them fail."""

from __future__ import annotations

import numpy as np

from jcc_pyomo.opf.model.linearization import Linearization


def linearize_recourse(linearization: Linearization, draws: np.ndarray, rows: np.ndarray) -> bool:
    """Give each `Recourse.relinearize` the draws at which `rows`, one for each draw, fail.

    Returns whether any of them changed the model by enough to solve it again.
    """
    indexing = linearization.indexing
    groups = indexing.groups.values()
    column, sign, on_grid = (
        np.concatenate([np.tile(getattr(group, name), indexing.steps) for group in groups])[rows]
        for name in ("column", "sign", "on_grid")
    )
    harm = np.zeros((len(draws), indexing.steps, len(indexing.devices)))
    for t, tangent in enumerate(linearization.points):
        own = on_grid & (indexing.step[rows] == t)
        harm[own, t] = sign[own, None] * tangent.slopes[column[own]]
    outcomes, changed, first = indexing.outcomes(draws, linearization.state), False, 0
    for drive in indexing.drives:
        last = first + len(drive.devices)
        if drive.signal.relinearize is not None:
            changed |= drive.signal.relinearize(outcomes, harm[:, :, first:last])
        first = last
    return changed
