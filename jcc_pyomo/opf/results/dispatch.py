"""What a solve returns, and what one outcome does to it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jcc_pyomo import checks
from jcc_pyomo.chance import Empirical, Gaussian, Moments, Result
from jcc_pyomo.chance.distributions import is_distribution
from jcc_pyomo.chance.result import constraint_facts, risk_table
from jcc_pyomo.display import Summarised, Summary, number
from jcc_pyomo.opf.model import inputs, streams
from jcc_pyomo.opf.model.declarations import Row
from jcc_pyomo.opf.model.entries import as_draws, as_forecast
from jcc_pyomo.opf.model.indexing import Indexing
from jcc_pyomo.opf.model.policy import Policy
from jcc_pyomo.opf.model.recourse import Outcomes, State
from jcc_pyomo.opf.results import monte_carlo, pickling, picture_data
from jcc_pyomo.opf.results.monte_carlo import GridCertificate
from jcc_pyomo.records import Record
from jcc_pyomo.risk.certificate import Certificate

Value = TypeVar("Value")
#: Draws behind an expected value that has no closed form.
_AVERAGING_DRAWS = 20_000
#: The same where each draw takes an AC power flow.
_AVERAGING_FLOWS = 2000
#: A plotted band leaves out epsilon on each side, but holds at least half of the outcomes.
_WIDEST_TAIL = 0.25


@dataclass(frozen=True, eq=False)
class Replay:
    """One outcome through AC power flow. Tables are arrays with a line for each step.

    Attributes
    ----------
    converged : bool
        Whether every step has a solution. One that has none is NaN, and violated.
    violated : bool
        Whether any row is broken.
    step_violated : bool array
        The same for each step.
    excess : array
        Each row's excess over its limit, in the order of ``opf.rows``.
    vm_pu : array
        At the limited buses.
    sgen_p_mw, sgen_q_mvar, curtailed_mw : array
        In the order of ``opf.sgens``, once local controls have acted.
    values : dict of arrays
        As in ``dispatch.values``.
    """

    converged: bool
    violated: bool
    step_violated: np.ndarray = field(repr=False)
    excess: np.ndarray = field(repr=False)
    vm_pu: np.ndarray = field(repr=False)
    sgen_p_mw: np.ndarray = field(repr=False)
    sgen_q_mvar: np.ndarray = field(repr=False)
    curtailed_mw: np.ndarray = field(repr=False)
    values: dict[str, np.ndarray] = field(repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Dispatch(Summarised, Record):
    """The result of one solve. It does not change when the problem does.

    Tables are Series by element, or DataFrames by step and element over a horizon. Without a
    solution, reading one raises a ValueError that says why there is none.

    It can be pickled. Its tables then open in any later release; `replay`, `validate` and the
    other methods need the versions of jcc-pyomo and Python that pickled it.

    Attributes
    ----------
    status : str
        As for `jcc_pyomo.solve`. "uncertified" is a dispatch whose guarantee could not be shown.
    cost : float or None
        The objective; None without a solution.
    message, method, solver, physics : str
        What the status does not say, and the names of what was used.
    epsilon : dict
        By group, like `risk`, `risk_price`, `binding`, `active` and `infeasible_rows`.
    iterations, solver_iterations : int
        Calls to the solver, and its own iterations in all of them.
    seconds, setup_seconds, solve_seconds : float
        As for `jcc_pyomo.solve`, over all the solves that the dispatch took.
    result : Result or None
        Of the last solve of the Pyomo model, with your own chance constraints and the duals.
    """

    status: str
    cost: float | None
    method: str
    solver: str
    physics: str
    message: str = ""
    epsilon: dict[str, float] = field(repr=False)
    iterations: int = field(default=0, repr=False)
    solver_iterations: int = field(default=0, repr=False)
    seconds: float = field(default=0.0, repr=False)
    setup_seconds: float = field(default=0.0, repr=False)
    solve_seconds: float = field(default=0.0, repr=False)
    result: Result | None = field(default=None, repr=False)
    _indexing: Indexing = field(repr=False)
    _law: Any = field(repr=False)
    _policy: Policy | None = field(repr=False)
    _step_cost: list[float] | None = field(default=None, repr=False)
    #: The physics that the guarantee is about, and its certificates if the solve made them.
    _truth: str = field(default="linear", repr=False)
    _certificates: Mapping[str, Certificate] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return pickling.stored(self, self._summary())

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickling.restored(self, state))

    @property
    def ok(self) -> bool:
        """Whether there is a dispatch that keeps whatever its method guarantees."""
        return self.status in ("optimal", "feasible", "inaccurate")

    @cached_property
    def has_point(self) -> bool:
        """Whether there is a dispatch at all."""
        return self._policy is not None

    @cached_property
    def rows_are_exact(self) -> bool:
        """Whether the model's rows are the truth: linear physics, and no device that saturates."""
        return self.result is not None and self._truth != "ac" and self._indexing.exact

    @property
    def objective(self) -> float | None:
        """The cost, by its name in a `Result`."""
        return self.cost

    @property
    def lower_bound(self) -> float | None:
        """From `optimal`, if the rows are exact: no dispatch that keeps the promise costs less."""
        return self.result.lower_bound if self.result and self.rows_are_exact else None

    @cached_property
    def step_cost(self) -> np.ndarray:
        """The parts' costs in each step."""
        self._solved()
        return np.array(self._step_cost or [self.cost or 0.0] * self._indexing.steps)

    @cached_property
    def curtailment(self) -> Any:
        """The expected share of each sgen's available power that the dispatch holds back."""
        return self._by_sgen("curtailment", self._share)

    @cached_property
    def curtailed_mw(self) -> Any:
        """The expected power that the dispatch holds back from each sgen."""
        return self._by_sgen("curtailed_mw", self._share * self._available(self._at_mean)[0])

    @cached_property
    def locally_curtailed_mw(self) -> Any:
        """The expected power that volt-watt and the inverter's rating hold back on top of that."""
        policy, held = self._solved(), np.zeros_like(self._share)
        rng = streams.stream(0, streams.AVERAGING)
        if self._indexing.grid.has_controls:
            for outcomes in map(policy.outcomes, policy.chunks(self._drawn, _AVERAGING_FLOWS, rng)):
                mean = policy.linearization.held_back_mw(
                    policy.set_points(outcomes), outcomes.state
                )
                held += mean * len(outcomes.draws) / _AVERAGING_FLOWS
        return self._by_sgen("locally_curtailed_mw", held * self._indexing.sgen_in_service)

    @cached_property
    def sgen_p_mw(self) -> Any:
        """Each sgen's active power if the mean comes true."""
        return self._by_sgen("p_mw", self._sgen_powers(self._at_mean)[0])

    @cached_property
    def sgen_q_mvar(self) -> Any:
        """Each sgen's reactive power if the mean comes true; positive is injected."""
        return self._by_sgen("q_mvar", self._sgen_powers(self._at_mean)[1])

    @cached_property
    def vm_pu(self) -> Any:
        """The voltages of the limited buses if the mean comes true, under the solve's physics."""
        columns, values = self._indexing.voltages, self._solved().values(self._at_mean, self._truth)
        return _labelled("vm_pu", values[0][:, list(columns.values())], list(columns))

    @cached_property
    def values(self) -> dict[str, Any]:
        """What the parts report if the mean comes true, such as "storage.energy_mwh"."""
        return {
            name: _labelled(name, values, self._indexing.reports[name][0])
            for name, values in self._solved().reports(self._at_mean).items()
        }

    @cached_property
    def risk(self) -> Mapping[str, Certificate]:
        """Each group's certificate, under the solve's physics and with the true devices."""
        self._solved()
        if self._certificates is not None:
            return self._certificates
        if not self.rows_are_exact:
            return self.validate(physics=self._truth)

        def of_the_grid(found: Certificate, rows: Any) -> Certificate:
            return replace(found, rows=rows, note=f"Under the linear model. {found.note}".strip())

        return self._by_group("risk", of_the_grid)

    @cached_property
    def risk_price(self) -> Mapping[str, float | None]:
        """The cost saved for each unit of a group's epsilon, where the solver gives duals."""
        return self._by_group("risk_price", lambda price, rows: price)

    @cached_property
    def binding(self) -> Mapping[str, list[Row]]:
        """The rows that limit the cost."""
        return self._by_group("binding", _named)

    @cached_property
    def active(self) -> Mapping[str, list[Row]]:
        """The rows that were enforced."""
        return self._by_group("active", _named)

    @cached_property
    def infeasible_rows(self) -> Mapping[str, list[Row]]:
        """The rows that cannot be held, when the status is "infeasible"."""
        return self._by_group("infeasible_rows", _named)

    def excess(self, draws: ArrayLike, physics: str = "linear") -> np.ndarray:
        """Each row's value less its limit, shape (n, rows), for draws of shape (n, entries).

        Above 0 is a violation. `physics` is "linear" or "ac"; a draw with no AC solution is NaN.
        """
        draws = as_draws("draws", draws, self._indexing)
        return self._solved().excess(draws, physics)

    def validate(
        self,
        distribution: Any = None,
        *,
        physics: str = "ac",
        draws: int | None = None,
        seed: int = 0,
        confidence: float = 0.95,
        precision: float = 0.05,
    ) -> dict[str, GridCertificate]:
        """Measure each group's risk on draws that no solve has seen.

        Draws are replayed as they come, even where they are negative or above a rating.

        Parameters
        ----------
        distribution : Distribution or array of shape (n, entries), optional
            By default the solve's own; of an `Empirical`, its held-out samples.
        physics : {"ac", "linear"}
            A draw with no AC solution counts as a violation.
        draws : int, optional
            By default, enough to put the bound within ``precision * epsilon`` of the estimate.
        seed, confidence, precision
            As for `jcc_pyomo.validate`.
        """
        if distribution is None:
            distribution = self._law.held_out if isinstance(self._law, Empirical) else self._law
        elif is_distribution(distribution):
            distribution = as_forecast(distribution, self._indexing)
        else:
            distribution = as_draws("distribution", distribution, self._indexing)
        return monte_carlo.validate(
            self._solved(), distribution, self.epsilon, physics, draws, seed, confidence, precision
        )

    def replay(
        self,
        outcome: ArrayLike,
        *,
        load_p_mw: ArrayLike | None = None,
        load_q_mvar: ArrayLike | None = None,
        sgen_p_mw: ArrayLike | None = None,
        sgen_q_mvar: ArrayLike | None = None,
    ) -> Replay:
        """Run one outcome of the random vector through AC power flow.

        The keywords are as for ``opf.update``: what the other devices really did.
        """
        policy, indexing = self._solved(), self._indexing
        planned = policy.linearization.state
        state = changed_state(indexing, planned, load_p_mw, load_q_mvar, sgen_p_mw, sgen_q_mvar)
        if len(draws := as_draws("outcome", outcome, indexing)) != 1:
            raise ValueError(f"outcome must be one outcome, got {len(draws)}. Use excess().")
        outcomes = policy.outcomes(draws, state)
        values = policy.values(outcomes, "ac")
        excess, (p, q) = indexing.excess(values)[0], self._sgen_powers(outcomes)
        failed = np.bincount(indexing.step, indexing.violated(excess), indexing.steps) > 0
        return Replay(
            converged=not np.isnan(values).any(),
            violated=bool(failed.any()),
            step_violated=failed,
            excess=excess,
            vm_pu=values[0][:, list(indexing.voltages.values())],
            sgen_p_mw=p,
            sgen_q_mvar=q,
            curtailed_mw=self._available(outcomes)[0] - p,
            values=policy.reports(outcomes),
        )

    def to_frame(self) -> pd.DataFrame:
        """A line for each group of limits, with the numbers of its certificate."""
        return risk_table(self.risk if self.has_point else {}, self.risk_price, "group")

    def to_net(self, step: int = 0) -> Any:
        """A copy of the net with the set points of one step, if the mean comes true."""
        step, state = self._step(step), self._solved().state(self._at_mean)
        devices = np.arange(state.p_mw.shape[1])
        return self._indexing.grid.at(
            devices, state.p_mw[step], state.q_mvar[step], allow_hunting=True
        ).to_net()

    def plot(self, ax: Any = None, kind: str | None = None, step: int | None = None) -> Any:
        """Draw the network coloured by risk, and the voltage profile with its band and limits.

        Parameters
        ----------
        ax : matplotlib Axes, or two of them, optional
            By default those of a new figure.
        kind : {"network", "voltage"}, optional
            By default both, or on a single `ax` the network.
        step : int, optional
            By default the one most at risk.

        Returns
        -------
        Axes
            The first that was drawn on; ``.figure`` has them all.
        """
        from jcc_pyomo.opf.results import plots  # matplotlib is slow to import

        policy, indexing = self._solved(), self._indexing
        has_voltages = np.isin(indexing.kinds, picture_data.VOLTAGE_KINDS).any()
        kinds = ["network", "voltage"] if has_voltages else ["network"]
        if kind is not None:
            checks.choice("kind", kind, kinds)
            kinds = [kind]
        step = picture_data.riskiest_step(self.risk, indexing) if step is None else self._step(step)
        axes = plots.new_axes(len(kinds)) if ax is None else plots.as_axes(ax)
        (buses, edges), epsilon = indexing.grid.topology(), max(self.epsilon.values())
        when = f" in step {step}" if indexing.steps > 1 else ""
        for each, panel in zip(kinds, axes, strict=False):
            if each == "network":
                at_buses, at_branches = picture_data.risk_by_place(self.risk, indexing, step)
                sites = picture_data.uncertain_sites(indexing)
                plots.draw_network(panel, buses, edges, at_buses, at_branches, epsilon, sites)
                panel.set_title(f"Risk of each limit{when}")
            else:
                tail = min(epsilon, _WIDEST_TAIL)
                bands = picture_data.voltage_bands(policy, self._drawn, self._truth, step, tail)
                plots.draw_profile(panel, buses, edges, bands, 1 - 2 * tail)
                model = "under AC power flow" if self._truth == "ac" else "in the linear model"
                panel.set_title(f"Voltages {model}{when}")
        return axes[0]

    def noted(self, note: str, **changes: Any) -> Self:
        """A copy with a sentence added to the message, and with these fields changed."""
        return replace(self, message=f"{self.message} {note}".strip(), **changes)

    @classmethod
    def extending(cls, dispatch: Dispatch, **more: Any) -> Self:
        """For a subclass: the same dispatch, with the further fields of that class."""
        return cls(**{each.name: getattr(dispatch, each.name) for each in fields(dispatch)} | more)

    def _summary(self) -> Summary:
        # A dispatch that no solve made has no certificate until draws are spent on one.
        solved = self.has_point and self.result is not None
        how = f"method {self.method}, solver {self.solver}, in {self.seconds:.2f} s"
        facts = {
            "cost": number(self.cost),
            **(self._headline() if self.has_point else {}),
            "physics": self.physics,
            "solved by": how if self.result is not None else "",
            **constraint_facts(
                self.risk if solved else {},
                self._described(self.binding),
                self._described(self.infeasible_rows),
            ),
            "message": self.message,
        }
        return Summary(f"{type(self).__name__}: {self.status}", facts)

    def _headline(self) -> dict[str, str]:
        """The facts of a summary that say what was decided."""
        facts, steps = {}, self._indexing.steps
        if self._indexing.curtailed:
            held, available = np.sum(np.asarray(self.curtailed_mw)), self._available(self._at_mean)
            each = f" on average over {steps} steps" if steps > 1 else ""
            facts["curtailed"] = (
                f"{number(round(held / steps, 7))} of {number(available.sum() / steps)} MW{each}"
            )
        if self._indexing.voltages:
            vm_pu = np.asarray(self.vm_pu)
            facts["voltages"] = f"{vm_pu.min():.4f} to {vm_pu.max():.4f} pu if the mean comes true"
        return facts

    def _described(self, rows: Mapping[str, list[Row]]) -> dict[str, list[str]]:
        return {group: list(map(self._indexing.describe, each)) for group, each in rows.items()}

    def _solved(self) -> Policy:
        if self._policy is None:
            raise ValueError(f"There is no dispatch: the status is {self.status!r}. {self.message}")
        return self._policy

    @property
    def _drawn(self) -> Any:
        """The forecast, or a Gaussian in the place of moments, which have no draws."""
        law = self._law
        return Gaussian(law.mean, law.covariance) if isinstance(law, Moments) else law

    def _step(self, step: int) -> int:
        if checks.whole_number("step", step, least=0) >= self._indexing.steps:
            raise ValueError(f"step must be below {self._indexing.steps}, got {step}.")
        return step

    @cached_property
    def _at_mean(self) -> Outcomes:
        return self._solved().outcomes(self._law.mean[None])

    def _available(self, outcomes: Outcomes) -> np.ndarray:
        return outcomes.p_mw(self._indexing.sgens) * self._indexing.sgen_in_service

    def _sgen_powers(self, outcomes: Outcomes) -> tuple[np.ndarray, np.ndarray]:
        policy, indexing = self._solved(), self._indexing
        state = policy.state(outcomes)
        if indexing.grid.has_controls:
            state = policy.linearization.delivered(policy.set_points(outcomes)[0], outcomes.state)
        p, q = (values[:, indexing.sgens] for values in (state.p_mw, state.q_mvar))
        return p * indexing.sgen_in_service, q * indexing.sgen_in_service

    @cached_property
    def _share(self) -> np.ndarray:
        policy, indexing = self._solved(), self._indexing
        uncertain = indexing.sgens[indexing.entry[indexing.sgens] >= 0]
        curtailed = np.isin(indexing.devices, [*indexing.curtailed, *uncertain])
        columns = np.flatnonzero(~indexing.reactive & curtailed)
        devices, given, available = indexing.devices[columns], 0.0, np.zeros(())
        if all(drive.signal.exact for drive in indexing.drives):
            # A fraction is the same for any available power, even if none is expected.
            mean, state = self._law.mean, self._at_mean.state
            plenty = State(np.where(state.p_mw == 0, 1.0, state.p_mw), state.q_mvar)
            batches = iter([policy.outcomes(np.where(mean == 0, 1.0, mean)[None], plenty)])
        else:
            rng = streams.stream(0, streams.AVERAGING)
            batches = map(policy.outcomes, policy.chunks(self._law, _AVERAGING_DRAWS, rng))
        for outcomes in batches:
            given += policy.set_points(outcomes)[:, :, columns].sum(axis=0)
            available = available + outcomes.p_mw(devices).sum(axis=0)
        share = np.zeros(self._at_mean.state.p_mw.shape)
        share[:, devices] = 1 - np.divide(
            given, available, out=np.ones_like(available), where=available != 0
        )
        return share[:, indexing.sgens]

    def _by_sgen(self, name: str, values: np.ndarray) -> Any:
        return _labelled(name, values, self._indexing.grid.sgens.index)

    def _by_group(self, name: str, convert: Callable[[Any, Any], Value]) -> Mapping[str, Value]:
        return _ByGroup(getattr(self.result, name, {}), self._indexing, convert)


