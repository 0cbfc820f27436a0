"""Optimal power flow with joint chance constraints, from parts that combine."""

from jcc_pyomo.opf.model.builder import Builder, Part
from jcc_pyomo.opf.model.declarations import Row
from jcc_pyomo.opf.model.physics import Physics
from jcc_pyomo.opf.model.uncertainty import Uncertainty
from jcc_pyomo.opf.parts.costs import (
    Cost,
    CurtailedEnergyCost,
    CurtailmentCost,
    LossCost,
    SubstationCost,
)
from jcc_pyomo.opf.parts.curtailment import Caps, Curtailment
from jcc_pyomo.opf.parts.limits import (
    LineToLineLimits,
    LoadingLimits,
    UnbalanceLimits,
    VoltageLimits,
)
from jcc_pyomo.opf.parts.reactive import ReactivePower
from jcc_pyomo.opf.parts.storage import Storage
from jcc_pyomo.opf.physics.feeder.ac_block import ACPowerFlow
from jcc_pyomo.opf.physics.feeder.choices import ACPhysics, LinearPhysics, SuccessivePhysics
from jcc_pyomo.opf.physics.transmission.generators import Generators
from jcc_pyomo.opf.physics.transmission.network import TransmissionLimits
from jcc_pyomo.opf.problems.generator_dispatch import GeneratorDispatch
from jcc_pyomo.opf.problems.hosting_capacity import HostingCapacity
from jcc_pyomo.opf.problems.operating_envelopes import OperatingEnvelopes
from jcc_pyomo.opf.problems.optimal_power_flow import OptimalPowerFlow
from jcc_pyomo.opf.problems.voltage_regulation import VoltageRegulation
from jcc_pyomo.opf.results.dispatch import Dispatch, Replay
from jcc_pyomo.opf.results.monte_carlo import GridCertificate
from jcc_pyomo.opf.results.transmission import TransmissionDispatch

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
    "GeneratorDispatch",
    "Generators",
    "GridCertificate",
    "HostingCapacity",
    "LineToLineLimits",
    "LinearPhysics",
    "LoadingLimits",
    "LossCost",
    "OperatingEnvelopes",
    "OptimalPowerFlow",
    "Part",
    "Physics",
    "ReactivePower",
    "Replay",
    "Row",
    "Storage",
    "SubstationCost",
    "SuccessivePhysics",
    "TransmissionDispatch",
    "TransmissionLimits",
    "UnbalanceLimits",
    "Uncertainty",
    "VoltageLimits",
    "VoltageRegulation",
]
