"""Parts of the user's own."""

from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pyomo.environ as pyo
import pytest

import jcc_networks
from jcc_pyomo.chance import Gaussian, combine
from jcc_pyomo.opf import (
    Curtailment,
    CurtailmentCost,
    OptimalPowerFlow,
    Row,
    Uncertainty,
    VoltageLimits,
)
from tests.opf import cases

BASE = [VoltageLimits(buses=["741"]), Curtailment(), CurtailmentCost()]


@dataclass
class Own:
    build: object
    name: str = "own"


def tank(block, builder):
    """A heater that follows the sun at one plant, into a tank with a random draw-off."""
    block.plan, block.follow = pyo.Var(bounds=(0, 0.3)), pyo.Var(bounds=(0, 1))
    sun = builder.random("sgen", "PV 741")
    power = block.plan + block.follow * (sun - builder.at_mean(sun))
    builder.drive("load", "heater", p_mw=power)
    builder.limit("tank", power - builder.random("extra", "draw_off"), upper=0.1)
    builder.report("heater_mw", power)
    builder.add_cost(0, 0.01 * block.follow**2)


@pytest.mark.parametrize("physics", ["linear", "ac"])
def test_a_device_with_a_random_limit_of_its_own(physics):
    net = cases.ieee37()
    pp.create_load(net, cases.bus(net, "741"), p_mw=0, name="heater")
    parts = [*BASE, Uncertainty(extra=["draw_off"]), Own(tank)]
    opf = OptimalPowerFlow(net, parts, epsilon=0.05, physics=physics)
    law = combine([cases.forecast(), Gaussian([0.05], [[1e-4]])])
    dispatch = opf.solve(law)
    assert Row("upper", "tank") in dispatch.binding["limits"]

    draws, block = cases.draws_of(law, 30_000), opf.model.own
    heater = block.plan.value + block.follow.value * (draws[:, 7] - 0.19)
    grid = jcc_networks.Grid(net)
    p = np.column_stack([draws[:, :8] * (1 - dispatch.curtailment.to_numpy()), heater])
    devices = np.concatenate([grid.locate("sgen"), grid.locate("load", "heater")])
    v = grid.flows(grid.voltages("741"), devices, p)[0][:, 0]
    risk = ((v > 1.05) | (heater - draws[:, 8] > 0.1)).mean()
    assert 0.035 < risk < 0.05 + cases.error(0.05, 30_000) / 2
    assert dispatch.validate(draws)["limits"].estimate == pytest.approx(risk, abs=1e-4)
    assert dispatch.replay(draws[0]).values["heater_mw"].item() == pytest.approx(heater[0])
    assert dispatch.to_net().load.p_mw.iloc[-1] == pytest.approx(block.plan.value)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda _, b: b.drive("load", "nothing", p_mw=0), "nothing"),
        (lambda _, b: b.drive("gen", 0, p_mw=0), "table must be one of"),
        (lambda _, b: b.drive("load", 0, p_mw=[0, 0]), "one value for each of the 1 steps"),
        (lambda _, b: b.drive("load", 0, p_mw=b.random("sgen", 0) ** 2), "not affine"),
        (lambda _, b: b.random("load", 0), "not uncertain"),
        (lambda _, b: b.limit("tank", 0), "lower, upper or both"),
        (lambda _, b: b.add_cost(1, 0), "step must be in"),
    ],
)
def test_mistakes_are_named(build, words):
    with pytest.raises(ValueError, match=words):
        OptimalPowerFlow(cases.grid(), [*BASE, Own(build)])
