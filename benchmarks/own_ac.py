"""A user's own AC models beside the built-in problems: python -m benchmarks.own_ac [CASE ...]

Epsilon is 5%. A time is the least processor time of some runs, from the net to the certified
solution, and the built-in problem takes the faster of its two kinds of AC physics. Each risk is
replayed in pandapower. On the grids, the 50 largest loads have normal errors of 3%.
"""

import argparse
from functools import partial
from types import SimpleNamespace

import numpy as np

import jcc_networks
import jcc_pyomo as jcc
from benchmarks import own_models
from benchmarks.dc_reference import pglib
from benchmarks.transmission import timed, uncertain_loads, violated_in_pandapower

EPSILON = 0.05
CASES = ["distflow", "polar-14", "polar-30", "rectangular-30", "polar-118"]


def feeder():
    """The distribution, the own model, the built-in problem by physics, and the replay."""
    net, sun = own_models.solar_feeder()
    return (
        sun,
        partial(own_models.distflow, net, sun, EPSILON),
        lambda physics: jcc.VoltageRegulation(net, EPSILON, own_models.V_MAX, physics=physics),
        partial(own_models.feeder_violations, net),
    )


def grid(form, buses):
    """`feeder`, for one of PGLib's IEEE cases."""
    net = jcc_networks.from_matpower(pglib(f"{buses}_ieee"))
    loads, demand = uncertain_loads(net)
    case = own_models.Case(net, loads)

    def replay(m, draws):
        dispatch = SimpleNamespace(to_net=partial(own_models.dispatched, case, m))
        return violated_in_pandapower(dispatch, loads, draws)

    return (
        demand,
        partial(own_models.ac_opf, case, demand, EPSILON, form == "rectangular"),
        lambda physics: jcc.GeneratorDispatch(net, EPSILON, [], physics, uncertain_loads=loads),
        replay,
    )


def problem(name):
    return feeder() if name == "distflow" else grid(*name.split("-"))


def disagreements(m, draws, violated):
    """In how many draws the model's own equations give another verdict than `violated`."""
    on_failed, on_safe = (jcc.validate(m, draws[part])["limits"] for part in (violated, ~violated))
    return violated.sum() - on_failed.violations + on_safe.violations


def report(name, options):
    distribution, build, built_in, replay = problem(name)

    def own():
        return (m := build()), jcc.solve(m)

    def fastest(solve, *choices):
        runs = [timed(solve, *choice) for choice in options.runs * (choices or [()])]
        return min(runs, key=lambda run: run[1])

    (m, result), seconds = fastest(own)
    kinds = [(physics,) for physics in options.physics]
    peer, peer_seconds = fastest(lambda physics: built_in(physics).solve(distribution), *kinds)
    line = (
        f"{name:15} {result.status:11} {seconds:5.1f} s, {seconds / peer_seconds:3.1f} x built-in"
    )
    if result.ok:
        draws = distribution.sample(options.draws, np.random.default_rng(1))
        violated = replay(m, draws)
        rate, error = violated.mean(), violated.std() / np.sqrt(options.draws)
        line += (
            f", cost {result.objective:.6g} ({result.objective / peer.cost - 1:+.2%})"
            f", risk {result.risk['limits'].estimate:.2%}, replayed {rate:.2%} +- {error:.2%}"
            f", {disagreements(m, draws, violated)} draws judged otherwise by pandapower"
        )
    print(line, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--physics", nargs="*", default=["successive", "ac"], help="of the peer")
    parser.add_argument("--draws", type=int, default=5000, help="for the replay")
    parser.add_argument("--runs", type=int, default=2)
    options = parser.parse_args()
    for name in options.cases:
        report(name, options)


if __name__ == "__main__":
    main()
