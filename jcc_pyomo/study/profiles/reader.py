"""Reading profiles: the stages, in order."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from itertools import islice
from pathlib import Path

import pandas as pd

from .assembly import assemble, pick_channels
from .channel import Source, terms_of
from .faults import Findings, ProfileError
from .file_settings import Column, FileSettings
from .formats import epw_table, is_epw
from .nem12 import Nem12, is_nem12
from .raw import read_frame, read_records
from .records import SEPARATOR, open_records, split
from .table import Profiles
from .table_channels import TableChannels
from .table_shape import Asked

_ROWS_THAT_TELL = 10  # a file's format, even below a title


def read_profiles(
    source: str | os.PathLike[str] | pd.DataFrame,
    columns: Mapping[str, Column],
    settings: FileSettings | None = None,
    *,
    name: str | None = None,
    open_ended: Collection[str] = (),
) -> Profiles:
    """Read and check columns of a CSV, TSV, xlsx, NEM12 or EPW file, or of a DataFrame.

    Parameters
    ----------
    source : path or pandas.DataFrame
        A DataFrame has its time in the index or in columns, and is left unchanged.
    columns : mapping of str to Column
        The columns to read, under the names that the result will give them.
    settings : FileSettings, optional
        What the file does not say about itself.
    name : str, optional
        What messages call the source.
    open_ended : collection of str, optional
        Keys of `columns` that may end before the others, as measurements do beside a forecast.
        Their later steps are no gap: they hold zero, and are marked in `Profiles.filled`.
        So are a day or more that such a column lacks while another has values.

    Raises
    ------
    ProfileError
        For what is ambiguous, missing or implausible, with the row and the setting that settles it.

    Examples
    --------
    >>> frame = pd.DataFrame({"Time": ["13.06.2024 00:00", "13.06.2024 00:15"], "E (kWh)": [5, 10]})
    >>> read_profiles(frame, {"house": Column(column="e (kwh)")}).values["house"].tolist()
    [0.02, 0.04]
    """
    if not isinstance(columns, Mapping) or not all(isinstance(c, Column) for c in columns.values()):
        raise TypeError(f'columns must be like {{"roof": Column(column="PV")}}, got {columns!r}.')
    if not columns:
        raise ValueError("columns must name at least one Column, got none.")
    if not isinstance(settings, FileSettings | None):
        raise TypeError(f"settings must be a FileSettings or None, got {settings!r}.")
    settings = settings or FileSettings()
    terms = [term for column in columns.values() for _, group in terms_of(column) for term in group]
    labels: list[str | int] = [name for term in terms for name, _ in term.where]
    if settings.interval_column is not None:
        labels.append(settings.interval_column)
    asked = Asked(list(dict.fromkeys(term.column for term in terms)), list(dict.fromkeys(labels)))
    try:
        return _read(source, columns, asked, settings, name, open_ended)
    except MemoryError:
        called = name or ("the DataFrame" if isinstance(source, pd.DataFrame) else source)
        fault = (
            f"{called}: it is too large for this computer's memory. Use a shorter period, a "
            "longer step or fewer columns."
        )
    raise ProfileError([fault])


def _read(
    source: str | os.PathLike[str] | pd.DataFrame,
    columns: Mapping[str, Column],
    asked: Asked,
    settings: FileSettings,
    name: str | None,
    open_ended: Collection[str],
) -> Profiles:
    opened: Source
    if isinstance(source, pd.DataFrame):
        found = Findings(name or "the DataFrame")
        opened = TableChannels(read_frame(source, asked, settings, found), settings, found)
    elif isinstance(source, str | os.PathLike):
        found = Findings(name or os.fspath(source))
        try:
            opened = _open(Path(source), asked, settings, found)
        except OSError as error:
            found.stop(f"the file cannot be read ({error.strerror}). Is it open elsewhere?")
        except UnicodeError as error:
            found.stop(f"the file cannot be decoded ({error}). Correct or remove encoding.")
    else:
        raise TypeError(f"source must be a path or a DataFrame, got {type(source).__name__}.")
    channels = pick_channels(opened, columns, found)
    if isinstance(opened, Nem12):
        opened.note_unread()
    del opened  # Only the channels now hold its numbers.
    return assemble(channels, columns, open_ended, settings, found)


def _open(path: Path, asked: Asked, settings: FileSettings, found: Findings) -> Source:
    records = open_records(path, asked.names, settings, found)
    first_rows = [cells for _, cells in islice(split(records), _ROWS_THAT_TELL)]
    if is_nem12(first_rows):
        return Nem12(split(records), settings, found)
    if is_epw(first_rows):
        table = epw_table(split(records), settings.timezone is not None, found)
        records = [(row, SEPARATOR.join(cells)) for row, cells in table]
    return TableChannels(read_records(records, asked, settings, found), settings, found)
