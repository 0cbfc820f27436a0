"""Moves the point of linearisation to the solution, until the solution stays there."""

from __future__ import annotations

import numpy as np
from jcc_networks import NotConverged

from jcc_pyomo.opf.dispatch import Dispatch
from jcc_pyomo.opf.linearization import Linearization
from jcc_pyomo.opf.policy import Policy
from jcc_pyomo.opf.run import Run, noted

#: A step that turns back, and is not below this share of the one before, marks a cycle.
_PROGRESS = 0.6
#: Settled steps, as shares of the set points. A correction by draws removes what the larger leaves.
_SETTLED, _SETTLED_BEFORE_CORRECTION = 3e-4, 1e-2


class Follower:
    """Successive linearisation. A cycle is damped by a box around the last solution."""

    def __init__(self, run: Run, corrected: bool) -> None:
        self.run, self.corrected = run, corrected
        self.radius = np.inf
        self._centre = self._scale = np.zeros(())

    def follow(self) -> Dispatch:
        """Solve until the set points settle, or say in the message that they did not."""
        run = self.run
        tolerance = _SETTLED_BEFORE_CORRECTION if self.corrected else _SETTLED
        dispatch, before, cycles = self._start(), None, 0
        for _ in range(run.physics.max_iterations):
            if not dispatch.has_point or run.late:
                break
            target = self._at_mean(dispatch._solved())
            if before is None:
                sizes = np.abs([target, run.linearization.set_points]).max(axis=(0, 1))
                self._scale = np.maximum(sizes, max(0.1 * sizes.max(), 1e-6))
            step = (target - run.linearization.set_points) / self._scale
            if (size := np.abs(step).max()) <= tolerance:
                self.radius = max(self.radius, 2 * tolerance)
                return noted(dispatch, "The linearisation cycled and was damped." if cycles else "")
            if (
                before is not None
                and np.vdot(step, before) < 0
                and size > _PROGRESS * np.abs(before).max()
            ):
                self.radius, cycles = size / 2, cycles + 1
            before, self._centre = step, run.formulation.mean_set_points()
            if not self._move_towards(target):
                break
            dispatch = self.attempt()
        if not dispatch.ok:
            return dispatch
        return noted(
            dispatch, "The linearisation did not settle.", status=self._unsettled(dispatch)
        )

    def attempt(self) -> Dispatch:
        """Solve within the box, which grows if it is what makes the problem infeasible."""
        formulation = self.run.formulation
        while self.radius < 2:
            formulation.limit_moves(self._centre, self.radius * self._scale)
            if (dispatch := self.run.attempt()).has_point:
                return dispatch
            self.radius *= 4
        formulation.free_moves()
        return self.run.attempt()

    def _start(self) -> Dispatch:
        run, layout = self.run, self.run.formulation.layout
        forecast = self._at_mean(Policy(run.linearization, idle=True))
        self._move_towards(forecast)
        dispatch = run.attempt()
        # A tangent at full output overstates the voltage at low output, so look from there too.
        curtailed = np.isin(layout.devices, layout.curtailed) & ~layout.reactive
        if not dispatch.has_point and curtailed.any() and self._move_towards(forecast * ~curtailed):
            dispatch = run.attempt()
        return dispatch

    def _at_mean(self, policy: Policy) -> np.ndarray:
        return policy.set_points(policy.outcomes(self.run.law.mean[None]))[0]

    def _move_towards(self, target: np.ndarray) -> bool:
        """Linearise at the target, or as near to it as the power flow has a solution."""
        run, old = self.run, self.run.linearization
        for share in (1, 1 / 2, 1 / 4, 1 / 8, 0):
            there = old.set_points + share * (target - old.set_points)
            try:
                run.linearization = Linearization.at(old.layout, old.state, there)
            except NotConverged:
                continue
            return True
        return False

    def _unsettled(self, dispatch: Dispatch) -> str:
        """The status of a dispatch that may not be the optimum, and may break a limit under AC."""
        broken = not self.corrected and dispatch.replay(self.run.law.mean).violated
        return "uncertified" if broken else "feasible"
