"""The optimal power flow problem, put together from parts."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from jcc_networks import Grid
from jcc_pyomo import checks
from jcc_pyomo.chance import Discrete, Distribution, Empirical, Gaussian
from jcc_pyomo.chance.distributions import Law
from jcc_pyomo.chance.engine import progress
from jcc_pyomo.chance.single_solve import SolveSettings
from jcc_pyomo.chance.truth.replay import Draws
from jcc_pyomo.opf.model import streams
from jcc_pyomo.opf.model.builder import Builder, Part
from jcc_pyomo.opf.model.declarations import Row
from jcc_pyomo.opf.model.entries import as_draws, as_forecast
from jcc_pyomo.opf.model.forecast import PointForecast
from jcc_pyomo.opf.model.formulation import Formulation
from jcc_pyomo.opf.model.indexing import TOLERANCE, Indexing
from jcc_pyomo.opf.model.linearization import Linearization
from jcc_pyomo.opf.model.physics import DEFAULT_PHYSICS, Physics
from jcc_pyomo.opf.model.policy import Policy
from jcc_pyomo.opf.physics.feeder import linear_check
from jcc_pyomo.opf.physics.feeder.choices import as_physics
from jcc_pyomo.opf.physics.transmission.generators import Generators
from jcc_pyomo.opf.physics.transmission.network import TransmissionLimits
from jcc_pyomo.opf.physics.transmission.physics import TransmissionPhysics
from jcc_pyomo.opf.problems.grid_truth import GridTruth
from jcc_pyomo.opf.problems.limit_generation import LimitGeneration
from jcc_pyomo.opf.results import monte_carlo
from jcc_pyomo.opf.results.dispatch import Dispatch, changed_state

_SCREENING_DRAWS = 10_000
_BUILT_IN = frozenset(
    {"net", "parts", "physics", "steps", "step_hours"}
    | {"v_max", "v_min", "buses", "cost", "curtailable", "uncertain"}
)


class OptimalPowerFlow:
    """The cheapest dispatch whose limits hold together with probability 1 - epsilon.

    The model is built once. Keep the problem to solve it for further forecasts and loads.

    Parameters
    ----------
    net : pandapowerNet, Feeder or Grid
        It is never changed.
    parts : sequence of Part
        Limits, uncertainty, controls, devices and costs, in any order.
    epsilon : float or mapping by group
        The allowed probability that any limit of a group is violated in any step.
    physics : {"linear", "ac", "successive"} or Physics
        Left out, it is "linear", and a few AC power flows warn if that is far from true.
    steps : int
        The number of steps in the horizon.
    step_hours : float
        The length of a step.

    Attributes
    ----------
    model : ConcreteModel
        Open to additions. It has a block for each part, the random vector ``xi``, a joint
        constraint for each group in ``chance``, and the objective ``cost``.

    Examples
    --------
    >>> from jcc_networks import ieee37
    >>> from jcc_pyomo.opf import CurtailedEnergyCost, Curtailment, ReactivePower, VoltageLimits
    >>> parts = [VoltageLimits(1.05, 0.95), Curtailment(), ReactivePower(), CurtailedEnergyCost()]
    >>> opf = OptimalPowerFlow(ieee37(), parts, epsilon=0.02)
    >>> opf.solve(opf.forecast(0.15, error=0.05)).status
    'optimal'
    """

    def __init__(
        self,
        net: Any,
        parts: Iterable[Part],
        *,
        epsilon: float | Mapping[str, float] = 0.02,
        physics: str | Physics = DEFAULT_PHYSICS,
        steps: int = 1,
        step_hours: float = 1.0,
    ) -> None:
        self._parts = tuple(parts)
        on_transmission = any(isinstance(p, Generators | TransmissionLimits) for p in self._parts)
        self._physics = (TransmissionPhysics.named if on_transmission else as_physics)(physics)
        self._checks_linear = physics is DEFAULT_PHYSICS
        horizon = (
            checks.whole_number("steps", steps),
            checks.number("step_hours", step_hours, above=0),
        )
        if isinstance(self._physics, TransmissionPhysics):
            grid = self._physics.grid(net, self._parts)
        else:
            grid = net if isinstance(net, Grid) else Grid(net, enforce_q_lims=True)
        self._formulation = Formulation(
            partial(Builder, grid, *horizon), self._parts, self._physics, epsilon
        )

    @property
    def _indexing(self) -> Indexing:
        return self._formulation.indexing

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _BUILT_IN:
            raise AttributeError(
                f"{name} is built into the model, so make a new {type(self).__name__} to change "
                "it. Only epsilon can be assigned, and update() takes new powers."
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {', '.join(part.name for part in self._parts)}; "
            f"rows={self._indexing.size}, steps={self._indexing.steps}, epsilon={self.epsilon}, "
            f"physics={self._physics.name!r}>"
        )

    @property
    def model(self) -> Any:
        """The Pyomo model."""
        return self._formulation.model

    @property
    def epsilon(self) -> dict[str, float]:
        """Each group's epsilon. Assign a number or a mapping to change it."""
        return self._formulation.epsilon

    @epsilon.setter
    def epsilon(self, epsilon: float | Mapping[str, float]) -> None:
        self._formulation.epsilon = epsilon

    @property
    def rows(self) -> dict[str, tuple[Row, ...]]:
        """Each group's rows. Arrays by row hold the groups one after the other."""
        return {name: group.rows for name, group in self._indexing.groups.items()}

    @cached_property
    def entries(self) -> pd.MultiIndex:
        """The (step, table, element) of each entry of the random vector."""
        keys = [(t, *key) for t in range(self._indexing.steps) for key in self._indexing.keys]
        return pd.MultiIndex.from_tuples(keys, names=["step", "table", "element"])

    @property
    def sgens(self) -> pd.DataFrame:
        """The net's sgens: name, bus, phase, inverter, rating_mw and p_mw."""
        sgens = self._indexing.grid.sgens.rename(columns={"sn_mva": "rating_mw"})
        return sgens[["name", "bus", "phase", "inverter", "rating_mw", "p_mw"]]

    @property
    def loads(self) -> pd.DataFrame:
        """The net's loads: name, bus, phase, p_mw and q_mvar."""
        return self._indexing.grid.loads[["name", "bus", "phase", "p_mw", "q_mvar"]]

    def update(
        self,
        *,
        load_p_mw: ArrayLike | None = None,
        load_q_mvar: ArrayLike | None = None,
        sgen_p_mw: ArrayLike | None = None,
        sgen_q_mvar: ArrayLike | None = None,
        relinearize: bool = False,
    ) -> None:
        """Change the powers that are not random, without building the model again.

        Parameters
        ----------
        load_p_mw, load_q_mvar, sgen_p_mw, sgen_q_mvar : array of shape (n,) or (steps, n)
            For all of `loads` or `sgens`, with no further scaling. None keeps what is there. For
            an uncertain device they only set the point of linearisation and the power factor.
        relinearize : bool
            Take new sensitivities at this state. If its power flow has no solution,
            ``NotConverged`` is raised and nothing changes.
        """
        formulation, indexing = self._formulation, self._indexing
        base = formulation.base
        state = changed_state(indexing, base.state, load_p_mw, load_q_mvar, sgen_p_mw, sgen_q_mvar)
        if relinearize:
            formulation.base = Linearization.at(indexing, state)
        else:
            formulation.base = Linearization(indexing, state, base.points)
        formulation.set_state(state)
        formulation.apply(formulation.base)

    def forecast(
        self,
        point: Any = None,
        *,
        error: Any = None,
        correlation: Any = 0.5,
        step_correlation: float = 0.8,
        past_forecasts: Any = None,
        past_outcomes: Any = None,
        nearest: int | None = None,
        bounded: bool = True,
    ) -> Law:
        """A distribution for `solve`: a point forecast with a relative error, or with past errors.

        Labels are indices, names, or pairs like ``("load", 3)``. On a three-phase feeder the name
        of a whole device stands for the sum of its phases.

        Parameters
        ----------
        point : float, array, mapping, Series or DataFrame, optional
            In MW: by entry, or over a horizon by step and entry. What it leaves out is as in the
            net, or in the last `update`.
        error : float, array, or mapping by label, "sgen" or "load"
            The standard deviation of a Gaussian error, as a share of `point`.
        correlation : float, or a matrix over the entries of one step
            With `error`. A number holds between any two sgens and between any two loads; sgens
            are then independent of loads, and the phases of one device move together.
        step_correlation : float
            With `error`: the correlation of an error with that of the step before.
        past_forecasts, past_outcomes : DataFrame or array
            In place of `error`: a row for each past case, or `steps` rows in a run for each past
            horizon. Each error in MW, added to `point`, is one sample of an `Empirical`. Cases
            with an empty cell are left out, and by day so are those of the night.
        nearest : int, optional
            Keeps only so many past cases: those whose forecasts were nearest to `point`.
        bounded : bool
            Powers stop at 0, and those of sgens at ``sn_mva``. With `error`, the result is a
            `Gaussian` if this is False or no bound is within six standard deviations.

        Examples
        --------
        >>> from jcc_networks import ieee37
        >>> from jcc_pyomo import VoltageRegulation
        >>> forecast = VoltageRegulation(ieee37()).forecast(0.17, error=0.15, correlation=0.6)
        >>> float(forecast.sample(1000, np.random.default_rng(0)).max())
        0.2
        """
        tables = sum(table is not None for table in (past_forecasts, past_outcomes))
        if tables != (2 if error is None else 0) or (nearest is not None and not tables):
            raise ValueError(
                "Give either error, such as error=0.1 for 10%, or both past_forecasts and "
                "past_outcomes, which nearest goes with."
            )
        forecast = PointForecast(self._indexing, self._formulation.base.state, point, bounded)
        if error is None:
            law = forecast.with_past_errors(past_forecasts, past_outcomes, nearest)
        else:
            law = forecast.with_error(error, correlation, step_correlation)
        return law.labelled(tuple(self.entries))

    def solve(
        self,
        distribution: Distribution,
        method: Any = "optimal",
        solver: Any = "auto",
        seed: int = 0,
        *,
        active: Iterable[Row | str | int] | Mapping[str, Iterable[Row]] | None = None,
        confidence: float = 0.95,
        precision: float = 0.01,
        time_limit: float | None = None,
        truth: Any = None,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
    ) -> Dispatch:
        """Find the dispatch for one forecast.

        Parameters
        ----------
        distribution : Distribution
            Of the `entries`, in MW, as `forecast` makes it: by default the available power of each
            row of ``net.sgen``, with no further scaling. Labels, if it has them, decide the order.
        method, solver, seed, confidence, precision, tee, options
            As for `jcc_pyomo.solve`.
        active : iterable of rows, or a mapping of them by group, optional
            The rows to start with, as a classifier proposes them: each a `Row`, its text as it is
            printed, or its position in arrays by row. Others join if they matter.
        time_limit : float, optional
            In seconds, as for `jcc_pyomo.solve`. If no cheaper dispatch is certified in time, the
            one that curtails everything is tried.
        truth : callable or Simulator, optional
            Your own power flow, to certify against: ``truth(dispatch, draws)`` returns each row's
            excess over its limit, shape (draws, rows), in the order of `rows`.
        """
        positions = None if active is None else self._positions(active)
        settings = SolveSettings.checked(
            method, solver, seed, positions, confidence, precision, time_limit, options
        )
        formulation = self._formulation
        law = formulation.set_forecast(as_forecast(distribution, self._indexing))
        with progress.shown(tee):
            if isinstance(self._physics, TransmissionPhysics):
                return LimitGeneration(formulation, self._physics, law, settings, truth).run()
            dispatch = GridTruth(formulation, self._physics, law, settings, truth).solve()
        if dispatch.has_point and not self._physics.max_iterations and truth is None:
            return self._checked_under_ac(dispatch, law, settings.method.promises)
        return dispatch

    def _checked_under_ac(self, dispatch: Dispatch, law: Any, promises: bool) -> Dispatch:
        checked = self._checks_linear and promises
        if not checked and "loading" not in self._indexing.kinds:
            return dispatch
        policy = Policy(self._formulation.linearization)
        note = linear_check.mean_breaks_a_loading(policy, law)
        if checked and (warning := note or linear_check.ac_risk_is_high(policy, law, self.epsilon)):
            warnings.warn(note := warning, stacklevel=3)
        return dispatch.noted(note) if note else dispatch

    def idle(self, distribution: Distribution) -> Dispatch:
        """The dispatch that controls nothing, to validate or replay. It promises nothing."""
        return Dispatch(
            status="uncertified",
            cost=None,
            method="none",
            solver="none",
            physics=self._physics.name,
            message="Nothing is controlled.",
            epsilon=self.epsilon,
            _indexing=self._indexing,
            _law=as_forecast(distribution, self._indexing),
            _policy=Policy(self._formulation.base, idle=True),
            _truth="ac" if self._physics.max_iterations else "linear",
        )

    def excess(self, draws: ArrayLike) -> np.ndarray:
        """With no control, each row's value less its limit in the linear model, shape (n, rows)."""
        draws = as_draws("draws", draws, self._indexing)
        return Policy(self._formulation.base, idle=True).excess(draws, "linear")

    def row_risk(self, distribution: Distribution, seed: int = 0) -> np.ndarray:
        """With no control, each row's risk in the linear model.

        It is exact for a `Gaussian` or `Discrete`, and otherwise from 10,000 draws.
        """
        law, indexing = as_forecast(distribution, self._indexing), self._indexing
        policy = Policy(self._formulation.base, idle=True)
        if isinstance(law, Gaussian):
            excess = policy.excess(law.mean + np.eye(law.dimension + 1, law.dimension), "linear")
            slopes, room = excess[:-1] - excess[-1], TOLERANCE * indexing.scale - excess[-1]
            spread = np.sqrt(np.maximum((slopes * (law.cov @ slopes)).sum(axis=0), 1e-200))
            return special.ndtr(-room / spread)
        source = law.tuning if isinstance(law, Empirical) else law
        n = len(law.tuning) if isinstance(law, Empirical | Discrete) else _SCREENING_DRAWS
        draws = Draws.of(source, n, streams.stream(seed, streams.CHOOSING))
        counted = monte_carlo.tally(policy, draws, "linear")
        return np.concatenate([each.row_weight for each in counted.values()]) / draws.n

    @cached_property
    def _places(self) -> dict[Hashable, list[tuple[str, int]]]:
        """For each way to name a row, its constraints and its positions in them."""
        places: dict[Hashable, list[tuple[str, int]]] = {}
        for name, group in self._indexing.groups.items():
            for position, row in enumerate(group.rows):
                place = (self._formulation.rows[name].name, position)
                texts = str(row), self._indexing.describe(row)
                for key in {row, *texts, group.span.start + position}:
                    places.setdefault(key, []).append(place)
        return places

    def _positions(self, active: Iterable[Any]) -> dict[str, list[int]]:
        if isinstance(active, Mapping):
            active = [self._in_group(group, row) for group, rows in active.items() for row in rows]
        chosen: dict[str, list[int]] = {rows.name: [] for rows in self._formulation.rows.values()}
        for given in active:
            row = Row(*given) if isinstance(given, tuple) and len(given) == 2 else given
            if isinstance(row, bool | np.bool_ | list) or row not in self._places:
                example = self._indexing.rows[0]
                raise ValueError(
                    f"active must hold rows of opf.rows, like {example!r}, got {given!r}."
                )
            for name, position in self._places[row]:
                chosen[name].append(position)
        return chosen

    def _in_group(self, group: str, row: Any) -> Any:
        """The row, or for a position the row at it in this group."""
        checks.choice("Each key of active", group, list(self.rows))
        rows = self.rows[group]
        is_position = np.issubdtype(type(row), np.integer) and 0 <= row < len(rows)
        return rows[row] if is_position else row
