"""Builds the parts in an order in which each finds what it refers to."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import pyomo.environ as pyo

from jcc_pyomo.opf.model import stages
from jcc_pyomo.opf.model.builder import Builder, Part
from jcc_pyomo.opf.model.uncertainty import Uncertainty, drive_uncontrolled

#: The model's own components, whose names no part can have.
_RESERVED = ("chance", "cost", "forecast", "step_cost", "xi")


def build_parts(new_builder: Callable[[], Builder], parts: Sequence[Part]) -> Builder:
    """A builder with all the parts in its model.

    Parts go by their stage. One that asks the model for the block of a later part is moved behind
    that part, and the building starts again.
    """
    order, tried = _in_order(parts), set()
    while (key := tuple(map(id, order))) not in tried:
        tried.add(key)
        builder = new_builder()
        for place, part in enumerate(order):
            if getattr(part, "stage", None) == stages.NETWORK:
                drive_uncontrolled(builder.model.uncertainty, builder)
            try:
                part.build(_new_block(builder.model, part.name), builder)
            except AttributeError as error:
                later = [each.name for each in order[place + 1 :]]
                if error.obj is not builder.model or error.name not in later:
                    raise
                wanted = error.name
                order.insert(place + 1 + later.index(wanted), order.pop(place))
                break
        else:
            drive_uncontrolled(builder.model.uncertainty, builder)
            if not any(watch.kind == "loading" for watch in builder.declared.watches):
                builder.declared.notes += builder.grid.loading_limit_notes
            return builder
    raise ValueError(
        f"The parts {part.name!r} and {wanted!r} need each other's blocks to be built. Put what "
        "ties them together in a third part."
    )


def _new_block(model: Any, name: Any) -> Any:
    if not isinstance(name, str) or not name.isidentifier():
        raise ValueError(f"A part's name must be one like 'heat_pump', got {name!r}.")
    unique, number = name, 1
    while unique in _RESERVED or hasattr(model, unique):
        number += 1
        unique = f"{name}_{number}"
    model.add_component(unique, pyo.Block())
    return model.component(unique)


def _in_order(parts: Sequence[Part]) -> list[Part]:
    for part in parts:
        if isinstance(part, type) or not isinstance(part, Part):
            raise TypeError(
                f"Each part must be an object with a name and build(block, builder), such as "
                f"Curtailment(), got {part!r}."
            )
    stated = sum(isinstance(part, Uncertainty) for part in parts)
    if stated > 1:
        raise ValueError(f"parts may hold one Uncertainty, which orders all entries, got {stated}.")
    listed = list(parts) if stated else [Uncertainty(), *parts]
    return sorted(listed, key=lambda part: getattr(part, "stage", stages.DEVICES))
