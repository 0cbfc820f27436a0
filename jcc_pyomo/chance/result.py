"""What `solve` returns."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from jcc_pyomo.display import Summarised, Summary, listed, number
from jcc_pyomo.records import Record
from jcc_pyomo.risk.certificate import Certificate
from jcc_solvers import Solution

if TYPE_CHECKING:
    import pandas as pd

Value = TypeVar("Value")
#: The most joint constraints that a summary describes.
_MOST_SHOWN = 4


class ByConstraint(Mapping[str, Value]):
    """Values by the name of a chance constraint, each computed when it is first read."""

    def __init__(self, makers: Mapping[str, Callable[[], Value]] | None = None) -> None:
        self._makers = dict(makers or {})
        self._values: dict[str, Value] = {}

    @classmethod
    def of(cls, values: Mapping[str, Value]) -> ByConstraint[Value]:
        """The mapping of values that are already computed."""
        return cls({name: partial(values.__getitem__, name) for name in values})

    def __getitem__(self, constraint: Any) -> Value:
        name = getattr(constraint, "name", constraint)
        if name not in self._values:
            if name not in self._makers:
                have = f"only for {list(self._makers)}" if self._makers else "there is no solution"
                raise KeyError(f"nothing for {name!r}: {have}")
            self._values[name] = self._makers[name]()
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def __repr__(self) -> str:
        return repr(dict(self))

    def __getstate__(self) -> dict[str, Any]:
        return {"_values": dict(self), "_makers": dict.fromkeys(self)}


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Summarised, Record):
    """The result of one solve. It does not change when the model does.

    Mappings are keyed by the names of the chance constraints, and are empty without a solution.

    Attributes
    ----------
    status : str
        With a solution: "optimal"; "feasible" (a limit stopped the search); "inaccurate" (the
        solver missed its tolerance); "uncertified" (the method's promise could not be shown).
        Without one: "infeasible", "unbounded", "limit" or "error".
    objective : float or None
        None without a solution.
    message : str
        What the status does not say, in words.
    method, solver : str
        The names of those that ran.
    lower_bound : float or None
        From `optimal`: no solution that keeps the promise does better. When maximising, it is
        therefore above the objective.
    local : bool
        Whether the optimum is only known to be local.
    risk : mapping of Certificate
        Each constraint's estimated risk, and its bound.
    risk_price : mapping of float or None
        The objective gained per unit of epsilon, where the solver gives duals.
    binding, active : mapping of lists
        The keys of the rows that limit the objective, and of those that were enforced.
    infeasible_rows : mapping of lists
        The keys of the rows that cannot be held, when the status is "infeasible".
    iterations, solver_iterations : int
        Calls to the solver, and its own iterations in all of them.
    seconds, setup_seconds, solve_seconds : float
        The whole time, and the parts spent preparing for the solver and inside it.
    """

    status: str
    objective: float | None
    method: str
    solver: str
    message: str = ""
    lower_bound: float | None = field(default=None, repr=False)
    local: bool = field(default=False, repr=False)
    risk: Mapping[str, Certificate] = field(default_factory=ByConstraint, repr=False)
    risk_price: Mapping[str, float | None] = field(default_factory=dict, repr=False)
    binding: Mapping[str, list[Hashable]] = field(default_factory=dict, repr=False)
    active: Mapping[str, list[Hashable]] = field(default_factory=dict, repr=False)
    infeasible_rows: Mapping[str, list[Hashable]] = field(default_factory=dict, repr=False)
    iterations: int = field(default=0, repr=False)
    solver_iterations: int = field(default=0, repr=False)
    seconds: float = field(default=0.0, repr=False)
    setup_seconds: float = field(default=0.0, repr=False)
    solve_seconds: float = field(default=0.0, repr=False)
    _solution: Solution | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solution": None}  # the duals belong to the model's components

    def noted(self, note: str, **changes: Any) -> Result:
        """A copy with a sentence added to the message, and with these fields changed."""
        return replace(self, message=f"{self.message} {note}".strip(), **changes)

    @property
    def ok(self) -> bool:
        """Whether there is a solution that keeps whatever its method promises."""
        return self.status in ("optimal", "feasible", "inaccurate")

    @property
    def duals(self) -> Mapping[Any, float]:
        """The duals of the model's ordinary constraints, with Pyomo's signs."""
        duals = None if self._solution is None else self._solution.duals
        return {} if duals is None else duals

    def to_frame(self) -> pd.DataFrame:
        """A line for each chance constraint, with the numbers of its certificate."""
        return risk_table(self.risk, self.risk_price, "constraint")

    def _summary(self) -> Summary:
        local = " (a local optimum)" if self.local and self.objective is not None else ""
        facts = {
            "objective": number(self.objective) + local,
            "bound on the optimum": number(self.lower_bound),
            "solved by": f"method {self.method}, solver {self.solver}, in {self.seconds:.2f} s",
            **constraint_facts(self.risk, self.binding, self.infeasible_rows),
            "message": self.message,
        }
        return Summary(f"Result: {self.status}", facts)


def risk_table(
    risk: Mapping[str, Certificate], risk_price: Mapping[str, float | None], name: str
) -> pd.DataFrame:
    """Certificates side by side, with an index of this name."""
    import pandas as pd

    columns = ["epsilon", "estimate", "upper", "confidence", "draws", "kind", "holds", "overlap"]
    lines = [[getattr(found, column) for column in columns] for found in risk.values()]
    table = pd.DataFrame(lines, pd.Index(list(risk), name=name), columns)
    return table.assign(risk_price=np.array([risk_price.get(key) for key in risk], float))


def constraint_facts(
    risk: Mapping[str, Certificate],
    binding: Mapping[str, Sequence[Any]],
    infeasible_rows: Mapping[str, Sequence[Any]],
) -> dict[str, str]:
    """What a summary says of the joint constraints: of many, those that use most of epsilon."""
    names = list(risk)
    if len(names) > _MOST_SHOWN:
        names.sort(key=lambda name: -risk[name].upper / risk[name].epsilon)
    facts = {}
    for name in names[:_MOST_SHOWN]:
        facts[f"risk[{name}]"] = str(risk[name])
        facts[f"binding[{name}]"] = _rows(binding.get(name, ()))
    facts["other constraints"] = listed(names[_MOST_SHOWN:])
    for name in [name for name, rows in infeasible_rows.items() if rows][:_MOST_SHOWN]:
        facts[f"infeasible_rows[{name}]"] = _rows(infeasible_rows[name])
    return facts


def _rows(keys: Sequence[Any]) -> str:
    return listed("its one row" if key is None else key for key in keys)
