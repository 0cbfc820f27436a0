"""`run`: every case with every method on every solver."""

from __future__ import annotations

import itertools
import math
import os
import pickle
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cloudpickle
from tqdm import tqdm

import jcc_solvers
from jcc_pyomo import checks
from jcc_pyomo.bench import profiles, result_table
from jcc_pyomo.bench.cases import DEFAULT_CASES, as_case
from jcc_pyomo.bench.cell import CellSettings, Record
from jcc_pyomo.bench.isolation import run_isolated
from jcc_pyomo.chance import as_method
from jcc_pyomo.parallel import check_workers, run_tasks
from jcc_solvers.registry import resolve

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_METHODS = ("boole", "optimal")
PROFILES = "profiles.png"


def run(
    cases: Iterable[Any] | None = None,
    methods: Iterable[Any] | Mapping[str, Any] | None = None,
    solvers: Iterable[Any] | Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    warmup: int = 1,
    repetitions: int = 5,
    time_limit: float = 60.0,
    seed: int = 0,
    overwrite: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Measure every case with every method on every solver, each in a process of its own.

    A solver that is missing, cannot take the model, crashes or hangs gets a row that says so.

    Parameters
    ----------
    cases : names from `CASES`, `Case` objects or functions that build a model, optional
        By default, the small built-in cases.
    methods, solvers : sequence or mapping of names and objects, optional
        The keys of a mapping label the rows. By default "boole" and "optimal", on "auto" and every
        built-in solver.
    out : path, optional
        A folder for ``benchmark.csv``, which grows as cells end, and ``profiles.png``.
    warmup, repetitions : int
        The solves before the timed ones, and the timed ones.
    time_limit : float
        Seconds for each solve.
    seed : int
        Fixes every draw.
    overwrite : bool
        Replace another benchmark in `out`.
    jobs : int
        Local processes that run cells at once.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers run the cells.
    progress : bool
        Show a progress bar.

    Returns
    -------
    DataFrame
        A row for each cell, in the order of cases, methods and solvers.
    """
    if not 0 < checks.seconds("time_limit", time_limit) < math.inf:
        raise ValueError(f"time_limit must be a finite number above 0, got {time_limit!r}.")
    settings = CellSettings(
        checks.whole_number("warmup", warmup, least=0),
        checks.whole_number("repetitions", repetitions),
        float(time_limit),
        checks.whole_number("seed", seed, least=0),
    )
    check_workers(jobs, scheduler)
    if solvers is None:
        solvers = ["auto", *(row.name for row in jcc_solvers.available())]
    axes = {
        "case": _labelled("cases", DEFAULT_CASES if cases is None else cases, as_case),
        "method": _labelled("methods", DEFAULT_METHODS if methods is None else methods, as_method),
        "solver": _labelled("solvers", solvers, _as_solver),
    }
    labels = [dict(zip(axes, names, strict=True)) for names in itertools.product(*axes.values())]
    cells = [_pickled([axes[axis][name] for axis, name in each.items()], each) for each in labels]
    folder = None if out is None else _claim(Path(out), overwrite)

    shared = {"time_limit": settings.time_limit, "warmup": warmup, "seed": seed}
    records: dict[int, Record] = {}
    finished = run_tasks(run_isolated, cells, shared=settings, jobs=jobs, scheduler=scheduler)
    is_writable = folder is not None
    try:
        with closing(finished):
            cells_done = tqdm(finished, total=len(cells), unit="cell", disable=not progress)
            for position, record in cells_done:
                records[position] = labels[position] | shared | record
                found = result_table.as_table(records[position] for position in sorted(records))
                if folder is not None and is_writable:
                    is_writable = _save(found, folder)
    finally:
        # Only once more, since each failure leaves a spare file.
        if folder is not None and not is_writable:
            _save(found, folder)
    if folder is not None:
        try:
            profiles.plot(found, folder / PROFILES)
        except PermissionError as error:
            warnings.warn(str(error), RuntimeWarning, stacklevel=2)
    return found


def _save(table: pd.DataFrame, folder: Path) -> bool:
    """Whether the table was saved in its place. A file that is held open stops no benchmark."""
    with suppress(PermissionError):
        (folder / PROFILES).unlink(missing_ok=True)  # that of the table being replaced
    try:
        result_table.save(table, folder)
    except PermissionError as error:
        if not (folder / result_table.FILE).is_file():
            raise
        warnings.warn(str(error), RuntimeWarning, stacklevel=3)
        return False
    return True


def _as_solver(solver: Any) -> Any:
    """A name stays one: whether it is installed is for the worker to find."""
    return solver if isinstance(solver, str) else resolve(solver)


def _labelled(what: str, given: Any, convert: Callable[[Any], Any]) -> dict[str, Any]:
    if isinstance(given, Mapping):
        pairs = [(str(label), convert(each)) for label, each in given.items()]
    else:
        listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
        pairs = [(getattr(each, "name", each), each) for each in map(convert, listed)]
    if not pairs:
        raise ValueError(f"{what} is empty. Give at least one, or None for the default.")
    if twice := [label for label, n in Counter(label for label, _ in pairs).items() if n > 1]:
        raise ValueError(
            f"{what} holds {twice[0]!r} twice. Drop one, or give a mapping from labels to {what}."
        )
    return dict(pairs)


def _pickled(cell: list[Any], labels: dict[str, str]) -> bytes:
    """By value where need be, so that a script's or a notebook's own functions travel."""
    try:
        return cloudpickle.dumps(cell)
    except (pickle.PicklingError, TypeError) as error:
        raise TypeError(
            f"The cell {labels} cannot be sent to its process ({error}). Open files, locks and "
            "solver handles inside the case's function or the solver's solve."
        ) from None


def _claim(folder: Path, overwrite: bool) -> Path:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; the results need a folder.")
    taken = [name for name in (result_table.FILE, PROFILES) if (folder / name).exists()]
    if taken and not overwrite:
        raise ValueError(
            f"{folder} holds {' and '.join(taken)}. Choose another folder, or replace that "
            "benchmark with --overwrite."
        )
    folder.mkdir(parents=True, exist_ok=True)
    return folder
