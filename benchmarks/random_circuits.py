"""Small OpenDSS circuits with random settings, read here and solved by OpenDSS at random states.

python -m benchmarks.random_circuits [--count 2000] [--first 0] [--show SEED]
"""

import argparse
import re
import tempfile
import warnings
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from jcc_networks import Grid, NotConverged, from_opendss
from jcc_networks.readers.dss_steps import is_reversed

AGREEMENT_PU = 2e-4
MATCHES, SHARED_START = "matches", "matches from a shared start"
NAMED, REFUSED = "differs, with the setting named", "refused, with the setting named"
UNSOLVED = "has no solution in OpenDSS"
SILENT, UNNAMED = "DIFFERS IN SILENCE", "REFUSED WITHOUT THE SETTING"

NETWORK = """new circuit.c bus1=s basekv=12.47 pu={pu:.3f} mvasc3=200 mvasc1=210
new line.up bus1=s bus2=a r1=0.6 x1=0.9 r0=1.2 x0=2.4
new transformer.t buses=[a b] kvs=[12.47 12.47] kvas=[8000 8000] xhl=0.5 %loadloss=0.1
new line.mid bus1=b bus2=c r1=0.5 x1=0.7 r0=0.9 x0=2 length={mid:.2f}
new line.down bus1=c.3.1.2 bus2=d.3.1.2 r1=0.6 x1=0.6 r0=1 x0=1.8 length={down:.2f}
new transformer.pole phases=1 windings=3 buses=[c.2 x.1.0 x.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50]
~ xhl=2 xht=2 xlt=1.4 %rs=[.6 1.2 1.2]
new xycurve.vv npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[{q} {q} 0 0 -{q} -{q}]
new xycurve.vw npts=4 xarray=[0.5 {knee} 1.1 1.5] yarray=[1 1 0.2 0.2]
new xycurve.efficiency npts=3 xarray=[0 0.4 2] yarray=[0.9 0.96 0.97]
new growthshape.growth npts=2 year=[1 3] mult=[1.02 1.05]
"""
#: A connection, and the size in kW that suits it.
PLACES = [
    ("bus1=d kv=12.47", 1500),
    ("bus1=c kv=12.47", 1500),
    ("bus1=d kv=12.47 conn=delta", 1500),
    ("bus1=d.1 phases=1 kv=7.2", 400),
    ("bus1=c.3 phases=1 kv=7.2", 400),
    ("bus1=d.2.3 phases=1 kv=12.47 conn=delta", 400),
    ("bus1=x.1.2 phases=1 kv=0.24", 15),
    ("bus1=x.1.2 phases=2 kv=0.208", 15),
]
#: Settings that the reader refuses or names. Those of a few quirks of OpenDSS are added below.
NOT_MODELLED = {
    "load": ["model=6", "model=7"],
    "pvsystem": ["%pminkvarmax=50", "balanced=yes", "limitcurrent=yes"],
    "invcontrol": ["monvoltagecalc=max", "hysteresis_offset=-0.01", "voltage_curvex_ref=avg"],
    "capcontrol": ["vbus=d"],
    "set": ["loadmodel=admittance"],
}


