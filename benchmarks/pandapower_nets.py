"""Random nets with controllers, read here and solved by pandapower.

    python -m benchmarks.pandapower_nets [--count 2000] [--first 0]

Each net is compared as it is, with no sun, and at full rating. It matches if the voltages agree in
all three states, or both sides find that the controls hunt. Any difference is silent, unless the
reader has warned that a controller acts otherwise than in pandapower. A band holds several taps, so
such a net may only have found another solution: then pandapower, started there, stays there.
"""

import argparse
import copy
import warnings
from collections import Counter
from functools import cache

import numpy as np
import pandapower as pp
from pandapower import control
from pandapower.control.controller import DERController as der

from jcc_networks import Grid

VERDICTS = MATCHES, SHARED_START, NAMED, REFUSED, SILENT = (
    "matches",
    "is warned of, and matches from a shared start",
    "is warned of, and differs",
    "is refused, with the setting named",
    "DIFFERS IN SILENCE",
)
TOLERANCE_PU = 2e-4
RATINGS_MVA = np.array([12.0, 5.0])


@cache
def _template():
    """A substation with two transformers, and a feeder with a regulator half way along."""
    net = pp.create_empty_network()
    hv, mv, before, after, end, other, tertiary = pp.create_buses(net, 7, [110, *5 * [20], 10])
    pp.create_ext_grid(net, hv)
    pp.create_transformer(net, hv, mv, "25 MVA 110/20 kV")
    taps = {"tap_neutral": 0, "tap_min": -8, "tap_max": 8, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, before, after, 15, 20, 20, 0.2, 2, 0, 0, **taps)
    pp.create_transformer3w(net, hv, other, tertiary, "63/25/38 MVA 110/20/10 kV")
    pp.create_lines(net, [mv, after], [before, end], 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, [mv, before, end, other], 0)
    pp.create_sgens(net, [mv, end], 0, sn_mva=RATINGS_MVA)
    pp.create_shunts(net, [before, end], -1, max_step=5)
    return net


def random_net(seed):
    """Loads, taps and shunts with random settings, most of them under a controller."""
    rng, net = np.random.default_rng(seed), copy.deepcopy(_template())
    net.ext_grid["vm_pu"] = rng.uniform(0.98, 1.04)
    net.line["length_km"] = rng.uniform(1, 7, 2)
    net.load["p_mw"] = rng.uniform(0.1, 1, 4) * [12, 2, 3, 20]
    net.load["q_mvar"] = rng.uniform(0, 0.5, 4) * net.load.p_mw
    net.load["scaling"] = rng.choice([1, 0.6], 4)
    for column in net.load.filter(like="const_") if rng.random() < 0.3 else ():
        net.load[column] = rng.uniform(0, 50, 4)
    net.sgen["p_mw"] = rng.uniform(0, 1, 2) * RATINGS_MVA
    net.shunt["q_mvar"] = rng.choice([-0.6, -0.3, 0.4], 2)
    net.shunt["step"] = rng.integers(0, 4, 2)
    net.trafo["tap_side"] = rng.choice(["hv", "lv"], 2)
    net.trafo["tap_step_percent"] = rng.choice([0.625, 1.0, 1.5, -1.0], 2, p=[0.3, 0.3, 0.35, 0.05])
    net.trafo["tap_pos"] = rng.integers(-3, 4, 2).astype(float)
    pp.set_user_pf_options(net, trafo_model=rng.choice(["t", "pi"]))

    def turn():
        level = [0, 0, 0, 1, 2, [0, 1], [0, 2]][rng.integers(7)]
        return {"level": level, "order": int(rng.integers(3)), "in_service": rng.random() < 0.95}

    tapped = [("trafo", 0, "lv"), ("trafo", 1, "lv"), ("trafo3w", 0, "mv")]
    if rng.random() < 0.8:  # it doubles the time of a power flow
        net.trafo3w, net.bus, net.load = net.trafo3w[:0], net.bus[:5], net.load[:3]
        tapped.pop()
    for element, index, side in tapped:
        kind, aim, half = rng.random(), rng.uniform(0.99, 1.03), rng.uniform(0.009, 0.02)
        own = {"element": element, "side": side, **turn()}
        if kind < 0.45:
            control.DiscreteTapControl(net, index, aim - half, aim + half, **own)
        elif kind < 0.6:
            control.ContinuousTapControl(net, index, aim, tol=1e-4, **own)
    for index in np.flatnonzero(rng.random(2) < 0.4).tolist():
        control.DiscreteShuntController(
            net,
            index,
            rng.uniform(0.99, 1.03),
            bus_index=[None, 4][rng.integers(2)],
            tol=rng.uniform(0.008, 0.02),
            increment=int(rng.choice([1, 1, 2])),
            reset_at_init=rng.random() < 0.2,
            check_step_bounds=rng.random() < 0.98,
            **turn(),
        )
    for index in np.flatnonzero(rng.random(2) < 0.25).tolist():
        der.DERController(net, [index], **_inverter(rng, index), **turn())
    return net


