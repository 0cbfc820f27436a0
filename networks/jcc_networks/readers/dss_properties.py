"""The active element of an OpenDSS engine, and the elements that were refused."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from jcc_networks.inputs import listed

#: OpenDSS's option to rebuild the whole admittance matrix.
REBUILD_ALL = 2
#: Values of ControlMode. In the others, a control waits for a clock that a snapshot does not run.
OFF, STATIC, EVENT = -1, 0, 1


def as_complex(pairs: Any) -> np.ndarray:
    return np.array(pairs, dtype=float).view(complex)


def node_volts(engine: Any) -> dict[str, complex]:
    circuit = engine.Circuit
    return dict(zip(circuit.AllNodeNames(), as_complex(circuit.AllBusVolts()), strict=True))


def enabled(engine: Any, kind: str) -> list[str]:
    """The full names of the enabled elements of one kind."""
    engine.Circuit.SetActiveClass(kind)
    names = []
    for name in engine.ActiveClass.AllNames() if engine.ActiveClass.Count() else []:
        engine.Circuit.SetActiveElement(f"{kind}.{name}")
        names += [f"{kind}.{name}".lower()] * engine.CktElement.Enabled()
    return names


class ActiveElement:
    """Reads whichever element the engine has active."""

    def __init__(self, engine: Any) -> None:
        self.engine, self._element = engine, engine.CktElement
        self._refused: dict[str, list[str]] = {}

    @property
    def faults(self) -> list[str]:
        return [f"{listed(names)}: {reason}" for reason, names in self._refused.items()]

    def refuse(self, reason: str, name: str | None = None) -> None:
        self._refused.setdefault(reason, []).append(name or self._element.Name())

    def select(self, full_name: str) -> None:
        self.engine.Circuit.SetActiveElement(full_name)

    def edit(self, settings: Mapping[str, object]) -> None:
        words = " ".join(f"{name}={value}" for name, value in settings.items())
        self.engine.Text.Command(f'edit "{self._element.Name()}" {words}')

    @contextmanager
    def edited(self, settings: Mapping[str, str]) -> Iterator[None]:
        """The element has these settings for a while."""
        before = {name: now for name in settings if (now := self.text(name)) != settings[name]}
        self.edit({name: settings[name] for name in before})
        yield
        self.edit(before)

    def text(self, name: str) -> str:
        return self.engine.Properties.Value(name).strip().lower()

    def number(self, name: str) -> float:
        return float(self.text(name))

    def flag(self, name: str) -> bool:
        return self.text(name).startswith(("y", "t"))

    def words(self, name: str) -> list[str]:
        return self.text(name).strip("[]()").replace(",", " ").split()

    def nodes(self) -> list[str | None]:
        """The node of each conductor of each terminal; None is ground."""
        buses = [bus.split(".")[0].lower() for bus in self._element.BusNames()]
        width = self._element.NumConductors()
        numbers = enumerate(self._element.NodeOrder())
        return [f"{buses[row // width]}.{node}" if node else None for row, node in numbers]

    def admittance(self) -> np.ndarray:
        size = self._element.NumConductors() * self._element.NumTerminals()
        return as_complex(self._element.YPrim()).reshape(size, size, order="F")
