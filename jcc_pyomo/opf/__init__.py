"""Optimal power flow with joint chance constraints, from parts that combine."""

from jcc_pyomo.opf.ac_block import ACPowerFlow
from jcc_pyomo.opf.assembly import Row
from jcc_pyomo.opf.builder import Builder, Part
from jcc_pyomo.opf.dispatch import Dispatch, Replay
from jcc_pyomo.opf.parts.costs import (
    Cost,
    CurtailedEnergyCost,
    CurtailmentCost,
    LossCost,
    SubstationCost,
)
from jcc_pyomo.opf.parts.curtailment import Caps, Curtailment
from jcc_pyomo.opf.parts.limits import LineToLineLimits, LoadingLimits, VoltageLimits
from jcc_pyomo.opf.parts.reactive import ReactivePower
from jcc_pyomo.opf.parts.storage import Storage
from jcc_pyomo.opf.parts.uncertainty import Uncertainty
from jcc_pyomo.opf.physics import ACPhysics, LinearPhysics, Physics, SuccessivePhysics
from jcc_pyomo.opf.problem import OptimalPowerFlow, VoltageRegulation
from jcc_pyomo.opf.validation import GridCertificate

__all__ = [
    "ACPhysics",
    "ACPowerFlow",
    "Builder",
    "Caps",
    "Cost",
    "CurtailedEnergyCost",
    "Curtailment",
    "CurtailmentCost",
    "Dispatch",
    "GridCertificate",
    "LineToLineLimits",
    "LinearPhysics",
    "LoadingLimits",
    "LossCost",
    "OptimalPowerFlow",
    "Part",
    "Physics",
    "ReactivePower",
    "Replay",
    "Row",
    "Storage",
    "SubstationCost",
    "SuccessivePhysics",
    "Uncertainty",
    "VoltageLimits",
    "VoltageRegulation",
]
