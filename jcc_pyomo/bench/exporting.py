"""Writes instances in the formats that other solvers read."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from jcc_pyomo.bench.cases import as_case, check_name
from jcc_pyomo.bench.instance import Instance
from jcc_pyomo.chance import as_method
from jcc_pyomo.files import replacing

FORMATS = ("nl", "lp", "mps")


def export(
    case: Any,
    method: Any,
    folder: str | os.PathLike[str],
    *,
    seed: int = 0,
    overwrite: bool = False,
    names: bool = False,
) -> list[Path]:
    """Write a case, as `reformulate` leaves it under a method, to ``CASE.METHOD.nl``.

    If nothing in it is beyond quadratic, ``.lp`` and ``.mps`` files are written too. With
    `names`, those call variables and constraints as the model does, and ``.col`` and ``.row``
    files list the names of the ``.nl`` file's.

    Returns
    -------
    list of Path
        The files written.
    """
    case, method = as_case(case), as_method(method)
    stem = f"{case.name}.{check_name('A method to export', method.name)}"
    listings = ("col", "row") if names else ()
    paths = {kind: Path(folder, f"{stem}.{kind}") for kind in (*FORMATS, *listings)}
    if not overwrite and (taken := [path for path in paths.values() if path.exists()]):
        raise ValueError(f"{taken[0]} exists. Choose another folder, or ask to overwrite it.")
    try:
        instance = Instance(case)
    except Exception as error:
        raise ValueError(f"{case.name} cannot be built: {type(error).__name__}: {error}") from error
    instance.reformulate(method, seed)
    kinds = FORMATS if _is_quadratic(instance.model) else FORMATS[:1]
    Path(folder).mkdir(parents=True, exist_ok=True)
    for kind in kinds:
        with replacing(paths[kind]) as draft:
            instance.model.write(str(draft), io_options={"symbolic_solver_labels": names})
            for listing in listings if kind == "nl" else ():
                draft.with_suffix(f".{listing}").replace(paths[listing])
    return [paths[kind] for kind in (*kinds, *listings)]


def _is_quadratic(model: Any) -> bool:
    bodies = [row.body for row in model.component_data_objects(pyo.Constraint, active=True)]
    bodies += model.component_data_objects(pyo.Objective, active=True)
    return all(body.polynomial_degree() in (0, 1, 2) for body in bodies)
