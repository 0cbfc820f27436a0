"""The AC power flow of each step in polar voltages, as nonlinear equations or as their tangent.

The power into one end of a branch, in per unit, with d the angle of this end less the other's, is

    own * v**2 + mutual * v * v_other * exp(j d).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from jcc_pyomo.opf.toolkit import Builder, read, write

#: The least weight of a branch's susceptance in the curvature, as a share of the price of energy.
#: It keeps voltages from drifting where nothing else prices them.
_LEAST_CURVATURE = 0.01
#: The normals of the polygon's sides, in radians. Near 0 it is within 0.001% of the circle.
_SIDES = np.concatenate([[0], np.outer([-1, 1], 0.0085 * 2 ** np.arange(9)).ravel()])
#: Added under the root of a magnitude, so that a branch with no flow has derivatives.
_SMOOTHING = 1e-10


class BranchEquations:
    """Voltages by step and node, and powers by step and terminal.

    The terminals are the branches' from ends, their to ends, and the nodes' shunts.
    """

    def __init__(self, block: Any, builder: Builder) -> None:
        grid = builder.grid
        self.block, self.steps, self.branches = block, builder.steps, len(grid.branches)
        self.node, self.other, own, mutual = grid.terminals
        self._own, self._mutual = np.conj(own), np.conj(mutual)
        self.vm, self.va = (builder.variables(block, n, range(grid.size)) for n in ("vm_pu", "va"))
        self.p, self.q = (builder.variables(block, n, range(len(own))) for n in ("p_pu", "q_pu"))
        for variable in self.va[:, grid.references].flat:
            variable.fix(0.0)
        block.nonlinear = pyo.ConstraintList()
        for t, k in np.ndindex(self.p.shape):
            i, j, a, b = (
                self.node[k],
                self.other[k],
                complex(self._own[k]),
                complex(self._mutual[k]),
            )
            v, across = self.vm[t, i], self.va[t, i] - self.va[t, j]
            both, cos, sin = v * self.vm[t, j], pyo.cos(across), pyo.sin(across)
            block.nonlinear.add(
                self.p[t, k] == a.real * v**2 + both * (b.real * cos - b.imag * sin)
            )
            block.nonlinear.add(
                self.q[t, k] == a.imag * v**2 + both * (b.imag * cos + b.real * sin)
            )
        block.curvature = pyo.Expression(builder.steps, initialize=0.0)
        for t in builder.steps:
            builder.add_cost(t, block.curvature[t])

    def limit_apparent_power(self, rating_pu: np.ndarray) -> None:
        """Keep both ends of each branch within its rating, while the equations are nonlinear."""
        for k, rating in enumerate(np.tile(rating_pu, 2).tolist()):
            for t in self.steps if rating < np.inf else ():
                self.block.nonlinear.add(self.p[t, k] ** 2 + self.q[t, k] ** 2 <= rating**2)

    def apparent_power(self, t: int, k: int, angle: float) -> Any:
        """The magnitude of a terminal's power, whose angle is near `angle`.

        Beside the tangent it is bounded below by a polygon, which keeps the model convex.
        """
        p, q, tangent = self.p[t, k], self.q[t, k], self.block.component("tangent")
        if tangent is None:
            return pyo.sqrt(p**2 + q**2 + _SMOOTHING)
        magnitude = tangent.magnitudes.add()
        for side in (angle + _SIDES).tolist():
            tangent.rows.add(magnitude >= math.cos(side) * p + math.sin(side) * q)
        return magnitude

    def voltages(self) -> np.ndarray:
        """The complex voltages now in the model."""
        return read(self.vm) * np.exp(1j * read(self.va))

    def powers(self, voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two terms of each terminal's power."""
        here, there = voltage[:, self.node], voltage[:, self.other]
        return self._own * np.abs(here) ** 2, self._mutual * here * np.conj(there)

    def use_nonlinear(self, vm_pu: np.ndarray, va: np.ndarray) -> None:
        """Switch to the true equations, and start from these voltages."""
        self.block.del_component("tangent")
        self.block.nonlinear.activate()
        for curvature in self.block.curvature.values():
            curvature.set_value(0.0)
        write(self.vm, np.broadcast_to(vm_pu, self.vm.shape))
        write(self.va, np.broadcast_to(va, self.va.shape))
        power = sum(self.powers(self.voltages()))
        write(self.p, np.real(power))
        write(self.q, np.imag(power))

    def use_tangent(self, prices: np.ndarray) -> None:
        """Switch to the tangent at the voltages in the model, which is a convex quadratic program.

        A tangent misses that losses grow with the square of a change, and its solutions would jump
        between far corners. So the objective gains those losses, at the nodes' `prices` of active
        (real part) and reactive power. The term vanishes where the solution stays at the point.
        """
        self.block.nonlinear.deactivate()
        self.block.del_component("tangent")
        tangent = self.block.tangent = pyo.Block()
        tangent.rows, tangent.magnitudes = pyo.ConstraintList(), pyo.VarList()
        vm, va = read(self.vm), read(self.va)
        own, mutual = self.powers(self.voltages())
        for t, k in np.ndindex(self.p.shape):
            i, j, m = self.node[k], self.other[k], mutual[t, k]
            slopes = np.array([(2 * own[t, k] + m) / vm[t, i], m / vm[t, j], 1j * m, -1j * m])
            constant = own[t, k] + m - slopes @ [vm[t, i], vm[t, j], va[t, i], va[t, j]]
            cells = self.vm[t, i], self.vm[t, j], self.va[t, i], self.va[t, j]
            for power, part in ((self.p, np.real), (self.q, np.imag)):
                terms = (c * cell for c, cell in zip(part(slopes).tolist(), cells, strict=True))
                tangent.rows.add(power[t, k] - pyo.quicksum(terms) == float(part(constant)))
        for t in self.steps:
            self.block.curvature[t].set_value(self._curvature(t, prices[t], vm[t], va[t]))

    def _curvature(self, t: int, prices: np.ndarray, vm: np.ndarray, va: np.ndarray) -> Any:
        first, second, series = (x[: self.branches] for x in (self.node, self.other, self._mutual))
        energy, reactive = max(np.abs(prices.real).mean(), 1.0), np.abs(prices.imag)
        by_susceptance = (reactive[first] + reactive[second]) / 2 + _LEAST_CURVATURE * energy
        weights = energy * np.abs(series.real) + by_susceptance * np.abs(series.imag)
        terms = [
            energy * (cell - at) ** 2 for cell, at in zip(self.vm[t], vm.tolist(), strict=True)
        ]
        for cells, at in ((self.vm[t], vm), (self.va[t], va)):
            across = (at[first] - at[second]).tolist()
            for weight, i, j, now in zip(weights.tolist(), first, second, across, strict=True):
                terms.append(weight * (cells[i] - cells[j] - now) ** 2)
        return pyo.quicksum(terms)
