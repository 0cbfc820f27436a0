"""Distributions of each kind with about the same mean and covariance."""

import numpy as np

import jcc_pyomo as jcc


def correlated(mean, deviation, correlation=0.0):
    """A Gaussian with these standard deviations, and one correlation between all pairs."""
    deviation = np.broadcast_to(deviation, len(mean))
    pairs = correlation + (1 - correlation) * np.eye(len(mean))
    return jcc.Gaussian(mean, np.outer(deviation, deviation) * pairs)


def like(gaussian, kind, samples=None, bounded=None):
    """The distribution that a solve is given, and the one that outcomes really follow.

    They differ only for "empirical". It and "discrete" hold `samples` draws of `bounded`, which by
    default is the Gaussian stopped at two standard deviations.
    """
    mean, covariance = gaussian.mean, np.asarray(gaussian.cov)
    deviation, rng = np.sqrt(np.diag(covariance)), np.random.default_rng(0)
    if bounded is None:
        low, high = mean - 2 * deviation, mean + 2 * deviation
        bounded = jcc.Sampler(lambda rng, n: gaussian.sample(n, rng).clip(low, high))
    match kind:
        case "gaussian":
            given = gaussian
        case "bounded":
            given = bounded
        case "student":
            given = jcc.StudentT(mean, covariance, 5)
        case "mixture":
            means = [mean + 0.3 * deviation, mean - 1.2 * deviation]
            given = jcc.GaussianMixture([0.8, 0.2], means, [0.5 * covariance, 1.2 * covariance])
        case "gap":  # 4.5% of the outcomes lie far above the rest
            means = [mean, mean + 8 * deviation]
            given = jcc.GaussianMixture([0.955, 0.045], means, [covariance, covariance])
        case "discrete":
            given = jcc.Discrete(bounded.sample(samples or 200, rng))
        case "empirical":
            return jcc.Empirical(bounded.sample(samples or 4000, rng)), bounded
        case _:
            raise ValueError(f"There is no distribution of the kind {kind!r}.")
    return given, given
