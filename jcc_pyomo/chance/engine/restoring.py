"""Puts a model's values back if a solve is interrupted."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from jcc_pyomo.chance.compile.model_cache import chance_constraints
from jcc_solvers.repn.structure import import_suffixes


@contextmanager
def restored_on_error(model: BlockData) -> Iterator[Callable[[], None]]:
    """After any exception in the block, Ctrl-C too, the model holds what it held before.

    That is its variables' values, its duals and each row's epsilon. The block also gets the
    function that puts them back.
    """
    shares = [share for each in chance_constraints(model) for share in each.row_epsilon.values()]
    values = [(each, each.value) for each in model.component_data_objects(pyo.Var, sort=False)]
    allocated = [(share, share(exception=False)) for share in shares]
    suffixes = [(suffix, list(suffix.items())) for suffix in import_suffixes(model)]

    def restore() -> None:
        for variable, value in values:
            variable.set_value(value, skip_validation=True)
        for share, value in allocated:
            share.set_value(value)
        for suffix, items in suffixes:
            suffix.clear()
            suffix.update(items)

    try:
        yield restore
    except BaseException:
        restore()
        raise
