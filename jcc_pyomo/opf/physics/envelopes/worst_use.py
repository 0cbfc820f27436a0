"""Each row's excess at its worst use of fixed envelopes: its tangent, and in draws under AC."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from jcc_pyomo.opf.physics.envelopes.corners import NEAR, corners_of
from jcc_pyomo.opf.physics.envelopes.near_rows import NearRows
from jcc_pyomo.opf.physics.envelopes.tap_paths import Legs, raise_to
from jcc_pyomo.opf.physics.envelopes.use_flows import Injections, pairs

#: A draw gets a power flow if its tangent comes within twice the tangent's largest error so far,
#: plus this share of a standard deviation, of a limit.
_LEAST_BAND = 0.25


class WorstUse:
    """The worst use of `limits`, of shape (2, customers), which the `near` rows must serve."""

    def __init__(self, near: NearRows, limits: np.ndarray) -> None:
        self.near, self.limits, self._flows = near, limits, near.flows
        self._std, self._remainder = near.sectors.std, near.remainder(limits)
        self._row_excess = near.row_excess + near.by_limit @ (limits - near.limits).ravel()
        #: Beyond this, a far row would break its limit with twice what its slopes add.
        self._halfway = (self._row_excess - near.row_remainder) / 2
        self._legs: Legs | None = None
        self._at_mean = self._row_excess[near.index]
        if near.solvable:
            found = self._at_corners(self._flows.mean)
            self._legs = Legs.of(near, limits, np.nan_to_num(found[0]))
            if (legs := self._legs) is not None:
                floor = -NEAR * self._std
                found = self._on_legs(legs, self._flows.mean, found, np.isfinite(found), floor)[0]
            self._at_mean = np.where(np.isnan(found[0]), self._at_mean, found[0])

    def affine_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """(matrix, upper) over the terms: the limits, the other set points, and the source."""
        near, at_mean = self.near, self._row_excess.copy()
        matrix = np.hstack([near.by_limit, near.unused.by_other])
        matrix[near.index, self.limits.size :], at_mean[near.index] = near.by_other, self._at_mean
        here = np.concatenate([self.limits.ravel(), self._flows.terms(self._flows.mean)[0]])
        return matrix, matrix @ here - at_mean

    def excess(self, draws: np.ndarray, physics: str, allowance: np.ndarray | None) -> np.ndarray:
        """Shape (n, rows). Under "ac", a row that is safely inside its limit keeps its tangent.

        With an `allowance`, that is taken off, and a row that stays far has its value at the mean.
        """
        near, injections = self.near, self._flows.injections(draws)
        if physics == "ac" and not near.solvable:
            return np.full((len(draws), len(self._row_excess)), np.nan)
        deviations, less = self._flows.deviations(injections), 0 * self._row_excess
        is_wanted, precision = np.ones(len(less), dtype=bool), "float64"
        if allowance is not None:
            most = near.unused.other_sizes @ np.abs(deviations).max(axis=0)
            is_wanted = self._row_excess + most > self._halfway + np.minimum(allowance, 0)
            less, precision = allowance, "float32"
        is_wanted[near.index] = False
        far = np.flatnonzero(is_wanted)
        of_far = self._row_excess[far] + deviations @ near.unused.by_other[far].T
        of_near = self._at_mean + deviations @ near.by_other.T
        if physics == "ac":
            self._solve_far_rows(of_far, far, injections)
            self._solve_near_rows(of_near, injections)
        excess = np.tile((self._row_excess - less).astype(precision), (len(draws), 1))
        excess[:, far], excess[:, near.index] = of_far - less[far], of_near - less[near.index]
        return excess

    def _solve_near_rows(self, excess: np.ndarray, injections: Injections) -> None:
        """Put power flows in the place of the tangents that may be beyond a limit."""
        (error, legs, gain), tangent = self._probed, excess.copy()
        solved, band = np.zeros(excess.shape, dtype=bool), _LEAST_BAND * self._std
        while True:
            close = (tangent + 2 * error > -band) & ~solved
            if not len(draws := np.flatnonzero(close.any(axis=1))):
                return
            some = injections.take(draws)
            found = self._at_corners(some, close[draws])
            new = (found != -np.inf) & ~solved[draws]
            if legs is not None:
                found = self._on_legs(legs, some, found, new & (found + 2 * gain > -band), -band)[0]
            excess[draws], solved[draws] = np.where(new, found, excess[draws]), solved[draws] | new
            error = np.maximum(error, _largest_error(found, tangent[draws]))

    def _solve_far_rows(self, excess: np.ndarray, far: np.ndarray, injections: Injections) -> None:
        """The same in the rare draws in which one of these rows is no longer far."""
        unused, close = self.near.unused, excess > self._halfway[far]
        if not len(reached := np.flatnonzero(close.any(axis=0))):
            return
        rows, sign = unused.rows.take(far[reached]), unused.sectors.sign[far[reached]]
        imports, corner = np.unique(unused.by_use[far[reached]] > 0, axis=0, return_inverse=True)
        own, close = corner == np.arange(len(imports))[:, None], close[:, reached]
        for draws, corners in pairs(_any_shared(close, own), len(reached)):
            uses = corners_of(imports[corners], self.limits)
            found = sign * self._flows.values(rows, uses, injections.take(draws))[0] - rows.bound
            flow, row = np.nonzero(own[corners] & close[draws])
            excess[draws[flow], reached[row]] = found[flow, row]

    @cached_property
    def _probed(self) -> tuple[np.ndarray, Legs | None, np.ndarray]:
        """By the probes: each tangent's largest error, the legs that matter, and each row's gain.

        A leg matters if a step on it leaves some row that is near about as bad as its corner does.
        """
        probes, legs, gain = self._flows.probes, self._legs, np.zeros(0)
        found = at_corners = self._at_corners(probes)
        if legs is not None:
            found, by_leg = self._on_legs(legs, probes, found, np.isfinite(found), -2 * self._std)
            gain = _largest_error(found, at_corners)
            is_near = ~(found.max(axis=0) + gain + self._std < 0)
            serves = legs.serves & is_near & ~(by_leg <= -self._std)
            legs = replace(legs, serves=serves).take(serves.any(axis=1))
        tangent = self._at_mean + self._flows.deviations(probes) @ self.near.by_other.T
        return _largest_error(found, tangent), legs, gain

    def _at_corners(self, injections: Injections, close: np.ndarray | None = None) -> np.ndarray:
        """By draw, each row's excess at its corner; -inf if no row of that is `close`."""
        near = self.near
        excess = np.full((len(injections.source), len(near.corner)), -np.inf)
        own = near.corner == np.arange(len(near.imports))[:, None]
        wanted = _any_shared(np.ones(excess.shape, bool) if close is None else close, own)
        for draws, corners in pairs(wanted, len(near.corner)):
            uses = corners_of(near.imports[corners], self.limits)
            found = near.excess(uses, injections.take(draws))[0]
            flow, row = np.nonzero(own[corners])
            excess[draws[flow], row] = found[flow, row] + self._remainder[row]
        return excess

    def _on_legs(
        self,
        legs: Legs,
        injections: Injections,
        at_corners: np.ndarray,
        wanted: np.ndarray,
        floor: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The excess with legs searched where it is `wanted`, and the most that each leg gains."""
        excess, gain = at_corners.copy(), np.full(legs.serves.shape, -np.inf)
        for draws, some in pairs(_any_shared(wanted, legs.serves), len(floor)):
            own = replace(legs.take(some), serves=legs.serves[some] & wanted[draws])
            known = np.where(own.serves, at_corners[draws], 0)
            found = own.worst(self.near, injections.take(draws), known, floor)
            raise_to(excess, draws, found)
            raise_to(gain, some, found - known)
        return excess, gain


def _any_shared(by_draw: np.ndarray, by_use: np.ndarray) -> np.ndarray:
    """By draw and use, whether the two masks share a row. Floats multiply faster than bools."""
    return by_draw.astype(np.float32) @ by_use.T.astype(np.float32) > 0


def _largest_error(found: np.ndarray, tangent: np.ndarray) -> np.ndarray:
    """A power flow that fails leaves no draw to be trusted to the tangent."""
    return np.where(np.isnan(found), np.inf, found - tangent).max(axis=0, initial=0)
