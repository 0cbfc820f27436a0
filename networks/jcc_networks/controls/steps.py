"""Controls that move in steps and change the admittance matrix: taps and switched capacitors.

The circuit's matrix has each such element at its `base` position. Elsewhere the element's
conductors carry a further *switched current*, ``(Y(position) - Y(base)) @ V``.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from jcc_networks.controls.switching import Reading, Rule
from jcc_networks.inputs import check_number, listed

# Between tabulated positions, this degree is exact to rounding for a ratio in steps of 1%.
_SPLINE_DEGREE = 5


@dataclass(frozen=True, eq=False)
class AdmittanceTable:
    """An element's admittance between its conductors at each of its rising `positions`."""

    positions: np.ndarray
    admittances: np.ndarray  # (positions, conductors, conductors)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        rows = np.searchsorted(self.positions, positions).clip(max=len(self.positions) - 1)
        if (self.positions[rows] == positions).all():
            return self.admittances[rows]
        return self._spline(positions)

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import make_interp_spline

        degree = min(_SPLINE_DEGREE, len(self.positions) - 1)
        return make_interp_spline(self.positions, self.admittances, k=degree)


@dataclass(frozen=True, eq=False)
class StepControl:
    """One control, compiled. Its matrices act on the nodes' voltages."""

    name: str
    rule: Rule
    base: float
    table: AdmittanceTable  # in pu of 1 MVA
    conductors: sparse.csr_array
    voltages: sparse.csr_array
    currents: sparse.csr_array
    switched_currents: sparse.csr_array | None = (
        None  # what those of all controls add to `currents`
    )


class StepControls:
    """All of a circuit's step controls. Positions have the shape (controls, draws)."""

    def __init__(self, controls: Sequence[StepControl], nodes: int) -> None:
        def stacked(matrices: list[sparse.csr_array]) -> sparse.csr_array:
            return sparse.vstack([sparse.csr_array((0, nodes)), *matrices], format="csr")

        self._controls = controls
        self.names = [control.name for control in controls]
        self.base = np.array([control.base for control in controls], dtype=float)
        self.start = self.base  # the present positions
        ranges = np.array([control.table.positions[[0, -1]] for control in controls])
        self.lowest, self.highest = ranges.reshape(-1, 2).T
        self.conductors = stacked([control.conductors for control in controls])
        self.spans = _spans([control.conductors for control in controls])
        sensors = [matrix for c in controls for matrix in (c.voltages, c.currents)]
        self.sensors, self._sensor_spans = stacked(sensors), _spans(sensors)

    def __len__(self) -> int:
        return len(self.names)

    def with_positions(self, positions: np.ndarray, given: Mapping[str, float]) -> np.ndarray:
        """A copy of ``positions``, with those that a user has given by name."""
        if unknown := [name for name in given if name not in self.names]:
            raise ValueError(
                f"There is no control {listed(unknown)}; there are {listed(self.names) or 'none'}."
            )
        result = positions.copy()
        for name, position in given.items():
            i = self.names.index(name)
            low, high = min(self.lowest[i], self.base[i]), max(self.highest[i], self.base[i])
            check_number(f"The position of {name}", position, low, high)
            result[i] = position
        return result

    def admittance_change(self, control: int, positions: np.ndarray) -> np.ndarray:
        """From the base position to each of ``positions``: (positions, conductors, conductors)."""
        table = self._controls[control].table
        return table(positions) - table(self.base[control : control + 1])

    def switched_matrix(self, positions: np.ndarray) -> sparse.csr_array | None:
        """From the nodes' voltages to the switched currents; None at the base positions."""
        if (positions == self.base).all():
            return None
        blocks = [self.admittance_change(i, positions[i : i + 1])[0] for i in range(len(self))]
        change = sparse.block_diag([sparse.coo_array(block) for block in blocks], format="csr")
        return sparse.csr_array(change @ self.conductors)

    def readings(
        self,
        measured: np.ndarray,
        switched: np.ndarray,
        positions: np.ndarray,
        last_delay: np.ndarray,
    ) -> Iterator[tuple[Rule, Reading]]:
        """Each control's rule and what it knows, from the arguments of `next_positions`."""
        by_name = dict(zip(self.names, positions, strict=True))
        for i, control in enumerate(self._controls):
            voltage, current = (measured[span] for span in self._sensor_spans[2 * i : 2 * i + 2])
            if control.switched_currents is not None:
                current = current + control.switched_currents @ switched
            yield control.rule, Reading(voltage, current, positions[i], by_name, last_delay)

    def next_positions(
        self,
        measured: np.ndarray,
        switched: np.ndarray,
        positions: np.ndarray,
        last_delay: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The positions once the controls with the shortest delay have moved, and that delay.

        ``measured`` is ``sensors @ V``, and ``switched`` holds the switched currents.
        """
        targets, delays = np.empty((2, *positions.shape))
        readings = self.readings(measured, switched, positions, last_delay)
        for i, (rule, reading) in enumerate(readings):
            targets[i], delays[i] = rule.move(reading)
        # A control that starts beyond its range may stay there, but goes no further.
        low, high = self.lowest[:, None], self.highest[:, None]
        targets = np.clip(targets, np.minimum(low, positions), np.maximum(high, positions))
        delays[targets == positions] = np.inf
        shortest = delays.min(axis=0)
        return np.where((delays == shortest) & (shortest < np.inf), targets, positions), shortest


def _spans(matrices: Sequence[sparse.csr_array]) -> list[slice]:
    stops = np.cumsum([0, *(matrix.shape[0] for matrix in matrices)]).tolist()
    return [slice(start, stop) for start, stop in pairwise(stops)]
