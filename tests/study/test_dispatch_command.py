"""Set points for steps that have no measurements yet."""

import numpy as np
import pandas as pd
import pytest

from jcc_pyomo.cli import main
from jcc_pyomo.study import StudyError
from jcc_pyomo.study.forecast import Forecaster
from tests.study import small

AHEAD = {
    "methods": ["optimal"],
    "forecast": {"errors": "learned", "loads": "uncertain"},
    "periods": {"train": ["2016-08-11"] * 2, "test": ["2016-08-13"] * 2},
    "classifier": {"enabled": False},
}
UNTIL_THE_12TH = AHEAD | {"periods": None}


def test_dispatch_gives_what_run_gives_for_the_same_step_and_lead_time():
    common = {"dispatch": {"notice_hours": 12}, "controls": {"power_factor": 0.95}}
    results = small.study(**AHEAD, **common).run()
    at_noon = small.study(small.frame()[:"2016-08-12 11:00"], **UNTIL_THE_12TH, **common)
    table = at_noon.dispatch().table
    assert list(table["lead_minutes"].unique()) == list(range(60, 37 * 60, 60))

    tomorrow = table[table["start_time"] >= "2016-08-13"]
    steps = tomorrow.drop_duplicates("start_time")
    assert list(steps["lead_minutes"]) == list(results.steps["lead_minutes"])
    np.testing.assert_allclose(steps["risk_upper"], results.steps["model_risk_upper"])
    ran = results.curtailment.set_index(["time", "unit"])[["fraction", "q_mvar", "mvar_per_mw"]]
    given = tomorrow.set_index(["start_time", "site_id"])[ran.columns]
    assert ran["fraction"].max() > 0.05 and ran["q_mvar"].min() < -0.01
    np.testing.assert_allclose(given, ran.reindex(given.index, fill_value=0.0), atol=1e-9)


def random_walk(days=40):
    times = pd.date_range("2024-06-01", periods=96 * days, freq="15min")
    return pd.DataFrame({"load": np.random.default_rng(0).normal(size=len(times)).cumsum()}, times)


@pytest.mark.parametrize("lead", [1, 9])
def test_the_errors_of_a_random_walk_grow_with_the_root_of_the_lead_time(lead):
    walk = random_walk()
    law = Forecaster(walk, np.inf, errors="gaussian", lead=lead).distribution(len(walk) - 1)
    assert law.mean[0] == walk["load"].iloc[-1 - lead]
    assert law.cov[0, 0] == pytest.approx(lead, rel=4 * np.sqrt(2 * lead / len(walk)))


@pytest.mark.parametrize("errors", ["learned", "gaussian"])
@pytest.mark.parametrize("lead", [1, 4, 60])
def test_nothing_is_learned_from_filled_values_or_from_after_the_issue(errors, lead):
    walk, step = random_walk(10), 900
    filled = np.random.default_rng(1).random(walk.shape) < 0.2
    unseen = filled | (np.arange(len(walk)) > step - lead)[:, None]
    first, second = (
        Forecaster(
            series, np.inf, forecast="daily_shape", errors=errors, lead=lead, filled=filled
        ).distribution(step)
        for series in (walk, walk.mask(unseen, 1e3))
    )
    assert first.cov[0, 0] > 0
    assert (first.mean, first.cov) == (second.mean, second.cov)


def with_tomorrows_forecast(**changes):
    frame = small.frame()[:"2016-08-13"].copy()
    frame["forecast"] = frame["PV4"] * np.repeat(np.linspace(0.9, 1.1, 13)[::-1], 24)
    frame.loc["2016-08-13", ["PV3", "PV4", "H0-C"]] = np.nan
    pv = [small.SETTINGS["pv"][0], small.SETTINGS["pv"][1] | {"forecast_column": "forecast"}]
    return small.study(frame, pv=pv, **UNTIL_THE_12TH | changes)


def test_a_day_with_a_forecast_and_no_measurement_is_dispatched_and_not_judged():
    issued = with_tomorrows_forecast().dispatch()
    times = issued.table["start_time"]
    assert (str(times.min()), str(times.max())) == ("2016-08-13 00:00:00", "2016-08-13 23:00:00")
    assert issued.table["fraction"].max() > 0.1 and issued.table["risk_upper"].max() <= 0.05
    assert not any("forecast_column" in warning for warning in issued.warnings)

    results = with_tomorrows_forecast(periods=AHEAD["periods"]).run()
    assert results.curtailment["fraction"].max() > 0.1
    by_day = results.steps[results.steps["curtailing"]]
    assert by_day[["realized_violation", "curtailed_mw", "available_mw"]].isna().all(axis=None)
    assert "not judged" in str(results)


def test_a_meter_that_went_silent_is_named_and_keeps_the_others_lead_time():
    frame = small.frame()
    frame.loc["2016-08-13":, "H0-C"] = np.nan
    issued = small.study(frame, **UNTIL_THE_12TH).dispatch(hours=1)
    assert set(issued.table["lead_minutes"]) == {60}
    assert "The data of load[1] are stale" in str(issued)


def test_a_step_that_cannot_be_held_gets_the_fallback_and_exit_status_1(tmp_path, capsys):
    text = small.TOML.replace('column = "PV4"', 'column = "PV4"\ncurtailable = false')
    study = small.write(tmp_path, text.replace('bus = "736"', 'bus = "736"\nname = "=roof"'))
    command = ["dispatch", str(study), "--out", str(tmp_path), "--hours", "13", "--quiet"]
    assert main(command) == 1
    table = pd.read_csv(tmp_path / "dispatch.csv")
    failed = table[table["fallback"]]
    assert 0 < len(failed) < len(table) == 13 and set(table["site_id"]) == {"'=roof"}
    assert (failed["fraction"] == 1).all() and failed["risk"].isna().all()
    report = (tmp_path / "dispatch.txt").read_text()
    assert report in capsys.readouterr().out
    assert all(words in report for words in ("PV is off", "v_max", "stale", "set aside"))
    assert report.count("cannot be held") == failed["message"].nunique()
    assert main(command) == 2 and "--overwrite" in capsys.readouterr().err


def test_batteries_and_caps_have_their_rows():
    storage = {"horizon_steps": 2, "add": [{"bus": "741", "power_mw": 0.1, "energy_mwh": 1}]}
    study = small.study(methods=["boole"], storage=storage, controls={"curtailment": "cap"})
    table = study.dispatch(start="2016-08-16T11:00", hours=1).table.set_index("site_id")
    assert table.at["Battery 741", "charge_mw"] == pytest.approx(0.1, abs=1e-4)
    assert 0 < table.at["PV 741", "cap_mw"] < 0.8


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": "01/02/2016"}, "such as 2024"),
        ({"start": "2061-08-16"}, "within 31 days"),
        ({"start": "2016-08-02"}, "more days of measurements"),
        ({"hours": -1}, "hours"),
    ],
)
def test_steps_that_cannot_be_forecast_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        small.study().dispatch(**options)


def test_a_schedule_cannot_know_its_loads():
    with pytest.raises(StudyError, match="uncertain"):
        small.study(dispatch={"hours": 6})
