"""Checked profiles, and bringing several to one step without leaking the future."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from .faults import Findings, ProfileError
from .timeline import midnight, minutes

_Grid = tuple[int, int]  # a first time and a step, in nanoseconds


@dataclass(frozen=True, eq=False, repr=False)
class Profiles:
    """Series at one regular step, as `read_profiles` and `align` give them.

    Attributes
    ----------
    values : pandas.DataFrame
        The mean over each interval, indexed by the interval's start. Nothing is missing.
    units : dict
        "MW", "Mvar" or "pu" (of the driven element's rating) for each column.
    notes : tuple of str
        Everything that was filled in, left out or assumed.
    name : str
        Where they came from.
    filled : pandas.DataFrame
        Like `values`: true where any part of a step was filled in or estimated, not measured.
    """

    values: pd.DataFrame
    units: dict[str, str]
    notes: tuple[str, ...] = ()
    name: str = "profiles"
    # The rest is bookkeeping for `filled` and `last_known`, and may change.
    earlier_grids: Mapping[str, tuple[_Grid, ...]] = field(default_factory=dict)
    _filled: pd.DataFrame | None = None
    # By key, the start and end in nanoseconds of each measurement that is spread over steps.
    spread: Mapping[str, np.ndarray] | None = None
    # The zone of times that carry none, if the file's format fixes it.
    implied_zone: tzinfo | None = None

    @property
    def filled(self) -> pd.DataFrame:
        if self._filled is None:
            return pd.DataFrame(False, self.values.index, self.values.columns)
        return self._filled

    def extended(self, until: pd.Timestamp) -> Profiles:
        """With further steps that reach `until`. They hold zero, and count as filled."""
        first, step = _grid(self)
        steps = max(len(self.values), -((first - until.value) // step))
        start = self.values.index[0]
        index = pd.date_range(start, periods=steps, freq=pd.Timedelta(step), name="time")
        return replace(
            self,
            values=self.values.reindex(index, fill_value=0.0),
            _filled=self.filled.reindex(index, fill_value=True),
        )

    @property
    def step_minutes(self) -> float:
        return _grid(self)[1] / 60e9

    def last_known(self, keys: Sequence[str]) -> np.ndarray:
        """For each row and key, the last row whose measurement is complete when the row starts.

        That is the row before, unless the column is held from longer intervals: an hour's mean is
        not known until the hour is over. A forecast may use rows up to this one; -1 means none.
        """
        first, step = _grid(self)
        known = np.empty((len(self.values), len(keys)), np.int32)
        for position, key in enumerate(keys):
            if key not in self.units:
                raise ValueError(f"keys must be among {list(self.units)}, got {key!r}.")
            complete = first + step * np.arange(len(known))
            for origin, length in self.earlier_grids.get(key, ()):
                complete -= (complete - origin) % length
            for start, end in (self.spread or {}).get(key, ()):
                complete[slice(*np.searchsorted(complete, [start, end]))] = start
            known[:, position] = np.maximum((complete - first) // step - 1, -1)
        return known

    def __repr__(self) -> str:
        steps, columns = self.values.shape
        start, step = self.values.index[0], self.step_minutes
        return f"Profiles({columns} columns, {steps} steps of {step:g} minutes from {start})"


def _grid(profiles: Profiles) -> _Grid:
    index = profiles.values.index
    return index[0].value, (index[1] - index[0]).value


def align(profiles: Sequence[Profiles], step_minutes: float | None = None) -> Profiles:
    """Join profiles at one step, over the period that they share.

    Shorter intervals are averaged and longer ones held, so energy is kept. Nothing is
    interpolated, and `Profiles.last_known` tells a forecast which held values it may not yet see.

    Parameters
    ----------
    profiles : sequence of Profiles
        With different column names. The result is in the first one's time zone.
    step_minutes : float, optional
        By default the longest of their steps.

    Examples
    --------
    >>> time = pd.date_range("2024-06-01", periods=4, freq="15min")
    >>> roof = Profiles(pd.DataFrame({"roof": [1.0, 3.0, 5.0, 5.0]}, time), {"roof": "MW"})
    >>> align([roof], step_minutes=30).values["roof"].tolist()
    [2.0, 5.0]
    """
    _check_compatible(profiles)
    if step_minutes is None:
        step = max(_grid(part)[1] for part in profiles)
    elif isinstance(step_minutes, Real) and 1 / 60 <= step_minutes <= 1440:
        step = round(60 * step_minutes) * 10**9
    else:
        raise ValueError(f"step_minutes must be from 1/60 to 1440, got {step_minutes!r}.")
    index = _shared_index(profiles, step)
    if len(profiles) == 1 and index.equals(profiles[0].values.index):
        return profiles[0]

    tables, filled = [], []
    notes: list[str] = []
    grids: dict[str, tuple[_Grid, ...]] = {}
    for part in profiles:
        first, length = _grid(part)
        weights = _overlaps(index.asi8 - first, step, length, len(part.values))
        tables.append(pd.DataFrame(weights @ part.values.to_numpy(), index, part.values.columns))
        touched = weights @ part.filled.to_numpy(np.float32) > 0
        filled.append(pd.DataFrame(touched, index, part.values.columns))
        grids |= {key: (_grid(part), *part.earlier_grids.get(key, ())) for key in part.units}
        notes += part.notes
        if length != step or (index[0].value - first) % step:
            notes.append(
                f"{part.name}: steps of {minutes(pd.Timedelta(length))} are "
                f"{'held over' if length > step else 'averaged to'} steps of "
                f"{minutes(pd.Timedelta(step))}."
            )
        if len(part.values) * length > len(index) * step:
            notes.append(
                f"{part.name}: only the steps from {index[0]} to {index[-1]} are shared, which "
                f"leaves out {_energy_left_out(part, tables[-1], step)}, any scale included."
            )
    units = {key: unit for part in profiles for key, unit in part.units.items()}
    name = ", ".join(part.name for part in profiles)
    values = pd.concat(tables, axis=1)
    spread = {key: spans for part in profiles for key, spans in (part.spread or {}).items()}
    return Profiles(values, units, tuple(notes), name, grids, pd.concat(filled, axis=1), spread)


def energy_text(energy: float, unit: str) -> str:
    """An energy, given in `unit` times hours, as it goes into a message."""
    factor, name = {"MW": (1e3, "kWh"), "Mvar": (1e3, "kvarh")}.get(unit, (1, "full-load hours"))
    return f"{round(energy * factor, 6):,.8g} {name}"


def _energy_left_out(part: Profiles, kept: pd.DataFrame, step: int) -> str:
    lost = part.values.sum() * part.step_minutes / 60 - kept.sum() * step / 3600e9
    return " and ".join(energy_text(e, unit) for unit, e in lost.groupby(part.units).sum().items())


def _check_compatible(profiles: Sequence[Profiles]) -> None:
    if not isinstance(profiles, Sequence) or {type(part) for part in profiles} != {Profiles}:
        raise TypeError(f"profiles must be a list of what read_profiles gives, got {profiles!r}.")
    keys = Counter(key for part in profiles for key in part.units)
    if repeated := [key for key, count in keys.items() if count > 1]:
        raise ValueError(f"profiles must have different column names, but share {repeated}.")
    zoned = [part for part in profiles if part.values.index.tz is not None]
    if 0 < len(zoned) < len(profiles):
        raise ProfileError(
            [
                f"{part.name}: its times have no zone, but those of {zoned[0].name} are in "
                f'{zoned[0].values.index.tz}. Set timezone, such as "Europe/Vienna" or "-07:00".'
                for part in profiles
                if part not in zoned
            ]
        )


def _shared_index(profiles: Sequence[Profiles], step: int) -> pd.DatetimeIndex:
    """The whole steps that all profiles cover, on the grid of a coarse one or else of midnight."""
    start = max(_grid(part)[0] for part in profiles)
    end = min(_grid(part)[0] + len(part.values) * _grid(part)[1] for part in profiles)
    anchor = midnight(profiles[0].values.index[0])
    origins = [_grid(part)[0] for part in profiles if _grid(part)[1] % step == 0]
    start += ([*origins, anchor.value][0] - start) % step
    steps = (end - start) // step
    if steps < 2:
        raise ProfileError(
            [
                f"{part.name}: it runs from {part.values.index[0]} to {part.values.index[-1]}, and "
                "the profiles do not share two steps. Set shift_days to move one onto the others."
                for part in profiles
            ]
        )
    Findings("the joined profiles").check_size(steps, sum(len(part.units) for part in profiles))
    first = anchor + pd.Timedelta(start - anchor.value)
    return pd.date_range(first, periods=steps, freq=pd.Timedelta(step), name="time")


def _overlaps(starts: np.ndarray, step: int, length: int, count: int) -> sparse.csr_array:
    """The share of each new step, beginning at `starts`, that each of `count` old steps covers."""
    end = starts[-1] + step
    old_starts = np.arange(-(-starts[0] // length) * length, end, length)
    cuts = np.union1d(starts, old_starts)
    shares = np.diff(cuts, append=end) / step
    where = (cuts - starts[0]) // step, cuts // length
    return sparse.csr_array((shares, where), shape=(len(starts), count))
