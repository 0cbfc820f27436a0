"""Finds which chance constraints depend on which state equations, and which rows on nothing."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from operator import is_
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.block import BlockData

from jcc_pyomo.chance.compile.elimination import Elimination
from jcc_pyomo.chance.components.constraint_data import ChanceConstraintData
from jcc_pyomo.chance.components.random_vector import is_random
from jcc_pyomo.chance.components.visitor import nodes_in
from jcc_pyomo.chance.labels import warn
from jcc_pyomo.chance.states.component import StateEquations
from jcc_pyomo.chance.states.system import StateSystem, is_free
from jcc_pyomo.display import listed


class ModelStates:
    """A model's `StateEquations`, compiled with the chance constraints that hold their states.

    Constraints share an `Elimination` if they depend on the same equations and random vectors.

    Attributes
    ----------
    equations : ComponentSet
        The equalities that may hold random entries.
    eliminations, nonlinear : list of Elimination
        All of them, and those that are only a tangent.
    forms : ComponentMap
        The `StateForm` of each constraint that holds a random state.
    """

    def __init__(
        self,
        model: BlockData,
        parts: Sequence[StateEquations],
        constraints: Sequence[ChanceConstraintData],
    ) -> None:
        self._model, self._parts = model, parts
        self._equations = equations = self._active_equations()
        self.equations = ComponentSet(each for own in equations for each in own)
        self._owner = {
            id(s): k for k, part in enumerate(parts) for s in part.states() if not s.fixed
        }
        self._in_part = [list(nodes_in(each.expr for each in own)) for own in equations]
        in_rows = [list(nodes_in(each.terms)) if parts else [] for each in constraints]

        self._random_states = {
            id(state)
            for k, part in enumerate(parts)
            if any(_vectors(self._in_part[j]) for j in (k, *self._reached(self._in_part[k])))
            for state in part.states()
        }

        groups: dict[tuple[tuple[int, ...], frozenset[int]], list[ChanceConstraintData]] = {}
        for constraint, nodes in zip(constraints, in_rows, strict=True):
            reached = self._reached(nodes)
            if vectors := _vectors(node for k in reached for node in self._in_part[k]):
                groups.setdefault((reached, vectors | _vectors(nodes)), []).append(constraint)
        self.eliminations = [Elimination(*self._joined(key[0]), groups[key]) for key in groups]
        self.nonlinear = [each for each in self.eliminations if not each.is_exact]
        self.forms = ComponentMap((f.constraint, f) for e in self.eliminations for f in e.forms)
        if unused := set(range(len(parts))).difference(*(reached for reached, _ in groups)):
            StateSystem(*self._joined(sorted(unused)))  # a state may be missing from the list

        nodes = [node for own in (*self._in_part, *in_rows) for node in own]
        self._variables = [node for node in nodes if node.is_variable_type()]
        self._named = [node for node in nodes if node.is_named_expression_type()]
        self._marks = self._identity(parts, equations, constraints)

    def is_current(
        self, parts: Sequence[StateEquations], constraints: Sequence[ChanceConstraintData]
    ) -> bool:
        """Whether only numbers have changed in the model."""
        if not (parts or self._parts):
            return True
        marks = self._identity(parts, self._active_equations(), constraints)
        return len(marks) == len(self._marks) and all(map(is_, marks, self._marks))

    def _identity(
        self, parts: Sequence[Any], equations: Sequence[Any], constraints: Sequence[Any]
    ) -> list[Any]:
        vectors = [vector for each in self.eliminations for vector in each.system.vectors]
        return [
            *parts,
            *(state for part in parts for state in part.states() if not state.fixed),
            *(each.expr for own in (*equations, self._named) for each in own),
            *(None if variable.fixed else variable.domain for variable in self._variables),
            *(vector.present_keys() for vector in vectors),
            *(constraint.terms for constraint in constraints),
            *(mark for each in self.forms for mark in (each.matrix, each.lower, each.upper)),
        ]

    def _active_equations(self) -> list[list[Any]]:
        found = self._model.component_data_objects(pyo.Constraint, active=True)
        active = ComponentSet(found if self._parts else ())
        return [part.equations(active) for part in self._parts]

    def _reached(self, nodes: Iterable[Any]) -> tuple[int, ...]:
        """The parts that determine the states among these nodes, directly or through others."""
        reached: set[int] = set()
        while new := {self._owner[id(n)] for n in nodes if id(n) in self._owner} - reached:
            reached |= new
            nodes = [node for k in new for node in self._in_part[k]]
        return tuple(sorted(reached))

    def _joined(self, chosen: Sequence[int]) -> tuple[str, list[Any], list[Any]]:
        return (
            listed(self._parts[k].name for k in chosen),
            list(ComponentSet(each for k in chosen for each in self._equations[k])),
            [state for k in chosen for state in self._parts[k].states()],
        )

    def warn_of_fixed_rows(self, constraint: ChanceConstraintData) -> None:
        """Name the user's rows that are the same in every outcome, beside others that are not."""
        if constraint.truth is not None or constraint.is_generated:
            return
        states = self._random_states if constraint in self.forms else ()
        random = [
            any(id(node) in states or is_random(node) for node in nodes_in([term]))
            for term in constraint.terms
        ]
        is_fixed = abs(constraint.matrix) @ np.array(random, dtype=float) == 0
        if any(random) and is_fixed.any():
            keys = (constraint.row_keys[k] for k in constraint.key_of_line[is_fixed])
            warn(
                f"Nothing is random in {listed(map(constraint.row_name, keys))}, so the risk takes "
                "these rows to be the same in every outcome. If equations make their variables "
                "follow the outcome, declare those with StateEquations. Otherwise the rows belong "
                "in an ordinary Constraint."
            )
        elif any(random) and self._tied:
            tied = [node for node in nodes_in(constraint.terms) if node in self._tied]
            if tied:
                warn(
                    f"{constraint.name} takes {listed(each.name for each in tied)} to be the same "
                    f"in every outcome, as {listed(self._tied[each].name for each in tied)} is an "
                    "ordinary constraint and sees the states at the mean. If it holds in each "
                    "outcome, add it and its variable to StateEquations, or the risk is wrong."
                )

    @cached_property
    def _tied(self) -> ComponentMap:
        """The variables that look like forgotten states, each with the equality that defines it.

        That is an ordinary equality of random states and one variable that no state equation holds.
        """
        known = {id(node) for own in self._in_part for node in own}
        tied = ComponentMap()
        found = self._model.component_data_objects(pyo.Constraint, active=True)
        for each in found if self._random_states else ():
            if each.equality and each not in self.equations:
                free = list(filter(is_free, nodes_in([each.expr])))
                others = [node for node in free if id(node) not in known]
                if len(others) == 1 and any(id(node) in self._random_states for node in free):
                    tied[others[0]] = each
        return tied


def _vectors(nodes: Iterable[Any]) -> frozenset[int]:
    return frozenset(id(node.parent_component()) for node in nodes if is_random(node))
