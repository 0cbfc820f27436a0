"""Read a network from a pandapower, MATPOWER or OpenDSS file."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jcc_networks
from jcc_networks.text import decode

# The columns that a study reads before the network is solved: others, then those of numbers.
_COLUMNS = {
    "bus": (["name", "in_service"], ["vn_kv"]),
    "load": (["name", "in_service"], ["bus", "p_mw", "q_mvar", "scaling"]),
    "sgen": (["name", "in_service"], ["bus", "p_mw", "q_mvar", "scaling", "sn_mva"]),
}


def read_network(path: Path, **opendss: Any) -> Any:
    """The pandapower net or three-phase feeder in ``path``, whose suffix gives the format.

    ``opendss`` holds keywords for `jcc_networks.from_opendss`, and other formats ignore them.
    """
    if path.suffix.lower() not in _READERS:
        raise ValueError(
            f"{path.name} must end in .json or .xlsx (pandapower), .m or .mat (MATPOWER), or .dss "
            "or .txt (OpenDSS). Pickles are not read, as they can run code"
        )
    kind, read = _READERS[path.suffix.lower()]
    try:
        return read(path, **opendss) if read is jcc_networks.from_opendss else read(path)
    except Exception as error:  # The libraries raise every kind, and even UserWarning.
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        if isinstance(error, MemoryError):
            cause = "it is too large for this computer's memory"
        # The readers advise a caller in Python.
        cause = cause.replace("controls=False", "freeze_controls = true under [network]")
        raise ValueError(f"cannot read {path.name} as {kind}: {cause[:1500]}") from error


def _pandapower_json(path: Path) -> Any:
    import pandapower

    text = decode(path.read_bytes())
    if "\ufffd" in text:
        raise ValueError("it is not UTF-8. Save it as UTF-8")
    # skip_checks keeps its default: objects in the file are not trusted.
    return _checked(pandapower.from_json_string(text, convert=True))


def _pandapower_excel(path: Path) -> Any:
    import pandapower

    return _checked(pandapower.from_excel(str(path)))


def _checked(net: Any) -> Any:
    if type(net).__name__ != "pandapowerNet" or net.bus.empty:
        raise ValueError("it holds no buses. Write it with pandapower.to_json or to_excel")
    for table, (texts, numbers) in _COLUMNS.items():
        if absent := [column for column in texts + numbers if column not in net[table]]:
            raise ValueError(
                f"the table {table} lacks the columns {absent}. Its first row must hold the names "
                "exactly as pandapower writes them"
            )
        for column in numbers:
            for index, value in net[table][column].items():
                if isinstance(value, str):
                    raise ValueError(f"{table} {index}: {column} must be a number, got {value!r}")
    return net


_READERS: dict[str, tuple[str, Callable[..., Any]]] = {
    ".json": ("a pandapower network", _pandapower_json),
    ".xlsx": ("a pandapower network", _pandapower_excel),
    ".m": ("a MATPOWER case", jcc_networks.from_matpower),
    ".mat": ("a MATPOWER case", jcc_networks.from_matpower),
    ".dss": ("an OpenDSS circuit", jcc_networks.from_opendss),
    ".txt": ("an OpenDSS circuit", jcc_networks.from_opendss),
}
