"""The channels of a table: its columns, the rows that `where` picks, or its days end to end."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd

from .channel import Channel, Term, Times
from .day_rows import DAY_SECONDS, PER_DAY, after_midnight, spare_cells
from .faults import Findings, quoted
from .file_settings import FileSettings
from .long_format import check_one_series
from .numbers import MISSING
from .raw import Raw
from .stamps import Stamps, read_stamps
from .table_shape import cell
from .units import plain, unit_in_header, unit_named

_MAX_FOOTER = 30
_Where = tuple[tuple[str, str], ...]


class TableChannels:
    def __init__(self, raw: Raw, settings: FileSettings, found: Findings) -> None:
        self._raw, self._settings, self._found = raw, settings, found
        if isinstance(raw.time, pd.DatetimeIndex):
            self._stamps = Stamps(raw.time.as_unit("ns"), np.full(len(raw.time), np.nan))
        else:
            self._stamps = read_stamps(raw.time, raw.rows, raw.layout.day_first, settings, found)
        self._kept = _rows_with_times(raw, self._stamps.wall, found)
        if settings.interval_column is not None:
            self._count_from_midnight(raw.labels[raw.layout.values[settings.interval_column]])
        self._groups: dict[tuple[str, ...], dict[tuple[str, ...], np.ndarray]] = {}
        self._cells: dict[str, dict[str, str]] = {}
        self._times: dict[_Where, Times] = {}

    def cells(self, column: str) -> dict[str, str]:
        if column not in self._cells:
            written = self._raw.labels[self._raw.layout.values[column]].categories
            self._cells[column] = {plain(text): text for text in written}
        return self._cells[column]

    def channel(self, term: Term) -> Channel | None:
        raw, layout = self._raw, self._raw.layout
        if (kept := self._pick(term.where)) is None:
            return None
        position = layout.values[term.column]
        numbers = raw.numbers[position]
        units = {*numbers.units, *filter(None, [layout.stated_units.get(position)])}
        if position in layout.unit_columns:
            written = raw.labels[layout.unit_columns[position]][kept].unique()
            missing = (*MISSING, *self._settings.missing_values)
            units |= {unit_named(text) or text for text in written if text not in missing}
        if not units:  # as in "Active Import Interval (kW)"
            cells = (self.cells(name)[plain(text)] for name, text in term.where)
            units = set(filter(None, map(unit_in_header, cells)))
        picked = " and ".join(f"{name} is {quoted(text)}" for name, text in term.where)
        channel = Channel(
            f"column {layout.title(position)}" + f" where {picked}" * bool(picked),
            self._times_of(term.where, kept, position),
            numbers.values,
            kept,
            units,
            numbers.decimal,
            numbers.unreadable,
            left_out=self._left_out(term.where, position),
        )
        return self._days_end_to_end(channel, position) if position in layout.days else channel

    def _pick(self, where: _Where) -> np.ndarray | None:
        if not where:
            return self._kept
        names, texts = zip(*where, strict=True)
        if names not in self._groups:
            self._groups[names] = _groups(self._raw, names, self._kept)
        return self._groups[names].get(tuple(map(plain, texts)))

    def _times_of(self, where: _Where, kept: np.ndarray, position: int) -> Times:
        if where not in self._times:
            raw, stamps = self._raw, self._stamps.take(kept)
            check_one_series(raw, kept, stamps, position, dict(where), self._settings, self._found)
            heading = " ".join(cell(raw.layout.header, at) for at in raw.layout.time)
            starts = stamps.ranges or self._settings.interval_column is not None
            self._times[where] = Times(stamps, raw.rows[kept], heading, "start" if starts else None)
        return self._times[where]

    def _left_out(self, where: _Where, position: int) -> float:
        if (outside := self._raw.outside) is None:
            return 0.0
        kept = np.arange(len(outside.rows))
        if where:
            names, texts = zip(*where, strict=True)
            kept = _groups(outside, names, kept).get(tuple(map(plain, texts)), kept[:0])
        day = outside.layout.days.get(position)
        columns = [
            outside.numbers[at].values[kept] for at in (day.positions if day else [position])
        ]
        return float(sum(values[np.isfinite(values)].sum() for values in columns))

    def _days_end_to_end(self, channel: Channel, position: int) -> Channel:
        day, times = self._raw.layout.days[position], channel.times
        columns = [self._raw.numbers[at] for at in day.positions]
        values = np.column_stack([c.values[channel.positions] for c in columns]).ravel()
        days = times.stamps.wall.repeat(len(columns))
        seconds = np.tile(day.seconds, len(times.rows))
        stamps = after_midnight(days, seconds, day.elapsed, self._settings)
        kept = np.flatnonzero(~spare_cells(stamps, days, values, self._settings))
        stamps = stamps.take(kept)._replace(no_year=times.stamps.no_year)
        first, last = (self._raw.layout.title(day.positions[end]) for end in (0, -1))
        self._found.note(f"each row is read as a day, from column {first} to {last}.")
        return replace(
            channel,
            times=Times(stamps, times.rows.repeat(len(columns))[kept], "", day.label),
            numbers=values,
            positions=kept,
            unreadable={row: text for c in columns for row, text in c.unreadable.items()},
        )

    def _count_from_midnight(self, cells: pd.Categorical) -> None:
        """Add the time of each row's numbered interval to its date."""
        numbers = pd.to_numeric(pd.Series(cells.astype(object)), errors="coerce").to_numpy(float)
        if (bad := self._kept[~(numbers[self._kept] >= 0)]).size:
            problem = f"{quoted(cells[bad[0]])} is not the number of an interval"
            self._found.stop(f"{problem}. Check interval_column.", self._raw.rows[bad])
        numbers = numbers - (numbers[self._kept].min() > 0)
        count, minutes = int(numbers[self._kept].max()) + 1, self._settings.interval_minutes
        if minutes is None and count not in PER_DAY:
            self._found.stop(f"a day has up to {count} intervals. Set interval_minutes.")
        step = 60 * minutes if minutes else DAY_SECONDS // PER_DAY[count]
        days = self._stamps.wall.normalize()
        stamps = after_midnight(days, numbers * step, True, self._settings)
        self._stamps = stamps._replace(no_year=self._stamps.no_year)


