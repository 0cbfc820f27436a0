"""Envelopes on small random feeders, with every corner of them tried in OpenDSS.

    python -m benchmarks.random_envelopes [--feeders 200] [--first 0] [--draws 100]

A feeder has up to eight customers, and at random a tap changer, line regulators, a switched
capacitor, inverter curves, load models, a neutral and a limit on unbalance. In each draw OpenDSS
solves every corner of the envelopes and some uses inside, with each meter reading its use.
"""

import argparse
import itertools
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import jcc_pyomo as jcc
from benchmarks.owners_tools import OpenDSSLoop
from jcc_networks import from_opendss

EPSILON, PRECISION, INTERIOR_USES = 0.1, 0.1, 16
#: The two programs agree to this share of a limit, so a smaller excess decides nothing.
AGREEMENT = 2e-4
MVAR_PER_MW = np.tan(np.arccos(0.95))
_TURN = np.exp(2j * np.pi / 3)


class RandomFeeder:
    """The script and the settings of the feeder with this seed."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([24, seed])
        self.has = {
            name: bool(rng.random() < share)
            for name, share in [
                *[("neutral", 0.5), ("tap", 0.5), ("regulators", 0.2), ("capacitor", 0.15)],
                *[("curves", 0.3), ("unbalance", 0.5)],
            ]
        }
        self.buses = [f"b{number}" for number in range(rng.integers(3, 7))]
        self.customers = [f"customer{number}" for number in range(rng.integers(1, 9))]
        self.others = [f"other{number}" for number in range(rng.integers(1, 4))]
        self.v_max, self.v_min = [(1.10, 0.94), (1.10, 0.90), (1.06, 0.94)][rng.integers(3)]
        self.unbalance = rng.choice([1.5, 2.0]) if self.has["unbalance"] else None
        self.request_mw = rng.uniform(0.005, 0.04, (2, len(self.customers)))
        self.fairness = rng.choice(["proportional", "proportional", "equal", "total"])
        self.bounded = bool(rng.random() < 0.3)
        self._wires, self._return = (".1.2.3.4", ".4") if self.has["neutral"] else (".1.2.3", ".0")
        lines = [*self._substation(), *self._lines(), *self._loads(), *self._controlled_devices()]
        self.script = "\n".join([*lines, "set voltagebases=[11 0.4] maxcontroliter=500", "calcv"])

    def _substation(self):
        rng, kva = self.rng, self.rng.choice([63, 100, 200])
        yield "set defaultbasefrequency=50"
        yield f"new circuit.street basekv=11 pu={rng.uniform(1, 1.03):.4f} mvasc3=30 mvasc1=25"
        yield (
            f"new transformer.kiosk buses=[sourcebus b0.1.2.3{self._return}] conns=[delta wye] "
            f"kvs=[11 0.4] kvas=[{kva} {kva}] xhl=4 %loadloss=2 wdg=2 numtaps=8 mintap=0.95 "
            "maxtap=1.05"
        )
        if self.has["neutral"]:
            yield "new reactor.earth bus1=b0.4 phases=1 r=1 x=0"
        if self.has["tap"]:
            yield (
                f"new regcontrol.kiosk transformer=kiosk winding=2 vreg={rng.integers(231, 238)} "
                f"band={rng.uniform(3.8, 6):.2f} ptratio=1 ctprim=150 r={rng.choice([0, 0, 3])}"
            )

    def _lines(self):
        rng, r = self.rng, self.rng.uniform(0.25, 0.7)
        wires = f"nphases=3 r1={r:.3f} x1=0.2 r0={3.5 * r:.3f} x0=0.7 c1=0 c0=0"
        if self.has["neutral"]:
            rows = [" ".join(["0.05"] * row + [f"{r + 0.05:.3f}"]) for row in range(4)]
            wires = (
                f"nphases=4 rmatrix=[{' | '.join(rows)}] "
                "xmatrix=[0.78 | 0.68 0.78 | 0.66 0.68 0.78 | 0.68 0.66 0.68 0.78]"
            )
        yield f"new linecode.cable {wires} units=km normamps={rng.choice([70, 120, 250])}"
        for number, bus in enumerate(self.buses[1:], 1):
            feeding = self.buses[rng.integers(max(number - 2, 0), number)]
            regulated = self.has["regulators"] and number == 2
            end = "before" if regulated else bus
            yield (
                f"new line.{bus} bus1={feeding}{self._wires} bus2={end}{self._wires} "
                f"linecode=cable length={rng.uniform(0.05, 0.25):.3f} units=km"
            )
            if regulated:
                yield from self._regulators(bus)

    def _regulators(self, bus):
        if self.has["neutral"]:
            yield f"new reactor.through bus1=before.4 bus2={bus}.4 phases=1 r=0.001 x=0"
        for phase in (1, 2, 3):
            nodes = f".{phase}{self._return}"
            yield (
                f"new transformer.reg{phase} phases=1 buses=[before{nodes} {bus}{nodes}] "
                "kvs=[0.231 0.231] kvas=[50 50] xhl=0.2 %loadloss=0.1 wdg=2 numtaps=8 "
                "mintap=0.95 maxtap=1.05"
            )
            yield (
                f"new regcontrol.reg{phase} transformer=reg{phase} winding=2 vreg=234 band=6 "
                "ptratio=1 delay=30"
            )

    def _somewhere(self):
        node = f"{self.rng.choice(self.buses)}.{self.rng.integers(1, 4)}"
        return f"bus1={node}{self._return} phases=1 kv=0.231"

    def _loads(self):
        for name in [*self.customers, *self.others]:
            kw, model = self.rng.uniform(1, 4), self.rng.choice([1, 1, 2, 5])
            yield f"new load.{name} {self._somewhere()} kw={kw:.2f} pf=0.95 model={model}"

    def _controlled_devices(self):
        if self.has["capacitor"]:
            yield f"new capacitor.bank bus1={self.buses[-1]} kv=0.4 kvar=10"
            yield (
                f"new capcontrol.bank capacitor=bank element=line.{self.buses[-1]} terminal=2 "
                "type=voltage ptratio=1 on=226 off=238 delay=60 delayoff=60"
            )
        if self.has["curves"]:
            for number in range(self.rng.integers(1, 3)):
                yield (
                    f"new pvsystem.roof{number} {self._somewhere()} kva=8 pmpp=8 vminpu=0.7 "
                    f"vmaxpu=1.3 irradiance={self.rng.uniform(0.2, 0.6):.2f} %cutin=0 %cutout=0"
                )
            yield (
                "new xycurve.vv npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] "
                "yarray=[0.44 0.44 0 0 -0.44 -0.44]"
            )
            yield "new xycurve.vw npts=4 xarray=[0.5 1.06 1.12 1.5] yarray=[1 1 0.2 0.2]"
            yield (
                "new invcontrol.roofs combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw "
                "refreactivepower=varmax"
            )


class Trial:
    """One feeder's envelopes, and OpenDSS as their judge."""

    def __init__(self, seed):
        self.feeder = feeder = RandomFeeder(seed)
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "feeder.dss").write_text(feeder.script)
            self.net, self.peer = from_opendss(path), OpenDSSLoop(path)
        self.problem = jcc.OperatingEnvelopes(
            self.net,
            feeder.customers,
            *feeder.request_mw,
            EPSILON,
            feeder.v_max,
            feeder.v_min,
            feeder.fairness,
            max_unbalance_percent=feeder.unbalance,
        )
        self.law = self.problem.forecast(error=0.4, bounded=feeder.bounded)
        dss, nodes = self.peer.dss, self.peer.nodes
        for name in feeder.customers:
            dss.Text.Command(f"edit load.{name} model=1 vlowpu=0.1 vminpu=0.2 vmaxpu=2")
        self._kvar = 1000 * self.net.load["q_mvar"].to_numpy()
        buses = [*feeder.buses, *["before"] * feeder.has["regulators"]]
        self._phases = np.array([nodes.get_indexer([f"{b}.{p}" for p in "123"]) for b in buses])
        self._neutrals = nodes.get_indexer([f"{bus}.4" for bus in buses])[:, None]
        self._rated = [each for each in dss.PDElements.AllNames() if each[:4] in ("Line", "Tran")]

    def excess(self, use):
        """By OpenDSS, the greatest excess as a share of its limit; infinite with no solution."""
        feeder, dss = self.feeder, self.peer.dss
        self._set_loads(0, 1000 * use, self._kvar)
        (volts,), _ = self.peer.solve(self._offered_mw)
        if np.isnan(volts).any():
            return np.inf
        phases = volts[self._phases] - np.append(volts, 0)[self._neutrals]
        vm_pu = np.abs(phases) / (400 / np.sqrt(3))
        shares = [vm_pu.max() / feeder.v_max, feeder.v_min / vm_pu.min()]
        if feeder.unbalance:
            negative, positive = np.abs(phases @ _TURN ** np.array([[0, 0], [2, 1], [1, 2]])).T
            # Its limit is a hundredth of a voltage's, so the programs agree less on it.
            shares.append(1 + (negative / positive).max() - feeder.unbalance / 100)
        for name in self._rated:
            dss.Circuit.SetActiveElement(name)
            shares.append(1 + (self._loading(dss, name) - 1) / 10)
        return max(shares) - 1

    def _loading(self, dss, name):
        amperes = np.array(dss.CktElement.CurrentsMagAng()[::2]).reshape(2, -1)
        if name.startswith("Line"):
            return amperes.max() / dss.CktElement.NormalAmps()
        if name.endswith("kiosk"):
            dss.Transformers.Name("kiosk")
            kv = np.sqrt(3) * np.array([11, 0.4])
            return (amperes[:, :3].max(axis=1) * kv).max() / dss.Transformers.kVA()
        return amperes[:, 0].max() * 0.231 / 50

    def _set_loads(self, first, kw, kvar):
        loads = self.peer.dss.Loads
        for number, (p, q) in enumerate(zip(kw, kvar, strict=False), first + 1):
            loads.Idx(number)
            loads.kW(p)
            loads.kvar(q)

    def judged(self, limits, draws, rng):
        """By draw, the greatest excess among all corners of the limits and some uses inside."""
        low, high = -limits[0], limits[1]
        corners = np.unique(list(itertools.product(*zip(low, high, strict=True))), axis=0)
        sun = [each.Irradiance() for each in self.peer.dss.PVsystems]
        self._offered_mw, worst = (self.peer.pmpp_mw * sun)[None], []
        for mw in draws:
            self._set_loads(len(low), 1000 * mw, 1000 * mw * MVAR_PER_MW)
            # Half of the uses inside are near a corner, where a tap may not yet have stepped.
            inside = rng.uniform(low, high, (INTERIOR_USES, len(low)))
            towards = corners[rng.integers(len(corners), size=INTERIOR_USES // 2)]
            inside[::2] = towards + rng.uniform(0, 0.4, (len(towards), 1)) * (inside[::2] - towards)
            worst.append(max(map(self.excess, np.unique([*corners, *inside], axis=0))))
        return np.array(worst)

    def run(self, draws):
        """The solve's figures, and the draws that OpenDSS breaks: all, and those called safe."""
        started, rng = time.process_time(), np.random.default_rng(1)
        envelopes = self.problem.solve(self.law, precision=PRECISION)
        seconds, outcomes = time.process_time() - started, self.law.sample(draws, rng)
        limits, called_safe = 0 * self.feeder.request_mw, np.zeros(draws, dtype=bool)
        if envelopes.ok:
            limits = np.array([envelopes.export_limit_mw, envelopes.import_limit_mw])
            called_safe = (envelopes.excess(outcomes, "ac") <= 0).all(axis=1)
        broken = self.judged(limits, outcomes, rng) > AGREEMENT
        chance = stats.binom.sf(broken.sum() - 1, draws, EPSILON)
        return {
            "has": " ".join(name for name, has in self.feeder.has.items() if has),
            "customers": len(self.feeder.customers),
            "status": envelopes.status,
            "seconds": round(seconds, 1),
            "kW": round(1000 * limits.sum(), 1),
            "broken": int(broken.sum()),
            "called safe": int((broken & called_safe).sum()),
            "too risky": bool(envelopes.ok and chance < 1e-4),
            "wrongly refused": bool(not envelopes.ok and broken.mean() < EPSILON / 4),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--feeders", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first feeder")
    parser.add_argument("--draws", type=int, default=100, help="OpenDSS draws on each")
    options, rows = parser.parse_args(), []
    for seed in range(options.first, options.first + options.feeders):
        rows.append(Trial(seed).run(options.draws))
        print(seed, rows[-1], flush=True)
    table = pd.DataFrame(rows)
    issued = table[table["status"].isin(["optimal", "feasible", "inaccurate"])]
    print(table["status"].value_counts().to_string())
    print(f"Draws that break a limit: {issued['broken'].mean() / options.draws:.2%} of all")
    print(table[["called safe", "too risky", "wrongly refused"]].sum().to_string())


if __name__ == "__main__":
    main()
