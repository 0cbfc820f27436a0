"""Time the batched AC power flow against power-grid-model, and measure the linear models' errors.

    python -m benchmarks.power_flow [--draws 10000]

Both sides start from a network that is already built and from the same array of PV powers, and
return the voltage magnitude of every bus but the slack. Each of power-grid-model's methods runs at
the loosest of several tolerances that is within 1e-6 pu; its fastest accurate one is the peer.
Both use one thread, and times are CPU seconds.
"""

import argparse
import time
import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd
import power_grid_model as pgm

from jcc_networks import Grid, fit_linear_model, ieee37, ieee37_three_phase, linearize
from jcc_pyomo.bench.builtin import simbench_net

ACCURATE_PU = 1e-6
METHODS = ["newton_raphson", "iterative_current", "linear", "linear_current"]
TOLERANCES = [1e-3, 1e-4, 1e-5, 1e-6, 1e-8]


def best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    return min(timeit.repeat(work, timer=time.process_time, repeat=repeats, number=1))


def pv_draws(mean_mw: np.ndarray, draws: int) -> np.ndarray:
    """Errors of 10% of the mean, with a correlation of 0.6."""
    rng = np.random.default_rng(0)
    common, own = rng.normal(size=(draws, 1)), rng.normal(size=(draws, len(mean_mw)))
    return mean_mw * (1 + 0.1 * (np.sqrt(0.6) * common + np.sqrt(0.4) * own))


class Peer:
    """A net of lines, loads and sgens in power-grid-model."""

    def __init__(self, net: pp.pandapowerNet) -> None:
        line, load, sgen = net.line, net.load, net.sgen
        device = {"status": 1, "type": pgm.LoadGenType.const_power}
        columns = {
            "node": {"u_rated": net.bus.vn_kv * 1e3},
            "line": {
                "from_node": line.from_bus,
                "to_node": line.to_bus,
                "r1": line.r_ohm_per_km * line.length_km,
                "x1": line.x_ohm_per_km * line.length_km,
                **{"from_status": 1, "to_status": 1, "c1": 0.0, "tan1": 0.0},
            },
            "source": {
                "node": net.ext_grid.bus,
                "status": 1,
                "u_ref": net.ext_grid.vm_pu,
                "sk": 1e20,
            },
            "sym_load": {
                "node": load.bus,
                "p_specified": load.p_mw * load.scaling * 1e6,
                "q_specified": load.q_mvar * load.scaling * 1e6,
                **device,
            },
            "sym_gen": {
                "node": sgen.bus,
                "p_specified": sgen.p_mw * 1e6,
                "q_specified": 0,
                **device,
            },
        }
        data, first = {}, 0
        for component, values in columns.items():
            table = pd.DataFrame(values)
            data[component] = pgm.initialize_array("input", component, len(table))
            data[component]["id"] = first + np.arange(len(table))
            for name in table:
                data[component][name] = table[name]
            first += len(table)
        self._model = pgm.PowerGridModel(data, system_frequency=net.f_hz)

    def voltages(self, p_mw: np.ndarray, method: str, tolerance: float) -> np.ndarray:
        """Through its columnar interface, which moves the least data."""
        result = self._model.calculate_power_flow(
            update_data={"sym_gen": {"p_specified": p_mw * 1e6}},
            calculation_method=method,
            error_tolerance=tolerance,
            output_component_types={"node": ["u_pu"]},
            threading=-1,
        )
        return result["node"]["u_pu"][:, 1:]


def our_voltages(grid: Grid, p_mw: np.ndarray) -> np.ndarray:
    values, converged = grid.flows(grid.voltages(), grid.locate("sgen"), p_mw)
    assert converged.all()
    return values


def against_the_peer(draws: int) -> None:
    net = ieee37()
    grid, peer = Grid(net), Peer(net)
    p_mw = pv_draws(net.sgen.p_mw.to_numpy(), draws)
    exact = peer.voltages(p_mw, "newton_raphson", 1e-12)

    def measure(label: str, work: Callable[[], np.ndarray]) -> tuple[str, float, float]:
        return label, best_seconds(work), np.abs(work() - exact).max()

    rows = [measure("jcc_networks", partial(our_voltages, grid, p_mw))]
    for method in METHODS:
        for tolerance in TOLERANCES:
            work = partial(peer.voltages, p_mw, method, tolerance)
            if method.startswith("linear") or np.abs(work() - exact).max() <= ACCURATE_PU:
                break
        setting = "" if method.startswith("linear") else f", tolerance {tolerance:g}"
        rows.append(measure(f"power-grid-model {method}{setting}", work))
    print(f"{draws:,} AC draws on IEEE 37")
    for label, seconds, error in rows:
        print(f"  {label:56}{seconds * 1e3:8.1f} ms   error {error:.0e} pu")
    fastest = min(seconds for _, seconds, error in rows[1:] if error <= ACCURATE_PU)
    print(f"  ours / its fastest accurate method: {rows[0][1] / fastest:.2f} (target: at most 1)")
    phases = Grid(ieee37_three_phase())
    seconds = best_seconds(
        partial(our_voltages, phases, pv_draws(phases.sgens.p_mw.to_numpy(), draws))
    )
    print(f"  three-phase IEEE 37 / balanced: {seconds / rows[0][1]:.1f}")


def linear_errors() -> None:
    grid = Grid(ieee37())
    pv, voltages, buses = grid.locate("sgen"), grid.voltages(), grid.sgens.bus
    p_mw = np.random.default_rng(0).uniform(0, 0.2, (500, 1)) * pv_draws(np.ones(len(pv)), 500)
    demand = grid.loads.set_index("bus")[["p_mw", "q_mvar"]].reindex(buses, fill_value=0.0)
    models = {
        "operating point": linearize(grid),
        "no load": linearize(grid, method="no_load"),
        "regression": fit_linear_model(
            pd.DataFrame(p_mw, columns=buses) - demand.p_mw,
            pd.DataFrame(0 * p_mw, columns=buses) - demand.q_mvar,
            pd.DataFrame(our_voltages(grid, p_mw), columns=voltages.labels),
        ),
    }
    errors = {
        f"{kw} kW": {name: m.error(grid.at(pv, kw / 1e3)).abs().max() for name, m in models.items()}
        for kw in (0, 100, 170, 190)
    }
    print("\nLargest voltage error against AC on IEEE 37 in pu, by output of each PV system")
    print(pd.DataFrame(errors).to_string(float_format="{:.5f}".format))


def large_net() -> None:
    net = simbench_net("1-MVLV-rural-all-2-sw")
    grid = Grid(net)
    voltages, pv = grid.voltages(), grid.locate("sgen")
    p_mw = pv_draws(grid.p_mw[pv], 1000)
    one = best_seconds(lambda: pp.runpp(net, numba=False), 3)
    print(
        f"\n{len(grid.nodes):,} buses, {len(pv)} sgens; one runpp without numba takes {one:.2f} s"
    )
    for label, work in {
        "Grid(net)": lambda: Grid(net),
        "all sensitivities, with their factorisation": lambda: grid.at([]).sensitivity(
            voltages, pv
        ),
        "1,000 AC draws": lambda: our_voltages(grid, p_mw),
    }.items():
        print(f"  {label:46}{best_seconds(work, 3) / one:6.1f} x runpp")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=10_000)
    against_the_peer(parser.parse_args().draws)
    linear_errors()
    large_net()


if __name__ == "__main__":
    main()
