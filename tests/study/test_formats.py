"""Files that earlier releases wrote still open. Never rewrite those in data/format-*."""

from pathlib import Path

import pytest

from jcc_pyomo.risk import RowClassifier
from jcc_pyomo.study import Results, Study

FOLDER = Path(__file__).parent / "data" / "format-1"


def test_results_of_format_1_open_whole():
    results = Results.load(FOLDER / "results")
    totals = results.summary["methods"]["boole"]
    assert len(results.steps) == 12 and results.details
    assert results.steps.cost.sum() == pytest.approx(totals["cost"])
    assert 2 * results.curtailment.curtailed_mw.sum() == pytest.approx(totals["curtailed_mwh"])
    assert "5%" in results.verdicts()["boole"] and "boole" in str(results)
    assert len(RowClassifier.load(FOLDER / "results" / "classifier.json").rows) == 2


def test_a_study_file_of_format_1_gives_its_stored_results():
    found, stored = Study.from_file(FOLDER / "study.toml").run(), Results.load(FOLDER / "results")
    assert stored.steps.cost.max() > 0
    assert list(found.steps.cost) == pytest.approx(list(stored.steps.cost), rel=1e-4)
