"""The corpus in `benchmarks`, and a dozen of its generated problems."""

import itertools
import os
from functools import partial

import pytest

from benchmarks import corpus
from benchmarks.corpus import generated, worker
from benchmarks.corpus.__main__ import compared, read, summarise, table_of
from benchmarks.corpus.problem import Risk

QUICK_SEEDS = [67, 73, 164, 203, 214, 234, 289, 317, 322, 342, 357, 364]


@pytest.mark.parametrize("seed", QUICK_SEEDS, ids=generated.describe)
def test_a_generated_problem_ends_optimal_and_keeps_its_guarantee(seed):
    problem = generated.build(seed)
    dispatch = problem.solve()
    assert dispatch.status == "optimal", dispatch
    assert not problem.true_risk(dispatch, generated.VIOLATIONS).breaks_guarantee


def test_the_stored_table_has_a_row_for_each_problem():
    assert list(read(corpus.FOLDER / "release.csv").index) == list(corpus.PROBLEMS)


@pytest.mark.parametrize("name", ["sim-two-sided", "nl-exp", "affine-integers", "dc-118"])
def test_a_quick_problem_costs_at_most_a_percent_more_than_in_the_release(name):
    problem, stored = corpus.build(name), read(corpus.FOLDER / "release.csv").cost[name]
    result = problem.solve()
    assert result.ok
    assert problem.cost(result) <= stored + 0.01 * abs(stored)


def test_a_risk_breaks_its_guarantee_only_beyond_its_sampling_error():
    assert not Risk(0.055, 0.05, draws=8000).breaks_guarantee  # two standard errors
    assert Risk(0.062, 0.05, draws=8000).breaks_guarantee  # five
    assert Risk(0.055, 0.05).breaks_guarantee


def test_the_summary_names_lost_certificates_and_lower_maxima(capsys):
    def table(**rows):
        facts = {name: {"status": s, "cost": c, "calls": 1} for name, (s, c) in rows.items()}
        return table_of(facts)

    release = table(kept=("optimal", 1), lost=("feasible", 1), maximised=("optimal", -10))
    now = table(kept=("optimal", 1), lost=("limit", None), maximised=("optimal", -9.8))
    assert summarise(compared(release, release))
    assert not summarise(compared(now, release))
    printed = capsys.readouterr().out
    assert "and not now: 1 lost" in printed
    assert "release's cost: 1 maximised" in printed


def test_the_worker_outlives_a_crash_and_a_hang(monkeypatch):
    monkeypatch.setattr(worker, "_load_solvers", lambda: None)
    monkeypatch.setattr(worker, "OTHER_SECONDS", 0.2)
    endless = partial(sum, itertools.repeat(0))
    with worker.Worker() as running:
        found = [running.run(build, 0) for build in (partial(os._exit, 3), endless, dict)]
    assert [each["status"] for each in found] == ["crash", "cutoff", "crash"]
    assert "AttributeError" in found[2]["message"]
