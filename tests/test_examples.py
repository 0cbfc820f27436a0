"""Every example runs and asserts its result. Some are also held to independent numbers."""

import runpy
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jcc_pyomo as jcc
from scripts.tutorial_figures import READS
from tests.chance.models import assert_rate, normal_draws

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


def check_reservoir(example):
    release = np.array([variable.value for variable in example["m"].release.values()])
    inflow = normal_draws(example["INFLOW"], example["covariance"])
    level = example["START"] + np.cumsum(inflow - release, axis=1)
    low, high = (level < example["LOWEST"]).any(axis=1), (level > example["HIGHEST"]).any(axis=1)
    assert_rate(low | high, 0.05, low=0.9)
    assert min(low.mean(), high.mean()) > 0.001


def check_blending(example):
    share = np.array([variable.value for variable in example["m"].share.values()])
    content = normal_draws(example["mean"], np.diag(example["sigma"] ** 2)).reshape(-1, 2, 4)
    assert_rate((content @ share < list(example["NEEDED"].values())).any(axis=1), 0.05, low=0.9)


#: Arguments that make an example quick.
SMALL = {"rts_wind": ["2"]}
CHECKS = {"reservoir": check_reservoir, "blending": check_blending}


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    files = [request.getfixturevalue("reference_data") / name for name in READS.get(path.stem, [])]
    monkeypatch.setattr(sys, "argv", [str(path), *map(str, files), *SMALL.get(path.stem, [])])
    matplotlib.use("agg")
    example = runpy.run_path(str(path), run_name="__main__")
    pyplot.close("all")
    gallery = (path.parents[1] / "docs" / "examples.md").read_text("utf-8")
    assert Path(f"{path.stem}.png").exists() and f"figures/{path.stem}.png" in gallery
    assert "assert " in path.read_text("utf-8")
    assert any(character.isdigit() for character in capsys.readouterr().out)
    assert all(value.ok for value in example.values() if isinstance(value, jcc.Result))
    if path.stem in CHECKS:
        CHECKS[path.stem](example)
