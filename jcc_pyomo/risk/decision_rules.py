"""The decision functions of fitted classifiers, evaluated with NumPy alone.

A rule maps points of shape (..., features) to values of shape (...); at least 0 means active.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Kernel values held at once, which bounds the memory of a long batch.
_CHUNK = 2**18


@dataclass(frozen=True)
class ConstantRule:
    """The rule of a row that saw one class."""

    active: bool

    @property
    def intercept(self) -> float:
        return np.inf if self.active else -np.inf

    def __call__(self, points: Array) -> Array:
        return np.full(points.shape[:-1], self.intercept)


@dataclass(frozen=True, eq=False)
class LinearRule:
    """A hyperplane in the features' own units."""

    weights: Array
    intercept: float

    def __call__(self, points: Array) -> Array:
        return points @ self.weights + self.intercept


@dataclass(frozen=True, eq=False)
class KernelRule:
    """A weighted sum of kernels around support vectors, which are in scaled units."""

    kernel: str
    gamma: float
    degree: int
    center: Array
    scale: Array
    vectors: Array
    coefficients: Array
    intercept: float

    def __call__(self, points: Array) -> Array:
        return _KernelStack([self])(points[..., None, :])[..., 0]


Rule = ConstantRule | LinearRule | KernelRule


class RuleStack:
    """All rows' rules as one function from (..., rows or 1, features) to (..., rows)."""

    def __init__(self, rules: list[Rule], features: int) -> None:
        self._weights = np.zeros((len(rules), features))
        self._intercepts = np.array([rule.intercept for rule in rules])
        curved = {}
        for row, rule in enumerate(rules):
            if isinstance(rule, LinearRule):
                self._weights[row] = rule.weights
            elif isinstance(rule, KernelRule):
                curved[row] = rule
        self._curved_rows = np.array(list(curved), dtype=int)
        self._curved = _KernelStack(list(curved.values())) if curved else None

    def __call__(self, points: Array) -> Array:
        values = np.einsum("...rf,rf->...r", points, self._weights) + self._intercepts
        if self._curved is not None:
            own = points if points.shape[-2] == 1 else points[..., self._curved_rows, :]
            values[..., self._curved_rows] = self._curved(own)
        return values


class _KernelStack:
    """Rules with one kernel, padded to equally many support vectors so that no loop is needed."""

    def __init__(self, rules: list[KernelRule]) -> None:
        self._kernel, self._gamma, self._degree = rules[0].kernel, rules[0].gamma, rules[0].degree
        self._centers = np.array([rule.center for rule in rules])
        self._scales = np.array([rule.scale for rule in rules])
        self._intercepts = np.array([rule.intercept for rule in rules])
        most = max(len(rule.vectors) for rule in rules)
        self._vectors = np.zeros((*self._centers.shape, most))
        self._coefficients = np.zeros((len(rules), most, 1))
        for row, rule in enumerate(rules):
            self._vectors[row, :, : len(rule.vectors)] = rule.vectors.T
            self._coefficients[row, : len(rule.vectors), 0] = rule.coefficients
        self._squares = (self._vectors**2).sum(axis=1, keepdims=True)

    def __call__(self, points: Array) -> Array:
        scaled = (points - self._centers) / self._scales
        samples = scaled.reshape(-1, *self._centers.shape)
        values = np.empty(samples.shape[:2])
        step = max(1, _CHUNK // self._coefficients.size)
        for start in range(0, len(samples), step):
            chunk = samples[start : start + step].swapaxes(0, 1)
            values[start : start + step] = (self._kernels(chunk) @ self._coefficients)[..., 0].T
        return values.reshape(scaled.shape[:-1]) + self._intercepts

    def _kernels(self, scaled: Array) -> Array:
        """From (rows, samples, features) to (rows, samples, support vectors)."""
        products = scaled @ self._vectors
        if self._kernel == "poly":
            return (self._gamma * products + 1) ** self._degree
        squares = (scaled**2).sum(axis=2, keepdims=True)
        return np.exp(self._gamma * (2 * products - squares - self._squares))
