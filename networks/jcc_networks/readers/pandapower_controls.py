"""A pandapower net's controllers and reactive limits, as controls that act in every draw."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import control
from pandapower.control.controller import DERController as der
from pandapower.pypower import idx_gen
from scipy import sparse
from scipy.linalg import block_diag

from jcc_networks.circuit import REACTIVE_LIMITS
from jcc_networks.controls.control_set import FROZEN_KEY, ControlSet, ReactiveLimits
from jcc_networks.controls.inverter_control import COLUMN, InverterControl, stored_control
from jcc_networks.controls.inverters import Inverters, curve_base_volts
from jcc_networks.controls.steps import AdmittanceTable, StepControl, StepControls
from jcc_networks.controls.switching import Levels, Rule, VoltageBand, VoltageSetPoint
from jcc_networks.inputs import listed
from jcc_networks.load_flow.equations import Equations, incidence_matrix
from jcc_networks.readers.pandapower_internals import SolvedCase

_TAP_CONTROLS = (control.DiscreteTapControl, control.ContinuousTapControl)
_Q_MODELS = (
    *(type(None), der.QModelQVCurve, der.QModelCosphiPQ, der.QModelCosphiP),
    *(der.QModelCosphiPCurve, der.QModelConstQ, der.QModelCosphiSn),
)
# pandapower gives a generator without limits this many Mvar, or more.
_NO_LIMIT_MVAR = 1e8
# Points on each piece of a cos phi(P) curve; they keep Q within 1e-4 of the rating.
_CURVE_POINTS = 33
_HIGHEST_P_PU = 10.0


def faults(net: pp.pandapowerNet) -> Iterator[str]:
    """The controllers in service that cannot be represented."""
    taken: dict[tuple[str, Any], Any] = {}
    for index, each in () if net.get(FROZEN_KEY) else in_service(net):
        if reason := _refusal(net, each):
            yield f"controller {index}: {reason}; set in_service to False, or use freeze_controls"
            continue
        for element in _elements(each):
            if (other := taken.setdefault(element, index)) != index:
                yield f"controller {other} and {index} both control {element[0]} {element[1]}"


def differences(net: pp.pandapowerNet) -> Iterator[str]:
    """Where the controllers may end elsewhere than in ``runpp(run_control=True)``."""
    acting = {} if net.get(FROZEN_KEY) else dict(_modelled(net))
    steppers = [i for i, each in acting.items() if not isinstance(each, der.DERController)]
    step_levels = [level for i in steppers for level in _levels(net, i)]
    found: dict[str, list[int]] = {}
    for index, each in acting.items():
        if index in steppers:
            reasons = _step_differences(net, each)
        else:
            reasons = _inverter_differences(net, each, _levels(net, index), step_levels)
        for reason in reasons:
            found.setdefault(reason, []).append(index)
    return (f"controller {listed(which)}: {reason}." for reason, which in found.items())


def _step_differences(
    net: pp.pandapowerNet, each: control.basic_controller.Controller
) -> Iterator[str]:
    if not getattr(each, "check_step_bounds", True):
        yield "check_step_bounds=False is not used; the step stays from 0 to max_step"
    if isinstance(each, control.ContinuousTapControl) and any(
        net[table].tap_step_percent[index] < 0 for table, index in _elements(each)
    ):
        yield "with a negative tap_step_percent, pandapower moves the tap away from vm_set_pu"


def _inverter_differences(
    net: pp.pandapowerNet,
    each: der.DERController,
    levels: tuple[float, ...],
    step_levels: list[float],
) -> Iterator[str]:
    follows_voltage = isinstance(each.q_model, der.QModelQVCurve)
    if any(step <= levels[0] or (follows_voltage and step > levels[-1]) for step in step_levels):
        yield (
            "a DERController settles here before and after each move of a tap or shunt, whatever "
            "its level, so they may end elsewhere than in pandapower"
        )
    if net.sgen.reindex(each.element_index, columns=REACTIVE_LIMITS).notna().any(axis=None):
        yield "the sgen's min_q_mvar and max_q_mvar hold here, and not in pandapower"
    constant = isinstance(each.q_model, der.QModelConstQ | der.QModelCosphiSn | None)
    if each.q_prio and not constant and np.isfinite(each.saturate_sn_mva).any():
        yield (
            "at saturate_sn_mva, the power that q_prio leaves in pandapower depends on its "
            "iteration. Here Q follows the available power and the final voltage"
        )


def reset_shunts(net: pp.pandapowerNet) -> None:
    """Switch off the shunts whose controllers start each run from there."""
    for _, each in () if net.get(FROZEN_KEY) else _modelled(net):
        if getattr(each, "reset_at_init", False):
            net.shunt.loc[each.shunt_index, "step"] = 0


def compile_controls(
    case: SolvedCase, devices: dict[str, pd.DataFrame], equations: Equations, enforce_q_lims: bool
) -> tuple[ControlSet | None, sparse.csr_array | None]:
    """The controls, and the matrix from their switched currents to the from ends, then to ends."""
    frozen = bool(case.net.get(FROZEN_KEY))
    steps, switched = _step_controls(case)
    inverters = _inverters(case, devices["sgen"])
    limits = _reactive_limits(case, equations) if enforce_q_lims else ReactiveLimits()
    if not (steps or inverters or limits or frozen):
        return None, None
    controls = ControlSet(steps, None if frozen else inverters, limits, frozen)
    return controls, switched if steps else None


def write_positions(net: pp.pandapowerNet, positions: pd.Series) -> None:
    for _, each in _modelled(net):
        for table, index in _elements(each):
            column = "step" if table == "shunt" else "tap_pos"
            if (name := f"{table} {index}") in positions:
                net[table][column] = net[table][column].astype(float)
                net[table].loc[index, column] = positions[name]


def release_sgens(net: pp.pandapowerNet, sgens: pd.Index) -> None:
    """Take out of service the DERControllers of these sgens."""
    for index, each in in_service(net):
        if isinstance(each, der.DERController) and each.element == "sgen":
            own = pd.Index(each.element_index)
            if own.isin(sgens).all():
                net.controller.loc[index, "in_service"] = False
            elif own.isin(sgens).any():
                raise ValueError(
                    f"controller {index} acts on sgen {listed(own)}. Give all of those a control "
                    "at once, or take the controller out of service."
                )


def in_service(net: pp.pandapowerNet) -> Iterator[tuple[Any, Any]]:
    table = net.controller
    return iter(table["object"][table.in_service.to_numpy(dtype=bool)].items())


def _modelled(net: pp.pandapowerNet) -> Iterator[tuple[Any, Any]]:
    return ((index, each) for index, each in in_service(net) if not _refusal(net, each))


def _levels(net: pp.pandapowerNet, controller: int) -> tuple[float, ...]:
    return tuple(np.unique(net.controller.level[controller]).astype(float).tolist())


def _elements(controller: Any) -> list[tuple[str, Any]]:
    if isinstance(controller, control.DiscreteShuntController):
        return [("shunt", controller.shunt_index)]
    return [(controller.element, i) for i in np.atleast_1d(controller.element_index).tolist()]


def _refusal(net: pp.pandapowerNet, each: Any) -> str:
    """Why a controller is not modelled. A subclass is not, as it may do anything."""
    if type(each) not in (*_TAP_CONTROLS, der.DERController, control.DiscreteShuntController):
        return f"{type(each).__name__} is not modelled"
    table, indices = _elements(each)[0][0], [index for _, index in _elements(each)]
    if missing := [index for index in indices if index not in net[table].index]:
        return f"there is no {table} {listed(missing)}"
    rows = net[table].loc[indices]
    if table == "shunt":
        tabulated = rows.get("step_dependency_table", pd.Series([False])).eq(True).any()
        return "a shunt's table of steps is not modelled" if tabulated else ""
    if type(each) in _TAP_CONTROLS:
        if not (rows.tap_min < rows.tap_max).all() or rows.tap_step_percent.isna().any():
            return f"its {table} needs tap_min, tap_max and tap_step_percent"
        bounded = getattr(each, "check_tap_bounds", True)
        return "" if bounded else "check_tap_bounds=False is not modelled"
    if table != "sgen":
        return f"a DERController of a {table} is not modelled"
    if type(each.q_model) not in _Q_MODELS:
        return f"{type(each.q_model).__name__} is not modelled"
    if each.pqv_area is not None:
        return f"the area {type(each.pqv_area).__name__} is not modelled"
    return "" if (rows.scaling == 1).all() else "its sgens must have a scaling of 1"


def _step_controls(case: SolvedCase) -> tuple[StepControls, sparse.csr_array]:
    net, nodes = case.net, len(case.internal["V"])
    tables, controls, ends = _TapTables(case), [], []
    for index, each in _modelled(net):
        level = _levels(net, index)
        for number, (table, element) in enumerate(_elements(each)):
            row = net[table].loc[element]
            if table == "sgen" or not row.in_service:
                continue
            bus = each.controlled_bus if table == "shunt" else row[f"{each.side}_bus"]
            if (node := case.bus_positions[bus]) >= nodes or node in case.internal["ref"]:
                continue
            if table == "shunt":
                base, rule = row.step, _shunt_rule(each, row, level)
                admittances, places, own_ends = _shunt_table(case, row)
            else:
                base = row.tap_neutral if np.isnan(row.tap_pos) else row.tap_pos
                rule = _tap_rule(net, each, number, row, level)
                admittances, places, own_ends = tables.of(table, element)
            ends.append(own_ends)
            sensor, nothing = incidence_matrix(np.array([node]), None, nodes), (0, nodes)
            conductors = incidence_matrix(np.where(places < nodes, places, -1), None, nodes)
            name = f"{table} {element}"
            controls.append(
                StepControl(
                    name, rule, base, admittances, conductors, sensor, sparse.csr_array(nothing)
                )
            )
    rows = np.concatenate([np.zeros(0, dtype=int), *ends])
    switched = incidence_matrix(rows, None, 2 * len(case.internal["branch"])).T.tocsr()
    return StepControls(controls, nodes), switched


class _TapTables:
    """Asks pandapower for the admittances at each position, for all transformers at once."""

    def __init__(self, case: SolvedCase) -> None:
        self._case = case
        self._known: dict[tuple[str, int], np.ndarray] = {}

    def of(self, table: str, element: Any) -> tuple[AdmittanceTable, np.ndarray, np.ndarray]:
        """The table, and the node and the branch end of each conductor."""
        rows, internal = self._case.net[table], self._case.internal
        own = rows.index.get_loc(element) + len(rows) * np.arange(1 if table == "trafo" else 3)
        live = internal["branch_is"]
        own = own[live[self._case.first_branch(table) + own]]
        branches = (np.cumsum(live) - 1)[self._case.first_branch(table) + own]
        positions = np.arange(rows.tap_min[element], rows.tap_max[element] + 1, dtype=float)
        blocks = [
            block_diag(np.zeros((0, 0)), *self._above_lowest(table, step)[own])
            for step in range(len(positions))
        ]
        nodes = internal["branch"][branches, :2].real.astype(int).ravel()
        ends = (branches[:, None] + [0, len(internal["branch"])]).ravel()
        return AdmittanceTable(positions, np.array(blocks)), nodes, ends

    def _above_lowest(self, table: str, steps: int) -> np.ndarray:
        if (table, steps) not in self._known:
            rows = self._case.net[table]
            low, high = rows.tap_min.to_numpy(float), rows.tap_max.to_numpy(float)
            taps = np.where(low < high, np.minimum(low + steps, high), rows.tap_pos.to_numpy(float))
            self._known[table, steps] = self._case.transformer_admittances(table, taps)
        return self._known[table, steps]


def _tap_rule(net: pp.pandapowerNet, each: Any, number: int, row: pd.Series, level: Levels) -> Rule:
    def own(setting: Any) -> float:
        return float(np.broadcast_to(setting, len(_elements(each)))[number])

    turned = np.cos(np.deg2rad(np.nan_to_num(row.tap_step_degree))) < 0
    flips = [row.tap_side == "hv", each.side == "hv", row.tap_step_percent < 0, turned]
    raising = (-1.0) ** sum(map(bool, flips))
    if isinstance(each, control.DiscreteTapControl):
        return VoltageBand(own(each.vm_lower_pu), own(each.vm_upper_pu), raising, level)
    low = "mv" if each.side == "mv" else "lv"
    buses = net.bus.vn_kv[row.hv_bus] / net.bus.vn_kv[row[f"{low}_bus"]]
    pu_per_tap = abs(row.tap_step_percent) / 100 * row[f"vn_{low}_kv"] / row.vn_hv_kv * buses
    return VoltageSetPoint(own(each.vm_set_pu), own(each.tol), raising / pu_per_tap, level)


def _shunt_rule(each: Any, row: pd.Series, level: Levels) -> Rule:
    band = each.vm_set_pu - each.tol, each.vm_set_pu + each.tol
    return VoltageBand(*band, -np.sign(row.q_mvar) * each.increment, level)


def _shunt_table(
    case: SolvedCase, row: pd.Series
) -> tuple[AdmittanceTable, np.ndarray, np.ndarray]:
    steps = np.arange(row.max_step + 1.0)
    ratio = np.nan_to_num(case.net.bus.vn_kv[row.bus] / row.vn_kv, nan=1.0)
    admittances = steps[:, None, None] * (row.p_mw - 1j * row.q_mvar) * ratio**2
    return (
        AdmittanceTable(steps, admittances),
        np.array([case.bus_positions[row.bus]]),
        np.array([-1]),
    )


def is_inverter_controller(net: pp.pandapowerNet, controller: Any) -> bool:
    return isinstance(controller, der.DERController) and not _refusal(net, controller)


def inverter_controls(net: pp.pandapowerNet) -> dict[Any, InverterControl]:
    """By sgen, from DERControllers and from `set_inverter_control`."""
    found = {index: stored_control(entry) for index, entry in net.sgen.get(COLUMN, {}).items()}
    for _, each in in_service(net):
        if is_inverter_controller(net, each):
            for number, index in enumerate(each.element_index):
                found[index] = _der_control(each, number, net.sgen.sn_mva[index])
    return {index: each for index, each in found.items() if each is not None}


def _inverters(case: SolvedCase, sgens: pd.DataFrame) -> Inverters | None:
    net = case.net
    controls = {i: each for i, each in inverter_controls(net).items() if sgens.in_service[i]}
    if not controls:
        return None
    rows = sgens.loc[list(controls)]
    volts = net.bus.vn_kv[rows.bus].to_numpy(float) * 1e3 / np.sqrt(3)
    bases = np.array(list(map(curve_base_volts, controls.values(), volts, controls)))
    nodes = incidence_matrix(case.bus_positions[rows.bus].to_numpy(), None, len(case.internal["V"]))
    sensors = sparse.diags_array(volts / bases, format="csr") @ nodes
    return Inverters(
        rows, list(controls.values()), sensors, sparse.eye_array(len(rows), format="csr")
    )


def _der_control(each: Any, number: int, sn_mva: float) -> InverterControl:
    def own(setting: Any) -> float:
        return float(np.broadcast_to(setting, len(each.element_index))[number])

    settings: dict[str, Any] = {"priority": None}
    if (limit := own(each.saturate_sn_mva) / sn_mva) > 0:
        settings = {"priority": "var" if each.q_prio else "watt", "max_s_pu": limit}
    match model := each.q_model:
        case der.QModelQVCurve():
            curve = model.qv_curve
            settings["volt_var"] = np.column_stack([curve.vm_points_pu, curve.q_points_pu])
        case der.QModelCosphiPQ():
            settings["power_factor"] = model.cosphi
        case der.QModelCosphiP():
            settings["watt_var"] = [(0, 0), (_HIGHEST_P_PU, _HIGHEST_P_PU * model.q_setpoint_pu)]
        case der.QModelCosphiPCurve():
            # Q rises like a root where cos phi leaves 1, so the points crowd at the corners.
            corners = np.union1d([0, _HIGHEST_P_PU], model.cosphi_p_curve.p_points_pu)
            crowded = (1 - np.cos(np.linspace(0, np.pi, _CURVE_POINTS))) / 2
            p_pu = np.unique([a + (b - a) * crowded for a, b in pairwise(corners)])
            settings["watt_var"] = np.column_stack([p_pu, model.cosphi_p_curve.step(p_pu)])
        case der.QModelConstQ():
            settings["watt_var"] = [(0, own(model.q_pu))]
        case der.QModelCosphiSn():
            settings["watt_var"] = [(0, own(model.cosphi))]
    return InverterControl(**settings)


def _reactive_limits(case: SolvedCase, equations: Equations) -> ReactiveLimits:
    """The generators of one bus share its Q by their ranges, so they stop together."""
    gen = np.delete(case.internal["gen"].real, case.internal["ref_gens"], axis=0)
    buses, count = gen[:, idx_gen.GEN_BUS].astype(int), equations.incidence.shape[1]
    low, high = (
        equations.incidence[equations.regulated] @ np.bincount(buses, gen[:, column], count)
        for column in (idx_gen.QMIN, idx_gen.QMAX)
    )
    limited = np.flatnonzero((low > -_NO_LIMIT_MVAR) | (high < _NO_LIMIT_MVAR))
    return ReactiveLimits(limited, low[limited], high[limited])
