"""When tap changers and switched capacitors move, as OpenDSS and pandapower define it.

A rule sees a settled power flow, and says where its control would go and after what delay. Only
the controls with the shortest delay then move, and the flow is solved again.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np

#: One phase, counted from 0, or a way to combine all of them.
Phase = int | Literal["avg", "max", "min"]
Move = tuple[np.ndarray, np.ndarray | float]
#: The level of a pandapower controller, or several in rising order.
Levels = float | tuple[float, ...]

# The share of the needed taps that OpenDSS takes at once in a snapshot.
_TAP_SHARE = 0.7


class Reading(NamedTuple):
    """What a control knows, with a column for each draw.

    On a feeder the units are volts and amperes into the terminal, and on a net they are pu.
    """

    voltage: np.ndarray
    current: np.ndarray
    position: np.ndarray
    others: Mapping[str, np.ndarray]  # the positions of all controls, by name
    last_delay: np.ndarray  # of the controls that moved last; on a net, the level reached

    def next_level(self, levels: Levels) -> np.ndarray:
        """pandapower settles its levels in turn and never goes back. Infinite once all are past."""
        ahead = np.append(levels, np.inf)
        return ahead[np.searchsorted(ahead, self.last_delay)]

    def power(self) -> np.ndarray:
        """The power into a terminal, whose voltages to ground are the last ones measured."""
        return (self.voltage[-len(self.current) :] * self.current.conj()).sum(axis=0)


class Rule(Protocol):
    def move(self, reading: Reading) -> Move:
        """The position to go to, which may lie beyond the range, and the delay."""

    def measured(self, reading: Reading) -> np.ndarray:
        """The number on which that mainly depends."""


@dataclass(frozen=True)
class Band:
    """A regulator's settings for one direction of power, in volts on the PT's secondary."""

    volts: float
    width: float
    compensator: complex  # the line drop at the CT's rated current
    compensator_z: float  # the same as a magnitude, which takes the place of `compensator`


@dataclass(frozen=True, kw_only=True)
class Regulator:
    """OpenDSS's RegControl: holds ``abs(V / PT - (R + jX) * I / CT)`` within a band.

    It measures the regulated voltage of each phase, then the winding's own first phase.
    """

    forward: Band
    phases: int
    phase: Phase
    pt_ratio: float
    remote_pt_ratio: float | None  # of a regulated bus elsewhere
    ct_amperes: float
    volts_per_tap: float  # on the secondary; negative if another winding has the taps
    ratio_per_tap: float
    neutral_position: float
    most_taps: int
    limit_volts: float
    delay: float
    inverse_time: bool
    reverse: Band
    on_reverse: Literal["regulate", "cogen", "neutral"]
    direction: str | None  # the name of the `PowerDirection` that it follows
    tap_delay: float

    def move(self, reading: Reading) -> Move:
        target, delay = self._regulate(reading, self.forward, backwards=False)
        if self.direction is None:
            return target, delay
        if self.on_reverse == "neutral":
            needed = np.round(self.neutral_position - reading.position)
            other: Move = reading.position + self._taps(needed), self.tap_delay
        else:
            other = self._regulate(reading, self.reverse, backwards=self.on_reverse == "regulate")
        is_reversed = reading.others[self.direction] > 0
        return np.where(is_reversed, other[0], target), np.where(is_reversed, other[1], delay)

    def measured(self, reading: Reading) -> np.ndarray:
        return self._volts(reading, self.forward)[0]

    def _volts(self, reading: Reading, band: Band) -> tuple[np.ndarray, np.ndarray]:
        """The regulated voltage and the winding's own, on the PT's secondary."""
        voltages, draws = reading.voltage[: self.phases], np.arange(len(reading.position))
        phase = self.phase
        if isinstance(phase, str):
            phase = (np.argmax if phase == "max" else np.argmin)(np.abs(voltages), axis=0)
        voltage = voltages[phase, draws] / (self.remote_pt_ratio or self.pt_ratio)
        if self.remote_pt_ratio:
            actual, local = np.abs(voltage), np.abs(reading.voltage[self.phases]) / self.pt_ratio
        else:
            current, local = reading.current[phase, draws] / self.ct_amperes, np.abs(voltage)
            actual = np.abs(
                local - np.abs(current) * band.compensator_z
                if band.compensator_z
                else voltage + band.compensator * current
            )
        return actual, local

    def _regulate(self, reading: Reading, band: Band, *, backwards: bool) -> Move:
        actual, local = self._volts(reading, band)
        if backwards:
            actual = actual / (1 + (reading.position - self.neutral_position) * self.ratio_per_tap)
        error = band.volts - actual
        boost = np.where(np.abs(error) > band.width / 2, error, 0.0)
        boost = np.where(local > self.limit_volts, self.limit_volts - local, boost)
        needed = np.round(boost / self.volts_per_tap) * (-1 if backwards else 1)
        haste = 1.0
        if self.inverse_time:
            haste = np.clip(2 * np.abs(self.forward.volts - actual) / self.forward.width, 1e-9, 10)
        return reading.position + self._taps(needed), self.delay / haste

    def _taps(self, needed: np.ndarray) -> np.ndarray:
        # In the order of OpenDSS's arithmetic, whose rounding decides at multiples of ten taps.
        share = np.trunc(_TAP_SHARE * np.abs(needed * self.ratio_per_tap) / self.ratio_per_tap)
        return np.sign(needed) * np.minimum(np.maximum(share, 1), self.most_taps)


@dataclass(frozen=True)
class PowerDirection:
    """The mode of a reversible regulator: 1 once power flows back, 0 once it flows forward."""

    threshold_w: float
    delay: float

    def measured(self, reading: Reading) -> np.ndarray:
        return reading.power().real

    def move(self, reading: Reading) -> Move:
        backward_w = self.measured(reading)
        beyond = np.abs(backward_w) > self.threshold_w
        return np.where(beyond, backward_w > 0, reading.position), self.delay


@dataclass(frozen=True, kw_only=True)
class CapacitorControl:
    """OpenDSS's CapControl. The position is the number of steps that are switched in.

    It measures the voltage of each phase for the PT, then each conductor's voltage to ground.
    """

    kind: str  # "voltage", "current", "kvar" or "powerfactor"
    on: float
    off: float
    phases: int
    pt_phase: Phase
    ct_phase: Phase
    pt_ratio: float
    ct_ratio: float
    override_volts: tuple[float, float] | None
    least_kvar: tuple[float, float]  # for the first step and for a further one, by power factor
    delays: tuple[float, float]  # to switch in, and out

    def move(self, reading: Reading) -> Move:
        volts = _combined(reading.voltage[: self.phases], self.pt_phase) / self.pt_ratio
        closed = reading.position > 0
        more, less = self._wishes(reading, closed)
        step = np.where(closed & less, -1, more)
        if self.override_volts:
            low, high = self.override_volts
            step = np.where(closed, np.where(volts > high, -1, step), step | (volts < low))
        return reading.position + step, np.where(step > 0, *self.delays)

    def measured(self, reading: Reading) -> np.ndarray:
        if self.kind == "voltage":
            return _combined(reading.voltage[: self.phases], self.pt_phase) / self.pt_ratio
        if self.kind == "current":
            return _combined(reading.current[: self.phases], self.ct_phase) / self.ct_ratio
        kva = reading.power() / 1e3
        if self.kind == "kvar":
            return kva.imag
        # Leading power factors continue the scale from 1 up to 2.
        factor = np.abs(np.cos(np.angle(kva)))
        return np.where(kva.imag < 0, 2 - factor, factor)

    def _wishes(self, reading: Reading, closed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value = self.measured(reading)
        if self.kind == "voltage":
            return value < self.on, value > self.off
        if self.kind in ("current", "kvar"):
            return value > self.on, value < self.off
        on, off = (setting if setting >= 0 else 2 + setting for setting in (self.on, self.off))
        least_kvar = np.where(closed, self.least_kvar[1], self.least_kvar[0])
        return (value < on) & (reading.power().imag / 1e3 > least_kvar), value > off


@dataclass(frozen=True)
class VoltageBand:
    """pandapower's discrete controllers: one step at a time until the voltage is in its band."""

    lower_pu: float
    upper_pu: float
    raising_step: float
    level: Levels

    def measured(self, reading: Reading) -> np.ndarray:
        return np.abs(reading.voltage[0])

    def move(self, reading: Reading) -> Move:
        vm_pu = self.measured(reading)
        direction = 1.0 * (vm_pu < self.lower_pu) - (vm_pu > self.upper_pu)
        return reading.position + direction * self.raising_step, reading.next_level(self.level)


@dataclass(frozen=True)
class VoltageSetPoint:
    """pandapower's ContinuousTapControl: fractions of a tap, until the voltage is near enough."""

    vm_pu: float
    tolerance: float
    taps_per_pu: float
    level: Levels

    def measured(self, reading: Reading) -> np.ndarray:
        return np.abs(reading.voltage[0])

    def move(self, reading: Reading) -> Move:
        vm_pu = self.measured(reading)
        error = np.where(np.abs(1 - self.vm_pu / vm_pu) < self.tolerance, 0.0, self.vm_pu - vm_pu)
        return reading.position + error * self.taps_per_pu, reading.next_level(self.level)


def _combined(phasors: np.ndarray, phase: Phase) -> np.ndarray:
    magnitudes = np.abs(phasors)
    if isinstance(phase, str):
        return getattr(magnitudes, "mean" if phase == "avg" else phase)(axis=0)
    return magnitudes[phase]
