"""Balanced and three-phase networks: linear models, sensitivities and batched AC power flow."""

from jcc_networks.feeder import Feeder
from jcc_networks.grid import Grid
from jcc_networks.ieee37_feeders import ieee37, ieee37_three_phase
from jcc_networks.linear_model import LinearModel, fit_linear_model, linearize
from jcc_networks.opendss import from_opendss
from jcc_networks.operating_point import NotConverged
from jcc_networks.operations import add_pv, power_flow
from jcc_networks.quantities import Quantity

__all__ = [
    "Feeder",
    "Grid",
    "LinearModel",
    "NotConverged",
    "Quantity",
    "add_pv",
    "fit_linear_model",
    "from_opendss",
    "ieee37",
    "ieee37_three_phase",
    "linearize",
    "power_flow",
]
