"""A transmission grid in the place of a feeder's `Grid`, as the builder hands it to parts."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np

from jcc_networks.transmission.grid import TransmissionGrid
from jcc_pyomo.opf.physics.transmission.ac_model import ACModel
from jcc_pyomo.opf.physics.transmission.dc_model import DCModel
from jcc_pyomo.opf.physics.transmission.flow_model import FlowModel


class PartGrid(TransmissionGrid):
    """Devices can be driven as on a feeder, but only the network part limits the grid."""

    has_controls = False
    control_notes = loading_limit_notes = ()

    def __init__(self, net: Any, physics: str) -> None:
        super().__init__(net)
        self.physics = physics
        self.nodes = self.buses.assign(name=self.net.bus["name"])

    def flow_model(self, block: Any, builder: Any, fleet: Any, injections: Any) -> FlowModel:
        """The model of the power flow under this grid's physics."""
        if self.physics == "dc":
            return DCModel(block, builder, fleet, injections)
        return ACModel(block, builder, fleet, injections, convex=self.physics == "successive")

    def value(self, quantities: list[Any]) -> np.ndarray:
        """Of no quantities."""
        return np.zeros(0)

    def sensitivity(self, quantities: list[Any], devices: np.ndarray, to: str) -> np.ndarray:
        """Of no quantities."""
        return np.zeros((0, len(devices)))

    def at(self, *set_points: Any, **settings: Any) -> PartGrid:
        """It holds no power flow, so it is the same at any set points."""
        return self

    def _refuse(self, *arguments: Any) -> NoReturn:
        raise ValueError(
            "Limits and costs on a feeder's voltages, loadings, losses or substation do not "
            "combine with Generators. TransmissionLimits takes the limits from the net (min_vm_pu, "
            "max_vm_pu, max_loading_percent), and the units' costs pay for losses and imports."
        )

    voltages = service_voltages = line_to_line = unbalance = loadings = losses = substation = (
        _refuse
    )
