"""What locally controlled inverters deliver, and the steps towards their equilibrium.

Inverters that follow the voltages ``v`` deliver ``f(v)``, and the network answers with
``g(f(v))``. A damped Newton step closes the *gap* ``g(f(v)) - v``. Its slopes ``f'`` are secants,
which see the kinks that a step has crossed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jcc_networks.kernel.compiling import compiled, inner
from jcc_networks.kernel.lanes import (
    LANES,
    Block,
    Lanes,
    absolute,
    anywhere,
    clip,
    full,
    maximum,
    minimum,
    read,
    sqrt,
    where,
    write,
)

#: The step of a numerical derivative.
DIFFERENCE_PU = 1e-7
#: What an inverter keeps at its rating; the table holds the place in this list.
PRIORITIES = ["", "var", "watt", "power_factor"]
_VAR_FIRST, _WATT_FIRST, _POWER_FACTOR = 1, 2, 3
_VOLT_VAR, _VOLT_WATT, _WATT_VAR = range(3)
# Grid codes' ramps are wider, and damping alone crosses them. A step stops this share inside.
_NARROW_PU, _INSET = 0.01, 0.01
# A secant over less than this is mostly rounding.
_SECANT_PU = 1e-9

_NUMBERS = ["rating", "max_p", "min_q", "max_q", "max_s", "vars_from_p", "q_per_p"]
_SWITCHES = ["sets_q", "of_spare_vars", "of_offer", "priority"]
SETTINGS = np.dtype([*((name, float) for name in _NUMBERS), *((name, int) for name in _SWITCHES)])


class InverterTable(NamedTuple):
    """Each has a volt-var, a volt-watt and a watt-var curve: a constant plus clipped ramps."""

    settings: np.ndarray = np.zeros(0, SETTINGS)
    constants: np.ndarray = np.zeros((0, 3))  # (inverters, curves)
    ramps: np.ndarray = np.zeros((0, 3, 0, 3))  # (inverters, curves, ramps, start stop and slope)


class LoopGain(NamedTuple):
    """The few modes in which inverters' voltages respond strongly to their own power."""

    modes: np.ndarray = np.zeros((0, 0))  # (inverters, modes), orthonormal
    response: np.ndarray = np.zeros((0, 0))  # (modes, each inverter's P and then each one's Q)


@inner
def _curve(table: InverterTable, i: int, curve: int, x: Lanes) -> Lanes:
    y, ramps = full(table.constants[i, curve]), table.ramps
    for k in range(ramps.shape[2]):
        start, stop, slope = ramps[i, curve, k, 0], ramps[i, curve, k, 1], ramps[i, curve, k, 2]
        if slope:
            y += slope * (clip(x, full(start), full(stop)) - start)
    return y


@inner
def _spare(rating: float, used: Lanes) -> Lanes:
    return sqrt(maximum(rating * rating - used * used, 0.0))


@inner
def output(
    table: InverterTable, i: int, offer: Lanes, set_q: Lanes, voltage: Lanes
) -> tuple[Lanes, Lanes]:
    """The P and Q that inverter i delivers at its set points and its voltage."""
    own = table.settings[i]
    allowed = _curve(table, i, _VOLT_WATT, voltage) * (offer if own.of_offer else full(own.rating))
    p = minimum(minimum(offer, own.max_p), allowed)
    q = own.q_per_p * p if own.sets_q else set_q
    q += _curve(table, i, _WATT_VAR, p * (1 / own.rating)) * own.rating
    var_base = _spare(own.rating, p) if own.of_spare_vars else full(own.rating)
    q += _curve(table, i, _VOLT_VAR, voltage) * var_base
    q = clip(q, full(own.min_q), full(own.max_q)) * (offer >= own.vars_from_p)
    if own.priority == _POWER_FACTOR:
        share = own.max_s / maximum(sqrt(p * p + q * q), own.max_s)
        return p * share, q * share
    if own.priority == _VAR_FIRST:
        q, p = _within_rating(q, p, own.max_s)
    elif own.priority == _WATT_FIRST:
        p, q = _within_rating(p, q, own.max_s)
    return p, q


@inner
def _within_rating(first: Lanes, second: Lanes, rating: float) -> tuple[Lanes, Lanes]:
    first = clip(first, full(-rating), full(rating))
    spare = _spare(rating, first)
    return first, clip(second, 0.0 - spare, spare)


@compiled
def outputs(table: InverterTable, given: np.ndarray, result: np.ndarray) -> None:
    """`output` of all: from their rows of P, Q and voltage to their rows of P and Q."""
    n = len(table.settings)
    for i in range(n):
        for first in range(0, given.shape[1], LANES):
            offer, set_q = read(given, i, first), read(given, n + i, first)
            p, q = output(table, i, offer, set_q, read(given, 2 * n + i, first))
            write(result, i, first, p)
            write(result, n + i, first, q)


@inner
def limited_step(table: InverterTable, i: int, voltage: Lanes, step: Lanes) -> Lanes:
    """``step``, but only to just inside the first narrow ramp that it would enter.

    Newton's method would jump back and forth across a steep ramp, and never see its slope.
    """
    ramps = table.ramps
    for curve in (_VOLT_VAR, _VOLT_WATT):
        for k in range(ramps.shape[2]):
            start, stop = ramps[i, curve, k, 0], ramps[i, curve, k, 1]
            if 0 < stop - start < _NARROW_PU:
                inset = _INSET * (stop - start)
                step = where(voltage < start, minimum(step, start + inset - voltage), step)
                step = where(voltage > stop, maximum(step, stop - inset - voltage), step)
    return step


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


class Search(NamedTuple):
    """The state of the search for the equilibrium. Of powers, all P come before all Q."""

    set_points: Block
    delivered: Block
    slopes: Block
    followed: Block  # the voltages at which the curves are read
    gap: Block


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
