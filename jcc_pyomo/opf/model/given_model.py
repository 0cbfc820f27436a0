"""A user's linear model of the voltages, in place of the tangent."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jcc_networks import LinearModel
from jcc_pyomo.opf.model import inputs


class GivenModel:
    """Overwrites the voltages among the watched quantities with those of a `LinearModel`."""

    def __init__(self, model: Any, grid: Any, columns: np.ndarray, labels: list[Any]) -> None:
        if not isinstance(model, LinearModel):
            raise TypeError(
                "voltage_model must come from jcc_networks.linearize or fit_linear_model, got "
                f"{type(model).__name__}."
            )
        if missing := [label for label in labels if label not in model.R.index]:
            raise ValueError(
                f"voltage_model has no row for the limited buses {inputs.listed(missing)}."
            )
        self._model, self._columns, self._labels = model, columns, labels
        tables = [grid.sgens, grid.loads, grid.storages]
        devices = pd.concat([rows for rows in tables if len(rows)]).sort_values("device")
        self._sign = np.asarray(grid.equations.device_map.sum(axis=0)).ravel()[: len(devices)]
        self._place = model.R.columns.get_indexer(_ports(grid, devices))
        on_slack = grid.nodes["slack"].reindex(devices["node"], fill_value=False).to_numpy(bool)
        self._sign[on_slack & (self._place < 0)] = 0
        if (lacking := (self._place < 0) & (self._sign != 0)).any():
            raise ValueError(
                "voltage_model needs a column wherever a device is in service, but has none for "
                f"{inputs.listed(devices['node'][lacking].unique().tolist())}."
            )

    def overwrite_values(self, values: np.ndarray, grid: Any) -> None:
        """Given the AC values at a grid's state."""
        values[self._columns] += self._model.error(grid)[self._labels].to_numpy()

    def overwrite_slopes(self, slopes: np.ndarray, devices: np.ndarray, power: str) -> None:
        """Given the sensitivities to "p" or "q" of these devices."""
        matrix = (self._model.R if power == "p" else self._model.B).loc[self._labels].to_numpy()
        slopes[self._columns] = matrix[:, self._place[devices]] * self._sign[devices]


def _ports(grid: Any, devices: pd.DataFrame) -> list[Any]:
    """Each device's column in a linear model: its bus or node, or the two nodes it lies between."""
    labels = devices["node"].tolist()
    if grid.three_phase:
        equations = grid.equations
        ends = sparse.csc_array(equations.incidence.T @ equations.device_map)
        phase = dict(zip(grid.nodes["position"], grid.nodes["phase"], strict=True))
        for device in np.flatnonzero(np.diff(ends.indptr) == 2):
            low, high = sorted(phase[n] for n in ends[:, [device]].indices)
            first, second = (3, 1) if (low, high) == (1, 3) else (low, high)
            labels[device] = f"{devices['bus'].iloc[device]}.{first}.{second}"
    return labels