class _ByGroup(Mapping[str, Value]):
    """A view by group of a result's values by constraint, which stay lazy."""

    def __init__(self, source: Mapping, indexing: Indexing, convert: Callable[..., Value]) -> None:
        self._source, self._indexing, self._convert = source, indexing, convert
        known = set(source)
        self._groups = [group for group in indexing.groups if f"chance.{group}" in known]

    def __getitem__(self, group: str) -> Value:
        if group not in self._groups:
            raise KeyError(f"nothing for {group!r}; there is for the groups {self._groups}")
        return self._convert(self._source[f"chance.{group}"], self._indexing.groups[group].rows)

    def __iter__(self) -> Iterator[str]:
        return iter(self._groups)

    def __len__(self) -> int:
        return len(self._groups)

    def __repr__(self) -> str:
        return repr(dict(self))


def changed_state(indexing: Indexing, state: State, *given: ArrayLike | None) -> State:
    """The state with a user's load_p_mw, load_q_mvar, sgen_p_mw and sgen_q_mvar, in that order."""
    if all(values is None for values in given):
        return state
    new = State(state.p_mw.copy(), state.q_mvar.copy())
    targets = [(table, unit) for table in ("load", "sgen") for unit in ("p_mw", "q_mvar")]
    for (table, unit), values in zip(targets, given, strict=True):
        if values is not None:
            rows = getattr(indexing.grid, f"{table}s")
            if isinstance(values, pd.Series | pd.DataFrame):
                values = _aligned(f"{table}_{unit}", values, rows.index)
            shapes = (len(rows),), (indexing.steps, len(rows))
            array = inputs.floats(f"{table}_{unit}", values, *shapes)
            getattr(new, unit)[:, rows["device"].to_numpy()] = array * rows["in_service"].to_numpy()
    return new


def _aligned(name: str, values: Any, index: pd.Index) -> Any:
    labels = values.axes[-1]
    if len(labels) != len(index) or not index.isin(labels).all():
        raise ValueError(
            f"{name} must be labelled by the net's index, {inputs.listed(index.tolist())}, got "
            f"{inputs.listed(labels.tolist())}. Pass .to_numpy() to go by position."
        )
    return values.reindex(index, axis=values.ndim - 1)


def _named(positions: list[int], rows: tuple[Row, ...]) -> list[Row]:
    return [rows[position] for position in positions]


def _labelled(name: str, values: np.ndarray, labels: Any) -> Any:
    if len(values) == 1:
        return pd.Series(values[0], index=labels, name=name, copy=True)
    return pd.DataFrame(values, pd.RangeIndex(len(values), name="step"), labels, copy=True)
