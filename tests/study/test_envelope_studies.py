"""Envelopes in `run` and `dispatch`, and taps that carry over."""

import copy

import numpy as np
import pandapower as pp
import pytest

import jcc_networks
from jcc_pyomo.study import Results, Study, StudyError
from jcc_pyomo.study.report import render
from tests.opf.cases import regulated_transformer
from tests.study import small

ENVELOPES = {
    "methods": ["optimal"],
    "physics": "successive",
    "forecast": {"errors": "learned", "loads": "uncertain"},
    "dispatch": {"hours": 24},
    "pv": [small.SETTINGS["pv"][0] | {"rating_mw": 0.2}, small.SETTINGS["pv"][1]],
    "limits": {"v_min_pu": 0.95},
    "envelopes": {"customers": ["Load 741", "Load 738"], "export_mw": 0.8, "import_mw": 0.2},
}
PERIODS = {"test": ["2016-08-13"] * 2, "step_minutes": 240}


@pytest.fixture(scope="module")
def backtest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("envelopes")
    small.study(periods=PERIODS, **ENVELOPES).run(folder)
    return Results.load(folder)


def test_dispatch_gives_the_envelopes_that_run_backtests(backtest):
    periods = {"train": None, "test": None, "step_minutes": 240}
    table = small.study(small.frame()[:"2016-08-12"], periods=periods, **ENVELOPES).dispatch().table
    limits = ["export_limit_watts", "import_limit_watts"]
    assert list(table)[:5] == ["site_id", "start_time", "duration_seconds", *limits]
    assert table[limits].equals(backtest.envelopes[limits])
    assert 0 < table["export_limit_watts"].min() < 400_000 and table["risk_upper"].max() <= 0.05


def test_the_backtest_judges_the_worst_use_and_counts_the_real_one(backtest):
    step = backtest.steps.loc[backtest.steps["curtailed_mw"].idxmax()]
    limits = backtest.envelopes[backtest.envelopes["time"] == step["time"]]
    came = small.frame().resample("4h").mean().loc[step["time"]]
    net = jcc_networks.ieee37(pv_mw=0, slack_vm_pu=1.04, load_scaling=1)
    net.load[["p_mw", "q_mvar"]] *= 2 * came["H0-C"]
    export_mw = limits["export_limit_watts"].to_numpy() / 1e6
    wanted_mw = 0.8 * came["PV4"] - net.load.at[limits["element"].iloc[0], "p_mw"]
    assert step["curtailed_mw"] == pytest.approx(wanted_mw - export_mw[0], abs=1e-5)

    net.load.loc[limits["element"], "p_mw"] = -export_mw
    pp.create_sgen(net, net.bus.index[net.bus["name"] == "736"][0], 0.2 * came["PV3"])
    pp.runpp(net, numba=False)
    highest = net.res_bus["vm_pu"][net.bus["name"].isin(["736", "738", "741"])].max()
    assert step["realized_vm_max_pu"] == pytest.approx(highest, abs=5e-4)
    assert (
        0
        < backtest.summary["perfect_foresight_curtailed_mwh"]
        < 4 * backtest.steps["curtailed_mw"].sum()
    )


def test_the_report_draws_the_limits_and_says_whose_voltages_it_shows(backtest):
    page = render(backtest)
    assert "Sum of the export limits" in page and "worst use" in page


def test_floors_that_cannot_be_held_are_the_fallback():
    envelopes = ENVELOPES["envelopes"] | {"export_floor_mw": 0.7}
    issued = small.study(**ENVELOPES | {"envelopes": envelopes}).dispatch(hours=1)
    assert issued.failed_steps == 1 and set(issued.table["export_limit_watts"]) == {700_000}
    assert all(words in str(issued) for words in ("at its floor", "draw nothing", "v_max"))


def test_all_faults_of_the_table_are_listed():
    envelopes = {"customers": ["Load 741", "7411"], "export_mw": {"Load 738": 1}, "import_mw": 0.1}
    with pytest.raises(StudyError) as error:
        small.study(envelopes=envelopes)
    keys = [fault.partition(":")[0] for fault in error.value.faults]
    assert keys == ["physics", "forecast.loads", "envelopes.customers", "envelopes.export_mw"]


def test_taps_carry_over_and_are_counted_as_pandapower_moves_them():
    net, low = regulated_transformer(vm_pu=1.0, taps=4, step_percent=1, band=0.01), 1
    pp.create_load(net, low, 0.3)
    results = small.study(
        net=copy.deepcopy(net),
        methods=["boole"],
        physics="successive",
        network={"slack_vm_pu": 1.0},
        pv=[{"bus": "low", "rating_mw": 0.2, "column": "PV3", "unit": "pu"}],
        load=[{"column": "H0-C", "unit": "pu"}],
        limits={"buses": None, "v_max_pu": 1.1},
        periods={"step_minutes": 240},
        validation={"draws": 0},
    ).run()
    pp.create_sgen(net, low, 0)
    positions = [0]
    for came in results.steps.itertuples():
        net.load["p_mw"], net.sgen["p_mw"] = came.load_mw, came.available_mw
        pp.runpp(net, run_control=True, numba=False)
        positions.append(net.trafo["tap_pos"][0])
    assert list(results.steps["tap_operations"]) == list(np.abs(np.diff(positions)))
    assert results.summary["methods"]["boole"]["tap_operations"] > 2


FARM = """new circuit.c bus1=a basekv=0.4 pu=1.03 r1=1e-3 x1=1e-3 r0=1e-3 x0=1e-3
new line.l bus1=a bus2=b r1=0.4 x1=0.1 r0=1.2 x0=0.3
new load.farm bus1=b kv=0.4 kw=3 pf=1
new load.house bus1=b.1 phases=1 kv=0.23 kw=1 pf=1
new load.other bus1=b.2 phases=1 kv=0.23 kw=1 pf=1
set voltagebases=[0.4]
calcv
"""
FARM_STUDY = """methods = ["optimal"]
network.file = "farm.dss"
profiles.meters.file = "meters.csv"
load = [{ column = "E1" }]
periods.step_minutes = 60
envelopes = { customers = ["farm", "house"], per = "site", export_mw = 0.006, import_mw = 0.03 }
[limits]
v_max_pu = 1.1
v_min_pu = 0.9
"""


def test_a_site_is_sent_one_limit_at_a_time_with_its_offset(tmp_path):
    rng, lines = np.random.default_rng(0), ["100,NEM12", "200,1,E1,1,E1,N1,M,kWh,30,"]
    for day in range(1, 21):
        lines.append(f"300,202409{day:02},{','.join(map(str, rng.uniform(0.5, 2, 48)))},A")
    (tmp_path / "meters.csv").write_text("\n".join(lines))
    (tmp_path / "farm.dss").write_text(FARM)

    def issued(more):
        (tmp_path / "study.toml").write_text(FARM_STUDY + more)
        return Study.from_file(tmp_path / "study.toml").dispatch(start="2024-09-20T14:00Z", hours=1)

    free, limited = issued(""), issued("max_unbalance_percent = 2")
    table = free.table.set_index("site_id")
    assert table["phase"].to_dict() == {"farm": 0, "house": 1}
    assert table.at["farm", "export_limit_watts"] <= 6000 < table.at["farm", "import_limit_watts"]
    assert table.at["farm", "start_time"].isoformat() == "2024-09-21T00:00:00+10:00"
    assert "unbalance" in str(free) and "unbalance" not in str(limited)
    assert 0 < limited.table["import_limit_watts"].sum() < table["import_limit_watts"].sum()
