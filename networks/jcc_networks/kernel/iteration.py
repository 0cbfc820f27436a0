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
from jcc_networks.kernel.inverter_curves import (
    InverterTable,
    LoopGain,
    Search,
    follow_curve,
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
    sqrt,
    where,
    write,
    zeros,
)
from jcc_networks.kernel.matrices import EMPTY, Sparse, Triangle, add_row, dot, substitute

DIVERGED_PU = 1e3
# The rate at which the steps shrink wavers by less than this factor.
_RATE_MARGIN = 3.0


#: What is nonlinear at a port. Each pair is a real and an imaginary part.
PORT = np.dtype(
    [
        # Its nodes' places in the state and among the currents. Ground is one past the last place,
        # as is a slack among the currents.
        ("plus", np.uint32, 2),
        ("minus", np.uint32, 2),
        ("into", np.uint32, 2),
        ("out_of", np.uint32, 2),
        # Its current at the centre, and the slopes of that in the voltage's two parts.
        ("voltage", float, 2),
        ("current", float, 2),
        ("by_real", float, 2),
        ("by_imag", float, 2),
        ("is_dependent", bool),
        ("regulator", np.int32),  # its place among those with a free reactive power, or -1
    ],
    align=True,
)
#: A free reactive power: its place in the state, that of its equation, and its value at the centre.
REGULATOR = np.dtype([("q", np.uint32), ("row", np.uint32), ("q_mvar", float)])


class Ports(NamedTuple):
    """All that injects a current."""

    table: np.ndarray  # of `PORT`
    regulators: np.ndarray  # of `REGULATOR`
    edges: np.ndarray  # these three as in `VoltageLaws`
    coefficients: np.ndarray
    exponents: np.ndarray
    feeds: Sparse  # from the devices' P, then Q, to the ports' P, then Q


class Network(NamedTuple):
    """The solution that all draws start from, and its Jacobian."""

    centre: np.ndarray
    lower: Triangle
    upper: Triangle
    slack: Sparse  # one row: the right-hand side that doubles the slacks' voltages
    is_voltage: np.ndarray
    order: np.ndarray  # where each entry of the state is


class LocalControls(NamedTuple):
    """The inverters, and where they are."""

    table: InverterTable = InverterTable()
    gain: LoopGain = LoopGain()
    devices: np.ndarray = np.zeros(0, dtype=np.intp)
    sensors: Sparse = EMPTY  # the real parts of their voltages, then the imaginary parts
    mean: Sparse = EMPTY  # from the sensors' magnitudes to the voltage that each follows
    follow_voltage: bool = False


class Compensation(NamedTuple):
    """Moved taps and limited generators, as sources ``c = K w + c0`` between L and U."""

    ties: Sparse = EMPTY  # w, from the result of the forward substitution
    effects: Sparse = EMPTY  # what each source adds to that result
    entries: np.ndarray = np.zeros(0, dtype=np.intp)  # the sources that matter in some draw
    gains: np.ndarray = np.zeros((0, 0, 0))  # [K, c0] between those, for each distinct setting
    setting: np.ndarray = np.zeros((1, 0))  # (1, draws): the place of each draw's in `gains`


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
    local: LocalControls,
    compensation: Compensation,
    draws: Draws,
    tolerance: float,
    iterations: int,
    result: np.ndarray,
) -> None:
    """Fill in a column for each draw.

    Its rows are the state, the sources, the inverters' P and Q, and whether it has converged.
    """
    size, (n, modes) = len(network.centre), local.gain.modes.shape
    sides, sources = 2 * len(ports.table), len(compensation.ties.starts) - 1
    search = Search(zeros(2 * n), zeros(2 * n), zeros(2 * n), zeros(n), zeros(n))
    now = _Iterate(
        x=zeros(size + 1),
        change=zeros(size + 1),
        power=zeros(sides),
        unforeseen=zeros(sides + len(ports.regulators)),
        sources=zeros(sources),
        scratch=zeros(2 * sources + 1 + n + modes * (modes + 1)),
    )
    for first in range(0, result.shape[1], LANES):
        _start(network, ports, local, draws, first, now, search)
        done = _iterate(
            network, ports, local, compensation, first, now, search, tolerance, iterations
        )
        _write(network, now, search, done, first, result)


