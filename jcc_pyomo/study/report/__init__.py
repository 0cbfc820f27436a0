"""The report of a study, as one HTML file that needs nothing else."""

from typing import TYPE_CHECKING

import jinja2

from jcc_pyomo.study.report import (
    classifier_plots,
    curtailment_plots,
    feeder_plot,
    outcome,
    wording,
)
from jcc_pyomo.study.report.panel import Panel, report_style
from jcc_pyomo.study.report.time_plots import TimePlots
from jcc_pyomo.study.verdicts import refined

if TYPE_CHECKING:
    from jcc_pyomo.study.results import Results

__all__ = ["render"]


def render(results: "Results") -> str:
    """The text of ``report.html``, to be saved as UTF-8.

    It has no script and loads nothing. Sections without data are left out, and long periods are
    drawn by their extremes, so the size does not grow with the study.

    Parameters
    ----------
    results : Results
        Those of a study.

    Examples
    --------
    >>> html = render(Results.load("results"))  # doctest: +SKIP
    >>> Path("report.html").write_text(html, encoding="utf-8")  # doctest: +SKIP
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    for function in (
        wording.count,
        wording.moment,
        wording.number,
        wording.outcome,
        wording.percent,
        wording.shorten,
    ):
        environment.filters[function.__name__] = function
    summary = refined(results.summary)
    tone, headline = wording.headline(summary["methods"])
    failures, other_failures = wording.failures(results.steps)
    with report_style():
        panels = _panels(results)
    return environment.get_template("page.html.jinja").render(
        summary=summary,
        loading=wording.loading_group(summary),
        notes=[*wording.cautions(summary), *(summary.get("notes") or [])],
        tone=tone,
        headline=headline,
        finding=wording.finding(summary),
        verdicts=results.verdicts(),
        table=results.table(),
        failures=failures,
        other_failures=other_failures,
        settings=list(wording.settings(summary.get("settings") or {})),
        panels=panels,
    )


def _panels(results: "Results") -> dict[str, list[Panel]]:
    summary, details = results.summary, results.details
    panels = {
        "backtest": outcome.backtest(summary),
        "sweep": outcome.sweep(summary),
        "feeder": feeder_plot.diagram(details.get("feeder")),
        "boundaries": classifier_plots.boundaries(details.get("classifier")),
        "estimation": classifier_plots.estimation(details.get("estimation"))
        + classifier_plots.convergence(details.get("overlap")),
    }
    if not results.steps.empty:
        timeline = TimePlots(results.steps, summary)
        panels["backtest"] += outcome.by_hour(results.steps, summary)
        panels |= {
            "power": timeline.power(),
            "voltages": timeline.voltages(),
            "risks": timeline.risks(),
            "envelopes": timeline.envelopes(),
            "controls": timeline.controls(),
            "shares": curtailment_plots.shares(results.curtailment, summary, timeline),
        }
    return panels
