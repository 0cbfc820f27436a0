"""The losses of dc lines, which the receiving end bears whichever way the power flows.

With f sent forward and b sent backward, the ends of a line draw

    from end:  idle + f - efficiency * b
    to end:    idle + b - efficiency * f,      idle = loss_mw / (1 + efficiency).

While f or b is 0, that is ``received = efficiency * sent - loss_mw``. Both at once only waste
power, so they occur only where power is worth nothing. To rule that out takes an integer for each
line and step; instead, such a line is held to its net direction, and the model is solved again.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from jcc_networks.inputs import listed
from jcc_networks.transmission.generating_units import CONVERTERS
from jcc_pyomo.opf.toolkit import Builder, read, write

#: Less than this against the net direction is a solver's rounding, and wastes under a kW.
_ROUNDING_MW = 0.01


class DCLines:
    """Ties the two converters of each dc line among the units. `p_mw` is by step and unit."""

    def __init__(
        self, block: pyo.Block, builder: Builder, units: pd.DataFrame, p_mw: np.ndarray
    ) -> None:
        names = units.index[units.index.get_level_values(0).isin(CONVERTERS)].unique(1)
        start, end = (units.index.get_indexer([(side, i) for i in names]) for side in CONVERTERS)
        if (dead := (start < 0) | (end < 0)).any():
            raise ValueError(
                f"dcline {listed(names[dead])} has a dead end. Take it out of service."
            )
        lines, labels = units.iloc[start], names.tolist()
        efficiency, direction = lines.efficiency.to_numpy(), lines.direction.to_numpy()
        idle = lines.loss_mw.to_numpy() / (1 + efficiency)
        forward, backward = (
            builder.variables(block, n, labels) for n in ("sent_mw", "sent_back_mw")
        )
        block.dc_lines = pyo.ConstraintList()
        for t, k in np.ndindex(forward.shape):
            f, b, gain, standing = (
                forward[t, k],
                backward[t, k],
                efficiency[k].item(),
                idle[k].item(),
            )
            block.dc_lines.add(-p_mw[t, start[k]] == standing + f - gain * b)
            block.dc_lines.add(-p_mw[t, end[k]] == standing + b - gain * f)
        for variable in (*backward[:, direction > 0].flat, *forward[:, direction < 0].flat):
            variable.fix(0.0)
        if not (two_way := direction == 0).any():
            return

        self._names, self._notes, self._note = names[two_way], builder.declared.notes, ""
        #: Forward, then backward; by step and two-way line.
        self._sent = np.vstack([forward[:, two_way], backward[:, two_way]])
        most = [-lines.min_p_mw - idle, (lines.max_p_mw + idle) / efficiency]
        self._most = np.repeat(np.array(most)[:, two_way], len(forward), axis=0)
        self._allowed = np.vstack(
            [builder.parameters(block, n, self._names) for n in ("most_mw", "most_back_mw")]
        )
        for variable, allowed in zip(self._sent.flat, self._allowed.flat, strict=True):
            variable.bounds = 0, allowed
        builder.on_forecast(self._release)
        builder.after_solve(self._hold_directions)

    def _release(self, _: object) -> None:
        """Allow both directions again, for a new forecast."""
        write(self._allowed, self._most)
        if self._note in self._notes:
            self._notes.remove(self._note)

    def _hold_directions(self) -> bool:
        """Hold each line that sends both ways in a step to its net direction there."""
        forward, backward = np.split(read(self._sent), 2)
        free = np.minimum(*np.split(read(self._allowed), 2)) > 0
        wasting = free & (np.minimum(forward, backward) > _ROUNDING_MW)
        if not wasting.any():
            return False
        barred = np.vstack([wasting & (forward < backward), wasting & (forward >= backward)])
        write(self._allowed[barred], np.zeros(barred.sum()))
        if self._note in self._notes:
            self._notes.remove(self._note)
        self._note = (
            f"Where power is worth nothing, dcline {listed(self._names[(wasting | ~free).any(0)])} "
            "was held to one direction. The other may be cheaper; to choose needs integers."
        )
        self._notes.append(self._note)
        return True
