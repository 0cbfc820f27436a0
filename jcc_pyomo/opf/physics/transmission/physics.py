"""The choices of physics on a transmission grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from jcc_pyomo.opf.model.physics import DEFAULT_PHYSICS
from jcc_pyomo.opf.physics.transmission.generators import Generators
from jcc_pyomo.opf.physics.transmission.network import TransmissionLimits

_TRUTH = {"dc": "dc", "successive": "ac", "ac": "ac"}


@dataclass(frozen=True)
class TransmissionPhysics:
    """The `Physics` of a problem with `Generators`, whose network part holds the power flow."""

    #: The network part linearises for itself.
    max_iterations: ClassVar[int] = 0

    name: str

    @classmethod
    def named(cls, physics: Any) -> TransmissionPhysics:
        """From a name, or from physics that has one of these names."""
        name = "dc" if physics is DEFAULT_PHYSICS else getattr(physics, "name", physics)
        if not isinstance(name, str) or name not in _TRUTH:
            raise ValueError(
                f"With Generators, physics must be 'dc', 'successive' or 'ac', got {physics!r}."
            )
        return cls(name)

    @property
    def truth(self) -> str:
        """The power flow that certificates are about."""
        return _TRUTH[self.name]

    def flow(self, grid: Any) -> None:
        """No block beside the network part's own."""

    def grid(self, net: Any, parts: Sequence[Any]) -> Any:
        """The net as parts see it. Only here is pandapower imported."""
        from jcc_pyomo.opf.physics.transmission.part_grid import PartGrid

        for kind in (Generators, TransmissionLimits):
            if (count := sum(isinstance(part, kind) for part in parts)) != 1:
                raise ValueError(
                    f"The parts must hold one {kind.__name__}(), got {count}. A transmission grid "
                    "needs both Generators and TransmissionLimits."
                )
        return PartGrid(net, self.name)
