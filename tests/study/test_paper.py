"""What a reader of Baker and Bernstein asks of a study."""

from pathlib import Path

import numpy as np
import pytest
from sklearn.dummy import DummyClassifier

from jcc_pyomo.study import Study

SMALL = Path(__file__).parent / "data" / "format-1" / "study.toml"


def test_the_papers_study_writes_its_allocation_for_each_step():
    one_day = {"test": ["2016-08-09", "2016-08-09"], "step_minutes": 120}
    study = Study.from_file("paper", periods=one_day, validation={"draws": 0})
    results = study.run()
    assert "SimBench" in results.summary["description"]
    steps = results.steps.query("curtailing").set_index("method")
    boole, improved = steps.loc[["boole"]], steps.loc[["improved_boole"]]
    assert np.allclose(boole.row_epsilon * boole.active_rows, 0.02)
    shared = improved.row_epsilon * improved.active_rows
    assert np.allclose(shared, 0.02 + improved.overlap, rtol=0.1) and (shared >= 0.02).all()


def test_a_study_takes_the_users_classifier_and_no_bad_one_breaks_the_promise(tmp_path):
    study, never = Study.from_file(SMALL), DummyClassifier(strategy="constant", constant=0)
    results = study.run(tmp_path, classifier=never)
    assert results.summary["classifier"]["weighted"]["false_inactive"] == 1
    assert results.steps.proposed_rows.max() == 0 and 0 < results.steps.model_risk.max() <= 0.05
    assert "DummyClassifier" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(ValueError, match="overwrite"):
        study.run(tmp_path)
    with pytest.raises(TypeError, match="fit"):
        study.run(classifier="forest")
