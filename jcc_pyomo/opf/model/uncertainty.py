"""Which powers are random."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jcc_pyomo.opf.model import stages
from jcc_pyomo.opf.model.builder import Builder
from jcc_pyomo.opf.model.recourse import Outcomes, Recourse, State, each, write


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """The entries of the random vector: in each step the sgens, the loads, then the extras.

    A problem without this part takes every sgen as uncertain.

    Parameters
    ----------
    sgens : sequence of indices or names, optional
        Their available power in MW is random. None is all of them.
    loads : sequence of indices or names, or None
        Their demand in MW is random, at a constant power factor. None is all of them.
    extra : sequence of str
        Names of further entries, which your own parts read with ``builder.random("extra", name)``.

    Examples
    --------
    >>> Uncertainty(loads=[0, 4])
    Uncertainty(sgens=None, loads=[0, 4], extra=())
    """

    name: ClassVar[str] = "uncertainty"
    stage: ClassVar[int] = stages.UNCERTAINTY

    sgens: Any = None
    loads: Any = ()
    extra: Sequence[str] = ()

    def build(self, block: Any, builder: Builder) -> None:
        """Make the random vector."""
        if isinstance(self.extra, str) or len(set(self.extra)) < len(self.extra):
            raise ValueError(f"extra must be a list of different names, got {self.extra!r}.")
        sgens = builder.select("sgen", self.sgens, energised=False)
        loads = builder.select("load", self.loads, energised=False)
        names = {"sgen": sgens.index.tolist(), "load": loads.index.tolist(), "extra": self.extra}
        keys = [(table, label) for table, labels in names.items() for label in labels]
        if not keys:
            raise ValueError(
                "Nothing is uncertain. Add PV with jcc_networks.add_pv, or name sgens or loads in "
                "Uncertainty(...)."
            )
        builder.declare_random(keys, np.concatenate([sgens.device, loads.device]).astype(int))


def drive_uncontrolled(block: Any, builder: Builder) -> None:
    """Let the uncertain devices that no part has taken follow their random entries."""
    devices = _uncertain(builder, "sgen", "load")
    devices = devices[~np.isin(devices, list(builder.driven("p")))]
    if len(devices):
        builder.add_drive(devices, "p", _passive(builder.uncontrolled_mw(devices), devices))
    loads = _uncertain(builder, "load")
    loads = loads[~np.isin(loads, list(builder.driven("q")))]
    if len(loads):
        builder.add_drive(loads, "q", _load_mvar(block, builder, loads))


def _uncertain(builder: Builder, *tables: str) -> np.ndarray:
    devices = np.concatenate([builder.select(table, None).device for table in tables]).astype(int)
    return devices[builder.entry[devices] >= 0]


def _passive(expressions: np.ndarray, devices: np.ndarray) -> Recourse:
    return Recourse(expressions, lambda: lambda outcomes: outcomes.p_mw(devices))


def _load_mvar(block: Any, builder: Builder, loads: np.ndarray) -> Recourse:
    ratio = builder.parameters(block, "q_per_p", loads.tolist())
    rest = builder.parameters(block, "fixed_mvar", loads.tolist())
    p_mw, q_mvar = builder.grid.p_mw[loads], builder.grid.q_mvar[loads]
    in_the_net = np.divide(q_mvar, p_mw, out=np.zeros(len(loads)), where=p_mw != 0)

    def split(state: State) -> tuple[np.ndarray, np.ndarray]:
        """Mvar per MW, and constant Mvar. A load that is off has the net's power factor."""
        p, q = state.p_mw[:, loads], state.q_mvar[:, loads]
        return np.divide(q, p, out=in_the_net * (q == 0), where=p != 0), np.where(p == 0, q, 0)

    def update(state: State) -> None:
        for cells, values in zip((ratio, rest), split(state), strict=True):
            write(cells, values)

    def respond(outcomes: Outcomes) -> np.ndarray:
        slope, fixed = split(outcomes.state)
        return slope * outcomes.p_mw(loads) + fixed

    builder.on_update(update)
    expressions = each(lambda r, p, q: r * p + q, ratio, builder.uncontrolled_mw(loads), rest)
    return Recourse(expressions, lambda: respond, idle=lambda: respond)
