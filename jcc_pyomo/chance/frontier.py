"""Epsilon as the question: the highest probability of holding, and cost against epsilon."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from pyomo.core.base.var import VarData

from jcc_pyomo import checks, deadline
from jcc_pyomo.chance.compile.model_cache import chance_constraints
from jcc_pyomo.chance.components.random_vector import RandomVector
from jcc_pyomo.chance.distributions import Empirical
from jcc_pyomo.chance.engine.budget import Budget
from jcc_pyomo.chance.methods.base import Method
from jcc_pyomo.chance.methods.optimal.reverse import ATTEMPTS, AnySafe, bisect_epsilon
from jcc_pyomo.chance.problem import is_problem
from jcc_pyomo.chance.result import Result
from jcc_pyomo.chance.solving import solve
from jcc_pyomo.display import Summarised, Summary, number
from jcc_pyomo.records import Record

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class MaxProbability(Summarised, Record):
    """The answer of `max_probability`.

    Attributes
    ----------
    probability : float or None
        All rows hold with at least this probability, at the confidence asked for. None if no
        solution was found at any epsilon.
    epsilon : float or None
        One minus that.
    result : Result
        The solve whose solution is in the model.
    """

    probability: float | None
    epsilon: float | None
    result: Result = field(repr=False)

    def _summary(self) -> Summary:
        if self.epsilon is None:
            return Summary("No solution was found at any epsilon", {"message": self.result.message})
        # Rounded to the safe side, with three digits of epsilon.
        places = max(2 - math.floor(math.log10(max(self.epsilon, 1e-12))), 3)
        epsilon = math.ceil(round(self.epsilon * 10**places, 6)) / 10**places
        facts = {
            "probability": f"at least {100 * (1 - epsilon):.{places - 2}f}%",
            "epsilon": f"{epsilon:.3g}",
            "objective": number(self.result.objective),
        }
        return Summary("The highest probability that all rows hold", facts)


@dataclass(frozen=True, eq=False)
class Frontier(Summarised, Record):
    """The answer of `frontier`: a `Result`, or a dispatch, for each epsilon of one constraint."""

    constraint: str
    epsilons: tuple[float, ...]
    results: tuple[Result, ...] = field(repr=False)

    @property
    def table(self) -> pd.DataFrame:
        """By epsilon: status, objective, lower_bound, risk, upper and risk_price."""
        import pandas as pd

        lines = []
        for result in self.results:
            found = None if result.objective is None else result.risk.get(self.constraint)
            risk = (None, None) if found is None else (found.estimate, found.upper)
            price = result.risk_price.get(self.constraint)
            lines.append((result.objective, result.lower_bound, *risk, price))
        columns = ["objective", "lower_bound", "risk", "upper", "risk_price"]
        table = pd.DataFrame(lines, pd.Index(self.epsilons, name="epsilon"), columns, float)
        table.insert(0, "status", [result.status for result in self.results])
        return table

    def _summary(self) -> Summary:
        table = self.table.dropna(axis="columns", how="all")
        return Summary(f"The objective against the epsilon of {self.constraint}", table=table)

    def plot(self, ax: Any = None) -> Any:
        """Draw the objective of the safe solutions, and its bound, against epsilon.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            A new figure by default. It is returned.
        """
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots()[1]
        table = self.table[[result.ok for result in self.results]].sort_index()
        (line,) = ax.plot(table.index, table["objective"], marker="o", label="objective")
        if table["lower_bound"].notna().any():
            ax.plot(table.index, table["lower_bound"], "--", color=line.get_color(), label="bound")
            ax.legend()
        ax.set(xscale="log", xlabel="epsilon, the probability of violation", ylabel="objective")
        return ax


def frontier(
    model: Any,
    epsilons: Iterable[float],
    method: str | Method = "optimal",
    *,
    constraint: Any = None,
    forecast: Any = None,
    **settings: Any,
) -> Frontier:
    """Solve the model at each epsilon. It keeps its own epsilon, and the last solution.

    Parameters
    ----------
    model : ConcreteModel or OptimalPowerFlow
        The model, with its chance constraints.
    epsilons : iterable of float
        The model is solved once at each.
    method : str or Method
        As for `solve`.
    constraint : JointChanceConstraint or str, optional
        The one whose epsilon varies; needed if the model has several. Of a problem, a group.
    forecast : Distribution
        For a problem: what it is solved for.
    **settings
        As for `solve`. They apply to each solve.

    Examples
    --------
    >>> import pyomo.environ as pyo, jcc_pyomo as jcc
    >>> m = pyo.ConcreteModel()
    >>> m.x, m.demand = pyo.Var(), jcc.RandomVector(jcc.Gaussian([10], [[4]]))
    >>> m.cover = jcc.JointChanceConstraint(rule=lambda m: m.x >= m.demand[0], epsilon=0.05)
    >>> m.cost = pyo.Objective(expr=m.x)
    >>> frontier(m, [0.1, 0.01]).table["objective"].round(2).tolist()
    [12.56, 14.65]
    """
    if is_problem(model, forecast):
        name = _named(model.epsilon, constraint)
        at, solving = partial(_group_at_epsilon, model, name), partial(model.solve, forecast)
    else:
        chosen = _chosen(model, constraint)
        name, at, solving = chosen.name, partial(_at_epsilon, chosen), partial(solve, model)
    if not isinstance(epsilons, Iterable) or not (given := list(epsilons)):
        raise ValueError(f"epsilons must list one or more probabilities, got {epsilons!r}.")
    levels = tuple(checks.probability("epsilons", epsilon) for epsilon in given)
    results = []
    for epsilon in levels:
        with at(epsilon):
            results.append(solving(method, **settings))
    return Frontier(name, levels, tuple(results))


def max_probability(
    model: Any,
    *,
    constraint: Any = None,
    least_epsilon: float = 1e-5,
    confidence: float = 0.95,
    precision: float = 0.01,
    time_limit: float | None = None,
    **settings: Any,
) -> MaxProbability:
    """Find the highest probability with which a joint constraint's rows can all hold.

    The model keeps its own epsilon, and receives the cheapest solution found at that probability.

    Parameters
    ----------
    model : ConcreteModel
        The model, with its chance constraints.
    constraint : JointChanceConstraint or str, optional
        Needed if the model has several. The others hold at their own epsilons.
    least_epsilon : float
        The search ends here, or at the least that held-out samples can certify.
    confidence : float
        For the search as a whole, so each of its certificates states a higher one.
    precision : float
        As for `solve`, and the relative accuracy of the epsilon that is found.
    time_limit : float, optional
        Seconds after which the search ends at the best probability so far.
    **settings
        `solver`, `seed` and the rest, as for `solve`.

    Examples
    --------
    >>> import pyomo.environ as pyo, jcc_pyomo as jcc
    >>> m = pyo.ConcreteModel()
    >>> m.x, m.demand = pyo.Var(bounds=(0, 12)), jcc.RandomVector(jcc.Gaussian([10], [[4]]))
    >>> m.cover = jcc.JointChanceConstraint(rule=lambda m: m.x >= m.demand[0], epsilon=0.05)
    >>> round(max_probability(m).probability, 2)
    0.84
    """
    chosen = _chosen(model, constraint)
    doubt = (1 - checks.probability("confidence", confidence)) / ATTEMPTS
    floor = max(checks.probability("least_epsilon", least_epsilon), _certifiable(model, doubt))
    budget = Budget(checks.seconds("time_limit", time_limit))
    settings |= {"confidence": 1 - doubt, "precision": precision}
    results: list[Result] = []
    #: The last safe solve, with the values that it left in the model.
    safe: list[tuple[Result, list[tuple[VarData, float | None]]]] = []

    def risk_at(epsilon: float, method: str | Method) -> float | None:
        if results and (budget.out_of_time if safe else deadline.seconds_left() <= 0):
            return None
        left = None if time_limit is None else max(budget.seconds_left, 0.0)
        with _at_epsilon(chosen, epsilon), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* may be violated .* of the time")
            results.append(result := solve(model, method, time_limit=left, **settings))
        if not result.ok:
            return None
        safe[:] = [(result, [(x, x.value) for x in model.component_data_objects(pyo.Var)])]
        return result.risk[chosen.name].upper

    with budget.overtime(1 / 2):
        attempt = partial(risk_at, method=AnySafe())
        best = bisect_epsilon(attempt, chosen.checked_epsilon(), floor, precision)
        if best is None:
            return MaxProbability(None, None, results[-1])
        # So close to the edge this may find nothing. The last safe solution then stands.
        risk_at(max(best[0] * (1 + precision / 10), floor), "optimal")
    result, values = safe[0]
    for variable, value in values:
        variable.set_value(value, skip_validation=True)
    risk = result.risk[chosen.name].upper
    return MaxProbability(1 - risk, risk, result)


def _certifiable(model: Any, doubt: float) -> float:
    """The least epsilon that the model's held-out samples can show. A test has half the doubt."""
    laws = [vector.distribution for vector in model.component_objects(RandomVector)]
    held_out = min((len(law.held_out) for law in laws if isinstance(law, Empirical)), default=0)
    return -math.expm1(math.log(doubt / 2) / held_out) * (1 + 1e-6) if held_out else 0.0


def _chosen(model: Any, constraint: Any) -> Any:
    found = {each.name: each for each in chance_constraints(model)}
    return found[_named(found, constraint)]


def _named(found: Mapping[str, Any], constraint: Any) -> str:
    name = getattr(constraint, "name", constraint)
    if name is None and len(found) == 1:
        return next(iter(found))
    if name not in found:
        raise ValueError(
            f"constraint must name one of the model's chance constraints, {list(found)}, got "
            f"{name!r}."
        )
    return name


@contextmanager
def _at_epsilon(constraint: Any, epsilon: float) -> Iterator[None]:
    own = constraint.epsilon
    original = own.expr if own.is_expression_type() else own.value
    own.set_value(epsilon)
    try:
        yield
    finally:
        own.set_value(original)


@contextmanager
def _group_at_epsilon(problem: Any, group: str, epsilon: float) -> Iterator[None]:
    own = problem.epsilon
    problem.epsilon = own | {group: epsilon}
    try:
        yield
    finally:
        problem.epsilon = own
