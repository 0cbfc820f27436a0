import numpy as np
import pandas as pd
import pytest

from tests.study.profiles.files import KW, TIMES, assert_clean, lines, read, refusal, write

VIENNA = "Europe/Vienna"
STEP = pd.Timedelta(minutes=15)


def local(day, freq=STEP):
    times = pd.date_range(day, periods=30, freq=freq, tz=VIENNA)
    return times, pd.DataFrame({"PV": np.arange(30.0)}, times.tz_localize(None))


def assert_counts_up(profiles, times):
    assert profiles.values.index.equals(times)
    np.testing.assert_allclose(profiles.values["pv"], np.arange(30) / 1000)


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
class TestDaylightSaving:
    @pytest.mark.parametrize("freq", [STEP, "h"])
    @pytest.mark.parametrize("order", [1, -1])
    def test_local_time(self, day, order, freq):
        times, frame = local(day, freq)
        assert "set timezone" in refusal(frame)
        assert_counts_up(read(frame.iloc[::order], timezone=VIENNA), times)

    def test_interval_ends_by_either_clock(self, day):
        times, frame = local(day)
        for ends in [(times + STEP).tz_localize(None), frame.index + STEP]:
            assert_counts_up(read(frame.set_axis(ends), timezone=VIENNA, label="end"), times)

    @pytest.mark.parametrize("spelling", ["%Y-%m-%dT%H:%M%z", "%d.%m.%Y %H:%M %Z"])
    def test_offsets_need_no_order(self, day, spelling):
        times, frame = local(day)
        shuffled = frame.set_axis(times.strftime(spelling)).sample(frac=1, random_state=0)
        assert_counts_up(read(shuffled, timezone=VIENNA), times)
        assert (read(shuffled).values.index == times).all()


def test_a_repeated_hour_out_of_order_is_not_guessed():
    times, frame = local("2024-10-27")
    by_wall_clock = frame.sort_index(kind="stable")
    assert "cannot be told apart" in refusal(by_wall_clock, timezone=VIENNA)
    assert_counts_up(read(by_wall_clock, timezone=VIENNA, duplicates="first"), times)


def test_a_skipped_hour_points_to_a_fixed_offset():
    frame = pd.DataFrame({"PV": 1.0}, pd.date_range("2024-03-31", periods=6, freq="h"))
    assert "row 2: 2024-03-31 02:00:00 does not exist" in refusal(frame, timezone=VIENNA)
    assert len(read(frame, timezone="+01:00").values) == 6


def test_times_with_and_without_an_offset(tmp_path):
    rows = lines("%Y-%m-%d %H:%MZ")
    rows[3] = rows[3].replace("Z", "")
    assert "row 4: the time has no UTC offset" in refusal(write(tmp_path, rows))


def test_end_labels_are_asked_about(tmp_path):
    ends = [f"2024-06-{day} {hour}:00" for day in (12, 13) for hour in (6, 12, 18, 24)]
    path = write(tmp_path, ["Time,PV", *(f"{t},{kw}" for t, kw in zip(ends, KW, strict=True))])
    assert "row 2: the times run from 2024-06-12 06:00:00" in refusal(path)
    assert_clean(read(path, label="end"))
    assert 'label = "end"' in refusal(write(tmp_path, lines(header=("Interval end", "PV"))))


def test_day_or_month_first(tmp_path):
    path = write(tmp_path, lines("%d/%m/%Y %H:%M")[:5])
    assert "row 2: '12/06/2024 00:00' may have the day or the month first" in refusal(path)
    assert read(path, day_first=True).values.index[0] == pd.Timestamp("2024-06-12")
    assert read(path, day_first=False).values.index[0] == pd.Timestamp("2024-12-06")
    stated = write(tmp_path, lines("%d/%m/%Y %H:%M", header=("DD/MM/YYYY", "PV"))[:5])
    assert read(stated).values.index[0] == pd.Timestamp("2024-06-12")
    mixed = write(tmp_path, [*lines("%d/%m/%Y %H:%M"), "06/14/2024 00:00,1"])
    assert "in row 10 has the month first" in refusal(mixed)


def test_two_time_columns(tmp_path):
    path = write(tmp_path, lines("%Y-%m-%d %H:%M,%Y-%m-%d %H:59", header=("From,To", "PV")))
    assert "Set time_columns" in refusal(path)
    assert_clean(read(path, time_columns="from"))


def test_a_logger_that_drifts():
    frame = pd.DataFrame({"PV": KW}, TIMES + pd.to_timedelta([2, 2, -1, 2, 0, 2, 3, 2], unit="s"))
    assert "interval_minutes" in refusal(frame)
    assert_clean(profiles := read(frame, interval_minutes=360))
    assert "by up to 3 s" in profiles.notes[0]


def test_shifting_to_another_year():
    assert_clean(read(pd.DataFrame({"PV": KW}, TIMES - pd.Timedelta(days=364)), shift_days=364))
