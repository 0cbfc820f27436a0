"""The Pyomo component that says which variables follow the outcome, and by which equations."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.block import BlockData, ScalarBlock
from pyomo.core.base.component import ComponentData, ModelComponentFactory
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from jcc_pyomo import checks
from jcc_pyomo.chance.labels import in_order
from jcc_pyomo.chance.states.system import StateSystem

if TYPE_CHECKING:
    import pandas as pd


@ModelComponentFactory.register("Equations that determine some variables in each outcome.")
class StateEquations(ScalarBlock):
    """Equalities that hold in every outcome, and the variables that they determine: the states.

    The equations may hold random entries, and the rows of chance constraints may hold the states.
    All other variables are decisions, which are the same in every outcome. The objective, the
    states' bounds and ordinary constraints see the states at the mean of the random vectors.

    Parameters
    ----------
    equations : Constraint or Block, or an iterable of them
        Equalities, as many as there are states. A Block stands for all the equalities in it.
        Deactivated ones do not count.
    states : Var, or an iterable of variables
        Members that are fixed, such as the slack's voltage, stay fixed.
    doc : str, optional
        A description, as for any Pyomo component.

    Examples
    --------
    >>> import pyomo.environ as pyo, jcc_pyomo as jcc
    >>> m = pyo.ConcreteModel()
    >>> m.order, m.stock = pyo.Var(), pyo.Var()
    >>> m.demand = jcc.RandomVector(jcc.Gaussian([10], [[4]]))
    >>> m.balance = pyo.Constraint(expr=m.stock == m.order - m.demand[0])
    >>> m.store = jcc.StateEquations(equations=[m.balance], states=[m.stock])
    >>> m.cover = jcc.JointChanceConstraint(expr=m.stock >= 0, epsilon=0.05)
    >>> m.cost = pyo.Objective(expr=m.order)
    >>> round(jcc.solve(m).objective, 2), round(m.stock.value, 2)
    (13.29, 3.29)
    >>> m.store.simulate([[9.0], [15.0]])["stock"].round(2).tolist()
    [4.29, -1.71]
    """

    def __init__(self, equations: Any, states: Any, *, doc: str | None = None) -> None:
        super().__init__(doc=doc)
        self._equations = list(_components(equations, "equations", (pyo.Constraint, pyo.Block)))
        self._states = list(_components(states, "states", (pyo.Var,)))

    def equations(self, active: ComponentSet) -> list[ConstraintData]:
        """Its equations among the `active` constraints of a model."""
        found = ComponentSet()
        for member in _members(self._equations):
            if isinstance(member, BlockData):
                inside = member.component_data_objects(pyo.Constraint)
                found.update(each for each in inside if each.equality)
            else:
                found.add(member)
        return [each for each in found if each in active]

    def states(self) -> list[VarData]:
        """Its states, the fixed ones too."""
        return list(ComponentSet(_members(self._states)))

    def simulate(self, draws: Any, seed: int = 0) -> pd.DataFrame:
        """The states in these outcomes, under the decisions now in the model.

        Parameters
        ----------
        draws : int, array or DataFrame of shape (n, entries), or mapping
            A number of fresh draws, or the outcomes themselves. With several random vectors, give
            a mapping from their names.
        seed : int
            For fresh draws.

        Returns
        -------
        DataFrame
            A row for each draw, and a column for each random entry and each state, by Pyomo's
            name for it. The states are NaN where the equations have no solution.
        """
        import pandas as pd

        model = self.model()
        active = ComponentSet(model.component_data_objects(pyo.Constraint, active=True))
        blocks = model.block_data_objects(active=True)
        parts = [block for block in blocks if isinstance(block, StateEquations)]
        system = StateSystem(
            self.name,
            [equation for part in parts for equation in part.equations(active)],
            [state for part in parts for state in part.states()],
        )
        if not system.vectors:
            raise ValueError(f"No equation of {self.name} holds an entry of a RandomVector.")
        system.refuse_singular()
        if isinstance(draws, Integral):
            rng = np.random.default_rng(checks.whole_number("seed", seed, least=0))
            outcomes = system.law().sample(checks.whole_number("draws", draws, least=1), rng)
        else:
            outcomes = _side_by_side(draws, system.vectors)
        table = pd.DataFrame(
            np.hstack([outcomes, system.solve(outcomes)]),
            index=draws.index if isinstance(draws, pd.DataFrame) else None,
            columns=[each.name for each in (*system.entries, *system.states)],
        )
        fixed = {state.name: state.value for state in self.states() if state.fixed}
        table = table.join(pd.DataFrame(fixed, index=table.index.unique()))
        wanted = [each.name for each in (*system.entries, *self.states())]
        return table[[name for name in wanted if name in table]]


def _components(given: Any, name: str, kinds: tuple[type, ...]) -> Iterator[Any]:
    """The components in nested iterables. Indexed ones stay whole, as their sets may grow."""
    if isinstance(given, pyo.Component | ComponentData):
        # pyomo.dae makes a DerivativeVar a Var only when it discretises the model.
        if given.ctype in kinds or issubclass(given.ctype, kinds):
            yield given
            return
    elif isinstance(given, Iterable) and not isinstance(given, str):
        for each in given.values() if isinstance(given, Mapping) else given:
            yield from _components(each, name, kinds)
        return
    raise TypeError(
        f"{name} must list components of the model of type {kinds[0].__name__}, got "
        f"{type(given).__name__} {given}."
    )


def _members(components: Iterable[Any]) -> Iterator[Any]:
    for each in components:
        yield from each.values() if isinstance(each, pyo.Component) else (each,)


def _side_by_side(draws: Any, vectors: list[Any]) -> np.ndarray:
    """The user's outcomes of each random vector, as one array in the order of their entries."""
    names = [vector.name for vector in vectors]
    given = draws if isinstance(draws, Mapping) else {names[0]: draws}
    if set(given) != set(names):
        raise ValueError(f"draws must map each of the random vectors {names} to its outcomes.")
    parts = []
    for vector in vectors:
        ordered = in_order(given[vector.name], vector.labels, "draws", strict=False, axis=1)
        parts.append(checks.finite_array("draws", ordered, 2))
        if parts[-1].shape != (shape := (len(parts[0]), len(vector))):
            raise ValueError(
                f"The draws of {vector.name} must have shape {shape}, got {parts[-1].shape}."
            )
    return np.hstack(parts)
