"""The local control of OpenDSS's PVSystem, from its own settings and from InvControl."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from jcc_networks.controls.inverter_control import Curve, InverterControl
from jcc_networks.inputs import listed
from jcc_networks.readers.dss_fields import WAY_OUT, Settings
from jcc_networks.readers.dss_properties import OFF, ActiveElement, as_complex, enabled

#: Models of a Generator.
HOLDS_VOLTAGE, LIMITS_CURRENT = 3, 7

_CURVES = {
    "voltvar": ["vvc_curve1"],
    "voltwatt": ["voltwatt_curve"],
    "vv_vw": ["vvc_curve1", "voltwatt_curve"],
}
# OpenDSS continues a curve's outer pieces; this is as far as any voltage or power goes, in pu.
_CURVE_RANGE = (0.0, 2.0)
_JUMP_PU = 1e-6  # the width of the ramp that stands for a jump
# A held voltage is a volt-var curve this steep: well within the agreement asked of a feeder.
_HELD_WITHIN_PU = 2e-5


def read_inv_controls(active: ActiveElement) -> dict[str, dict[str, Any]]:
    """The settings of the enabled InvControls, by the full name of each PVSystem."""
    engine = active.engine
    found: dict[str, dict[str, Any]] = {}
    for full_name in enabled(engine, "invcontrol"):
        active.select(full_name)
        mode = active.text("combimode") or active.text("mode")
        members = [name for name in active.words("derlist") if "." in name]
        odd = [f"control of {name}" for name in members if not name.startswith("pvsystem.")]
        odd += [f"a second control of {name}" for name in members if name in found]
        odd += [] if mode in _CURVES else [f"mode {mode}"]
        if odd:
            active.refuse(f"{' and '.join(odd)} is not modelled; {WAY_OUT}")
            continue
        settings = {
            key: active.text(key) for key in ("refreactivepower", "voltwattyaxis", "monvoltagecalc")
        }
        places = zip(active.words("monbus"), active.words("monbusesvbase"), strict=False)
        monitored = [_sensor(engine, place, float(volts)) for place, volts in places]
        curves = {key: active.text(key) for key in _CURVES[mode]}
        own = {"name": active.engine.CktElement.Name(), "monitored": monitored, **settings}
        own |= {key: xy_curve(engine, name) for key, name in curves.items()}
        found |= dict.fromkeys(members, own)
    return found


def connect_across(active: ActiveElement, given: Settings) -> list[str]:
    """Mend how the engine treats a one-phase source between two live nodes, and say so.

    Its InvControl takes one node's voltage to ground for that across it, such as 120 V of 240 V.
    And in delta, it has a third of its power wherever it turns into an impedance.
    The engine must have a solution, so that each device has its nodes and their voltages.
    """
    engine, in_delta, remeasured = active.engine, [], []
    for name in (n for kind in ("generator", "pvsystem", "storage") for n in enabled(engine, kind)):
        active.select(name)
        if engine.CktElement.NumPhases() == 1 and active.text("conn") == "delta":
            first, second = engine.CktElement.NodeOrder()
            bus = active.text("bus1").partition(".")[0]
            active.edit({"conn": "wye", "bus1": f'"{bus}.{first}.{second}"'})
            in_delta.append(name)
    for control in enabled(engine, "invcontrol"):
        active.select(control)
        members, settings = active.words("derlist"), given.of(control)
        split = [name for name in members if "MonBus" not in settings and _is_split(active, name)]
        for name in split:
            active.select(name)
            nodes, volts = active.nodes(), 1e3 * active.number("kv")
            bus = str(nodes[0]).partition(".")[0]
            place = ".".join([bus, *(str(_nodes_of(engine, bus).index(n) + 1) for n in nodes)])
            engine.Text.Command(f'new "{control}/{name.partition(".")[2]}" DERList=["{name}"]')
            own = {key: value for key, value in settings.items() if not key.endswith("List")}
            active.edit(own | {"MonBus": f'["{place}"]', "MonBusesVBase": f"[{volts}]"})
        if split:
            others = " ".join(f'"{name}"' for name in members if name not in split)
            active.select(control)
            active.edit({"DERList": f"[{others}]"} if others else {"Enabled": "no"})
        remeasured += split
    notes = {
        "{}: the power outside VMinpu and VMaxpu, and that of Model=2, is as in wye. OpenDSS gives "
        "one phase with Conn=delta a third of it.": in_delta,
        "{}: the InvControl follows the voltage across the inverter. Without MonBus, OpenDSS takes "
        "that from one end to ground, and so gives other powers.": remeasured,
    }
    return [note.format(listed(names, 3)) for note, names in notes.items() if names]


def _is_split(active: ActiveElement, name: str) -> bool:
    """Whether a device has one phase, whose second end is neither ground nor a neutral."""
    active.select(name)
    element = active.engine.CktElement
    if not element.Enabled() or element.NumPhases() > 1:
        return False
    first, second = np.abs(as_complex(element.Voltages()))
    return bool(second > first / 2 > 0)


def _nodes_of(engine: Any, bus: str) -> list[str | None]:
    """In the order in which the script first names them."""
    return [node for node in engine.Circuit.AllNodeNames() if node.startswith(f"{bus}.")]


def _sensor(engine: Any, place: str, volts: float) -> tuple[str | None, str | None, float]:
    """An entry of MonBus. OpenDSS takes its numbers for places in the order of the bus's nodes."""
    bus, *numbers = place.split(".")
    nodes = dict(enumerate(_nodes_of(engine, bus), start=1))
    plus, minus = numbers if len(numbers) == 2 else ([*numbers, "1"][0], "0")
    return nodes.get(int(plus)), nodes.get(int(minus)), volts


