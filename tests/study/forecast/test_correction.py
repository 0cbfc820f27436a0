import json

import numpy as np
import pytest
from scipy.special import ndtri

from jcc_pyomo.study.forecast import RiskCorrection


def test_a_model_that_is_far_too_narrow_is_brought_back_to_epsilon():
    errors = 2 * np.random.default_rng(0).standard_normal(10_000)  # uncorrected: 15% violate
    correction, violations = RiskCorrection(0.02), 0
    for error in errors:
        violated = error > -ndtri(correction.epsilon_now) * correction.widening
        correction.update(violated, curtailing=True)
        violations += violated
    assert violations <= 0.02 * len(errors) + correction.debt + 1e-6
    assert correction.debt < 20


def test_a_quiet_record_never_loosens_the_promise():
    correction = RiskCorrection(0.05)
    for _ in range(1000):
        correction.update(violated=False, curtailing=True)
    assert (correction.epsilon_now, correction.widening) == (0.05, 1)
    for _ in range(3):
        correction.update(violated=True, curtailing=True)
    assert correction.epsilon_now < 0.05


@pytest.mark.parametrize("epsilon", [0.005, 0.02, 0.05, 0.3])
def test_a_finite_sample_is_allowed_for(epsilon):
    correction = RiskCorrection(epsilon, points=200)
    exceeding = int(correction.epsilon_now * 200)
    assert (exceeding + 1) / 201 <= epsilon < (exceeding + 2) / 201
    assert not correction.note


def test_too_few_points_are_pointed_out():
    assert "Raise neighbours to 1000" in RiskCorrection(0.001, points=200).note


def test_the_state_resumes_through_json():
    correction = RiskCorrection(0.02, points=200)
    correction.update(np.True_, np.True_)
    state = json.loads(json.dumps(correction.to_dict()))
    resumed = RiskCorrection.from_dict(state)
    assert (resumed.epsilon_now, resumed.widening) == (correction.epsilon_now, correction.widening)
    with pytest.raises(ValueError, match="format 2"):
        RiskCorrection.from_dict({**state, "format": 2})
    with pytest.raises(ValueError, match="debt"):
        RiskCorrection.from_dict({**state, "debt": "none"})
