import numpy as np
import pytest
from scipy import stats

import jcc_pyomo as jcc
from jcc_pyomo.chance import combine
from tests.chance.models import COV, MEAN, USE, assert_rate, cover, production, values


def skewed(rng, n, d=2):
    """Heavy right tails with a common shock."""
    return 10 + np.exp(0.6 * rng.standard_normal((n, 1)) + 0.6 * rng.standard_normal((n, d)))


def student(rng, n):
    return stats.multivariate_t(MEAN, COV * 2 / 4, df=4).rvs(n, random_state=rng)


def mixed(rng, n):
    calm, storm = (rng.multivariate_normal(m, c, n) for m, c in [(MEAN, COV), (MEAN + 6, 2 * COV)])
    return np.where(rng.random((n, 1)) < 0.9, calm, storm)


class Own:
    dimension = 2

    def sample(self, n, rng):
        return skewed(rng, n)


POINTS = skewed(np.random.default_rng(5), 1000)
LAWS = {
    "student": (jcc.StudentT(MEAN, COV, 4), student),
    "mixture": (jcc.GaussianMixture([0.9, 0.1], [MEAN, MEAN + 6], [COV, 2 * COV]), mixed),
    "sampler": (jcc.Sampler(skewed), skewed),
    "own": (Own(), skewed),
    "discrete": (jcc.Discrete(POINTS), lambda rng, n: POINTS[rng.integers(1000, size=n)]),
}


@pytest.mark.parametrize("name", LAWS)
def test_every_method_keeps_its_promise_and_optimal_spends_it(name):
    law, draw = LAWS[name]
    m, outcomes, costs = cover(law, price=[5, 1]), draw(np.random.default_rng(1), 400_000), []
    for method in ("boole", "improved_boole", "optimal"):
        result = jcc.solve(m, method)
        violated = (outcomes > values(m)).any(axis=1)
        assert result.status == "optimal"
        assert_rate(violated, 0.05, low=0.95 if method == "optimal" else 0.5)
        assert_rate(violated, result.risk["cover"].estimate, low=0.98, high=1.02)
        costs.append(result.objective)
    assert costs[2] < costs[1] <= costs[0]


def yields(rng, n):
    return USE.ravel() * (skewed(rng, n, 6) - 8) / 3


@pytest.mark.parametrize("method", ["boole", "improved_boole", "optimal"])
@pytest.mark.parametrize("kind", ["sampler", "empirical"])
def test_skewed_random_coefficients(kind, method):
    samples = yields(np.random.default_rng(2), 20_000)
    m = production(jcc.Sampler(yields) if kind == "sampler" else jcc.Empirical(samples))
    assert jcc.solve(m, method).status == "optimal"
    used = yields(np.random.default_rng(3), 200_000).reshape(-1, 2, 3) @ values(m)
    assert_rate((used > 10).any(axis=1), 0.05, low=0.75 if method == "optimal" else 0.5)


def test_certificates_from_samples_fail_no_more_often_than_their_confidence_allows():
    truth = np.asfortranarray(skewed(np.random.default_rng(0), 200_000))
    m, wrong, risks = cover(epsilon=0.1, price=[5, 1]), 0, []
    for seed in range(1, 201):
        m.demand.distribution = jcc.Empirical(skewed(np.random.default_rng(seed), 600))
        result = jcc.solve(m, seed=seed)
        assert result.ok
        risks.append(np.mean((truth[:, 0] > m.x[0].value) | (truth[:, 1] > m.x[1].value)))
        wrong += risks[-1] > result.risk["cover"].upper
    assert wrong <= stats.binom.ppf(0.99, 200, 0.05)
    assert np.mean(risks) > 0.05  # and not by wasting the budget


def test_optimal_on_samples_is_never_dearer_than_boole():
    for seed in range(5):
        m = cover(jcc.Empirical(skewed(np.random.default_rng(seed), 300)))
        assert jcc.solve(m).objective <= jcc.solve(m, "boole").objective


def test_too_few_samples_are_refused_with_the_number_that_is_enough():
    samples = skewed(np.random.default_rng(0), 736)
    with pytest.raises(ValueError, match="needs at least 736 samples"):
        jcc.solve(cover(jcc.Empirical(samples[:735]), 0.01))
    assert jcc.solve(cover(jcc.Empirical(samples), 0.01)).risk["cover"].kind == "confidence"


@pytest.mark.parametrize(("unimodal", "k"), [(False, np.sqrt(39)), (True, np.sqrt(4 / 0.225 - 1))])
def test_moments_use_cantellis_inequality(unimodal, k):
    result = jcc.solve(cover(jcc.Moments(MEAN, COV, unimodal=unimodal)), "boole")
    assert result.objective == pytest.approx(22 + 4 * k)


