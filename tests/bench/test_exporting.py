import re
import shutil
import subprocess
import sys
from pathlib import Path

import highspy
import pytest

from jcc_pyomo import bench
from tests.bench import own


def test_highs_finds_the_closed_form_in_the_lp_and_mps_files(tmp_path):
    paths = bench.export(own.cover, "boole", tmp_path)
    assert [path.name for path in paths] == [f"cover.boole.{end}" for end in ("nl", "lp", "mps")]
    for path in paths[1:]:
        highs = highspy.Highs()
        highs.silent()
        highs.readModel(str(path))
        highs.run()
        assert highs.getObjectiveValue() == pytest.approx(own.BOOLE, rel=1e-6)
    with pytest.raises(ValueError, match="exists"):
        bench.export(own.cover, "boole", tmp_path)


def test_an_executable_finds_the_reference_cost_in_the_nl_file(tmp_path):
    pounce = shutil.which("pounce", path=Path(sys.executable).parent)
    if not pounce:
        pytest.skip("no pounce executable")
    path = bench.export("ieee37", "boole", tmp_path)[0]
    printed = subprocess.run([pounce, path], capture_output=True, text=True, check=True).stdout
    found = re.search(r"^Objective\.*:\s+\S+\s+(\S+)", printed, re.MULTILINE)
    assert float(found[1]) == pytest.approx(0.12799, rel=1e-3)


def test_ac_equations_fit_only_an_nl_file(tmp_path):
    assert [path.suffix for path in bench.export("ieee37-ac", "boole", tmp_path)] == [".nl"]
