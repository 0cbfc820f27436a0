"""PV or load that is yet to be built: its size is the decision."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pyomo.environ as pyo

from jcc_pyomo.opf.toolkit import Builder, Recourse, Ways, holding, inputs, stages, table

#: A larger size may cure a low voltage or move a tap, so sizes from 1 kW to 1 GW are tried.
_LARGEST_MW, _RUNGS = 1000, np.logspace(0, -6, 61).tolist()


@dataclass(frozen=True)
class NewPV:
    """Each site gives ``size_mw * sun``, and the cost is the negative of the total size.

    `sites` has each site's sgens, one for a phase, and the other settings are those of
    `HostingCapacity`. Its block has the variable ``size_mw[number]``, by the site's position.
    """

    name: ClassVar[str] = "new_pv"
    stage: ClassVar[int] = stages.ACTIVE_POWER
    #: What the devices are called, their table, and the entry that is their share of the size.
    called: ClassVar[str] = "PV"
    devices: ClassVar[str] = "sgen"
    entry: ClassVar[str] = "sun"

    sites: Mapping[Hashable, Sequence[Hashable]]
    max_mw: Any = None
    proportions: Any = None

    def build(self, block: Any, builder: Builder) -> None:
        """Add the sizes, and let them drive the devices."""
        aliases, numbers = [(site,) for site in self.sites], range(len(self.sites))
        given = np.inf if self.max_mw is None else self.max_mw
        most = inputs.by_element("max_mw", given, aliases, finite=False)
        if most.min() < 0:
            raise ValueError(f"max_mw must be 0 or more, got {most.min():g}.")
        block.size_mw = pyo.Var(numbers, bounds=lambda _, j: (0, most[j].item()), initialize=0)
        builder.declare_safe(block.size_mw.values(), 0)
        share = builder.random("extra", self.entry)
        for size, phases in zip(block.size_mw.values(), self.sites.values(), strict=True):
            for phase in phases:
                builder.drive(self.devices, phase, p_mw=size / len(phases) * share)
        sizes = table([block.size_mw.values()])
        builder.report(f"{self.name}.size_mw", Recourse(sizes, holding(sizes)), list(self.sites))
        builder.add_cost(0, -sum(block.size_mw.values()))
        largest = np.minimum(most, _LARGEST_MW)
        if self.proportions is not None:
            parts = inputs.by_element("proportions", self.proportions, aliases)
            if parts.min() <= 0:
                raise ValueError(f"proportions must be above 0, got {parts.min():g}.")
            largest = parts * (largest / parts).min()
            block.scale = pyo.Var(bounds=(0, None), initialize=0)
            block.in_proportion = pyo.Constraint(
                numbers, rule=lambda b, j: b.size_mw[j] == (parts[j] / parts.sum()).item() * b.scale
            )
        builder.search_from_safe(Ways([largest], _RUNGS, f"With no new {self.called} at all"))


@dataclass(frozen=True)
class NewLoad(NewPV):
    """The same for loads, each of which draws ``size_mw * demand``."""

    name: ClassVar[str] = "new_load"
    called: ClassVar[str] = "load"
    devices: ClassVar[str] = "load"
    entry: ClassVar[str] = "demand"
