"""Reactive power from inverters, within limits that hold whatever sun comes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from jcc_pyomo import checks
from jcc_pyomo.opf.parts.curtailment import chosen_sgens
from jcc_pyomo.opf.toolkit import Builder, Recourse, Response, each, indices, inputs, read, stages

#: The angle that one side of the polygon inside the apparent-power circle spans, at most.
_SIDE = math.radians(6)


@dataclass(frozen=True, kw_only=True)
class ReactivePower:
    """Inverters absorb or give reactive power.

    Both limits hold for any available power from 0 to `p_max_mw`. A fixed set point would break a
    power-factor limit under a cloud, so the reactive power is then in proportion to the available
    power. Its block has the variable ``peak_mvar[step, sgen]``, the reactive power in full sun.
    That stays within the sgen's ``min_q_mvar`` and ``max_q_mvar``. An sgen whose local control sets
    its reactive power is left to it.

    Parameters
    ----------
    sgens : sequence of indices or names, optional
        None is all that are in service.
    power_factor : float or None
        The least allowed. With None, the reactive power is a fixed set point.
    s_max_mva : float or mapping by sgen, optional
        The limit on apparent power; by default the sgen's ``sn_mva``.
    p_max_mw : float or mapping by sgen, optional
        The most that an uncertain sgen can have available; by default `s_max_mva`.

    Examples
    --------
    An inverter that is 10% larger than its panels:

    >>> ReactivePower(s_max_mva=0.22, p_max_mw=0.2)
    ReactivePower(sgens=None, power_factor=0.9, s_max_mva=0.22, p_max_mw=0.2)
    """

    name: ClassVar[str] = "reactive_power"
    stage: ClassVar[int] = stages.REACTIVE_POWER

    sgens: Any = None
    power_factor: float | None = 0.9
    s_max_mva: Any = None
    p_max_mw: Any = None

    def build(self, block: Any, builder: Builder) -> None:
        """Add the reactive powers and the inverters' limits."""
        sgens = chosen_sgens(builder, self.sgens, "ReactivePower")
        if sgens.local_q.any():
            builder.note(
                f"ReactivePower leaves sgen {inputs.listed(sgens.index[sgens.local_q].tolist())} "
                "to its local control; set_inverter_control(net, None) takes that away."
            )
            if (sgens := sgens[~sgens.local_q]).empty:
                return
        devices = sgens.device.to_numpy()
        s_max = _rating("s_max_mva", self.s_max_mva, sgens.sn_mva, sgens)
        p_max = _rating("p_max_mw", self.p_max_mw, s_max, sgens)
        angle = math.pi / 2
        if self.power_factor is not None:
            angle = math.acos(checks.number("power_factor", self.power_factor, 0, 1))
        peak_q = builder.variables(block, "peak_mvar", sgens.index.tolist(), initialize=0)
        builder.declare_safe(peak_q.flat, 0)
        available, uncertain = builder.uncontrolled_mw(devices), builder.entry[devices] >= 0

        block.limits = pyo.ConstraintList()
        for t, j in indices(peak_q):
            most = float(p_max[j]) if uncertain[j] else available[t, j]
            control = builder.curtailment.get(devices[j])
            peak_p = most if control is None else control.peak_mw(t, most)
            if control is None and uncertain[j] and most > s_max[j]:
                raise ValueError(
                    f"sgen {sgens.index[j]} can have {most:g} MW available, above its s_max_mva of "
                    f"{s_max[j]:g}, and nothing curtails it. Add Curtailment or Caps for it."
                )
            for q in (peak_q[t, j], -peak_q[t, j]):
                for side in _circle(peak_p, q, float(s_max[j]), angle):
                    block.limits.add(side)
                if self.power_factor is not None:
                    # A cap may lie above the most that is available, so both bound the output.
                    block.limits.add(q <= math.tan(angle) * peak_p)
                    block.limits.add(q <= math.tan(angle) * most)

        follows = uncertain & (self.power_factor is not None)
        _keep_within_limits(builder, peak_q, sgens, follows)

        def capture() -> Response:
            q = read(peak_q)
            return lambda outcomes: q * np.where(follows, outcomes.p_mw(devices) / p_max, 1.0)

        expressions = each(_reactive_power, peak_q, available, p_max, follows)
        builder.add_drive(devices, "q", Recourse(expressions, capture))


def _keep_within_limits(
    builder: Builder, peak_q: np.ndarray, sgens: pd.DataFrame, follows: np.ndarray
) -> None:
    low, high = sgens.min_q_mvar.to_numpy(float), sgens.max_q_mvar.to_numpy(float)
    if (low > high).any():
        names = inputs.listed(sgens.index[low > high].tolist())
        raise ValueError(f"sgen {names} has a min_q_mvar above its max_q_mvar.")
    for t, j in indices(peak_q):
        peak_q[t, j].bounds = [None if math.isnan(end) else float(end) for end in (low[j], high[j])]
    if (apart := follows & ((low > 0) | (high < 0))).any():
        builder.note(
            f"The reactive power of sgen {inputs.listed(sgens.index[apart].tolist())} is within "
            "min_q_mvar and max_q_mvar in full sun only, as it falls to 0 with the sun."
        )


def _reactive_power(peak: Any, available: Any, p_max: float, follows: bool) -> Any:
    return peak / p_max * available if follows else peak


def _circle(p: Any, q: Any, radius: float, angle: float) -> list[Any]:
    """Chords inside ``p**2 + q**2 <= radius**2``, from the p axis up to this angle."""
    corners = np.linspace(0, angle, max(math.ceil(angle / _SIDE), 1) + 1).tolist()
    return [
        math.cos((a + b) / 2) * p + math.sin((a + b) / 2) * q <= radius * math.cos((b - a) / 2)
        for a, b in pairwise(corners)
    ]


def _rating(name: str, given: Any, default: Any, sgens: pd.DataFrame) -> np.ndarray:
    aliases = list(zip(sgens.index, sgens["name"], strict=True))
    values = (
        np.asarray(default, float) if given is None else inputs.by_element(name, given, aliases)
    )
    if (unrated := sgens.index[~(values > 0)]).size:
        raise ValueError(
            f"ReactivePower needs a rating above 0 for sgen {inputs.listed(unrated.tolist())}. "
            f"Set sn_mva in the net, or pass {name}."
        )
    return values
