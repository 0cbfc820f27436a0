"""Limits on voltages, on their unbalance, and on the loading of branches."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from jcc_networks.selection import at_neutrals
from jcc_pyomo import checks
from jcc_pyomo.opf.toolkit import DEFAULT_GROUP, Builder, GridQuantity, inputs

# No voltage in pu is as high as this, and none in volts is as low.
_HIGHEST_PU = 10.0
# pandapower writes 0 and 2 pu for a bus that has no limits.
_MEANT_PU = (0.01, 1.99)
# Under envelopes a neutral's current points six ways, as each phase exports or imports. It gets
# rows for the directions that are turned by these angles too.
_TURNS = ("60°", "120°")


@dataclass(frozen=True)
class _Band:
    v_max: Any = 1.05
    v_min: Any = None
    _: KW_ONLY
    buses: Any = None
    group: str = DEFAULT_GROUP
    unit: Literal["pu", "V"] = field(default="pu", repr=False)

    def _add(
        self,
        builder: Builder,
        watch: GridQuantity,
        aliases: list[tuple],
        prefix: str,
        v_max: Any,
        v_min: Any,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Declare the rows. Returns their upper and lower limits in pu."""
        if not aliases:
            raise ValueError(f"buses must name at least one bus, got {self.buses!r}.")
        high, low = (
            inputs.by_element(name, default if given is None else given, aliases, finite=False)
            for name, given, default in (("v_max", v_max, np.inf), ("v_min", v_min, -np.inf))
        )
        if (wrong := np.flatnonzero((low >= high) | (high <= 0))).size:
            i = wrong[0]
            raise ValueError(
                f"v_max must be positive and above v_min, in {self.unit}, but at {aliases[i][0]} "
                f"v_max is {high[i]:g} and v_min is {low[i]:g}."
            )
        base = self._base(builder, watch, high)
        high, low, labels = high / base, low / base, [known[0] for known in aliases]
        builder.add_side(self.group, f"{prefix}_max", labels, watch, 1.0, high)
        builder.add_side(self.group, f"{prefix}_min", labels, watch, -1.0, low)
        return high, low

    def _base(self, builder: Builder, watch: GridQuantity, high: np.ndarray) -> Any:
        """What 1 pu is in the unit of the limits."""
        if self.unit not in ("pu", "V"):
            raise ValueError(f"unit must be 'pu' or 'V', got {self.unit!r}.")
        given = high[np.isfinite(high)]
        if self.unit == "pu":
            if (given > _HIGHEST_PU).any():
                warnings.warn(
                    f"v_max={given.max():g} is in pu, and so no limit. For volts, give unit='V'.",
                    stacklevel=2,
                )
            return 1.0
        if (given < _HIGHEST_PU).any():
            raise ValueError(f"With unit='V', give v_max in volts or as None, got {given.min():g}.")
        base = builder.grid.base_volts(watch.quantity)
        if self.buses is None and isinstance(self.v_max, Real) and base.max() > 2 * base.min():
            raise ValueError(
                f"One limit in volts cannot hold for buses of {base.min():.0f} V and of "
                f"{base.max():.0f} V. Name the buses of one level with buses=."
            )
        return base


@dataclass(frozen=True)
class VoltageLimits(_Band):
    """Upper and lower limits on voltage magnitudes: rows "v_max" and "v_min".

    The voltage is the one that a customer gets: from phase to neutral where a bus has a neutral.

    Parameters
    ----------
    v_max, v_min : float, mapping or Series by bus index or name, "net", or None
        None, or an infinity for one bus, is no limit. "net" is the column ``max_vm_pu`` or
        ``min_vm_pu`` of the buses, with no limit where that is empty.
    buses : sequence of indices or names, optional
        None is every energised bus but the slack. On a three-phase feeder "741" is all the nodes
        of that bus and "741.2" one of them.
    group : str
        The limits of one group share one epsilon.
    unit : {"pu", "V"}
        Volts are from phase to neutral, on a balanced net too.

    Examples
    --------
    >>> VoltageLimits(1.05, 0.95, buses=["741"])
    VoltageLimits(v_max=1.05, v_min=0.95, buses=['741'], group='limits')
    """

    name: ClassVar[str] = "voltage_limits"

    def build(self, block: Any, builder: Builder) -> None:
        """Declare the rows."""
        quantity = builder.grid.service_voltages(self.buses)
        nodes = builder.grid.nodes.loc[quantity.labels]
        aliases = list(zip(quantity.labels, nodes["name"], nodes["bus"], strict=True))
        of_net = {"v_max": nodes["max_vm_pu"], "v_min": nodes["min_vm_pu"]}
        given = [self._given(name, own) for name, own in of_net.items()]
        watch = builder.monitor(quantity, "voltage")
        limits = self._add(builder, watch, aliases, "v", *given)
        for (name, own), limit, sign in zip(of_net.items(), limits, (1, -1), strict=True):
            if (tighter := (sign * own < sign * limit) & own.between(*_MEANT_PU)).any():
                builder.note(
                    f"The net's {own.name} is not used, and is tighter than {name} at bus "
                    f"{inputs.listed(nodes['bus'][tighter].tolist(), 3)}. To use it, give "
                    f"{name}='net'."
                )

    def _given(self, name: str, of_net: pd.Series) -> Any:
        given = getattr(self, name)
        if not (isinstance(given, str) and given == "net"):
            return given
        if self.unit != "pu" or of_net.isna().all():
            raise ValueError(
                f"{name}='net' needs unit='pu' and a {of_net.name} for some bus of the net."
            )
        return of_net.fillna(np.inf if name == "v_max" else -np.inf).to_numpy()


