import math
import subprocess
import sys

import numpy as np
import pytest
from sklearn.metrics import confusion_matrix
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from jcc_pyomo.risk import decision_rules
from jcc_pyomo.risk.screening import WeightedSVC


def days(samples, seed, shared=False):
    """Load and solar for four rows: two that depend on them, one never and one always active."""
    rng = np.random.default_rng(seed)
    features = rng.random((samples, 1 if shared else 4, 2)) * [0.05, 0.2]
    surplus = features[..., 1] - features[..., 0] + 0.02 * rng.standard_normal((samples, 4))
    return features[:, 0] if shared else features, surplus > [0.1, 9, 0.13, -9]


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weight": 1},
        {"penalty": 5, "bias": 0.4},
        {"kernel": "rbf"},
        {"kernel": "rbf", "gamma": 2, "bias": -0.2},
        {"kernel": "poly", "degree": 2},
    ],
)
def test_decisions_match_scikit_learn(options, shared, monkeypatch):
    monkeypatch.setattr(decision_rules, "_CHUNK", 2000)
    features, active = days(150, 0, shared)
    unseen, _ = days(101, 1, shared)
    settings = WeightedSVC(**options)

    classifier = settings.fit(features, active)

    for row in (0, 2):
        own = np.s_[:] if shared else np.s_[:, row]
        svc = SVC(
            C=settings.penalty,
            kernel=settings.kernel,
            gamma=settings.gamma or "auto",
            degree=settings.degree,
            coef0=1,
        )
        weights = np.where(active[:, row], settings.weight, 1)
        peer = make_pipeline(StandardScaler(), svc)
        peer.fit(features[own], active[:, row], svc__sample_weight=weights)
        expected = peer.decision_function(unseen[own]) + settings.bias
        assert classifier.decision(unseen)[:, row] == pytest.approx(expected, abs=1e-9)
        assert classifier.decision(unseen[7])[row] == pytest.approx(expected[7], abs=1e-9)
        assert classifier.row_decision(row, unseen[own]) == pytest.approx(expected, abs=1e-9)
        if not settings.bias:
            assert (classifier.predict(unseen)[:, row] == peer.predict(unseen[own])).all()


def test_two_points_give_the_halfway_boundary():
    classifier = WeightedSVC().fit([[1.0], [3.0]], [[False], [True]])
    assert classifier.decision([[1.0], [2.0], [3.0]])[:, 0] == pytest.approx([-1, 0, 1])


def test_weight_and_bias_trade_missed_rows_for_needless_ones():
    train, test = days(400, 0), days(2000, 1)
    weighted = WeightedSVC().fit(*train)
    ladder = [WeightedSVC(weight=1).fit(*train), weighted, weighted.with_bias(1)]

    plain, heavy, biased = (classifier.error_rates(*test) for classifier in ladder)

    assert plain.missed > heavy.missed > biased.missed
    assert plain.needless < heavy.needless < biased.needless
    assert weighted.settings.bias == 0


def test_error_rates_match_the_confusion_matrix():
    classifier = WeightedSVC().fit(*days(100, 0))
    features, active = days(500, 1)
    truth, called = active.ravel(), classifier.predict(features).ravel()

    errors = classifier.error_rates(features, active)

    by_class = confusion_matrix(truth, called, normalize="true")
    overall = confusion_matrix(truth, called, normalize="all")
    assert (errors.false_inactive, errors.false_active) == (by_class[1, 0], by_class[0, 1])
    assert (errors.missed_share, errors.needless_share) == (overall[1, 0], overall[0, 1])


def test_a_class_that_never_came_has_no_rate():
    night = np.zeros((5, 2)), np.zeros((5, 3), dtype=bool)
    errors = WeightedSVC().fit(*night).error_rates(*night)
    assert math.isnan(errors.false_inactive)
    assert errors.false_active == errors.missed_share == 0


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
@pytest.mark.parametrize("bias", [-100, 100])
def test_rows_that_saw_one_class_keep_it(kernel, bias):
    features, active = days(60, 0)
    classifier = WeightedSVC(kernel=kernel, bias=bias).fit(features, active)

    assert classifier.constant.tolist() == [False, True, False, True]
    assert classifier.predict(features[0]).tolist() == [bias > 0, False, bias > 0, True]
    assert (classifier.row_decision(1, features[:, 1]) == -np.inf).all()


