"""The Pyomo component that states a separate chance constraint for each key of an index."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import IndexedBlock
from pyomo.core.base.component import ModelComponentFactory

from jcc_pyomo.chance.components.constraint_data import ChanceConstraintData, allocation_param
from jcc_pyomo.chance.components.rules import KeptRule, is_several, keyed_rows, removed_on_error
from jcc_pyomo.chance.labels import in_order, labels_of


@ModelComponentFactory.register("Rows that each hold with a probability of their own.")
class ChanceConstraint(IndexedBlock):
    """Individual chance constraints: the row of each key holds with probability 1 - its epsilon.

    ``constraint[key]`` is a constraint of its own, with its own ``epsilon`` and certificate. If the
    rule gives several rows for a key, those hold jointly.

    Parameters
    ----------
    *index : Pyomo sets or iterables
        The keys, each of which gets a constraint.
    rule : callable
        As for `JointChanceConstraint`.
    epsilon : float, Param, mapping, Series, sequence or callable
        One violation probability for all keys, one for each, or ``epsilon(block, *key)``.
    doc : str, optional
        A description, as for any Pyomo component.

    Examples
    --------
    >>> import pyomo.environ as pyo, jcc_pyomo as jcc
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(range(2))
    >>> m.demand = jcc.RandomVector(jcc.Gaussian([10, 12], [[4, 3], [3, 4]]))
    >>> m.cover = ChanceConstraint(
    ...     range(2), rule=lambda m, i: m.x[i] >= m.demand[i], epsilon={0: 0.05, 1: 0.01}
    ... )
    >>> m.cover[1].epsilon.value
    0.01
    """

    _ComponentDataClass = ChanceConstraintData

    def __init__(
        self, *index: Any, rule: Callable[..., Any], epsilon: Any, doc: str | None = None
    ) -> None:
        if not index:
            raise TypeError("ChanceConstraint needs an index. Without, use JointChanceConstraint.")
        self._rule_of_rows = KeptRule(rule)
        is_rule = callable(epsilon) and not isinstance(epsilon, pyo.Component | pyo.NumericValue)
        self._epsilon = KeptRule(epsilon) if is_rule else epsilon
        super().__init__(*index, rule=_build_member, doc=doc)

    def construct(self, data: Any = None) -> None:
        """Build the rows. Pyomo calls this when the constraint joins a concrete model."""
        with removed_on_error(self):
            super().construct(data)

    def update_after_discretization(self) -> None:
        """Build the members that are missing. ``pyomo.dae`` calls this."""
        for key in self.index_set():
            self[key]

    def build_member(self, member: ChanceConstraintData, key: Hashable) -> None:
        """Give the constraint of one key its rows and its epsilon."""
        returned = self._rule_of_rows(self.parent_block(), key)
        member.set_rows(keyed_rows(returned, None))
        if not member.terms:
            member.is_skipped = True
            member.del_component("guard")
            return
        member.declare_epsilon(self._epsilon_at(key))
        index = [member.row_keys] if is_several(returned) else []
        member.row_epsilon = allocation_param(index, initialize=0.0)

    def _epsilon_at(self, key: Hashable) -> Any:
        given = self._epsilon
        if isinstance(given, KeptRule):
            return given(self.parent_block(), key)
        if isinstance(given, pyo.Component):
            return given[key] if given.is_indexed() else given
        if isinstance(given, pyo.NumericValue) or not np.iterable(given):
            return given
        if not isinstance(given, _ByKey):
            keys = tuple(self.index_set())
            values = list(in_order(given, keys, "epsilon", strict=True))
            if labels_of(given) is None and len(values) != len(keys):
                raise ValueError(f"epsilon must have {len(keys)} entries, got {len(values)}.")
            self._epsilon = given = _ByKey(zip(keys, values, strict=True))
        if key not in given:
            raise ValueError(f"epsilon has no entry for the new key {key!r}. Give it as a rule.")
        return given[key]

    def refuse_changed_index(self) -> None:
        """Refuse an index set that has gained or lost keys since the rows were built."""
        if len(self) != len(self.index_set()):
            raise ValueError(
                f"The index set of {self.name} has changed since its rows were built. Declare the "
                "constraint again."
            )


class _ByKey(dict):
    """Epsilons that have been matched with the index."""


def _build_member(member: ChanceConstraintData, *key: Hashable) -> None:
    member.parent_component().build_member(member, member.index())
