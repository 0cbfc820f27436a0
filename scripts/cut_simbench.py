"""Cut the built-in profiles out of the ``simbench`` package.

    python scripts/cut_simbench.py                                    # the shipped August
    python scripts/cut_simbench.py --months 6 7 8 --out summer.csv    # a longer extract

The output is a derived database under the ODbL: keep ``NOTICE.txt`` with it.
"""

import argparse
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from jcc_pyomo.study.data import LOAD_COLUMNS, PV_COLUMNS, SIMBENCH_AUGUST


def cut(months: Sequence[int]) -> pd.DataFrame:
    """The PV and household profiles of the given months, in pu of each one's yearly peak."""
    package = find_spec("simbench")
    if package is None or package.origin is None:
        raise SystemExit("This script needs the simbench package: pip install simbench")
    folder = Path(package.origin).parent / "networks" / "1-complete_data-mixed-all-0-sw"
    pv = _read(folder / "RESProfile.csv", {name: name for name in PV_COLUMNS})
    loads = _read(folder / "LoadProfile.csv", {f"{name}_pload": name for name in LOAD_COLUMNS})
    year = pd.concat([pv, loads], axis=1)
    year.index = pd.to_datetime(year.index, format="%d.%m.%Y %H:%M")
    return (year / year.max())[year.index.month.isin(months)].round(4)


def _read(path: Path, names: dict[str, str]) -> pd.DataFrame:
    table = pd.read_csv(path, sep=";", usecols=["time", *names], index_col="time")
    return table[list(names)].rename(columns=names)


def main() -> None:
    parser = argparse.ArgumentParser(description="Cut profiles out of the simbench package.")
    parser.add_argument("--months", type=int, nargs="+", choices=range(1, 13), default=[8])
    parser.add_argument("--out", type=Path, default=SIMBENCH_AUGUST)
    arguments = parser.parse_args()
    if arguments.months != [8] and arguments.out == SIMBENCH_AUGUST:
        parser.error("give --out: the shipped file holds August only")
    cut(arguments.months).to_csv(
        arguments.out, date_format="%Y-%m-%d %H:%M", float_format="%g", lineterminator="\n"
    )


if __name__ == "__main__":
    main()
