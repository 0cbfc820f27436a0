"""Classifiers that propose which rows of a joint constraint are active.

scikit-learn is imported only to fit. A fitted classifier is plain arrays.
"""

import math
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jcc_pyomo import checks
from jcc_pyomo.files import replacing
from jcc_pyomo.risk.decision_rules import ConstantRule, KernelRule, LinearRule, Rule, RuleStack
from jcc_pyomo.risk.error_rates import ErrorRates, count_errors

KERNELS = ("linear", "rbf", "poly")

Key = str | int | float | tuple["Key", ...] | None


@dataclass(frozen=True, kw_only=True)
class WeightedSVC:
    """Settings for one soft-margin support vector classifier per row.

    Each row's features are scaled to zero mean and unit variance, so their units do not matter.

    Parameters
    ----------
    weight : float
        How much more it costs to call an active row inactive than the reverse. 1 is a plain SVC.
    penalty : float
        The cost of a unit of slack on an inactive sample (scikit-learn's ``C``).
    kernel : {"linear", "rbf", "poly"}
        ``x @ y``, ``exp(-gamma * |x - y| ** 2)`` or ``(gamma * x @ y + 1) ** degree``.
    gamma : float, optional
        By default, one over the number of features.
    degree : int
        For ``"poly"``.
    bias : float
        Added to each decision after fitting. Above 0 more rows are proposed; 1 is one margin.

    Examples
    --------
    >>> solar_mw = [[0.00], [0.05], [0.15], [0.20]]
    >>> active = [[False, False], [False, False], [False, True], [False, True]]
    >>> classifier = WeightedSVC().fit(solar_mw, active, rows=["701", "741"])
    >>> classifier.propose([0.18])
    ['741']
    """

    weight: float = 10.0
    penalty: float = 1.0
    kernel: str = "linear"
    gamma: float | None = None
    degree: int = 3
    bias: float = 0.0

    def __post_init__(self) -> None:
        if self.kernel not in KERNELS:
            raise ValueError(f"kernel must be one of {', '.join(KERNELS)}, got {self.kernel!r}")
        object.__setattr__(self, "degree", checks.whole_number("degree", self.degree))
        for name in ("weight", "penalty", "gamma", "bias"):
            value, above = getattr(self, name), -math.inf if name == "bias" else 0
            if name != "gamma" or value is not None:
                object.__setattr__(self, name, checks.number(name, value, above))

    def fit(
        self,
        features: ArrayLike,
        active: ArrayLike,
        rows: Iterable[Key] | None = None,
        feature_names: Iterable[str] | None = None,
    ) -> "RowClassifier":
        """Fit one classifier per row. A row that saw one class always predicts that class.

        Parameters
        ----------
        features : array of shape (samples, rows, features) or (samples, features)
            Each row's own features, or the same for all rows.
        active : array of bool, shape (samples, rows)
            Whether each row was at risk in each sample.
        rows : iterable, optional
            The rows' keys in the joint constraint. By default 0, 1, 2, ...
        feature_names : iterable of str, optional
            Labels for plots and messages.
        """
        labels = _labels(active)
        points = _finite(features)
        shared = points.ndim == 2
        samples, count = labels.shape
        if points.shape[:-1] not in ((samples,), (samples, count)) or not points.shape[-1]:
            raise ValueError(
                f"features must have shape ({samples}, {count}, features) or ({samples}, features) "
                f"to match active, got {points.shape}"
            )
        width = points.shape[-1]
        keys = _distinct_keys(range(count) if rows is None else rows)
        if len(keys) != count:
            raise ValueError(f"rows must have {count} keys to match active, got {len(keys)}")
        if feature_names is None:
            feature_names = (f"feature {i}" for i in range(width))
        names = tuple(map(str, feature_names))
        if len(names) != width:
            raise ValueError(f"feature_names must have {width} names, got {len(names)}")

        rules = []
        # Neighbouring buses often share their labels, and with shared features also their fit.
        fitted: dict[bytes | int, Rule] = {}
        for row, column in enumerate(labels.T):
            problem = column.tobytes() if shared else row
            if problem not in fitted:
                fitted[problem] = self._fit_row(points if shared else points[:, row], column)
            rules.append(fitted[problem])
        return RowClassifier(self, keys, names, shared, rules)

    def _fit_row(self, points: NDArray[np.float64], active: NDArray[np.bool_]) -> Rule:
        if active.all() or not active.any():
            return ConstantRule(bool(active[0]))

        from sklearn.preprocessing import StandardScaler
        from sklearn.svm import SVC

        scaler = StandardScaler().fit(points)
        gamma = self.gamma or 1 / points.shape[1]
        svc = SVC(
            C=self.penalty,
            class_weight={0: 1.0, 1: self.weight},
            kernel=self.kernel,
            gamma=gamma,
            degree=self.degree,
            coef0=1.0,
            cache_size=20,  # MB; the default of 200 would be the peak of a long study
        ).fit(scaler.transform(points), active.astype(int))
        intercept = float(svc.intercept_[0])
        if self.kernel == "linear":
            weights = svc.coef_[0] / scaler.scale_
            return LinearRule(weights, intercept - float(weights @ scaler.mean_))
        return KernelRule(
            self.kernel,
            gamma,
            self.degree,
            scaler.mean_,
            scaler.scale_,
            svc.support_vectors_,
            svc.dual_coef_[0],
            intercept,
        )


