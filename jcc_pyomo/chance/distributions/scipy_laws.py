"""SciPy's frozen distributions as built-in ones, exact where the family has a closed form."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jcc_pyomo.chance.distributions.base import Law
from jcc_pyomo.chance.distributions.copula import Copula, is_marginal
from jcc_pyomo.chance.distributions.parametric import Gaussian, StudentT
from jcc_pyomo.chance.distributions.sampled import Sampler
from jcc_pyomo.chance.labels import SharedLabels, labels_of


def from_scipy(frozen: Any) -> Law | None:
    """The built-in form of a SciPy distribution; None if it is not one.

    Arrays as the parameters of a univariate family give independent entries, and Series label
    them. SciPy's other distributions keep no labels of their parameters.
    """
    kind = type(frozen).__name__  # SciPy does not export the classes of frozen distributions
    if kind == "multivariate_normal_frozen":
        return Gaussian(frozen.mean, frozen.cov)
    if kind == "multivariate_t_frozen" and 2 < frozen.df < np.inf:
        return StudentT(frozen.loc, frozen.shape * frozen.df / (frozen.df - 2), frozen.df)
    if is_marginal(frozen):
        shared = SharedLabels()
        law = _independent(_aligned(frozen, shared))
        law.labels, law.label_conflict = shared.labels, shared.conflict
        return law
    if not hasattr(frozen, "rvs"):
        return None
    if not callable(frozen):
        return Sampler(partial(_draw, frozen))
    if kind in ("rv_histogram", "rv_sample"):
        return Copula([frozen])
    raise TypeError(
        f"{kind} is a family of distributions. Freeze it by giving its parameters, as in "
        "scipy.stats.gamma(2, scale=3)."
    )


def _aligned(frozen: Any, shared: SharedLabels) -> Any:
    """The distribution with its labelled parameters in one order, which SciPy would not do."""
    if not hasattr(frozen, "dist"):
        return frozen

    def ordered(name: str, value: Any) -> Any:
        if labels_of(value, 1) is not None:
            raise ValueError(
                f"The {name} of {frozen.dist.name} is a DataFrame. Give it as a Series with a "
                "label for each entry, as DataFrame.stack() makes."
            )
        return np.asarray(shared.vector(value, name))

    args = [ordered(f"parameter {n}", value) for n, value in enumerate(frozen.args, 1)]
    kwds = {name: ordered(name, value) for name, value in frozen.kwds.items()}
    return frozen if shared.labels is None else frozen.dist(*args, **kwds)


def _independent(frozen: Any) -> Law:
    family = getattr(getattr(frozen, "dist", None), "name", None)
    if family == "norm" or type(frozen).__name__ in ("Normal", "StandardNormal"):
        variance = frozen.var() if family else frozen.variance()
        return Gaussian(np.ravel(frozen.mean()), np.diag(np.ravel(variance)))
    return Copula(_entries(frozen))


def _entries(frozen: Any) -> list[Any]:
    """One distribution for each set of parameters."""
    shape = np.shape(frozen.median())
    if not shape:
        return [frozen]
    if not hasattr(frozen, "dist"):
        return [_Entry(frozen, at) for at in np.ndindex(shape)]
    return [
        frozen.dist(
            *(np.broadcast_to(value, shape)[at] for value in frozen.args),
            **{name: np.broadcast_to(value, shape)[at] for name, value in frozen.kwds.items()},
        )
        for at in np.ndindex(shape)
    ]


@dataclass(frozen=True)
class _Entry:
    """One entry of an array of SciPy's new random variables, which cannot be indexed."""

    variables: Any
    at: tuple[int, ...]

    def mean(self) -> float:
        return float(self.variables.mean()[self.at])

    def ppf(self, levels: Any) -> np.ndarray:
        for_all = np.reshape(levels, np.shape(levels) + (1,) * len(self.at))
        return np.asarray(self.variables.icdf(for_all)[..., *self.at])

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        return self.ppf(random_state.random(size))


def _draw(frozen: Any, rng: np.random.Generator, n: int) -> np.ndarray:
    return np.reshape(frozen.rvs(size=n, random_state=rng), (n, -1))
