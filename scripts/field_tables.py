"""Write the readers' tables of fields into the docs: ``python -m scripts.field_tables``.

A page asks for one with a line ``<!-- fields: package.module:NAME -->`` and a blank line.
"""

import pkgutil
import re
from pathlib import Path

PAGES = sorted((Path(__file__).parents[1] / "docs").glob("*.md"))
_TABLE = re.compile(r"^(<!-- fields: (\S+) -->\n\n)(?:\|.*\n)*", re.MULTILINE)


def with_current_tables(page: str) -> str:
    return _TABLE.sub(
        lambda found: f"{found[1]}{pkgutil.resolve_name(found[2]).markdown()}\n", page
    )


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(with_current_tables(path.read_text("utf-8")), "utf-8")
