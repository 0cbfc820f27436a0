import pandas as pd
import pytest

from jcc_pyomo.study.data import LOAD_COLUMNS, NOTICE, PV_COLUMNS, simbench_august


def test_the_extract_is_a_whole_august_in_per_unit():
    august = simbench_august()
    assert list(august) == [*PV_COLUMNS, *LOAD_COLUMNS]
    assert august.index.equals(pd.date_range("2016-08-01", "2016-08-31 23:45", freq="15min"))
    assert ((august >= 0) & (august <= 1)).all(axis=None)
    assert (august.between_time("23:00", "03:00")[list(PV_COLUMNS)] == 0).all(axis=None)
    assert "Open Database License" in NOTICE.read_text(encoding="utf-8")


def test_the_script_cuts_the_shipped_file():
    pytest.importorskip("simbench")
    from scripts.cut_simbench import cut

    pd.testing.assert_frame_equal(cut([8]), simbench_august(), check_freq=False)
