"""The profiles of the built-in studies: an extract of SimBench, under the ODbL (NOTICE.txt)."""

from pathlib import Path

import pandas as pd

__all__ = ["simbench_august"]

SIMBENCH_AUGUST = Path(__file__).with_name("simbench_august.csv")
NOTICE = Path(__file__).with_name("NOTICE.txt")
PV_COLUMNS = tuple(f"PV{number}" for number in range(1, 9))
LOAD_COLUMNS = ("H0-A", "H0-B", "H0-C", "H0-G", "H0-L")


def simbench_august() -> pd.DataFrame:
    """Eight PV systems and five households through August 2016, every 15 minutes.

    Returns
    -------
    pandas.DataFrame
        Columns ``PV1`` to ``PV8`` and ``H0-A`` to ``H0-L``, each in pu of its own peak over the
        whole year. The index is German local time, without a zone.

    Examples
    --------
    >>> simbench_august().shape
    (2976, 13)
    """
    return pd.read_csv(SIMBENCH_AUGUST, index_col="time", parse_dates=True).asfreq("15min")
