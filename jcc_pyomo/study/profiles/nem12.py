"""NEM12, the Australian market's format for interval meter data.

A 200 record opens a channel of a connection point (NMI). Each 300 record below it holds one day,
and 400 records give the quality of parts of that day.
"""

from __future__ import annotations

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .channel import Channel, Term, Times
from .faults import Findings, listed, quoted
from .file_settings import FileSettings, offset_minutes
from .numbers import Numbers
from .stamps import Stamps
from .units import plain, unit_named, unit_ratio

_MARKET_OFFSET_MINUTES = 600
_FLAG = re.compile(r"\s*[AEFNSV]\d*\s*", re.IGNORECASE)
_ESTIMATED, _NO_DATA = ("E", "S", "F"), "N"


@dataclass(frozen=True)
class _Day:
    row: int
    date: dt.datetime
    unit: str
    values: np.ndarray
    quality: np.ndarray


def is_nem12(first_rows: list[list[str]]) -> bool:
    """Portals often leave out the 100 record, so a 200 record above a 300 also tells."""
    kinds = [cells[0].strip() for cells in first_rows]
    named = any(plain("".join(cells[:2])) == "100nem12" for cells in first_rows)
    return named or any(
        kinds[at : at + 2] == ["200", "300"] and len(cells) > 8 and unit_named(cells[7])
        for at, cells in enumerate(first_rows)
    )


class Nem12:
    """The channels of a NEM12 file. A term's column is the suffix, such as E1 or B1."""

    def __init__(
        self, rows: Iterable[tuple[int, list[str]]], settings: FileSettings, found: Findings
    ) -> None:
        self._settings, self._found = settings, found
        self._numbers = Numbers(settings.decimal or ".", settings.missing_values)
        self._days: dict[tuple[str, str], list[_Day]] = defaultdict(list)
        self._nmis: dict[str, str] = {}
        self._taken: set[tuple[str, str]] = set()
        self._read(rows)
        if not self._days:
            found.stop("this NEM12 file holds no interval data (300 records).")
        if settings.timezone is None:
            found.implied_zone = dt.timezone(dt.timedelta(minutes=_MARKET_OFFSET_MINUTES))
            found.note(
                "NEM12 keeps market time, UTC+10 with no daylight saving. In Western Australia, or "
                'to pair it with files in local time, set timezone, such as "Australia/Sydney".'
            )

    def cells(self, column: str) -> dict[str, str]:
        if plain(column) != "nmi":
            self._found.stop(
                f"in a NEM12 file, where can pick the NMI only, not {quoted(column)}. "
                'Name the channel as the column, such as column = "E1".'
            )
        return self._nmis

    def channel(self, term: Term) -> Channel | None:
        suffix = plain(term.column)
        if suffix not in (suffixes := dict.fromkeys(suffix for _, suffix in self._days)):
            self._found.stop(
                f"this NEM12 file has no channel {quoted(term.column)}. Set column to one of "
                f"{listed([known.upper() for known in suffixes])}; E is import and B is export."
            )
        if not term.where and len(self._nmis) > 1:
            self._found.stop(
                f"this NEM12 file has the NMIs {listed(list(self._nmis.values()))}. "
                f'Pick one with where = {{ NMI = "{next(iter(self._nmis.values()))}" }}.'
            )
        nmi = plain(term.where[0][1]) if term.where else next(iter(self._nmis))
        if not (days := self._days.get((nmi, suffix))):
            return None
        self._taken.add((nmi, suffix))
        counts = [len(day.values) for day in days]
        seconds = np.concatenate([np.arange(count) * (86_400 // count) for count in counts])
        wall = pd.DatetimeIndex([day.date for day in days]).as_unit("ns").repeat(counts)
        stamps = Stamps(wall + pd.to_timedelta(seconds, "s"), np.full(len(wall), self._offset()))
        quality = np.concatenate([day.quality for day in days])
        unit = days[0].unit
        values = np.concatenate([day.values * (unit_ratio(day.unit, unit) or 1) for day in days])
        return Channel(
            f"channel {suffix.upper()} of NMI {self._nmis[nmi]}",
            Times(stamps, np.repeat([day.row for day in days], counts), label="start"),
            np.where(quality == _NO_DATA, np.nan, values),
            slice(None),
            {unit if unit_ratio(day.unit, unit) else day.unit for day in days},
            self._numbers.decimal,
            self._numbers.unreadable,
            np.isin(quality, _ESTIMATED),
        )

    def note_unread(self) -> None:
        """Name the channels of import and export that the meters which were read have besides."""
        nmis = {nmi for nmi, _ in self._taken}
        for nmi, suffix in (key for key in self._days if key not in self._taken):
            days = self._days[nmi, suffix]
            if nmi in nmis and suffix[:1] in ("e", "b") and any((d.values > 0).any() for d in days):
                title = f"channel {suffix.upper()} of NMI {self._nmis[nmi]}"
                key = "plus" if suffix[0] == "e" else "minus"
                self._found.note(
                    f'{title} holds energy, and is not read. For the net import, add "'
                    f'{suffix.upper()}" to {key}.',
                    like=(f"unread {suffix}", title),
                )

    def _offset(self) -> float:
        """Market time is UTC+10, but for Western Australia's, which is its local time."""
        zone = self._settings.timezone
        as_written = zone in (None, "Australia/Perth") or offset_minutes(zone or "") is not None
        return np.nan if as_written else _MARKET_OFFSET_MINUTES

    def _read(self, rows: Iterable[tuple[int, list[str]]]) -> None:
        first, last = self._settings.first_row or 0, self._settings.last_row or np.inf
        key, unit, count, day, left_out = None, "", 0, None, []
        for row, cells in rows:
            kind = cells[0].strip()
            try:
                if kind == "200":
                    key, day = (plain(cells[1]), plain(cells[4])), None
                    unit, count = unit_named(cells[7]) or cells[7], 1440 // int(cells[8])
                    self._nmis[key[0]] = cells[1].strip()
                elif kind == "300" and not first <= row <= last:
                    day = None
                    left_out.append(row)
                elif kind == "300":
                    if key is None:
                        self._found.stop("a 200 record must say whose data these are.", row)
                    self._days[key].append(day := self._day(row, cells, unit, count))
                elif kind == "400" and day is not None:
                    day.quality[int(cells[1]) - 1 : int(cells[2])] = cells[3].strip().upper()[:1]
            except (ValueError, IndexError, ZeroDivisionError):
                self._found.raise_faults()
                self._found.stop(f"this is not a whole {kind} record. Download it again.", row)
        if left_out:
            self._found.note("days are left out by first_row or last_row.", np.array(left_out))

    def _day(self, row: int, cells: list[str], unit: str, count: int) -> _Day:
        flags = (at for at, cell in enumerate(cells[2:]) if _FLAG.fullmatch(cell))
        written = next(flags, len(cells) - 2)
        if written != count and (written < count or any(map(str.strip, cells[2 + count :]))):
            self._found.stop(
                f"the day has {written} values before its quality flag, and the interval of its "
                f"200 record needs {count}. Download the file again.",
                row,
            )
        quality = "".join(cells[2 + count : 3 + count]).strip().upper()[:1]
        date = pd.Timestamp(cells[1].strip()).as_unit("ns")
        values = self._numbers.read(cells[2 : 2 + count], row)
        return _Day(row, date, unit, values, np.full(count, quality, "U1"))