def requested_kvar(active: ActiveElement) -> float:
    """The active PVSystem's fixed kvar, or 0 at a fixed power factor.

    OpenDSS tells only what is delivered. In the dark, and with nothing to cut it, that is the same.
    """
    dark = dict.fromkeys(["irradiance", "%cutout", "%pminnovars", "%pminkvarmax"], "0")
    dark |= dict.fromkeys(["varfollowinverter", "pfpriority"], "no")
    with active.edited(dark):
        return active.number("kvar")


def held_kw(active: ActiveElement) -> float:
    """The limit that volt-watt left on the active PVSystem when the controls were turned off."""
    with active.edited({"irradiance": "1.1", "wattpriority": "yes", "pfpriority": "no"}):
        kw = active.engine.PVsystems.kW()
        return np.inf if np.isclose(kw, min(offered_kw(active), active.number("kva"))) else kw


def offered_kw(active: ActiveElement) -> float:
    """What the active PVSystem would deliver without any limit."""
    element = active.engine.CktElement
    state = dict(zip(element.AllVariableNames(), element.AllVariableValues(), strict=True))
    if not active.engine.PVsystems.kW() and state["PanelkW"] < _cut_in_kw(active):
        return 0.0
    return state["PanelkW"] * state["Efficiency"]


def pv_control(
    active: ActiveElement, inv_control: dict[str, Any] | None, by_factor: bool
) -> InverterControl:
    """The control of the active PVSystem, which may keep its PF, not its kvar."""
    kva, pmpp = active.number("kva"), active.number("pmpp")
    giving, absorbing = active.number("kvarmax") / kva, active.number("kvarmaxabs") / kva
    held = held_kw(active) if active.engine.Solution.ControlMode() == OFF else np.inf
    priority = "watt" if active.flag("wattpriority") else "var"
    settings: dict[str, Any] = {
        "priority": "power_factor" if active.flag("pfpriority") else priority,
        "max_p_pu": min(pmpp * active.number("%pmpp") / 100, held) / kva,
        "min_q_pu": -absorbing,
        "max_q_pu": giving,
    }
    no_vars = active.number("%pminnovars")
    thresholds = [no_vars * pmpp / 100 / kva] if no_vars > 0 else []
    thresholds += [active.number("%cutout") / 100] if active.flag("varfollowinverter") else []
    settings["vars_from_p_pu"] = max(thresholds, default=-np.inf)
    if inv_control is not None:
        settings |= _curves(active, inv_control, giving, absorbing)
    if by_factor and "volt_var" not in settings and abs(factor := active.number("pf")) < 1:
        settings["power_factor"] = factor
        if settings["priority"] == "power_factor":  # P is cut to keep it at the limit on vars too
            most_p = (giving if factor > 0 else absorbing) / np.tan(np.arccos(abs(factor)))
            settings["max_p_pu"] = min(settings["max_p_pu"], most_p)
    if "volt_watt" in settings and not active.flag("wattpriority"):
        # InvControl lowers P to the rating, and only a fixed PF takes Q down with it. But where its
        # curve is above %Pmpp, it leaves that to the inverter.
        lowering = "power_factor" if "power_factor" in settings else "var"
        if not _passes(settings["volt_watt"], settings["max_p_pu"]):
            settings["priority"] = lowering
    jump = _jump(settings.get("power_factor"), giving, absorbing)
    if jump and jump[1][0] < settings["max_p_pu"] and settings["priority"] != "power_factor":
        settings |= {"power_factor": None, "watt_var": jump}
    return InverterControl(**settings)


