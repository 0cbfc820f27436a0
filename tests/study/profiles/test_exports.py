"""Real exports, against figures counted without this reader."""

import pytest

from tests.study.profiles.files import read


def test_a_utility_meter(reference_data):
    path = reference_data / "exports" / "netznoe_meter_2024.csv"
    column = {"column": "Verbrauch (kWh)", "unit": None}
    power = read(path, column, timezone="Europe/Vienna", label="end").values["pv"]
    assert len(power) == 35_136
    assert str(power.index[0]) == "2024-01-01 00:00:00+01:00"
    assert power.sum() / 4 * 1000 == pytest.approx(2670, abs=0.5)


def test_an_inverter(reference_data):
    path = reference_data / "exports" / "sma_inverter_5min.csv"
    column = {"column": "GridMs.TotW (Avg)", "unit": None, "kind": "pv", "rating_mw": 0.008}
    power = read(path, column, gaps="zero").values["pv"]
    assert len(power) == 4032
    assert power.max() == pytest.approx(8017e-6)


def test_a_weather_download(reference_data):
    path = reference_data / "exports" / "nsrdb_two_weeks.csv"
    profiles = read(path, {"column": "GHI", "unit": "W/m2"})
    assert (len(profiles.values), profiles.step_minutes) == (672, 30)
    ghi = [float(line.split(",")[18]) for line in path.read_text().splitlines()[3:]]
    assert profiles.values["pv"].tolist() == pytest.approx([value / 1000 for value in ghi])
