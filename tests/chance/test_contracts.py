"""The contract tests pass what is ours, catch what is wrong, and the pages on them run."""

import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jcc_pyomo as jcc
from jcc_pyomo.chance.methods import METHODS
from jcc_pyomo.testing import check_distribution, check_method
from tests.chance.test_compatibility import LAWS


@pytest.mark.parametrize("name", METHODS)
def test_our_methods_keep_the_contract(name):
    check_method(jcc.SAA(samples=40) if name == "saa" else name)


@pytest.mark.parametrize("name", LAWS)
def test_our_distributions_keep_the_contract(name):
    check_distribution(LAWS[name])


def greedy(problem):
    return jcc.Outcome(problem.hold([2 * rows.epsilon for rows in problem.constraints]))


def boastful(problem):
    point = greedy(problem).point
    claims = [replace(found, risk=0.0, upper=0.0) for found in problem.certify(point)]
    return jcc.Outcome(point, estimates=claims)


def unseeded(problem):
    share = np.random.default_rng().uniform(0.01, 0.02)
    return jcc.Outcome(problem.hold([share] * len(problem.constraints)))


@pytest.mark.parametrize(
    ("solve", "finding"),
    [
        (greedy, "status is uncertified"),
        (boastful, "above the certificate's bound"),
        (unseeded, "the same seed: two solves"),
        (lambda problem: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_faulty_method_is_caught(solve, finding):
    method = SimpleNamespace(name="mine", promises=True, accepts={"law"}, solve=solve)
    with pytest.raises(AssertionError, match=finding):
        check_method(method)


@pytest.mark.parametrize(
    ("sample", "finding"),
    [
        (lambda n, rng: rng.normal(size=(1, n)), "has shape"),
        (lambda n, rng: np.full((n, 1), np.nan), "NaN"),
        (lambda n, rng: np.random.default_rng().normal(size=(n, 1)), "equal seeds"),
        (lambda n, rng: np.random.default_rng(0).normal(size=(n, 1)), "different seeds"),
        (lambda n, rng: np.sort(rng.normal(size=(n, 1)), axis=0), "rank correlation"),
        (lambda n, rng: rng.normal(size=(n, 1)) / n, "one law in a large call"),
    ],
)
def test_a_faulty_distribution_is_caught(sample, finding):
    with pytest.raises(AssertionError, match=finding):
        check_distribution(SimpleNamespace(dimension=1, sample=sample))


@pytest.mark.parametrize(
    ("page", "cheaper", "dearer"),
    [("extending.md", "weighted", "boole"), ("rivals.md", "optimal", "cvar")],
)
def test_the_code_on_a_page_runs(page, cheaper, dearer):
    text = (Path(__file__).parents[2] / "docs" / page).read_text(encoding="utf-8")
    names = {"__name__": "__main__"}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    assert names["table"].status[cheaper] == "optimal"
    assert names["table"].cost[cheaper] < names["table"].cost[dearer]
