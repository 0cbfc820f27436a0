import numpy as np
import pytest

import jcc_networks
from jcc_pyomo.opf import LinearPhysics, VoltageRegulation
from tests.opf import cases
from tests.opf.cases import PV_BUSES, forecast


def test_the_no_load_form_decides_the_dispatch():
    net = cases.ieee37()
    model = jcc_networks.linearize(net, method="no_load")
    opf = VoltageRegulation(net, buses=PV_BUSES, physics=LinearPhysics(voltage_model=model))
    opf.update(load_p_mw=0.8 * opf.loads.p_mw)
    dispatch = opf.solve(forecast(), "deterministic")
    written = dispatch.to_net()
    predicted = model.error(written) + jcc_networks.power_flow(written)
    assert dispatch.vm_pu.to_numpy() == pytest.approx(predicted[dispatch.vm_pu.index], abs=1e-9)
    assert predicted.max() == pytest.approx(1.05)
    assert dispatch.replay(forecast().mean).vm_pu.max() < 1.05 - 1e-4


def test_the_tangent_as_a_given_model_changes_nothing_on_a_feeder():
    feeder, costs = jcc_networks.ieee37_three_phase(), []
    feeder.load[[name for name in feeder.load if name.startswith("const_")]] = 0.0
    feeder.load["v_max_pu"] = 2.0
    for model in (None, jcc_networks.linearize(feeder)):
        opf = VoltageRegulation(feeder, buses=PV_BUSES, physics=LinearPhysics(voltage_model=model))
        opf.update(load_p_mw=opf.loads.p_mw * np.linspace(0.9, 1.3, len(opf.loads)))
        costs.append(opf.solve(forecast([0.19 / 3] * 24), "boole").cost)
    assert costs[1] == pytest.approx(costs[0], rel=1e-5)


@pytest.mark.parametrize(
    ("part", "words"),
    [({"buses": ["741"]}, "no row for"), ({"injections": PV_BUSES}, "needs a column")],
)
def test_a_partial_model_is_refused(part, words):
    physics = LinearPhysics(voltage_model=jcc_networks.linearize(cases.grid(), **part))
    with pytest.raises(ValueError, match=words):
        VoltageRegulation(cases.grid(), physics=physics)
