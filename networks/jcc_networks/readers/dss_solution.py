"""Bring the circuit in an OpenDSS engine to rest, as precisely as a comparison needs."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from jcc_networks.readers.dss_fields import PROTECTION
from jcc_networks.readers.dss_inverters import HOLDS_VOLTAGE
from jcc_networks.readers.dss_properties import EVENT, OFF, REBUILD_ALL, STATIC, enabled

HUNTING = "its controls hunt. Widen their bands, or read it with controls=False."

# Across a micro-ohm, rounding keeps OpenDSS from the tighter of these.
_TOLERANCES_PU = (1e-8, 1e-6, 1e-4)
# The shares of each step that an InvControl takes, and a generator that holds its voltage: first
# quickly, then slowly enough for a stiff loop.
_STEP_SHARES = ((0.3, 0.1), (0.05, 0.02))
_INVERTER_TOLERANCE_PU = 1e-5
_CONTROL_ITERATIONS = 600


def solve_first(engine: Any, controls: bool) -> str:
    """Solve the script's own state as a snapshot; returns why that failed, if it did.

    The engine is then static. Where the script's control mode runs a clock, its regulators move one
    tap at a time from there on, as they do in that mode.
    """
    solution, mode = engine.Solution, engine.Solution.ControlMode()
    solution.ControlMode(mode if mode in (OFF, EVENT) else STATIC)
    failure = solve_precisely(engine)
    if failure == HUNTING and not controls:
        solution.ControlMode(mode := OFF)
        failure = solve_precisely(engine)
    if mode not in (OFF, STATIC):
        solution.ControlMode(STATIC)
        for regulator in engine.RegControls:
            regulator.MaxTapChange(min(regulator.MaxTapChange(), 1))
    return failure


def hold_protection(engine: Any) -> None:
    """Keep switches as they are, so that no fuse blows in the states that are compared."""
    for kind in PROTECTION.lower().split():
        for name in enabled(engine, kind):
            engine.Circuit.Disable(name)


def solve_precisely(engine: Any) -> str:
    """Solve one snapshot with the controls acting; returns why that failed, if it did."""
    solution = engine.Solution
    solution.MaxIterations(max(solution.MaxIterations(), 200))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), _CONTROL_ITERATIONS))
    inv_controls = enabled(engine, "invcontrol")
    tight = " ".join(
        f"{kind}ChangeTolerance={_INVERTER_TOLERANCE_PU}" for kind in ("Voltage", "Var", "ActiveP")
    )
    holding = [each.Name() for each in engine.Generators if each.Model() == HOLDS_VOLTAGE]
    for share, generator_share in _STEP_SHARES if inv_controls or holding else _STEP_SHARES[:1]:
        for name in holding:
            engine.Text.Command(f'edit "generator.{name}" PVFactor={generator_share}')
        for name in inv_controls:
            engine.Text.Command(f"edit {name} DeltaQ_Factor={share} DeltaP_Factor={share} {tight}")
        if holding:  # the first solution leaves the matrix out of step with their admittance
            solve_without_controls(engine)
            solution.BuildYMatrix(REBUILD_ALL, False)
        if not (failure := _solve(engine)):
            break
    return failure


def solve_without_controls(engine: Any) -> None:
    for name in enabled(engine, "invcontrol"):
        engine.Text.Command(f'edit "{name}"')  # one that came before its inverters takes them up
    with suppress(engine.DSSException):  # the solution with controls reports it
        engine.Solution.SolveNoControl()


def _solve(engine: Any) -> str:
    for tolerance in _TOLERANCES_PU:
        engine.Solution.Convergence(tolerance)
        try:
            engine.Solution.Solve()
        except engine.DSSException as error:
            reason = " ".join(str(error.args[-1]).split())
            return HUNTING if "control iterations" in reason.lower() else reason
        if engine.Solution.Converged() and np.isfinite(engine.Circuit.AllBusVolts()).all():
            return ""
    return "it does not converge. Check the connections, and the loads: those of Model=4 jump."
