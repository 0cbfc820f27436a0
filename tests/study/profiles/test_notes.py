"""What the reader says of units, energy, channels and memory."""

import pandas as pd
import pytest

from jcc_pyomo.study.profiles import Column, FileSettings, ProfileError, read_profiles, reader
from tests.study.profiles.advice import kwh

TIMES = pd.date_range("2024-06-01", periods=4, freq="h")


@pytest.mark.parametrize("marker", ["-", "N/A", "gone"])
def test_a_missing_value_in_the_column_of_units_is_no_unit(tmp_path, marker):
    cells = ["1,kWh", f"{marker},{marker}", "3,kWh", "2,kWh"]
    rows = [f"{time},{cell}" for time, cell in zip(TIMES, cells, strict=True)]
    (file := tmp_path / "meter.csv").write_text("\n".join(["Start,Usage,Units", *rows]))
    settings = FileSettings(gaps="zero", missing_values=["gone"])
    assert kwh(read_profiles(file, {"x": Column(column="Usage")}, settings)) == pytest.approx(6)


def test_a_column_that_is_used_twice_counts_once_in_the_note_on_energy():
    frame = pd.DataFrame({"ghi": [0, 1100, 500, 0]}, TIMES)
    columns = dict.fromkeys("ab", Column(column="ghi", unit="W/m2", kind="pv"))
    assert "source has 1.6 full-load" in " ".join(read_profiles(frame, columns).notes)


def test_a_nem12_channel_that_is_left_out_is_named(tmp_path):
    lines = ["100,NEM12,202406150300,FROM,TO"]
    for suffix, value in {"E1": 1, "E2": 2, "B1": 0.5, "B2": 0}.items():
        lines += [
            f"200,6001234567,E1,1,{suffix},N1,M1,kWh,30,",
            f"300,20240610,{f'{value},' * 48}A",
        ]
    (file := tmp_path / "meter.csv").write_text("\n".join(lines))
    notes = " ".join(read_profiles(file, {"x": Column(column="E1", minus="B1")}).notes)
    assert 'add "E2" to plus' in notes and "B2" not in notes
    whole = read_profiles(file, {"x": Column(column="E1", plus="E2", minus="B1")})
    assert kwh(whole) == pytest.approx(120) and "not read" not in " ".join(whole.notes)


def test_a_file_too_large_for_memory_is_named(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(reader, "open_records", exhausted)
    with pytest.raises(ProfileError, match=r"year\.csv: it is too large"):
        read_profiles("year.csv", {"x": Column(column="a")})
