import numpy as np
import pytest
from scipy import stats

import jcc_pyomo as jcc
from tests.chance.models import COV, MEAN, cover, normal_draws


@pytest.fixture
def m():
    model = cover()
    model.x.set_values({0: 14.0, 1: 17.0})
    return model


def test_any_values_can_be_validated_under_another_distribution(m):
    for law, cov in [(None, COV), (jcc.Gaussian(MEAN, 2 * COV), 2 * COV)]:
        found = jcc.validate(m, law)["cover"]
        true = 1 - stats.multivariate_normal(MEAN, cov).cdf([14, 17])
        assert found.estimate == pytest.approx(true, rel=0.015)
        assert found.holds == (true < 0.05)
    assert m.demand.distribution.cov == pytest.approx(COV)


def test_held_out_samples_give_the_clopper_pearson_bound(m):
    samples = normal_draws(MEAN, COV, 3000)
    found = jcc.validate(m, samples, confidence=0.9)["cover"]
    count = int((samples > [14, 17]).any(axis=1).sum())
    assert (found.estimate, found.draws, found.kind) == (count / 3000, 3000, "confidence")
    interval = stats.binomtest(count, 3000, alternative="less").proportion_ci(0.9)
    assert found.upper == pytest.approx(interval.high)


def test_too_few_samples_give_no_guarantee_and_say_how_many_would(m):
    found = jcc.validate(m, {"demand": np.zeros((20, 2))})["cover"]
    assert found.kind == "none"
    assert "at least 59 samples" in found.note


def test_the_number_of_draws_follows_the_precision(m):
    coarse, fine = (jcc.validate(m, precision=p)["cover"] for p in (0.02, 0.002))
    assert fine.draws > 20 * coarse.draws
    assert fine.upper - fine.estimate <= 0.0022 * fine.estimate
    assert jcc.validate(m, draws=5000)["cover"].draws == 5000


def test_validation_draws_are_not_the_solves(m):
    assert jcc.solve(m, "boole").risk["cover"].estimate != jcc.validate(m)["cover"].estimate


def test_missing_values_and_wrong_shapes_are_refused(m):
    with pytest.raises(ValueError, match="demand has 2 entries"):
        jcc.validate(m, np.zeros((10, 3)))
    m.x[1].value = None
    with pytest.raises(ValueError, match=r"x\[1\] has no value"):
        jcc.validate(m)
