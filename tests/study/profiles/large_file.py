"""``python -m tests.study.profiles.large_file`` reads a year of minutes, beside pandas.read_csv."""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from jcc_pyomo.study.profiles import Column, read_profiles

COLUMNS = [f"meter {number}" for number in range(300)]


def write_year(path):
    watts = np.random.default_rng(0).integers(0, 9999, (1000, len(COLUMNS)))
    rows = [",".join(f"{value / 1000:g}" for value in row) for row in watts]
    with path.open("w") as file:
        print("time", *COLUMNS, sep=",", file=file)
        for at, stamp in enumerate(pd.date_range("2023", "2023-12-31 23:59", freq="min")):
            print(stamp, rows[at % len(rows)], sep=",", file=file)


def main():
    with tempfile.TemporaryDirectory() as folder:
        write_year(path := Path(folder) / "year.csv")
        start = time.process_time()
        size = read_profiles(path, {c: Column(column=c, unit="kW") for c in COLUMNS}).values.size
        middle, peak = time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        pd.read_csv(path, index_col=0, parse_dates=True)
        print(
            f"file {path.stat().st_size / 1e9:.2f} GB, table {size * 8 / 1e9:.2f} GB, "
            f"peak memory {peak * 1024 / 1e9:.2f} GB; read_profiles {middle - start:.0f} s, "
            f"pandas.read_csv {time.process_time() - middle:.0f} s"
        )


if __name__ == "__main__":
    main()
