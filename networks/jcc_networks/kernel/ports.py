"""The currents of loads and generators: all that is nonlinear in a network without controls."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jcc_networks.kernel.compiling import inlined, inner
from jcc_networks.kernel.lanes import (
    Block,
    Lanes,
    anywhere,
    full,
    sqrt,
    where,
)

#: Each pair is a real and an imaginary part.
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


@inner
def inject(ports: Ports, x: Block, power: Block, unforeseen: Block, right: Block) -> None:
    """Update what the Jacobian leaves out of the ports' equations, and add the gain to ``right``.

    ``power`` holds the ports' nominal P, then their Q.
    """
    count = len(ports.table)
    for i in range(count):
        port, p, q = ports.table[i], power[i], power[count + i]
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
            # Of abs(u)**2, the Jacobian leaves out the square of the move.
            error = moved_real * moved_real + moved_imag * moved_imag
            right[own.row] += error - unforeseen[row]
            unforeseen[row] = error
        currents = (
            (p * real + q * imag) * inverse - foreseen_q * port.voltage[1],
            (p * imag - q * real) * inverse + foreseen_q * port.voltage[0],
        )
        for part in range(2):
            foreseen = port.by_real[part] * moved_real + port.by_imag[part] * moved_imag
            rest = currents[part] - port.current[part] - foreseen
            gain, unforeseen[2 * i + part] = rest - unforeseen[2 * i + part], rest
            right[port.into[part]] += gain
            right[port.out_of[part]] -= gain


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
