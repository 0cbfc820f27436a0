"""Hosting capacity against bisection over plain AC Monte Carlo.

python -m benchmarks.hosting_capacity [--draws N] [--of pv load]
"""

import argparse
import itertools
import time

import numpy as np
import pandapower.networks as pn
import pandas as pd
from scipy import stats

import jcc_pyomo as jcc
from jcc_networks import Grid, add_pv, ieee37, ieee37_three_phase

EPSILON = 0.02


def load_and_sun(net):
    """Loads at 30% of nominal that vary together and alone, and a sun that is mostly high."""
    nominal = Grid(net).loads["p_mw"].to_numpy()

    def draw(rng, n):
        level = rng.lognormal(0, 0.2, (n, 1)) * rng.lognormal(0, 0.3, (n, len(nominal)))
        return np.column_stack([0.3 * nominal * level, stats.beta(5, 2).rvs(n, random_state=rng)])

    return jcc.Sampler(draw)


def by_bisection(net, buses, law, v_max, draws, epsilon=EPSILON, v_min=0.0, sign=1):
    """The total size of equal PV systems whose share of violating draws is epsilon.

    With a `sign` of -1 they draw their power, as load does.
    """
    before = len(net.sgen)
    for bus in buses:
        net = add_pv(net, bus, 1 / len(buses), sn_mva=1e3)
    grid, sample = Grid(net), law.sample(draws, np.random.default_rng(1))
    new, loads, voltages = grid.sgens.iloc[before:], grid.loads, grid.voltages()
    q = np.hstack(
        [sample[:, :-1] * (loads.q_mvar / loads.p_mw).to_numpy(), np.zeros((draws, len(new)))]
    )
    limits = np.r_[np.full(len(voltages), v_max), np.full(len(grid.loadings()), 100.0)]
    least = np.r_[np.full(len(voltages), v_min), np.zeros(len(grid.loadings()))]

    def too_large(mw):
        p = np.hstack([sample[:, :-1], sign * mw * sample[:, -1:] * new.p_mw.to_numpy()])
        values, _ = grid.flows([voltages, grid.loadings()], [*loads.device, *new.device], p, q)
        return np.mean(~((least <= values) & (values <= limits)).all(axis=1)) > epsilon

    low, high = 0.0, 0.25
    while not too_large(high):
        low, high = high, 2 * high
    while high - low > 1e-3 * high:
        middle = (low + high) / 2
        low, high = (low, middle) if too_large(middle) else (middle, high)
    return low


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=20_000)
    parser.add_argument("--of", nargs="+", choices=["pv", "load"], default=["pv", "load"])
    options = parser.parse_args()
    cases = [
        ("IEEE 37", ieee37(pv_mw=0, load_scaling=1), ["741"], 1.05),
        ("IEEE 37, three-phase", ieee37_three_phase(pv_mw=0, load_scaling=1), ["736", "741"], 1.05),
        ("Baran and Wu's 33 buses", pn.case33bw(), [17, 32], 1.05),
        ("CIGRE medium voltage", pn.create_cigre_network_mv(), [11], 1.10),
    ]
    rows = []
    for of, (name, net, buses, v_max) in itertools.product(options.of, cases):
        law, started = load_and_sun(net), time.process_time()
        v_min, sign = (0.95, -1) if of == "load" else (None, 1)
        problem = jcc.HostingCapacity(net, buses, EPSILON, v_max, v_min, proportions=1, of=of)
        found = problem.solve(law)
        solved = time.process_time()
        reference = by_bisection(net, buses, law, v_max, options.draws, EPSILON, v_min or 0, sign)
        rows.append(
            {
                "feeder": name,
                "of": of,
                "binding": found.binding_limit,
                "MW": round(found.total_mw, 4),
                "bisection MW": round(reference, 4),
                "difference": f"{found.total_mw / reference - 1:+.2%}",
                "time ratio": round((solved - started) / (time.process_time() - solved), 2),
            }
        )
    print(pd.DataFrame(rows).to_string(index=False))


if __name__ == "__main__":
    main()