def _inverter(rng, index):
    q_pu, power_factor = rng.uniform(0.1, 0.4), rng.choice([-1, 1]) * rng.uniform(0.9, 0.99)
    models = [
        der.QModelQVCurve(der.QVCurve([0.93, 0.98, 1.02, 1.07], [q_pu, 0, 0, -q_pu])),
        der.QModelCosphiPQ(power_factor),
        der.QModelCosphiPCurve(der.CosphiPCurve([0, 0.5, 1], [1, 1, -abs(power_factor)])),
        der.QModelConstQ(-q_pu),
        der.QModelCosphiVCurve(der.CosphiVCurve([0.95, 1.05], [0.95, -0.95])),
    ]
    return {
        "q_model": models[rng.choice(5, p=[0.4, 0.2, 0.2, 0.17, 0.03])],
        "saturate_sn_mva": rng.choice([np.nan, RATINGS_MVA[index]]),
        "q_prio": rng.random() < 0.5,
        "damping_coef": rng.choice([1.2, 2]),
        "max_q_error": 2e-4,
        "max_p_error": 2e-4,
    }


def in_pandapower(net):
    """The voltages; NaN if the controllers do not settle."""
    try:
        control.run_control(net, max_iter=40, numba=False, init_vm_pu=1.0)
    except (control.ControllerNotConverged, pp.LoadflowNotConverged):
        return np.full(len(net.bus), np.nan)
    return net.res_bus.vm_pu.to_numpy()


def _agree(voltages, net):
    return np.allclose(voltages, in_pandapower(net), 0, TOLERANCE_PU, equal_nan=True)


def _at_solution(grid, p_mw):
    """The net with its taps, shunts and inverters' Q where they end here."""
    sgens = grid.locate("sgen")
    there = grid.at(sgens, p_mw)
    net = there.starting_from(there.positions.to_dict()).to_net()
    net.sgen["q_mvar"] = there.delivered_q_mvar[sgens]
    for each in net.controller.object:
        each.reset_at_init = False
    return net


def verdict(seed, states=(0, 1, 2)):
    """One of `VERDICTS`: the worst among these states."""
    net = random_net(seed)
    powers = np.array([net.sgen.p_mw, 0 * RATINGS_MVA, RATINGS_MVA])[list(states)]
    try:
        grid = Grid(net)
    except ValueError as error:
        return REFUSED if "\n- controller" in str(error) else SILENT
    worst = MATCHES
    voltages, _ = grid.flows(grid.voltages(net.bus.index), grid.locate("sgen"), powers)
    for found, p_mw in zip(voltages, powers, strict=True):
        net.sgen["p_mw"] = p_mw
        if _agree(found, copy.deepcopy(net)):
            continue
        if not any(note.startswith("controller") for note in grid.unused_notes):
            return SILENT
        if np.isnan(found).any() or not _agree(found, _at_solution(grid, p_mw)):
            return NAMED
        worst = SHARED_START
    return worst


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, counts = parser.parse_args(), Counter()
    warnings.simplefilter("ignore")
    for seed in range(options.first, options.first + options.count):
        counts[found := verdict(seed)] += 1
        if found != MATCHES:
            print(f"seed {seed}: {found}", flush=True)
    for name in VERDICTS:
        print(f"{counts[name]:5} {counts[name] / options.count:7.1%} {name}")
    raise SystemExit(bool(counts[SILENT]))


if __name__ == "__main__":
    main()
