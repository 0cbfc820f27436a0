"""Short summaries of results: text for `print`, and a table for notebooks."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from html import escape
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_WIDTH = 100
#: A longer table is cut to this many lines.
_MOST_LINES = 10
_LEFT = 'style="text-align: left"'


@dataclass(frozen=True)
class Summary:
    """A title, facts by name, and perhaps a table. All is plain text; empty facts are left out."""

    title: str
    facts: Mapping[str, str] = field(default_factory=dict)
    table: pd.DataFrame | None = None

    def adding(self, facts: Mapping[str, str], table: pd.DataFrame | None = None) -> Summary:
        """The summary with more facts, and with this table if one is given."""
        return replace(
            self, facts={**self.facts, **facts}, table=self.table if table is None else table
        )

    def text(self) -> str:
        """Aligned lines for a terminal."""
        facts = self._stated()
        indent = max(map(len, facts), default=0) + 4
        lines = [self.title]
        for name, value in facts.items():
            first = f"  {name}".ljust(indent)
            lines += textwrap.wrap(
                value, _WIDTH, initial_indent=first, subsequent_indent=" " * indent
            )
        if self.table is not None and len(self.table):
            table = self.table.to_string(max_rows=_MOST_LINES, float_format=number)
            lines += ["", textwrap.indent(table, "  ")]
        return "\n".join(lines)

    def html(self) -> str:
        """Tables for a notebook, in which users' names and messages stay text."""
        rows = "".join(
            f"<tr><th {_LEFT}>{escape(name)}</th><td {_LEFT}>{escape(value)}</td></tr>"
            for name, value in self._stated().items()
        )
        tables = f'<table><tr><th colspan="2" {_LEFT}>{escape(self.title)}</th></tr>{rows}</table>'
        if self.table is not None and len(self.table):
            tables += self.table.to_html(max_rows=_MOST_LINES, float_format=number, border=0)
        # These classes keep MathJax from reading a pair of dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{tables}</div>'

    def _stated(self) -> dict[str, str]:
        return {name: value for name, value in self.facts.items() if value}


class Summarised:
    """Gives `str` and a notebook's table to a class that defines ``_summary``."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def number(value: float | None) -> str:
    """Four significant digits, or all before the point; empty for None."""
    if value is None:
        return ""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


def percent(probability: float, digits: int = 3) -> str:
    """A probability in percent. A far tail's digits mean nothing, so they are not shown."""
    if 0 < probability < 1e-16:
        return "under 1e-14%"
    return f"{100 * probability:.{digits}g}%"


def listed(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    names = list(dict.fromkeys(map(str, items)))
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
