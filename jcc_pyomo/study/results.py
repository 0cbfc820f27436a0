"""What a study found, and the files that hold it."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from jcc_pyomo.files import escape_cell, unescape_cell
from jcc_pyomo.records import plain
from jcc_pyomo.study.verdicts import caution, percent, sentences

FORMAT = 1

_TEXT_COLUMNS = ("method", "status", "message", "unit", "site_id")
_LIMITS = "customer_limits.csv"
#: Totals that only some studies have.
_FURTHER = {
    "export_limit_mwh": "Export allowed (MWh)",
    "import_limit_mwh": "Import allowed (MWh)",
    "unserved_mwh": "Demand above the import limits (MWh)",
    "tap_operations": "Tap and capacitor operations",
}
_RULES = {
    "method": "by the method",
    "perfect_foresight": "perfect foresight",
    "fixed_limit": "best fixed limit",
    "clear_sky": "clear-sky rule",
}
_MOST_IN_KWH = 100  # MWh


@dataclass(frozen=True, eq=False)
class Results:
    """The results of a study.

    Three risks stand side by side. ``model_*`` is under the error model and the network model that
    the method used, ``ac_*`` is from fresh draws of the error model through AC power flow, and
    ``realized_*`` is what really happened, replayed through AC power flow.

    Attributes
    ----------
    summary : dict
        Totals by method, with the settings, seed and versions: ``summary.json``.
    steps : DataFrame
        One row for each time and method: ``steps.csv``.
    curtailment : DataFrame
        One row for each time, method and controlled PV system: ``curtailment.csv``.
    details : dict
        What only the report draws: ``details.json``.
    envelopes : DataFrame or None
        With ``[envelopes]``, one row for each time, method and customer: ``customer_limits.csv``.

    Examples
    --------
    >>> results = Results.load("results/demo")  # doctest: +SKIP
    >>> results.summary["methods"]["optimal"]["curtailed_mwh"]  # doctest: +SKIP
    """

    summary: dict[str, Any]
    steps: pd.DataFrame = field(repr=False)
    curtailment: pd.DataFrame = field(repr=False)
    details: dict[str, Any] = field(repr=False)
    envelopes: pd.DataFrame | None = field(default=None, repr=False)

    def __repr__(self) -> str:
        return f"Results({self.summary['name']!r}, methods={list(self.summary['methods'])})"

    def __str__(self) -> str:
        summary, test = self.summary, self.summary["test"]
        lines = [
            f"{summary['name']}: epsilon {100 * summary['epsilon']:g}%, {test['steps']} test steps "
            f"of {summary['step_minutes']:g} minutes, {summary['error_model']} errors",
            "",
            self.table().to_string(),
            "",
            "Risks are under the error model. The replay is what really happened, under AC:",
            *(f"  {method}: {verdict}" for method, verdict in self.verdicts().items()),
        ]
        lines += filter(None, [caution(summary)])
        if summary["classifier"]:
            rates = summary["classifier"]["weighted"]
            lines.append(
                f"Classifier, of all test rows: {percent(rates['missed_share'])} wrongly left out "
                f"(caught after the solve), {percent(rates['needless_share'])} needlessly kept."
            )
        for step in self.steps[self.steps["failed"]].head(3).itertuples():
            lines.append(f"Failed: {step.method} at {step.time}, {step.status}: {step.message}")
        return "\n".join([*lines, *(f"Note: {note}" for note in summary["notes"])])

    @property
    def failed_steps(self) -> int:
        """The steps with no valid dispatch, over all methods and the sweep."""
        summary = self.summary
        swept = [point for point in summary["sweep"] if point["epsilon"] != summary["epsilon"]]
        return sum(totals["failed_steps"] for totals in [*summary["methods"].values(), *swept])

    def table(self) -> pd.DataFrame:
        """The totals as text, a column for each method: Table I of Baker and Bernstein."""
        physics = self.summary.get("settings", {}).get("physics", "linear")
        model = "linear model" if physics == "linear" else "method's certificate"
        foresight = self.summary.get("perfect_foresight_curtailed_mwh")
        known = foresight is not None
        rows: dict[str, Callable[[dict[str, Any]], str]] = {
            "Total cost": lambda totals: f"{totals['cost']:.5g}",
            "Curtailed energy (MWh)": lambda totals: _energy(totals["curtailed_mwh"]),
            **({"With perfect foresight (MWh)": lambda _: _energy(foresight)} if known else {}),
            f"Highest risk, {model}": lambda totals: percent(totals["max_model_risk"]),
            "Highest risk, AC draws": lambda totals: percent(totals["max_ac_risk"]),
            "Steps over epsilon beyond chance": lambda totals: _count(totals["steps_over_epsilon"]),
            "Replay: violated / curtailing steps": lambda totals: (
                f"{totals['realized_violations']} / {totals['curtailing_steps']}"
            ),
            "Replay: realised rate": lambda totals: percent(totals["realized_violation_rate"]),
            "Failed steps": lambda totals: str(totals["failed_steps"]),
            "Seconds solving": lambda totals: f"{totals['seconds']:.1f}",
        }
        return pd.DataFrame(
            {
                method: {label: cell(totals) for label, cell in rows.items()}
                | _delivered(totals.get("delivered"))
                | {label: f"{totals[key]:.5g}" for key, label in _FURTHER.items() if key in totals}
                for method, totals in self.summary["methods"].items()
            }
        ).fillna("-")

    def verdicts(self) -> dict[str, str]:
        """For each method, in plain words, what the replay of the measurements shows."""
        return sentences(self.summary)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Results:
        """Read the results that a study wrote to ``folder``."""
        folder = Path(folder)
        if not (folder / "summary.json").is_file():
            raise ValueError(f"{folder} holds no finished study: it has no summary.json")
        try:
            summary = _read_json(folder / "summary.json")
            zone = summary["timezone"]
            has_envelopes = summary.get("settings", {}).get("envelopes") is not None
            return cls(
                summary,
                _read_csv(folder / "steps.csv", zone),
                _read_csv(folder / "curtailment.csv", zone),
                _read_json(folder / "details.json"),
                _read_csv(folder / _LIMITS, zone) if has_envelopes else None,
            )
        except (OSError, KeyError, TypeError, json.JSONDecodeError, pd.errors.ParserError) as error:
            raise ValueError(
                f"the results in {folder} are incomplete or damaged ({error}). Run the study "
                "again, with --overwrite"
            ) from error


def _delivered(delivered: dict[str, Any] | None) -> dict[str, str]:
    """The energy that a method delivered, beside that of simple rules."""
    if not delivered:
        return {}
    factor, unit = (1000, "kWh") if delivered["available_mwh"] < _MOST_IN_KWH else (1, "MWh")
    return {
        f"Delivered, {label} ({unit})": f"{factor * delivered[rule]['mwh']:,.1f}"
        for rule, label in _RULES.items()
    }


def _count(number: int | None) -> str:
    return "-" if number is None else str(number)


def _energy(mwh: float | None) -> str:
    return "-" if mwh is None else f"{mwh:.4g}"


def to_files(results: Results) -> dict[str, str]:
    """The text of the files that `Results.load` reads, by name."""
    return {
        "steps.csv": _csv(results.steps),
        "curtailment.csv": _csv(results.curtailment),
        **({} if results.envelopes is None else {_LIMITS: _csv(results.envelopes)}),
        "details.json": json.dumps(plain(results.details)) + "\n",
        "summary.json": json.dumps(plain(results.summary), indent=2) + "\n",
    }


def _csv(table: pd.DataFrame) -> str:
    escaped = {
        column: [escape_cell(text) for text in table[column]]
        for column in _TEXT_COLUMNS
        if column in table
    }
    times = [time.isoformat() for time in table["time"]]
    return table.assign(time=times, **escaped).to_csv(index=False, lineterminator="\n")


def _read_csv(path: Path, zone: str | None) -> pd.DataFrame:
    table = pd.read_csv(
        path,
        converters=dict.fromkeys(_TEXT_COLUMNS, unescape_cell),
        float_precision="round_trip",
    )
    table = table.astype({name: "boolean" for name in table if name.endswith("violation")})
    times = pd.to_datetime(table["time"], utc=zone is not None, format="ISO8601", errors="coerce")
    if times.isna().any():
        raise pd.errors.ParserError(f"{path.name}, row {times.isna().argmax() + 2}, has no time")
    return table.assign(time=times if zone is None else times.dt.tz_convert(zone))


def _read_json(path: Path) -> dict[str, Any]:
    content = json.loads(path.read_text(encoding="utf-8-sig"))
    version = content.get("format") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise ValueError(f"{path} was not written by jcc-pyomo: it has no format number")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this jcc-pyomo reads up to format {FORMAT}: "
            "install a newer release"
        )
    return content
