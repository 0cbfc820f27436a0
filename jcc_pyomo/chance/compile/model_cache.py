"""A Pyomo model with chance constraints, compiled once and kept on the model."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr import SumExpression, identify_variables
from pyomo.gdp import Disjunct

from jcc_pyomo.chance.compile.elimination import StateForm
from jcc_pyomo.chance.compile.model_states import ModelStates
from jcc_pyomo.chance.compile.nonlinear_rows import is_nonlinear
from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.compile.standard_form import StandardForm
from jcc_pyomo.chance.components.constraint_data import ChanceConstraintData
from jcc_pyomo.chance.components.visitor import NotAffineError, Splitter, random_entry
from jcc_pyomo.chance.states.component import StateEquations
from jcc_solvers import Program
from jcc_solvers.pyomo_internals import bound_expressions, declared_components, members

Form = StandardForm | StateForm
Sloped = Mapping[str, Sequence[VarData]]
NO_SLOPES: Sloped = {}


def chance_constraints(
    model: Any, enters: Callable[[Any], bool] | None = None
) -> list[ChanceConstraintData]:
    """The active chance constraints, also in nested blocks and the Disjuncts that it `enters`."""
    if not isinstance(model, BlockData):
        raise TypeError(f"model must be a Pyomo ConcreteModel, got {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ValueError("The model is abstract: pass model.create_instance() instead.")
    blocks = _blocks(model, enters) if model.active else ()
    distinct = {id(block): block for block in blocks}  # a Reference lists one again
    return [
        block
        for block in distinct.values()
        if isinstance(block, ChanceConstraintData) and not block.is_skipped
    ]


def _blocks(block: Any, enters: Callable[[Any], bool] | None) -> Iterator[Any]:
    """As ``block_data_objects(active=True)``, which costs a tenth of a small solve."""
    yield block
    for component in declared_components(block):
        if component.ctype is pyo.Block:
            children = [child for child in members(component) if child.active]
        elif enters is not None and component.ctype is Disjunct:
            children = list(filter(enters, members(component)))
        else:
            continue
        for child in children:
            yield from _blocks(child, enters)


def model_states(model: Any, constraints: Sequence[ChanceConstraintData]) -> ModelStates:
    """The model's active state equations, compiled with these constraints and kept on the model."""
    parts = [block for block in _blocks(model, None) if isinstance(block, StateEquations)]
    slot = vars(model).setdefault("_jcc_pyomo", _Slot())
    if slot.states is None or not slot.states.is_current(parts, constraints):
        slot.states = ModelStates(model, parts, constraints)
    return slot.states


def nonlinear_constraints(model: Any) -> list[ChanceConstraintData]:
    """The chance constraints that hold no states, and are not affine in the random entries."""
    found = chance_constraints(model)
    with_states = model_states(model, found).forms
    return [each for each in found if each not in with_states and is_nonlinear(each)]


def form_of(constraint: ChanceConstraintData, states: ModelStates) -> Form:
    """The constraint's rows, compiled."""
    states.warn_of_fixed_rows(constraint)
    return states.forms.get(constraint) or StandardForm(constraint)


class CompiledModel:
    """The solver's view of a model, and the standard form of each of its chance constraints.

    By a constraint's name, `sloped` has variables that become its last weights. Their
    coefficients are 0, for a truth to fill in with slopes that the rows lack.
    """

    #: The program's list of variables when it passed `audit`. Compiling again makes a new list.
    audited: list[Any] | None = None

    def __init__(
        self,
        model: Any,
        constraints: list[ChanceConstraintData],
        sloped: Sloped,
        states: ModelStates,
    ) -> None:
        self.constraints, self.sloped, self.states = constraints, sloped, states
        self.forms = [form_of(constraint, states) for constraint in constraints]
        self._attached: list[Any] | None = None
        self._weights = [[*f.weights, *sloped.get(f.constraint.name, ())] for f in self.forms]
        outputs = [weight for weights in self._weights for weight in weights]
        watch = partial(refuse_randomness, equations=states.equations)
        self.program = Program(model, outputs, watch=watch, sos=True)

    def is_current(self, constraints: list[ChanceConstraintData], states: ModelStates) -> bool:
        return (
            states is self.states
            and len(constraints) == len(self.constraints)
            and all(new is old for new, old in zip(constraints, self.constraints, strict=True))
            and all(form.is_current() for form in self.forms)
        )

    def check_variables(self) -> None:
        """Refuse random bounds, and variables that have left the model."""
        variables = self.program.variables
        refuse_random_bounds(variables)
        if self._attached is not variables:
            for form in self.forms:
                refuse_deleted_variables(form)
            self._attached = variables

    def rows(self) -> list[Rows]:
        """Each chance constraint as it stands now."""
        varying, found, start = self.program.output_varies, [], 0
        for form, weights in zip(self.forms, self._weights, strict=True):
            rows = form.rows(varying[start : start + len(form.weights)])
            if len(weights) > rows.width:
                rows = rows.widened(len(weights) - rows.width)
            found.append(rows)
            start += len(weights)
        return found