def _groups(
    raw: Raw, names: tuple[str, ...], kept: np.ndarray
) -> dict[tuple[str, ...], np.ndarray]:
    """The rows of `kept` by their cells in these columns."""
    table = pd.DataFrame({name: raw.labels[raw.layout.values[name]][kept] for name in names})
    table = pd.DataFrame({name: table[name].map(plain) for name in names})
    groups = table.groupby(list(names), observed=True, sort=False).indices
    return {(key if len(names) > 1 else (key,)): kept[at] for key, at in groups.items()}


def _rows_with_times(raw: Raw, wall: pd.DatetimeIndex, found: Findings) -> np.ndarray:
    """The rows to keep: all but empty ones, remarks with no value, and totals below the data."""
    kept = np.flatnonzero(wall.notna())
    texts = {
        int(at): "" if isinstance(raw.time, pd.DatetimeIndex) else raw.time[at]
        for at in np.flatnonzero(wall.isna())
    }
    bad = [at for at, text in texts.items() if text or not raw.blank[at]]
    if len(kept) and not isinstance(raw.time, pd.DatetimeIndex):
        below = [at for at in bad if at > kept[-1]]
        if 0 < len(below) <= _MAX_FOOTER and not texts[below[0]][:1].isdigit():
            label = f" ({quoted(texts[below[0]])})" if texts[below[0]] else ""
            found.note(f"left out as a total or remark below the data{label}.", raw.rows[below])
            bad = bad[: -len(below)]
        if remarks := [at for at in bad if raw.blank[at] and re.match(r"\D", texts[at])]:
            found.note(f"left out as a remark ({quoted(texts[remarks[0]])}).", raw.rows[remarks])
            bad = sorted(set(bad) - set(remarks))
    if bad:
        _refuse_rows(raw, bad, texts[bad[0]], found)
    return kept


def _refuse_rows(raw: Raw, bad: list[int], text: str, found: Findings) -> NoReturn:
    row = int(raw.rows[bad[0]])
    titles = {plain(title) for title in raw.layout.header} - {""}
    if titles & set(map(plain, raw.cells([row])[0])):
        found.stop(
            "another header begins here, and its columns may differ from the first one's. Split "
            "the file, or read one part with header_row and last_row.",
            row,
        )
    problem = f"{quoted(text)} is not a time" if text else "there is no time"
    found.stop(
        f"{problem}. Correct the row; or set time_format, day_first or time_columns for another "
        "spelling, first_row or last_row for rows that are not data.",
        raw.rows[bad],
    )
