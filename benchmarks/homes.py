"""Caps and envelopes a day ahead on a year of measured homes, also with meters that fail.

    python -m benchmarks.homes REFERENCE_DATA [--every N] [--days FIRST LAST] [--jobs N]

Thirteen homes, with their PV times 1.5, stand on a Kerber feeder. Limits are issued at noon for
the next day. They are judged here, under AC power flow and on the whole measurements, whatever
the study was shown. The forecaster's settings were chosen on August to January.
"""

import argparse
import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandapower
import pandapower.networks
import pandas as pd

from jcc_networks import Grid
from jcc_pyomo.study.config.loading import check_settings
from jcc_pyomo.study.config.study_inputs import build_case
from jcc_pyomo.study.forecast import violation_rate
from jcc_pyomo.study.simulation import study_run

CUSTOMERS = ["House 4", "House 9", "House 11", "House 13"]
REQUEST_MW, V_MAX, V_MIN, Q_PER_P = 0.01, 1.06, 1.01, 0.2
SEASONS = {
    "Aug-Oct": (8, 9, 10),
    "Nov-Jan": (11, 12, 1),
    "Feb-Apr": (2, 3, 4),
    "May-Jul": (5, 6, 7),
}
CONTROLS = {
    "caps": {
        "controls": {"curtailment": "cap"},
        "costs": {"curtailed_energy_per_mwh": 100},
        "limits": {"v_max_pu": V_MAX, "max_loading_percent": 100},
    },
    "envelopes": {
        "envelopes": {"customers": CUSTOMERS, "export_mw": REQUEST_MW, "import_mw": REQUEST_MW},
        "limits": {"v_max_pu": V_MAX, "v_min_pu": V_MIN, "max_loading_percent": 100},
    },
}


def homes(folder):
    """The feeder, and a table of kWh by hour with the columns ("load" or "pv", house)."""
    load, pv = (pd.read_csv(folder / f"{n}_kwh.csv", index_col=0) for n in ("load", "pv"))
    rating_mw = 1.5 * pd.read_csv(folder / "pv_ratings.csv")["rating_kw"].to_numpy() / 1000
    net = pandapower.networks.create_kerber_landnetz_freileitung_1()
    net.load["name"], net.load["q_mvar"] = load.columns, Q_PER_P * net.load["p_mw"]
    net.ext_grid["vm_pu"] = 1.04
    pandapower.create_sgens(net, net.load["bus"], rating_mw, sn_mva=rating_mw, name=load.columns)
    kwh = pd.concat({"load": load, "pv": (1.5 * pv).round(3)}, axis=1)
    return net, kwh.set_axis(pd.DatetimeIndex(kwh.index))


def backtest(net, kwh, control, epsilon, days, jobs):
    """The results of a study whose test days are `days`."""
    settings = CONTROLS[control] | {
        "epsilon": epsilon,
        "methods": ["optimal"],
        "load": [{"profile": "load", "meters": "by name", "unit": "kWh"}],
        "pv": [{"profile": "pv", "meters": "by name", "unit": "kWh"}],
        "dispatch": {"hours": 24, "notice_hours": 12},
        "periods": {"test": [days[0].date(), days[-1].date()]},
        "classifier": {"enabled": False},
        "validation": {"draws": 0},
    }
    frames = {name: kwh[name] for name in ("load", "pv")}
    case = build_case(check_settings(settings, Path(), frames), net, frames)
    case = replace(case, test=np.flatnonzero(case.measured.index.normalize().isin(days)))
    return study_run.run(case, None, overwrite=False, jobs=jobs, scheduler=None, progress=False)


