"""What a user can say about a file and its columns. The names are those of the study file."""

from __future__ import annotations

import re
from collections.abc import Mapping
from datetime import timedelta, timezone, tzinfo
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from .units import UNITS, unit_named


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _is_name(value: Any) -> bool:
    return isinstance(value, str | int) and not isinstance(value, bool)


def _where(value: Any) -> dict[str, tuple[str, ...]]:
    if isinstance(value, Mapping):
        where = {name: _listed(cells) for name, cells in value.items()}
        if all(cells and all(map(_is_name, [name, *cells])) for name, cells in where.items()):
            return {str(name): tuple(map(str, cells)) for name, cells in where.items()}
    raise ValueError(f'must pick rows by their cells, as {{ Channel = "import" }}, got {value!r}')


def _terms(value: Any) -> tuple[Any, ...]:
    for term in _listed(value):
        if not (isinstance(term, str | Mapping) or (_is_name(term) and term > 0)):
            raise ValueError(
                f'must list columns, or rows as {{ Channel = "export" }}, got {term!r}'
            )
    return tuple(_where(term) if isinstance(term, Mapping) else term for term in _listed(value))


Where = Annotated[Any, PlainValidator(_where)]
Terms = Annotated[Any, PlainValidator(_terms)]


class _Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def __repr__(self) -> str:
        given = self.model_dump(exclude_defaults=True)
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in given.items())})"


class Column(_Settings):
    """One column of a file, and what it measures.

    Parameters
    ----------
    column : str or int
        Its header, whatever the letter case and spaces, or its position counted from 1.
    unit : str, optional
        W, kW, MW; Wh, kWh, MWh per interval; var, kvar, Mvar; varh, kvarh, Mvarh; W/m2, Wh/m2;
        pu or %. It may be left out where the header states it.
    kind : {"load", "pv"}
        Decides which values are plausible.
    rating_mw : float, optional
        The size of what it drives, to tell plausible values from others.
    scale : float
        Multiplies the values; -1 turns the sign.
    per_unit_of : float, optional
        The value, in the column's unit, that is 1 pu. The result is then in pu.
    valid_range : (float, float), optional
        The lowest and highest true value, as written in the file. It replaces all other checks
        of plausibility.
    where : mapping, optional
        The rows to read from a file in long format, as ``{"Meter": "17", "Channel": "import"}``.
        A list of cells gives the sum of their series.
    plus, minus : list, optional
        Series to add and to subtract: each another column, or a mapping that changes `where`.
    cumulative : bool, optional
        Whether the values are readings of a register that counts energy up.

    Examples
    --------
    >>> Column(column="Roof", unit="kw", kind="pv")
    Column(column='Roof', unit='kW', kind='pv')
    """

    column: str | PositiveInt
    unit: str | None = None
    kind: Literal["load", "pv"] = "load"
    rating_mw: PositiveFloat | None = None
    scale: float = 1
    per_unit_of: PositiveFloat | None = None
    valid_range: tuple[float, float] | None = None
    where: Where = Field(default_factory=dict)
    plus: Terms = ()
    minus: Terms = ()
    cumulative: bool | None = None

    def __hash__(self) -> int:
        return hash((self.column, self.unit, self.kind))  # `where` is a dict, and has no hash

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str | None) -> str | None:
        if unit is not None and (unit.startswith("mW") or unit_named(unit) is None):
            raise ValueError(f"unit must be one of {', '.join(UNITS)}, got {unit!r}")
        return unit and unit_named(unit)

    @field_validator("valid_range")
    @classmethod
    def _rising(cls, bounds: tuple[float, float] | None) -> tuple[float, float] | None:
        if bounds is not None and bounds[0] > bounds[1]:
            raise ValueError(f"valid_range must be [lowest, highest], got {list(bounds)}")
        return bounds


