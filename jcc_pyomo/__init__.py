"""Joint chance constraints for Pyomo, and optimal power flow under them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jcc_pyomo.moved import keep_old_paths
from jcc_pyomo.registration import register_solver
from jcc_pyomo.version import __version__ as __version__

if TYPE_CHECKING:
    from jcc_pyomo.chance import (
        SAA,
        Boole,
        ChanceConstraint,
        Copula,
        CVaR,
        Deterministic,
        Discrete,
        Distribution,
        Empirical,
        FactorCovariance,
        Gaussian,
        GaussianMixture,
        ImprovedBoole,
        ImprovedBoolePublished,
        JointChanceConstraint,
        Method,
        Moments,
        Optimal,
        Outcome,
        RandomVector,
        Result,
        Sampler,
        Scenario,
        StateEquations,
        StudentT,
        Wasserstein,
        compare,
        reformulate,
        solve,
        validate,
    )
    from jcc_pyomo.chance.frontier import Frontier, MaxProbability, frontier, max_probability
    from jcc_pyomo.chance.truth.protocol import Simulator, Truth
    from jcc_pyomo.opf import (
        GeneratorDispatch,
        HostingCapacity,
        OperatingEnvelopes,
        OptimalPowerFlow,
        VoltageRegulation,
    )
    from jcc_pyomo.risk import Certificate

__all__ = [
    "SAA",
    "Boole",
    "CVaR",
    "Certificate",
    "ChanceConstraint",
    "Copula",
    "Deterministic",
    "Discrete",
    "Distribution",
    "Empirical",
    "FactorCovariance",
    "Frontier",
    "Gaussian",
    "GaussianMixture",
    "GeneratorDispatch",
    "HostingCapacity",
    "ImprovedBoole",
    "ImprovedBoolePublished",
    "JointChanceConstraint",
    "MaxProbability",
    "Method",
    "Moments",
    "OperatingEnvelopes",
    "Optimal",
    "OptimalPowerFlow",
    "Outcome",
    "RandomVector",
    "Result",
    "Sampler",
    "Scenario",
    "Simulator",
    "StateEquations",
    "StudentT",
    "Truth",
    "VoltageRegulation",
    "Wasserstein",
    "compare",
    "frontier",
    "max_probability",
    "reformulate",
    "solve",
    "validate",
]

_HOMES = {
    **dict.fromkeys(
        ("Frontier", "MaxProbability", "frontier", "max_probability"), "chance.frontier"
    ),
    "Certificate": "risk",
    "OptimalPowerFlow": "opf",
    "VoltageRegulation": "opf",
    "GeneratorDispatch": "opf",
    "HostingCapacity": "opf",
    "OperatingEnvelopes": "opf",
    "Simulator": "chance.truth.protocol",
    "Truth": "chance.truth.protocol",
}


def __getattr__(name: str) -> Any:
    # Imported on first use: `--help` needs no Pyomo, and a model with no grid no pandapower.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = import_module(f"{__name__}.{_HOMES.get(name, 'chance')}")
    globals()[name] = found = getattr(home, name)
    return found


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


keep_old_paths()
register_solver()
