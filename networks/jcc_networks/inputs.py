"""Reading a user's tables, labels and numbers, and saying what is wrong with them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd


def optional_column(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column as floats; NaN where it is absent or holds no number."""
    if name not in table:
        return np.full(len(table), np.nan)
    if (column := table[name]).dtype == float:
        return column.to_numpy(copy=True)
    return pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def listed(items: Iterable[Any], most: int = 10) -> str:
    """Items for a message, cut short if there are many."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def refuse(faults: Sequence[str], subject: str = "The network") -> None:
    """Raise one error for all faults, if there are any."""
    if faults:
        raise ValueError(f"{subject} cannot be used:\n" + "\n".join(f"- {f}" for f in faults))


def as_list(labels: Any) -> list[Any]:
    """One label or many, as a list."""
    many = isinstance(labels, Iterable) and not isinstance(labels, str)
    return list(labels) if many else [labels]


def find_rows(
    names: pd.Series, wanted: Any, what: str, groups: pd.Series | None = None
) -> np.ndarray:
    """The row numbers of ``wanted``: labels of the index of ``names``, or else its values.

    ``groups`` is for three-phase feeders: each of its values stands for all rows that bear it,
    and letter case does not count, as in OpenDSS.
    """

    def key(label: Any) -> Any:
        return label.lower() if groups is not None and isinstance(label, str) else label

    by_label = {key(label): row for row, label in enumerate(names.index.tolist())}
    by_name: dict[str, list[int]] = {}
    for row, own in enumerate(zip(names, names if groups is None else groups, strict=True)):
        for name in {key(name) for name in own if isinstance(name, str)}:
            by_name.setdefault(name, []).append(row)
    rows, unknown = [], []
    for label in as_list(wanted):
        if isinstance(label, bool | np.bool_):
            raise TypeError(f"Choose a {what} by its index or name, not by a mask; got {label}.")
        sought = key(label)
        if sought in by_label:
            rows.append(by_label[sought])
        elif sought not in by_name:
            unknown.append(label)
        elif groups is not None or len(by_name[sought]) == 1:
            rows.extend(by_name[sought])
        else:
            same = listed(names.index[by_name[sought]])
            raise ValueError(f"More than one {what} is named {label!r}: choose by index ({same}).")
    if unknown:
        close = get_close_matches(str(unknown[0]), by_name, n=1)
        hint = f" Did you mean the name {close[0]!r}?" if close else ""
        raise ValueError(
            f"Unknown {what}: {listed(unknown)}. Give a name, or one of the labels "
            f"{listed(names.index, 5) or '(there are none)'}.{hint}"
        )
    return np.array(rows, dtype=int)


def check_number(name: str, value: Any, low: float = 0.0, high: float = np.inf) -> None:
    """Refuse what is not a finite number from ``low`` to ``high``."""
    allowed = f"of at least {low:g}" if np.isinf(high) else f"from {low:g} to {high:g}"
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number {allowed}; got {value!r}.")
    if not (low <= float(value) <= high and np.isfinite(float(value))):
        raise ValueError(f"{name} must be a finite number {allowed}; got {value!r}.")