def test_units_and_a_constant_feature_do_not_matter():
    features, active = days(100, 0)
    in_kw = np.concatenate([1000 * features, np.full((100, 4, 1), 0.1)], axis=2)
    expected = WeightedSVC().fit(features, active).decision(features)
    # libsvm stops at a tolerance of 1e-3.
    assert WeightedSVC().fit(in_kw, active).decision(in_kw) == pytest.approx(expected, abs=0.02)


def test_a_kernel_separates_what_a_line_cannot():
    points = np.random.default_rng(0).uniform(-1, 1, (300, 2))
    outside = (points**2).sum(axis=1, keepdims=True) > 0.6
    line, curve = (
        WeightedSVC(kernel=kernel).fit(points, outside).error_rates(points, outside)
        for kernel in ("linear", "rbf")
    )
    assert curve.missed == 0
    assert curve.needless < line.needless / 3


def test_propose_gives_keys():
    keys = [("741", "upper"), "701", np.int64(7), 8]
    classifier = WeightedSVC().fit(*days(100, 0, shared=True), rows=keys)
    assert classifier.propose([0.0, 0.2]) == [("741", "upper"), 7, 8]
    assert classifier.propose([0.05, 0.0]) == [8]


def test_predicting_needs_no_scikit_learn(tmp_path):
    WeightedSVC(kernel="rbf").fit(*days(50, 0, shared=True)).save(tmp_path / "rows.json")
    script = (
        "import sys; from jcc_pyomo.risk.screening import RowClassifier;"
        "print(RowClassifier.load(sys.argv[1]).propose([0, 0.2]), 'sklearn' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "rows.json"])
    assert printed.strip() == b"[0, 2, 3] False"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": 0}, "weight must be above 0"),
        ({"penalty": "1"}, "penalty must be a finite number"),
        ({"bias": math.inf}, "bias must be a finite number"),
        ({"gamma": -1}, "gamma must be above 0"),
        ({"degree": 2.5}, "degree must be a whole number"),
        ({"kernel": "gauss"}, "one of linear, rbf, poly, got 'gauss'"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        WeightedSVC(**options)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"features": [[0.0], [math.nan]]}, ValueError, r"finite, got nan at \(1, 0\)"),
        ({"features": [["a"], ["b"]]}, ValueError, "array of numbers"),
        ({"features": [0.0, 1.0]}, ValueError, r"shape \(2, 2, features\) or \(2, features\)"),
        ({"active": [[1, -1], [-1, 1]]}, TypeError, "must be boolean"),
        ({"active": [False, True]}, ValueError, r"shape \(samples, rows\)"),
        ({"rows": ["a"]}, ValueError, "2 keys"),
        ({"rows": ["a", "a"]}, ValueError, "distinct, got 'a' 2 times"),
        ({"rows": ["a", object()]}, TypeError, "text, finite numbers or tuples"),
        ({"feature_names": ["a", "b"]}, ValueError, "1 names, got 2"),
    ],
)
def test_bad_training_data_is_named(change, error, message):
    given = {"features": [[0.0], [1.0]], "active": [[False, False], [True, True]]}
    with pytest.raises(error, match=message):
        WeightedSVC().fit(**given | change)


def test_bad_features_never_read_as_inactive():
    features, active = days(30, 0)
    classifier = WeightedSVC().fit(features, active, feature_names=["load", "solar"])
    with pytest.raises(ValueError, match="must be finite"):
        classifier.predict(features[0] * math.nan)
    with pytest.raises(ValueError, match=r"ends in \(4, 2\), for load, solar; got \(1, 2\)"):
        classifier.predict(features[0, :1])
    with pytest.raises(ValueError, match="one sample"):
        classifier.propose(features)
    with pytest.raises(ValueError, match=r"active must have shape \(30, 4\)"):
        classifier.error_rates(features, active[:1])
