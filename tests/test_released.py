"""Programs and pickles made with earlier releases keep working. The files in data/ never change."""

import gzip
import inspect
import json
import pickle
import subprocess
import sys
from functools import reduce
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jcc_networks
from jcc_pyomo.risk import RowClassifier
from jcc_pyomo.study import Results, Study
from jcc_pyomo.study.report import render
from scripts.store_release import observe

RELEASE = Path(__file__).parent / "data" / "release-1"
SECOND = RELEASE.with_name("release-2")
OBSERVED = json.loads((SECOND / "observed.json").read_text("utf-8"))


def stored(name, release=RELEASE):
    return pickle.loads(gzip.decompress((release / f"{name}.pickle.gz").read_bytes()))


def broken_parameters(function, released):
    """What would stop a call that was written against the released parameter list."""
    now = inspect.signature(function).parameters
    now = {name: each for name, each in now.items() if name not in ("self", "cls")}
    positional = [name for name, each in now.items() if each.kind < each.VAR_POSITIONAL]
    faults, names, by_position = [], set(), True
    for position, text in enumerate(filter(None, released.split(", "))):
        name, _, default = text.partition("=")
        if name.startswith("*"):
            by_position = False
            continue
        names.add(name)
        if name not in now:
            faults.append(f"{name} is gone")
        elif by_position and positional[position : position + 1] != [name]:
            faults.append(f"{name} has moved")
        elif default and now[name].default is inspect.Parameter.empty:
            faults.append(f"{name} has lost its default")
        elif default not in ("", "...", repr(now[name].default)):
            faults.append(f"{name} has the default {now[name].default!r}, not {default}")
    for name, each in now.items():
        variadic = each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        if name not in names and each.default is each.empty and not variadic and name[0] != "_":
            faults.append(f"{name} is new and required")
    return faults


@pytest.mark.parametrize("release", [RELEASE, SECOND], ids=["0.1", "0.2"])
def test_every_released_name_takes_its_released_parameters(release):
    faults = {}
    for path, parameters in json.loads((release / "names.json").read_text("utf-8")).items():
        module, name = path.split(":")
        assert name.split(".")[0] in import_module(module).__all__, path
        try:
            found = reduce(getattr, name.split("."), import_module(module))
        except AttributeError:
            faults[path] = "is gone"
            continue
        # Since 0.2 it takes *index first; test_components calls it both ways.
        if name == "RandomVector" and release == RELEASE:
            continue
        if parameters is not None and (broken := broken_parameters(found, parameters)):
            faults[path] = broken
    assert not faults


def test_a_stored_result_loads():
    result = stored("result")
    assert result.ok
    assert result.risk["cover"].estimate == stored("certificate").estimate
    assert result.binding["cover"] == [0, 1]
    assert "optimal" in str(result)


def test_a_stored_certificate_of_a_dispatch_loads_in_a_new_process():
    code = "import gzip, pickle, sys; print(pickle.load(gzip.open(sys.argv[1])).rows[0])"
    path = RELEASE / "grid_certificate.pickle.gz"
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert done.stdout.startswith("v_max at"), done.stderr
    assert "Under AC power flow" in str(stored("grid_certificate"))


@pytest.mark.parametrize(
    ("name", "net"),
    [("grid", jcc_networks.ieee37), ("three_phase_grid", jcc_networks.ieee37_three_phase)],
)
def test_a_stored_grid_still_solves(name, net):
    voltages = []
    for grid in (stored(name), jcc_networks.Grid(net())):
        devices = grid.sgens.device.to_numpy()
        halved = grid.p_mw[devices] * np.array([[0.5], [0.6]])
        batch = grid.flows([grid.voltages()], devices, halved)[0]
        voltages.append([*batch, grid.at(devices, halved[0]).value([grid.voltages()])])
    assert np.allclose(*voltages, atol=1e-7)


@pytest.mark.parametrize("name", OBSERVED)
def test_a_pickle_of_the_second_release_gives_what_it_gave_then(name):
    assert observe(name, stored(name, SECOND)) == pytest.approx(OBSERVED[name], rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("name", ["curtailment", "envelopes"])
def test_results_of_the_second_release_open_whole(name):
    folder = SECOND / "study" / name
    results = Results.load(folder)
    assert results.summary == json.loads((folder / "summary.json").read_text("utf-8"))
    tables = {"steps": results.steps, "curtailment": results.curtailment}
    if name == "envelopes":
        tables["customer_limits"] = results.envelopes
    else:
        assert len(RowClassifier.load(folder / "classifier.json").rows) == 2
    for file, table in tables.items():
        written = pd.read_csv(folder / f"{file}.csv")
        assert set(written) <= set(table) and len(written) == len(table)
    assert "boole" in str(results) and results.summary["name"] in render(results)


@pytest.mark.parametrize("name", ["curtailment", "envelopes"])
def test_a_study_file_of_the_second_release_gives_its_columns_and_keys(name):
    then = Results.load(SECOND / "study" / name)
    now = Study.from_file(SECOND / "study" / f"{name}.toml").run()
    assert not now.failed_steps and set(then.steps) <= set(now.steps)
    assert set(then.summary) - {"fingerprint"} <= set(now.summary)
    assert set(then.summary["methods"]["boole"]) <= set(now.summary["methods"]["boole"])
    assert list(now.steps.load_mw) == pytest.approx(list(then.steps.load_mw))


def test_dispatch_csv_keeps_the_columns_of_the_second_release(tmp_path):
    Study.from_file(SECOND / "study" / "curtailment.toml").dispatch(tmp_path, hours=14)
    then = pd.read_csv(SECOND / "study" / "dispatch" / "dispatch.csv")
    now = pd.read_csv(tmp_path / "dispatch.csv")
    assert set(then) <= set(now) and list(now.start_time) == list(then.start_time)
