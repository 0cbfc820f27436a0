"""A transmission dispatch as plain numbers, and the power flow of any outcome under it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from jcc_pyomo.opf.model.recourse import slopes
from jcc_pyomo.opf.toolkit import Builder, Outcomes, Response, State, table

if TYPE_CHECKING:  # it imports pandapower, which is slow
    from jcc_networks.transmission.grid import TransmissionGrid


class RandomInjections:
    """The set points of all devices that are uncertain, or that other parts drive.

    Attributes
    ----------
    expressions : object array by step and set point
    directions : array of shape (nodes, set points)
        The complex power that one MW or Mvar of each injects.
    random : bool array
        Which of them depend on the random vector.
    controlled : bool
        Whether the variance of any is decision-dependent, as under curtailment.
    """

    def __init__(self, builder: Builder) -> None:
        self._drives, xi = list(builder.set_points), builder.model.xi
        if not all(drive.signal.exact for drive in self._drives):
            raise ValueError(
                "Generators can only balance injections that are affine in the forecast errors, "
                "and those of Caps are not. Use Curtailment()."
            )
        self.devices = np.concatenate([np.zeros(0, int), *(d.devices for d in self._drives)])
        self.reactive = np.array([d.power == "q" for d in self._drives for _ in d.devices], bool)
        self.expressions = table(
            [x for drive in self._drives for x in drive.signal.expressions[t]]
            for t in builder.steps
        )
        nodes = builder.grid.device_map[:, self.devices].toarray()
        self.directions = nodes * np.where(self.reactive, 1j, 1)
        factors = [
            [slope for x in column for slope in slopes(x, xi).values()]
            for column in self.expressions.T
        ]
        self.random = np.array([bool(column) for column in factors], bool)
        self.controlled = any(pyo.is_potentially_variable(x) for column in factors for x in column)

    def capture(self) -> list[Response]:
        """Their responses at the values now in the model."""
        return [drive.signal.capture() for drive in self._drives]

    def fixed(self, state: State) -> np.ndarray:
        """The complex set points of all devices by step, with the driven ones at 0."""
        p, q = state.p_mw.copy(), state.q_mvar.copy()
        p[:, self.devices[~self.reactive]] = q[:, self.devices[self.reactive]] = 0
        return p + 1j * q


class StepFlow(Protocol):
    """The power flow of one step. An island's units share its slack by participation."""

    def solve(self, base: np.ndarray, set_points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The limited values and each island's slack in MW, with a column for each of set points.

        `base` is what all other devices inject at the nodes, with the units at their schedule.
        """

    @property
    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of both in the set points, at the mean."""


@dataclass(frozen=True, eq=False)
class UnitSchedule:
    """The solution in the model at one moment. Arrays have a line for each step.

    Attributes
    ----------
    p_mw, participation : array by unit
    q_mvar : array by unit
        NaN where it is no set point.
    """

    grid: TransmissionGrid
    units: pd.DataFrame
    p_mw: np.ndarray
    participation: np.ndarray
    q_mvar: np.ndarray
    injections: RandomInjections
    responses: Sequence[Response]
    #: The outcome in which the mean comes true.
    mean: Outcomes
    flows: Sequence[StepFlow]

    def outcomes(self, draws: np.ndarray) -> Outcomes:
        """Draws of shape (n, dimension), in the planned state."""
        shaped = draws.reshape(len(draws), *self.mean.draws.shape[1:])
        return Outcomes(shaped, self.mean.state, self.mean.entry)

    def set_points(self, outcomes: Outcomes) -> np.ndarray:
        """Of the injections, shape (steps, set points, draws)."""
        empty = np.zeros((*outcomes.draws.shape[:2], 0))
        found = np.concatenate([empty, *(respond(outcomes) for respond in self.responses)], axis=2)
        return found.transpose(1, 2, 0)

    def scheduled(self, state: State) -> np.ndarray:
        """The complex set points of all devices, but for the injections', which are 0."""
        powers, devices = self.injections.fixed(state), self.units.device.to_numpy()
        sign = self.units.sign.to_numpy()
        q_mvar = np.where(np.isnan(self.q_mvar), powers[:, devices].imag, sign * self.q_mvar)
        powers[:, devices] = sign * self.p_mw + 1j * q_mvar
        return powers

    def solve(self, outcomes: Outcomes) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each step, the limited values and the units' outputs, with a column for each draw."""
        bases, set_points = self.scheduled(outcomes.state), self.set_points(outcomes)
        solved, island = [], self.units.island.to_numpy()
        for t, flow in enumerate(self.flows):
            values, slack = flow.solve(self.grid.device_map @ bases[t], set_points[t])
            response = self.participation[t, :, None] * slack[island]
            solved.append((values, self.p_mw[t, :, None] + response))
        return solved

    @cached_property
    def at_mean(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """`solve` if the mean comes true, without the axis of the draws."""
        return [(values[:, 0], outputs[:, 0]) for values, outputs in self.solve(self.mean)]

    @cached_property
    def set_point_slopes(self) -> np.ndarray:
        """Of the injections in the random entries, shape (steps, set points, dimension)."""
        mean = self.mean.draws.reshape(1, -1)
        moved = self.set_points(self.outcomes(mean + np.eye(mean.size)))
        return moved - self.set_points(self.mean)

    def loadings(self, step: int) -> np.ndarray:
        """The slopes of one step's limited values in the random entries."""
        return self.flows[step].slopes[0] @ self.set_point_slopes[step]
