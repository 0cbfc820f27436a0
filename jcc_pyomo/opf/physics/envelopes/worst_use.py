"""Each row's worst use of operating envelopes, searched and evaluated under AC power flow.

A row is ``Re(conj(d) z) <= bound``, for a voltage or current phasor z and a direction d. Where z is
linear in the customers' powers x, with ``a = Re(conj(d) dz/dx)``, the worst use is the corner

    x_i = high_i if a_i > 0 else low_i,

which differs from row to row. The search solves the power flow at a corner, takes a there, and goes
on to the corner that it points to. Each row keeps the visited corner at which it is worst, and adds
what the tangent there says another corner would add. Only rows near their limit send the search on.
Where there are taps, it also tries the corners of `tap_uses`.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jcc_networks import NotConverged
from jcc_networks.quantities import Magnitudes
from jcc_pyomo.opf.model.indexing import Indexing
from jcc_pyomo.opf.physics.envelopes.tap_uses import uses_to_try

#: A row is near its limit within this many standard deviations of the other devices' effect.
_NEAR = 5.0
#: A linear remainder that is not worth a power flow: a share of the row's standard deviation, and
#: of its limit for a row that has none. Its own error is a small part of that again.
_REMAINDER, _LEAST_REMAINDER = 0.1, 1e-4
#: Rows near each other share corners, so more are asked for only far from a solution.
_MOST_CORNERS = 48
#: A draw gets a power flow if its tangent comes within this many times the tangent's largest error
#: so far, plus this share of a standard deviation, of a limit.
_ERRORS, _LEAST_BAND = 2.0, 0.25
#: Halvings that locate the last tap change on the way to a corner, to 0.1% of the way. What a row
#: may gain on that last stretch is added to it.
_HALVINGS = 10
#: The corners whose rows propose uses that may move a tap, and the most such uses that are kept.
_PROPOSING, _MOST_TAP_USES = 12, 4
#: Those uses are tried at the mean and on so many probes, as a tap may move only in some draws.
_TAP_PROBES = 8
#: A use that leaves a voltage this far from its limit, more than a step of a tap, is not kept.
_FAR_PU = 0.02
#: Limits that move by less than this share keep their corners, and the slopes there.
_SMALL_MOVE = 0.1
_SOURCE_STEP = 1e-4


class Injections(NamedTuple):
    """Draws of the driven set points, shape (n, set points), and of the factor on the source."""

    set_points: np.ndarray
    source: np.ndarray

    def take(self, draws: Any) -> Injections:
        return Injections(self.set_points[draws], self.source[draws])


@dataclass(frozen=True, eq=False)
class PhasorRows:
    """The rows of a problem as limits on phasors, and which set points are the customers' use."""

    indexing: Indexing
    #: The columns of the customers' active power among the set points.
    use: np.ndarray
    uncertain_source: bool

    def _by_row(self, name: str) -> np.ndarray:
        return np.concatenate([getattr(group, name) for group in self.indexing.groups.values()])

    @cached_property
    def sign(self) -> np.ndarray:
        return self._by_row("sign")

    @cached_property
    def bound(self) -> np.ndarray:
        return self.sign * self._by_row("limit")

    @cached_property
    def is_current(self) -> np.ndarray:
        return self.indexing.kinds[self._by_row("column")] == "loading"

    @cached_property
    def phasors(self) -> Magnitudes:
        """One for each row."""
        matrix = sparse.vstack([each.matrix for each in self.indexing.quantities], format="csr")
        return Magnitudes(list(self.indexing.rows), matrix[self._by_row("column")])

    @cached_property
    def others(self) -> np.ndarray:
        """The columns of all other set points."""
        return np.setdiff1d(np.arange(len(self.indexing.devices)), self.use)


class _Corner(NamedTuple):
    use: np.ndarray
    grid: Any
    #: False if the power flow has no solution at the corner, and `use` lies on the way there.
    reached: bool