class RowClassifier:
    """Fitted classifiers for the rows of a joint constraint, from `WeightedSVC.fit` or `load`.

    It only proposes: `solve` counts the rows left out in the risk, and brings back those that
    matter. Its methods take features shaped as in fitting, with any leading axes or none.

    Attributes
    ----------
    settings : WeightedSVC
        Those that it was fitted with.
    rows : tuple
        The rows' keys.
    feature_names : tuple of str
        In the order of the last axis of the features.
    shared_features : bool
        Whether all rows take the same features.
    constant : ndarray of bool
        The rows that saw one class only. The bias does not change their prediction.

    Examples
    --------
    >>> classifier = WeightedSVC().fit([[0.0], [0.2]], [[False], [True]])
    >>> RowClassifier.from_json(classifier.to_json()).predict([[0.01], [0.19]]).tolist()
    [[False], [True]]
    """

    def __init__(
        self,
        settings: WeightedSVC,
        rows: tuple[Key, ...],
        feature_names: tuple[str, ...],
        shared_features: bool,
        rules: list[Rule],
    ) -> None:
        self.settings = settings
        self.rows = rows
        self.feature_names = feature_names
        self.shared_features = shared_features
        self.constant = np.array([isinstance(rule, ConstantRule) for rule in rules], dtype=bool)
        self._rules = rules
        self._stack = RuleStack(rules, len(feature_names))

    def __repr__(self) -> str:
        return (
            f"RowClassifier({len(self.rows)} rows, {self.constant.sum()} constant, "
            f"features={list(self.feature_names)}, settings={self.settings})"
        )

    def decision(self, features: ArrayLike) -> NDArray[np.float64]:
        """Each row's decision value: at least 0 means active. It is infinite for constant rows."""
        points = self._points(features, per_row=not self.shared_features)
        if self.shared_features:
            points = points[..., None, :]
        return self._stack(points) + self.settings.bias

    def predict(self, features: ArrayLike) -> NDArray[np.bool_]:
        """Whether each row is active, as an array of shape (..., rows)."""
        return self.decision(features) >= 0

    def propose(self, features: ArrayLike) -> list[Key]:
        """The keys of the active rows for one sample."""
        active = self.predict(features)
        if active.ndim != 1:
            raise ValueError(
                f"features must be one sample, got shape {np.shape(features)}; use predict for many"
            )
        return [self.rows[row] for row in np.flatnonzero(active).tolist()]

    def row_decision(self, position: int, points: ArrayLike) -> NDArray[np.float64]:
        """The decision value of one row at `points` of shape (..., features), as for a plot."""
        return self._rules[position](self._points(points, per_row=False)) + self.settings.bias

    def error_rates(self, features: ArrayLike, active: ArrayLike) -> ErrorRates:
        """Count both kinds of error against labels, best those of samples not used in fitting."""
        truth = _labels(active)
        called = self.predict(features)
        if called.shape != truth.shape:
            raise ValueError(f"active must have shape {called.shape}, got {truth.shape}")
        return count_errors(called, truth)

    def with_bias(self, bias: float) -> Self:
        """The same fit with another bias in place of the present one."""
        settings = replace(self.settings, bias=bias)
        return type(self)(
            settings, self.rows, self.feature_names, self.shared_features, self._rules
        )

    def to_json(self) -> str:
        """The classifier as versioned JSON, with every number exact."""
        from jcc_pyomo.risk import classifier_file

        return classifier_file.dumps(
            asdict(self.settings), self.rows, self.feature_names, self.shared_features, self._rules
        )

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Read what `to_json` wrote. Raises ValueError if it is damaged, foreign or newer."""
        from jcc_pyomo.risk import classifier_file

        stored = classifier_file.loads(text)
        try:
            settings = WeightedSVC(**stored.settings.model_dump())
            rows = _distinct_keys(row.key for row in stored.rows)
        except (TypeError, ValueError) as error:
            raise classifier_file.damaged(str(error)) from None
        return cls(settings, rows, tuple(stored.features), stored.shared_features, stored.rules())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_json` to a file. An existing file is replaced whole or not at all."""
        with replacing(path) as draft:
            draft.write_text(self.to_json(), encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote. Nothing in the file is executed."""
        try:
            return cls.from_json(Path(path).read_bytes())
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    def _points(self, features: ArrayLike, *, per_row: bool) -> NDArray[np.float64]:
        points = _finite(features)
        width = len(self.feature_names)
        shape = (len(self.rows), width) if per_row else (width,)
        if points.shape[-len(shape) :] != shape:
            raise ValueError(
                f"features must have a shape that ends in {shape}, for "
                f"{', '.join(self.feature_names)}; got {points.shape}"
            )
        return points


def _distinct_keys(rows: Iterable[Any]) -> tuple[Key, ...]:
    keys = tuple(map(_key, rows))
    for key, count in Counter(keys).items():
        if count > 1:
            raise ValueError(f"rows must be distinct, got {key!r} {count} times")
    return keys


def _key(value: Any) -> Key:
    """A row's key in the built-in types that come back from JSON equal."""
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if isinstance(value, np.number | np.str_):
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    raise TypeError(f"rows must be text, finite numbers or tuples of them, got {value!r}")


def _labels(active: ArrayLike) -> NDArray[np.bool_]:
    labels = np.asarray(active)
    if labels.dtype != np.bool_:
        raise TypeError(
            f"active must be boolean, got {labels.dtype}; compare first, as in `row_risk > 1e-4`"
        )
    if labels.ndim != 2 or not len(labels):
        raise ValueError(
            f"active must have shape (samples, rows) with at least one sample, got {labels.shape}"
        )
    return labels


def _finite(features: ArrayLike) -> NDArray[np.float64]:
    try:
        points = np.asarray(features, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"features must be an array of numbers: {error}") from None
    if not np.isfinite(points).all():
        where = tuple(np.argwhere(~np.isfinite(points))[0].tolist())
        raise ValueError(f"features must be finite, got {points[where]} at {where}")
    return points
