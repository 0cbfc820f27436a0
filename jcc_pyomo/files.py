"""Writing files so that nothing is half written, and users' text stays text."""

from __future__ import annotations

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# Where a spreadsheet would start a formula. It may split cells at semicolons and tabs as well.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=\s*[=+\-@'])")
_ESCAPE = re.compile(r"(^|[;\t\r\n])'")


def escape_cell(text: str) -> str:
    """Text for a CSV cell, with an apostrophe wherever a spreadsheet would see a formula."""
    return _FORMULA_START.sub(r"\1'", text)


def unescape_cell(text: str) -> str:
    """The text that `escape_cell` was given."""
    return _ESCAPE.sub(r"\1", text)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A draft to write to, which takes the place of `path` if the block ends without an error."""
    target = Path(path)
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield draft
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from None
    finally:
        draft.unlink(missing_ok=True)