@dataclass(frozen=True)
class LineToLineLimits(_Band):
    """Limits on the voltages between phases: rows "v_ll_max" and "v_ll_min", at "741.1.2".

    For three-phase feeders. The settings are those of `VoltageLimits`, in pu of the line-to-line
    base or in volts between the phases.
    """

    name: ClassVar[str] = "line_to_line_limits"

    def build(self, block: Any, builder: Builder) -> None:
        """Declare the rows."""
        quantity = builder.grid.line_to_line(self.buses)
        aliases = [(label, label.rsplit(".", 2)[0]) for label in quantity.labels]
        watch = builder.monitor(quantity, "line_to_line")
        self._add(builder, watch, aliases, "v_ll", self.v_max, self.v_min)


@dataclass(frozen=True)
class UnbalanceLimits:
    """A limit on negative over positive sequence voltage, at a feeder's three-phase buses.

    That ratio is a phasor, which turns with the phase that is loaded most. So a bus has twelve
    rows "unbalance", such as at ``("741", "30°")``, each for the angles within 15° of its own.

    Parameters
    ----------
    max_percent : float
        EN 50160 allows 2.
    buses : sequence of names, optional
        None is every bus with three phases but the slack.
    group : str
        The limits of one group share one epsilon.

    Examples
    --------
    >>> UnbalanceLimits(2)
    UnbalanceLimits(max_percent=2, buses=None, group='limits')
    """

    name: ClassVar[str] = "unbalance_limits"

    max_percent: float = 2.0
    _: KW_ONLY
    buses: Any = None
    group: str = DEFAULT_GROUP

    def build(self, block: Any, builder: Builder) -> None:
        """Declare the rows."""
        percent = checks.number("The limit on unbalance in percent", self.max_percent, above=0)
        quantity = builder.grid.unbalance(self.buses)
        if not len(quantity):
            raise ValueError("UnbalanceLimits found no bus with three phases. Leave the limit out.")
        watch, limit = builder.monitor(quantity, "unbalance"), np.full(len(quantity), percent)
        builder.add_side(self.group, "unbalance", quantity.labels, watch, 1.0, limit)


@dataclass(frozen=True)
class LoadingLimits:
    """Limits on the current at each end of lines and transformers.

    Each end has a row "loading", for current in the direction that it has at the point of
    linearisation, and a row "reverse_loading".

    Parameters
    ----------
    max_percent : float, mapping by (table, index) or by table, or "net"
        In percent of the rating, such as ``{"line": 100, "trafo": 120, ("line", 3): 80}``. A
        table may have a Series by index. "net" is the column ``max_loading_percent``, or 100
        where that is empty.
    lines, trafos, trafo3ws : sequence of indices or names, optional
        None is all that are energised and rated; () is none.
    group : str
        The limits of one group share one epsilon.
    """

    name: ClassVar[str] = "loading_limits"

    max_percent: Any = 100.0
    _: KW_ONLY
    lines: Any = None
    trafos: Any = None
    trafo3ws: Any = None
    group: str = DEFAULT_GROUP

    def build(self, block: Any, builder: Builder) -> None:
        """Declare the rows."""
        quantity = builder.grid.loadings(self.lines, self.trafos, self.trafo3ws)
        labels: list[Hashable] = list(quantity.labels)
        if not labels:
            raise ValueError("LoadingLimits found no energised line or transformer with a rating.")
        limit = self._percent(builder, [label[:2] for label in quantity.labels])
        if limit.min() <= 0:
            raise ValueError(f"max_percent must be above 0, got {limit.min():g}.")
        watch = builder.monitor(quantity, "loading")
        sides = [(labels, limit)]
        if builder.has_restated_rows:
            of_neutrals = np.where(at_neutrals(builder.grid.circuit, labels), limit, np.inf)
            sides += [([(*end, turn) for end in quantity.labels], of_neutrals) for turn in _TURNS]
        for ends, percent in sides:
            builder.add_side(self.group, "loading", ends, watch, 1.0, percent)
            builder.add_side(self.group, "reverse_loading", ends, watch, -1.0, -percent)

    def _percent(self, builder: Builder, elements: list[tuple[str, Hashable]]) -> np.ndarray:
        of_net, given = builder.grid.max_loading_percent(elements), self.max_percent
        if isinstance(given, str) and given == "net":
            return np.where(np.isnan(of_net), 100.0, of_net)
        if isinstance(given, Mapping):
            flat: dict[Hashable, Any] = {}
            for key, entry in given.items():
                by_index = isinstance(entry, Mapping | pd.Series)
                flat |= {(key, i): own for i, own in entry.items()} if by_index else {key: entry}
            given = flat
        aliases = [(element, element[0]) for element in elements]
        limit = inputs.by_element("max_percent", given, aliases, finite=False)
        if (passed_over := np.flatnonzero(of_net < limit)).size:
            names = inputs.listed(["{} {}".format(*elements[i]) for i in passed_over])
            builder.note(
                f"The net's max_loading_percent is not used, and is below max_percent for {names}. "
                "To use it, give LoadingLimits('net')."
            )
        return limit
