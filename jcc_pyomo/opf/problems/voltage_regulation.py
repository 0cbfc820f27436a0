"""Voltage regulation by curtailment: the problem of Baker and Bernstein."""

from __future__ import annotations

from typing import Any

from jcc_pyomo.opf.model.physics import DEFAULT_PHYSICS, Physics
from jcc_pyomo.opf.model.uncertainty import Uncertainty
from jcc_pyomo.opf.parts.costs import CurtailmentCost
from jcc_pyomo.opf.parts.curtailment import Curtailment
from jcc_pyomo.opf.parts.limits import VoltageLimits
from jcc_pyomo.opf.problems.optimal_power_flow import OptimalPowerFlow


class VoltageRegulation(OptimalPowerFlow):
    """Curtail as little as keeps all voltages under their limit with probability 1 - epsilon.

    Parameters
    ----------
    net : pandapowerNet, Feeder or Grid
        The network.
    epsilon : float
        The allowed probability that any limit is broken.
    v_max : float, or mapping or Series by bus
        In pu.
    buses : sequence of indices or names, optional
        None is every energised bus but the slack.
    cost : float or mapping by sgen
        The paper's d in ``sum(d * fraction**2)``.
    physics : {"linear", "ac", "successive"} or Physics
        "linear" linearises once, at the state in `net`.
    curtailable, uncertain : sequence of sgen indices or names, optional
        None is all. The distribution has one entry for each uncertain sgen, in this order.
    per : {"phase", "inverter"}
        On a three-phase feeder, whether the phases of one inverter share one fraction.

    Examples
    --------
    >>> from jcc_networks import ieee37
    >>> opf = VoltageRegulation(ieee37(), epsilon=0.02)
    >>> dispatch = opf.solve(opf.forecast(0.15, error=0.05))
    >>> dispatch.status, dispatch.risk["limits"].holds
    ('optimal', True)
    """

    def __init__(
        self,
        net: Any,
        epsilon: float = 0.02,
        v_max: Any = 1.05,
        buses: Any = None,
        cost: Any = 0.10,
        physics: str | Physics = DEFAULT_PHYSICS,
        *,
        curtailable: Any = None,
        uncertain: Any = None,
        per: str = "phase",
    ) -> None:
        parts = (
            Uncertainty(sgens=uncertain),
            Curtailment(sgens=curtailable, per=per),
            VoltageLimits(v_max, buses=buses),
            CurtailmentCost(cost),
        )
        super().__init__(net, parts, epsilon=epsilon, physics=physics)
