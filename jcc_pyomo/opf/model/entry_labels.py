"""Reads powers, errors and correlations by the labels that a user may give a problem's entries."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jcc_pyomo import checks
from jcc_pyomo.chance import FactorCovariance
from jcc_pyomo.display import listed
from jcc_pyomo.opf.model import inputs
from jcc_pyomo.opf.model.indexing import Indexing
from jcc_pyomo.opf.model.recourse import State

#: What rounding leaves of an eigenvalue of 0.
_ROUNDING = 1e-8


class Entries:
    """The entries of one step, and all that a user may call them."""

    def __init__(self, indexing: Indexing, state: State) -> None:
        self.keys = keys = indexing.keys
        self.table = np.array([table for table, _ in keys])
        self.present = np.full((indexing.steps, len(keys)), np.nan)
        self.rating = np.full(len(keys), np.inf)
        #: The phases of one device share a number, and each has a weight in the whole.
        self.device, self._weight = np.arange(len(keys)), np.ones(len(keys))
        self._meanings: dict[Hashable, list[list[int]]] = defaultdict(list)
        for place, key in enumerate(keys):
            for label in (key, key[1]):
                self._meanings[label].append([place])
        for table in ("sgen", "load"):
            places = np.flatnonzero(self.table == table)
            rows = getattr(indexing.grid, f"{table}s").loc[[keys[place][1] for place in places]]
            self.present[:, places] = state.p_mw[:, rows["device"].to_numpy(int)]
            size = rows["sn_mva" if table == "sgen" else "p_mw"].to_numpy(float)
            self._weight[places] = np.where(size > 0, size, 1.0)
            if table == "sgen":
                self.rating[places] = np.where(size > 0, size, np.inf)
            named = [([int(place)], name) for place, name in zip(places, rows["name"], strict=True)]
            if indexing.grid.three_phase:
                for name, phases in pd.Series(places).groupby(rows["inverter"].to_numpy()):
                    self.device[phases] = phases.iloc[0]
                    named.append((phases.tolist(), name))
            for members, name in named:
                for label in (name, (table, name)) if isinstance(name, str) else ():
                    if members not in self._meanings[label]:
                        self._meanings[label].append(members)

    def named(self, where: np.ndarray) -> str:
        """The entries at which a table by entry holds a True, for a message."""
        places = np.flatnonzero(np.atleast_2d(where).any(axis=0))
        return listed("{} {}".format(*self.keys[place]) for place in places)

    def read(self, name: str, given: Any, default: np.ndarray | None = None) -> np.ndarray:
        """Powers as a table with a column for each entry. Those left out have the default."""
        if given is None and default is not None:
            return default
        if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
            return self._by_position(name, given)
        columns = {label: _floats(name, column).reshape(-1, 1) for label, column in given.items()}
        lengths = {len(column) for column in columns.values()} - {1}
        if len(lengths) > 1 or len(columns) < len(given.keys()):
            raise ValueError(f"{name} must give each label once, with the same number of values.")
        values = np.full((max(lengths, default=1), len(self.keys)), np.nan)
        stated = np.zeros(len(self.keys), bool)
        for label, column in columns.items():
            members = self._members(name, label)
            if stated[members].any():
                raise ValueError(f"{name} gives {label!r} twice, under different labels.")
            values[:, members] = column * (self._weight[members] / self._weight[members].sum())
            stated[members] = True
        if default is not None and len(values) in (1, len(default)):
            return np.where(stated, values, default)
        if default is None and not stated.all():
            raise ValueError(f"{name} has no column for {self.named(~stated)}.")
        return values

    def shares(self, name: str, given: Any, steps: int) -> np.ndarray:
        """A fraction for each step and entry. A mapping may also go by "sgen" and "load"."""
        if isinstance(given, Mapping | pd.Series):
            shares = np.full((steps, len(self.keys)), np.nan)
            for label in sorted(given.keys(), key=lambda label: label not in ("sgen", "load")):
                whole = label in ("sgen", "load")
                members = self.table == label if whole else self._members(name, label)
                shares[:, members] = inputs.by_step(name, given[label], steps)[:, None]
        else:
            shares = self._by_position(name, given)
        if missing := self.named(np.isnan(shares)):
            raise ValueError(
                f"{name} has no value for {missing}. Give one for each, or one number."
            )
        if len(shares) not in (1, steps) or shares.min() < 0 or shares.max() > 1:
            raise ValueError(
                f"{name} must be from 0 to 1, such as 0.1 for 10%, for all steps or for each; got "
                f"{given!r}."
            )
        return shares

    def correlation(self, given: Any) -> FactorCovariance:
        """The correlation matrix of the errors in one step."""
        size = len(self.keys)
        if np.ndim(given):
            return self._given_correlation(given)
        common = checked_correlation("correlation", given) * (self.table != "extra")
        factors = [np.sqrt(common) * (self.table == table) for table in ("sgen", "load")]
        phases = np.bincount(self.device, minlength=size)
        factors += [np.sqrt(1 - common) * (self.device == d) for d in np.flatnonzero(phases > 1)]
        return FactorCovariance((1 - common) * (phases[self.device] == 1), np.transpose(factors))

    def _given_correlation(self, given: Any) -> FactorCovariance:
        size = len(self.keys)
        if isinstance(given, pd.DataFrame):
            given = given.iloc[self._positions(given.index), self._positions(given.columns)]
        matrix = inputs.floats("correlation", given, (size, size))
        scales, axes = np.linalg.eigh(matrix)
        symmetric, unit = np.allclose(matrix, matrix.T), np.allclose(matrix.diagonal(), 1)
        if not (symmetric and unit) or scales[0] < -_ROUNDING:
            raise ValueError(
                "correlation must be symmetric and positive semidefinite, with a diagonal of ones."
            )
        return FactorCovariance(np.zeros(size), axes * np.sqrt(scales.clip(0)))

    def _positions(self, labels: Iterable[Hashable]) -> np.ndarray:
        """Where each entry is among the labels of a correlation matrix."""
        positions = np.full(len(self.keys), -1)
        for position, label in enumerate(labels):
            positions[self._members("correlation", label)] = position
        if missing := self.named(positions < 0):
            raise ValueError(f"correlation has no row or no column for {missing}.")
        return positions

    def _members(self, name: str, label: Any) -> list[int]:
        if isinstance(label, tuple) and len(label) == 3 and len(self.present) == 1 and not label[0]:
            label = label[1:]  # as in problem.entries
        meanings = self._meanings.get(label, [])
        if len(meanings) == 1:
            return meanings[0]
        if meanings:
            keys = listed(repr(self.keys[members[0]]) for members in meanings)
            raise ValueError(f"In {name}, {label!r} may be any of {keys}. Use those as labels.")
        raise ValueError(
            f"{name} has the label {label!r}, but nothing of that name is uncertain. Give a name, "
            f"an index, or one of {listed(map(repr, self.keys))}."
        )

    def _by_position(self, name: str, given: Any) -> np.ndarray:
        values, size = _floats(name, given), len(self.keys)
        if values.ndim == 0:
            return np.full((1, size), values)
        if values.ndim > 2 or values.shape[-1] not in (size, self.present.size):
            raise ValueError(
                f"{name} must have a column for each of the {size} uncertain entries "
                f"({self.named(np.ones(size, bool))}), got shape {values.shape}."
            )
        return values.reshape(-1, size)


def _floats(name: str, given: Any) -> np.ndarray:
    try:
        return np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}.") from None


def checked_correlation(name: str, value: Any) -> float:
    """A number from 0 to 1."""
    if not 0 <= checks.number(name, value) <= 1:
        raise ValueError(f"{name} must be from 0 to 1, got {value!r}.")
    return float(value)
