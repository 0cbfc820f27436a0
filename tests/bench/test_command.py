import pytest

from jcc_pyomo import bench
from jcc_pyomo.cli import main
from tests.bench import own


def test_a_case_and_a_solver_come_from_a_file(tmp_path, capsys):
    names = ["--case", f"{own.__file__}:cover", "--solver", f"{own.__file__}:Own"]
    assert main(["bench", "--out", str(tmp_path), "--method", "boole", "--quiet", *names]) == 0
    assert "optimal" in capsys.readouterr().out
    (row,) = bench.load(tmp_path).itertuples()
    assert (row.case, row.solver) == ("cover", "Own")
    assert row.objective == pytest.approx(own.BOOLE, rel=1e-6)


def test_export_writes_each_pair(tmp_path):
    assert main(["bench", "--out", str(tmp_path), "--case", "inventory", "--export"]) == 0
    assert {path.stem for path in tmp_path.iterdir()} == {"inventory.boole", "inventory.optimal"}


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("absent.py:model", "there is no file absent.py"),
        (own.__file__, "say what to take from the file"),
        (f"{own.__file__}:covers", "does not define 'covers'"),
        (f"{own.__file__}:BOOLE", "case must be"),
    ],
)
def test_bad_input_ends_with_status_2(case, message, tmp_path, capsys):
    assert main(["bench", "--out", str(tmp_path), "--case", case]) == 2
    assert message in capsys.readouterr().err