class WorstUse:
    """The worst use of fixed envelopes, for every row.

    Parameters
    ----------
    rows : PhasorRows
    grid : Grid
    state : State
    low, high : arrays by customer
        The least and most net demand in MW.
    injections : callable
        From draws of the random vector to `Injections`.
    probes : array of shape (n, entries)
        The mean, then draws with twice the usual deviation from it.
    """

    _corners: list[_Corner]
    #: By row: its worst corner so far, and there its value and its slopes in the use.
    _corner: np.ndarray
    _value: np.ndarray
    use_slopes: np.ndarray

    def __init__(
        self,
        rows: PhasorRows,
        grid: Any,
        state: Any,
        low: np.ndarray,
        high: np.ndarray,
        injections: Callable[[np.ndarray], Injections],
        probes: np.ndarray,
    ) -> None:
        self._rows, self._grid, self._state, self._injections = rows, grid, state, injections
        self._low, self._high = low, high
        probed = injections(probes)
        self._mean, self._probes = probed.take([0]), probed.take(slice(1, None))
        self._search()
        self._linearize()
        #: Pairs of a row's corner and of a use that is worse, as it moves a tap.
        self._tap_uses = np.zeros((0, 2, len(low)))
        if len(grid.positions) and (high > low).any():
            self._search_taps()

    def moved(self, low: np.ndarray, high: np.ndarray) -> WorstUse | None:
        """The same corners of nearby envelopes; None if those need a search of their own.

        A new search may end at other corners, so its rows jump by a little. Tightening by draws
        would chase those jumps for ever, while these rows follow the limits smoothly.
        """
        old, new = np.array([self._low, self._high]), np.array([low, high])
        sizes = np.maximum(np.abs(old), _SMALL_MOVE * np.abs(old).max())
        reached = all(corner.reached for corner in self._corners)
        if not reached or (np.abs(new - old) > _SMALL_MOVE * sizes).any():
            return None
        other = copy.copy(self)
        other.take_limits(low, high)
        return other

    def take_limits(self, low: np.ndarray, high: np.ndarray) -> None:
        """Move the corners to these limits along their tangents. Their solved grids stay."""
        before = self._visited()
        self._corners = [
            corner._replace(use=np.where(corner.use == self._high, high, low))
            for corner in self._corners
        ]
        self._tap_uses = np.where(self._tap_uses == self._high, high, low)
        self._low, self._high = low, high
        self._value = self._value + (self.use_slopes * (self._visited() - before)).sum(axis=1)
        self._add_remainder()
        vars(self).pop("_errors", None)

    # The search for corners, with the other devices at their mean.

    def _search(self) -> None:
        rows, size = self._rows, len(self._rows.bound)
        self._corners = []
        self._corner, self._value = np.zeros(size, int), np.full(size, -np.inf)
        self._direction = np.zeros(size, complex)
        self.use_slopes = np.zeros((size, len(self._low)))
        first = self._solved(self._low)
        z, by_other = first.grid.phasor(rows.phasors), self._other_slopes(first)
        by_use = self._use_slopes(first)
        # A current's two rows look along and against the way in which devices move it most.
        slopes = np.hstack([by_use, by_other[:, :-1][:, ~rows.indexing.reactive[rows.others]]])
        strongest = slopes[np.arange(size), np.abs(slopes).argmax(axis=1)]
        self._axis = rows.sign * _unit(np.where(rows.is_current, strongest, z))
        moves = (by_other * self._axis.conj()[:, None]).real @ self._deviations(self._probes).T
        self._std = np.sqrt(np.mean(moves**2, axis=1)) / 2
        worth = np.maximum(_REMAINDER * self._std, _LEAST_REMAINDER * np.abs(rows.bound))

        self._by_other = by_other
        self._visit(first, by_use)
        asked = {self._low.tobytes()}
        use: np.ndarray | None = self._high
        while use is not None and len(asked) < _MOST_CORNERS:
            if use.tobytes() not in asked:
                corner = self._solved(use)
                self._visit(corner, self._use_slopes(corner))
            asked.add(use.tobytes())
            remainder = self._remainder()
            reach = self._value + 2 * remainder + _NEAR * self._std - rows.bound
            open_rows = np.flatnonzero((reach > 0) & (remainder > worth))
            open_rows = open_rows[np.argsort(-(reach / worth)[open_rows])]
            wanted = self._corner_of(self.use_slopes[open_rows])
            use = next((each for each in wanted if each.tobytes() not in asked), None)

    def _search_taps(self) -> None:
        """Keep the uses whose taps make some voltage as bad as its tangent, the worst first."""
        voltages = np.flatnonzero(~self._rows.is_current)
        voltages = voltages[np.argsort(-self._at_mean[voltages])]
        if not len(voltages):
            return
        first = np.sort(np.unique(self._corner[voltages], return_index=True)[1])[:_PROPOSING]
        uses = uses_to_try(self.use_slopes[voltages[first]], self._low, self._high)
        probes = self._probes.take(slice(_TAP_PROBES))
        tried = Injections(*map(np.concatenate, zip(self._mean, probes, strict=True)))
        tangent = self._at_mean + self._deviations(tried) @ self.other_slopes.T
        n = len(tried.source)
        repeated = tried.take(np.tile(range(n), len(uses)))
        excess, positions = self._voltage_excess(uses.repeat(n, axis=0), repeated)
        excess = excess.reshape(len(uses), n, -1)
        # A step of a tap can leave a use about as bad as the corner, and worse in some draws.
        own = np.array([corner.grid.positions.to_numpy() for corner in self._corners])
        stepped = (positions[:, None] != own).any(axis=2)[:, self._corner].reshape(excess.shape)
        telling = stepped & (excess > tangent - _LEAST_BAND * self._std) & (excess > -_FAR_PU)
        by_row = np.where(telling, excess, -np.inf).max(axis=1)
        worst, best = by_row.max(axis=0), by_row.argmax(axis=0)
        rows = np.argsort(-worst)[: np.isfinite(worst).sum()]
        rows = rows[np.sort(np.unique(best[rows], return_index=True)[1])][:_MOST_TAP_USES]
        self._tap_uses = np.stack(
            [self._corner_of(self.use_slopes[rows]), uses[best[rows]]], axis=1
        )

    def _on_the_way(
        self, corner: np.ndarray, use: np.ndarray, injections: Injections
    ) -> np.ndarray:
        """The voltages' excess at a use, or where the taps first get there if that is worse."""
        worst, positions = self._voltage_excess(use, injections)
        eased = np.maximum(self.use_slopes @ (corner - use), 0)
        near = np.flatnonzero((worst + eased > -_LEAST_BAND * self._std).any(axis=1))

        def at(share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            there = corner + share[:, None] * (use - corner)
            return self._voltage_excess(there, injections.take(near))

        if len(near):
            passed = _worst_on_the_way(at, positions[near]) + eased / 2**_HALVINGS
            worst[near] = np.maximum(worst[near], passed)
        return worst

    def _voltage_excess(
        self, use: np.ndarray, injections: Injections
    ) -> tuple[np.ndarray, np.ndarray]:
        """By draw, the rows' excess under AC, which is -inf for a current, and the taps."""
        rows = self._rows
        voltages = np.flatnonzero(~rows.is_current)
        flows = self._flows(self._corners[0].grid, use, voltages, injections)
        excess = np.full((len(injections.source), len(rows.bound)), -np.inf)
        excess[:, voltages] = rows.sign[voltages] * flows.values - rows.bound[voltages]
        return excess, flows.positions

    def _solved(self, use: np.ndarray) -> _Corner:
        """The grid at a corner, or as far towards it as the power flow has a solution."""
        rows, mean = self._rows, self._mean
        for share in (1, 1 / 2, 1 / 4, 1 / 8, 0):
            set_points = mean.set_points.copy()
            set_points[0, rows.use] = share * use
            state = rows.indexing.with_set_points(self._state, set_points)
            with contextlib.suppress(NotConverged):
                grid = self._at(state.p_mw[0], state.q_mvar[0], mean.source[0])
                return _Corner(share * use, grid, share == 1)
        raise NotConverged(
            "The power flow has no solution at the mean, even with the customers at zero. Check "
            "that the distribution is in MW."
        )

    def _at(self, p_mw: np.ndarray, q_mvar: np.ndarray, source: float) -> Any:
        # Controls that hunt at the mean still give a tangent. In a draw, they are a violation.
        settings = {"source_scaling": float(source), "allow_hunting": True}
        return self._grid.at(np.arange(len(p_mw)), p_mw, q_mvar, **settings)

    def _use_slopes(self, corner: _Corner) -> np.ndarray:
        rows = self._rows
        return corner.grid.phasor_sensitivity(rows.phasors, rows.indexing.devices[rows.use])

    def _visit(self, corner: _Corner, slopes: np.ndarray) -> None:
        """Let each row that is worse at this corner than at those before take it."""
        rows = self._rows
        z = corner.grid.phasor(rows.phasors)
        # A current is largest along itself, so turn to where it will point at its worst corner.
        towards = self._axis
        for _ in range(3):
            worst = self._corner_of((towards.conj()[:, None] * slopes).real)
            towards = self._turned(z + (slopes * (worst - corner.use)).sum(axis=1))
        direction = np.where(rows.is_current, towards, self._turned(z))
        value = (direction.conj() * z).real
        worse = value > self._value
        self._corner[worse], self._value[worse] = len(self._corners), value[worse]
        self._direction[worse] = direction[worse]
        self.use_slopes[worse] = (direction.conj()[:, None] * slopes).real[worse]
        self._corners.append(corner)

    def _turned(self, z: np.ndarray) -> np.ndarray:
        """The direction of z, for each row that looks its way. A lower limit looks against it."""
        along = (self._axis.conj() * z).real > 0
        return np.where(along, _unit(z), np.where(self._rows.is_current, self._axis, -_unit(z)))

    def _corner_of(self, slopes: np.ndarray) -> np.ndarray:
        return np.where(slopes > 0, self._high, self._low)

    def _remainder(self) -> np.ndarray:
        """By row, what its tangent adds between its visited corner and the tangent's own worst."""
        return (self.use_slopes * (self._corner_of(self.use_slopes) - self._visited())).sum(axis=1)

    def _visited(self) -> np.ndarray:
        return np.array([corner.use for corner in self._corners])[self._corner]

    # The tangents in everything else.

    def _other_slopes(self, corner: _Corner) -> np.ndarray:
        """The rows' complex slopes in the other set points, and last in the source."""
        rows, grid = self._rows, corner.grid
        phasors, indexing = rows.phasors, rows.indexing
        devices, reactive = indexing.devices[rows.others], indexing.reactive[rows.others]
        slopes = np.zeros((len(phasors), len(devices) + 1), complex)
        for power, columns in (("p", np.flatnonzero(~reactive)), ("q", np.flatnonzero(reactive))):
            if len(columns):
                slopes[:, columns] = grid.phasor_sensitivity(phasors, devices[columns], power)
        if rows.uncertain_source:
            raised = self._at(grid.p_mw, grid.q_mvar, self._mean.source[0] + _SOURCE_STEP)
            slopes[:, -1] = (raised.phasor(phasors) - grid.phasor(phasors)) / _SOURCE_STEP
        return slopes

    def _deviations(self, injections: Injections) -> np.ndarray:
        return self._stacked(injections) - self._stacked(self._mean)

    def _stacked(self, injections: Injections) -> np.ndarray:
        return np.column_stack([injections.set_points[:, self._rows.others], injections.source])

    def _linearize(self) -> None:
        self._members = {k: np.flatnonzero(self._corner == k) for k in np.unique(self._corner)}
        # The others' slopes differ mainly between export and import, so two corners serve all rows.
        slopes, net_mw = self._by_other, np.array([corner.use.sum() for corner in self._corners])
        importing = net_mw[self._corner] > (net_mw.min() + net_mw.max()) / 2
        if importing.any():
            slopes = np.where(importing[:, None], self._other_slopes(self._corners[1]), slopes)
        self.other_slopes = (self._direction.conj()[:, None] * slopes).real
        self._add_remainder()

    def _add_remainder(self) -> None:
        self._added = self._remainder() - self._rows.bound
        self._at_mean = self._value + self._added

    def affine_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """(matrix, upper) over the terms: -low, high, the other set points, and the source."""
        slopes = self.use_slopes
        matrix = np.hstack([np.maximum(-slopes, 0), np.maximum(slopes, 0), self.other_slopes])
        here = np.concatenate([-self._low, self._high, self._stacked(self._mean)[0]])
        return matrix, matrix @ here - self._at_mean

    # The rows in draws.

    def excess(self, draws: np.ndarray, physics: str) -> np.ndarray:
        """Each row's excess over its limit at its worst use, shape (n, rows).

        Under "ac", draws that the tangent puts far inside every limit of a corner keep its value.
        """
        injections = self._injections(draws)
        excess = self._at_mean + self._deviations(injections) @ self.other_slopes.T
        if physics == "linear":
            return excess
        for k, members in self._members.items():
            error, tangent = self._errors[members], excess[:, members]
            pending = np.ones(len(draws), dtype=bool)
            while True:
                band = _ERRORS * error + _LEAST_BAND * self._std[members]
                near = np.flatnonzero(pending & (tangent + band > 0).any(axis=1))
                if not len(near):
                    break
                found = self._under_ac(k, injections.take(near), tangent[near])
                excess[np.ix_(near, members)], pending[near] = found, False
                error = np.maximum(error, _largest_error(found, tangent[near]))
        for corner, use in self._tap_uses:
            excess = np.maximum(excess, self._on_the_way(corner, use, injections))
        return excess

    @cached_property
    def _errors(self) -> np.ndarray:
        """By row, the most by which the tangent understates the power flow on the probes."""
        tangent = self._at_mean + self._deviations(self._probes) @ self.other_slopes.T
        errors = np.zeros(len(self._at_mean))
        for k, members in self._members.items():
            found = self._under_ac(k, self._probes, tangent[:, members])
            errors[members] = _largest_error(found, tangent[:, members])
        return errors

    def _under_ac(self, k: int, injections: Injections, tangent: np.ndarray) -> np.ndarray:
        """The excess of corner k's rows; NaN where a power flow fails."""
        corner, members = self._corners[k], self._members[k]
        if not corner.reached:
            return np.full(tangent.shape, np.nan)
        # A magnitude has no direction, so it counts against the row that the tangent points to.
        sign = np.where(tangent > self._added[members], 1.0, -1.0)
        full = self._flows(corner.grid, corner.use, members, injections)
        worst = sign * full.values

        def at(share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            partial = self._flows(corner.grid, share[:, None] * corner.use, members, injections)
            return sign * partial.values, partial.positions

        if full.positions.shape[1]:
            # A regulator that has not yet stepped can leave a row worse off than full use does.
            unresolved = np.abs(self.use_slopes[members] @ corner.use) / 2**_HALVINGS
            worst = np.maximum(worst, _worst_on_the_way(at, full.positions) + unresolved)
        return worst + self._added[members]

    def _flows(
        self, grid: Any, use: np.ndarray, members: np.ndarray, injections: Injections
    ) -> Any:
        """The power flows with the customers at one use, or at one for each draw."""
        rows, indexing = self._rows, self._rows.indexing
        set_points = injections.set_points.copy()
        set_points[:, rows.use] = use
        p, q = (
            np.tile(each[indexing.driven], (len(set_points), 1))
            for each in (grid.p_mw, grid.q_mvar)
        )
        p[:, indexing.place[~indexing.reactive]] = set_points[:, ~indexing.reactive]
        q[:, indexing.place[indexing.reactive]] = set_points[:, indexing.reactive]
        source = injections.source if rows.uncertain_source else None
        return grid.solve_draws(rows.phasors[members], indexing.driven, p, q, source_scaling=source)


def _worst_on_the_way(
    at: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], final: np.ndarray
) -> np.ndarray:
    """The greatest values met while bisecting for where each draw's taps reach `final`.

    ``at(share)`` gives the values and the taps with each draw at its share of the way.
    """
    before, after, worst = np.zeros(len(final)), np.ones(len(final)), np.array(-np.inf)
    for _ in range(_HALVINGS):
        share = (before + after) / 2
        values, positions = at(share)
        worst, stepped = np.maximum(worst, values), (positions == final).all(axis=1)
        before, after = np.where(stepped, before, share), np.where(stepped, share, after)
    return worst


def _unit(z: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.angle(z))


def _largest_error(found: np.ndarray, tangent: np.ndarray) -> np.ndarray:
    """A power flow that fails leaves no draw to be trusted to the tangent."""
    return np.nan_to_num(found - tangent, nan=np.inf).max(axis=0, initial=0)
