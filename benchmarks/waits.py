"""What users wait on, as a ratio to a peer in the same run: python -m benchmarks.waits [CASE ...]

Times are CPU seconds: the least of a few runs, each on a problem that is built anew. Building it is
timed only where the case says so. lv28 and ieee123 need the reference data.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks as pn
from threadpoolctl import threadpool_limits

import jcc_pyomo as jcc
from benchmarks import corpus, peers
from benchmarks.corpus import connections, feeders, nets
from benchmarks.corpus.transmission import pglib_net
from benchmarks.hosting_capacity import by_bisection, load_and_sun
from benchmarks.transmission import timed, uncertain_loads
from jcc_pyomo import opf
from jcc_pyomo.bench.builtin import forecast, simbench_net


@dataclass
class Wait:
    """`prepare()` gives the solve to time. `peer()` runs the peer, and gives its seconds."""

    prepare: Callable[[], Callable[[], opf.Dispatch]]
    peer_name: str
    peer: Callable[[], float]
    target: float | None = None


def _seconds_of(function, *arguments, **keywords):
    return lambda: timed(partial(function, *arguments, **keywords))[1]


def _runopp(net):
    return "`runopp`", _seconds_of(peers.Runopp(net, 1.05).cost, net.sgen.p_mw.to_numpy())


def _runpp(net):
    return "`runpp`", _seconds_of(pp.runpp, net, numba=False)


def ieee37():
    """A further Gaussian forecast on a problem that has been solved before."""
    net = nets.published("ieee37")

    def prepare():
        problem = jcc.VoltageRegulation(net, buses=net.sgen.bus, physics="successive")
        problem.solve(forecast(0.98 * net.sgen.p_mw))
        return partial(problem.solve, forecast(net.sgen.p_mw), seed=1)

    return Wait(prepare, *_runopp(net))


def case33():
    net = feeders.baran_wu_net()
    net.poly_cost = net.poly_cost.iloc[:0]
    return Wait(lambda: corpus.build("case33").solve, *_runopp(net), target=0.3)


def kerber():
    return Wait(lambda: corpus.build("kerber").solve, *_runpp(connections.kerber_net()), target=25)


def hosting():
    """From the net to the capacity."""
    net, buses = nets.published("case33"), [17, 32]
    outcomes = load_and_sun(net)

    def solve():
        return jcc.HostingCapacity(net, buses, 0.02, 1.05, proportions=1).solve(outcomes)

    bisection = _seconds_of(by_bisection, net, buses, outcomes, 1.05, 20_000)
    return Wait(lambda: solve, "Bisection on 20,000 draws", bisection, target=1)


def lv28():
    from benchmarks.envelopes import Day

    day = Day(corpus.reference_data())
    noon, exports = day.distribution(144), np.full(len(day.customers), -0.003)
    outcomes = noon.sample(50, np.random.default_rng(0))

    def snapshots():
        for outcome in outcomes:
            day.set_others(outcome)
            day.excess(exports)

    def prepare():
        return partial(day.problem("proportional").solve, noon, precision=0.05)

    return Wait(
        prepare, "1,000 OpenDSS snapshots", lambda: timed(snapshots)[1] * 1000 / len(outcomes)
    )


def ieee123():
    from benchmarks.controls import FeederCase

    case = FeederCase("IEEE 123", 0, corpus.reference_data())
    by_system = forecast(0.7 * case.rating_mw)
    covariance = case.split.T @ np.asarray(by_system.cov) @ case.split
    by_phase = jcc.Gaussian(by_system.mean @ case.split, covariance)
    outcomes = by_system.sample(200, np.random.default_rng(1))

    def prepare():
        parts = [opf.VoltageLimits(1.05), opf.Curtailment(per="inverter"), opf.CurtailmentCost(1)]
        problem = opf.OptimalPowerFlow(case.net, parts, epsilon=0.05, physics="successive")
        return partial(problem.solve, by_phase)

    def snapshots():
        case.peer.solve(outcomes)
        return case.peer.seconds * 1000 / len(outcomes)  # without resetting the taps

    return Wait(prepare, "1,000 OpenDSS snapshots", snapshots)


def battery():
    """24 steps with one battery and the default forecast, from the net to the dispatch."""
    net = nets.published("ieee37")

    def solve():
        return feeders.ordinary("ieee37", batteries=1, steps=24).solve()

    _, runopp = _runopp(net)
    return Wait(lambda: solve, "24 `runopp`", lambda: 24 * runopp(), target=1)


def mvlv():
    """From the net of 5,479 buses to the dispatch."""
    net = simbench_net("1-MVLV-rural-all-2-sw")

    def solve():
        problem = jcc.VoltageRegulation(net, v_max=1.08, physics="successive")
        return problem.solve(forecast(net.sgen.p_mw))

    return Wait(lambda: solve, *_runpp(net))


def transmission():
    """From PGLib's 118 buses to the dispatch under AC."""
    net = pglib_net("118_ieee")
    loads, demand = uncertain_loads(net)

    def solve():
        problem = jcc.GeneratorDispatch(net, 0.05, [], "successive", uncertain_loads=loads)
        return problem.solve(demand)

    runopp = _seconds_of(pp.runopp, pn.case118(), numba=False)
    return Wait(lambda: solve, "`runopp` on pandapower's case118", runopp)


CASES = {
    case.__name__: case
    for case in (ieee37, case33, kerber, hosting, lv28, ieee123, battery, mvlv, transmission)
}


def report(name, runs):
    """The two take turns, so that a busy spell falls on both."""
    wait, ours, theirs = CASES[name](), [], []
    for _ in range(runs):
        dispatch, seconds = timed(wait.prepare())
        ours.append(seconds)
        theirs.append(wait.peer())
    cells = [name, dispatch.status, f"{dispatch.cost or 0:.6g}", f"{min(ours):.3f}", wait.peer_name]
    cells += [f"{min(theirs):.3f}", f"{min(ours) / min(theirs):.3g}", str(wait.target or "")]
    print("|", " | ".join(cells), "|", flush=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--runs", type=int, default=3, help="the first also pays for imports")
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case is named {', '.join(unknown)}; there are {', '.join(CASES)}")
    warnings.simplefilter("ignore")
    print(
        "| Case | Status | Cost | Seconds | Peer | Seconds | Ratio | Target |\n" + "|---" * 8 + "|"
    )
    with threadpool_limits(1):
        for name in options.cases or CASES:
            if name in ("lv28", "ieee123") and not corpus.reference_data().is_dir():
                print(f"| {name} | Left out: it needs the reference data. |")
            else:
                report(name, options.runs)


if __name__ == "__main__":
    main()