class _Iterate(NamedTuple):
    """Where one block of draws is."""

    x: Block
    change: Block  # the right-hand side, which the substitution turns into the change of `x`
    power: Block  # the ports' nominal P, then Q
    unforeseen: Block  # what the Jacobian leaves out of the ports' equations
    sources: Block
    scratch: Block


@inner
def _start(
    network: Network,
    ports: Ports,
    local: LocalControls,
    draws: Draws,
    first: int,
    now: _Iterate,
    search: Search,
) -> None:
    """Go to the centre, with the inputs of the block that begins at draw ``first``."""
    n, devices = len(local.devices), len(draws.held) // 2
    for row in range(len(network.centre)):
        now.x[row] = full(network.centre[row])
    for row in range(len(now.unforeseen)):
        now.unforeseen[row] = full(0.0)
    for row in range(len(now.sources)):
        now.sources[row] = full(0.0)
    for row in range(len(now.power)):
        now.power[row] = full(draws.fixed_power[row])
    for row in range(2 * devices):
        add_row(ports.feeds, row, _input(draws, row, first), now.power)
    scaling = _input(draws, 2 * devices, first)
    add_row(network.slack, 0, scaling - 1, now.change)
    for i in range(n):
        for part in range(2):
            set_point = _input(draws, part * devices + local.devices[i], first)
            search.set_points[part * n + i] = search.delivered[part * n + i] = set_point
        search.followed[i], search.gap[i] = _measured(local, i, now.x) * scaling, full(0.0)


@inner
def _iterate(
    network: Network,
    ports: Ports,
    local: LocalControls,
    compensation: Compensation,
    first: int,
    now: _Iterate,
    search: Search,
    tolerance: float,
    iterations: int,
) -> Lanes:
    """Go on until each lane has converged or diverged. Returns which have converged."""
    n, devices = len(local.devices), len(ports.feeds.starts) // 2
    step, gap, damping, done = full(0.0), full(np.inf), full(1.0), full(0.0)
    for iteration in range(iterations):
        for i in range(n if iteration == 0 or local.follow_voltage else 0):
            p, q = follow_curve(local.table, i, search, damping, iteration == 0)
            add_row(ports.feeds, local.devices[i], p, now.power)
            add_row(ports.feeds, devices + local.devices[i], q, now.power)
        _inject(ports, now)
        substitute(network.lower, now.change, False)
        if len(compensation.entries):
            _compensate(compensation, first, iteration == 0, now)
        substitute(network.upper, now.change, True)
        last, step = step, _advance(network, now)
        if local.follow_voltage:
            last_gap, gap = gap, full(0.0)
            for i in range(n):
                search.gap[i] = _measured(local, i, now.x) - search.followed[i]
                gap = maximum(absolute(search.gap[i]), gap)
            done = maximum(step, gap) < tolerance
            damping = clip(damping * where(gap < last_gap, 1.5, 0.5), full(0.02), full(1.0))
        else:
            # The steps shrink geometrically, so the rest add up to step * rate / (1 - rate).
            # The first step, from the centre, says little of that rate.
            rest_is_small = _RATE_MARGIN * step * step < tolerance * (last - step)
            done = maximum(step < tolerance, where(iteration > 1, rest_is_small, 0.0))
        if not anywhere((1 - done) * (step < DIVERGED_PU)):
            break
        if local.follow_voltage:
            to_newton_step(local.gain, search.slopes, search.gap, now.scratch)
    return done


@inner
def _write(
    network: Network, now: _Iterate, search: Search, done: Lanes, first: int, result: np.ndarray
) -> None:
    size, sources = len(network.centre), len(now.sources)
    for row in range(size):
        write(result, row, first, now.x[network.order[row]])
    for row in range(sources):
        write(result, size + row, first, now.sources[row])
    for row in range(len(search.delivered)):
        write(result, size + sources + row, first, search.delivered[row])
    write(result, len(result) - 1, first, done)


@inlined
def _input(draws: Draws, which: int, first: int) -> Lanes:
    row = draws.rows[which]
    return full(draws.held[which]) if row < 0 else read(draws.values, row, first)


