"""What ``jcc-pyomo bench`` does with its options."""

from __future__ import annotations

import itertools
import runpy
import sys
from argparse import Namespace
from functools import cache
from pathlib import Path
from typing import Any

from jcc_pyomo.bench.cases import DEFAULT_CASES
from jcc_pyomo.bench.exporting import export
from jcc_pyomo.bench.result_table import FILE
from jcc_pyomo.bench.running import DEFAULT_METHODS, PROFILES, run

_SHOWN = ["case", "method", "solver", "status", "objective", "risk", "seconds", "peak_mb"]


def bench(options: Namespace) -> str:
    """Run the benchmark or export its instances, and return the text to print."""
    cases, methods, solvers = (
        names and {name.rpartition(".py:")[2]: _named(name) for name in names}
        for names in (options.case, options.method, options.solver)
    )
    try:
        if options.export:
            return _export(cases, methods, options)
        keys = ("warmup", "repetitions", "time_limit", "seed", "overwrite", "jobs", "scheduler")
        settings = {key: getattr(options, key) for key in keys}
        found = run(
            cases, methods, solvers, out=options.out, progress=not options.quiet, **settings
        )
    except TypeError as error:  # on the command line, an object of the wrong kind is bad input
        raise ValueError(str(error)) from error
    shown = found[_SHOWN].to_string(index=False, na_rep="", float_format="{:.5g}".format)
    unsolved = found[found["objective"].isna()].drop_duplicates(["solver", "message"])
    notes = [f"{row.solver}, {row.status}: {row.message}" for row in unsolved.itertuples()]
    files = f"Wrote {Path(options.out, FILE)} and {Path(options.out, PROFILES)}"
    return "\n".join([shown, "", *notes, files])


def _export(cases: dict | None, methods: dict | None, options: Namespace) -> str:
    pairs = itertools.product(
        cases.values() if cases else DEFAULT_CASES, methods.values() if methods else DEFAULT_METHODS
    )
    settings = {key: getattr(options, key) for key in ("seed", "overwrite", "names")}
    return "\n".join(
        f"Wrote {path}"
        for case, method in pairs
        for path in export(case, method, options.out, **settings)
    )


def _named(text: str) -> Any:
    """A built-in name as it is, and ``FILE.py:NAME`` as that object, or an object of that class."""
    stem, own, name = text.rpartition(".py:")
    if not own:
        if text.endswith(".py"):
            raise ValueError(f"say what to take from the file: {text}:NAME")
        return text
    names = _executed(f"{stem}.py")
    if name not in names:
        public = ", ".join(key for key in names if not key.startswith("_"))
        raise ValueError(f"{stem}.py does not define {name!r}. It has: {public}")
    return names[name]() if isinstance(names[name], type) else names[name]


@cache
def _executed(file: str) -> dict[str, Any]:
    if not Path(file).is_file():
        raise ValueError(f"there is no file {file}")
    sys.path.append(str(Path(file).resolve().parent))  # for the modules beside it, as in a script
    try:
        return runpy.run_path(file)
    except Exception as error:
        raise ValueError(f"{file} does not run: {type(error).__name__}: {error}") from error
