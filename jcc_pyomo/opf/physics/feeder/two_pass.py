"""AC power flow in two passes: a rough one for all draws, and a full one for the close calls."""

from __future__ import annotations

import numpy as np

from jcc_pyomo.opf.model.policy import Policy

#: A draw is a close call if its worst row is within this share of its limit: three times the rough
#: error of a voltage, and of a current.
_CLOSE_VOLTAGE, _CLOSE_CURRENT = 3e-4, 5e-3
#: The rough pass is trusted while the second pass sees no error above this part of that.
_TRUSTED = 1 / 3
#: These first draws of every batch are solved in full too, so that there is always a comparison.
_CHECKED = 4
#: With fewer voltages to find than this, a second pass costs more than the first one saves.
_FEW_VOLTAGES = 50_000


def excess_beyond(
    policy: Policy, draws: np.ndarray, physics: str, allowance: np.ndarray
) -> np.ndarray:
    """`Policy.excess` less the allowance, in full precision wherever that decides a violation."""
    indexing = policy.indexing
    few = len(draws) * indexing.steps * len(indexing.grid.nodes) < _FEW_VOLTAGES
    if physics != "ac" or few or len(draws) < 8 * _CHECKED or not policy.can_be_rough:
        return policy.excess(draws, physics) - allowance
    excess = indexing.excess(policy.values(policy.outcomes(draws), "ac", rough=True))
    excess -= allowance.astype(excess.dtype)
    close, band = np.zeros(len(draws), dtype=bool), np.zeros(indexing.size, excess.dtype)
    for group in indexing.groups.values():
        is_current = np.isin(group.column, np.flatnonzero(indexing.kinds == "loading"))
        share = np.tile(np.where(is_current, _CLOSE_CURRENT, _CLOSE_VOLTAGE), indexing.steps)
        band[group.span] = share * indexing.scale[group.span]
        own, on_grid = (
            excess[:, group.span] / band[group.span],
            np.tile(group.on_grid, indexing.steps),
        )
        close |= (
            np.abs((own if on_grid.all() else own[:, on_grid]).max(axis=1, initial=-np.inf)) < 1
        )
    close[:_CHECKED] = True
    full = policy.excess(draws[close], physics) - allowance
    if (np.abs(full - excess[close]) > _TRUSTED * band).any():
        return policy.excess(draws, physics) - allowance
    excess[close] = full
    return excess
