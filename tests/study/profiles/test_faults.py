"""What is ambiguous, missing or implausible is named by file, row and setting."""

import pickle
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jcc_pyomo.study.profiles import Column, FileSettings, ProfileError, faults, read_profiles
from tests.study.profiles.files import KW, TIMES, assert_clean, lines, read, refusal, write

PV = {"kind": "pv", "rating_mw": 1.3}


def with_row(folder, row, text):
    rows = lines()
    rows[row - 1] = text
    return write(folder, rows)


@pytest.mark.parametrize(
    ("cell", "cause", "setting"),
    [
        ("", "no value for 360 minutes from 2024-06-12 18:00", "gaps"),
        ("NaN", "no value", "gaps"),
        ("-9999", "marker", "missing_values"),
        ("ERR", "'ERR'", "missing_values"),
        ("inf", "not a number", "missing_values"),
        ("1300000", "1000 times the rating", "unit"),
        ("-500", "negative PV", "scale"),
    ],
)
def test_a_bad_cell_in_a_file_or_a_frame(tmp_path, cell, cause, setting):
    path = with_row(tmp_path, 5, f"2024-06-12 18:00,{cell}")
    for source, place in [(path, "pv.csv, row 5:"), (pd.read_csv(path), "DataFrame, row 3:")]:
        message = refusal(source, PV)
        assert place in message
        assert cause in message
        assert setting in message


@pytest.mark.parametrize(
    ("row", "text", "expected"),
    [
        (5, "2024-06-31 18:00,80", "'2024-06-31 18:00' is not a time"),
        (2, "yesterday,80", "'yesterday' is not a time"),
        (9, "2024-06-13 25:00,80", "is not a time"),
        (5, ",80", "there is no time"),
        (5, "2024-06-12 18:07,80", "off the grid"),
        (5, "2024-06-12 18:00,80,5", "3 cells"),
        (5, '2024-06-12 18:00,"80', "never closes"),
        (5, '2024-06-12 18:00,"80,5"', "decimal"),
        (5, "2024-06-12 18:00,8e9", "usual peak"),
        (5, "2024-06-12 18:00,8\0", "NUL"),
        (1, "Time,PV1", "did you mean 'PV1'"),
        (1, "Time,PV,PV", "column = 2 or 3"),
    ],
)
def test_a_bad_row(tmp_path, row, text, expected):
    message = refusal(with_row(tmp_path, row, text))
    assert f"pv.csv, row {row}:" in message
    assert expected in message


def test_a_mark_that_may_group_thousands(tmp_path):
    path = write(tmp_path, ["Time;PV", "2024-06-12 00:00;120", "2024-06-12 01:00;1.250"])
    assert "row 3: '1.250' may have a decimal mark" in refusal(path)
    assert read(path, decimal=",").values["pv"].iloc[1] == pytest.approx(1.25)
    assert read(path, decimal=".").values["pv"].iloc[1] == pytest.approx(0.00125)


def test_gaps_are_filled_only_on_request_and_from_the_past(tmp_path):
    path = with_row(tmp_path, 5, "2024-06-12 18:00,-9999")
    zero = read(path, missing_values=[-9999], gaps="zero")
    assert zero.values["pv"].iloc[3] == 0
    assert "filled 1 of 8 steps" in zero.notes[0]
    held = read(with_row(tmp_path, 5, ""), gaps="hold")
    assert held.values["pv"].iloc[3] == pytest.approx(KW[2] / 1000)
    assert "max_gap_minutes" in refusal(path, gaps="zero", max_gap_minutes=60)
    assert "no earlier value" in refusal(with_row(tmp_path, 2, "2024-06-12 00:00,"), gaps="hold")
    assert "is a date wrong" in refusal(with_row(tmp_path, 2, "1970-01-01 00:00,0"))


@pytest.mark.parametrize(("keep", "kw"), [("first", 80), ("last", 100), ("mean", 90)])
def test_duplicates(tmp_path, keep, kw):
    path = write(tmp_path, [*lines(), "2024-06-12 18:00,100"])
    assert "row 10: 2024-06-12 18:00:00 is also the time of row 5" in refusal(path)
    profiles = read(path, duplicates=keep)
    assert profiles.values["pv"].iloc[3] == pytest.approx(kw / 1000)
    assert f"the {keep} is kept" in profiles.notes[0]


