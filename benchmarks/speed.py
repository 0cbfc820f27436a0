"""Race jcc-pyomo against hand-written models: python -m benchmarks.speed [--only PART]"""

import argparse

import numpy as np
import pandapower as pp

import jcc_networks
import jcc_pyomo as jcc
from benchmarks import peers
from jcc_pyomo import bench
from jcc_pyomo.bench.builtin import forecast, simbench_net

SAME = 1e-5


def forecasts(net, count):
    """Near the state in the net, and different for each sgen and step."""
    factors = np.random.default_rng(0).uniform(0.95, 1.05, (count, len(net.sgen)))
    return net.sgen.p_mw.to_numpy() * factors


def certified(dispatch):
    assert dispatch.status == "optimal", dispatch
    assert dispatch.risk["limits"].holds
    return dispatch.cost


def show(times, work, ours, peer, target, *, same=True):
    ratio = times.seconds[ours] / times.seconds[peer]
    if same:
        np.testing.assert_allclose(times.at[ours, "values"], times.at[peer, "values"], rtol=SAME)
    cells = [f"{1e3 * times.seconds[name]:,.1f}" for name in (ours, peer)]
    result = f"{1 / ratio:.1f}x faster" if "faster" in target else f"{ratio:.2f}x its time"
    print(f"| {work} | {cells[0]} | {peer} | {cells[1]} | {result} | {target} |", flush=True)


def reference():
    net = jcc_networks.ieee37()
    means = forecasts(net, 220)
    opf = jcc.VoltageRegulation(net, buses=net.sgen.bus)
    limits = peers.linearise(net, 1.05, net.sgen.bus)
    cvxpy = peers.Cvxpy(limits)
    contenders = {
        "boole": lambda n: opf.solve(forecast(means[n]), "boole").cost,
        "optimal": lambda n: certified(opf.solve(forecast(means[n]), "optimal")),
        "CVXPY": lambda n: cvxpy.cost(means[n]),
        "Plain Pyomo": lambda n: peers.plain_pyomo(limits, means[n]),
    }
    times = bench.race(contenders, warmup=20, repetitions=200)
    show(times, "IEEE-37, a `boole` step", "boole", "CVXPY", "1x")
    show(times, "IEEE-37, a `boole` step", "boole", "Plain Pyomo", "20x faster")
    show(times, "IEEE-37, a certified `optimal` step", "optimal", "CVXPY", "10x", same=False)


def medium():
    net = simbench_net("1-MV-rural--2-sw")
    means = forecasts(net, 12)
    whole = {
        "boole": lambda n: jcc.VoltageRegulation(net).solve(forecast(means[n]), "boole").cost,
        "CVXPY": lambda n: peers.Cvxpy(peers.linearise(net, 1.05)).cost(means[n], once=True),
    }
    times = bench.race(whole, warmup=2, repetitions=10)
    show(times, "MV, `boole` from net to dispatch", "boole", "CVXPY", "5x faster")
    opf, cvxpy = jcc.VoltageRegulation(net), peers.Cvxpy(peers.linearise(net, 1.05))
    further = {
        "boole": lambda n: opf.solve(forecast(means[n]), "boole").cost,
        "CVXPY": lambda n: cvxpy.cost(means[n]),
    }
    times = bench.race(further, warmup=2, repetitions=10)
    show(times, "MV, each further forecast", "boole", "CVXPY", "30x faster")


def large():
    net = simbench_net("1-MVLV-rural-all-2-sw")
    law = forecast(net.sgen.p_mw)
    contenders = {
        method: lambda _, method=method: certified(
            jcc.VoltageRegulation(net, v_max=1.08).solve(law, method)
        )
        for method in ("boole", "optimal")
    }
    contenders["`runpp`"] = lambda _: pp.runpp(net, numba=False)
    times = bench.race(contenders, warmup=1, repetitions=3)
    for method, target in {"boole": "40x", "optimal": "200x"}.items():
        work = f"MVLV, `{method}` from net to certified dispatch"
        show(times, work, method, "`runpp`", target, same=False)
    table = bench.run("simbench-mvlv", ["boole", "optimal"], "auto", warmup=0, repetitions=1)
    print()
    print(table[["method", "status", "objective", "risk", "peak_mb"]].to_string(index=False))


def main(arguments=None):
    parts = {"reference": reference, "medium": medium, "large": large}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args(arguments).only
    print("| Work | ms | Peer | ms | Measured | Target |\n|---|---|---|---|---|---|")
    for name in [only] if only else parts:
        parts[name]()


if __name__ == "__main__":
    main()
