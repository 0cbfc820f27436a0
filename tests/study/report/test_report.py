import base64
import copy
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

from jcc_pyomo.study.report import (
    classifier_plots,
    curtailment_plots,
    feeder_plot,
    render,
    time_plots,
    wording,
)
from jcc_pyomo.study.report.panel import Key, label, new_axes
from tests.study.report import made_up

AWKWARD = '<script>"$\\x{$&変\x07'


class Page(HTMLParser):
    """A report's tags, its text by section, and the text in each picture by title."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.sections, self.pictures = set(), [], {}, {}
        self._section = None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        values = dict(attributes)
        self.tags.add(tag)
        self.links += [values[name] for name in ("src", "href") if name in values]
        if tag == "section":
            self._section = values["id"]
            self.sections[self._section] = ""
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(values["src"].partition(",")[2]))
            texts = [text.text for text in svg.findall(".//{*}text")]
            self.pictures[values["alt"].removeprefix("Chart: ")] = texts

    def handle_data(self, data):
        if self._section:
            self.sections[self._section] += data

    def picture(self, start):
        return next(texts for title, texts in self.pictures.items() if title.startswith(start))


@pytest.fixture(scope="module")
def full():
    """Every section, with markup in every name, across a change of the clocks."""
    results = made_up.results(
        methods=(AWKWARD, "optimal"), phases=(1, 2, 3), name=AWKWARD, zone="Europe/Vienna"
    )
    results.steps.loc[[22, 24], ["failed", "status", "message"]] = True, "infeasible", AWKWARD
    results.steps.loc[[22, 24], ["curtailed_mw", "ac_risk", "model_risk"]] = np.nan
    results.summary["methods"][AWKWARD]["failed_steps"] = 2
    return Page(render(results))


def bare(**options):
    results = made_up.results(days=1, methods=("optimal",), **options)
    results.summary.update(sweep=[], classifier=None, notes=[])
    return replace(results, details={}, curtailment=results.curtailment[:0])


def drawn(monkeypatch, module):
    """The axes of the pictures that `module` finishes, by title."""
    axes = {}
    monkeypatch.setattr(module, "finish", lambda each, title, keys=(): axes.update({title: each}))
    return axes


def test_the_finding_sets_the_cheapest_promise_beside_the_other_methods():
    methods = {
        "deterministic": made_up.totals(promises=False, cost=1, daylight_violations=40),
        "boole": made_up.totals(cost=20),
        "optimal": made_up.totals(cost=15, night_violations=1, curtailed_mwh=4.5),
    }
    assert wording.finding({"methods": methods}) == (
        "Trusting the forecast exceeded a limit in 40 of 864 steps and curtailed 3.25 MWh. "
        "Allowing for forecast errors (“optimal”) exceeded a limit in 4 of 864 steps and "
        "curtailed 4.5 MWh. It cost 25% less than “boole”."
    )
    methods["boole"]["failed_steps"] = 1
    assert wording.finding({"methods": methods}) == ""


def test_the_verdict_comes_first_and_every_section_follows(full):
    assert list(full.sections) == [
        *("verdict", "table", "failures", "backtest", "risk", "sweep", "feeder", "voltages"),
        *("curtailment", "classifiers", "overlap", "settings"),
    ]
    assert "The promise is not contradicted with “optimal”" in full.sections["verdict"]
    assert "1.5% (0.3% to 4.3%)" in full.sections["backtest"]
    assert "0.19%" in full.sections["classifiers"]
    assert re.search(
        r"infeasible: 2 steps,\s30 Mar 2024 11:00 to 30 Mar 2024 12:00", full.sections["failures"]
    )
    assert {"phase 1", "phase 3"} <= set(full.picture("Curtailed energy by phase"))


def test_nothing_is_loaded_from_elsewhere(full):
    assert not full.tags & {"script", "link", "iframe", "object"}
    outside = {link for link in full.links if not link.startswith("data:image/svg+xml;")}
    assert outside <= {f"#{section}" for section in full.sections}


def test_names_stay_text(full):
    for section in ("verdict", "table", "failures", "feeder", "classifiers"):
        assert AWKWARD in full.sections[section]
    shown = AWKWARD.replace("\x07", " ")
    assert f"{shown}solar" in full.picture("Weighted SVC")
    assert f"{shown}: 3 of 200 (1.5%)" in full.picture("Violations in curtailing steps")


def test_long_names_keep_both_ends():
    assert label("Photovoltaic system 1042", 12) == "Photov… 1042"


def test_the_callers_matplotlib_settings_neither_matter_nor_change():
    results = bare()
    before = copy.deepcopy(results)
    expected = render(results)
    with matplotlib.rc_context({"text.usetex": True, "timezone": "Asia/Tokyo", "font.size": 30}):
        settings = matplotlib.rcParams.copy()
        assert render(results) == expected
        assert dict.items(matplotlib.rcParams) == dict.items(settings)
    assert results.summary == before.summary
    pd.testing.assert_frame_equal(results.steps, before.steps)
    assert not {"failures", "sweep", "classifiers", "overlap"} & set(Page(expected).sections)


def test_every_step_failed():
    results = bare()
    results.steps[["curtailed_mw", "model_risk", "ac_risk", "realized_vm_max_pu"]] = np.nan
    results.steps[["failed", "status"]] = True, "error"
    results.steps["message"] = [f"cause {i} " + "x" * 5000 for i in range(24)]
    results.summary["methods"]["optimal"] = made_up.totals(
        verdict="untested",
        failed_steps=24,
        curtailing_steps=0,
        realized_violation_rate=None,
        daylight_violation_rate=None,
        max_ac_risk=None,
    )

    page = Page(render(results))

    assert "Some steps have no valid dispatch with “optimal”." in page.sections["verdict"]
    assert "14 more steps" in page.sections["failures"]
    assert len(page.sections["failures"]) < 10_000
    assert not {"risk", "backtest", "curtailment"} & set(page.sections)


def test_loading_limits_with_their_own_epsilon_are_a_second_promise():
    results = bare()
    results.steps["loading_ac_risk"] = 0.09
    results.summary["methods"]["optimal"]["loading"] = made_up.totals(
        epsilon=0.05, steps_over_epsilon=24, max_violation_probability=0.09, realized_violations=7
    )

    page = Page(render(results))

    assert "any overload is at most 5%" in page.sections["verdict"]
    assert "risk of an overload was above ε, beyond sampling error" in page.sections["verdict"]
    assert "10%" in page.picture("Overloading: Risk under AC")
    assert "optimal: 7 of 200 (1.5%)" in page.picture("Overloads in curtailing steps")


def test_a_single_step():
    results = bare()
    page = Page(render(replace(results, steps=results.steps[12:13])))
    assert "12:00" in page.picture("Risk under AC")


def test_a_year_on_a_large_feeder_stays_small():
    html = render(made_up.results(days=365, minutes=5, buses=5500))
    assert len(html) < 1_500_000
    assert "(highest value in each day)" in html


def test_thinning_keeps_extremes_and_gaps():
    results = made_up.results(days=200)
    line = time_plots.TimePlots(results.steps, results.summary)
    values = pd.Series(0.0, line.times)
    values.iloc[[1000, 2000]] = 0.7, -0.9
    values = values.drop(line.times[24:48])
    axes = new_axes()

    for extreme in ("highest", "lowest", "largest"):
        line.draw(axes, {Key("", "red"): values}, line.times[0], line.times[-1], extreme)

    points = [each.get_ydata() for each in axes.lines]
    assert [(np.nanmin(y), np.nanmax(y)) for y in points] == [(0, 0.7), (-0.9, 0), (-0.9, 0.7)]
    assert np.flatnonzero(np.isnan(points[0])).tolist() == [1]


def test_each_risk_has_its_own_picture(monkeypatch):
    results = made_up.results(days=1)
    results.steps.loc[24, ["ac_risk", "model_risk", "epsilon"]] = 0.5, 0.03, 0.025
    axes = drawn(monkeypatch, time_plots)

    time_plots.TimePlots(results.steps, results.summary).risks()

    assert [each.lines[0].get_ydata()[12] for each in axes.values()] == [0.5, 0.03, 0.025]
    assert [each.get_yscale() for each in axes.values()] == ["symlog", "linear", "linear"]
    assert [title.split()[1] for title in axes] == ["under", "by", "asked"]


def test_lower_limits_and_other_controls_show_when_used(monkeypatch):
    results = made_up.results(days=1)
    steps = results.steps.assign(realized_vm_min_pu=0.97, stored_mwh=0.4, reactive_mvar=0.0)
    axes = drawn(monkeypatch, time_plots)

    line = time_plots.TimePlots(steps, results.summary | {"v_min_pu": 0.95})
    line.voltages()
    line.controls()

    assert axes["Lowest voltage in the replay, whole period"].lines[-1].get_ydata()[0] == 0.95
    assert "Energy in storage, whole period" in axes
    assert not any("Reactive" in title for title in axes)


def test_phases_add_up_to_the_curtailment(monkeypatch):
    results = made_up.results(days=1, minutes=30, methods=("optimal",), phases=(1.0, 2.0, 3.0))
    axes = drawn(monkeypatch, curtailment_plots)
    line = time_plots.TimePlots(results.steps, results.summary)

    curtailment_plots.shares(results.curtailment, results.summary, line)

    total, units, phases, day = axes.values()
    power = results.steps.set_index("time")["curtailed_mw"][slice(*line.hours())].to_numpy()
    assert total.lines[0].get_ydata()[-1] == pytest.approx(results.steps["curtailed_mw"].sum() / 2)
    for bars in (units, phases):
        assert sum(bar.get_width() for bar in bars.patches) == pytest.approx(power.sum() / 2)
    assert sum(each.get_ydata() for each in day.lines) == pytest.approx(power)


@pytest.mark.parametrize("active", [False, True])
def test_a_row_that_saw_one_class_is_shaded_as_that_class(active, monkeypatch):
    classifier = made_up.results().details["classifier"]
    classifier["active"] = [active] * len(classifier["points"])
    classifier["grid"] |= dict.fromkeys(("plain", "weighted"), [[None] * 8] * 8)
    axes = drawn(monkeypatch, classifier_plots)
    classifier_plots.boundaries(classifier)
    assert [len(each.collections) for each in axes.values()] == [active, active]


@pytest.mark.parametrize(
    ("changes", "tone", "start"),
    [
        ({}, "good", "The promise held with “a” and “b”."),
        (
            {"verdict": "broken"},
            "bad",
            "The promise was broken in the replay with “b”. The promise held with “a”.",
        ),
        (
            {"verdict": "broken", "failed_steps": 1},
            "bad",
            "The promise was broken in the replay with “b”.",
        ),
        ({"steps_over_epsilon": 1}, "bad", "The simulated risk was above"),
        (
            {"loading": {"verdict": "broken"}},
            "bad",
            "The promise was broken in the replay with “b”.",
        ),
        ({"failed_steps": 1}, "bad", "Some steps have no valid dispatch with “b”."),
        ({"verdict": "consistent"}, "unsure", "The promise is in doubt with “b”"),
        ({"verdict": "untested"}, "unsure", "Too few steps put the promise to the test with “b”."),
        ({"verdict": "broken", "promises": False}, "good", "The promise held with “a”."),
    ],
)
def test_the_headline_leads_with_the_worst(changes, tone, start):
    found = wording.headline({"a": made_up.totals(), "b": made_up.totals(**changes)})
    assert found[0] == tone
    assert found[1].startswith(start)


def test_no_promise_is_never_called_held():
    found = wording.headline({"deterministic": made_up.totals(promises=False)})
    assert found == ("none", "No method in this study makes a promise.")


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"verdict": "broken"}, ['Try errors = "learned"']),
        ({"verdict": "broken", "steps_over_epsilon": 3}, []),
        ({"verdict": "broken", "steps_over_epsilon": None}, []),
        ({"realized_violation_interval": [0, 0.03]}, ["cannot rule out"]),
        ({"realized_violation_interval": [0, 0.01]}, []),
    ],
)
def test_cautions_follow_the_evidence(changes, expected):
    summary = {
        "epsilon": 0.02,
        "error_model": "gaussian",
        "methods": {"a": made_up.totals(**changes)},
    }
    for words, caution in zip(expected, wording.cautions(summary), strict=True):
        assert words in caution


def test_names_of_close_buses_do_not_cover_each_other(monkeypatch):
    network = made_up.results().details["feeder"]
    network["buses"][9] |= {key: network["buses"][4][key] + 1e-3 for key in "xy"}
    axes = drawn(monkeypatch, feeder_plot)

    feeder_plot.diagram(network)

    (picture,) = axes.values()
    boxes = [text.get_window_extent() for text in picture.texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1, 1, 1]
