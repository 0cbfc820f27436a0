"""OpenDSS's RegControl and CapControl, with their elements' admittance at every position."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jcc_networks.controls.steps import AdmittanceTable
from jcc_networks.controls.switching import Band, CapacitorControl, Phase, PowerDirection, Regulator
from jcc_networks.feeder import SwitchedElement
from jcc_networks.readers.dss_fields import WAY_OUT
from jcc_networks.readers.dss_properties import REBUILD_ALL, ActiveElement, as_complex, enabled

_ACTION_REVERSE = "1"  # in the control queue, whose columns 3 and 5 hold the action and the name
_CAPACITOR_KINDS = ("voltage", "current", "kvar", "powerfactor")


@dataclass(frozen=True, eq=False)
class _Terminal:
    """One terminal of an element of the circuit."""

    nodes: list[str | None]
    phases: int
    conductors: list[tuple[int, int]]  # empty unless the element is a passive one


def is_reversed(engine: Any, regulator: str) -> bool:
    """Whether a RegControl, by its full name, is in its reverse or cogeneration mode.

    OpenDSS does not tell, and within the threshold the mode is the result of earlier flows. But
    without a threshold, the control plans to turn exactly if its mode is against the flow.
    """
    active = ActiveElement(engine)
    active.select(regulator)
    threshold_kw, winding = active.number("revthreshold"), int(active.number("winding"))
    active.select(f"transformer.{active.text('transformer')}")
    backward_kw = as_complex(engine.CktElement.TotalPowers())[winding - 1].real
    plans = []
    for kw in (0.0, threshold_kw):  # the second withdraws the plan
        engine.Text.Command(f'edit "{regulator}" revThreshold={kw!r}')
        engine.Solution.SampleControlDevices()
        plans.append(
            [line.lower().replace(" ", "").split(",") for line in engine.CtrlQueue.Queue()]
        )
    own = regulator.lower().partition(".")[2]
    turns = any(plan[3:4] == [_ACTION_REVERSE] and plan[5] == own for plan in plans[0])
    return bool(backward_kw > 0) != turns


class StepReader:
    """``elements`` numbers the feeder's elements by their full names. Reading moves the taps."""

    def __init__(self, active: ActiveElement, elements: dict[str, int]) -> None:
        self._active, self._dss, self._elements = active, active.engine, elements
        self._movers: dict[str, Callable[[float], None]] = {}
        self._gauges: dict[str, Callable[[], float]] = {}
        self.unused: list[str] = []

    def read(self) -> list[SwitchedElement]:
        found: list[SwitchedElement] = []
        for kind, read in [("regcontrol", self._regulator), ("capcontrol", self._capacitor)]:
            for name in enabled(self._dss, kind):
                self._active.select(name)
                found += read(name)
        self._tabulate({each.element: each for each in found if each.element is not None})
        return found

    def position(self, name: str) -> float:
        """Where a control that has been read is now."""
        return self._gauges[name]()

    def _tabulate(self, by_element: dict[int, SwitchedElement]) -> None:
        """Fill in the tables, moving all elements at once, and put the elements back."""
        controls = {name: by_element[self._elements[name]] for name in self._movers}
        longest = max((len(each.table.positions) for each in controls.values()), default=0)
        for step in range(longest):
            going = {
                n: each.table for n, each in controls.items() if step < len(each.table.positions)
            }
            for name, table in going.items():
                self._movers[name](table.positions[step])
            self._dss.Solution.BuildYMatrix(REBUILD_ALL, False)
            for name, table in going.items():
                self._active.select(name)
                table.admittances[step] = self._active.admittance()
        for name, each in controls.items():
            self._movers[name](each.position)
        if controls:
            self._dss.Solution.SolveNoControl()

    def _claim(self, element: str, control: str) -> bool:
        """Whether the element is in service, and free for this control."""
        if element in self._movers:
            self._active.refuse(
                f"a second control of {element} is not modelled; {WAY_OUT}", control
            )
        return element in self._elements and element not in self._movers

    def _terminal(self, element: str, number: int) -> _Terminal:
        self._active.select(element)
        width = self._dss.CktElement.NumConductors()
        own = range((number - 1) * width, number * width)
        conductors = [(self._elements[element], i) for i in own if element in self._elements]
        nodes = self._active.nodes()[own.start : own.stop]
        return _Terminal(nodes, self._dss.CktElement.NumPhases(), conductors)

    def _empty_table(self, element: str, positions: np.ndarray) -> AdmittanceTable:
        self._active.select(element)
        size = len(self._active.nodes())
        return AdmittanceTable(positions, np.zeros((len(positions), size, size), dtype=complex))

    def _regulator(self, name: str) -> Iterator[SwitchedElement]:
        active, transformer = self._active, self._dss.Transformers
        element = f"transformer.{active.text('transformer')}"
        if (
            element not in self._elements
            and element.replace("transformer", "autotrans", 1) in self._elements
        ):
            active.refuse(f"the control of an AutoTrans is not modelled; {WAY_OUT}")
        if not active.number("maxtapchange") or not self._claim(element, name):
            return
        winding, tapped = int(active.number("winding")), int(active.number("tapwinding"))
        transformer.Name(element.partition(".")[2])
        transformer.Wdg(tapped)
        low, high, count = transformer.MinTap(), transformer.MaxTap(), transformer.NumTaps()
        middle, step = (low + high) / 2, (high - low) / count
        transformer.Wdg(winding)
        delta, winding_volts = transformer.IsDelta(), 1e3 * transformer.kV()
        terminal = self._terminal(element, winding)
        winding_volts /= np.sqrt(3) if terminal.phases > 1 and not delta else 1
        own = self._across_winding(terminal, delta)

        def tapped_winding() -> Any:
            transformer.Name(element.partition(".")[2])
            transformer.Wdg(tapped)
            return transformer

        self._movers[element] = lambda position: tapped_winding().Tap(middle + step * position)
        self._gauges[name] = lambda: round((tapped_winding().Tap() - middle) / step, 9) + 0.0
        position = self.position(name)
        table = self._empty_table(element, np.arange(count + 1) - count / 2)
        active.select(name)
        regulated = self._regulated_bus(delta) or own
        sign = 1 if winding == tapped else -1
        rule = self._regulator_rule(name, len(regulated), sign * step * winding_volts, step, middle)
        yield SwitchedElement(
            name,
            rule,
            position,
            table,
            self._elements[element],
            [*regulated, own[0]],
            terminal.conductors,
        )
        if rule.direction is not None:
            yield self._direction(rule.direction, name, terminal)

    def _across_winding(self, terminal: _Terminal, delta: bool) -> list[Any]:
        nodes, phases = terminal.nodes, terminal.phases
        if not delta or phases == 1:
            return [(node, nodes[phases]) for node in nodes[:phases]]
        turn = self._delta_turn()
        return [(nodes[i], nodes[(i + turn) % max(phases, 3)]) for i in range(phases)]

    def _delta_turn(self) -> int:
        """Whether the active transformer's delta windings run to the next phase, or the last."""
        transformer, windings = self._dss.Transformers, []
        for number in (1, 2):
            transformer.Wdg(number)
            windings.append((transformer.kV(), transformer.IsDelta()))
        (first_kv, first_delta), (second_kv, second_delta) = windings
        if first_delta == second_delta:
            return 1
        high_is_delta = first_delta if first_kv >= second_kv else second_delta
        return -1 if high_is_delta == (self._active.text("leadlag") in ("lag", "ansi")) else 1

    def _regulated_bus(self, delta: bool) -> list[Any]:
        """OpenDSS reads one phase of a remote bus."""
        bus, *numbers = self._active.text("bus").split(".")
        if bus and delta:
            self._active.refuse(f"a remote Bus behind a delta winding is not modelled; {WAY_OUT}")
        if bus and self._phase("ptphase") not in (0, "max", "min"):
            self._active.refuse("OpenDSS cannot read a PTPhase of a remote Bus; write Bus=name.2")
        return [(f"{bus}.{(numbers or ['1'])[0]}", None)] if bus else []

    def _regulator_rule(
        self, name: str, phases: int, volts_per_tap: float, step: float, middle: float
    ) -> Regulator:
        number, flag = self._active.number, self._active.flag
        remote, phase = bool(self._active.text("bus")), self._phase("ptphase")
        reversible = (flag("reversible") or flag("cogen")) and not remote
        forward = Band(
            number("vreg"), number("band"), complex(number("r"), number("x")), number("ldc_z")
        )
        # The forward settings decide whether there is compensation, and its kind, in reverse too.
        by_impedance = forward.compensator and not forward.compensator_z
        reverse = Band(
            number("revvreg"),
            number("revband"),
            complex(number("revr"), number("revx")) if by_impedance else 0j,
            number("rev_z") if forward.compensator_z else 0.0,
        )
        return Regulator(
            forward=forward,
            phases=phases,
            phase=0 if phases == 1 else phase,
            pt_ratio=number("ptratio"),
            remote_pt_ratio=number("remoteptratio") if remote else None,
            ct_amperes=number("ctprim"),
            volts_per_tap=volts_per_tap / number("ptratio"),
            ratio_per_tap=step,
            neutral_position=(1 - middle) / step,
            most_taps=int(number("maxtapchange")),
            limit_volts=number("vlimit") if number("vlimit") > 0 else np.inf,
            delay=number("delay"),
            inverse_time=flag("inversetime"),
            reverse=reverse,
            on_reverse="neutral"
            if flag("revneutral")
            else "cogen"
            if flag("cogen")
            else "regulate",
            direction=f"{name} reversed" if reversible else None,
            tap_delay=number("tapdelay"),
        )

    def _direction(self, name: str, regulator: str, terminal: _Terminal) -> SwitchedElement:
        rule = PowerDirection(
            1e3 * self._active.number("revthreshold"), self._active.number("revdelay")
        )
        self._gauges[name] = lambda: float(is_reversed(self._dss, regulator))
        table = AdmittanceTable(np.arange(2.0), np.zeros((2, 0, 0)))
        to_ground = [(node, None) for node in terminal.nodes]
        return SwitchedElement(
            name, rule, self.position(name), table, None, to_ground, terminal.conductors
        )

    def _capacitor(self, name: str) -> Iterator[SwitchedElement]:
        active, bank = self._active, self._dss.Capacitors
        element, kind = f"capacitor.{active.text('capacitor')}", active.text("type")
        if kind in ("time", "follow") and not active.flag("voltoverride"):
            self.unused.append(f"{name} switches by the clock, so its capacitor stays as it is.")
            return
        odd = f"type={kind}" if kind not in _CAPACITOR_KINDS else ""
        terminal = self._terminal(active.text("element"), int(active.number("terminal")))
        if kind != "voltage" and not terminal.conductors:
            odd = odd or "a current in an Element that is a load, generator or source"
        if odd:
            active.refuse(f"{odd} is not modelled; {WAY_OUT}", name)
        if odd or not self._claim(element, name):
            return
        bank.Name(element.partition(".")[2])
        count, kvar, delta = bank.NumSteps(), bank.kvar(), bank.IsDelta()
        phases = self._dss.CktElement.NumPhases()

        def gauge() -> float:
            bank.Name(element.partition(".")[2])
            return 0.0 if self._dss.CktElement.IsOpen(1, 0) else float(sum(bank.States()))

        def move(position: float) -> None:
            bank.Name(element.partition(".")[2])
            bank.States([int(step < position) for step in range(count)])
            (self._dss.CktElement.Close if position else self._dss.CktElement.Open)(1, 0)

        self._movers[element], self._gauges[name], position = move, gauge, gauge()
        table = self._empty_table(element, np.arange(count + 1.0))
        active.select(name)
        rule = self._capacitor_rule(terminal.phases, kvar, count)
        to_ground: list[Any] = [(node, None) for node in terminal.nodes]
        seen = to_ground[: terminal.phases]
        if delta and phases > 1 and isinstance(rule.pt_phase, int):
            seen = [(terminal.nodes[i], terminal.nodes[(i + 1) % phases]) for i in range(phases)]
        yield SwitchedElement(
            name,
            replace(rule, phases=len(seen)),
            position,
            table,
            self._elements[element],
            seen + to_ground,
            terminal.conductors,
        )

    def _capacitor_rule(self, phases: int, kvar: float, steps: int) -> CapacitorControl:
        number, kind = self._active.number, self._active.text("type")
        overrides = self._active.flag("voltoverride") and kind != "voltage"
        return CapacitorControl(
            kind=kind,
            on=number("onsetting"),
            off=number("offsetting"),
            phases=phases,
            pt_phase=self._phase("ptphase"),
            ct_phase=self._phase("ctphase"),
            pt_ratio=number("ptratio"),
            ct_ratio=number("ctratio"),
            override_volts=(number("vmin"), number("vmax")) if overrides else None,
            least_kvar=(kvar * number("pctminkvar") / 100, kvar / steps / 2),
            delays=(number("delay"), number("delayoff")),
        )

    def _phase(self, key: str) -> Phase:
        text: Any = self._active.text(key)
        return int(text) - 1 if text.isdigit() else text
