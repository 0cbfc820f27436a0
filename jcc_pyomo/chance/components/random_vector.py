"""The Pyomo component that stands for uncertain data."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.param import IndexedParam, ParamData

from jcc_pyomo.chance.components.rules import KeptRule, can_change, removed_on_error
from jcc_pyomo.chance.distributions import Law, aligned, as_law, is_distribution
from jcc_pyomo.chance.labels import warn
from jcc_solvers.pyomo_internals import PrintedTable, param_values, set_param_values

_DETACHED = (
    "The model uses a RandomVector or Param that has been deleted or replaced. To change a random "
    "vector, assign its distribution: m.xi.distribution = other. Or build the rows again."
)


@ModelComponentFactory.register("A vector of random entries with a joint distribution.")
class RandomVector(PrintedTable, IndexedParam):
    """A vector of random entries, for the rows of chance constraints.

    To Pyomo it is a mutable Param that holds the mean, so an objective that is affine in it is
    the expected cost. Different random vectors are independent of each other.

    Parameters
    ----------
    *index : Pyomo sets or iterables
        The keys of the entries. A distribution with labels must have exactly these, in any order;
        one without follows the order of the keys. Without an index the keys are 0 to d - 1.
    distribution : Distribution or frozen SciPy distribution
        It may also be the last positional argument.
    rule : callable, optional
        ``rule(block)`` returns the distribution, once the model has its data.
    units : Pyomo units, optional
        Of every entry.
    doc : str, optional
        A description, as for any Pyomo component.

    Attributes
    ----------
    entry_keys : tuple
        The keys, in the order of the distribution's entries.
    labels : sequence or None
        What labelled data is aligned with: the keys of its Set, or its first distribution's labels.

    Examples
    --------
    >>> import pyomo.environ as pyo, jcc_pyomo as jcc
    >>> m = pyo.ConcreteModel()
    >>> m.sites = pyo.Set(initialize=["north", "east"])
    >>> law = jcc.Gaussian({"east": 12, "north": 10}, [[4, 3], [3, 4]])
    >>> m.demand = jcc.RandomVector(m.sites, distribution=law)
    >>> m.demand["north"].value
    10.0
    """

    def __init__(
        self,
        *index: Any,
        distribution: Any = None,
        rule: Callable[[Any], Any] | None = None,
        units: Any = None,
        doc: str | None = None,
    ) -> None:
        positional = distribution is None and rule is None and index
        if positional and (is_distribution(index[-1]) or not can_change(index[-1:])):
            index, distribution = index[:-1], index[-1]
        if (distribution is None) == (rule is None):
            raise TypeError("Give a RandomVector either distribution= or rule=.")
        self._law = None if distribution is None else as_law(distribution)
        self._rule_of_law = KeptRule(rule)
        self._has_index, self._index_can_change = bool(index), can_change(index)
        self.entry_keys: tuple[Hashable, ...] = ()
        #: The constraints whose plain Pyomo rows were written for the present distribution.
        self.written_into: list[Any] = []
        index = index or (pyo.Set(dimen=1),)
        super().__init__(*index, within=pyo.Reals, mutable=True, units=units, doc=doc)

    def construct(self, data: Any = None) -> None:
        """Make the entries. Pyomo calls this when the vector joins a concrete model."""
        if self.is_constructed():
            return
        with removed_on_error(self):
            if data:
                raise ValueError(
                    f"{self.name} is random and takes no data. Load the data into Params, and "
                    "make the distribution from them in rule=."
                )
            super().construct()
            law = self._law or as_law(self._rule_of_law(self.parent_block()))
            if not self._has_index:
                self.index_set().update(range(law.dimension))
            self.distribution = law

    @property
    def distribution(self) -> Law:
        """The joint distribution, in the order of `entry_keys`. Assign another to change it."""
        if self._law is None:
            raise ValueError(f"{self.name} has no distribution until the model is instantiated.")
        return self._law

    @distribution.setter
    def distribution(self, distribution: Any) -> None:
        if not self.is_constructed():
            self._law = as_law(distribution)
            return
        keys = self.present_keys()
        law = self.in_own_order(as_law(distribution))
        if law.dimension != len(keys):
            raise ValueError(
                f"{self.name} has {len(keys)} entries, so its distribution must too, got "
                f"dimension {law.dimension}."
            )
        for constraint in self.written_into:
            constraint.discard_reformulation()
        self.written_into.clear()
        if keys is not self.entry_keys:
            self.entry_keys, self._positions = keys, {key: n for n, key in enumerate(keys)}
            for key in keys:
                self[key] = 0.0
            self.labels = keys if self._has_index else law.labels
        self._law = law
        set_param_values(self, law.mean.tolist(), keys)
        self._means = param_values(self)

    def in_own_order(self, law: Law) -> Law:
        """Another distribution for this vector, aligned with its labels."""
        name = f"the distribution of {self.local_name}" if law.labels is not None else ""
        if self._has_index:
            if law.labels is None and not self.index_set().isordered():
                raise ValueError(
                    f"{self.name} is indexed by an unordered Set, so its distribution needs labels."
                )
            return aligned(law, self.present_keys(), name, strict=True)
        if not self.entry_keys or law.labels is None:
            return law
        if self.labels is not None and not isinstance(self.labels, range):
            return aligned(law, self.labels, name, strict=False)
        if tuple(law.labels) != self.entry_keys:
            warn(
                f"{self.name} has no labels, so those of its new distribution or samples are "
                "ignored and it is read by position. Declare the vector over a Set."
            )
        return law

    def position(self, entry: Any) -> int:
        """The column of an entry in the distribution's draws."""
        if (found := self._positions.get(entry.index())) is None:
            raise ValueError(f"{entry.name} is used, but its key has left the index set.")
        return found

    def checked_distribution(self) -> Law:
        """The distribution, if it still describes the vector that the model shows."""
        if self.parent_block() is None:
            raise ValueError(_DETACHED)
        if (keys := self.present_keys()) is not self.entry_keys:
            if not self._rule_of_law:
                raise ValueError(
                    f"The index set of {self.name} has changed: it has {len(keys)} keys, and the "
                    f"distribution was given for {len(self.entry_keys)}. Assign "
                    f"{self.name}.distribution again, or declare the vector with rule=."
                )
            self.distribution = self._rule_of_law(self.parent_block())
        if param_values(self) != self._means:
            raise ValueError(
                f"An entry of the random vector {self.name} was set like a parameter, which does "
                f"not change its distribution. Assign {self.name}.distribution instead."
            )
        return self.distribution

    def present_keys(self) -> tuple[Hashable, ...]:
        """The keys of the index set now: `entry_keys` itself if they are the same."""
        if self.entry_keys and not self._index_can_change:
            return self.entry_keys
        keys = tuple(self.index_set())
        return self.entry_keys if keys == self.entry_keys else keys

    def printed_table(self) -> tuple[Any, ...]:
        """The table of a Param, headed by the distribution."""
        header, *table = super().printed_table()
        return ([*header[:1], ("Distribution", self._law)], *table)


def is_random(node: Any) -> bool:
    """Whether a node of an expression is an entry of a random vector."""
    if not isinstance(node, ParamData):
        return False
    if (owner := node.parent_component()) is None:  # it would pass for a constant
        raise ValueError(_DETACHED)
    return isinstance(owner, RandomVector)