class RandomCircuit:
    """A script, and the names of those settings in it that may excuse a difference."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.excuses, self.systems = set(), {}
        sizes = dict(zip(["mid", "down"], rng.uniform(0.5, 3, 2), strict=True))
        curves = {"q": self.one_of(0.3, 0.44, 1), "knee": self.one_of(1.02, 1.04, 1.06)}
        lines = [NETWORK.format(pu=rng.uniform(0.99, 1.04), **sizes, **curves)]
        lines += [self.load(n) for n in range(rng.integers(1, 5))]
        lines += [self.pv_system(n) for n in range(rng.integers(1, 4))]
        for chance, part in [(0.3, self.generator), (0.6, self.regulator), (0.5, self.capacitor)]:
            lines += [part()] if rng.random() < chance else []
        lines += ["set voltagebases=[12.47 0.208]", "calcv", self.options()]
        self.text = "\n".join(lines) + "\n"

    def one_of(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def some_of(self, *settings, chance=0.25):
        return " ".join(each for each in settings if self.rng.random() < chance)

    def not_modelled(self, kind):
        chosen = self.some_of(*NOT_MODELLED[kind], chance=0.004)
        self.excuses.update(re.findall(r"(\S+)=", chosen))
        return chosen

    def load(self, number):
        place, kw = self.one_of(*PLACES)
        model = self.one_of(
            *"11235", "4 cvrwatts=0.8 cvrvars=3", "8 zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0]"
        )
        more = self.some_of(
            f"vminpu={self.one_of(0.85, 0.98)}",
            f"vmaxpu={self.one_of(1.02, 1.2)}",
            f"status={self.one_of('fixed', 'exempt')}",
            "growth=growth",
        )
        return (
            f"new load.l{number} {place} kw={kw * self.rng.uniform(0.1, 0.8):.1f} "
            f"pf={self.one_of(0.85, 0.95, 1, -0.95)} model={model} {more} "
            + self.not_modelled("load")
        )

    def pv_system(self, number):
        place, kva = self.one_of(*PLACES)
        pmpp = kva * self.one_of(0.8, 0.9, 1, 1.2)
        self.systems[f"pv{number}"] = pmpp
        reactive = self.one_of(
            "", "pf=0.9", "pf=-0.95", f"kvar={0.3 * kva:g}", f"kvar={-0.4 * kva:g}"
        )
        more = self.some_of(
            *("wattpriority=yes", "pfpriority=yes", "varfollowinverter=yes", "%pmpp=85"),
            *("%pminnovars=10", "%cutin=0.1 %cutout=0.1", "effcurve=efficiency", "vmaxpu=1.05"),
            f"kvarmax={0.44 * kva:g} kvarmaxabs={self.one_of(0.44, 0.44, 0.25) * kva:g}",
            chance=0.2,
        )
        self.excuses.update(re.findall(r"(pfpriority|kvarmaxabs)=", more))
        self.excuses.update(re.findall(r"phases=1.*(conn=delta)", place))
        line = (
            f"new pvsystem.pv{number} {place} kva={kva} pmpp={pmpp:g} {reactive} {more} "
            f"irradiance={self.one_of(0, 0.4, 0.7, 1)} {self.not_modelled('pvsystem')}"
        )
        return line + (self.inv_control(number, place) if self.rng.random() < 0.4 else "")

    def inv_control(self, number, place):
        mode = self.one_of("mode=voltvar", "mode=voltwatt", "combimode=vv_vw")
        axis = self.one_of("pmpppu", "pavailablepu", "pctpmpppu", "kvaratingpu")
        self.excuses.add("voltwattyaxis")
        across = re.search(r"bus1=(\w\.\d\.\d) phases=1 kv=(\S+)", place)
        monitored = self.some_of("monbus=[d.1 d.2] monbusesvbase=[7200 7200]", chance=0.15)
        if across and self.rng.random() < 0.9:
            monitored = f"monbus=[{across[1]}] monbusesvbase=[{1e3 * float(across[2]):g}]"
        elif across and not monitored:
            self.excuses.add("monbus")
        return (
            f"\nnew invcontrol.i{number} derlist=[pvsystem.pv{number}] {mode} vvc_curve1=vv "
            f"voltwatt_curve=vw refreactivepower={self.one_of('varaval', 'varmax')} "
            f"voltwattyaxis={axis} {monitored} {self.not_modelled('invcontrol')}"
        )

    def generator(self):
        place, kw = self.one_of(*PLACES[:5])
        return (
            f"new generator.g {place} kw={0.3 * kw:g} pf={self.one_of(1, 0.9, -0.95)} "
            f"model={self.one_of(1, 1, 2)} {self.some_of('status=fixed', 'vmaxpu=1.04')}"
        )

    def regulator(self):
        more = self.some_of(
            *("r=3 x=2", "ldc_z=3", "revr=3 revx=2", "rev_z=2", "revvreg=121", "revband=2"),
            *("revthreshold=20", "vlimit=126", "maxtapchange=2", "inversetime=yes", "delay=40"),
            f"ptphase={self.one_of(2, 'max', 'min')}",
        )
        mode = self.one_of(
            "", "", "bus=d.1", "cogen=yes", "reversible=yes", "reversible=yes revneutral=yes"
        )
        if "bus" in mode and "ptphase=2" in more:
            self.excuses.add("ptphase")
        return (
            f"new regcontrol.r transformer=t winding=2 vreg={self.one_of(120, 122, 124)} "
            f"band={self.one_of(1.5, 2, 3)} ptratio=60 ctprim=200 {mode} {more}"
        )

    def capacitor(self):
        rule = self.one_of(
            "voltage on=118 off=125",
            "current on=50 off=20 ctratio=1",
            "kvar on=400 off=-300",
            "pf on=0.9 off=-0.9",
        )
        more = self.some_of(
            "voltoverride=yes vmin=116 vmax=127",
            f"ptphase={self.one_of(2, 'avg', 'max')}",
            f"ctphase={self.one_of(3, 'avg', 'min')}",
            "delay=5 delayoff=50",
        )
        return (
            f"new capacitor.k bus1=c kv=12.47 kvar=450 {self.some_of('conn=delta', 'numsteps=3')}\n"
            f"new capcontrol.k capacitor=k element=line.mid type={rule} {more} "
            + self.not_modelled("capcontrol")
        )

    def options(self):
        mode = f"controlmode={self.one_of('off', 'time', 'event')}"
        chosen = self.some_of("loadmult=0.7", "genmult=0.6", "year=4", mode)
        return f"set maxcontroliter=2000 {chosen} {self.not_modelled('set')}"

    def states(self):
        """Each PV system's irradiance and a factor on LoadMult: night, two at random, and noon."""
        count = len(self.systems)
        yield np.zeros(count), self.rng.uniform(0.5, 1.3)
        for _ in range(2):
            yield self.rng.uniform(0.3, 1, count), self.rng.uniform(0.1, 1.2)
        yield np.full(count, 1.05), self.rng.uniform(0.05, 0.3)


