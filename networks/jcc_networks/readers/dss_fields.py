"""Every class, property and option of OpenDSS, and what the reader does with it."""

from __future__ import annotations

import json
from typing import Any

import pandas as pd

from jcc_networks.readers.fields import Fields, FieldTable, Findings, Use

#: What to do about a control that is refused.
WAY_OUT = "disable it, or read the file with controls=False"
CONTROLS = "RegControl CapControl InvControl"
PASSIVE = "Line Transformer AutoTrans Capacitor Reactor Fault"
PROTECTION = "SwtControl Fuse Relay Recloser"
_SOURCES = "Generator PVSystem Storage"
_DEVICES = f"Load {_SOURCES}"
_OWN_LIMITS = "the voltage limits are those given to the problem"

# The kind "New" has the classes of elements for its fields, and "Set" has the options.
# fmt: off
FIELDS = FieldTable(
    Fields(Use.MODELLED, "New", f"{PASSIVE} Vsource {_DEVICES} {CONTROLS}"),
    Fields(Use.NO_EFFECT, "New", "EnergyMeter Monitor Sensor"),
    Fields(Use.NOTED, "New", PROTECTION, "it stays as the first solution leaves it"),
    Fields(Use.REFUSED, "New", "*", "disable it"),

    Fields(Use.MODELLED, "Set",
           "Loadmult Genmult year %growth Allocationfactors Cfactors Voltagebases frequency "
           "Basefrequency DefaultBaseFrequency EarthModel LongLineCorrection"),
    Fields(Use.MODELLED, "Set", "Controlmode",
           "Off holds taps, capacitors and InvControls; Time and Event move one tap at a time"),
    Fields(Use.MODELLED, "Set", "mode", "as a snapshot; another mode is named"),
    Fields(Use.NOTED, "Set", "Loadmodel", "each device keeps its own model"),
    Fields(Use.NOTED, "Set", "Cktmodel", "powers are those of the phases that are there"),
    Fields(Use.NOTED, "Set", "normvminpu normvmaxpu", _OWN_LIMITS),
    Fields(Use.NOTED, "Set", "SeasonRating", "loadings are relative to the normal rating"),
    # The clock, the solver, other kinds of study, reports and plots.
    Fields(Use.NO_EFFECT, "Set",
           "type element class object circuit Terminal Bus hour sec time stepsize h number *Time "
           "tolerance *terations Maxcontroliter Algorithm Allowduplicates Datapath editor "
           "random %mean %stddev LDCurve Genkw Genpf CapkVAR Addtype *weight *regs Autobuslist "
           "Default?aily Default?early LoadShapeClass Price* Harmonics NeglectLoadY Keep* Zmag "
           "ReduceOption emergvm??pu %Normal SeasonSignal LineTypes Zonelock Trapezoidal *Log* "
           "Tracecontrol Recorder DemandInterval DIVerbose SampleEnergyMeters Casename *eport* "
           "Show* *Mark* *marker* Nodewidth Daisysize RegistryUpdate DSSVisualizationTool "
           "*CPU* NumCores *Actor* Parallel NUMANodes"),

    Fields(Use.NOTED, "Vsource", "Daily Yearly", "the source keeps its voltage"),
    Fields(Use.NOTED, "Transformer", "NormHkVA", "loadings are relative to each winding's kVA"),
    Fields(Use.MODELLED, f"{PASSIVE} Vsource", "*", "through OpenDSS's own admittance matrix"),
    Fields(Use.MODELLED, _DEVICES, "Bus1 Phases Conn kV kW kvar PF kVA VMinpu VMaxpu"),
    Fields(Use.MODELLED, "Load Generator PVSystem", "Daily Yearly", "as shapes for studies"),
    Fields(Use.MODELLED, "Load", "Model", "all but 6; the vars of 7 become a shunt"),
    Fields(Use.MODELLED, "Load",
           "Status Growth CVRWatts CVRVars VLowpu XfkVA AllocationFactor kWh kWhDays CFactor"),
    Fields(Use.MODELLED, "Load", "ZIPV", "without its cut-off, which is refused above 0.85 pu"),
    Fields(Use.MODELLED, "Load", "RNeut XNeut", "on a grounded neutral; else refused"),
    Fields(Use.NOTED, "Load", "CVRCurve", "CVRWatts and CVRVars hold at all times"),
    Fields(Use.NOTED, "Load", "VMinNorm", _OWN_LIMITS, 0),
    Fields(Use.MODELLED, "Generator", "Model",
           "1, 2, 3 (holds Vpu to 2e-5 pu) and 7 (its current limit is named); others are refused"),
    Fields(Use.MODELLED, "Generator", "Status MVA Vpu Maxkvar Minkvar"),
    Fields(Use.MODELLED, "PVSystem Storage", "Model", "1 and 2"),
    Fields(Use.MODELLED, "PVSystem",
           "Irradiance Pmpp %Pmpp Temperature EffCurve P-TCurve WattPriority PFPriority kvarMax "
           "kvarMaxAbs %PMinNoVars VarFollowInverter"),
    Fields(Use.MODELLED, "PVSystem", "%CutIn %CutOut",
           "for vars; a low active power is delivered, as it may stand for curtailment"),
    Fields(Use.NOTED, "PVSystem", "%PMinkvarMax", "the full vars are there at any power", 0),
    Fields(Use.NOTED, "PVSystem", "TDaily TYearly", "the panels keep their temperature"),
    Fields(Use.MODELLED, "Storage",
           "State %Charge %Discharge %IdlingkW kWRated kWhRated kWhStored %Stored %Reserve %Eff*"),
    Fields(Use.NOTED, "Storage",
           "%kWRated %Cut* EffCurve kvarMax* *Priority %PMin* VarFollowInverter Daily Yearly "
           "*Trig*", "it counts only in the present power"),
    Fields(Use.NOTED, "Generator Storage", "DispMode", "it stays on or off as it is", "Default"),
    Fields(Use.NOTED, "Generator", "UseFuel", "its fuel does not run out", False),
    Fields(Use.NOTED, _SOURCES, "Balanced", "each phase has the same power", False),
    Fields(Use.NOTED, _SOURCES, "LimitCurrent", "the power is held below VMinpu too", False),
    Fields(Use.NOTED, _SOURCES, "ControlMode", "the inverter follows the grid", "GFL"),
    # Harmonics, dynamics, faults, duty cycles, reliability and reports.
    Fields(Use.NO_EFFECT, _DEVICES,
           "Spectrum %SeriesRL *Harm Xd* XRdp H D %R %X Dyn* User* Shaft* kVDC Kp PITol Safe* "
           "AmpLimit* *Duty* %Mean %StdDev Class NumCust RelWeight VMinEmerg PVFactor "
           "DispValue ForceOn *Fuel* Refuel %Reserve %Idlingkvar"),

    Fields(Use.MODELLED, "InvControl", "Mode CombiMode",
           "VOLTVAR, VOLTWATT and VV_VW, of PVSystems; others are refused"),
    Fields(Use.MODELLED, "InvControl",
           "DERList PVSystemList VVC_Curve1 VoltWatt_Curve VoltWattYAxis *RefReactivePower "
           "MonBus*"),
    Fields(Use.MODELLED, "InvControl", "MonVoltageCalc", "avg; others are refused"),
    Fields(Use.REFUSED, "InvControl", "Hysteresis_Offset", WAY_OUT, 0),
    Fields(Use.REFUSED, "InvControl", "Voltage_CurveX_Ref", WAY_OUT, "Rated"),
    Fields(Use.REFUSED, "InvControl", "RateOfChangeMode", WAY_OUT, "Inactive"),
    # The way to the equilibrium, and the settings of modes that are refused.
    Fields(Use.NO_EFFECT, "InvControl",
           "Delta?_Factor *Tolerance ControlModel *WindowLen DbV* ArGra* LPFTau RiseFallLimit "
           "VoltWattCH_Curve Watt*_Curve VSetPoint"),
    Fields(Use.MODELLED, "RegControl", "Transformer Bus",
           "but no AutoTrans, second control, or remote bus behind a delta winding"),
    Fields(Use.MODELLED, "RegControl",
           "*Winding VReg Band *PTRatio CTPrim R X LDC_Z VLimit PTPhase TapNum MaxTapChange *Delay "
           "InverseTime Cogen Rev*"),
    Fields(Use.MODELLED, "CapControl", "Type Element",
           "voltage, or the current, kvar or power factor in a branch; time is named"),
    Fields(Use.MODELLED, "CapControl",
           "Capacitor Terminal *Setting PTRatio CTRatio PTPhase CTPhase Delay* VoltOverride "
           "VMin VMax pctMinkvar"),
    Fields(Use.REFUSED, "CapControl", "VBus UserModel", WAY_OUT),
    Fields(Use.NO_EFFECT, "CapControl", "DeadTime UserData ControlSignal"),
    Fields(Use.NO_EFFECT, "*", "BaseFreq Enabled Like DebugTrace EventLog Reset"),
)
# fmt: on


