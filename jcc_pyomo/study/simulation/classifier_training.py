"""Train the classifiers that propose active rows, and score them on the test days."""

from __future__ import annotations

import copy
import dataclasses
import hashlib
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from jcc_pyomo.risk import RowClassifier, WeightedSVC
from jcc_pyomo.risk.error_rates import count_errors
from jcc_pyomo.study.config.study_inputs import StudyInputs
from jcc_pyomo.study.config.wiring import name_or
from jcc_pyomo.study.simulation.ac_check import Record

_GRID_POINTS = 60
_MOST_PLOTTED = 3000


class OwnClassifier:
    """Copies of a user's estimator, one fitted for each row that was both active and inactive."""

    def __init__(self, estimator: Any, features: np.ndarray, active: np.ndarray) -> None:
        self._always = active.all(axis=0)
        mixed = np.flatnonzero(active.any(axis=0) & ~self._always).tolist()
        self._fitted = {row: copy.deepcopy(estimator) for row in mixed}
        for row, each in self._fitted.items():
            each.fit(features[:, row], active[:, row])

    def predict(self, features: np.ndarray) -> np.ndarray:
        """Whether each row is active, from features of shape (samples, rows, 2)."""
        called = np.tile(self._always, (len(features), 1))
        for row, each in self._fitted.items():
            called[:, row] = each.predict(features[:, row])
        return called

    def row_decision(self, row: int, points: np.ndarray) -> np.ndarray:
        """1 where the row is called active and -1 elsewhere, for points of shape (..., 2)."""
        called = self._fitted[row].predict(points.reshape(-1, 2))
        return np.where(called, 1.0, -1.0).reshape(points.shape[:-1])


def own_fingerprint(case: StudyInputs, estimator: Any) -> str:
    """What a user's estimator, once checked, adds to the fingerprint of a run."""
    if estimator is None:
        return ""
    if not (hasattr(estimator, "fit") and hasattr(estimator, "predict")):
        raise TypeError(f"classifier must have fit(X, y) and predict(X), got {estimator!r}.")
    if not case.screens_rows:
        raise ValueError("classifier is of no use with envelopes, or with classifier.enabled off.")
    return hashlib.sha256(cloudpickle.dumps(estimator)).hexdigest()


@dataclass(frozen=True, eq=False)
class Screen:
    """A classifier for each row. ``weights`` (rows, 2, columns) makes its two features."""

    rows: list[Any]
    weights: np.ndarray
    classifier: RowClassifier | OwnClassifier

    def propose(self, columns_mw: np.ndarray) -> list[Any]:
        """The rows likely to be active, given the profile columns in each step of a horizon."""
        active = self.classifier.predict(_features(self.weights, columns_mw))
        return [self.rows[row]._replace(step=int(step)) for step, row in np.argwhere(active)]


def _features(weights: np.ndarray, columns_mw: np.ndarray) -> np.ndarray:
    return np.einsum("rfc,sc->srf", weights, columns_mw)


def learn(
    case: StudyInputs, rows: list[Any], assessed: dict[int, Record], estimator: Any = None
) -> tuple[Screen, Record, Record | None]:
    """The screen, the error rates of it and of a plain SVC, and the boundaries of one row.

    A user's `estimator` takes the place of the weighted SVC, and is named under "own".
    """
    weights, at_node = _weights(case, rows)

    def samples(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        active = np.zeros((len(steps), len(rows)), dtype=bool)
        for sample, step in enumerate(steps):
            active[sample, assessed[step]["active"]] = True
        return _features(weights, np.array([case.expected(step)[0] for step in steps])), active

    features, active = samples(case.train)
    weighted = WeightedSVC(
        **case.settings.classifier.model_dump(include={"weight", "kernel", "bias"})
    )
    fitted: dict[str, RowClassifier | OwnClassifier] = {
        name: svc.fit(
            features, active, rows=list(map(str, rows)), feature_names=["pv_mw", "load_mw"]
        )
        for name, svc in (
            ("weighted", weighted),
            ("plain", dataclasses.replace(weighted, weight=1, bias=0)),
        )
    }
    own = {}
    if estimator is not None:
        fitted["weighted"] = OwnClassifier(estimator, features, active)
        own["own"] = type(estimator).__name__
    tested, truth = samples(case.test)
    scores = {
        name: _scores(count_errors(classifier.predict(tested), truth))
        for name, classifier in fitted.items()
    }

    boundaries = None
    mixed = np.where(active.all(axis=0), 0, active.sum(axis=0))
    if mixed.any():
        row = int(mixed.argmax())
        places = ["at the bus" if local else "of the feeder" for local in at_node[row]]
        boundaries = {
            "row": _describe(case, rows[row]),
            "features": [f"PV forecast {places[0]} (MW)", f"Load {places[1]} (MW)"],
            **_boundaries(fitted, row, features[:, row], active[:, row]),
            **own,
        }
    return Screen(rows, weights, fitted["weighted"]), scores | own, boundaries


def _weights(case: StudyInputs, rows: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The paper's features: PV and load at the row's bus. The feeder's totals where it has none."""
    grid = case.wiring.grid
    weights = np.zeros((len(rows), 2, case.measured.shape[1]))
    at_node = np.zeros((len(rows), 2), dtype=bool)
    for feature, (kind, table) in enumerate((("pv", grid.sgens), ("load", grid.loads))):
        shares, buses = case.shares(kind, table.index), table["bus"].to_numpy()
        weights[:, feature] = shares.sum(axis=0)
        for position, row in enumerate(rows if case.settings.classifier.features == "node" else ()):
            if row.kind in ("v_max", "v_min") and row.element in grid.nodes.index:
                local = shares[buses == grid.nodes.at[row.element, "bus"]].sum(axis=0)
                if local.any():
                    weights[position, feature], at_node[position, feature] = local, True
    return weights, at_node


def _scores(rates: Any) -> Record:
    shares = ("missed_share", "needless_share", "false_inactive", "false_active")
    return dataclasses.asdict(rates) | {name: getattr(rates, name) for name in shares}


def _describe(case: StudyInputs, row: Any) -> str:
    grid = case.wiring.grid
    if row.kind in ("v_max", "v_min") and not grid.three_phase:
        return f"{row.kind} at bus {name_or(grid.nodes.at[row.element, 'name'], row.element)}"
    return f"{row.kind} at {row.element}"


def _boundaries(
    fitted: dict[str, RowClassifier | OwnClassifier],
    row: int,
    points: np.ndarray,
    active: np.ndarray,
) -> Record:
    low, high = points.min(axis=0), points.max(axis=0)
    margin = np.where(high > low, 0.05 * (high - low), 0.01)
    x, y = np.linspace(low - margin, high + margin, _GRID_POINTS).T
    mesh = np.stack(np.meshgrid(x, y), axis=-1)
    every = -(-len(points) // _MOST_PLOTTED)
    decisions = {name: svc.row_decision(row, mesh).round(4) for name, svc in fitted.items()}
    return {
        "points": points[::every],
        "active": active[::every],
        "grid": {"x": x, "y": y, **decisions},
    }
