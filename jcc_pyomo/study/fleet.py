"""Dispatches many feeders, so that one feeder's failure costs only its own limits."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from jcc_pyomo.files import escape_cell, replacing
from jcc_pyomo.parallel import WorkerLostError, check_workers, run_tasks
from jcc_pyomo.study.operation.issued import IssuedDispatch, check_folder, write
from jcc_pyomo.study.study import Study

TABLE = "feeders.csv"
_FIGURES = ["steps", "fallback_steps", "risk_upper", "recent_rate"]


def dispatch_feeders(
    files: Sequence[str],
    out: Path,
    read: Callable[[str], Study],
    period: dict[str, Any],
    *,
    overwrite: bool,
    progress: bool,
    **workers: Any,
) -> pd.DataFrame:
    """Give each study a folder in ``out``, and return the table of their statuses.

    Files are read and written here, so the workers need no shared disk. ``period`` holds keywords
    of `Study.dispatch`, and ``workers`` those of `run_tasks`.
    """
    check_workers(**workers)
    folders = _folder_names(files)
    check_folder(out, overwrite, [TABLE])
    rows: dict[str, dict[str, Any]] = {}

    def finish(file: str, result: IssuedDispatch | str) -> None:
        if isinstance(result, IssuedDispatch):
            result = _attempt(write, result, out / folders[file]) or result
        rows[file] = {"feeder": folders[file], "study": file, **_status(result)}
        bar.update()

    def prepared(file: str) -> Study:
        check_folder(out / folders[file], overwrite)
        return read(file)

    def run(chosen: list[str]) -> list[str]:
        """Dispatch these, and return the ones that were under way if a worker is lost."""
        sent: list[str] = []

        def studies() -> Iterator[Study]:
            for file in chosen:
                if isinstance(study := _attempt(prepared, file), str):
                    finish(file, study)
                else:
                    sent.append(file)
                    yield study

        try:
            with closing(run_tasks(_dispatch, studies(), shared=period, **workers)) as finished:
                for position, result in finished:
                    finish(sent[position], result)
        except (WorkerLostError, ValueError) as error:
            if not rows and not sent:  # The workers were never reached.
                raise
            lost = [file for file in sent if file not in rows]
            if len(chosen) > 1 and lost:
                return lost
            for file in (file for file in chosen if file not in rows):
                finish(file, str(error))
        return []

    with tqdm(desc="Dispatching", total=len(folders), unit="feeder", disable=not progress) as bar:
        while waiting := [file for file in folders if file not in rows]:
            for file in run(waiting):  # Alone, a feeder that ends its worker harms no other.
                run([file])

    columns = ["feeder", "status", *_FIGURES, "study", "message"]
    table = pd.DataFrame([rows[file] for file in folders], columns=columns)
    table = table.astype(dict.fromkeys(_FIGURES[:2], "Int64"))
    texts = {name: table[name].map(escape_cell) for name in ("feeder", "study", "message")}
    with replacing(out / TABLE) as draft:
        table.assign(**texts).to_csv(draft, index=False, lineterminator="\n")
    return table


def _folder_names(files: Sequence[str]) -> dict[str, str]:
    """Each file's stem, or its path below their common folder if two have the same stem."""
    paths = {file: Path(os.path.normpath(Path(file).absolute())).with_suffix("") for file in files}
    names = {file: path.name for file, path in paths.items()}
    if len({name.casefold() for name in names.values()}) < len(names):
        common = os.path.commonpath([path.parent for path in paths.values()])
        names = {file: path.relative_to(common).as_posix() for file, path in paths.items()}
    if len({name.casefold() for name in names.values()}) < len(files):
        raise ValueError("two of the study files would share a folder. List each file once")
    return names


def _attempt(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """What the function returns, or else its error as text."""
    try:
        return function(*arguments, **keywords)
    except (ValueError, OSError) as error:
        return str(error) or repr(error)
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _dispatch(period: dict[str, Any], study: Study) -> IssuedDispatch | str:
    return _attempt(study.dispatch, **period)


def _status(result: IssuedDispatch | str) -> dict[str, Any]:
    if isinstance(result, str):
        return {"status": "failed", "message": result}
    return {
        "status": "fallback" if result.failed_steps else "ok",
        "steps": result.table["start_time"].nunique(),
        "fallback_steps": result.failed_steps,
        "risk_upper": result.table["risk_upper"].max(),
        "recent_rate": result.recent and result.recent.rate,
        "message": " ".join(result.warnings),
    }
