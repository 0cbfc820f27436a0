"""What the DC and the AC model of a transmission grid have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from scipy import sparse

from jcc_pyomo.opf.physics.transmission.generators import Fleet
from jcc_pyomo.opf.physics.transmission.limit_sets import LimitSet
from jcc_pyomo.opf.physics.transmission.schedule import RandomInjections, StepFlow, UnitSchedule
from jcc_pyomo.opf.toolkit import Builder, each

#: A coefficient below this is what rounding leaves of none, and solvers drop it too.
_ROUNDING = 1e-9

Duals = Mapping[ConstraintData, float]
Columns = dict[str, np.ndarray]


class LimitSettings(Protocol):
    """What the user has chosen about the limits: see `TransmissionLimits`."""

    @property
    def contingencies(self) -> object: ...

    @property
    def emergency_rating(self) -> float | None: ...

    def group_of(self, kind: str) -> str: ...


class RowSlopes(NamedTuple):
    """Monitored rows in one step: ``intercept + by_injection @ u + by_unit @ (output - schedule)``.

    Only the random set points u count here; the intercepts hold the others.
    """

    intercepts: Sequence[Any]
    by_unit: np.ndarray
    by_injection: np.ndarray


def dot(coefficients: np.ndarray, cells: Sequence[Any]) -> Any:
    """The sum of products, as a Pyomo expression without its zeros."""
    kept = np.flatnonzero(np.abs(coefficients) > _ROUNDING)
    pairs = zip(coefficients[kept].tolist(), kept.tolist(), strict=True)
    return pyo.quicksum(coefficient * cells[j] for coefficient, j in pairs)


class FlowModel(ABC):
    """The power flow at the mean as constraints, and a vector of values that limits refer to.

    Attributes
    ----------
    size : int
        The number of values.
    island : int array by value
    islanding : list
        The outages that were left out because they island part of the grid.
    """

    #: Whether the model's rows are the truth. If not, they are corrected against it.
    exact: ClassVar[bool]
    size: int
    island: np.ndarray
    #: Whether the next solve needs a solver for nonlinear programs that the user did not ask for.
    starting = False

    def __init__(
        self, block: pyo.Block, builder: Builder, fleet: Fleet, injections: RandomInjections
    ) -> None:
        self.block, self.builder, self.grid = block, builder, builder.grid
        self.fleet, self.injections = fleet, injections
        self.nodes = fleet.units.node.to_numpy()
        #: Nodes by units: the complex power that one MW more of each injects.
        self.unit_directions = sparse.eye_array(self.grid.size, format="csc")[:, self.nodes]
        self.mean_set_points = each(builder.at_mean, injections.expressions)
        self.rating_mva = self.grid.branches.rating_mva.to_numpy()
        self.islanding: list[tuple[str, Hashable]] = []

    def fixed_injections(self) -> np.ndarray:
        """The complex power, by step and node, of the devices that the model does not move."""
        powers = self.injections.fixed(self.builder.state)
        devices = self.fleet.units.device.to_numpy()
        powers[:, devices] = 1j * powers[:, devices].imag * np.isnan(self.unit_q_mvar(solved=False))
        return powers @ self.grid.device_map.T

    def mean_injections(self, schedule: UnitSchedule) -> np.ndarray:
        """The complex power of all devices by step and node, if the mean comes true."""
        driven = schedule.set_points(schedule.mean)[:, :, 0] @ self.injections.directions.T
        return schedule.scheduled(schedule.mean.state) @ self.grid.device_map.T + driven

    def node_shares(self, participation: np.ndarray) -> list[np.ndarray]:
        """The complex power that each node injects for one MW of its island's slack, by step."""
        return list(participation @ self.unit_directions.T)

    def unit_q_mvar(self, solved: bool = True) -> np.ndarray:
        """The units' reactive set points by step; NaN where the model has none."""
        return np.full(self.fleet.p_mw.shape, np.nan)

    def relinearize(self, schedule: UnitSchedule, duals: Duals) -> bool:
        """Linearise at a solution. Returns whether the model was still far from the truth there."""
        return False

    def constants(self, matrix: sparse.csr_array) -> np.ndarray:
        """What the present state adds to the intercepts of ``matrix @ values``, by step."""
        return np.zeros((len(self.builder.steps), matrix.shape[0]))

    def added_cost(self) -> np.ndarray:
        """The part of each step's objective that only steadies the linearisation."""
        return np.zeros(len(self.builder.steps))

    @abstractmethod
    def limit_sets(self, settings: LimitSettings) -> list[LimitSet]:
        """All limits on the values."""

    @abstractmethod
    def start(self) -> None:
        """Prepare for a new solve."""

    @abstractmethod
    def row_slopes(self, matrix: sparse.csr_array) -> list[RowSlopes]:
        """The rows ``matrix @ values`` in each step."""

    @abstractmethod
    def loss_factors(self, step: int) -> np.ndarray:
        """The MW that each island's units give up for each MW or Mvar of each injection."""

    @abstractmethod
    def step_flows(self, participation: np.ndarray) -> list[StepFlow]:
        """The true power flow of each step, at the values now in the model."""

    @abstractmethod
    def prices(self, duals: Duals, row_prices: sparse.csr_array) -> np.ndarray:
        """The marginal cost of demand by step and node. `row_prices` is that of each value."""

    @abstractmethod
    def tables(self, schedule: UnitSchedule, step: int) -> tuple[Columns, Columns]:
        """The columns of the results by node and by branch, if the mean comes true."""

    @abstractmethod
    def apparent_power(self, values: np.ndarray) -> np.ndarray:
        """What counts against each branch's rating, for each column of values."""