def _jump(factor: float | None, giving: float, absorbing: float) -> Curve | None:
    """Q by P at a fixed PF, if it jumps: OpenDSS goes to its limit once Q passes either one."""
    if not factor:
        return None
    own, other = (giving, absorbing) if factor > 0 else (absorbing, giving)
    p, sign = other / np.tan(np.arccos(abs(factor))), np.sign(factor)
    curve = [(0.0, 0.0), (p, sign * other), (p + _JUMP_PU, sign * own)]
    return curve if other < own else None


def pv_departures(active: ActiveElement, control: InverterControl, kvar: float) -> Iterator[str]:
    """Where OpenDSS does with the active PVSystem what no real inverter does."""
    kva = active.number("kva")
    factor = control.power_factor
    jump = control.watt_var or _jump(factor, control.max_q_pu, -control.min_q_pu)
    if jump and jump[1][0] < control.max_p_pu:
        here = "and so does the feeder" if control.watt_var else "unlike the feeder"
        yield (
            "at a fixed PF, OpenDSS jumps to the larger of kvarMax and kvarMaxAbs once the smaller "
            f"is passed, {here}. Make them equal"
        )
    if (
        not factor
        and active.flag("pfpriority")
        and (control.volt_var or np.isclose(kvar / kva, [control.min_q_pu, control.max_q_pu]).any())
    ):
        yield (
            "PFPriority acts only at the rating, on the vars that are asked for. OpenDSS also "
            "cuts the active power at the limit on vars"
        )
    if control.volt_watt and not active.flag("wattpriority"):
        disagree = bool(factor) != active.flag("pfpriority")  # InvControl and the inverter
        most_p = abs(factor) if factor else np.sqrt(max(1 - (kvar / kva) ** 2, 0))
        above = control.watt_reference == "available" or _passes(
            control.volt_watt, control.max_p_pu
        )
        if disagree and above and control.max_p_pu > most_p:
            yield (
                "one priority holds at the rating. With this VoltWattYAxis, OpenDSS keeps the PF "
                "at some voltages and the vars at others; WattPriority settles it"
            )


def _passes(curve: Curve, most: float) -> bool:
    top = max(y for _, y in curve)
    return top > most and not np.isclose(top, most)


