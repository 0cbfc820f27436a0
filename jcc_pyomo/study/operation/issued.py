"""What `dispatch` gives, and the files that hold it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import pandas as pd

from jcc_pyomo.files import escape_cell, replacing
from jcc_pyomo.study.forecast import ViolationRate
from jcc_pyomo.study.verdicts import percent

TABLE, REPORT = "dispatch.csv", "dispatch.txt"
_MOST_CAUSES = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class IssuedDispatch:
    """Set points or envelopes for steps that have no measurements. Printing it gives the report.

    Attributes
    ----------
    table : DataFrame
        A row for each step and site: ``dispatch.csv``.
    fallback : str
        What the steps with no valid dispatch got.
    warnings, notes : tuple of str
        What weakens the guarantee, such as stale data; and what was assumed.
    recent : ViolationRate or None
        The realised rate in a replay of the last four weeks' forecasts. None without correction.
    widening : float
        The factor on the forecast errors that the replay called for.
    """

    name: str
    method: str
    epsilon: float
    table: pd.DataFrame = field(repr=False)
    fallback: str = field(repr=False)
    warnings: tuple[str, ...] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    recent: ViolationRate | None = field(default=None, repr=False)
    widening: float = field(default=1.0, repr=False)

    @property
    def failed_steps(self) -> int:
        """The steps with no valid dispatch."""
        return int(self._steps["fallback"].sum())

    @property
    def _steps(self) -> pd.DataFrame:
        return self.table.drop_duplicates("start_time")

    def __str__(self) -> str:
        steps = self._steps
        times, lead_hours = steps["start_time"], steps["lead_minutes"] / 60
        sites = len(self.table) // len(steps)
        lines = [
            f"{self.name}: {len(steps)} steps of {steps['duration_seconds'].iloc[0] / 60:g} "
            f"minutes from {times.iloc[0]}, for {sites} site{'s' * (sites != 1)}",
            f"Method {self.method}, epsilon {100 * self.epsilon:g}%, lead times of "
            f"{lead_hours.min():.3g} to {lead_hours.max():.3g} hours.",
            f"Steps that needed no control: {(steps['status'] == 'idle').sum()}.",
        ]
        if self.failed_steps < len(steps):
            lines.append(f"Highest certified risk: {percent(steps['risk_upper'].max())}.")
        if (recent := self.recent) and recent.steps:
            wider = round(100 * (self.widening - 1))
            lines.append(
                f"Recent realised rate: {percent(recent.rate)} ({percent(recent.lower)} to "
                f"{percent(recent.upper)}), or {recent.violations} of {recent.steps} limited hours "
                "in a linear replay." + f" Errors are widened by {wider}% for it." * (wider > 0)
            )
        elif recent:
            lines.append("Recent realised rate: none, as no replayed hour needed a limit.")
        if self.failed_steps:
            lines.append(
                f"Steps with no valid dispatch: {self.failed_steps}. They get the fallback, whose "
                f"risk is not certified: {self.fallback}."
            )
            causes = steps[steps["fallback"]].groupby(["status", "message"], sort=False)
            for (status, message), failed in islice(causes["start_time"], _MOST_CAUSES):
                later = f" and {len(failed) - 1} more up to {failed.iloc[-1]}" * (len(failed) > 1)
                lines.append(f"  {failed.iloc[0]}{later}, {status}: {message}")
        lines += [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join(lines + [f"Note: {note}" for note in self.notes])


def check_folder(folder: Path, overwrite: bool, names: Sequence[str] = (TABLE, REPORT)) -> None:
    """Make the folder, and refuse to replace what was issued before unless that is asked for."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; the set points need a folder")
    folder.mkdir(parents=True, exist_ok=True)
    if not overwrite and (taken := [name for name in names if (folder / name).exists()]):
        raise ValueError(
            f"{folder} already holds {' and '.join(taken)}. Choose another folder, or replace "
            "them with --overwrite (in Python, overwrite=True)"
        )


def write(issued: IssuedDispatch, folder: Path) -> None:
    """Write the table, then the report, so that no report tells of a table that is not there."""
    table = issued.table.assign(
        start_time=[time.isoformat() for time in issued.table["start_time"]],
        **{name: issued.table[name].map(escape_cell) for name in ("site_id", "message")},
    )
    with replacing(folder / TABLE) as draft:
        table.to_csv(draft, index=False, lineterminator="\n")
    with replacing(folder / REPORT) as draft:
        draft.write_text(f"{issued}\n", encoding="utf-8")
