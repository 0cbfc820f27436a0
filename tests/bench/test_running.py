import psutil
import pytest
from pandas.testing import assert_frame_equal

from jcc_pyomo import bench
from tests.bench import own
from tests.cluster import two_workers

QUICK = {"warmup": 0, "repetitions": 1}
REPEATABLE = ["case", "method", "solver", "status", "objective", "risk", "iterations"]


def test_each_kind_of_failure_is_a_row_and_the_rest_go_on(tmp_path):
    solvers = [own.Crashes(), own.Hangs(), own.Absent(), "no-such-solver", own.Own()]
    before = psutil.Process().children(recursive=True)
    table = bench.run([own.cover], "boole", solvers, out=tmp_path, time_limit=0.5, repetitions=3)
    assert list(table.status) == ["crashed", "timeout", "missing", "missing", "optimal"]
    assert "code 9" in table.message[0]
    assert table.objective[:4].isna().all() and not table.feasible[:4].any()
    assert set(psutil.Process().children(recursive=True)) <= set(before)

    row = table.iloc[-1]
    assert row.objective == pytest.approx(own.BOOLE, rel=1e-6)
    assert row.risk == pytest.approx(1 - 0.975**2, rel=0.02) and row.risk <= row.risk_upper
    assert row.feasible and row.repetitions == 3 and row.solver_version == "7"
    assert 0 < row.solve_seconds < row.seconds <= row.seconds_max
    assert 20 < row.peak_mb < 1000 and "pyomo" in row.versions

    assert_frame_equal(bench.load(tmp_path), table)
    assert (tmp_path / "profiles.png").read_bytes().startswith(b"\x89PNG")


def test_a_grid_is_validated_under_the_physics_of_its_promise():
    table = bench.run("ieee37-ac", "optimal", ["highs", "ipopt"], **QUICK).set_index("solver")
    assert table.status.to_dict() == {"highs": "refused", "ipopt": "optimal"}
    assert "nonlinear" in table.message["highs"]
    assert 0.85 * 0.02 < table.risk["ipopt"] < 1.05 * 0.02 and table.feasible["ipopt"]


def test_a_case_that_cannot_be_built_says_why():
    (row,) = bench.run(bench.Case("odd", lambda: 5), "boole", "auto").itertuples()
    assert row.status == "error" and "must build a Pyomo model" in row.message


def test_processes_and_a_cluster_give_the_results_of_a_series():
    cells = [own.cover], ["boole", "optimal"], "highs"
    series = bench.run(*cells, **QUICK)[REPEATABLE]
    assert series.objective[1] < series.objective[0]
    assert_frame_equal(bench.run(*cells, jobs=2, **QUICK)[REPEATABLE], series)
    with two_workers() as (address, _):
        assert_frame_equal(bench.run(*cells, scheduler=address, **QUICK)[REPEATABLE], series)


def test_another_benchmark_is_not_overwritten(tmp_path):
    (tmp_path / "benchmark.csv").write_text("mine")
    with pytest.raises(ValueError, match="--overwrite"):
        bench.run(out=tmp_path)
    assert (tmp_path / "benchmark.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cases": "iee37"}, "Did you mean 'ieee37'"),
        ({"methods": "bole"}, "boole"),
        ({"methods": []}, "methods is empty"),
        ({"solvers": ["highs", "highs"]}, "'highs' twice"),
        ({"repetitions": 0}, "repetitions"),
        ({"time_limit": float("inf")}, "time_limit"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        bench.run(out=tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()


def test_the_name_of_a_case_cannot_leave_its_folder():
    with pytest.raises(ValueError, match="letters, digits"):
        bench.Case("../up", own.cover)
