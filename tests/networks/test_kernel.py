"""The compiled power flow: its lanes, its cache, and when it is compiled."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from jcc_networks import Grid, InverterControl, ieee37, kernel, set_inverter_control
from jcc_networks.kernel.inverter_curves import outputs
from jcc_networks.kernel.iteration import converge
from jcc_networks.kernel.lanes import LANES
from jcc_networks.kernel.matrices import copy_columns, inverse_between, magnitudes
from jcc_networks.load_flow.factorization import Factorization


def controlled_net():
    """Meshed, with a tap changer, a limited generator and volt-var all at once."""
    net = pn.create_cigre_network_mv(with_der="pv_wind")
    net.switch["closed"], net.load["scaling"] = True, 0.5
    taps = {"side": "hv", "neutral": 0.0, "min": -8.0, "max": 8.0, "pos": 0.0, "step_percent": 1.0}
    net.trafo = net.trafo.assign(
        tap_changer_type="Ratio", **{f"tap_{name}": value for name, value in taps.items()}
    )
    pp.control.DiscreteTapControl(net, 0, 1.015, 1.03)
    pp.create_gen(net, 14, 0.5, vm_pu=1.02, min_q_mvar=-0.6, max_q_mvar=0.6)
    net.sgen["sn_mva"] = 2.0
    set_inverter_control(net, InverterControl.standard("ieee1547", volt_watt=True))
    return net


@pytest.fixture(scope="module", params=[ieee37, controlled_net])
def grid(request):
    return Grid(request.param(), enforce_q_lims=True)


@pytest.mark.parametrize("count", [1, LANES - 1, LANES, 2 * LANES + 1])
def test_each_lane_holds_the_solution_of_its_own_draw(grid, count):
    rng, pv = np.random.default_rng(count), grid.locate("sgen")
    p_mw = grid.sgens.sn_mva.to_numpy() * rng.uniform(0, 1, (count, 1))
    scaling, watched = rng.uniform(0.97, 1.03, count), [grid.voltages(), grid.substation()]
    found = grid.solve_draws(watched, pv, p_mw, source_scaling=scaling)
    assert found.converged.all()
    for draw in {0, count // 2, count - 1}:
        alone = grid.at(pv, p_mw[draw], source_scaling=scaling[draw])
        assert_allclose(found.values[draw, :-1], alone.value(watched[0]), atol=1e-6)
        assert_allclose(found.values[draw, -1], alone.value(watched[1]), atol=1e-3)
        assert_allclose(found.positions[draw], alone.positions)
        assert_allclose(found.q_mvar[draw], alone.delivered_q_mvar[pv], atol=1e-4)


def test_a_draw_without_a_solution_spoils_no_other_lane(grid):
    loads = grid.locate("load")
    p_mw = grid.p_mw[loads] * np.linspace(0.5, 1.5, LANES + 3)[:, None]
    expected, _ = grid.flows(grid.voltages(), loads, p_mw)
    p_mw[[0, LANES + 2]], expected[[0, LANES + 2]] = 1e6, np.nan
    values, converged = grid.flows(grid.voltages(), loads, p_mw)
    assert_allclose(values, expected, atol=1e-6)
    assert converged.sum() == LANES + 1


def test_a_quantity_of_another_network_never_reaches_the_compiled_code(grid):
    with pytest.raises(ValueError, match="must come from this grid"):
        grid.flows(Grid(pn.case118()).voltages(), [0], [[0.0]])


def test_a_batch_may_have_no_draws_or_no_devices(grid):
    voltages = grid.voltages()
    assert grid.flows(voltages, [0], np.zeros((0, 1)))[0].shape == (0, len(voltages))
    values, _ = grid.flows(voltages, [], np.zeros((2, 0)))
    assert_allclose(values, [grid.value(voltages)] * 2, atol=1e-6)


@pytest.mark.parametrize(("rows", "columns"), [(3, 40), (40, 17), (0, 2), (2, 0)])
def test_the_substitution_gives_the_dense_solution(rows, columns):
    rng = np.random.default_rng(0)
    matrix = (
        sparse.random_array((60, 60), density=0.05, rng=rng) + sparse.eye_array(60).tocsr()[::-1]
    )
    left, right = rng.normal(size=(rows, 60)), rng.normal(size=(60, columns))
    found = Factorization(matrix.tocsc()).between(sparse.csr_array(left), sparse.csc_array(right))
    assert_allclose(found, left @ np.linalg.solve(matrix.toarray(), right), atol=1e-9)


def test_nothing_is_left_to_compile_once_a_grid_is_built(grid):
    pv, watched = grid.locate("sgen"), [grid.voltages(), grid.loadings(), grid.losses()]
    p_mw = np.linspace(0, 0.2, LANES * len(pv)).reshape(LANES, -1)
    for given in (p_mw, np.asfortranarray(p_mw), np.broadcast_to(p_mw[0], p_mw.shape), p_mw[:1]):
        grid.flows(watched, pv, given, given)
    grid.at(pv, 0.1, source_scaling=1.01).sensitivity(watched, pv, "q")
    assert len(converge.__wrapped__.signatures) <= 2  # with controls, and without
    for function in (outputs, copy_columns, inverse_between, magnitudes):
        assert len(function.__wrapped__.signatures) <= 1


_MAGNITUDE = """
import numpy as np, scipy.sparse
from jcc_networks.kernel.matrices import Sparse, magnitudes
result = np.empty((1, {lanes}))
magnitudes(Sparse.of(scipy.sparse.csr_array([[3], [4]])), np.ones_like(result), result)
print(result.mean(), sum(magnitudes.__wrapped__.stats.cache_hits.values()))
"""


@pytest.mark.parametrize(("writable", "hits"), [(True, [0, 1, 0]), (False, [0])])
def test_the_cache_is_used_if_it_can_be_written_and_is_not_stale(tmp_path, writable, hits):
    """On a copy of the kernel alone, and compiled for a CPU with no special instructions."""
    copy = tmp_path / "jcc_networks" / "kernel"
    shutil.copytree(Path(kernel.__file__).parent, copy, ignore=shutil.ignore_patterns("__*__"))
    (copy.parent / "__init__.py").touch()
    home = copy / "__pycache__"
    if not writable:
        home.touch()  # a file in the way stops root too, which permissions would not
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(home))
    environment = os.environ | folders | {"NUMBA_CPU_NAME": "generic"}
    for run, expected in enumerate(hits):
        if run == 2:  # a file that the function only calls into
            (copy / "lanes.py").write_text((copy / "lanes.py").read_text() + "\n")
        command = [sys.executable, "-c", _MAGNITUDE.format(lanes=LANES)]
        printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
        assert printed.split() == ["5.0", str(expected)]
