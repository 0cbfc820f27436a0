"""The nightly job: feedback, meters that fail, clocks that change, and many feeders."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from jcc_pyomo.cli import main
from jcc_pyomo.parallel import WorkerLostError
from jcc_pyomo.study import Study, fleet
from jcc_pyomo.study.report import render
from tests.study import small

HOUSES = ["Customer", "A", "B"]
SETTINGS = {
    "epsilon": 0.1,
    "methods": ["optimal"],
    "load": [{"meters": "by name", "unit": "kW"}],
    "limits": {"v_max_pu": 1.02},
    "envelopes": {"customers": ["Customer"], "export_mw": 0.05, "import_mw": 0.001},
    "dispatch": {"hours": 24, "notice_hours": 12},
    "validation": {"draws": 0},
}


@pytest.fixture(scope="module")
def net():
    net = pp.create_empty_network()
    source, end = pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, source)
    pp.create_line_from_parameters(net, source, end, 0.4, 0.5, 0.08, 0, 1)
    pp.create_loads(net, [end] * 3, 0.002, name=HOUSES)
    return net


def net_meters(days=20):
    """Net flows in kW, with no PV table. The customer always has 30 kW to export."""
    times = pd.date_range("2024-03-01", periods=4 * days, freq="6h")
    flows = np.random.default_rng(0).normal(3, 1, (len(times), 3))
    return pd.DataFrame(flows, times, HOUSES).assign(Customer=-30.0)


def study(net, meters, **changes):
    return Study(SETTINGS | changes, net=net, profiles={"meters": meters})


def test_misses_widen_only_what_is_issued_after_them_and_dispatch_equals_run(net):
    meters = net_meters()
    meters.loc["2024-03-16":, ["A", "B"]] -= np.linspace(2, 14, 20)[:, None]
    before = study(net, meters[:"2024-03-15 11:00"]).dispatch(hours=6)
    issued = study(net, meters[:"2024-03-19 11:00"]).dispatch()
    assert before.widening < 1.1 and issued.widening > 1.3
    assert issued.recent.rate > 0.15 and "Recent realised rate" in str(issued)

    results = study(net, meters, periods={"test": ["2024-03-20"] * 2}).run()
    limits = issued.table["export_limit_watts"].iloc[-4:]
    assert list(limits) == list(results.envelopes["export_limit_watts"])
    plain = study(net, meters[:"2024-03-19 11:00"], forecast={"correction": False}).dispatch()
    assert plain.recent is None and limits.iloc[-1] < plain.table["export_limit_watts"].iloc[-1]


def test_delivered_energy_stands_beside_the_rules(net):
    meters = net_meters()
    results = study(net, meters, periods={"test": ["2024-03-19", "2024-03-20"]}).run()
    delivered = results.summary["methods"]["optimal"]["delivered"]
    kwh = {rule: 1000 * found["mwh"] for rule, found in delivered.items() if rule[0] != "a"}
    own_kw = results.envelopes["export_limit_watts"].to_numpy() / 1000
    # The end of a line of 0.2 ohm is at 1.02 pu when 0.408 * 0.008 / 0.2 MW are exported there.
    safe_kw = 16.32 + meters.loc["2024-03-19":, ["A", "B"]].sum(axis=1).to_numpy()
    violations = (own_kw > safe_kw).sum()
    assert delivered["method"]["violations"] == violations
    assert kwh["method"] == pytest.approx(6 * own_kw.sum(), rel=1e-3)
    assert kwh["perfect_foresight"] == pytest.approx(6 * safe_kw.sum(), rel=0.005)
    assert kwh["fixed_limit"] == pytest.approx(48 * np.sort(safe_kw)[violations], abs=48 * 0.5)
    assert delivered["clear_sky"]["violations"] <= violations
    assert 0.8 * kwh["perfect_foresight"] < kwh["clear_sky"] < 1.05 * kwh["perfect_foresight"]
    page = render(results)
    assert "best fixed limit (kWh)" in page and "Violations by hour of the day" in page


@pytest.mark.parametrize("out", [slice(-8), slice(-50, None), slice(None)])
def test_a_new_or_silent_meter_is_named_and_needs_no_setting(net, out):
    meters = net_meters()
    meters.iloc[20:32, 2] = meters.iloc[out, 1] = np.nan
    issued = study(net, meters).dispatch(hours=6)
    (warning,) = (text for text in issued.warnings if "new or silent" in text)
    assert "load[1].A" in warning and "load[1].B" not in warning and not issued.failed_steps
    assert "adds nothing" not in str(issued) and "ends at 2024-03-01" not in str(issued)
    assert "stopped changing" not in str(issued)


@pytest.mark.parametrize("reading", [0.0, 2.5])
def test_a_meter_that_repeats_one_reading_for_over_a_day_is_named(net, reading):
    meters = net_meters()
    meters.loc["2024-03-18":, "A"] = meters.loc["2024-03-20":, "B"] = reading
    issued = study(net, meters).dispatch(hours=6)
    (warning,) = (text for text in issued.warnings if "stopped changing" in text)
    assert "of load[1].A have" in warning and "2024-03-18 00:00" in warning


@pytest.mark.parametrize(("days", "least"), [(1, 0.5), (15, 1 / 16)])
def test_few_days_never_certify_no_risk(net, days, least):
    changes = {"limits": {"v_max_pu": 1.4}, "forecast": {"window_days": days}}
    issued = study(net, net_meters(), **changes).dispatch(hours=12)
    assert issued.table["risk_upper"].iloc[-1] == pytest.approx(least)
    assert ("Too few days" in str(issued)) == (days == 1)


@pytest.mark.parametrize(("start", "hours"), [("2024-10-27", 25), ("2024-03-31", 23)])
def test_a_day_has_the_hours_of_its_clock(start, hours):
    frame = small.frame()
    end = pd.Timestamp(start, tz="Europe/Vienna")
    frame.index = pd.date_range(end=end, periods=len(frame) + 1, freq="h")[:-1]
    changes = {"periods": None, "methods": ["boole"], "limits": {"v_max_pu": 1.3}}
    assert small.study(frame, **changes).dispatch().table["start_time"].nunique() == hours


def test_one_broken_study_costs_only_its_own_limits(tmp_path, capsys):
    for name, text in {"north": small.TOML, "south": "epsilon = 5"}.items():
        (tmp_path / name).mkdir()
        small.write(tmp_path / name, text)
    north, south = (str(tmp_path / name / "study.toml") for name in ("north", "south"))
    options = ["--start", "2016-08-16T11:00", "--hours", "1", "--quiet", "--out"]
    assert main(["dispatch", south, north, *options, str(tmp_path / "all")]) == 1
    assert main(["dispatch", north, *options, str(tmp_path / "alone")]) == 0
    files = (tmp_path / folder / "dispatch.csv" for folder in ("all/north/study", "alone"))
    assert len({file.read_bytes() for file in files}) == 1
    table = pd.read_csv(tmp_path / "all" / "feeders.csv", index_col="feeder")
    assert table["status"].to_dict() == {"south/study": "failed", "north/study": "ok"}
    assert "write 0.05" in table.at["south/study", "message"]
    assert main(["dispatch", south, north, *options, str(tmp_path / "all")]) == 2
    assert "feeders.csv" in capsys.readouterr().err


def test_a_feeder_that_ends_its_worker_harms_no_other(tmp_path, monkeypatch):
    def pool(function, tasks, shared, **_):
        """Like local processes, which all stop when one is lost."""
        tasks = list(tasks)
        if None in tasks:
            raise WorkerLostError("a worker ended")
        yield from enumerate(function(shared, task) for task in tasks)

    monkeypatch.setattr(fleet, "run_tasks", pool)
    studies = {"fatal": None, "sound": small.study()}
    period = {"start": "2016-08-16T11:00", "hours": 1}
    keywords = {"overwrite": False, "progress": False, "jobs": 2, "scheduler": None}
    table = fleet.dispatch_feeders(list(studies), tmp_path, studies.get, period, **keywords)
    assert list(table["status"]) == ["failed", "ok"]