def shown(kwh, meters, days):
    """The tables that the studies see, each with its test days."""
    rng, count = np.random.default_rng(0), kwh.shape[1]
    if meters == "whole":
        yield kwh, days
    elif meters == "gaps":  # A tenth of the meter-days are missing.
        yield (
            kwh.mask((rng.random((len(kwh) // 24 + 1, count)) < 0.1).repeat(24, 0)[: len(kwh)]),
            days,
        )
    else:  # For each test day, a tenth of the meters are three days old when limits are issued.
        for day in days:
            table, new = kwh.copy(), rng.choice(count, round(count / 10), replace=False)
            table.iloc[table.index < day - pd.Timedelta(days=3.5), new] = np.nan
            yield table, pd.DatetimeIndex([day])


def judged(net, kwh, results):
    """The steps of `results`, with whether a limit was broken and the kWh curtailed."""
    steps = results.steps.set_index("time")
    load, pv = (kwh.loc[steps.index, name] / 1000 for name in ("load", "pv"))
    q_mvar = Q_PER_P * load

    def by_site(table, site, column):
        return table.pivot(index="time", columns=site, values=column).reindex_like(load)

    if results.envelopes is None:
        given = np.fmin(pv, by_site(results.curtailment, "unit", "cap_mw"))
        uses, curtailed, v_min = [(load, given)], pv - given, 0
    else:  # On a radial feeder the worst uses are that all export, and that all import.
        export, draw = (
            by_site(results.envelopes, "site_id", f"{direction}_limit_watts") / 1e6
            for direction in ("export", "import")
        )
        uses = [(limit.fillna(load), pv.where(limit.isna(), 0)) for limit in (-export, draw)]
        curtailed, v_min = (pv - load - export).clip(lower=0), V_MIN
    grid, violated = Grid(net), False
    devices = np.concatenate([grid.loads["device"], grid.sgens["device"]])
    for use in uses:
        powers = devices, np.hstack(use), np.hstack([q_mvar, 0 * pv])
        vm_pu, loading = (
            grid.flows(each, *powers)[0] for each in (grid.voltages(), grid.loadings())
        )
        violated |= ~((vm_pu <= V_MAX) & (vm_pu >= v_min)).all(axis=1) | (loading > 100).any(axis=1)
    return steps.assign(violated=violated, kwh=1000 * curtailed.sum(axis=1))


def rate(steps):
    found = violation_rate(steps["violated"], steps["curtailing"] | steps["violated"], steps.index)
    if not found.steps:
        return "no limited step"
    return (
        f"{found.rate:.1%} ({found.lower:.1%} to {found.upper:.1%}), "
        f"{found.violations} of {found.steps}"
    )


def report(steps, delivered):
    print(f"  all days: {rate(steps)}; {steps['kwh'].sum():,.0f} kWh curtailed")
    print(f"  failed steps: {steps['failed'].sum()}, errors: {(steps['status'] == 'error').sum()}")
    for season, months in SEASONS.items():
        if len(chosen := steps[steps.index.month.isin(months)]):
            print(f"  {season}: {rate(chosen)}")
    for start, chosen in steps.groupby(steps.index.hour // 4 * 4):
        print(f"  {start:02}:00 to {start + 4:02}:00: {rate(chosen)}")
    for name, found in (delivered or {}).items():
        if name != "available_mwh":
            cut = 1000 * (delivered["available_mwh"] - found["mwh"])
            print(
                f"  {name}: {1000 * found['mwh']:,.0f} kWh delivered, {cut:,.0f} curtailed, "
                f"{found['violations']} export violations"
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("reference_data", type=Path, help="the folder that holds homes/")
    parser.add_argument("--every", type=int, default=1, help="test one day in so many")
    parser.add_argument("--days", nargs=2, default=["2016-08-21", "2017-07-30"])
    parser.add_argument("--control", nargs="+", choices=CONTROLS, default=list(CONTROLS))
    parser.add_argument("--epsilon", nargs="+", type=float, default=[0.02, 0.05])
    meters = ["whole", "gaps", "new"]
    parser.add_argument("--meters", nargs="+", choices=meters, default=meters)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    net, kwh = homes(options.reference_data / "homes")
    days = pd.date_range(*options.days)[:: options.every]
    for control, epsilon, meters in itertools.product(
        options.control, options.epsilon, options.meters
    ):
        print(f"{control} at {epsilon:.0%}, meters {meters}, {len(days)} days", flush=True)
        runs = [
            backtest(net, table, control, epsilon, tested, options.jobs)
            for table, tested in shown(kwh, meters, days)
        ]
        delivered = (
            runs[0].summary["methods"]["optimal"]["delivered"] if meters == "whole" else None
        )
        report(pd.concat(judged(net, kwh, results) for results in runs), delivered)


if __name__ == "__main__":
    main()
