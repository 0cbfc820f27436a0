"""Faults and notes about one source, gathered so that the user sees them all at once."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import tzinfo
from typing import NoReturn

import numpy as np
import pandas as pd

MAX_BYTES = 8 * 10**9
MAX_XLSX_BYTES = 10**9  # unpacked
MAX_ROWS = 20_000_000
MAX_COLUMNS = 20_000
MAX_VALUES = 1_000_000_000  # rows times the columns that are asked for

_SHOWN = 30
_Rows = int | np.ndarray | None
_Messages = dict[str, tuple[str, dict[str, None]]]  # by kind: the first text, and every subject


class ProfileError(ValueError):
    """Profiles that cannot be used as they are. `faults` holds one message for each cause."""

    def __init__(self, faults: Sequence[str]) -> None:
        self.faults = list(dict.fromkeys(faults))
        super().__init__(self.faults)

    def __str__(self) -> str:
        lines = self.faults[:_SHOWN]
        if len(self.faults) > _SHOWN:
            lines.append(f"... and {len(self.faults) - _SHOWN} more.")
        return "\n".join(lines)


class Findings:
    """What reading one source has turned up. Every message starts with the source and the row.

    A message may say what it is `like`: its kind, and the series that it is about. Only the first
    of each kind is spelt out, and it lists the other series.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        #: The zone that the source's format keeps, where its times are read with none.
        self.implied_zone: tzinfo | None = None
        self._faults: _Messages = {}
        self._notes: _Messages = {}

    @property
    def faults(self) -> list[str]:
        return _texts(self._faults)

    @property
    def notes(self) -> list[str]:
        return _texts(self._notes)

    def fault(self, message: str, rows: _Rows = None, like: tuple[str, str] | None = None) -> None:
        self._add(self._faults, self._place(message, rows), like)

    def note(self, message: str, rows: _Rows = None, like: tuple[str, str] | None = None) -> None:
        self._add(self._notes, self._place(message, rows), like)

    @staticmethod
    def _add(messages: _Messages, text: str, like: tuple[str, str] | None) -> None:
        kind, subject = like or (text, "")
        messages.setdefault(kind, (text, {}))[1][subject] = None

    def stop(self, message: str, rows: _Rows = None) -> NoReturn:
        """Raise for a fault that leaves nothing more to check."""
        self.fault(message, rows)
        raise ProfileError(self.faults) from None

    def raise_faults(self) -> None:
        if self._faults:
            raise ProfileError(self.faults)

    def check_size(self, rows: int, columns: int) -> None:
        if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_VALUES:
            self.stop(
                f"at least {rows:,} rows of {columns:,} columns is past the limits of {MAX_ROWS:,} "
                f"rows, {MAX_COLUMNS:,} columns and {MAX_VALUES:,} values. Use a shorter period, "
                "a longer step or fewer columns."
            )

    def _place(self, message: str, rows: _Rows) -> str:
        if rows is None:
            return f"{self.name}: {message}"
        distinct = pd.unique(np.atleast_1d(rows))
        more = f" (and {len(distinct) - 1:,} more)" if len(distinct) > 1 else ""
        return f"{self.name}, row {distinct[0]}{more}: {message}"


def _texts(messages: _Messages) -> list[str]:
    texts = []
    for text, (_, *others) in messages.values():
        texts.append(f"{text} Likewise: {listed(others, 3, quote=False)}." if others else text)
    return texts


def listed(items: Sequence[object], most: int = 8, *, quote: bool = True) -> str:
    """The first few items, for a message."""
    shown = ", ".join(map(quoted if quote else str, items[:most]))
    return f"{shown} and {len(items) - most:,} more" if len(items) > most else shown


def quoted(text: object) -> str:
    """A user's cell as it goes into a message: escaped, and cut if long."""
    text = str(text)
    if re.fullmatch(r"-?\d+e-\d+", text):  # a workbook's number, as `records` carries it
        text = str(float(text))
    return repr(text if len(text) <= 60 else text[:57] + "...")
