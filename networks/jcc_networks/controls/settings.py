"""Give a net or feeder other controls."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jcc_networks.controls.control_set import FROZEN_KEY
from jcc_networks.controls.inverter_control import COLUMN, InverterControl
from jcc_networks.feeder import Feeder
from jcc_networks.inputs import find_rows, listed, optional_column
from jcc_networks.readers.sources import fresh_copy


def set_inverter_control(net: Any, control: InverterControl | None, sgens: Any = None) -> Any:
    """A copy of a net or feeder in which some sgens have this local control, in place of any other.

    Parameters
    ----------
    net : pandapowerNet or Feeder
        It is left unchanged.
    control : InverterControl or None
        With None, the sgens follow their set points.
    sgens : indices or names, optional
        None is all. On a feeder, the name of a whole system stands for its phases.

    Examples
    --------
    >>> from jcc_networks import Grid, InverterControl, ieee37
    >>> net = set_inverter_control(ieee37(), InverterControl(power_factor=-0.98))
    >>> print(Grid(net).delivered_q_mvar[0].round(4))
    -0.0386
    """
    if control is not None and not isinstance(control, InverterControl):
        raise TypeError(
            "control must be an InverterControl, such as InverterControl.standard('ieee1547'), or "
            f"None; got {control!r}."
        )
    result, on_feeder = fresh_copy(net), isinstance(net, Feeder)
    table = result.sgen
    rows = np.arange(len(table))
    if sgens is not None:
        rows = find_rows(table["name"], sgens, "sgen", table["inverter"] if on_feeder else None)
    unrated = rows[~(optional_column(table, "sn_mva")[rows] > 0)]
    if control is not None and control.needs_rating and len(unrated):
        raise ValueError(
            f"sgen {listed(table.index[unrated])} has no rating, which this control needs. "
            "Set sn_mva above 0."
        )
    entries = np.array(table.get(COLUMN, [None] * len(table)), dtype=object)
    if on_feeder:
        entries[rows] = control
    else:
        from jcc_networks.readers.pandapower_controls import release_sgens

        if control is not None and control.monitored:
            raise ValueError("monitored names the nodes of a feeder; leave it out on a net.")
        release_sgens(result, table.index[rows])
        entries[rows] = control and control.to_json()
    table[COLUMN] = pd.Series(entries, table.index, object)
    return result


def freeze_controls(net: Any) -> Any:
    """A copy of a net or feeder whose controls do not act. Results on it say so.

    Taps and capacitors stay at their present positions, and inverters follow ``p_mw`` and
    ``q_mvar``. Generators still stop at their reactive limits.
    """
    result = fresh_copy(net)
    if isinstance(result, Feeder):
        result.frozen = True
    else:
        result[FROZEN_KEY] = True
    return result
