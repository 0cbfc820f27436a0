import dataclasses
import json

import pandas as pd
import pytest

from jcc_pyomo.risk import RowClassifier
from jcc_pyomo.study import Results
from jcc_pyomo.study.results import to_files
from tests.study import small


def save(results, folder):
    for name, text in to_files(results).items():
        (folder / name).write_text(text, encoding="utf-8", newline="")


def test_what_is_loaded_is_what_was_found(small_run):
    results, folder = small_run
    loaded = Results.load(folder)
    small.assert_same(loaded, results)
    assert (loaded.summary, loaded.details) == (results.summary, results.details)
    assert len(RowClassifier.load(folder / "classifier.json").rows) == 3


def test_the_summary_is_strict_json(small_run):
    text = (small_run[1] / "summary.json").read_text()
    assert json.loads(text, parse_constant=pytest.fail)["format"] == 1


@pytest.mark.parametrize(
    "name", ["=1+1", "+1", "-a", "@a", " =a", "a;=b", "'a", "NA", "007", 'ü,"\n']
)
def test_names_stay_text_in_a_spreadsheet_and_come_back_unchanged(small_run, tmp_path, name):
    results = small_run[0]
    save(dataclasses.replace(results, curtailment=results.curtailment.assign(unit=name)), tmp_path)
    cell = pd.read_csv(tmp_path / "curtailment.csv", converters={"unit": str})["unit"][0]
    assert not any(part.strip().startswith(tuple("=+-@")) for part in cell.split(";"))
    assert set(Results.load(tmp_path).curtailment["unit"]) == {name}


def test_local_time_comes_back_across_a_change_of_clocks(small_run, tmp_path):
    results = small_run[0]
    times = pd.date_range("2016-10-29", periods=len(results.steps), freq="h", tz="Europe/Berlin")
    summary = results.summary | {"timezone": "Europe/Berlin"}
    save(
        dataclasses.replace(results, summary=summary, steps=results.steps.assign(time=times)),
        tmp_path,
    )
    assert list(map(str, Results.load(tmp_path).steps["time"])) == list(map(str, times))


def test_a_newer_format_and_a_damaged_folder_are_refused(small_run, tmp_path):
    with pytest.raises(ValueError, match="no finished study"):
        Results.load(tmp_path)
    results = small_run[0]
    save(dataclasses.replace(results, summary=results.summary | {"format": 2}), tmp_path)
    with pytest.raises(ValueError, match=r"format 2.*newer release"):
        Results.load(tmp_path)
    save(results, tmp_path)
    (tmp_path / "steps.csv").unlink()
    with pytest.raises(ValueError, match="incomplete or damaged"):
        Results.load(tmp_path)


def test_the_verdict_gives_the_counts_in_words(small_run):
    results = small_run[0]
    totals = results.summary["methods"]["deterministic"]
    counts = f"{totals['realized_violations']} of {totals['curtailing_steps']} curtailing steps"
    assert results.verdicts()["deterministic"].startswith("No promise; a 5% target was")
    assert counts in results.verdicts()["deterministic"]
