"""Ties the [envelopes] table to the network's loads, and to the PV behind their meters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from jcc_networks import Grid
from jcc_pyomo.opf.model.inputs import listed
from jcc_pyomo.opf.physics.envelopes.part import metered, sites
from jcc_pyomo.study.config.schema import Controls, Settings, StudyError
from jcc_pyomo.study.config.wiring import ProfileWiring, find_rows

_BY_CUSTOMER = ("export_mw", "import_mw", "export_floor_mw", "import_floor_mw", "weights")


@dataclass(frozen=True, eq=False)
class Customers:
    """The loads that get envelopes.

    ``table`` has their requests, floors and weights, by load: each phase of a site has its part.
    ``site`` has the first load of each load's site. ``meter`` has, for each sgen behind a meter,
    the load of that meter. In ``grid`` their powers are those at the meters.
    """

    table: pd.DataFrame
    meter: pd.Series
    site: pd.Series
    grid: Grid

    @property
    def by_site(self) -> pd.DataFrame:
        """The totals of ``table``, by the first load of each site."""
        return self.table.groupby(self.site, sort=False).sum()


def tie_customers(settings: Settings, wiring: ProfileWiring) -> Customers:
    """The customers of ``settings.envelopes``. Raises `StudyError` with all that is wrong."""
    envelopes, grid, faults = settings.envelopes, wiring.grid, _conflicts(settings)
    assert envelopes is not None
    loads = grid.loads[grid.loads["in_service"]]

    def rows(key: str, label: Any) -> list[Any]:
        try:
            return find_rows(loads, label, "load in service called")
        except ValueError as error:
            faults.append(f"envelopes.{key}: {error}")
            return []

    chosen = [load for label in envelopes.customers for load in rows("customers", label)]
    table = pd.DataFrame(index=list(dict.fromkeys(chosen)))
    for key in _BY_CUSTOMER:
        given = getattr(envelopes, key)
        if isinstance(given, dict):
            given = pd.Series({load: v for name, v in given.items() for load in rows(key, name)})
            if len(lacking := table.index.difference(given.index)):
                faults.append(f"envelopes.{key}: has no value for {listed(loads['name'][lacking])}")
        if given is not None:
            table[key] = given
    for direction in ("export", "import"):
        if (table[f"{direction}_floor_mw"] > table[f"{direction}_mw"]).any():
            faults.append(f"envelopes.{direction}_floor_mw: must not exceed {direction}_mw")
    if "weights" in table and (envelopes.fairness == "equal" or (table["weights"] == 0).any()):
        faults.append('envelopes.weights: must be above 0, and are not for fairness = "equal"')
    if faults:
        raise StudyError(faults)

    nodes = loads.loc[table.index, "node"].drop_duplicates()
    pv_nodes = grid.sgens.loc[wiring.pv_ratings_mw.index, "node"]
    behind = pv_nodes[pv_nodes.isin(nodes) & envelopes.pv_behind_meter]
    meter = behind.map(pd.Series(nodes.index, nodes))
    site = sites(loads.loc[table.index], envelopes.per)
    by_phase = table.div(site.map(site.value_counts()), axis=0)
    return Customers(by_phase, meter, site, metered(grid, table.index, meter.index))


def _conflicts(settings: Settings) -> list[str]:
    clashes = {
        "storage: a battery is part of its customer's use of the limits": settings.storage,
        "controls: the customers choose how to keep their limits": settings.controls != Controls(),
        'physics: they are certified under AC, so it must be "successive"': (
            settings.physics != "successive"
        ),
        'forecast.loads: the other customers must be "uncertain"': (
            settings.forecast.loads == "known"
        ),
    }
    return [
        text.replace(": ", ": does not go with [envelopes]: ", 1)
        for text, clash in clashes.items()
        if clash
    ]
