"""What a reader does with each field of its format, so that nothing is dropped unseen.

A format has one ``FieldTable``. The reader shows it what a network holds, and gets a sentence for
each field that is set and not modelled, or that the table does not know. The docs print the same
table.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from jcc_networks.inputs import listed

_ONLY = ""  # the label of an element that is the only one of its kind


class Use(Enum):
    MODELLED = "Modelled"
    NO_EFFECT = "No effect"  # on any power flow, limit or cost
    NOTED = "Named"  # the network is read without it, and the user is told
    REFUSED = "Refused"


@dataclass(frozen=True, eq=False)
class Fields:
    """Fields that are treated alike. Names are split at spaces, and may hold ``*`` and ``?``.

    ``kinds`` are the tables or classes that have them. ``reason`` is a clause for the user: what
    is done in place of a field that is noted, or the way out of one that is refused. A field counts
    as set unless it is empty or at ``default``.
    """

    use: Use
    kinds: str
    names: str
    reason: str = ""
    default: object = None

    def covers(self, kind: str, name: str) -> bool:
        return _matches(kind, self.kinds) and _matches(name, self.names)


@dataclass
class Findings:
    """Sentences on what is passed over, and clauses for ``refuse`` on what cannot be."""

    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    def __add__(self, other: Findings) -> Findings:
        return Findings(self.notes + other.notes, self.faults + other.faults)


class FieldTable:
    """The fields of one format. Of the rows that cover a field, the first decides."""

    def __init__(self, *rows: Fields) -> None:
        self.rows = rows
        self._found: dict[tuple[str, str], Fields | None] = {}

    def find(self, kind: str, name: str) -> Fields | None:
        if (kind, name) not in self._found:
            covering = (row for row in self.rows if row.covers(kind, name))
            self._found[kind, name] = next(covering, None)
        return self._found[kind, name]

    def unmodelled(self, kind: str, names: Iterable[Hashable]) -> list[Hashable]:
        """Those of the fields that must be named if they are set."""
        rows = {name: self.find(kind, str(name)) for name in names}
        return [n for n, row in rows.items() if not row or row.use in (Use.NOTED, Use.REFUSED)]

    def review(
        self, kind: str, elements: pd.DataFrame, defaults: Mapping[str, object] | None = None
    ) -> Findings:
        """Review the elements of one kind: a row for each, and a column for each field.

        ``defaults`` are for a format whose own tool can tell them; they go before the table's.
        """
        alike: dict[tuple[Fields | None, str], list[str]] = {}
        for name in self.unmodelled(kind, elements.columns):
            row = self.find(kind, str(name))
            default = (defaults or {}).get(str(name), row.default if row else None)
            labels = elements.index[[_is_set(value, default) for value in elements[name]]]
            if len(labels):
                where = kind if labels[0] == _ONLY else f"{kind} {listed(labels)}"
                alike.setdefault((row, where), []).append(str(name))
        findings = Findings()
        for (row, where), names in alike.items():
            verb = "is" if len(names) == 1 else "are"
            subject = f"{where}: {', '.join(names)} {verb}"
            if row is None:
                known = "a known field" if len(names) == 1 else "known fields"
                findings.notes.append(f"{subject} not {known}, and {verb} not used.")
            elif row.use is Use.NOTED:
                findings.notes.append(f"{subject} not used; {row.reason}.")
            else:
                findings.faults.append(f"{subject} not modelled; {row.reason}")
        return findings

    def review_settings(self, kind: str, settings: Mapping[str, object]) -> Findings:
        """Review what a network has only once, such as its options or the names of its tables."""
        names = map(str, self.unmodelled(kind, settings))
        once = {name: pd.Series([settings[name]], [_ONLY], object) for name in names}
        return self.review(kind, pd.DataFrame(once)) if once else Findings()

    def markdown(self) -> str:
        """The table for the docs, without the fields that have no effect."""
        lines = ["| In | Fields | Use |", "|---|---|---|"]
        for row in self.rows:
            if row.use is not Use.NO_EFFECT:
                use = f"{row.use.value}: {row.reason}" if row.reason else row.use.value
                lines.append(f"| {_code(row.kinds.split())} | {_code(row.names.split())} | {use} |")
        return "\n".join(lines)


def _matches(name: str, patterns: str) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns.split())


def _is_set(value: object, default: object) -> bool:
    if isinstance(value, np.ndarray | pd.DataFrame | pd.Series):
        return value.size > 0
    if isinstance(value, list | tuple | dict | str):
        return len(value) > 0 and value != default
    return not pd.isna(value) and value != default


def _code(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)
