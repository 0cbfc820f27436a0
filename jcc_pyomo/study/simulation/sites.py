"""Tables of what one step asks of each site, in the columns that operators' servers take."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jcc_pyomo.study.config.study_inputs import StudyInputs
from jcc_pyomo.study.config.wiring import name_or


def site_table(case: StudyInputs, step: int, table: str, elements: Any) -> pd.DataFrame:
    """The columns that say which elements of "sgen", "load" or "storage" are meant, and when."""
    rows = getattr(case.wiring.grid, f"{table}s").loc[elements]
    columns = {
        "site_id": [name_or(name, f"{table} {index}") for index, name in rows["name"].items()],
        "start_time": case.measured.index[step],
        "duration_seconds": round(60 * case.step_minutes),
        "table": table,
        "element": rows.index,
    }
    sites = pd.DataFrame(columns, rows.index)
    return sites.assign(phase=rows["phase"]) if case.wiring.grid.three_phase else sites


def limit_table(case: StudyInputs, record: dict[str, Any]) -> pd.DataFrame:
    """Each customer's limits in a step's record; its floors if the step has no valid dispatch."""
    assert case.customers is not None
    customers, site = case.customers.table, case.customers.site
    sites = site_table(case, record["step"], "load", site.unique())
    if len(whole := site[site.duplicated()].unique()):  # Phase 0 stands for all of a site's.
        sites.loc[whole, "site_id"] = case.wiring.grid.loads.loc[whole, "inverter"]
        sites.loc[whole, "phase"] = 0
    for place, direction in enumerate(("export", "import")):
        mw = customers[f"{direction}_floor_mw"] if record["failed"] else record["limits"][place]
        # Rounding is down, as less is always safe; the first undoes that of the binary fraction.
        watts = np.floor(np.round(1e6 * np.bincount(site.factorize()[0], mw), 6)).astype(int)
        sites.insert(3 + place, f"{direction}_limit_watts", watts)
    return sites
