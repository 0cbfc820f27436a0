"""Compile a feeder's controls: from named nodes and siemens to matrices in pu."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from jcc_networks.controls.control_set import ControlSet
from jcc_networks.controls.inverter_control import COLUMN, stored_control
from jcc_networks.controls.inverters import Inverters, curve_base_volts
from jcc_networks.controls.steps import AdmittanceTable, StepControl, StepControls
from jcc_networks.feeder import Feeder, nominal_pu
from jcc_networks.inputs import listed, refuse
from jcc_networks.load_flow.equations import incidence_matrix


@dataclass(frozen=True, eq=False)
class Conductors:
    """The energised nodes, and matrices from their voltages to each conductor of each element."""

    position: pd.Series  # by the node's name
    node_volts: np.ndarray  # that are 1 pu
    voltages: sparse.csr_array
    currents: sparse.csr_array  # in pu of 1 MVA

    @cached_property
    def base_volts(self) -> np.ndarray:
        """Of each conductor; 0 if it is grounded or not energised."""
        return self.voltages @ self.node_volts

    def volts_between(self, pairs: Sequence[Sequence[str | None]]) -> sparse.csr_array:
        """Rows that give the volts from one node to another; None is ground."""
        plus, minus = (self.position.index.get_indexer([p[end] for p in pairs]) for end in (0, 1))
        rows = incidence_matrix(plus, minus, len(self.position))
        return sparse.csr_array(rows @ sparse.diags_array(self.node_volts))


def compile_controls(
    feeder: Feeder, sgens: pd.DataFrame, wires: Conductors
) -> tuple[ControlSet | None, sparse.csr_array | None]:
    """The controls, and the matrix from their switched currents to those of all conductors."""
    steps, switched = _step_controls(feeder, wires)
    inverters = _inverters(feeder, sgens, wires)
    if not (steps or inverters or feeder.frozen):
        return None, None
    controls = ControlSet(steps, None if feeder.frozen else inverters, frozen=feeder.frozen)
    return controls, switched if steps else None


def _step_controls(feeder: Feeder, wires: Conductors) -> tuple[StepControls, sparse.csr_array]:
    wiring, base = feeder.wiring, wires.base_volts
    first = np.cumsum([0, *(len(element.nodes) for element in wiring.elements)])
    found = []
    for each in wiring.switched:
        if (voltages := wires.volts_between(each.voltages)).nnz:  # else it is not energised
            own = [] if each.element is None else range(*first[each.element : each.element + 2])
            rows = np.array(own, dtype=int)
            found.append((each, voltages, rows, base[rows] > 0))
    everyone = np.concatenate([np.zeros(0, dtype=int), *(rows[live] for *_, rows, live in found)])
    switched = incidence_matrix(everyone, None, len(base)).T.tocsr()
    amperes = sparse.diags_array(1e6 / np.where(base > 0, base, np.inf), format="csr")
    controls = []
    for each, voltages, rows, live in found:
        volts = base[rows[live]]
        admittances = each.table.admittances[:, live][:, :, live] * np.outer(volts, volts) / 1e6
        measured = amperes[[first[element] + conductor for element, conductor in each.currents]]
        controls.append(
            StepControl(
                name=each.name,
                rule=each.rule,
                base=each.position,
                table=AdmittanceTable(each.table.positions, admittances),
                conductors=wires.voltages[rows[live]],
                voltages=voltages,
                currents=measured @ wires.currents,
                switched_currents=measured @ switched,
            )
        )
    steps = StepControls(controls, len(wires.position))
    if feeder.positions is not None:
        dead = {each.name for each in wiring.switched} - set(steps.names)
        given = {name: at for name, at in feeder.positions.items() if name not in dead}
        steps.start = steps.with_positions(steps.base, given)
    return steps, switched


def _inverters(feeder: Feeder, sgens: pd.DataFrame, wires: Conductors) -> Inverters | None:
    if COLUMN not in feeder.sgen:
        return None
    table = feeder.sgen.assign(**{COLUMN: list(map(stored_control, feeder.sgen[COLUMN]))})
    table = table[table[COLUMN].notna() & sgens["in_service"]]
    if table.empty:
        return None
    base_volts = feeder.bus["vn_kv"].loc[table["bus"]].to_numpy(float) * 1e3 / np.sqrt(3)
    own_volts = nominal_pu(feeder, table) * base_volts
    sensors: dict[tuple[str, str | None, float], int] = {}
    # The phases of one inverter follow the mean of their voltages.
    shared: dict[object, list[int]] = {}
    watched = []
    for row, volts in zip(table.itertuples(), own_volts, strict=True):
        control = getattr(row, COLUMN)
        ends = f"{row.bus}.{row.phase}", f"{row.bus}.{row.to_phase}" if row.to_phase else None
        own = control.monitored or [(*ends, curve_base_volts(control, volts, row.name))]
        numbers = [sensors.setdefault(sensor, len(sensors)) for sensor in own]
        watched.append(shared.setdefault((row.inverter or row.Index, control), []))
        watched[-1].extend(numbers)
    named = {node for plus, minus, _ in sensors for node in (plus, minus) if node}
    if unknown := sorted(named - set(wires.position.index)):
        refuse(
            [f"an inverter monitors {listed(unknown)}, which is no energised node"], "The feeder"
        )
    mean = [np.bincount(numbers, minlength=len(sensors)) / len(numbers) for numbers in watched]
    per_unit = sparse.diags_array([1 / volts for *_, volts in sensors], format="csr")
    return Inverters(
        sgens.loc[table.index],
        table[COLUMN].tolist(),
        per_unit @ wires.volts_between([sensor[:2] for sensor in sensors]),
        sparse.csr_array(np.array(mean)),
    )
