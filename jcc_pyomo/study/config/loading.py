"""From the bytes of a study file to checked settings, with every fault in the user's words."""

from __future__ import annotations

import re
import tomllib
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from jcc_networks.text import decode
from jcc_pyomo.study.config.schema import FORMAT, Settings, StudyError, suggestion

_MAX_BYTES = 20_000_000
_UNDECODED = "\ufffd"
_SYNTAX_HINTS = {
    r"^[^#]*\ufffd": "Save the file as UTF-8",
    r"[\u2018\u2019\u201c\u201d\u201e]": "Use straight quotes",
    r"\u00a0": "It holds a no-break space: type an ordinary one",
    r'"[^"]*\\': "In a path, write / for each backslash, or use 'single quotes'",
    r"=\s*-?\d+,\d+\s*(#|$)": "Write numbers with a decimal point",
    r"=\s*[\d.]+\s*%": "Write a percentage as a fraction, as 0.02",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true or false in lower case",
    r"\d{1,2}[./]\d{1,2}[./]\d{2,4}": "Write dates as 2024-06-30",
    r"=\s*\[?\s*[A-Za-z]": "Text needs quotes",
}
_UNION_MEMBERS = ("str", "float", "constrained-int")
_PLAIN_WORDS = {
    "union": "must be text in quotes or a number from 1",
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "tuple_type": "must be a list",
    "too_short": "must not be empty",
    "path_type": "must be a path in quotes",
    "float_type": "must be a number, without quotes",
    "int_type": "must be a whole number, without quotes",
    "string_type": "must be text in quotes",
    "date_from_datetime_parsing": "must be a date, as 2024-06-30",
    "date_from_datetime_inexact": "must be a date with no time of day, as 2024-06-30",
}


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a study file whose format this version can read."""
    if path.stat().st_size > _MAX_BYTES:
        raise StudyError([f"is over {_MAX_BYTES // 10**6} MB: not a study file"], str(path))
    text = decode(path.read_bytes())
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise StudyError([_syntax_fault(str(error), text)], str(path)) from None
    except RecursionError:
        raise StudyError(["is nested too deeply to be a study file"], str(path)) from None
    # A legacy code page is harmless in comments; in a value, its letters would be a guess.
    if _UNDECODED in repr(content):
        lines = enumerate(text.split("\n"), 1)
        numbers = ", ".join(str(number) for number, line in lines if _UNDECODED in line)
        raise StudyError([f"line {numbers}: not UTF-8. Save the file as UTF-8"], str(path))
    return content


def _syntax_fault(message: str, text: str) -> str:
    found = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    hints = [hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, line[:500])]
    if "\0" in text:
        hints = ["It is not UTF-8 text: save it as UTF-8"]
    quoted = f": {line.strip()[:100]!r}" if line else ""
    return f"not valid TOML. {message}{quoted}" + "".join(f". {hint}" for hint in hints[:1])


def check_settings(content: Mapping[str, Any], folder: Path, frames: Iterable[str]) -> Settings:
    """Settings from ``content``, with paths from ``folder`` and profiles named in ``frames``."""
    version = content.get("format", FORMAT)
    if isinstance(version, int) and version > FORMAT:
        raise StudyError(
            [
                f"format: the study has format {version}, and this jcc-pyomo reads up to format "
                f"{FORMAT}: install a newer release of jcc-pyomo"
            ]
        )
    tables = content.get("profiles")
    names = [*(tables if isinstance(tables, Mapping) else ()), *frames]
    faults = []
    if not content.get("pv") and not (content.get("envelopes") and content.get("load")):
        faults.append("pv: is required, unless the study has [envelopes] and a [[load]]")
    try:
        settings = Settings.model_validate(content, context={"folder": folder, "profiles": names})
        if not faults:
            return settings
        errors = []
    except ValidationError as error:
        errors = error.errors()
    # pydantic also calls a list too short when it has refused the list's items.
    causes = [error for error in errors if error["type"] != "too_short" or not error["input"]]
    raise StudyError(dict.fromkeys([*map(_fault, causes), *faults]))


def _fault(error: ErrorDetails) -> str:
    location, kind, given = error["loc"], error["type"], error["input"]
    if location[-1] in _UNION_MEMBERS and kind != "extra_forbidden":
        location, kind = location[:-1], "union"
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location)[1:]
    if kind == "extra_forbidden":
        return f"{key}: unknown key. {_key_suggestion(location)}"
    if kind == "missing":
        return f"{key}: is required"
    if kind == "value_error":
        return f"{key}: {str(error['ctx']['error']).removeprefix(f'{location[-1]} ')}"
    if kind == "literal_error" and isinstance(given, str):
        choices = re.findall(r"'([^']*)'", error["ctx"]["expected"])
        if choices:
            return f"{key}: {given!r} is not allowed. {suggestion(given, choices)}"
    words = _PLAIN_WORDS.get(kind, error["msg"].replace("Input should", "must"))
    return f"{key}: {words}, got {repr(given)[:60]}"


def _key_suggestion(location: tuple[int | str, ...]) -> str:
    *path, key = location
    table: type[BaseModel] = Settings
    for part in path:
        if part in table.model_fields:
            table = _table_in(table.model_fields[str(part)].annotation) or table
    if table is not Settings and key in Settings.model_fields:
        return "It belongs at the top of the file, above the first [table]"
    for name, field in Settings.model_fields.items():
        home = _table_in(field.annotation)
        if home is not None and key in home.model_fields:
            return f"It belongs in [{name}]"
    return suggestion(key, table.model_fields, "keys here")


def _table_in(annotation: Any) -> type[BaseModel] | None:
    """The model inside a type such as ``tuple[PV, ...]`` or ``Storage | None``."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table_in, typing.get_args(annotation))), None)
