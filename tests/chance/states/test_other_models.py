"""Models that others wrote, or that use no part of the networks package, with only additions."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import jcc_pyomo as jcc
import jcc_solvers
from benchmarks import own_ac


@pytest.mark.parametrize(("name", "cost"), [("distflow", 0.0827), ("rectangular-14", 2178.15)])
def test_an_ac_model_fails_just_where_pandapower_does(name, cost):
    """The costs are those of the built-in problems."""
    distribution, build, _, replay = own_ac.problem(name)
    result = jcc.solve(m := build())
    assert result.status == "optimal" and result.objective == pytest.approx(cost, rel=0.01)
    assert 0.85 * 0.05 <= result.risk["limits"].estimate <= 0.05

    errors = distribution.sample(16, np.random.default_rng(1)) - distribution.mean
    draws = distribution.mean + 4 * errors
    assert own_ac.disagreements(m, draws, replay(m, draws)) == 0


def test_an_idaes_reactor_is_sized_for_a_random_feed_temperature():
    pytest.importorskip("idaes")
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.examples import saponification_reactions, saponification_thermo
    from idaes.models.unit_models import CSTR

    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.liquid = saponification_thermo.SaponificationParameterBlock()
    m.fs.reactions = saponification_reactions.SaponificationReactionParameterBlock(
        property_package=m.fs.liquid
    )
    m.fs.tank = tank = CSTR(
        property_package=m.fs.liquid, reaction_package=m.fs.reactions, has_heat_of_reaction=True
    )
    feed = {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 0, "Ethanol": 0}
    for species, concentration in feed.items():
        tank.inlet.conc_mol_comp[0, species].fix(concentration)
    tank.inlet.flow_vol.fix(1e-3)
    tank.inlet.pressure.fix(101325)
    tank.volume.setlb(1e-4)
    ester, temperature = tank.outlet.conc_mol_comp[0, "EthylAcetate"], tank.inlet.temperature[0]

    m.weather = jcc.RandomVector(jcc.Gaussian([303.15], [[3**2]]))
    m.feed = pyo.Constraint(expr=temperature == m.weather[0])
    states = [each for each in tank.component_data_objects(pyo.Var) if each is not tank.volume[0]]
    m.plant = jcc.StateEquations([tank, m.feed], states)
    m.converts = jcc.JointChanceConstraint(expr=ester <= 20, epsilon=0.05)
    m.size = pyo.Objective(expr=tank.volume[0])
    assert jcc.solve(m).status == "optimal"
    volume = tank.volume[0].value

    # Conversion rises with the temperature, so the best tank just does at its 5% quantile.
    for added in (m.feed, m.plant, m.converts):
        added.deactivate()
    temperature.fix(stats.norm.ppf(0.05, 303.15, 3))
    ester.setub(20)
    assert 0.999 <= volume / jcc_solvers.solve(m).objective <= 1.01
