"""A few AC power flows that tell whether a dispatch of the linear model can be trusted."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jcc_pyomo.chance import Gaussian
from jcc_pyomo.opf.model import inputs, streams
from jcc_pyomo.opf.model.policy import Policy

#: The rows whose likeliest failure is put through AC power flow.
_ROWS = 8
#: The linear sample holds this many violations at a risk of epsilon, within a limit on its size.
_VIOLATIONS, _MOST_NUMBERS = 20, 5_000_000


def mean_breaks_a_loading(policy: Policy, law: Any) -> str:
    """A linear loading misses a current that turns, so see what AC power flow makes of it."""
    indexing = policy.indexing
    if "loading" not in indexing.kinds:
        return ""
    excess = policy.excess(law.mean[None], "ac")[0]
    if not (over := [indexing.rows[i] for i in np.flatnonzero(excess > 0.01 * indexing.scale)]):
        return ""
    return (
        f"Under AC power flow, even the mean breaks {inputs.listed(over)}. The guarantee is for "
        'the linear model; physics="successive" keeps it under AC.'
    )


def ac_risk_is_high(policy: Policy, law: Any, epsilon: Mapping[str, float]) -> str:
    """A warning if AC power flow seems to add a whole epsilon to some group's risk.

    The rows nearest to their limits each give the draw at which they just fail in the linear
    model. Every row is then moved by its AC error at the worst of those draws.
    """
    indexing, rng = policy.indexing, streams.stream(0, streams.CHECKING)
    n = min(_VIOLATIONS / min(epsilon.values()), _MOST_NUMBERS / indexing.size)
    draws = Gaussian(law.mean, law.covariance).sample(max(math.ceil(n), 200), rng)
    linear = policy.excess(draws, "linear")
    nearest = np.argsort(-linear.max(axis=0) / indexing.scale)[:_ROWS]
    chosen = np.unique(np.abs(linear[:, nearest]).argmin(axis=0))
    error = policy.excess(draws[chosen], "ac") - linear[chosen]
    shifted = linear + np.take_along_axis(error, linear[chosen].argmax(axis=0)[None], axis=0)
    violated = indexing.violated(linear), indexing.violated(shifted)
    for name, group in indexing.groups.items():
        before, after = (each[:, group.span].any(axis=1).mean() for each in violated)
        if after - before > max(epsilon[name], 3 / len(draws)):
            return (
                f"The guarantee is for the linear model. Under AC power flow the risk of {name!r} "
                f'looks nearer {after:.1%} than {epsilon[name]:.1%}. Use physics="successive" to '
                'keep it under AC, or physics="linear" to skip this check.'
            )
    return ""