@cache
def _engine():
    from opendssdirect import dss

    dss.Basic.AllowChangeDir(False)
    return dss.NewContext()


class Peer:
    """The script in OpenDSS. Event mode stands in for time mode, whose clock a snapshot lacks."""

    def __init__(self, text):
        self.dss = _engine()
        self.dss.Text.Command("clear")
        self.dss.Text.Commands(text.replace("controlmode=time", "controlmode=event"))
        self.dss.Text.Command("set tolerance=1e-8 maxiterations=200")
        self.dss.Text.Command(
            "batchedit invcontrol..* deltaq_factor=0.2 deltap_factor=0.2 "
            "voltagechangetolerance=1e-6 varchangetolerance=1e-5 activepchangetolerance=1e-5"
        )

    def solve(self):
        """The magnitudes in pu by node, or None if the controls hunt or the flow diverges."""
        try:
            self.dss.Solution.Solve()
        except self.dss.DSSException:
            return None
        magnitudes = pd.Series(self.dss.Circuit.AllBusMagPu(), self.dss.Circuit.AllNodeNames())
        return magnitudes if self.dss.Solution.Converged() else None

    def start_at(self, grid):
        """Begin the next iteration at the voltages of ``grid``."""
        nodes = grid.nodes.loc[[name.lower() for name in self.dss.Circuit.YNodeOrder()]]
        base = grid.to_net().bus.vn_kv[nodes.bus].to_numpy() * 1e3 / np.sqrt(3)
        parts = (grid.voltage[nodes.position] * base).view(float)
        self.dss.YMatrix.VVector()[2 : 2 + len(parts)] = list(parts)  # ground comes first

    def positions(self, names):
        def position(name):
            if name.endswith("reversed"):
                return float(is_reversed(self.dss, "regcontrol.r"))
            if name == "regcontrol.r":
                return self.dss.RegControls.First() and self.dss.RegControls.TapNumber()
            self.dss.Capacitors.First()
            return 0 if self.dss.CktElement.IsOpen(1, 0) else sum(self.dss.Capacitors.States())

        return {name: position(name) for name in names}

    def move(self, circuit, grid, irradiances, load):
        """Go to a state, and return the same as set points of all devices of ``grid``."""
        set_points = grid.p_mw + 1j * grid.q_mvar
        self.dss.Solution.LoadMult(load * (0.7 if "loadmult" in circuit.text else 1))
        for each in self.dss.Loads:
            if each.Status() == 0:
                set_points[grid.locate("load", each.Name())] *= load
        for (name, pmpp), sun in zip(circuit.systems.items(), irradiances, strict=True):
            self.dss.Text.Command(f"edit pvsystem.{name} irradiance={sun}")
            rows = grid.locate("sgen", name)
            efficiency = self.dss.CktElement.Variable("Efficiency")
            set_points.real[rows] = pmpp * sun * efficiency / 1e3 / len(rows)
        return np.arange(len(set_points)), set_points.real, set_points.imag


