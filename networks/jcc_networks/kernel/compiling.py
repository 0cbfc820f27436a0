"""Compiles the kernel once for each machine, or for each process if no cache can be written."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

# Numba checks only the file of a cached function, and not the files of those that it calls.
_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_VERSION = zlib.crc32(b"".join(path.read_bytes() for path in _SOURCES))

#: For a function that only compiled code calls. Division by zero gives infinity, as in NumPy.
#: It can make no array, which spares it counting references to those that it is given.
inner = register_jitable(error_model="numpy", _nrt=False)
#: The same for one that is so short that a call would cost more than its work.
inlined = register_jitable(error_model="numpy", _nrt=False, forceinline=True)


def compiled(function: Callable[..., None]) -> Callable[..., None]:
    """For a function that Python calls, and that fills in the arrays that it is given."""
    function.__qualname__ += f"_{_VERSION:08x}"  # the name of its cache files
    dispatcher = numba.njit(function, error_model="numpy", nogil=True)
    with suppress(RuntimeError):  # no folder can be written, so each process compiles
        dispatcher.enable_caching()

    @wraps(dispatcher, updated=())
    def call(*arguments: Any) -> None:
        try:
            dispatcher(*arguments)
        except OSError:  # a full disk: the code is compiled, and only saving it has failed
            dispatcher(*arguments)

    return call
