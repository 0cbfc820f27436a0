"""The report's sentences and tables that are computed from the results."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jcc_pyomo.study.verdicts import NOT_CONTRADICTED, caution

_MOST_CAUSES = 10
_MOST_CHARACTERS = 600


@dataclass(frozen=True)
class MethodVerdict:
    """What became of a method's promise. `tone` is bad, unsure, good or none."""

    tone: str
    badge: str
    sentence: str


# From worst to best, which is the order of the headline.
_OUTCOMES = {
    "broken": MethodVerdict("bad", "Broken", "The promise was broken in the replay with {}."),
    "over": MethodVerdict(
        "bad", "Above ε", "The simulated risk was above ε in some steps with {}."
    ),
    "failed": MethodVerdict("bad", "Failed steps", "Some steps have no valid dispatch with {}."),
    "consistent": MethodVerdict(
        "unsure",
        "Not contradicted",
        "The promise is in doubt with {}: exceeded, but within sampling error.",
    ),
    "untested": MethodVerdict(
        "unsure", "Not tested", "Too few steps put the promise to the test with {}."
    ),
    NOT_CONTRADICTED: MethodVerdict(
        "unsure", "Not contradicted", "The promise is not contradicted with {}, nor yet confirmed."
    ),
    "held": MethodVerdict("good", "Held", "The promise held with {}."),
}
_NO_PROMISE = MethodVerdict("none", "No promise", "No method in this study makes a promise.")


def outcome(figures: Mapping[str, Any]) -> MethodVerdict:
    """A method's worst finding: a good replay never hides a risk above epsilon or a failed step."""
    if not figures["promises"]:
        return _NO_PROMISE
    groups = [figures, figures.get("loading") or figures]
    findings = {group["verdict"] for group in groups}
    if any(group.get("steps_over_epsilon") for group in groups):
        findings.add("over")
    if figures["failed_steps"]:
        findings.add("failed")
    return next(each for finding, each in _OUTCOMES.items() if finding in findings)


def loading_group(summary: Mapping[str, Any]) -> dict[str, Any] | None:
    """The summary as it reads for the loading limits, if they have an epsilon of their own."""
    methods = {
        name: each["loading"] for name, each in summary["methods"].items() if "loading" in each
    }
    if not methods:
        return None
    return {**summary, "methods": methods, "epsilon": next(iter(methods.values()))["epsilon"]}


def headline(methods: Mapping[str, Mapping[str, Any]]) -> tuple[str, str]:
    """The tone and the words that open the report."""
    found = {name: outcome(figures) for name, figures in methods.items()}
    groups = {
        each: names
        for each in _OUTCOMES.values()
        if (names := [name for name in found if found[name] is each])
    }
    if not groups:
        return _NO_PROMISE.tone, _NO_PROMISE.sentence
    sentences = (each.sentence.format(_listed(names)) for each, names in groups.items())
    return next(iter(groups)).tone, " ".join(sentences)


def finding(summary: Mapping[str, Any]) -> str:
    """What the replay showed: the cheapest method with a promise, beside the other choices.

    It is empty where one count of violations would mislead: with failed steps, with envelopes,
    which are judged at their worst use, and with a separate epsilon for loadings.
    """
    methods = summary["methods"]
    costs = {name: each["cost"] for name, each in methods.items() if each["promises"]}
    if not costs or any(
        each["failed_steps"] or each.get("loading") or each.get("export_limit_mwh") is not None
        for each in methods.values()
    ):
        return ""

    def replay(figures: Mapping[str, Any]) -> str:
        violations = figures["daylight_violations"] + figures["night_violations"]
        steps = count(figures["daylight_steps"] + figures["night_steps"], "step")
        return (
            f"exceeded a limit in {violations:,} of {steps} "
            f"and curtailed {number(figures['curtailed_mwh'])} MWh"
        )

    best, *others = sorted(costs, key=costs.__getitem__)
    text = f"Allowing for forecast errors (“{best}”) {replay(methods[best])}."
    if trusting := methods.get("deterministic"):
        text = f"Trusting the forecast {replay(trusting)}. {text}"
    if others and 0 < costs[best] < 0.995 * costs[others[-1]]:
        text += f" It cost {1 - costs[best] / costs[others[-1]]:.0%} less than “{others[-1]}”."
    return text


def cautions(summary: Mapping[str, Any]) -> Iterator[str]:
    """What a reader needs in order not to misread the verdicts."""
    promising = [figures for figures in summary["methods"].values() if figures["promises"]]
    # None, where there were no AC draws, cannot clear the network model.
    if any(each["verdict"] == "broken" and each["steps_over_epsilon"] == 0 for each in promising):
        advice = "A smaller ε leaves more margin."
        if summary["error_model"] != "learned":
            advice = 'Try errors = "learned" under [forecast] in the study file.'
        yield (
            "A promise that holds in simulation and breaks in the replay means that the "
            f"{summary['error_model']} error model does not fit these forecast errors. {advice}"
        )
    if warning := caution(summary):
        yield warning


def failures(steps: pd.DataFrame) -> tuple[list[dict[str, Any]], int]:
    """The commonest causes of failed steps, and how many failed steps that leaves out."""
    failed = steps[steps["failed"].astype(bool)]
    causes = [failed["method"], failed["status"], failed["message"].fillna("")]
    groups = failed.groupby(causes, sort=False, observed=True)["time"].agg(["size", "min", "max"])
    shown = groups.sort_values("size", ascending=False, kind="stable").head(_MOST_CAUSES)
    rows = shown.reset_index().to_dict("records")
    return rows, len(failed) - int(shown["size"].sum())


def settings(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Nested settings as dotted keys and their values."""
    for key, value in table.items():
        if isinstance(value, list) and value and all(isinstance(v, Mapping) for v in value):
            for number, entry in enumerate(value, 1):
                given = (f"{name} = {text}" for name, text in settings(entry))
                yield f"{prefix}{key}[{number}]", ", ".join(given)
        elif isinstance(value, Mapping):
            yield from settings(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", json.dumps(value, ensure_ascii=False, default=str)


def known(value: Any) -> bool:
    """Whether a figure exists: a missing one is None or NaN."""
    return isinstance(value, int | float) and math.isfinite(value)


def percent(share: Any) -> str:
    """A probability to three significant digits."""
    if not known(share):
        return "n/a"
    return "under 0.0001%" if 0 < share < 1e-6 else f"{float(f'{100 * share:.3g}'):g}%"


def number(value: Any) -> str:
    """A count in full, and a measure to four significant digits or to its units."""
    if not known(value):
        return "n/a"
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 1000 else f"{value:.4g}"


def count(value: int, noun: str) -> str:
    """A number with its noun."""
    return f"{value:,} {noun}{'' if value == 1 else 's'}"


def moment(time: Any) -> str:
    """A time to the minute, on the study's own clock."""
    stamp = pd.Timestamp(time)
    return f"{stamp.day} {stamp:%b %Y %H:%M}"


def shorten(text: object) -> str:
    """Text that may list thousands of names, cut to a paragraph."""
    whole = str(text)
    return whole if len(whole) <= _MOST_CHARACTERS else whole[:_MOST_CHARACTERS] + " …"


def _listed(names: list[str]) -> str:
    *others, last = (f"“{name}”" for name in names)
    return f"{', '.join(others)} and {last}" if others else last
