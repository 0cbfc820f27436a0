"""The power that locally controlled inverters deliver, for all of them and many draws at once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from jcc_networks.controls.inverter_control import Curve, InverterControl
from jcc_networks.inputs import listed, optional_column, refuse
from jcc_networks.kernel.inverter_curves import (
    DIFFERENCE_PU,
    PRIORITIES,
    SETTINGS,
    InverterTable,
    outputs,
)
from jcc_networks.kernel.lanes import padded
from jcc_networks.quantities import Magnitudes

# The vars that are left beside the active power have no finite slope at the rating. Within this
# share of it, a secant over that share stands in for the slope.
_NEAR_RATING = 0.02
# `nominal_v` may differ from the sgen's own voltage as 230 V does from 277 V, but no more.
_NOMINAL_RATIO = 1.25


class Curves:
    """A piecewise linear function for each row, as a constant and a sum of clipped ramps."""

    def __init__(self, curves: Sequence[Curve | None], missing: float) -> None:
        ramps = [_ramps(curve) for curve in curves]
        table = np.zeros((max(map(len, ramps)), 3, len(curves), 1))
        for row, own in enumerate(ramps):
            table[: len(own), :, row, 0] = own
        self._ramps = table
        self._first = np.array([[missing if curve is None else curve[0][1]] for curve in curves])
        self.steepest = np.abs(table[:, 2, :, 0]).max(axis=0, initial=0.0)

    def write(self, constants: np.ndarray, ramps: np.ndarray) -> None:
        """Enter them in arrays of the shapes (rows,) and (rows, at least as many ramps, 3)."""
        constants[:] = self._first[:, 0]
        ramps[:, : len(self)] = self._ramps[..., 0].transpose(2, 0, 1)

    def __len__(self) -> int:
        """The most ramps that a row has."""
        return len(self._ramps)


class Inverters:
    """The sgens in service that have an `InverterControl`. Arrays are (inverters, draws).

    Parameters
    ----------
    sgens : DataFrame
        Their rows of the circuit's table.
    controls : sequence of InverterControl
    sensors : sparse (sensors, nodes)
        Gives the voltages that are measured, in pu of each curve's nominal voltage.
    mean : sparse (inverters, sensors)
        The weight of each magnitude in the voltage that an inverter follows.
    """

    def __init__(
        self,
        sgens: pd.DataFrame,
        controls: Sequence[InverterControl],
        sensors: sparse.csr_array,
        mean: sparse.csr_array,
    ) -> None:
        def setting(name: str) -> np.ndarray:
            return np.array([[getattr(control, name)] for control in controls])

        rating = sgens["sn_mva"].to_numpy(float)[:, None]
        if (unrated := setting("needs_rating") & ~(rating > 0)).any():
            names = listed(sgens.index[unrated[:, 0]])
            refuse([f"sgen {names}: its control needs a rating; set sn_mva above 0"])
        self.devices = sgens["device"].to_numpy()
        self.sensors, self.mean = Magnitudes(list(range(sensors.shape[0])), sensors), mean
        self.sets_q = setting("sets_q")
        self._rating = rating = np.where(rating > 0, rating, 1.0)
        factor = np.array([[control.power_factor or 1.0] for control in controls])
        self._q_per_p = np.sign(factor) * np.sqrt(1 / factor**2 - 1)
        self._volt_var = Curves([control.volt_var for control in controls], 0.0)
        self._volt_watt = Curves([control.volt_watt for control in controls], np.inf)
        self._watt_var = Curves([control.watt_var for control in controls], 0.0)
        self._of_spare_vars = setting("var_reference") == "available"
        self._of_offer = (setting("watt_reference") == "available") & np.array(
            [[control.volt_watt is not None] for control in controls]
        )
        self._max_p = setting("max_p_pu") * rating
        own_min, own_max = (optional_column(sgens, f"{end}_q_mvar") for end in ("min", "max"))
        self._min_q = np.fmax(setting("min_q_pu") * rating, own_min[:, None])
        self._max_q = np.fmin(setting("max_q_pu") * rating, own_max[:, None])
        self._vars_from_p = setting("vars_from_p_pu") * rating
        self._max_s = setting("max_s_pu") * rating
        priority = np.array([control.priority or "" for control in controls])
        self._by_priority = {
            name: slice(None) if (priority == name).all() else np.flatnonzero(priority == name)
            for name in sorted(set(priority) - {""})
        }

    def __len__(self) -> int:
        return len(self.devices)

    @cached_property
    def steepest(self) -> np.ndarray:
        """About the most MW, and Mvar, by which each responds to 1 pu: (2, inverters)."""
        return np.array([self._volt_watt.steepest, self._volt_var.steepest]) * self._rating.T

    @property
    def follow_voltage(self) -> bool:
        return bool(self.steepest.any())

    def measured(self, parts: np.ndarray) -> np.ndarray:
        """The voltage that each follows, from the sensors' real, then imaginary parts."""
        real, imag = np.split(parts, 2)
        return self.mean @ np.sqrt(real * real + imag * imag)

    def table(self) -> InverterTable:
        """The settings and curves, as the compiled code reads them."""
        settings, curves = (
            np.zeros(len(self), SETTINGS),
            [self._volt_var, self._volt_watt, self._watt_var],
        )
        for name, values in {
            "rating": self._rating,
            "max_p": self._max_p,
            "min_q": self._min_q,
            "max_q": self._max_q,
            "max_s": self._max_s,
            "vars_from_p": self._vars_from_p,
            "q_per_p": self._q_per_p,
            "sets_q": self.sets_q,
            "of_spare_vars": self._of_spare_vars,
            "of_offer": self._of_offer,
        }.items():
            settings[name] = values[:, 0]
        for priority, rows in self._by_priority.items():
            settings["priority"][rows] = PRIORITIES.index(priority)
        constants, ramps = (
            np.zeros((len(self), 3)),
            np.zeros((len(self), 3, max(map(len, curves)), 3)),
        )
        for place, each in enumerate(curves):
            each.write(constants[:, place], ramps[:, place])
        return InverterTable(settings, constants, ramps)

    def output(self, set_points: np.ndarray, voltage: np.ndarray) -> np.ndarray:
        """The P and Q that are delivered, (2, inverters, draws), at set points of that shape."""
        given = padded(np.vstack([*set_points, voltage]))
        result = np.empty((2 * len(self), given.shape[1]))
        outputs(self.table(), given, result)
        return result.reshape(2, len(self), -1)[..., : voltage.shape[1]]

    def voltage_slopes(self, set_points: np.ndarray, voltage: np.ndarray) -> np.ndarray:
        """The derivative of `output` with respect to the voltage."""
        rise = self.output(set_points, voltage + DIFFERENCE_PU) - self.output(set_points, voltage)
        return rise / DIFFERENCE_PU

    def set_point_slopes(self, set_points: np.ndarray, voltage: np.ndarray, to: str) -> np.ndarray:
        """Its derivative with respect to "p" or "q"; at a limit, that towards less power."""
        part, step = "pq".index(to), DIFFERENCE_PU * self._rating
        if to == "p":
            near = np.abs(set_points[0] / self._rating - 1) < _NEAR_RATING
            step = np.where(near & self._of_spare_vars, 2 * _NEAR_RATING * self._rating, step)
            above = set_points[0] - self._vars_from_p  # the vars jump there, so step away from it
            step = np.where((above >= 0) & (above < step), -step, step)
        else:
            step = np.where(set_points[1] < 0, -step, step)
        less = set_points.copy()
        less[part] -= step
        return (self.output(set_points, voltage) - self.output(less, voltage)) / step


def curve_base_volts(control: InverterControl, own_volts: float, sgen: object) -> float:
    """The volts across a phase of an sgen that are 1 pu on its curves."""
    if control.nominal_v is None:
        return own_volts
    if not 1 / _NOMINAL_RATIO < control.nominal_v / own_volts < _NOMINAL_RATIO:
        raise ValueError(
            f"The control of sgen {listed([sgen])} has nominal_v={control.nominal_v:g}, but a "
            f"phase of it has about {own_volts:.0f} V. Give nominal_v=None for curves in pu."
        )
    return control.nominal_v


def _ramps(curve: Curve | None) -> np.ndarray:
    """Start, stop and slope of each piece that is not flat."""
    x, y = np.array(curve or [(0.0, 0.0)]).T
    sloped = np.flatnonzero(np.diff(y))
    return np.column_stack([x[sloped], x[sloped + 1], np.diff(y)[sloped] / np.diff(x)[sloped]])