@inner
def _measured(local: LocalControls, i: int, x: Block) -> Lanes:
    """The voltage that inverter i sees."""
    mean, count, total = local.mean, len(local.sensors.starts) // 2, full(0.0)
    for entry in range(mean.starts[i], mean.starts[i + 1]):
        sensor = np.int64(mean.columns[entry])
        real, imag = dot(local.sensors, sensor, x), dot(local.sensors, count + sensor, x)
        total += mean.values[entry] * sqrt(real * real + imag * imag)
    return total


@inner
def _inject(ports: Ports, now: _Iterate) -> None:
    """Make the right-hand side: what has changed in the part that the Jacobian leaves out."""
    x, change, unforeseen, count = now.x, now.change, now.unforeseen, len(ports.table)
    for i in range(count):
        port, p, q = ports.table[i], now.power[i], now.power[count + i]
        real, imag = x[port.plus[0]] - x[port.minus[0]], x[port.plus[1]] - x[port.minus[1]]
        moved_real, moved_imag = real - port.voltage[0], imag - port.voltage[1]
        square = real * real + imag * imag
        if port.is_dependent:
            p, q = _at_voltage(ports, i, p, q, sqrt(square))
        inverse, foreseen_q = 1.0 / square, full(0.0)
        if port.regulator >= 0:
            own, row = ports.regulators[port.regulator], 2 * count + port.regulator
            q += x[own.q]
            centre = port.voltage[0] * port.voltage[0] + port.voltage[1] * port.voltage[1]
            foreseen_q = (x[own.q] - own.q_mvar) * (1 / centre)
            error = moved_real * moved_real + moved_imag * moved_imag
            change[own.row] += error - unforeseen[row]
            unforeseen[row] = error
        currents = (
            (p * real + q * imag) * inverse - foreseen_q * port.voltage[1],
            (p * imag - q * real) * inverse + foreseen_q * port.voltage[0],
        )
        for part in range(2):
            foreseen = port.by_real[part] * moved_real + port.by_imag[part] * moved_imag
            rest = currents[part] - port.current[part] - foreseen
            gain, unforeseen[2 * i + part] = rest - unforeseen[2 * i + part], rest
            change[port.into[part]] += gain
            change[port.out_of[part]] -= gain


@inlined
def _at_voltage(
    ports: Ports, port: int, p: Lanes, q: Lanes, magnitude: Lanes
) -> tuple[Lanes, Lanes]:
    """A port's nominal P and Q times the factors of its `VoltageLaws`."""
    pieces, terms = full(0.0), ports.coefficients
    for edge in range(3):
        pieces += magnitude > ports.edges[edge, port]
    for piece in range(4):
        inside = pieces == piece
        if anywhere(inside):
            for part in range(2):
                factor, exponent = (
                    full(terms[part, 0, port, piece]),
                    ports.exponents[part, port, piece],
                )
                if exponent:
                    factor *= magnitude**exponent
                slope = terms[part, 1, port, piece] + terms[part, 2, port, piece] * magnitude
                factor = where(inside, factor + slope * magnitude, 1.0)
                p, q = (p, q * factor) if part else (p * factor, q)
    return p, q


@inner
def _compensate(compensation: Compensation, first: int, is_first: bool, now: _Iterate) -> None:
    """Between the substitutions, let the sources follow the change, and add their effect to it."""
    change, sources = now.change, now.sources
    entries, gains = compensation.entries, compensation.gains
    count, settings = len(entries), read(compensation.setting, 0, first)
    w, more = now.scratch, now.scratch[count + 1 :]
    for k in range(count):
        w[k] = dot(compensation.ties, entries[k], change)
    w[count] = full(is_first)
    for lane in range(first, first + LANES):
        setting = int(compensation.setting[0, lane])
        if lane == first or setting != compensation.setting[0, lane - 1]:
            for k in range(count):
                total = full(0.0)
                for j in range(count + 1):
                    total += gains[setting, k, j] * w[j]
                more[k] = where(settings == setting, total, more[k])
    for k in range(count):
        sources[entries[k]] += more[k]
        add_row(compensation.effects, entries[k], more[k], change)


@inner
def _advance(network: Network, now: _Iterate) -> Lanes:
    """Move the change into the state. Returns the most by which a voltage has moved."""
    step = full(0.0)
    for row in range(len(network.centre)):
        change, now.change[row] = now.change[row], full(0.0)
        now.x[row] += change
        if network.is_voltage[row]:
            step = maximum(absolute(change), step)
    return step