def test_units_that_do_not_fit():
    frame = pd.DataFrame({"PV": KW, "PV [W]": KW}, TIMES)
    assert "states no unit" in refusal(frame, {"unit": None})
    assert 'marked as W, but unit = "kW"' in refusal(frame, {"column": "PV [W]"})
    assert "of the rating" in refusal(frame, {**PV, "unit": "W"})
    assert_clean(read(frame, {"rating_mw": 0.001, "valid_range": (0, 2000)}))
    assert "outside [0, 1000]" in refusal(frame, {"valid_range": (0, 1000)})
    assert "scale = -1" in refusal(-frame, {"kind": "pv"})
    assert_clean(read(-frame, {**PV, "scale": -1}))


def test_meter_readings_are_not_energy_per_interval():
    times = pd.date_range("2024-06-12", periods=48, freq="h")
    assert "never falls" in refusal(
        pd.DataFrame({"PV": 5e4 + np.arange(48)}, times), {"unit": "Wh"}
    )


def test_a_true_value_that_resembles_a_marker_passes():
    frame = pd.DataFrame({"PV": [0, 800, 999, 1200.0]}, TIMES[:4])
    assert read(frame).values["pv"].iloc[2] == pytest.approx(0.999)


def test_all_faults_come_at_once_and_survive_pickling():
    frame = pd.DataFrame({"a": KW, "b": KW, "c": KW}, TIMES)
    frame.iloc[1, 0], frame.iloc[2, 1] = np.nan, -9999
    with pytest.raises(ProfileError) as caught:
        read_profiles(frame, {key: Column(column=key, unit="kW") for key in frame}, name="meters")
    assert [fault[:13] for fault in caught.value.faults] == ["meters, row 1", "meters, row 2"]
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_sources_without_data(tmp_path):
    assert "no such file" in refusal(tmp_path / "absent.csv")
    assert "not a plain file" in refusal(tmp_path)
    assert "empty" in refusal(write(tmp_path, []))
    assert "no rows of data" in refusal(write(tmp_path, lines()[:1]))
    assert "two different times" in refusal(write(tmp_path, lines()[:2]))
    assert "empty" in refusal(pd.DataFrame())
    assert "only files have sheet" in refusal(pd.DataFrame({"PV": KW}, TIMES), sheet=1)


def test_rows_can_be_picked(tmp_path):
    header, *rows = lines()
    path = write(tmp_path, [header, "Serial,4711", *rows, "8 rows,2405"])
    assert "first_row or last_row" in refusal(path)
    assert_clean(read(path, header_row=1, first_row=3, last_row=10))


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ROWS", "MAX_COLUMNS", "MAX_VALUES"])
def test_limits_are_checked_before_the_data_are_parsed(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(faults, limit, 1)
    monkeypatch.delattr(pd, "read_csv")
    assert "past the limit" in refusal(write(tmp_path, lines()))


def test_the_limit_on_workbooks_is_on_their_unpacked_size(tmp_path, monkeypatch):
    pd.DataFrame({"PV": KW}, TIMES).to_excel(path := tmp_path / "pv.xlsx")
    monkeypatch.setattr(faults, "MAX_XLSX_BYTES", path.stat().st_size)
    assert "Save the sheet as CSV" in refusal(path)


@pytest.mark.parametrize(
    "settings",
    [{"timezone": "Vienna"}, {"encoding": "ansii"}, {"delimiter": ";;"}, {"gaps": "guess"},
     {"header_row": 5, "first_row": 2}, {"dayfirst": True}],
)  # fmt: skip
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        FileSettings(**settings)


@given(st.integers(0, 190), st.integers(0, 12), st.text('0123456789,;.:-" \n\tZe/', max_size=8))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path_factory, at, cut, text):
    clean = "\n".join(lines())
    path = write(tmp_path_factory.getbasetemp(), [clean[:at] + text + clean[at + cut :]])
    with suppress(ProfileError):
        assert np.isfinite(read(path).values).all(axis=None)
