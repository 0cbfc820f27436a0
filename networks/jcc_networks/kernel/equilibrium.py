"""The search for the equilibrium of inverters that follow the voltage.

Inverters that follow the voltages ``v`` deliver ``f(v)``, and the network answers with
``g(f(v))``. A damped Newton step closes the *gap* ``g(f(v)) - v``. Its slopes ``f'`` are secants,
which see the kinks that a step has crossed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jcc_networks.kernel.compiling import inner
from jcc_networks.kernel.inverter_curves import DIFFERENCE_PU, InverterTable, limited_step, output
from jcc_networks.kernel.lanes import (
    Block,
    Lanes,
    absolute,
    anywhere,
    full,
    maximum,
    sqrt,
    where,
)
from jcc_networks.kernel.matrices import EMPTY, Sparse, dot

# A secant over less than this is mostly rounding.
_SECANT_PU = 1e-9


class LoopGain(NamedTuple):
    """The few modes in which inverters' voltages respond strongly to their own power."""

    modes: np.ndarray = np.zeros((0, 0))  # (inverters, modes), orthonormal
    response: np.ndarray = np.zeros((0, 0))  # (modes, each inverter's P and then each one's Q)


class LocalControls(NamedTuple):
    """The inverters, and where they are."""

    table: InverterTable = InverterTable()
    gain: LoopGain = LoopGain()
    devices: np.ndarray = np.zeros(0, dtype=np.intp)
    sensors: Sparse = EMPTY  # the real parts of their voltages, then the imaginary parts
    mean: Sparse = EMPTY  # from the sensors' magnitudes to the voltage that each follows
    follow_voltage: bool = False


class Search(NamedTuple):
    """The state of the search for the equilibrium. Of powers, all P come before all Q."""

    set_points: Block
    delivered: Block
    slopes: Block
    followed: Block  # the voltages at which the curves are read
    gap: Block


@inner
def measured(local: LocalControls, i: int, x: Block) -> Lanes:
    """The voltage that inverter i sees."""
    mean, count, total = local.mean, len(local.sensors.starts) // 2, full(0.0)
    for entry in range(mean.starts[i], mean.starts[i + 1]):
        sensor = np.int64(mean.columns[entry])
        real, imag = dot(local.sensors, sensor, x), dot(local.sensors, count + sensor, x)
        total += mean.values[entry] * sqrt(real * real + imag * imag)
    return total


@inner
def measure_gaps(local: LocalControls, x: Block, search: Search) -> Lanes:
    """Update the gaps, and return the largest."""
    largest = full(0.0)
    for i in range(len(search.gap)):
        search.gap[i] = measured(local, i, x) - search.followed[i]
        largest = maximum(absolute(search.gap[i]), largest)
    return largest


@inner
def to_newton_step(gain: LoopGain, slopes: Block, gap: Block, scratch: Block) -> None:
    """Turn ``gap`` into the change of the voltages that closes it.

    With M the modes, R their response and D the slopes, that is gap + M inv(I - R D M) R D gap.
    ``scratch`` needs ``inverters + modes * (modes + 1)`` rows.
    """
    n, rank = gain.modes.shape
    width = rank + 1  # each row of I - R D M is followed by its entry of R D gap
    row, system = scratch, scratch[n:]
    for k in range(rank):
        echo = full(0.0)
        for i in range(n):
            row[i] = gain.response[k, i] * slopes[i] + gain.response[k, n + i] * slopes[n + i]
            echo += row[i] * gap[i]
        system[k * width + rank] = echo
        for j in range(rank):
            entry = full(1.0 if j == k else 0.0)
            for i in range(n):
                entry -= gain.modes[i, j] * row[i]
            system[k * width + j] = entry
    # Gauss-Jordan elimination. The curves oppose a change of voltage, so no pivot is small.
    for k in range(rank):
        inverse = 1.0 / system[k * width + k]
        for other in range(rank):
            if other != k:
                factor = system[other * width + k] * inverse
                for j in range(k + 1, width):
                    system[other * width + j] -= factor * system[k * width + j]
    for k in range(rank):
        weight = system[k * width + rank] / system[k * width + k]
        for i in range(n):
            gap[i] += gain.modes[i, k] * weight


@inner
def follow_curve(
    table: InverterTable, i: int, search: Search, damping: Lanes, is_first: bool
) -> tuple[Lanes, Lanes]:
    """Move inverter i by a share of its Newton step. Returns what its P and Q gain."""
    n, wanted = len(table.settings), damping * search.gap[i]
    step = limited_step(table, i, search.followed[i], wanted)
    search.followed[i] += step
    offer, set_q, voltage = search.set_points[i], search.set_points[n + i], search.followed[i]
    p, q = output(table, i, offer, set_q, voltage)
    more_p, more_q = p - search.delivered[i], q - search.delivered[n + i]
    has_secant = absolute(step) > _SECANT_PU
    p_slope = where(has_secant, more_p / step, search.slopes[i])
    q_slope = where(has_secant, more_q / step, search.slopes[n + i])
    takes_tangent = maximum(absolute(step) < absolute(wanted), is_first)
    if anywhere(takes_tangent):
        above_p, above_q = output(table, i, offer, set_q, voltage + DIFFERENCE_PU)
        p_slope = where(takes_tangent, (above_p - p) * (1 / DIFFERENCE_PU), p_slope)
        q_slope = where(takes_tangent, (above_q - q) * (1 / DIFFERENCE_PU), q_slope)
    search.delivered[i], search.delivered[n + i] = p, q
    search.slopes[i], search.slopes[n + i] = p_slope, q_slope
    return more_p, more_q