class _Slot:
    """Holds the compiled model; a clone or a pickle of the model gets an empty one."""

    compiled: CompiledModel | None = None
    states: ModelStates | None = None

    def __init__(self, caveat: str = "") -> None:
        self.caveat = caveat

    def __reduce__(self) -> tuple[type, tuple]:
        return _Slot, (self.caveat,)


def set_caveat(model: Any, caveat: str) -> str:
    """Have every solve or validation of the model warn with this text. Returns the former one."""
    slot = vars(model).setdefault("_jcc_pyomo", _Slot())
    former, slot.caveat = slot.caveat, caveat
    return former


@contextmanager
def compiled(
    model: Any, found: list[ChanceConstraintData] | None = None, sloped: Sloped = NO_SLOPES
) -> Iterator[CompiledModel]:
    """The compiled model, up to date. Inside the block, solvers may be given the model.

    A caller that has just `found` its chance constraints saves the search.
    """
    constraints = chance_constraints(model) if found is None else found
    for constraint in constraints:
        constraint.refuse_stale()
    for constraint in constraints:
        constraint.discard_reformulation()
        constraint.guard.deactivate()
    try:
        slot = vars(model).setdefault("_jcc_pyomo", _Slot())
        if slot.caveat:
            warnings.warn(slot.caveat, stacklevel=3)
        current, slot.compiled = slot.compiled, None  # a failed refresh leaves nothing half done
        states = model_states(model, constraints)
        if current and current.sloped is sloped and current.is_current(constraints, states):
            current.program.refresh()
        else:
            current = CompiledModel(model, constraints, sloped, states)
        current.check_variables()
        slot.compiled = current
        yield current
    finally:
        for constraint in constraints:
            constraint.guard.activate()


def refuse_deleted_variables(form: Form) -> None:
    """Refuse rows in a variable that the model no longer shows."""
    for variable in identify_variables(SumExpression(form.weights)):
        if variable.parent_component() is None or variable.parent_block() is None:
            raise ValueError(
                f"{form.constraint.name} holds a variable that has been deleted from the model "
                "or replaced. Declare the constraint again."
            )


def refuse_random_bounds(variables: Iterable[Any]) -> None:
    """`refuse_randomness` for the bounds of variables."""
    for variable in variables:
        for bound in bound_expressions(variable):
            if type(bound) not in (int, float, type(None)):
                refuse_randomness(variable, bound)


def refuse_randomness(component: Any, expression: Any, equations: Container[Any] = ()) -> None:
    """Outside chance constraints and state `equations`, an entry would silently be its mean."""
    if component in equations or (entry := random_entry(expression)) is None:
        return
    if component.ctype is pyo.Constraint and component.equality:
        raise ValueError(
            f"The equality {component.name} depends on the random entry {entry.name}. If it "
            "determines a variable in each outcome, name both in StateEquations(equations=..., "
            "states=...). Otherwise write the entry's mean."
        )
    if component.ctype is not pyo.Objective:
        raise ValueError(
            f"{component.name} depends on the random entry {entry.name}, which only a "
            "JointChanceConstraint can hold. Move it into one, or write the entry's mean."
        )
    try:
        Splitter().split(expression)
    except NotAffineError as error:
        raise ValueError(
            f"The objective {component.name} holds {error}, which is not affine in the random "
            "vector, so its value at the mean is not the expected cost. Write the expectation out."
        ) from None