def test_a_method_that_needs_draws_refuses_moments_and_names_those_that_work():
    with pytest.raises(ValueError, match=r"cannot use Moments.*These can: .*boole.*optimal"):
        jcc.solve(cover(jcc.Moments(MEAN, COV)), "improved_boole_published")


def one_factor(d):
    rng = np.random.default_rng(d)
    sigma, loading = 10 ** rng.uniform(-3, 3, d), rng.uniform(-0.9, 0.9, d)
    return np.outer(sigma, sigma) * (np.outer(loading, loading) + np.diag(1 - loading**2))


@pytest.mark.parametrize(
    "cov",
    [COV, np.zeros((3, 3)), np.ones((3, 3)), np.diag([1e-12, 0, 1e12]), one_factor(5), np.eye(40)],
)
def test_a_covariance_is_factorised_without_loss(cov):
    scale = np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    assert np.all(np.abs(jcc.Gaussian(np.zeros(len(cov)), cov).cov - cov) <= 1e-12 * scale)


def test_a_large_covariance_with_one_common_factor_is_kept_so():
    cov = one_factor(60)
    law = jcc.Gaussian(np.zeros(60), cov)
    assert law.covariance.factors.shape == (60, 1)
    assert law.cov == pytest.approx(cov, rel=1e-9)


def test_a_factor_covariance_solves_like_its_matrix():
    cov = jcc.FactorCovariance([1, 1], [np.sqrt(3), np.sqrt(3)])
    found = jcc.solve(cover(jcc.Gaussian(MEAN, cov)))
    assert found.objective == pytest.approx(jcc.solve(cover()).objective, rel=2e-3)


@pytest.mark.parametrize("name", ["student", "mixture", "sampler", "discrete"])
def test_an_affine_map_moves_the_mean_and_the_covariance(name):
    law, matrix = LAWS[name][0], np.array([[1.0, 2.0], [0.0, -1.0], [3.0, 3.0]])
    mapped = law.affine(matrix, [1, 2, 3])
    assert mapped.mean == pytest.approx(matrix @ law.mean + [1, 2, 3])
    assert mapped.cov == pytest.approx(matrix @ law.cov @ matrix.T)


def test_combining_keeps_the_weakest_knowledge():
    normal, samples = jcc.Gaussian(MEAN, COV), jcc.Empirical(POINTS)
    assert combine([normal, normal]).cov == pytest.approx(np.kron(np.eye(2), COV))
    assert isinstance(combine([normal, jcc.Moments([0], [[1]])]), jcc.Moments)
    assert isinstance(combine([normal, samples]), jcc.Empirical)
    assert isinstance(combine([normal, LAWS["student"][0]]), jcc.Sampler)
    with pytest.raises(ValueError, match="only estimates"):
        combine([samples, jcc.Moments([0], [[1]])])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jcc.Gaussian([0, np.nan], COV), r"mean\[1\] is nan"),
        (lambda: jcc.Gaussian([MEAN], COV), "mean must be a non-empty vector"),
        (lambda: jcc.Gaussian(["a", "b"], COV), "mean must be an array of numbers"),
        (lambda: jcc.Gaussian(MEAN, np.eye(3)), r"cov must have shape \(2, 2\)"),
        (lambda: jcc.Gaussian(MEAN, [4, 4]), r"np.diag\(variances\)"),
        (lambda: jcc.Gaussian(MEAN, [[1, 2], [2, 1]]), "positive semidefinite.*eigenvalue -1"),
        (lambda: jcc.Gaussian(MEAN, [[-1, 0], [0, -1]]), "positive semidefinite"),
        (lambda: jcc.Gaussian(MEAN, [[1e6, 0], [0, -1e-4]]), "positive semidefinite"),
        (lambda: jcc.Gaussian(MEAN, [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: jcc.FactorCovariance([-1], [1]), "cannot be negative"),
        (lambda: jcc.StudentT(MEAN, COV, 2), "above 2"),
        (lambda: jcc.GaussianMixture([0.5, 0.6], [MEAN] * 2, [COV] * 2), "add up to 1"),
        (lambda: jcc.Empirical([[1, 2], [3, np.inf]]), r"samples\[1, 1\] is inf"),
        (lambda: jcc.Sampler(lambda rng, n: rng.random((2, n))), "must return shape"),
        (lambda: jcc.Sampler(lambda rng, n: np.arange(n)), "same draws"),
        (lambda: jcc.RandomVector(POINTS), r"Empirical\(samples\)"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
