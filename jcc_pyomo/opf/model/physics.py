"""What a model of the grid must offer to the formulation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable


class FlowBlock(Protocol):
    """A Pyomo block of power flow equations, such as `ACPowerFlow`."""

    substation_mw: Any
    losses_mw: Any

    def set_point(self, device: int, power: str) -> Any:
        """The variable that holds "p" or "q" of the device at this position of the grid."""

    def magnitudes(self, quantity: Any) -> Sequence[Any]:
        """An expression for each value of ``grid.voltages``, ``line_to_line`` or ``loadings``."""

    def move_to(self, grid: Any) -> None:
        """Take the grid's set points, and its solution as the starting point."""


@runtime_checkable
class Physics(Protocol):
    """A model of the grid. Margins for the uncertainty always come from AC sensitivities."""

    @property
    def name(self) -> str:
        """What results call it."""

    @property
    def max_iterations(self) -> int:
        """How often to linearise again at the solution.

        With 0 the promise is about the linear model. Otherwise it is certified under AC power flow.
        """

    def flow(self, grid: Any) -> FlowBlock | None:
        """A new block for the flow of one step at the mean, or None to use the linearisation."""


class _Unstated(str):
    """Equal to the name, yet told apart from one that the user wrote."""


DEFAULT_PHYSICS = _Unstated("linear")
