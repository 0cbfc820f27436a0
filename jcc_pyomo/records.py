"""Results as plain data, for JSON, logs and databases."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np


class Record:
    """Gives `to_dict` to a dataclass."""

    def to_dict(self) -> dict[str, Any]:
        """The attributes by name, in the types of JSON. Those that have no value are left out.

        A Series becomes a dict by label, and a DataFrame a dict of those by column.
        """
        return dict(plain(attributes(self)))


def attributes(record: Any) -> dict[str, Any]:
    """The public fields and properties of a dataclass, but for those that raise a ValueError."""
    cls, found = type(record), {}
    computed = [
        name for name in dir(cls) if isinstance(getattr(cls, name), property | cached_property)
    ]
    for name in [*(each.name for each in fields(record)), *computed]:
        if not name.startswith("_"):
            with suppress(ValueError):
                found[name] = getattr(record, name)
    return found


def plain(value: Any) -> Any:
    """``value`` in the types of strict JSON: NumPy becomes Python, and NaN becomes None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str | int | None):
        return value
    if hasattr(value, "to_dict"):
        value = value.to_dict()
    if isinstance(value, Mapping):
        return {_key(key): plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, Sequence) else str(value)


def _key(key: Any) -> str | int:
    """A label of several levels reads as "0, gen, 2"."""
    key = plain(key)
    if isinstance(key, list):
        return ", ".join(map(str, key))
    return key if isinstance(key, int) else str(key)
