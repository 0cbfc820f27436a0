"""Export and import limits on customers' net flow, and fair ways to share what the grid allows."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from jcc_networks import Grid
from jcc_pyomo import checks
from jcc_pyomo.opf.physics.envelopes.rows import EnvelopeRows
from jcc_pyomo.opf.toolkit import (
    Builder,
    Recourse,
    Response,
    Ways,
    each,
    inputs,
    read,
    stages,
    table,
)

DIRECTIONS = ("export", "import")
#: A limit this near to its request is the request, less an interior-point solver's tolerance.
_FULL = 1 - 1e-5
#: Square roots taken before a logarithm is expanded. With five, its slope is right to 0.5% for a
#: share of a tenth, and to 2% for a hundredth.
_ROOTS = 5


@dataclass(frozen=True)
class NetFlowLimits:
    """Each customer may take any net power from ``-export_limit`` to ``import_limit``.

    The settings are those of `OperatingEnvelopes`. Its block has the variable
    ``share[direction, load]``, the limit as a share of the parameter ``request_mw``, and the
    parameter ``floor_mw``. A site goes by the load of its first phase. The grid must be `metered`.
    """

    name: ClassVar[str] = "envelopes"
    stage: ClassVar[int] = stages.ACTIVE_POWER

    customers: Any
    _: KW_ONLY
    export_mw: Any
    import_mw: Any
    export_floor_mw: Any = 0.0
    import_floor_mw: Any = 0.0
    behind_meter: Any = ()
    per: str = "phase"

    def build(self, block: Any, builder: Builder) -> None:
        """Add the limits, and let every row of the grid see its own worst use of them."""
        loads = customer_loads(builder.grid, self.customers)
        devices, labels = loads.device.to_numpy(), loads.index.tolist()
        site_of = sites(loads, self.per)
        request, floor = self._bounds(loads.loc[site_of.unique()])
        keys = [(direction, site) for direction in DIRECTIONS for site in site_of.unique().tolist()]
        for name, values in (("request_mw", request), ("floor_mw", floor)):
            given = dict(zip(keys, values.ravel().tolist(), strict=True))
            block.add_component(name, pyo.Param(keys, initialize=given))
        least = np.divide(floor, request, out=np.ones_like(floor), where=request > 0)
        bounds = {key: (low, 1) for key, low in zip(keys, least.ravel().tolist(), strict=True)}
        block.share = pyo.Var(keys, bounds=bounds, initialize=lambda _, *key: bounds[key][0])
        for variable in block.share.values():
            builder.declare_safe([variable], variable.lb)
        builder.search_from_safe(_ways(floor))
        share = table([block.share[way, site] for site in site_of.tolist()] for way in DIRECTIONS)
        place = pd.factorize(site_of)[0]
        request, floor = (mw[:, place] / np.bincount(place)[place] for mw in (request, floor))
        limits = each(lambda part, mw: mw * part, share, request)

        def read_limits() -> np.ndarray:
            shares = read(share)
            return np.where(shares > _FULL, request, np.maximum(shares * request, floor))

        def own_use() -> Response:
            export_mw, import_mw = read_limits()
            return lambda outcomes: np.clip(outcomes.p_mw(devices), -export_mw, import_mw)

        def reported(row: int) -> Response:
            limit = read_limits()[[row]]
            return lambda outcomes: outcomes.repeat(limit)

        builder.add_drive(devices, "p", Recourse(_zeros(len(devices)), own_use, exact=False))
        for row, direction in enumerate(DIRECTIONS):
            limit = Recourse(limits[[row]], partial(reported, row))
            builder.report(f"{self.name}.{direction}_limit_mw", limit, labels)
        self._net_out_generators(builder, loads)
        rows = partial(EnvelopeRows, devices=devices, limits=limits, read_limits=read_limits)
        builder.restate_rows(partial(rows, floors=floor, model=builder.model))

    def _bounds(self, loads: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The requests and the floors, each of shape (directions, customers)."""
        request, floor = (
            np.array([by_customer(name, getattr(self, name), loads) for name in names])
            for names in (("export_mw", "import_mw"), ("export_floor_mw", "import_floor_mw"))
        )
        for direction, wrong in zip(DIRECTIONS, (floor < 0) | (floor > request), strict=True):
            if wrong.any():
                raise ValueError(
                    f"{direction}_floor_mw must lie between 0 and {direction}_mw, which is a size "
                    f"and so never negative, but does not for {inputs.listed(loads.index[wrong])}."
                )
        return request, floor

    def _net_out_generators(self, builder: Builder, loads: pd.DataFrame) -> None:
        """What is behind a meter is part of its net flow, so it gives nothing of its own."""
        behind = builder.select("sgen", self.behind_meter)
        if len(behind):
            nothing = _zeros(len(behind))
            for power in ("p", "q"):
                signal = Recourse(nothing, lambda: lambda o: o.repeat(nothing.astype(float)))
                builder.add_drive(behind.device.to_numpy(), power, signal)
        sgens = builder.select("sgen", None).drop(behind.index)
        if len(beside := sgens.index[sgens["node"].isin(loads["node"])]):
            builder.note(
                f"The sgens {inputs.listed(beside)} are at customers' nodes, and count on top of "
                "the limits. If they are behind those meters, name them in behind_meter."
            )


