"""A solution of the equations: Newton's method, and derivatives."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from jcc_networks.kernel.iteration import DIVERGED_PU, Draws
from jcc_networks.load_flow.chord import Chord
from jcc_networks.load_flow.equations import RealSystem
from jcc_networks.load_flow.factorization import Factorization

_NEWTON_STEP_PU = 1e-7  # the error that is left is about the square of the last step
_NEWTON_ITERATIONS = 20
_SINGLE_TOLERANCE_PU = 1e-12
# A mismatch is rounding if it is within this share of the terms that add up to it, or in MVA.
_ROUNDING, _NEGLIGIBLE_MVA = 8 * np.finfo(float).eps, 1e-10


class NotConverged(ValueError):
    """The AC power flow found no solution at the given set points."""


class OperatingPoint:
    """The solved state ``x`` at the ports' nominal ``power``, with its factorised Jacobian."""

    def __init__(self, system: RealSystem, x: np.ndarray, power: np.ndarray) -> None:
        self.system, self.x, self.power = system, x, power

    def __reduce__(self) -> tuple[Any, ...]:
        return OperatingPoint, (self.system, self.x, self.power)  # SuperLU does not pickle

    @classmethod
    def solve(cls, system: RealSystem, start: np.ndarray, power: np.ndarray) -> OperatingPoint:
        """Newton's method; the slack voltages are those of ``start``."""
        point = cls(system, start, power)
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_ITERATIONS):
                mismatch = system.linear @ point.x - system.scatter @ point._response
                try:
                    step = point.jacobian.solve(mismatch * system.free) * system.free
                except RuntimeError:
                    break
                size = np.abs(step[: 2 * system.nodes]).max()
                if not size < DIVERGED_PU:
                    break
                point = cls(system, point.x - step, power)
                if size < _NEWTON_STEP_PU or point._is_rounding(mismatch):
                    return point
        raise NotConverged(
            "The AC power flow does not converge at these set points. "
            "Check that powers are in MW and Mvar, and that the network can carry them."
        )

    @classmethod
    def from_voltage(
        cls, system: RealSystem, start: np.ndarray, power: np.ndarray
    ) -> OperatingPoint:
        """`solve` from complex voltages, with the regulated reactive powers that fit them."""
        equations = system.equations
        x = np.concatenate([start.real, start.imag, np.zeros(len(equations.regulated))])
        if len(equations.regulated):
            supplied = system.scatter @ system.response(system.gather @ x, power)
            lacking = start * np.conj(system.voltage(system.linear @ x - supplied))
            x[2 * system.nodes :] = (equations.incidence @ lacking)[equations.regulated].imag
        return cls.solve(system, x, power)

    def moved(self, power: np.ndarray) -> OperatingPoint:
        """The solution at another ``power``, without a new factorisation if it is near."""
        held = np.append(np.zeros(self.system.feeds.shape[1]), 1.0)
        fixed = np.concatenate([power.real, power.imag])
        draw = Draws(fixed, held, np.full(len(held), -1), np.zeros((0, 1)))
        found = self.chord.solve(draw, _SINGLE_TOLERANCE_PU)
        if found.converged[0]:
            return OperatingPoint(self.system, found.x[:, 0].copy(), power)
        return self.solve(self.system, self.x, power)

    def _is_rounding(self, mismatch: np.ndarray) -> bool:
        """Across a micro-ohm, rounding alone keeps Newton's steps from getting small."""
        floor = _ROUNDING * (abs(self.system.linear) @ np.abs(self.x)) + _NEGLIGIBLE_MVA
        return bool((np.abs(mismatch * self.system.free) <= floor).all())

    @cached_property
    def _z(self) -> np.ndarray:
        return self.system.gather @ self.x

    @cached_property
    def _response(self) -> np.ndarray:
        return self.system.response(self._z, self.power)

    @cached_property
    def _slopes(self) -> np.ndarray:
        return self.system.response_slopes(self._z, self.power)

    @cached_property
    def jacobian(self) -> Factorization:
        return Factorization(self.system.jacobian(self._slopes))

    @cached_property
    def port_magnitude(self) -> np.ndarray:
        ports = self.system.ports
        return np.hypot(self._z[:ports], self._z[ports : 2 * ports])

    @cached_property
    def port_factors(self) -> np.ndarray:
        """The power that each port injects for a unit of nominal P, and of nominal Q."""
        return self.system.laws.factors_and_slopes(self.port_magnitude)[0]

    def by_set_points(self, gradient: sparse.csr_array, inputs: np.ndarray) -> np.ndarray:
        """``gradient @ [dV.real; dV.imag]`` per unit of what devices deliver.

        ``inputs`` are places among the devices' P, which are followed by their Q.
        """
        return self.jacobian.between(gradient, self._device_currents[:, inputs])

    @cached_property
    def _device_currents(self) -> sparse.csc_array:
        """The currents into the nodes per unit of each device's P, then of each one's Q."""
        system, (on_p, on_q) = self.system, self.port_factors
        voltage = self._z[: system.ports] + 1j * self._z[system.ports : 2 * system.ports]
        ports, signs, pattern = system.device_entries
        currents = np.conj(np.concatenate([on_p / voltage, 1j * on_q / voltage]))[ports]
        return pattern.filled(np.concatenate([signs * currents.real, signs * currents.imag]))

    @cached_property
    def chord(self) -> Chord:
        """The iteration for batches of solutions near this one."""
        return Chord(self.system, self.jacobian, self.x, self._response, self._slopes)
