"""The compensation method: moved taps and limited generators as a low-rank change of a Jacobian.

Each change is an unknown source ``c`` at a few equations, tied to a few unknowns ``w``:

    a switched conductor    c = (Y(position) - Y(base)) @ w     w is its voltage
    a generator that holds  c = 0
    one at its limit        w = limit                           w is its reactive power

With ``w = w0 + G @ c`` from the one factorised Jacobian, ``c = K @ (w0 - limit)``. The small
matrix ``K`` is found once for each distinct setting, however many draws have it.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from jcc_networks.controls.control_set import ControlSet
from jcc_networks.kernel.lanes import padded
from jcc_networks.kernel.matrices import Sparse
from jcc_networks.kernel.switched import Compensation
from jcc_networks.load_flow.equations import real_form
from jcc_networks.load_flow.operating_point import OperatingPoint


class Compensator:
    """``w`` holds the conductors' real parts, their imaginary parts, and then the generators."""

    def __init__(self, centre: OperatingPoint, controls: ControlSet) -> None:
        system, self._steps = centre.system, controls.steps
        conductors = real_form(self._steps.conductors).toarray()
        generators = 2 * system.nodes + controls.reactive_limits.generators
        unknowns = np.zeros((len(conductors) + len(generators), system.size))
        unknowns[: len(conductors), : 2 * system.nodes] = conductors
        unknowns[np.arange(len(conductors), len(unknowns)), generators] = 1.0
        ties, effects = centre.jacobian.halves(unknowns, -(unknowns * system.free).T)
        self._coupling, self._at_centre = ties @ effects, unknowns @ centre.x
        self._halves = Sparse.of(sparse.csr_array(ties)), Sparse.of(sparse.csc_array(effects))

    def at(self, positions: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, Compensation]:
        """An order of the draws that puts equal settings side by side, and their compensation.

        Parameters
        ----------
        positions : (step controls, draws) array
        limits : (generators, draws) array
            The Mvar that each has stopped at, or NaN.
        """
        steps = self._steps
        moved = np.flatnonzero((positions != steps.base[:, None]).any(axis=1))
        stopped = np.flatnonzero(~np.isnan(limits).all(axis=1))
        total = steps.conductors.shape[0]
        own = [np.arange(total)[steps.spans[control]] for control in moved]
        conductors = np.concatenate([np.zeros(0, dtype=int), *own])
        entries = np.concatenate([conductors, total + conductors, 2 * total + stopped])
        if not len(entries):
            return np.arange(positions.shape[1]), Compensation(*self._halves)
        settings, which = _distinct_columns(np.vstack([positions[moved], limits[stopped]]))

        count, first = len(conductors), 0
        ties = np.zeros((settings.shape[1], len(entries), len(entries)))
        for control, places, at in zip(moved.tolist(), own, settings, strict=False):
            change = steps.admittance_change(control, at)
            real = slice(first, first + len(places))
            imag = slice(count + first, count + first + len(places))
            ties[:, real, real] = ties[:, imag, imag] = change.real
            ties[:, real, imag], ties[:, imag, real] = -change.imag, change.imag
            first += len(places)
        generators, stops = np.arange(2 * count, len(entries)), settings[len(moved) :].T
        ties[:, generators, generators] = ~np.isnan(stops)
        matrices = np.eye(len(entries)) - ties @ self._coupling[np.ix_(entries, entries)]
        matrices[:, generators, generators] -= ~np.isnan(stops)
        offsets = np.tile(self._at_centre[entries], (len(ties), 1))
        offsets[:, generators] -= np.nan_to_num(stops)
        gains = np.linalg.solve(matrices, np.dstack([ties, ties @ offsets[..., None]]))
        order = np.argsort(which, kind="stable")
        return order, Compensation(*self._halves, entries, gains, padded(which[None, order]))


def _distinct_columns(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As ``np.unique(table, axis=1, return_inverse=True)``, and several times faster."""
    rows = np.ascontiguousarray(table.T)
    keys = rows.view(np.dtype((np.void, rows.itemsize * len(table)))).ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return table[:, first], which
