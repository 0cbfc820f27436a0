"""The rows' excess beyond an allowance."""

from __future__ import annotations

import numpy as np

from jcc_pyomo.opf.model.policy import Policy


def excess_beyond(
    policy: Policy, draws: np.ndarray, physics: str, allowance: np.ndarray
) -> np.ndarray:
    """`Policy.excess` less the allowance."""
    return policy.excess(draws, physics) - allowance
