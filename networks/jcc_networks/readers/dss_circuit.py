"""Turn the solved circuit in an OpenDSS engine into a `Feeder`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jcc_networks.controls.inverter_control import COLUMN, InverterControl
from jcc_networks.feeder import Element, Feeder, bus_table, device_table, phase_rows
from jcc_networks.inputs import listed
from jcc_networks.readers.dss_fields import CONTROLS, FIELDS, PASSIVE, Settings
from jcc_networks.readers.dss_inverters import (
    HOLDS_VOLTAGE,
    LIMITS_CURRENT,
    generator_control,
    offered_kw,
    pv_control,
    pv_departures,
    read_inv_controls,
    requested_kvar,
    voltage_control,
)
from jcc_networks.readers.dss_properties import OFF, ActiveElement, as_complex, node_volts
from jcc_networks.readers.dss_shapes import device_shapes, growth_factors
from jcc_networks.readers.dss_steps import StepReader
from jcc_networks.readers.fields import Use

_NOTABLE_CUT_OUT_PERCENT = 1.0  # files switch the cut-out off with a tiny value
_CONTROLS_OFF = "With ControlMode=Off, taps and capacitors are frozen and no InvControl acts."
_FIXED_REACTANCE = 7  # the model of a load whose vars follow no multiplier
_IMPEDANCE = {"const_z_p_percent": 100.0, "const_z_q_percent": 100.0}
_CURRENT = {"const_i_p_percent": 100.0, "const_i_q_percent": 100.0}


class CircuitReader:
    """Reads the engine's enabled elements; `faults` then lists what could not be represented.

    Attributes
    ----------
    devices : dict
        The full name in OpenDSS of each (table, ``inverter``) of the feeder.
    departures : dict
        For each way in which the feeder departs from OpenDSS, the full names of the devices.
    variable : set
        The full names of the devices that follow LoadMult or GenMult.
    rated_kv : dict
        The kV, line to line, for which each bus's transformers, loads and sources are rated.
    """

    def __init__(self, engine: Any, given: Settings, controls: bool) -> None:
        self._dss, self._active, self._controls = engine, engine.CktElement, controls
        self._read, self.given = ActiveElement(engine), given
        self._inv_controls: dict[str, dict[str, Any]] = {}
        self._cutting_out: list[str] = []
        self._limiting_current: list[str] = []
        self._protection: list[str] = []
        self._numbers: dict[str, int] = {}
        self._elements: list[Element] = []
        self._rows: dict[str, list[dict[str, Any]]] = {"sgen": [], "load": [], "storage": []}
        self._sources: dict[str, str] = {}
        self._volts = node_volts(engine)
        self._growth = growth_factors(engine)
        self.steps = StepReader(self._read, self._numbers)
        self.devices: dict[tuple[str, str], str] = {}
        self.departures: dict[str, list[str]] = {}
        self.variable: set[str] = set()
        self.rated_kv: dict[str, list[float]] = {}

    @property
    def faults(self) -> list[str]:
        return self._read.faults

    def read(self, places: dict[str, tuple[float, float]]) -> Feeder:
        """``places`` has the coordinates of buses, beside those that the engine knows."""
        circuit, bus = self._dss.Circuit, self._dss.Bus
        acting = self._controls and self._dss.Solution.ControlMode() != OFF
        readers = {
            **dict.fromkeys(PASSIVE.lower().split(), self._read_passive),
            "vsource": self._read_source,
            "load": self._read_load,
            "generator": self._read_generator,
            "pvsystem": self._read_pv_system,
            "storage": self._read_storage,
        }
        wanted = []
        for full_name in circuit.AllElementNames():
            circuit.SetActiveElement(full_name)
            kind, name = full_name.split(".", 1)
            row = FIELDS.find("New", kind)
            if row is None or not self._active.Enabled():
                continue
            if row.use is Use.REFUSED:
                self._read.refuse(f"this kind of element is not modelled; {row.reason}")
            elif row.use is Use.NOTED:
                self._protection.append(full_name)
            elif row.use is Use.MODELLED and kind not in CONTROLS.split():
                wanted.append((kind.lower(), name.lower()))
        if acting:
            self._inv_controls = read_inv_controls(self._read)
        for kind, name in wanted:
            self._read.select(f"{kind}.{name}")
            readers[kind](kind, name)
        vn_kv, places = {}, dict(places)
        for name in circuit.AllBusNames():
            circuit.SetActiveBus(name)
            vn_kv[name] = bus.kVBase() * np.sqrt(3)
            if bus.Coorddefined():
                places[name] = bus.X(), bus.Y()
            if not vn_kv[name] > 0:
                vn_kv[name] = 1.0
                if np.abs(bus.Voltages()).max(initial=0) > 0:
                    reason = (
                        "no base voltage; end with 'Set VoltageBases=[...]' and 'CalcVoltageBases'"
                    )
                    self._read.refuse(reason, f"bus {name}")
        voltage = {
            node: volts * np.sqrt(3) / 1e3 / vn_kv[self._sources.get(node, node.rpartition(".")[0])]
            for node, volts in self._volts.items()
        }
        off = [_CONTROLS_OFF] if self._controls and not acting else []
        steps, sgens = self.steps, self._rows["sgen"]
        switched = steps.read() if acting else []
        sgen = device_table(sgens)
        if any(controls := [row[COLUMN] for row in sgens]):
            sgen[COLUMN] = pd.Series(controls, dtype=object)
        return Feeder(
            name=circuit.Name(),
            bus=bus_table(vn_kv, places),
            sgen=sgen,
            load=device_table(self._rows["load"]),
            storage=device_table(self._rows["storage"], storage=True),
            _voltage=pd.Series(voltage),
            _sources=self._sources,
            _elements=self._elements,
            _switched=switched,
            shapes_mw=device_shapes(self._dss, self._growth),
            positions=pd.Series({each.name: each.position for each in switched}, dtype=float),
            frozen=not (acting or any(controls)),
            unused=(
                *steps.unused,
                *self._unused_notes(),
                *off,
            ),
        )

    def _unused_notes(self) -> list[str]:
        notes = {
            "The cut-out of {} is not used: a low set point is delivered, as it may stand for "
            "curtailment.": self._cutting_out,
            "The current limit of {} is not used: power is held below Vminpu too.": (
                self._limiting_current
            ),
            "The switches of {} stay as the first solution leaves them.": self._protection,
        }
        return [note.format(listed(names, 3)) for note, names in notes.items() if names]

    def _read_passive(self, kind: str, name: str) -> None:
        nodes, admittance = self._read.nodes(), self._read.admittance()
        width, phases = self._active.NumConductors(), self._active.NumPhases()
        table, ends = kind, []
        if kind == "line":
            ends = [(end, phases, self._active.NormalAmps()) for end in ("from", "to")]
        elif kind == "transformer":
            ends = self._windings(name, phases)
            table = "trafo" if len(ends) == 2 else "trafo3w"
        rated = [
            (row, f"{end}.{str(nodes[row]).rpartition('.')[2]}", amperes)
            for terminal, (end, count, amperes) in enumerate(ends)
            for row in range(terminal * width, terminal * width + count)
            if nodes[row]
        ]
        self._numbers[f"{kind}.{name}"] = len(self._elements)
        self._elements.append(Element(table, name, nodes, admittance, rated))

    def _windings(self, name: str, phases: int) -> list[tuple[str, int, float]]:
        """Each winding's label, its number of conductors that carry its current, and its rating."""
        transformer = self._dss.Transformers
        transformer.Name(name)
        count, numbers = transformer.NumWindings(), self._active.NodeOrder()
        labels = {2: ["hv", "lv"], 3: ["hv", "mv", "lv"]}.get(
            count, [f"w{n + 1}" for n in range(count)]
        )
        windings = []
        for number, label in enumerate(labels):
            transformer.Wdg(number + 1)
            kv = transformer.kV() * (1 if phases == 1 else phases / np.sqrt(3))
            self._note_rating(number, transformer.kV(), phases, transformer.IsDelta())
            # The second half of a centre-tapped winding is connected from ground to its leg.
            reversed_leg = phases == 1 and numbers[number * self._active.NumConductors()] == 0
            windings.append((label, phases + reversed_leg, transformer.kVA() / kv))
        return windings

    def _note_rating(self, terminal: int, kv: float, phases: int, delta: bool) -> None:
        """One phase may be rated line to neutral, line to line, or across a centre tap."""
        bus, *nodes = self._active.BusNames()[terminal].lower().split(".")
        between = delta or len(set(nodes) & {"1", "2", "3"}) > 1
        factors = [1.0] if phases > 1 else [np.sqrt(3), *([1.0, np.sqrt(3) / 2] * between)]
        self.rated_kv.setdefault(bus, []).extend(kv * factor for factor in factors)

    def _read_source(self, kind: str, name: str) -> None:
        """An ideal voltage behind the source's impedance, on nodes of its own."""
        nodes, admittance = self._read.nodes(), self._read.admittance()
        phases = len(nodes) // 2
        if any(nodes[phases:]) or not all(nodes[:phases]):
            self._read.refuse("a source must lie between its bus and ground")
            return
        self._note_rating(0, self._read.number("basekv"), phases, False)
        series, terminals = admittance[:phases, :phases], list(map(str, nodes[:phases]))
        drawn = as_complex(self._active.Currents())[:phases]
        behind = [self._volts[node] for node in terminals] - np.linalg.solve(series, drawn)
        inner = [f"source {name}.{phase + 1}" for phase in range(phases)]
        self._volts.update(zip(inner, behind, strict=True))
        self._sources.update(dict.fromkeys(inner, terminals[0].rpartition(".")[0]))
        self._elements.append(Element(kind, name, [*terminals, *inner], admittance))

    def _read_load(self, kind: str, name: str) -> None:
        load = self._dss.Loads
        load.Name(name)
        model = int(load.Model())
        laws: dict[int, dict[str, float]] = {
            1: {},
            2: _IMPEDANCE,
            3: {"exponent_q": 2.0},
            4: {"exponent_p": load.CVRwatts(), "exponent_q": load.CVRvars()},
            5: _CURRENT,
            _FIXED_REACTANCE: {"v_low_pu": 0.0},
        }
        band = {"v_low_pu": self._read.number("vlowpu"), **self._band()}
        if model == 8:
            z_p, i_p, p_p, z_q, i_q, p_q, cut_off = load.ZipV()
            if not np.allclose([z_p + i_p + p_p, z_q + i_q + p_q], 1, atol=1e-4):
                self._read.refuse("the ZIPV shares of P, and those of Q, must add up to 1")
            if cut_off > 0.85:
                self._read.refuse("a ZIPV cut-off voltage near the working range is not modelled")
            shares = zip([*_IMPEDANCE, *_CURRENT], [z_p, z_q, i_p, i_q], strict=True)
            laws[8] = {column: 100 * share for column, share in shares}
        if model not in laws:
            self._read.refuse(f"load model {model} is not modelled; use 1 to 5, 7 or 8")
            return
        if not load.IsDelta() and load.Rneut() >= 0 and self._read.nodes()[-1]:
            self._read.refuse(
                "a load's neutral impedance (RNeut) is not modelled; use a Reactor for it"
            )
        scaling = self._growth.get(f"{kind}.{name}", 1.0)
        if self._read.text("status") == "variable":
            self.variable.add(self._active.Name())
            scaling *= self._dss.Solution.LoadMult()
        power = {"p_mw": load.kW() / 1e3, "q_mvar": load.kvar() / 1e3}
        rows = self._add("load", name, power, scaling=scaling, **(band | laws[model]))
        for row in rows if model == _FIXED_REACTANCE else ():
            siemens = -1j * row["in_service"] * row["q_mvar"] / row["vn_kv"] ** 2
            ends = [
                f"{row['bus']}.{row[end]}" if row[end] else None for end in ("phase", "to_phase")
            ]
            self._elements.append(Element(kind, name, ends, siemens * np.array([[1, -1], [-1, 1]])))
            row["q_mvar"] = 0.0

    def _read_generator(self, kind: str, name: str) -> None:
        generator = self._dss.Generators
        generator.Name(name)
        model = int(generator.Model())
        if model not in (1, 2, HOLDS_VOLTAGE, LIMITS_CURRENT):
            self._read.refuse(f"generator model {model} is not modelled; use 1, 2, 3 or 7")
            return
        power = {"p_mw": generator.kW() / 1e3, "q_mvar": generator.kvar() / 1e3}
        if self._read.text("status") == "variable":
            self.variable.add(self._active.Name())
        if model == HOLDS_VOLTAGE:
            power["q_mvar"] = -as_complex(self._active.Powers()).sum().imag / 1e3
            self._add_sgen(name, power, voltage_control(self._read), {})
            return
        if model == LIMITS_CURRENT and any(power.values()):
            self._limiting_current.append(self._active.Name())
        control = generator_control(generator.kW(), generator.kvar(), generator.PF())
        self._add_sgen(name, power, control, {} if model == LIMITS_CURRENT else self._law())

    def _read_pv_system(self, kind: str, name: str) -> None:
        system = self._dss.PVsystems
        system.Name(name)
        power, control = {"p_mw": system.kW() / 1e3, "q_mvar": system.kvar() / 1e3}, None
        if self._controls:
            if self._read.number("%cutout") >= _NOTABLE_CUT_OUT_PERCENT:
                self._cutting_out.append(self._active.Name())
            kvar, full_name = requested_kvar(self._read), self._active.Name()
            by_factor = not kvar and "kvar" not in self.given.of(full_name)  # the later one is kept
            control = pv_control(self._read, self._inv_controls.get(f"{kind}.{name}"), by_factor)
            for departure in pv_departures(self._read, control, kvar):
                self.departures.setdefault(departure, []).append(full_name)
            kw = offered_kw(self._read)
            if control.watt_reference == "rating":  # else volt-watt scales all that is on offer
                kw = min(kw, self._read.number("pmpp") * self._read.number("%pmpp") / 100)
            power = {"p_mw": kw / 1e3, "q_mvar": power["q_mvar"] if control.sets_q else kvar / 1e3}
        self._add_sgen(name, power, control, self._law())

    def _add_sgen(
        self,
        name: str,
        power: dict[str, float],
        control: InverterControl | None,
        law: dict[str, float],
    ) -> None:
        shared = {**power, "sn_mva": self._read.number("kva") / 1e3}
        self._add("sgen", name, shared, **law, **{COLUMN: control if self._controls else None})

    def _read_storage(self, kind: str, name: str) -> None:
        capacity, rating = self._read.number("kwhrated") / 1e3, self._read.number("kwrated") / 1e3
        shared = {
            "p_mw": -self._read.number("kw") / 1e3,
            "q_mvar": -self._read.number("kvar") / 1e3,
            "min_e_mwh": capacity * self._read.number("%reserve") / 100,
            "max_e_mwh": capacity,
            "min_p_mw": -rating,
            "max_p_mw": rating,
            "sn_mva": self._read.number("kva") / 1e3,
        }
        columns = {
            "soc_percent": self._read.number("%stored"),
            "charge_efficiency": self._read.number("%effcharge") / 100,
            "discharge_efficiency": self._read.number("%effdischarge") / 100,
        }
        self._add("storage", name, shared, **self._law(), **columns)

    def _law(self) -> dict[str, float]:
        """How the power of the active generator, PV system or storage depends on its voltage."""
        model = self._read.text("model")
        if model not in ("1", "2"):
            self._read.refuse("a user-written model is not modelled; use model 1 or 2")
        if model == "2":
            return _IMPEDANCE
        return {} if self.given.of(self._active.Name()).get("LimitCurrent") else self._band()

    def _band(self) -> dict[str, float]:
        return {"v_min_pu": self._read.number("vminpu"), "v_max_pu": self._read.number("vmaxpu")}

    def _add(
        self, table: str, name: str, shared: dict[str, float], **columns: Any
    ) -> list[dict[str, Any]]:
        numbers, phases = list(self._active.NodeOrder()), self._active.NumPhases()
        vn_kv = self._read.number("kv")
        delta = self._read.text("conn") in ("delta", "ll")
        self._note_rating(0, vn_kv, phases, delta)
        if delta:
            ports = [(numbers[n], numbers[(n + 1) % len(numbers)]) for n in range(phases)]
        else:
            ports = [(number, numbers[-1]) for number in numbers[:phases]]
            vn_kv /= np.sqrt(3) if phases > 1 else 1
        if any(a == b for a, b in ports):
            self._read.refuse("both ends of a phase are on the same node")
        opened = [self._active.IsOpen(1, phase + 1) for phase in range(phases)]
        if any(opened) and not all(opened):
            self._read.refuse("only some of its phases are open")
        bus = self._active.BusNames()[0].split(".")[0].lower()
        if (table, name) in self.devices:  # a Generator and a PVSystem may share a name
            name = self._active.Name().lower()
        self.devices[table, name] = self._active.Name()
        ports = [(a, b) if a else (b, a) for a, b in ports]
        rows = phase_rows(
            name, bus, ports, shared, vn_kv=vn_kv, in_service=not any(opened), **columns
        )
        self._rows[table] += rows
        return rows
