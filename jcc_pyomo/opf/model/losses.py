"""The expected substation power and losses, as expressions that follow the linearisation."""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pyomo.environ as pyo

from jcc_pyomo.opf.model.builder import Builder
from jcc_pyomo.opf.model.indexing import Indexing
from jcc_pyomo.opf.model.linearization import Linearization, Tangent
from jcc_pyomo.opf.model.recourse import slopes, table, write

#: The step, in MW or Mvar, over which the slopes of the losses are differenced.
_STEP = 1e-3


class ExpectedPower:
    """Fills in ``model.network.substation_mw`` or ``losses_mw``.

    The value at the mean comes from the model's power flow if it has one, and from an expansion
    about the point if not. Losses also gain half the trace of their curvature times the covariance
    of the set points.
    """

    def __init__(self, builder: Builder, indexing: Indexing, kind: str, flow_values: Any) -> None:
        self.indexing, self.column = indexing, int(np.flatnonzero(indexing.kinds == kind)[0])
        self.curved, self.expanded = kind == "losses", flow_values is None
        network, width = builder.model.network, len(indexing.devices)
        block = pyo.Block()
        network.add_component(kind, block)
        self._builder, self._block = builder, block
        self._forms: list[tuple[int, np.ndarray, np.ndarray | None, np.ndarray]] = []
        self._points: Any = None
        self.linear = builder.parameters(block, "linear", range(width + 1))
        for t in builder.steps:
            set_points = indexing.expressions[t]
            means = [builder.at_mean(u) for u in set_points]
            if self.expanded:
                total = sum(c * u for c, u in zip(self.linear[t], [*means, 1], strict=True))
            else:
                total = flow_values[t, self.column]
            if self.curved and self.expanded:
                total += self._quadratic(t, means, np.arange(width), None)
            if self.curved:
                pieces = [
                    (slope, j, entry)
                    for j, u in enumerate(set_points)
                    for entry, slope in slopes(u, builder.model.xi).items()
                ]
                if pieces:
                    factors, owner, entry = zip(*pieces, strict=True)
                    total += self._quadratic(t, factors, np.array(owner), np.array(entry))
            network.component(f"{kind}_mw")[t].set_value(total)

    def _quadratic(self, step: int, factors: Any, owner: np.ndarray, entry: Any) -> Any:
        """``factors @ W @ factors``, where W is half the curvature, times a covariance if any."""
        pairs = list(combinations_with_replacement(range(len(factors)), 2))
        weight = pyo.Param(pairs, initialize=0.0, mutable=True, within=pyo.Reals)
        self._block.add_component(f"quadratic_{len(self._forms)}", weight)
        self._forms.append((step, owner, entry, table([weight.values()])))
        return sum(weight[i, j] * factors[i] * factors[j] for i, j in pairs)

    def update(self, linearization: Linearization, law: Any) -> None:
        """Take the numbers of this linearisation and distribution."""
        points = linearization.points
        linear = np.array([point.slopes[self.column] for point in points])
        constant = linearization.intercept[:, self.column]
        if self.curved:
            if points is not self._points:
                found = {id(p): p for p in points}
                curvature = {key: self._curvature(point) for key, point in found.items()}
                self._points, self._curvatures = (
                    points,
                    np.array([curvature[id(p)] for p in points]),
                )
            pull = np.einsum("tij,tj->ti", self._curvatures, linearization.set_points)
            linear = linear - pull
            constant = constant + 0.5 * (pull * linearization.set_points).sum(axis=1)
            cov = law.cov
            for step, owner, entry, cells in self._forms:
                form = 0.5 * self._curvatures[step][np.ix_(owner, owner)]
                form = form if entry is None else form * cov[np.ix_(entry, entry)]
                write(cells, (2 * form - np.diag(form.diagonal()))[np.triu_indices(len(form))])
        write(self.linear, np.column_stack([linear, constant]))

    def _curvature(self, point: Tangent) -> np.ndarray:
        """The second derivatives of the losses, made positive semidefinite."""
        indexing, rows = self.indexing, []
        losses = [indexing.grid.losses()]
        for device, reactive, now in zip(
            indexing.devices, indexing.reactive, point.set_points, strict=True
        ):
            grid = point.grid.at([device], **{"q_mvar" if reactive else "p_mw": now + _STEP})
            by_p, by_q = (grid.sensitivity(losses, indexing.devices, to)[0] for to in ("p", "q"))
            rows.append(
                (np.where(indexing.reactive, by_q, by_p) - point.slopes[self.column]) / _STEP
            )
        values, vectors = np.linalg.eigh((np.array(rows) + np.array(rows).T) / 2)
        return (vectors * np.maximum(values, 0)) @ vectors.T
