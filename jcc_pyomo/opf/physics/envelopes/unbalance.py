"""The voltage unbalance that envelopes allow where it is not limited."""

from __future__ import annotations

import numpy as np

from jcc_networks import Grid
from jcc_networks.quantities import Unbalance
from jcc_pyomo.opf.physics.envelopes.corners import corners_of

#: The limit of EN 50160.
_USUAL_PERCENT = 2


def unbalance_note(grid: Grid, devices: np.ndarray, limits: np.ndarray) -> str:
    """A sentence if some use of the limits passes the usual unbalance on this feeder.

    For each direction of the negative sequence, slopes give the worst bus and its corner, and a
    power flow gives the unbalance there.
    """
    if not len(quantity := grid.unbalance()):
        return ""
    slopes = grid.phasor_sensitivity(quantity, devices).real
    uses = corners_of(slopes > 0, limits)
    linear = grid.phasor(quantity).real + (slopes * (uses - grid.p_mw[devices])).sum(axis=1)
    sectors = Unbalance.SECTORS
    worst = sectors * linear.reshape(-1, sectors).argmax(axis=0) + np.arange(sectors)
    percent = np.nan_to_num(grid.flows(quantity, devices, uses[worst])[0]).max(axis=0)
    if percent.max() <= _USUAL_PERCENT:
        return ""
    bus, _ = quantity.labels[percent.argmax()]
    return (
        f"Voltage unbalance is not limited. With all else at its mean, the worst use takes it to "
        f"{percent.max():.2f}% at bus {bus}, against the usual "
        f"{_USUAL_PERCENT}%: set max_unbalance_percent."
    )
