"""Stored pickles name classes by module, so a module that has moved still imports by its old path.

A module that holds the class of anything that a user can store gets a line here when it moves.
"""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = "jcc_pyomo."
_NEW_PATHS = {
    "chance.engine.truth": "chance.truth.protocol",
    "opf.assembly": "opf.model.declarations",
    "opf.dispatch": "opf.results.dispatch",
    "opf.forecast": "opf.model.forecast",
    "opf.monte_carlo": "opf.results.monte_carlo",
    "opf.parts.uncertainty": "opf.model.uncertainty",
    "opf.physics.choices": "opf.physics.feeder.choices",
    "opf.transmission": "opf.physics.transmission",
    "opf.transmission.generators": "opf.physics.transmission.generators",
    "opf.transmission.network": "opf.physics.transmission.network",
    "opf.validation": "opf.results.monte_carlo",
}


class MovedModules:
    """A finder for ``sys.meta_path``. It answers an old path with the module at the new one."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        moved = name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in _NEW_PATHS
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new_path = _NEW_PATHS[module.__name__.removeprefix(_PACKAGE)]
        sys.modules[module.__name__] = import_module(_PACKAGE + new_path)


def keep_old_paths() -> None:
    """Install the finder."""
    sys.meta_path.insert(0, MovedModules())
