"""A study small enough to run many times: two PV systems, hourly steps, two test days."""

import copy
import functools

import pandas as pd

import jcc_networks
from jcc_pyomo.study import Study
from jcc_pyomo.study.data import simbench_august

SETTINGS = {
    "name": "Small",
    "epsilon": 0.05,
    "physics": "linear",
    "methods": ["boole", "optimal"],
    "network": {"builtin": "ieee37", "slack_vm_pu": 1.04},
    "pv": [
        {"bus": "736", "rating_mw": 0.6, "column": "PV3", "unit": "pu"},
        {"bus": "741", "rating_mw": 0.8, "column": "PV4", "unit": "pu"},
    ],
    "load": [{"column": "H0-C", "unit": "pu", "scale": 2}],
    "periods": {"train": ["2016-08-12", "2016-08-12"], "test": ["2016-08-13", "2016-08-14"]},
    "forecast": {"errors": "gaussian", "loads": "known"},
    "limits": {"buses": ["736", "738", "741"]},
    "validation": {"draws": 1000},
}


def frame():
    return simbench_august()["2016-08-01":"2016-08-15"].resample("h").mean()


def settings(**changes):
    """The small study's keys. A table changes only the keys it names; None removes a key."""
    merged = copy.deepcopy(SETTINGS)
    for key, change in changes.items():
        merged[key] = {**merged.get(key, {}), **change} if isinstance(change, dict) else change
    return {key: value for key, value in merged.items() if value is not None}


@functools.cache
def _feeder():
    """The network that SETTINGS names, built once."""
    net = jcc_networks.ieee37(slack_vm_pu=1.04, load_scaling=1)
    net.sgen = net.sgen.iloc[:0]
    return net


def study(profile=None, net=None, **changes):
    if net is None and not {"builtin", "file"} & set(changes.get("network", ())):
        net = _feeder()
    profiles = {"sample": frame() if profile is None else profile}
    return Study(settings(**changes), net=net, profiles=profiles)


TOML = """\
format = 1
name = "Small"
epsilon = 0.05
physics = "linear"
methods = ["boole", "optimal"]

[network]
builtin = "ieee37"
slack_vm_pu = 1.04

[profiles.sample]
file = "profiles.csv"

[[pv]]
bus = "736"
rating_mw = 0.6
column = "PV3"
unit = "pu"

[[pv]]
bus = "741"
rating_mw = 0.8
column = "PV4"
unit = "pu"

[[load]]
column = "H0-C"
unit = "pu"
scale = 2

[periods]
train = [2016-08-12, 2016-08-12]
test = [2016-08-13, 2016-08-14]

[forecast]
errors = "gaussian"
loads = "known"

[limits]
buses = ["736", "738", "741"]

[validation]
draws = 1000
"""


def write(folder, text=TOML):
    """Write the same study as files, and return the study file."""
    frame().to_csv(folder / "profiles.csv")
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return folder / "study.toml"


def assert_same(first, second):
    """Two results agree in every digit, but for the time they took."""
    pd.testing.assert_frame_equal(
        first.steps.drop(columns="seconds"), second.steps.drop(columns="seconds"), check_exact=True
    )
    pd.testing.assert_frame_equal(first.curtailment, second.curtailment, check_exact=True)
    for name, totals in first.summary["methods"].items():
        assert totals | {"seconds": 0} == second.summary["methods"][name] | {"seconds": 0}
    assert first.summary["sweep"] == second.summary["sweep"]
