"""Generator dispatch with reserves on a transmission grid."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from jcc_networks.inputs import optional_column
from jcc_networks.transmission.generating_units import without_converters
from jcc_pyomo.opf.model.builder import Part
from jcc_pyomo.opf.model.uncertainty import Uncertainty
from jcc_pyomo.opf.physics.transmission.generators import Generators
from jcc_pyomo.opf.physics.transmission.network import TransmissionLimits
from jcc_pyomo.opf.problems.optimal_power_flow import OptimalPowerFlow


class GeneratorDispatch(OptimalPowerFlow):
    """The cheapest schedule and participation factors that keep a grid within all its limits.

    Each unit gives ``p_mw - participation * (the excess of its island's uncertain injections)``.
    The limits of all units and branches hold together with probability 1 - epsilon.

    Parameters
    ----------
    net : pandapowerNet
        With the limits and costs of an OPF, such as `jcc_networks.from_matpower` gives.
    epsilon : float or mapping by group
        The allowed probability that any limit is broken.
    uncertain : sequence of sgen indices or names, optional
        Their power is random. None is every sgen that is not controllable.
    physics : {"dc", "successive", "ac"}
        The power flow under which the guarantee holds: DC, or AC with the other two.
    contingencies, emergency_rating, groups
        As for `TransmissionLimits`. `groups` may also name "generator".
    uncertain_loads : sequence of load indices or names, or None
        Their demand is random; None is all. In the distribution they follow the sgens.
    participation, reserve_price, ramp_mw_per_hour
        As for `Generators`.
    parts : sequence of Part
        Further parts, such as `Curtailment` and `Storage`.
    steps, step_hours
        As for `OptimalPowerFlow`.

    Examples
    --------
    >>> import pandapower, pandapower.networks, jcc_pyomo as jcc
    >>> net = pandapower.networks.case9()
    >>> wind = pandapower.create_sgen(net, 4, p_mw=50)
    >>> problem = GeneratorDispatch(net, epsilon=0.05, uncertain=[wind])
    >>> dispatch = problem.solve(jcc.Gaussian([50], [[15**2]]))
    >>> dispatch.status, round(dispatch.generation.p_mw.sum())  # 315 MW of demand, less the wind
    ('optimal', 265)
    """

    def __init__(
        self,
        net: Any,
        epsilon: float | Mapping[str, float] = 0.05,
        uncertain: Any = None,
        physics: str = "dc",
        contingencies: Any = None,
        *,
        uncertain_loads: Any = (),
        participation: Any = None,
        reserve_price: Any = 0.0,
        ramp_mw_per_hour: Any = None,
        emergency_rating: float | None = None,
        groups: Mapping[str, str] | None = None,
        parts: Iterable[Part] = (),
        steps: int = 1,
        step_hours: float = 1.0,
    ) -> None:
        if uncertain is None and isinstance(net, dict):
            uncertain = net["sgen"].index[~(optional_column(net["sgen"], "controllable") > 0)]
        others = dict(groups or {})
        generators = Generators(
            participation=participation,
            reserve_price=reserve_price,
            ramp_mw_per_hour=ramp_mw_per_hour,
            group=others.pop("generator", Generators.group),
        )
        limits = TransmissionLimits(
            contingencies=contingencies, emergency_rating=emergency_rating, groups=others
        )
        own = Uncertainty(sgens=uncertain, loads=uncertain_loads), generators, limits
        super().__init__(
            net,
            (*own, *parts),
            epsilon=epsilon,
            physics=physics,
            steps=steps,
            step_hours=step_hours,
        )

    @property
    def units(self) -> pd.DataFrame:
        """The units in the order of ``dispatch.generation``: name, bus, min_p_mw and max_p_mw."""
        units = without_converters(self.model.generators.fleet.units)
        return units[["name", "bus", "min_p_mw", "max_p_mw"]]