def options(engine: Any) -> dict[str, str]:
    """The values of the options that must be named unless they are at their default."""
    executive = engine.Executive
    names = {executive.Option(n): n for n in range(1, executive.NumOptions() + 1)}
    return {name: executive.OptionValue(n) for name, n in names.items() if _counts("Set", name)}


class Settings:
    """What a script has set, taken before the reader changes anything in the engine."""

    def __init__(self, engine: Any, default_options: dict[str, str]) -> None:
        self._options = {k: now for k, now in options(engine).items() if now != default_options[k]}
        self._by_kind: dict[str, dict[str, dict[str, Any]]] = {}
        for kind in f"{PASSIVE} Vsource {_DEVICES} {CONTROLS}".split():
            engine.Circuit.SetActiveClass(kind)
            names = engine.Element.AllPropertyNames() if engine.ActiveClass.First() else []
            if kind not in PASSIVE.split() or any(_counts(kind, name) for name in names):
                spelling = {name.replace("%", "pct").replace("-", ""): name for name in names}
                self._by_kind[kind] = {
                    element.pop("Name"): {spelling.get(k, k): v for k, v in element.items()}
                    for element in (json.loads(engine.ActiveClass.ToJSON()) if names else [])
                    if element.get("Enabled", True)
                }

    def of(self, full_name: str) -> dict[str, Any]:
        """The properties that are set on an element."""
        kind, name = self._split(full_name)
        return self._by_kind[kind].get(name, {})

    def review(self, controls: bool) -> Findings:
        """All that is not modelled; in the controls only if they act."""
        found = FIELDS.review_settings("Set", self._options)
        for kind, elements in self._by_kind.items():
            if controls or kind not in CONTROLS.split():
                found += FIELDS.review(kind, pd.DataFrame(elements.values(), list(elements)))
        return found

    def notes_on(self, full_name: str) -> list[str]:
        """Those of the review that bear on one element's power."""
        kind, name = self._split(full_name)
        models = {key: value for key, value in self._options.items() if key.endswith("model")}
        own = FIELDS.review(kind, pd.DataFrame([self.of(full_name)], [name]))
        return (own + FIELDS.review_settings("Set", models)).notes

    def _split(self, full_name: str) -> tuple[str, str]:
        kind, _, name = full_name.lower().partition(".")
        return next(known for known in self._by_kind if known.lower() == kind), name


def _counts(kind: str, name: str) -> bool:
    row = FIELDS.find(kind, name)
    return row is None or row.use in (Use.NOTED, Use.REFUSED)
