"""Telling a Pyomo model from a problem that holds one, such as an `OptimalPowerFlow`."""

from typing import Any

from pyomo.core.base.block import BlockData


def is_problem(model: Any, forecast: Any) -> bool:
    """Whether `model` is a problem. One needs a forecast, and a Pyomo model takes none."""
    found = not isinstance(model, BlockData) and hasattr(model, "forecast")
    if found and forecast is None:
        raise TypeError("A problem needs its forecast, as in forecast=problem.forecast(error=0.1).")
    if forecast is not None and not found:
        raise TypeError("forecast is for an OptimalPowerFlow. A model has its own RandomVector.")
    return found
