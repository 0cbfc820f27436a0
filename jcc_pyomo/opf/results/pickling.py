"""What the pickle of a dispatch holds.

Its attributes and summary are stored as values, which every later release reads. What a replay
needs is code, as the parts' responses are closures. cloudpickle stores that as bytecode, so it is
read only by the same versions of this package and of Python.
"""

from __future__ import annotations

import io
import pickle
import platform
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NoReturn

import cloudpickle
from scipy.sparse.linalg import SuperLU, splu

from jcc_pyomo.display import Summary
from jcc_pyomo.records import attributes
from jcc_pyomo.version import __version__

FORMAT = 1
_VERSIONS = f"jcc-pyomo {__version__} on Python {platform.python_version().rpartition('.')[0]}"


def stored(dispatch: Any, summary: Summary) -> dict[str, Any]:
    """The state to pickle."""
    values = {
        name: dict(value) if isinstance(value, Mapping) else value
        for name, value in attributes(dispatch).items()
    }
    state = {"format": FORMAT, "versions": _VERSIONS, "values": values, "summary": summary}
    try:
        model = {name: getattr(dispatch, name) for name in _private_fields(dispatch)}
        _ModelPickler(file := io.BytesIO()).dump(model | {"_certificates": values.get("risk")})
        return state | {"model": file.getvalue()}
    except (pickle.PicklingError, TypeError, ValueError, RecursionError) as error:
        return state | {"fault": f"its model could not be pickled ({error})"}


def restored(dispatch: Any, state: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes to give the dispatch."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"This dispatch has format {state['format']}, from {state['versions']}. This release "
            f"reads up to {FORMAT}: upgrade jcc-pyomo."
        )
    model = _Lost(state.get("fault", f"it was pickled by {state['versions']}"))
    found = {**state["values"], "_summary": lambda: state["summary"]}
    if state["versions"] == _VERSIONS and "model" in state:
        try:
            return found | pickle.loads(state["model"])
        except Exception as error:  # from a user's own part, or another version of a library
            model = _Lost(f"its model does not load here ({error})")
    no_solution = {} if found["has_point"] else {"_policy": None}
    return found | dict.fromkeys(_private_fields(dispatch), model) | no_solution


def _private_fields(dispatch: Any) -> list[str]:
    return [each.name for each in fields(dispatch) if each.name.startswith("_")]


class _ModelPickler(cloudpickle.Pickler):
    """Stores SciPy's LU factors, which do not pickle, as the matrix to factorise again."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, SuperLU):
            return splu, ((value.L @ value.U)[value.perm_r][:, value.perm_c].tocsc(),)
        return super().reducer_override(value)


class _Lost:
    """Stands for a model that a pickle did not bring, and says so at any use."""

    def __init__(self, reason: str) -> None:
        self._message = f"This dispatch has only its tables, as {reason}. Solve it again."

    def __getattr__(self, name: str) -> NoReturn:
        raise ValueError(self._message)

    def __reduce__(self) -> NoReturn:
        raise ValueError("an earlier pickle lost it")