class FileSettings(_Settings):
    """What a file does not say about itself. None is needed until a message asks for it.

    Parameters
    ----------
    sheet : str or int
        The worksheet's name, or its position from 1.
    encoding, delimiter, decimal : str
        Of a text file: its character set, and the marks between cells and before decimals.
    header_row, first_row, last_row : int
        The row of names, and the first and last row of data, counted from 1.
    time_columns : list of str or int
        One column; a date and a time of day; or year, month, day, hour and so on.
    time_format : str
        A `strptime` format for those columns joined by spaces, or "excel" or "unix" for numbers.
    day_first : bool
        Whether 01/02 is the first of February.
    year : int
        The year for dates that have none, or for a typical year whose months are from many.
    day_per_row : bool
        Whether numbered columns are the intervals of each row's day.
    interval_column : str or int
        The column that numbers the intervals of each day, where the time is only a date.
    timezone : str
        Such as "Europe/Vienna" or "-07:00": the zone of times without an offset, and of the result.
    label : {"start", "end"}
        Which end of its interval a time marks.
    interval_minutes : float
        The step. Times within a tenth of it from the regular grid are moved onto the grid.
    shift_days : int
        Moves the series, to pair it with one from another year.
    missing_values : list of str or float
        Further spellings of "no measurement".
    gaps : {"refuse", "zero", "hold"}
        What fills a missing value: zero, or the one before. Neither looks ahead.
    max_gap_minutes : float
        The longest gap to fill: by default a day with zero, an hour (or one step) with hold.
    duplicates : {"refuse", "first", "last", "mean"}
        What to keep of rows with the same time.

    Examples
    --------
    >>> FileSettings(timezone="Europe/Vienna", label="end")
    FileSettings(timezone='Europe/Vienna', label='end')
    """

    sheet: str | PositiveInt | None = None
    encoding: str | None = None
    delimiter: str | None = Field(default=None, pattern=r'^[^"\r\n]$')
    decimal: Literal[".", ","] | None = None
    header_row: PositiveInt | None = None
    first_row: PositiveInt | None = None
    last_row: PositiveInt | None = None
    time_columns: tuple[str | PositiveInt, ...] | None = Field(
        default=None, min_length=1, max_length=6
    )
    time_format: str | None = None
    day_first: bool | None = None
    year: int | None = Field(default=None, ge=1900, le=2100)
    day_per_row: bool | None = None
    interval_column: str | PositiveInt | None = None
    timezone: str | None = None
    label: Literal["start", "end"] | None = None
    interval_minutes: float | None = Field(default=None, ge=1 / 60, le=1440)
    shift_days: int = Field(default=0, ge=-73_200, le=73_200)
    missing_values: tuple[float | str, ...] = ()
    gaps: Literal["refuse", "zero", "hold"] = "refuse"
    max_gap_minutes: PositiveFloat | None = None
    duplicates: Literal["refuse", "first", "last", "mean"] = "refuse"

    @field_validator("time_columns", "missing_values", mode="before")
    @classmethod
    def _one_or_several(cls, value: object) -> object:
        return (value,) if isinstance(value, str | int | float) else value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f'encoding must be a name such as "utf-8" or "cp1252", got {encoding!r}'
            ) from None
        return encoding

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None:
            zone_named(name)
        return name

    @model_validator(mode="after")
    def _rows_in_order(self) -> Self:
        if self.header_row and self.header_row >= (self.first_row or self.last_row or 2**63):
            raise ValueError("header_row must come before first_row and last_row")
        if self.first_row and self.last_row and self.first_row >= self.last_row:
            raise ValueError("first_row must come before last_row")
        return self


def offset_minutes(text: str) -> int | None:
    """The minutes in an offset such as ``+01:00``, ``-0700`` or ``UTC+2``."""
    match = re.fullmatch(r"(?:UTC|GMT)?([+-])(\d{1,2})(?::?([0-5]\d))?", text.upper())
    if match is None or int(match[2]) > 14:
        return None
    return int(f"{match[1]}1") * (60 * int(match[2]) + int(match[3] or 0))


def zone_named(name: str) -> tzinfo | str:
    """A checked zone. A name stays a name, so that pandas gives it its own usual class."""
    if (minutes := offset_minutes(name)) is not None:
        return timezone(timedelta(minutes=minutes))
    try:
        return ZoneInfo(name).key
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f'timezone must be a name such as "Europe/Vienna" or an offset such as "-07:00", '
            f"got {name!r}"
        ) from None