def generator_control(kw: float, kvar: float, power_factor: float) -> InverterControl | None:
    """A Generator keeps its power factor when its power changes, and has no limit."""
    if kw:
        power_factor = np.copysign(abs(kw) / np.hypot(kw, kvar), kw * kvar)
    elif kvar:
        return None
    fixed = 0 < abs(power_factor) < 1
    return InverterControl(power_factor=power_factor, priority=None) if fixed else None


def voltage_control(active: ActiveElement) -> InverterControl | None:
    """The active Generator holds its mean voltage until it reaches a reactive limit."""
    target, kva = active.number("vpu"), active.number("kva")
    if not kva > 0:
        active.refuse("a generator that holds its voltage needs a rating; set its kVA")
        return None
    giving, absorbing = active.number("maxkvar") / kva, active.number("minkvar") / kva
    curve = [(target - _HELD_WITHIN_PU, giving), (target + _HELD_WITHIN_PU, absorbing)]
    return InverterControl(volt_var=curve, priority=None)


def _cut_in_kw(active: ActiveElement) -> float:
    return max(active.number("%cutin"), active.number("%cutout")) * active.number("kva") / 100


def _curves(
    active: ActiveElement, control: dict[str, Any], giving: float, absorbing: float
) -> dict[str, Any]:
    """An InvControl's settings in pu of the active PVSystem's rating."""
    kva, pmpp = active.number("kva"), active.number("pmpp")
    settings: dict[str, Any] = {"monitored": _monitored(active, control)}
    if (curve := control.get("vvc_curve1")) is not None:
        if control["refreactivepower"] == "varaval":
            settings |= {"volt_var": curve, "var_reference": "available"}
        else:
            settings["volt_var"] = _scaled(curve, giving, absorbing)
    if (curve := control.get("voltwatt_curve")) is not None:
        axis = control["voltwattyaxis"]
        base = {"pmpppu": pmpp, "pctpmpppu": pmpp * active.number("%pmpp") / 100}.get(axis, kva)
        settings["volt_watt"] = curve * [1, base / kva]
        settings["watt_reference"] = "available" if axis == "pavailablepu" else "rating"
    return settings


def _monitored(active: ActiveElement, control: dict[str, Any]) -> list[Any]:
    """OpenDSS measures each phase to ground, even in delta or with a neutral."""
    phases = active.engine.CktElement.NumPhases()
    volts = 1e3 * active.number("kv") / (np.sqrt(3) if phases > 1 else 1)
    sensors = control["monitored"] or [(node, None, volts) for node in active.nodes()[:phases]]
    if len(sensors) > 1 and control["monvoltagecalc"] != "avg":
        reason = f"MonVoltageCalc={control['monvoltagecalc']} is not modelled; {WAY_OUT}"
        active.refuse(reason, control["name"])
    return sensors


def xy_curve(engine: Any, name: str) -> np.ndarray:
    curves = engine.XYCurves
    curves.Name(name)
    points = np.column_stack([curves.XArray(), curves.YArray()])
    if len(points) < 2:
        return points
    ends = []
    for x, (near, next_) in zip(_CURVE_RANGE, (points[:2], points[:-3:-1]), strict=True):
        beyond = (x - near[0]) * (near[0] - next_[0]) > 0 and near[1] != next_[1]
        slope = (near[1] - next_[1]) / (near[0] - next_[0]) if beyond else 0.0
        ends.append(np.array([[x, near[1] + slope * (x - near[0])]])[: int(beyond)])
    return np.vstack([ends[0], points, ends[1]])


def _scaled(curve: np.ndarray, giving: float, absorbing: float) -> np.ndarray:
    """With one factor above zero and another below, and so a corner at each crossing."""
    (x, y), (dx, dy) = curve.T, np.diff(curve, axis=0).T
    crossing = y[:-1] * y[1:] < 0
    points = np.union1d(x, x[:-1][crossing] - y[:-1][crossing] * dx[crossing] / dy[crossing])
    values = np.interp(points, x, y)
    return np.column_stack([points, values * np.where(values > 0, giving, absorbing)])
