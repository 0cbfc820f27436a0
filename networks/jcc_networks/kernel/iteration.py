"""The chord iteration, for one block of draws after another.

With the factors L and U of the Jacobian, each pass adds ``inv(U) inv(L) b`` to the state. Here b is
what the ports' currents have gained since the last pass, beyond what the Jacobian accounts for.
Only changes are solved for, so rounding shrinks with the steps. At a bus that is hardly grounded,
the rounding of a whole solution would be far above the tolerance.

States are in the order of the columns of U, and currents in that of the rows of L.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jcc_networks.kernel.compiling import compiled, inlined, inner
from jcc_networks.kernel.equilibrium import (
    LocalControls,
    Search,
    follow_curve,
    measure_gaps,
    measured,
    to_newton_step,
)
from jcc_networks.kernel.lanes import (
    LANES,
    Block,
    Lanes,
    absolute,
    anywhere,
    clip,
    full,
    maximum,
    read,
    where,
    write,
    zeros,
)
from jcc_networks.kernel.matrices import Sparse, Triangle, add_row, substitute
from jcc_networks.kernel.ports import Ports, inject
from jcc_networks.kernel.switched import Compensation, compensate

DIVERGED_PU = 1e3
# The rate at which the steps shrink wavers by less than this factor.
_RATE_MARGIN = 3.0


class Network(NamedTuple):
    """The solution that all draws start from, and its Jacobian."""

    centre: np.ndarray
    lower: Triangle
    upper: Triangle
    slack: Sparse  # one row: the right-hand side that doubles the slacks' voltages
    feeds: Sparse  # from the devices' P, then Q, to the ports' P, then Q
    is_voltage: np.ndarray
    order: np.ndarray  # where each entry of the state is


class Draws(NamedTuple):
    """The inputs are each device's P, then each one's Q, then the factor on the slacks."""

    fixed_power: np.ndarray  # the ports' P, then Q, from what is no device
    held: np.ndarray  # by input: its value, if it is not drawn
    rows: np.ndarray  # by input: its row of `values`, or -1
    values: np.ndarray  # (drawn inputs, draws)


@compiled
def converge(
    network: Network,
    ports: Ports,
    local: LocalControls | None,
    compensation: Compensation | None,
    draws: Draws,
    tolerance: float,
    iterations: int,
    result: np.ndarray,
) -> None:
    """Fill in a column for each draw. Where the controls are None, their code is not compiled.

    The rows are the state, the sources, the inverters' P and Q, and whether it has converged.
    """
    size, devices, sides = len(network.centre), len(draws.held) // 2, 2 * len(ports.table)
    n, modes = (0, 0) if local is None else local.gain.modes.shape
    sources = zeros(len(result) - size - 2 * n - 1)
    x, change, power = zeros(size + 1), zeros(size + 1), zeros(sides)
    unforeseen = zeros(sides + len(ports.regulators))
    search = Search(zeros(2 * n), zeros(2 * n), zeros(2 * n), zeros(n), zeros(n))
    scratch = zeros(2 * len(sources) + 1 + n + modes * (modes + 1))
    for first in range(0, result.shape[1], LANES):
        scaling = _start(network, draws, first, x, change, power)
        _clear(unforeseen)
        _clear(sources)
        if local is not None:
            _start_search(local, draws, first, x, scaling, search)

        step, gap, damping, done = full(0.0), full(np.inf), full(1.0), full(0.0)
        for iteration in range(iterations):
            if local is not None:
                for i in range(n if iteration == 0 or local.follow_voltage else 0):
                    p, q = follow_curve(local.table, i, search, damping, iteration == 0)
                    add_row(network.feeds, local.devices[i], p, power)
                    add_row(network.feeds, devices + local.devices[i], q, power)
            inject(ports, x, power, unforeseen, change)
            substitute(network.lower, change)
            if compensation is not None:
                compensate(compensation, first, iteration == 0, change, sources, scratch)
            substitute(network.upper, change)
            last, step = step, _advance(network.is_voltage, change, x)

            # The steps shrink geometrically, so the rest add up to step * rate / (1 - rate).
            # The first step, from the centre, says little of that rate.
            rest_is_small = _RATE_MARGIN * step * step < tolerance * (last - step)
            done = maximum(step < tolerance, where(iteration > 1, rest_is_small, 0.0))
            if local is not None and local.follow_voltage:
                last_gap, gap = gap, measure_gaps(local, x, search)
                done = maximum(step, gap) < tolerance
                damping = clip(damping * where(gap < last_gap, 1.5, 0.5), full(0.02), full(1.0))
            if not anywhere((1 - done) * (step < DIVERGED_PU)):
                break
            if local is not None and local.follow_voltage:
                to_newton_step(local.gain, search.slopes, search.gap, scratch)

        for row in range(size):
            write(result, row, first, x[network.order[row]])
        for row in range(len(sources)):
            write(result, size + row, first, sources[row])
        for row in range(2 * n):
            write(result, size + len(sources) + row, first, search.delivered[row])
        write(result, len(result) - 1, first, done)


@inner
def _start(
    network: Network, draws: Draws, first: int, x: Block, change: Block, power: Block
) -> Lanes:
    """Go to the centre, with the inputs from draw ``first`` on. Returns the slacks' factor."""
    for row in range(len(network.centre)):
        x[row] = full(network.centre[row])
    for row in range(len(power)):
        power[row] = full(draws.fixed_power[row])
    last = len(draws.held) - 1
    for row in range(last):
        add_row(network.feeds, row, _input(draws, row, first), power)
    scaling = _input(draws, last, first)
    add_row(network.slack, 0, scaling - 1, change)
    return scaling


@inner
def _start_search(
    local: LocalControls, draws: Draws, first: int, x: Block, scaling: Lanes, search: Search
) -> None:
    """Until they have followed their curves, the inverters deliver their set points."""
    n, devices = len(local.devices), len(draws.held) // 2
    for i in range(n):
        for part in range(2):
            set_point = _input(draws, part * devices + local.devices[i], first)
            search.set_points[part * n + i] = search.delivered[part * n + i] = set_point
        search.followed[i], search.gap[i] = measured(local, i, x) * scaling, full(0.0)


@inlined
def _input(draws: Draws, which: int, first: int) -> Lanes:
    row = draws.rows[which]
    return full(draws.held[which]) if row < 0 else read(draws.values, row, first)


@inner
def _clear(block: Block) -> None:
    for row in range(len(block)):
        block[row] = full(0.0)


@inner
def _advance(is_voltage: np.ndarray, change: Block, x: Block) -> Lanes:
    """Move the change into the state. Returns the most by which a voltage has moved."""
    step = full(0.0)
    for row in range(len(is_voltage)):
        if is_voltage[row]:
            step = maximum(absolute(change[row]), step)
        x[row] += change[row]
        change[row] = full(0.0)
    return step
