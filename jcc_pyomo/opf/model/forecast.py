"""The distribution of a problem's entries, from a point forecast and what is known of its error."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from jcc_pyomo import checks
from jcc_pyomo.chance import Empirical, FactorCovariance, Gaussian, Sampler
from jcc_pyomo.chance.distributions.base import GaussianCore, Law
from jcc_pyomo.chance.distributions.covariance import colour, width
from jcc_pyomo.chance.distributions.parametric import standardise
from jcc_pyomo.chance.distributions.sampled import OWN_SEED, PILOT_DRAWS
from jcc_pyomo.opf.model.entry_labels import Entries, checked_correlation
from jcc_pyomo.opf.model.indexing import Indexing
from jcc_pyomo.opf.model.recourse import State
from jcc_pyomo.risk.sampling import Estimate, Sampling
from jcc_pyomo.risk.tails import NORMAL

#: A bound this many standard deviations away cuts one draw in 10^9, which no certificate can see.
_OUT_OF_REACH = 6.0
#: Meters and rounding put a power at its rating this far above it.
_ABOVE_RATING = 1.02


class ClippedGaussian(Sampler):
    """A Gaussian whose entries stop at their bounds, as an inverter's output does at its rating."""

    def __init__(self, gaussian: Gaussian, low: np.ndarray, high: np.ndarray) -> None:
        self.draw = partial(_clipped, gaussian, low, high)
        # A standard normal passes a bound at z by pdf(z) - z * sf(z) on average.
        z = _z_scores_of_bounds(gaussian, low, high)
        z[np.isinf(z)] = np.nan
        below, above = np.nan_to_num(NORMAL.pdf(z) - z * NORMAL.sf(z))
        self.mean = gaussian.mean + np.sqrt(gaussian.covariance.variances) * (below - above)

    @cached_property
    def tuning(self) -> np.ndarray:  # type: ignore[override]
        """The pilot draws, which a solve that searches under the Gaussian never needs."""
        return self.sample(PILOT_DRAWS, np.random.default_rng(OWN_SEED))

    @cached_property
    def gaussian_core(self) -> GaussianCore:
        """The Gaussian, and Boole's bound on the probability that some entry is clipped."""
        gaussian, low, high = cast(partial, self.draw).args
        return GaussianCore(gaussian, NORMAL.sf(_z_scores_of_bounds(gaussian, low, high)).sum())

    def sample(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return n independent draws, shape (n, dimension)."""
        return self.draw(rng, n)

    def risk(self, rows: np.ndarray, room: np.ndarray, sampling: Sampling) -> Estimate:
        """Where clipping is rare enough, the Gaussian's risk, with that added to its bound."""
        gaussian, clipped = self.gaussian_core
        if clipped > sampling.relative_width * sampling.epsilon / 2:
            return super().risk(rows, room, sampling)
        found = gaussian.risk(rows, room + rows @ (self.mean - gaussian.mean), sampling)
        upper, certain = (min(bound + clipped, 1.0) for bound in (found.upper, found.certain))
        return replace(found, upper=upper, certain=certain)


def _z_scores_of_bounds(gaussian: Gaussian, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """How many standard deviations each entry is above `low`, and below `high`: shape (2, d)."""
    margins = np.array([gaussian.mean - low, high - gaussian.mean])
    return standardise(margins, np.sqrt(gaussian.covariance.variances))


def _clipped(
    gaussian: Gaussian, low: np.ndarray, high: np.ndarray, rng: np.random.Generator, n: int
) -> np.ndarray:
    # NumPy is faster along long axes, so each entry's draws lie side by side.
    normals = rng.standard_normal((width(gaussian.covariance), n)).T
    draws = colour(gaussian.covariance, normals)
    draws += gaussian.mean
    return np.clip(draws, low, high, out=draws)


class PointForecast:
    """One value for each entry and step, with the entries' labels and physical bounds."""

    def __init__(self, indexing: Indexing, state: State, point: Any, bounded: bool) -> None:
        self._entries = entries = Entries(indexing, state)
        self._steps = indexing.steps
        self._values = values = entries.read("point", point, entries.present)
        if len(values) not in (1, self._steps):
            raise ValueError(
                f"point must have one row, or one for each step ({self._steps}), got {len(values)}."
            )
        if missing := entries.named(~np.isfinite(values)):
            raise ValueError(
                f"point has no finite number for {missing}. Give one for each, as in "
                "forecast({'sun': 0.8}, ...): an extra entry has no value in the net."
            )
        self._values = values = np.broadcast_to(values, entries.present.shape)
        # A load that is forecast to feed in has generation behind its meter, and so no floor.
        floored = bounded & (entries.table != "extra") & (values >= 0).all(axis=0)
        self._low = np.where(floored, 0.0, -np.inf)
        self._high = np.where(bounded, entries.rating, np.inf)
        self._refuse_above_rating("point", values)
        self._values = np.minimum(values, self._high)

    def with_error(self, error: Any, correlation: Any, step_correlation: Any) -> Law:
        """Gaussian errors whose standard deviations are shares of the point forecast."""
        entries, centre = self._entries, self._values.ravel()
        sd = (entries.shares("error", error, self._steps) * np.abs(self._values)).ravel()
        scores = entries.correlation(correlation)
        lag = checked_correlation("step_correlation", step_correlation)
        if self._steps > 1:  # an autoregression: step t keeps `lag` of the error in step t - 1
            age = np.subtract.outer(*[np.arange(self._steps)] * 2)
            carried = np.tril(lag ** np.abs(age))
            carried[:, 1:] *= np.sqrt(1 - lag**2)
            root = np.hstack([np.diag(np.sqrt(scores.diagonal)), scores.factors])
            scores = FactorCovariance(
                np.zeros(len(sd)), np.kron(carried, root[:, root.any(axis=0)])
            )
        law = Gaussian(
            centre, FactorCovariance(sd**2 * scores.diagonal, sd[:, None] * scores.factors)
        )
        low, high = np.tile(self._low, self._steps), np.tile(self._high, self._steps)
        if (np.minimum(centre - low, high - centre) >= _OUT_OF_REACH * sd).all():
            return law
        return ClippedGaussian(law, low, high)

    def with_past_errors(self, forecasts: Any, outcomes: Any, nearest: int | None) -> Law:
        """The point forecast plus each past error, as samples."""
        entries = self._entries
        if isinstance(forecasts, pd.DataFrame) and isinstance(outcomes, pd.DataFrame):
            forecasts, outcomes = _on_the_same_rows(forecasts, outcomes)
        past, came = (
            entries.read("past_forecasts", forecasts),
            entries.read("past_outcomes", outcomes),
        )
        if len(past) != len(came) or len(past) % self._steps:
            each = f", {self._steps} for each past horizon" if self._steps > 1 else ""
            raise ValueError(
                f"past_forecasts and past_outcomes must have the same number of rows{each}, got "
                f"{len(past)} and {len(came)}."
            )
        self._refuse_above_rating("past_outcomes", came)
        low = np.where((entries.table == "load") & (came < 0).any(axis=0), -np.inf, self._low)
        past, came = (each.reshape(-1, *self._values.shape) for each in (past, came))
        usable = np.isfinite(came - past).all(axis=(1, 2))
        if self._values[:, sgens := entries.table == "sgen"].any():
            usable &= past[:, :, sgens].any(axis=(1, 2))  # nights would pass for perfect forecasts
        past, came = past[usable], came[usable]
        if len(past) < 2:
            raise ValueError(
                f"Only {len(past)} of the {len(usable)} past cases can be used: the others have an "
                "empty cell, or a forecast of no generation at all."
            )
        if nearest is not None:
            distance = np.square(past - self._values).sum(axis=(1, 2))
            kept = np.argsort(distance, kind="stable")[: checks.whole_number("nearest", nearest, 2)]
            past, came = past[kept], came[kept]
        return Empirical(
            np.clip(self._values + came - past, low, self._high).reshape(len(past), -1)
        )

    def _refuse_above_rating(self, name: str, values: np.ndarray) -> None:
        if above := self._entries.named(values > _ABOVE_RATING * self._high):
            raise ValueError(
                f"{name} is above the rating sn_mva for {above}. Powers are in MW. Correct them or "
                "the ratings, or give bounded=False."
            )


def _on_the_same_rows(forecasts: pd.DataFrame, outcomes: pd.DataFrame) -> tuple[Any, Any]:
    """The outcomes by the forecasts' index. One that is missing is NaN."""
    if forecasts.index.equals(outcomes.index):
        return forecasts, outcomes
    if not outcomes.index.is_unique or not forecasts.index.isin(outcomes.index).any():
        raise ValueError(
            "past_forecasts and past_outcomes are matched by their index, so past_outcomes must "
            "have the labels of past_forecasts, each once. To go by position, reset both indexes."
        )
    return forecasts, outcomes.reindex(forecasts.index)
