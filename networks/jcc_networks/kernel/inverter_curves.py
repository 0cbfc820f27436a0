"""What locally controlled inverters deliver at their set points and voltages."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jcc_networks.kernel.compiling import compiled, inner
from jcc_networks.kernel.lanes import (
    LANES,
    Lanes,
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

_NUMBERS = ["rating", "max_p", "min_q", "max_q", "max_s", "vars_from_p", "q_per_p"]
_SWITCHES = ["sets_q", "of_spare_vars", "of_offer", "priority"]
SETTINGS = np.dtype([*((name, float) for name in _NUMBERS), *((name, int) for name in _SWITCHES)])


class InverterTable(NamedTuple):
    """Each has a volt-var, a volt-watt and a watt-var curve: a constant plus clipped ramps."""

    settings: np.ndarray = np.zeros(0, SETTINGS)
    constants: np.ndarray = np.zeros((0, 3))  # (inverters, curves)
    ramps: np.ndarray = np.zeros((0, 3, 0, 3))  # (inverters, curves, ramps, start stop and slope)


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