@dataclass(frozen=True)
class FairAllocation:
    """The objective of `NetFlowLimits`: `rule` and `weights` as in `OperatingEnvelopes`."""

    name: ClassVar[str] = "fairness"
    stage: ClassVar[int] = stages.COSTS

    rule: str = "proportional"
    weights: Any = None

    def build(self, block: Any, builder: Builder) -> None:
        """Add the cost, which is the negative of what the limits are worth."""
        checks.choice("fairness", self.rule, ("proportional", "equal", "total"))
        limits = builder.model.envelopes
        loads = builder.grid.loads.loc[list(dict.fromkeys(load for _, load in limits.share))]
        if self.rule == "equal" and self.weights is not None:
            raise ValueError(
                "fairness='equal' takes no weights: it shares in proportion to export_mw and "
                "import_mw. Give those by customer, or use fairness='proportional'."
            )
        given = by_customer("weights", 1.0 if self.weights is None else self.weights, loads)
        if given.min() <= 0:
            raise ValueError(f"weights must be above 0, got {given.min():g}.")
        weight = dict(zip(loads.index, (given / given.sum()).tolist(), strict=True))
        if self.rule == "total":
            largest = max(limits.request_mw.values()) or 1.0
            worth = {key: limits.request_mw[key] / largest * x for key, x in limits.share.items()}
        else:
            worth = _logarithms(block, limits.share)
        builder.add_cost(0, -sum(weight[load] * value for (_, load), value in worth.items()))
        if self.rule == "equal":
            block.level = pyo.Var(DIRECTIONS, bounds=(0, 1), initialize=0)
            block.alike = pyo.Constraint(
                list(limits.share),
                rule=lambda b, *key: (
                    limits.share[key]
                    == limits.share[key].lb + (1 - limits.share[key].lb) * b.level[key[0]]
                ),
            )


def _ways(floor: np.ndarray) -> Ways:
    """All limits rise together, then those on export and on import. Smaller ones are safer."""
    targets = [np.repeat(both, floor.shape[1]) for both in ([1.0, 1.0], [1.0, 0.0], [0.0, 1.0])]
    if floor.any():
        return Ways(targets, (1, 0), "With every limit at its floor", "So lower the floors.")
    return Ways(targets, (1, 0), "Even if the customers neither export nor import")


def _logarithms(block: Any, shares: Any) -> dict[Any, Any]:
    """log x as ``n log y`` with ``y = x ** (1 / n)``, and log y to second order about 1.

    Square roots are cones, so a conic solver takes this, far faster than Ipopt takes a logarithm.
    A share of 0 is poor, but not infeasible.
    """
    keys, depths = list(shares), range(_ROOTS)
    block.root = pyo.Var(depths, keys, bounds=(0, 1), initialize=0)
    block.halving = pyo.Constraint(
        depths,
        keys,
        rule=lambda b, k, *key: b.root[k, key] ** 2 <= (b.root[k - 1, key] if k else shares[key]),
    )
    below_one = {key: 1 - block.root[_ROOTS - 1, key] for key in keys}
    return {key: -(2**_ROOTS) * (gap + gap**2 / 2) for key, gap in below_one.items()}


def customer_loads(grid: Grid, customers: Any) -> pd.DataFrame:
    """The rows of ``grid.loads`` that these indices or names mean, in their order."""
    if customers is None or not len(devices := grid.locate("load", customers)):
        raise ValueError(f"customers must name at least one load, got {customers!r}.")
    loads = grid.loads.iloc[pd.Index(grid.loads.device).get_indexer(pd.unique(devices))]
    if len(dead := loads.index[~loads.in_service]):
        raise ValueError(
            f"The loads {inputs.listed(dead)} are out of service or cut off from the slack. Leave "
            "them out of customers."
        )
    return loads


def sites(loads: pd.DataFrame, per: str) -> pd.Series:
    """By load, the first of the loads with which it shares its limits."""
    checks.choice("per", per, ("phase", "site"))
    own = loads.index.to_series()
    if per == "phase" or not loads["phase"].any():
        return own
    # A row that was added to a feeder's table may have no name for its whole device.
    devices = loads["inverter"].mask(loads["inverter"] == "", own)
    return own.groupby(devices, sort=False).transform("first")


def metered(grid: Grid, loads: pd.Index, behind_meter: Any) -> Grid:
    """The grid in which the customers' power is that at their meters, whatever the voltage."""
    behind = grid.locate("sgen", behind_meter)
    return grid.metered(np.concatenate([grid.loads.device[loads], behind]))


def by_customer(name: str, value: Any, loads: pd.DataFrame) -> np.ndarray:
    """A number for each load, from one for all, a sequence, or a mapping by index or name."""
    aliases: Sequence[Sequence[Hashable]] = list(
        zip(loads.index, loads["name"], loads["inverter"], strict=True)
    )
    return inputs.by_element(name, value, aliases)


def _zeros(width: int) -> np.ndarray:
    return table([[0.0] * width])
