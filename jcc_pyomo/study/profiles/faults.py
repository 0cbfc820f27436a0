"""Faults and notes about one source, gathered so that the user sees them all at once."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

MAX_BYTES = 8 * 10**9
MAX_XLSX_BYTES = 10**9  # unpacked
MAX_ROWS = 20_000_000
MAX_COLUMNS = 20_000
MAX_VALUES = 1_000_000_000  # rows times the columns that are asked for

_SHOWN = 30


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
    """What reading one source has turned up. Every message starts with the source and the row."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.faults: list[str] = []
        self.notes: list[str] = []

    def fault(self, message: str, rows: int | np.ndarray | None = None) -> None:
        self.faults.append(self._place(message, rows))

    def note(self, message: str, rows: int | np.ndarray | None = None) -> None:
        self.notes.append(self._place(message, rows))

    def stop(self, message: str, rows: int | np.ndarray | None = None) -> NoReturn:
        """Raise for a fault that leaves nothing more to check."""
        self.fault(message, rows)
        raise ProfileError(self.faults) from None

    def raise_faults(self) -> None:
        if self.faults:
            raise ProfileError(self.faults)

    def check_size(self, rows: int, columns: int) -> None:
        if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_VALUES:
            self.stop(
                f"at least {rows:,} rows of {columns:,} columns is past the limits of {MAX_ROWS:,} "
                f"rows, {MAX_COLUMNS:,} columns and {MAX_VALUES:,} values. Use a shorter period, "
                "a longer step or fewer columns."
            )

    def _place(self, message: str, rows: int | np.ndarray | None) -> str:
        if rows is None:
            return f"{self.name}: {message}"
        first, *others = np.atleast_1d(rows)
        more = f" (and {len(others):,} more)" if others else ""
        return f"{self.name}, row {first}{more}: {message}"


def quoted(text: object) -> str:
    """A user's cell as it goes into a message: escaped, and cut if long."""
    text = str(text)
    if re.fullmatch(r"-?\d+e-\d+", text):  # a workbook's number, as `records` carries it
        text = str(float(text))
    return repr(text if len(text) <= 60 else text[:57] + "...")
