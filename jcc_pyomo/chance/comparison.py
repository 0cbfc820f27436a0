"""`compare`: several methods on one model, in one table."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo

from jcc_pyomo import checks
from jcc_pyomo.chance.compile.model_cache import chance_constraints, compiled
from jcc_pyomo.chance.components.visitor import NotAffineError
from jcc_pyomo.chance.methods import METHODS, as_method
from jcc_pyomo.chance.methods.base import Method
from jcc_pyomo.chance.problem import is_problem
from jcc_pyomo.chance.solving import solve
from jcc_pyomo.chance.validation import validate
from jcc_pyomo.risk.sampling import CONFIDENCE, PRECISION

if TYPE_CHECKING:
    import pandas as pd

_BLANK_ROW = {
    "status": "refused",
    "cost": math.nan,
    "risk": math.nan,
    "upper": math.nan,
    "epsilon": math.nan,
    "constraint": "",
    "guarantee": "",
    "seconds": math.nan,
    "solver": "",
    "message": "",
}


def compare(
    model: Any,
    methods: Iterable[str | Method] | Mapping[str, str | Method] | None = None,
    solver: Any = "auto",
    seed: int = 0,
    *,
    forecast: Any = None,
    distribution: Any = None,
    draws: int | None = None,
    confidence: float = CONFIDENCE,
    precision: float = PRECISION,
    time_limit: float | None = None,
) -> pd.DataFrame:
    """Solve a copy of the model with each method, and validate all on the same fresh draws.

    Parameters
    ----------
    model : ConcreteModel or OptimalPowerFlow
        A model is left as it is. A problem is solved in place.
    methods : sequence or mapping of names or Method objects, optional
        By default every built-in method. The keys of a mapping label the rows.
    solver, seed, confidence, precision, time_limit
        As for `solve`, for each method.
    forecast : Distribution
        For a problem: what it is solved for. Each dispatch is validated under the problem's
        physics, with the default precision of ``dispatch.validate``.
    distribution, draws
        As for `validate`: another distribution or samples to measure the risk under.

    Returns
    -------
    DataFrame
        A row for each method, with the columns

        - ``status``: that of `solve`, or "refused" if the method cannot take the model;
        - ``cost``: the objective;
        - ``risk``, ``upper``: the validated risk and its upper confidence bound;
        - ``epsilon``, ``constraint``: of the joint constraint that the row describes, which among
          several is the one with the largest ``risk / epsilon``;
        - ``guarantee``: that of the solve's own certificate, under the model's distribution;
        - ``seconds``: the time in `solve`, without compiling the model;
        - ``solver``, ``message``: who solved it, and whatever went wrong.

    Examples
    --------
    >>> import pyomo.environ as pyo, jcc_pyomo as jcc
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var()
    >>> m.demand = jcc.RandomVector(jcc.Gaussian([10], [[4]]))
    >>> m.cover = jcc.JointChanceConstraint(rule=lambda m: m.x >= m.demand[0], epsilon=0.05)
    >>> m.cost = pyo.Objective(expr=m.x)
    >>> jcc.compare(m, ["deterministic", "boole"])["risk"].round(2).to_dict()
    {'deterministic': 0.5, 'boole': 0.05}
    """
    import pandas as pd

    on_grid = is_problem(model, forecast)
    labelled = _labelled(METHODS.keys() if methods is None else methods)
    # Checked here, or a bad setting would pass for every method's refusal.
    settings: dict[str, Any] = {
        "seed": checks.whole_number("seed", seed, least=0),
        "confidence": checks.probability("confidence", confidence),
        "precision": checks.probability("precision", precision),
    }
    checks.seconds("time_limit", time_limit)
    solving: Callable[..., Any]
    if on_grid:
        block, solving = model.model, partial(model.solve, forecast)
    else:
        block = _checked_copy(model, solver)
        solving = partial(solve, block)
    start = [(each, each.value) for each in block.model().component_data_objects(pyo.Var)]

    table = []
    for method in labelled.values():
        for variable, value in start:  # a local solver must not start from a rival's solution
            variable.set_value(value, skip_validation=True)
        try:
            result: Any = solving(method, solver, time_limit=time_limit, **settings)
        except ValueError as error:
            table.append(_BLANK_ROW | {"message": str(error)})
            continue
        row = {key: getattr(result, key) for key in ("status", "seconds", "solver", "message")}
        if result.objective is not None:
            if on_grid:
                linear = {"physics": "linear"} if result.physics == "linear" else {}
                found = result.validate(
                    distribution, draws=draws, seed=seed, confidence=confidence, **linear
                )
            else:
                found = validate(block, distribution, draws=draws, **settings)
            name, worst = max(found.items(), key=lambda item: item[1].estimate / item[1].epsilon)
            row |= {
                "cost": result.objective,
                "risk": worst.estimate,
                "upper": worst.upper,
                "epsilon": worst.epsilon,
                "constraint": name,
                "guarantee": result.risk[name].guarantee,
                "message": f"{result.message} {worst.note}".strip(),
            }
        table.append(_BLANK_ROW | row)
    return pd.DataFrame(table, index=pd.Index(list(labelled), name="method"))


def _checked_copy(model: Any, solver: Any) -> Any:
    if not chance_constraints(model):
        raise ValueError("The model has no active JointChanceConstraint, so no method differs.")
    # A block's clone would share the variables outside it with the user's model.
    whole = model.model().clone()
    copy = whole if model is model.model() else pyo.ComponentUID(model).find_component_on(whole)
    # Faults of the model are raised here. Nonlinear rows are compiled anew by each solve.
    with suppress(NotAffineError), compiled(copy) as current:
        current.rows()
        current.program.pick(solver)
    return copy


def _labelled(methods: Any) -> dict[str, Method]:
    """The methods by label: the name, or the settings where a name comes twice."""
    if isinstance(methods, Mapping):
        labelled = {label: as_method(method) for label, method in methods.items()}
    else:
        single = isinstance(methods, str) or not isinstance(methods, Iterable)
        listed = [as_method(method) for method in ([methods] if single else methods)]
        count = Counter(method.name for method in listed)
        labelled = {each.name if count[each.name] == 1 else repr(each): each for each in listed}
    if not labelled:
        raise ValueError(f"methods must hold at least one of {', '.join(METHODS)}, got none.")
    return labelled
