"""How the grid enters the model, and whether the promise is kept under AC power flow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from jcc_pyomo import checks
from jcc_pyomo.opf.model.physics import FlowBlock, Physics
from jcc_pyomo.opf.physics.feeder.ac_block import ACPowerFlow


@dataclass(frozen=True, kw_only=True)
class LinearPhysics:
    """One linearisation, at the state in the net. The promise holds under that linear model.

    Parameters
    ----------
    voltage_model : jcc_networks.LinearModel, optional
        Takes the place of the tangent for `VoltageLimits`, such as the no-load form or a fit to
        measurements. It needs a column for each bus that has a device.
    """

    name: ClassVar[str] = "linear"
    max_iterations: ClassVar[int] = 0

    voltage_model: Any = None

    def flow(self, grid: Any) -> FlowBlock | None:
        """No block: the linearisation is the model."""
        return None


@dataclass(frozen=True, kw_only=True)
class SuccessivePhysics:
    """Linearises at each solution, then corrects against AC draws. The model stays convex.

    Parameters
    ----------
    max_iterations : int
        The most linearisations in one solve.
    """

    name: ClassVar[str] = "successive"

    max_iterations: int = 60

    def __post_init__(self) -> None:
        checks.whole_number("max_iterations", self.max_iterations)

    def flow(self, grid: Any) -> FlowBlock | None:
        """No block: the latest linearisation is the model."""
        return None


@dataclass(frozen=True, kw_only=True)
class ACPhysics(SuccessivePhysics):
    """As `SuccessivePhysics`, with the nonlinear equations in the model, for an NLP solver."""

    name: ClassVar[str] = "ac"

    def flow(self, grid: Any) -> FlowBlock | None:
        """The AC equations."""
        return ACPowerFlow(grid)


_BY_NAME = {kind.name: kind for kind in (LinearPhysics, ACPhysics, SuccessivePhysics)}


def as_physics(physics: Any) -> Physics:
    """Physics from its name, or as it is."""
    if isinstance(physics, str) and physics in _BY_NAME:
        return _BY_NAME[physics]()
    if isinstance(physics, type) or not isinstance(physics, Physics):
        hint = " 'dc' needs Generators() among the parts." if physics == "dc" else ""
        raise ValueError(
            f"physics must be one of {', '.join(map(repr, _BY_NAME))}, or an object with name, "
            f"max_iterations and flow(grid), got {physics!r}.{hint}"
        )
    return physics
