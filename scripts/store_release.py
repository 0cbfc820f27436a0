"""Record a release's public names and pickles, for tests/test_released.py to hold later ones to.

    python scripts/store_release.py tests/data/release-N

Run it with that release installed. `observe` is what the release and the tests both read from an
object, so a pickle that loads but no longer works is found too.
"""

import gzip
import inspect
import json
import pickle
import pkgutil
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pyomo.environ as pyo
from scipy import stats

import jcc_networks as networks
import jcc_pyomo as jcc
import jcc_solvers
from jcc_pyomo import opf, risk

FOUR_WIRE = Path(__file__).parents[1] / "tests" / "networks" / "data" / "four_wire.dss"


def parameters(function):
    """The public parameters as text, with "..." for a default that has no stable `repr`."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    texts, starred, past_private = [], False, False
    for each in found:
        past_private |= each.name.startswith("_")  # after which no user goes by position
        if each.name in ("self", "cls") or each.name.startswith("_"):
            continue
        if (each.kind == each.KEYWORD_ONLY or past_private) and not starred:
            texts.append("*")
        starred |= past_private or each.kind in (each.KEYWORD_ONLY, each.VAR_POSITIONAL)
        text = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "") + each.name
        if each.default is not each.empty:
            plain = isinstance(each.default, str | float | int | None)
            text += f"={each.default!r}" if plain else "=..."
        texts.append(text)
    return ", ".join(texts)


def public_names():
    """The parameters of each name in an ``__all__``, and of its members, by "module:name"."""
    names, seen = {}, {networks.Quantity}  # whose docstring says that its members may change
    for package in (jcc, networks, jcc_solvers):
        below = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        paths = [each.name for each in below if each.ispkg or each.name.endswith(".testing")]
        for module in (package, *map(import_module, paths)):
            for name in getattr(module, "__all__", ()):
                found, path = getattr(module, name), f"{module.__name__}:{name}"
                names[path] = parameters(found)
                if inspect.isclass(found) and found not in seen:
                    seen.add(found)
                    names |= {f"{path}.{key}": text for key, text in members(found).items()}
    return names


def members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("jcc_")]
    names = sorted({name for base in own for name in vars(base) if not name.startswith("_")})
    return {
        name: parameters(member) if inspect.isroutine(member := getattr(cls, name)) else None
        for name in names
    }


def cover(distribution, **keywords):
    """The least supply that covers each entry of a distribution."""
    m = pyo.ConcreteModel()
    m.demand, entries = jcc.RandomVector(distribution), range(len(distribution.mean))
    m.x = pyo.Var(entries, bounds=(0, 13))
    m.cover = jcc.JointChanceConstraint(
        entries, rule=lambda m, i: m.x[i] >= m.demand[i], epsilon=0.1, **keywords
    )
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


def shortfall(m, draws):
    return draws - [m.x[0].value, m.x[1].value]


def small_net():
    net = pp.networks.simple_four_bus_system()
    net.sgen["sn_mva"] = 0.05
    return net


def stored_objects():
    """What a user can pickle, by name."""
    mean, cov = [10.0, 8.0], [[1.0, 0.3], [0.3, 2.0]]
    gaussian = jcc.Gaussian(mean, cov)
    samples = gaussian.sample(200, np.random.default_rng(0))
    counts = [stats.binom(3, 0.5, loc=8), stats.bernoulli(0.3)]  # their stored draws compress well
    problem = jcc.VoltageRegulation(small_net(), v_max=1.0, physics="linear")
    forecast = problem.forecast(0.045, error=0.2)
    dispatch = problem.solve(forecast, "boole")
    with_truth = jcc.solve(cover(gaussian, truth=jcc.Simulator(shortfall)), precision=0.1)

    tapped = small_net()
    pp.control.DiscreteTapControl(tapped, 0, vm_lower_pu=1.0, vm_upper_pu=1.03)
    volt_var = networks.InverterControl(volt_var=[(0.9, 0.3), (1.1, -0.3)])
    controlled = networks.set_inverter_control(tapped, volt_var)
    feeder = networks.from_opendss(FOUR_WIRE)
    three_phase = networks.set_inverter_control(networks.ieee37_three_phase(), volt_var)
    return {
        "result": jcc.solve(cover(gaussian)),
        "result_with_truth": with_truth,
        "truth_certificate": with_truth.risk["cover"],
        "grid_certificate": next(iter(dispatch.validate(draws=500).values())),
        "replay": dispatch.replay([0.04, 0.05]),
        "frontier": jcc.frontier(cover(gaussian), [0.1, 0.05], "boole"),
        "max_probability": jcc.max_probability(cover(gaussian), precision=0.1),
        "gaussian": gaussian,
        "labelled_gaussian": jcc.Gaussian(pd.Series(mean, ["a", "b"]), cov),
        "factor_gaussian": jcc.Gaussian(mean, jcc.FactorCovariance([1, 2], [[0.5], [0.6]])),
        "student_t": jcc.StudentT(mean, cov, 5),
        "mixture": jcc.GaussianMixture([0.3, 0.7], [mean, [9, 7]], [cov, cov]),
        "copula": jcc.Copula(counts, [[1, 0.5], [0.5, 1]]),
        "discrete": jcc.Discrete(samples[:4], [0.1, 0.2, 0.3, 0.4]),
        "empirical": jcc.Empirical(samples),
        "moments": jcc.Moments(mean, np.multiply(cov, 0.1)),
        "combined": jcc.chance.combine([jcc.Copula([each]) for each in counts]),
        "bounded_forecast": forecast,
        "simulator": jcc.Simulator(np.subtract, max_calls=5000),
        "methods": [
            jcc.Boole(spread="sum"),
            jcc.ImprovedBoole(draws=2000),
            jcc.Optimal(),
            jcc.CVaR(samples=200),
            jcc.Scenario(),
        ],
        "parts": [
            opf.Uncertainty(),
            opf.VoltageLimits(1.0, 0.9),
            opf.LoadingLimits(),
            opf.Curtailment(),
            opf.ReactivePower(power_factor=0.9),
            opf.CurtailedEnergyCost(),
            opf.CurtailmentCost(),
            opf.LossCost(),
            opf.SubstationCost(),
        ],
        "other_parts": [
            opf.Caps(),
            opf.Storage(),
            opf.LineToLineLimits(),
            opf.Generators(reserve_price=2.0),
            opf.TransmissionLimits(contingencies="n-1"),
        ],
        "physics": [opf.LinearPhysics(), opf.SuccessivePhysics(), opf.ACPhysics()],
        "solvers": [jcc_solvers.Highs(), jcc_solvers.Clarabel()],
        "classifier": risk.WeightedSVC().fit(samples, samples > 10),
        "inverter_control": volt_var,
        "linear_model": networks.linearize(small_net()),
        "feeder": feeder,
        "grid": networks.Grid(small_net()),
        "controlled_grid": networks.Grid(controlled),
        "four_wire_grid": networks.Grid(feeder),
        "controlled_three_phase_grid": networks.Grid(three_phase),
    }


def observe(name, stored):
    """Numbers that take the whole of a stored object to compute."""
    if isinstance(stored, jcc.Result):
        assert stored.status in str(stored)
        return [stored.objective, *observe(name, stored.risk["cover"])]
    if isinstance(stored, jcc.Certificate):
        assert stored.guarantee in str(stored) and str(stored.rows[0])
        return [stored.estimate, stored.upper, stored.overlap]
    if isinstance(stored, networks.Feeder):
        return observe(name, networks.Grid(stored))
    if isinstance(stored, networks.Grid):
        devices, voltages = stored.loads.device.to_numpy()[:2], stored.voltages()
        halved = stored.p_mw[devices] * np.array([[0.5], [0.6]])
        return [
            *stored.flows([voltages], devices, halved)[0][:, -1],
            stored.at(devices, halved[0]).value([voltages])[-1],
            stored.sensitivity([voltages], devices)[-1, 0],
        ]
    if hasattr(stored, "mean"):
        assert isinstance(stored, jcc.Moments) or len(stored.sample(3, np.random.default_rng(0)))
        assert jcc.solve(cover(stored), "boole").ok
        return [*stored.mean, *np.ravel(stored.covariance)]

    def cost(parts, physics="linear", net=None):
        problem = jcc.OptimalPowerFlow(net or small_net(), parts, physics=physics)
        return problem.solve(problem.forecast(0.045, error=0.01), "deterministic").cost

    plain = [opf.VoltageLimits(1.0), opf.Curtailment(), opf.CurtailmentCost()]
    gaussian = jcc.Gaussian([10, 8], np.eye(2) / 4)
    return {
        "replay": lambda: [*stored.excess, *stored.vm_pu[0]],
        "frontier": lambda: stored.table.objective.tolist(),
        "max_probability": lambda: [stored.probability, len(str(stored).splitlines())],
        "simulator": lambda: [stored.excess(3, 1), stored.max_calls],
        "methods": lambda: [jcc.solve(cover(gaussian), each).ok for each in stored],
        "parts": lambda: [cost(stored)],
        "other_parts": lambda: other_costs(*stored),
        "physics": lambda: [cost(plain, each) >= 0 for each in stored],
        "solvers": lambda: [jcc.solve(cover(gaussian), "boole", s).objective for s in stored],
        "classifier": lambda: stored.decision([12, 8]).tolist(),
        "inverter_control": lambda: observe(
            name, networks.Grid(networks.set_inverter_control(small_net(), stored))
        ),
        "linear_model": lambda: np.ravel(stored.R).tolist(),
    }[name]()


def other_costs(caps, storage, line_to_line, generators, limits):
    net = small_net()
    pp.create_storage(net, 3, 0, 0.1, soc_percent=50, min_e_mwh=0, min_p_mw=-0.01, max_p_mw=0.01)
    on_phases = [line_to_line, opf.Curtailment(), opf.CurtailmentCost()]
    cases = [
        (net, [opf.VoltageLimits(1.05), caps, storage, opf.CurtailedEnergyCost()], "linear"),
        (networks.ieee37_three_phase(), on_phases, "linear"),
        (pp.networks.case9(), [opf.Uncertainty(loads=[0]), generators, limits], "dc"),
    ]
    problems = [jcc.OptimalPowerFlow(net, parts, physics=physics) for net, parts, physics in cases]
    return [each.solve(each.forecast(error=0.01), "deterministic").ok for each in problems]


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "names.json").write_text(json.dumps(public_names(), indent=0) + "\n", "utf-8")
    observed = {}
    for name, each in stored_objects().items():
        pickled = pickle.dumps(each)
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickled, mtime=0))
        observed[name] = list(map(float, observe(name, pickle.loads(pickled))))
    (folder / "observed.json").write_text(json.dumps(observed, indent=0) + "\n", "utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
