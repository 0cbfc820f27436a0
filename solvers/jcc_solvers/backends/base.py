"""What the solvers that come as Python packages have in common."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar


@cache
def package_version(distribution: str) -> str | None:
    """The installed version of a distribution, found without importing it."""
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version(distribution)
    except PackageNotFoundError:
        return None


@dataclass(frozen=True, kw_only=True)
class Packaged:
    """A solver that pip installs, with options that override ours."""

    name: ClassVar[str]
    capabilities: ClassVar[frozenset[str]]
    distribution: ClassVar[str]
    how_to_get: ClassVar[str] = "comes with jcc-pyomo"

    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.options, Mapping):
            raise TypeError(f"options must map names to values, got {self.options!r}")

    def version(self) -> str | None:
        """The installed version, or None."""
        return package_version(self.distribution)
