"""Pyomo expressions and their exact derivatives, evaluated by CasADi on batches of draws.

Each is a function of the states and the random entries, which have a line for each draw, and of
given values that are the same in all.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, cached_property, reduce

import casadi as ca
import numpy as np
from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

from jcc_solvers.backends.ipopt_casadi import symbols
from jcc_solvers.repn.formulas import Formulas

#: The draws that one instruction of CasADi's takes at once, to share its overhead.
_WIDE = 64


class Symbolic:
    """The formulas as CasADi expressions, with their leaves in the three groups of inputs."""

    def __init__(self, formulas: Formulas, groups: Sequence[Sequence[NumericValue]]) -> None:
        self._formulas, self._groups = formulas, groups
        self._traced = cache(self._trace)

    def _trace(self, width: int) -> tuple[list[ca.MX], list[ca.MX]]:
        """The inputs and the formulas' values, for so many draws."""
        kind, inputs = ca.SX if width == 1 else ca.MX, []
        symbol: dict[int, ca.MX] = {}
        for group, height in zip(self._groups, (width, width, 1), strict=True):
            inputs.append(kind.sym("input", height, len(group)))
            symbol |= dict(zip(map(id, group), ca.horzsplit(inputs[-1]), strict=False))
        leaves = [symbol[id(leaf)] for leaf in self._formulas.leaves]
        zero = kind.zeros(width)
        return inputs, [zero + value for value in self._formulas.evaluate(leaves, _elementwise)]

    def values(self, lines: slice) -> Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]:
        """These formulas as a function, which is NaN where one is undefined."""

        @cache
        def function(width: int) -> Batched:
            inputs, values = self._traced(width)
            return Batched(inputs, ca.horzcat(*values[lines]))

        return lambda states, *others: function(1 if len(states) < _WIDE else _WIDE)(
            states, *others
        )

    def jacobian(self, lines: slice, group: int, count: int | None = None) -> Batched:
        """Their derivatives in one group of inputs, or in the first `count` of them."""
        inputs, values = self._traced(1)
        column = ca.vertcat(ca.SX(0, 1), *values[lines])
        return Batched(inputs, ca.jacobian(column, inputs[group][:, :count]))


class Batched:
    """One CasADi expression as a function of arrays."""

    def __init__(self, inputs: Sequence[ca.MX], output: ca.MX) -> None:
        self._output, self._width = output, inputs[0].shape[0]
        function = ca.Function("batched", inputs, [output], {"cse": True})
        # Mapping is as slow as evaluating, so each batch is cut into powers of 2, mapped once.
        self._mapped = cache(lambda size: function.map(size, [False, False, True]).buffer())

    @cached_property
    def pattern(self) -> sparse.coo_array:
        """Where the matrix has entries."""
        places = np.array(self._output.sparsity().get_triplet(), dtype=np.int32)
        return sparse.coo_array((np.ones(places.shape[1]), places), shape=self._output.shape)

    def __call__(self, states: np.ndarray, draws: np.ndarray, given: np.ndarray) -> np.ndarray:
        """The entries in each draw."""
        count, width = len(states), self._width
        blocks = -(-count // width)
        states, draws = (_in_blocks(each, blocks, width) for each in (states, draws))
        values, start = np.empty((blocks, self._output.nnz() // width, width)), 0
        while values[start:].size:
            size = 2 ** ((blocks - start).bit_length() - 1)
            buffer, run = self._mapped(size)
            for number, array in enumerate((states[start:], draws[start:], given)):
                buffer.set_arg(number, array.data)
            buffer.set_res(0, values[start:].data)
            run()
            start += size
        return values.transpose(0, 2, 1).reshape(blocks * width, -1)[:count]

    def diagonal(
        self, states: np.ndarray, draws: np.ndarray, given: np.ndarray
    ) -> sparse.csr_array:
        """The matrices of all draws along the diagonal of one. An undefined entry becomes 1."""
        values = np.nan_to_num(self(states, draws, given), nan=1.0, posinf=1.0, neginf=1.0)
        pattern, block = self.pattern, np.arange(len(states))[:, None]
        height, width = pattern.shape
        places = (pattern.row + height * block).ravel(), (pattern.col + width * block).ravel()
        return sparse.csr_array((values.ravel(), places), (len(block) * height, len(block) * width))


def _in_blocks(lines: np.ndarray, blocks: int, width: int) -> np.ndarray:
    """The lines as CasADi stores matrices of so many draws each: by column. The last is padded."""
    padded = np.zeros((blocks * width, lines.shape[1]))
    padded[: len(lines)] = lines
    return np.ascontiguousarray(padded.reshape(blocks, width, -1).transpose(0, 2, 1))


def _elementwise(name: str) -> Callable[..., ca.MX]:
    if name == "external":
        raise TypeError(
            "State equations, and rows that hold states, cannot call an ExternalFunction of a "
            "variable. Write it out in Pyomo's own functions, or pass a simulator as truth=."
        )
    if name in ("max", "min"):
        return lambda *values: reduce(getattr(ca, f"f{name}"), values)
    return symbols(name)
