"""Read a feeder from OpenDSS files."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jcc_networks.feeder import Feeder
from jcc_networks.inputs import as_list, check_number, listed, refuse
from jcc_networks.load_flow.operating_point import NotConverged
from jcc_networks.readers.dss_check import Comparison, check_bases, cut_off_notes
from jcc_networks.readers.dss_circuit import CircuitReader
from jcc_networks.readers.dss_fields import Settings, options
from jcc_networks.readers.dss_inverters import connect_across
from jcc_networks.readers.dss_properties import OFF, ActiveElement
from jcc_networks.readers.dss_script import Script
from jcc_networks.readers.dss_solution import (
    hold_protection,
    solve_first,
    solve_without_controls,
)


def from_opendss(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    voltage_bases_kv: Sequence[float] | None = None,
    controls: bool = True,
) -> Feeder:
    """Read a three-phase feeder from an OpenDSS script. Needs the extra ``opendss``.

    OpenDSS executes the script, so read only files that you trust. Its reports and plots are
    skipped. The circuit is then solved once: where that leaves regulators and switched capacitors
    are their present positions. PVSystem and Generator elements become sgens, one for each phase.
    What the feeder passes over is listed in its ``unused``.

    Parameters
    ----------
    path : str or path
        The master file.
    encoding : str, optional
        Of files that are neither UTF-8 nor marked by a byte-order mark, such as "cp1252".
    voltage_bases_kv : sequence of float, optional
        Line to line, in place of the script's ``VoltageBases``.
    controls : bool
        False does not read the controls, but freezes them as that solution leaves them.

    Raises
    ------
    ValueError
        With the file and line that OpenDSS refuses, or with all elements that cannot be
        represented, or if OpenDSS's solution does not hold in the feeder to 1e-4 pu: at the
        state in the file, with no sun, at full rating, or in reverse flow.

    Examples
    --------
    >>> feeder = from_opendss("master.dss")  # doctest: +SKIP
    >>> power_flow(add_pv(feeder, "675.2", p_mw=0.1)).max()  # doctest: +SKIP
    """
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no file {str(path)!r}; give the master file of a feeder."
        )
    if encoding is not None:
        try:
            "".encode(encoding)
        except LookupError:
            raise ValueError(f"encoding must be a name like 'cp1252'; got {encoding!r}.") from None
    bases = [] if voltage_bases_kv is None else as_list(voltage_bases_kv)
    for base in bases:
        check_number("Each of voltage_bases_kv", base, low=1e-3)
    with _engine() as engine:
        engine.Text.Command("new circuit.defaults")
        default_options = options(engine)
        engine.Text.Command("clear")
        script = _run(engine, path, encoding)
        if bases:
            engine.Settings.VoltageBases([float(base) for base in bases])
            engine.Text.Command("calcvoltagebases")
        notes = _enter_snapshot_mode(engine)
        given = Settings(engine, default_options)
        found = given.review(controls and engine.Solution.ControlMode() != OFF)
        solve_without_controls(engine)
        notes += found.notes + connect_across(ActiveElement(engine), given)
        failure = solve_first(engine, controls)
        reader = CircuitReader(engine, given, controls)
        feeder = reader.read(script.places)
        refuse(found.faults + reader.faults, str(path))  # first, as they may be why it failed
        if failure:
            raise NotConverged(f"OpenDSS cannot solve {path}: {failure}")
        notes += [f"{listed(names, 3)}: {how}." for how, names in reader.departures.items()]
        hold_protection(engine)
        comparison = Comparison(feeder, reader, engine, path)
        notes += cut_off_notes(feeder, comparison.grid) + comparison.run(other_states=controls)
    feeder.unused += (*notes, *comparison.unchecked)
    for note in notes:
        warnings.warn(f"{path.name}: {note}", stacklevel=2)
    check_bases(feeder, reader.rated_kv, path)
    return feeder


def _enter_snapshot_mode(engine: Any) -> list[str]:
    """Returns a sentence if the script ends in another mode."""
    if (mode := engine.Solution.ModeID().lower()).startswith("snap"):
        return []
    engine.Text.Command("set mode=snapshot")
    return [
        f"The script ends in {mode} mode, but is read as a snapshot: loads and PV are at their "
        "nominal power, not on their shapes. Set their powers, or run a study."
    ]


def _run(engine: Any, path: Path, encoding: str | None) -> Script:
    """Run the script; twice if it sets the base frequency too late for the first time."""
    for _ in range(2):
        script = Script(engine, encoding)
        script.run(path)
        if not engine.Basic.NumCircuits():
            raise ValueError(
                f"{path} defines no circuit: give the master file, with 'New Circuit'."
            )
        engine.Vsources.First()
        source_hz, solution_hz = engine.Vsources.Frequency(), engine.Solution.Frequency()
        if source_hz == solution_hz:
            return script
        engine.Text.Command("clear")  # the default frequency outlives this, as in OpenDSS itself
    raise ValueError(
        f"{path} is solved at a frequency of {solution_hz:g} Hz, but its source has {source_hz:g} "
        f"Hz, so nothing has a voltage. Put 'Set DefaultBaseFrequency' before 'New Circuit', and "
        "give the source no other frequency."
    )


@contextmanager
def _engine() -> Iterator[Any]:
    """An engine of our own, which leaves the caller's circuit and working directory alone."""
    try:
        from opendssdirect import dss
    except ImportError as error:
        raise ImportError(
            "Reading OpenDSS files needs the extra opendss: pip install OpenDSSDirect.py"
        ) from error
    # These settings belong to the process, not to an engine.
    basic = dss.Basic
    settings = [basic.AllowChangeDir, basic.AllowEditor, basic.AllowForms, basic.AllowDOScmd]
    before = [setting() for setting in settings]
    for setting in settings:
        setting(False)
    try:
        engine = dss.NewContext()
        engine.Basic.AllowForms(False)
        yield engine
        engine.Basic.ClearAll()
    finally:
        for setting, value in zip(settings, before, strict=True):
            if value:
                setting(value)
