"""Small profile files, written afresh by each test."""

import numpy as np
import pandas as pd
import pytest

from jcc_pyomo.study.profiles import Column, FileSettings, ProfileError, read_profiles

TIMES = pd.date_range("2024-06-12", periods=8, freq="6h")
KW = np.array([0, 12.5, 1250.25, 80, 0, 7.75, 990.5, 64])


def lines(time="%Y-%m-%d %H:%M", number="{:g}".format, delimiter=",", header=("Time", "PV")):
    rows = [(t.strftime(time), number(kw)) for t, kw in zip(TIMES, KW, strict=True)]
    return [delimiter.join(row) for row in [header, *rows]]


def write(folder, rows, encoding="utf-8", newline="\n"):
    path = folder / "pv.csv"
    path.write_bytes((newline.join(rows) + newline).encode(encoding))
    return path


def read(source, column=None, **settings):
    column = Column(**{"column": "PV", "unit": "kW", **(column or {})})
    return read_profiles(source, {"pv": column}, FileSettings(**settings))


def assert_clean(profiles):
    assert profiles.values.index.equals(TIMES)
    np.testing.assert_allclose(profiles.values["pv"], KW / 1000, rtol=1e-12)
    assert profiles.units == {"pv": "MW"}


def refusal(source, column=None, **settings):
    with pytest.raises(ProfileError) as caught:
        read(source, column, **settings)
    return str(caught.value)
