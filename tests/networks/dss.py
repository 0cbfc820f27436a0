"""OpenDSS's own answers."""

import pandas as pd
import pytest


def engine_for(*commands):
    dss = pytest.importorskip("opendssdirect").dss
    dss.Basic.AllowChangeDir(False)
    engine = dss.NewContext()
    run(engine, *commands)
    return engine


def run(engine, *commands):
    for command in [*commands, "set tolerance=1e-9 maxiterations=500", "solve"]:
        engine.Text.Command(command)
    assert engine.Solution.Converged()


def voltages(engine):
    return pd.Series(engine.Circuit.AllBusMagPu(), index=engine.Circuit.AllNodeNames())
