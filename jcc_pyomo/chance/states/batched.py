"""Pyomo expressions and their exact derivatives, evaluated by CasADi on batches of draws."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from jcc_solvers.backends.ipopt_casadi import symbols
from jcc_solvers.repn.formulas import Formulas


class Batched:
    """A vector or sparse matrix as a function of the states, the random entries and given values.

    `states` and `draws` have a line for each draw, and `given` is the same in all.
    """

    def __init__(self, inputs: Sequence[Any], output: Any) -> None:
        self._inputs, self._output = inputs, output
        function = ca.Function("batched", inputs, [output], {"cse": True})
        # Mapping is as slow as evaluating, so each batch is cut into powers of 2, mapped once.
        self._mapped = cache(lambda size: function.map(size, [False, False, True]).buffer())

    @classmethod
    def of(cls, formulas: Formulas, groups: Sequence[Sequence[Any]]) -> Batched:
        """The formulas, with their leaves in these three groups."""
        inputs = [ca.SX.sym("input", len(group)) for group in groups]
        symbol = {
            id(leaf): each
            for group, vector in zip(groups, inputs, strict=True)
            for leaf, each in zip(group, ca.vertsplit(vector), strict=False)
        }
        values = formulas.evaluate([symbol[id(leaf)] for leaf in formulas.leaves], _symbols)
        return cls(inputs, ca.densify(ca.vertcat(ca.SX(0, 1), *values)))

    def part(self, lines: slice) -> Batched:
        """These entries of the vector."""
        return Batched(self._inputs, self._output[lines, :])

    def jacobian(self, group: int, count: int | None = None) -> Batched:
        """The vector's derivatives in one group of inputs, or in the first `count` of them."""
        return Batched(self._inputs, ca.jacobian(self._output, self._inputs[group][:count, :]))

    @cached_property
    def pattern(self) -> sparse.coo_array:
        """Where the matrix has entries."""
        places = np.array(self._output.sparsity().get_triplet(), dtype=np.int32)
        return sparse.coo_array((np.ones(places.shape[1]), places), shape=self._output.shape)

    def __call__(self, states: np.ndarray, draws: np.ndarray, given: np.ndarray) -> np.ndarray:
        """The entries in each draw; NaN where one is undefined."""
        values, start = np.empty((len(states), self._output.nnz())), 0
        while values[start:].size:
            end = start + (size := 1 << (len(values) - start).bit_length() - 1)
            buffer, run = self._mapped(size)
            inputs = states[start:end], draws[start:end], given
            arrays = [np.ascontiguousarray(each, dtype=float) for each in inputs]
            for number, array in enumerate(arrays):
                buffer.set_arg(number, array.data)
            buffer.set_res(0, values[start:end].data)
            run()
            start = end
        return values

    def diagonal(self, states: np.ndarray, draws: np.ndarray, given: np.ndarray) -> Any:
        """The matrices of all draws along the diagonal of one. An undefined entry becomes 1."""
        values = np.nan_to_num(self(states, draws, given), nan=1.0, posinf=1.0, neginf=1.0)
        pattern, block = self.pattern, np.arange(len(states))[:, None]
        height, width = pattern.shape
        places = (pattern.row + height * block).ravel(), (pattern.col + width * block).ravel()
        return sparse.csr_array((values.ravel(), places), (len(block) * height, len(block) * width))


def _symbols(name: str) -> Any:
    if name == "external":
        raise TypeError(
            "State equations, and rows that hold states, cannot call an ExternalFunction of a "
            "variable. Write it out in Pyomo's own functions, or pass a simulator as truth=."
        )
    return symbols(name)
