import re
from pathlib import Path

import pytest

import jcc_solvers

PAGE = (Path(__file__).parents[2] / "docs" / "solvers.md").read_text(encoding="utf-8")


def test_the_examples_of_the_page_run():
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), names)
    assert names["solution"].x == pytest.approx([1.5, 2.5])


def test_the_table_says_what_the_solvers_declare():
    for solver in jcc_solvers.available():
        cells = re.search(rf"^\| `{solver.name}` \|.*", PAGE, re.MULTILINE)[0].split("|")[3:8]
        words = zip(["quadratic", "cones", "integer", "nonconvex", "nonlinear"], cells, strict=True)
        assert {word for word, cell in words if cell.strip()} == solver.capabilities - {"aux"}
