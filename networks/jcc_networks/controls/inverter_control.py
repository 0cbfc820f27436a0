"""The settings of an inverter's local control, and those of the grid codes."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

Curve = Sequence[Sequence[float]]

#: The column of an sgen table that holds each row's control.
COLUMN = "inverter_control"

_STANDARDS: dict[str, dict[str, Any]] = {
    "ieee1547": {
        "volt_var": [(0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)],
        "volt_watt": [(1.06, 1.0), (1.10, 0.2)],
    },
    "as4777": {
        "volt_var": [(207 / 230, 0.44), (220 / 230, 0.0), (240 / 230, 0.0), (258 / 230, -0.6)],
        "volt_watt": [(253 / 230, 1.0), (260 / 230, 0.2)],
        "nominal_v": 230.0,
    },
    # A power factor of 0.9 at the rated apparent power: 0.484 of the rated active power.
    "vde4105": {"volt_var": [(0.93, 0.436), (0.97, 0.0), (1.03, 0.0), (1.07, -0.436)]},
}
# IEEE 1547 asks for no reactive power below this share of the rating, and no code does at night.
_DARK_PU = 0.05
_CHOICES = {
    "var_reference": ("rating", "available"),
    "watt_reference": ("rating", "available"),
    "priority": ("var", "watt", "power_factor", None),
}
# A curve's voltages lie below this, so that one given in volts is caught.
_HIGHEST_PU = 3.0


@dataclass(frozen=True, kw_only=True)
class InverterControl:
    """How an inverter sets its own power. `set_inverter_control` puts it on sgens.

    The sgen's ``p_mw`` is the power on offer, which volt-watt and the rating may lower. With
    `power_factor`, `volt_var` or `watt_var`, the sgen's ``q_mvar`` has no effect. Powers are in
    pu of ``sn_mva``, and positive when injected. Curves are flat beyond their ends.

    Parameters
    ----------
    power_factor : float, optional
        Negative absorbs reactive power.
    volt_var, volt_watt : sequence of (voltage in pu, power), optional
        The reactive power, and the most active power. The voltage is the mean over the phases.
    watt_var : sequence of (active power, reactive power), optional
        The reactive power as a curve of the active power.
    var_reference : {"rating", "available"}
        "available" scales `volt_var` by ``sqrt(sn_mva**2 - p**2)``.
    watt_reference : {"rating", "available"}
        "available" scales `volt_watt` by the power on offer.
    priority : {"var", "watt", "power_factor", None}
        What is kept at the limit on apparent power. None is no limit.
    nominal_v : float, optional
        The volts across a phase that are 1 pu on the curves; by default the sgen's own.
    max_s_pu, max_p_pu, min_q_pu, max_q_pu : float
        Limits on the apparent, active and reactive power.
    vars_from_p_pu : float
        With less active power on offer, there is no reactive power.
    monitored : sequence of (node, node or None, volts at 1 pu), optional
        On a feeder, the voltages to take the mean of, in place of those across the sgen.

    Examples
    --------
    >>> InverterControl(power_factor=-0.95)
    InverterControl(power_factor=-0.95)
    >>> InverterControl.standard("ieee1547").volt_var
    ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44))
    """

    power_factor: float | None = None
    volt_var: Curve | None = None
    volt_watt: Curve | None = None
    watt_var: Curve | None = None
    var_reference: Literal["rating", "available"] = "rating"
    watt_reference: Literal["rating", "available"] = "rating"
    priority: Literal["var", "watt", "power_factor"] | None = "var"
    nominal_v: float | None = None
    max_s_pu: float = 1.0
    max_p_pu: float = np.inf
    min_q_pu: float = -np.inf
    max_q_pu: float = np.inf
    vars_from_p_pu: float = -np.inf
    monitored: Sequence[tuple[str, str | None, float]] = ()

    def __post_init__(self) -> None:
        for name in ("volt_var", "volt_watt", "watt_var"):
            if (points := getattr(self, name)) is not None:
                object.__setattr__(self, name, _checked_curve(name, points))
        object.__setattr__(self, "monitored", tuple(map(tuple, self.monitored)))
        for name, allowed in _CHOICES.items():
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {allowed}; got {getattr(self, name)!r}.")
        self._check_numbers()
        if len(modes := self._var_modes()) > 1:
            raise ValueError(f"{' and '.join(modes)} each set the reactive power: give only one.")

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._changed().items())
        return f"InverterControl({settings})"

    @classmethod
    def standard(cls, name: str, *, volt_watt: bool = False, **settings: Any) -> InverterControl:
        """The default volt-var curve of a grid code, and its volt-watt curve if asked for.

        It gives no reactive power below 5% of its rating, unless ``vars_from_p_pu=0``.

        Parameters
        ----------
        name : {"ieee1547", "as4777", "vde4105"}
            IEEE 1547-2018 category B, AS/NZS 4777.2 region A, or VDE-AR-N 4105.
        volt_watt : bool
            Add the volt-watt curve.
        **settings
            Fields to replace.
        """
        if name not in _STANDARDS:
            raise ValueError(f"name must be one of {tuple(_STANDARDS)}; got {name!r}.")
        if not isinstance(volt_watt, bool | np.bool_):
            raise TypeError(
                f"volt_watt must be True or False; got {volt_watt!r}. "
                "For a curve of your own, use InverterControl(volt_var=..., volt_watt=...)."
            )
        fields: dict[str, Any] = _STANDARDS[name] | {"vars_from_p_pu": _DARK_PU}
        if not volt_watt:
            fields.pop("volt_watt", None)
        elif "volt_watt" not in fields:
            raise ValueError(f"{name} has no volt-watt curve: leave volt_watt out.")
        return cls(**(fields | settings))

    @property
    def sets_q(self) -> bool:
        """Whether the control takes the place of the set point for reactive power."""
        return bool(self._var_modes())

    @property
    def needs_rating(self) -> bool:
        """Whether any setting is in pu of ``sn_mva``."""
        return self.priority is not None or bool(
            self._changed().keys() - {"power_factor", "priority", "nominal_v", "monitored"}
        )

    def to_json(self) -> str:
        """The settings as text, which a pandapower net keeps through its files."""
        return json.dumps(self._changed())

    def _changed(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)
        return {f.name: getattr(self, f.name) for f in fields if getattr(self, f.name) != f.default}

    def _var_modes(self) -> list[str]:
        modes = ("power_factor", "volt_var", "watt_var")
        return [name for name in modes if getattr(self, name) is not None]

    def _check_numbers(self) -> None:
        rules = {
            "power_factor": (lambda x: 0 < abs(x) <= 1, "from -1 to 1, but not 0"),
            "nominal_v": (lambda x: 0 < x < np.inf, "above 0"),
            "max_s_pu": (lambda x: x > 0, "above 0"),
            "max_p_pu": (lambda x: x >= 0, "of at least 0"),
            "max_q_pu": (lambda x: x > -np.inf, "in pu"),
            "min_q_pu": (lambda x: x <= self.max_q_pu, "of at most max_q_pu"),
            "vars_from_p_pu": (lambda x: x < np.inf, "in pu"),
        }
        for name, (holds, allowed) in rules.items():
            value = getattr(self, name)
            if value is None and name in ("power_factor", "nominal_v"):
                continue
            if isinstance(value, bool) or not isinstance(value, Real) or not holds(value):
                raise ValueError(f"{name} must be a number {allowed}; got {value!r}.")
            object.__setattr__(self, name, float(value))


def stored_control(entry: Any) -> InverterControl | None:
    """The control that a cell of an sgen table holds, as an object or as text."""
    if isinstance(entry, InverterControl):
        return entry
    if not isinstance(entry, str) or not entry:
        return None
    try:
        return InverterControl(**json.loads(entry))
    except (TypeError, json.JSONDecodeError):
        raise ValueError(
            f"The column {COLUMN} holds {entry!r}, which is no control. "
            "Fill it with set_inverter_control."
        ) from None


def _checked_curve(name: str, points: Any) -> tuple[tuple[float, float], ...]:
    try:
        curve = np.array(points, dtype=float)
    except (TypeError, ValueError):
        curve = np.zeros(0)
    if curve.ndim != 2 or curve.shape[1] != 2 or not len(curve) or not np.isfinite(curve).all():
        raise ValueError(f"{name} must be a list of (x, y) pairs of numbers; got {points!r}.")
    rise = np.diff(curve, axis=0)
    if ((rise[:, 0] < 0) | ((rise[:, 0] == 0) & (rise[:, 1] != 0))).any():
        raise ValueError(f"The first numbers of {name}'s pairs must rise; got {points!r}.")
    if name != "watt_var" and curve[0, 0] > _HIGHEST_PU:
        raise ValueError(
            f"{name} takes voltages in pu; got {points!r}. "
            "Divide volts by the nominal voltage, and give that as nominal_v."
        )
    return tuple((x, y) for x, y in curve.tolist())