def differs(grid, expected):
    if expected is None:
        return True
    magnitudes = np.abs(grid.voltage)[grid.nodes.position]
    return np.abs(magnitudes - expected[grid.nodes.index]).max() > AGREEMENT_PU


def compare(circuit, feeder):
    """The verdict on a feeder that was read. Both programs begin each state at the same taps."""
    peer, first, verdict = Peer(circuit.text), Grid(feeder), MATCHES
    grid, start = first, None
    for state in [None, *circuit.states()]:
        if state is not None:
            start, moved = peer.positions(first.positions.index), peer.move(circuit, first, *state)
        if (expected := peer.solve()) is None:
            return verdict if state else UNSOLVED
        if start is not None:
            try:
                grid = first.starting_from(start) if start else first
                grid = grid.at(*moved, allow_hunting=True)
            except NotConverged:
                return SILENT
        if differs(grid, expected):
            verdict, grid = SHARED_START, grid.starting_from(peer.positions(grid.positions.index))
        if differs(grid, expected):
            peer.start_at(grid)
            if differs(grid, peer.solve()):
                return SILENT
    return verdict


def judge(seed, folder):
    """The verdict on one circuit, and what the reader said."""
    circuit, path = RandomCircuit(seed), Path(folder) / "case.dss"
    path.write_text(circuit.text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            feeder = from_opendss(path)
        except ValueError as error:
            said = str(error).replace(str(path), "the file")
            hunts = "OpenDSS cannot solve" in said and Peer(circuit.text).solve() is None
            verdict = UNSOLVED if hunts else UNNAMED
        else:
            said, verdict = " ".join(feeder.unused), compare(circuit, feeder)
    blamed = said.partition("Its settings are")[0].lower()  # a list of them all names none
    if any(setting in blamed for setting in circuit.excuses):
        verdict = {SILENT: NAMED, UNNAMED: REFUSED}.get(verdict, verdict)
    return verdict, said


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--show", type=int, metavar="SEED", help="only print this circuit")
    parser.add_argument("--all", action="store_true", help="list all that do not match")
    options = parser.parse_args()
    if options.show is not None:
        print(RandomCircuit(options.show).text)
        return
    verdicts = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(options.first, options.first + options.count):
            verdict, said = judge(seed, folder)
            verdicts[verdict] += 1
            if verdict in (SILENT, UNNAMED) or (options.all and verdict != MATCHES):
                print(f"{seed}: {verdict}. {said}", flush=True)
    for verdict, count in verdicts.most_common():
        print(f"{count:5} {count / options.count:6.1%}  {verdict}")


if __name__ == "__main__":
    main()
