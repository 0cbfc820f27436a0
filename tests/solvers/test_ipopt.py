import os

import numpy as np
import pyomo.environ as pyo
import pytest

from jcc_solvers import Cone, Extension, Ipopt, Program, SolverError, largest_violation, solve
from jcc_solvers.backends import ipopt_casadi
from tests.solvers.models import curtailment, plane, pounce

IN_PROCESS = Ipopt(executable=False)


@pytest.mark.skipif(os.name == "nt", reason="the stand-in executables are shell scripts")
def test_discovery_order(tmp_path, monkeypatch):
    folders = ["given", "data/bin", "home/.idaes/bin", "local/idaes/bin", "path"]
    paths = [tmp_path / folder / "ipopt" for folder in folders]
    for path in paths:
        path.parent.mkdir(parents=True)
        path.write_text("#!/bin/sh\necho 'Ipopt 3.13.2 (x86_64), ASL(20190605)'\n")
        path.chmod(0o755)
    places = {"IDAES_DATA": "data", "HOME": "home", "LOCALAPPDATA": "local", "PATH": "path"}
    for variable, folder in places.items():
        monkeypatch.setenv(variable, str(tmp_path / folder))
    assert Ipopt(executable=paths[0]).version() == f"3.13.2 at {paths[0]}"
    assert Ipopt(executable=False).path is None
    for path in paths[1:]:
        assert Ipopt().path == str(path)
        path.chmod(0o644)
    assert Ipopt().version().startswith("in CasADi")


def test_a_wrong_path_is_refused_and_not_replaced(tmp_path):
    with pytest.raises(SolverError, match="executable must be a program that can be run"):
        solve(plane(), Ipopt(executable=tmp_path / "ipopt"))


@pytest.mark.skipif(os.name == "nt", reason="the stand-in executable is a shell script")
def test_an_executable_that_crashes_is_an_error_status(tmp_path, capfd):
    path = tmp_path / "ipopt"
    path.write_text("#!/bin/sh\necho 'Ipopt 3.13.2: liblapack.so.3 not found'\nexit 127\n")
    path.chmod(0o755)
    m = plane(bounds=(1, 2))
    m.cost = pyo.Objective(expr=pyo.exp(m.x))
    solution = solve(m, Ipopt(executable=path))
    assert solution.status == "error"
    assert "liblapack.so.3 not found" in solution.message
    assert capfd.readouterr() == ("", "")


def feeder(buses):
    """AC power flow in polar form on a binary tree, with a curtailable generator at each bus."""
    m = pyo.ConcreteModel()
    m.v = pyo.Var(range(buses), bounds=(0.8, 1.3), initialize=1.0)
    m.angle = pyo.Var(range(buses), initialize=0.0)
    m.v[0].fix(1.03)
    m.angle[0].fix()
    m.a = pyo.Var(range(1, buses), bounds=(0, 1))
    m.sun = pyo.Param(initialize=8.0 / buses, mutable=True)
    g, b = 40.0, -30.0

    def outflow(i, g, b):
        ends = [j for j in ((i - 1) // 2, 2 * i + 1, 2 * i + 2) if j < buses]
        turns = [(j, m.angle[i] - m.angle[j]) for j in ends]
        return sum(
            g * m.v[i] ** 2 - m.v[i] * m.v[j] * (g * pyo.cos(turn) + b * pyo.sin(turn))
            for j, turn in turns
        )

    m.p = pyo.Constraint(
        range(1, buses), rule=lambda m, i: outflow(i, g, b) == m.sun * (1 - m.a[i])
    )
    m.q = pyo.Constraint(range(1, buses), rule=lambda m, i: outflow(i, -b, g) == 0)
    m.cost = pyo.Objective(expr=0.1 * sum(a**2 for a in m.a.values()))
    return m


def state(m):
    return list(m.component_map()), [v.value for v in m.component_data_objects(pyo.Var)]


def test_ac_power_flow_agrees_between_the_two_routes_and_leaves_the_model_alone():
    m = feeder(300)
    program = Program(m, [v**2 for v in m.v.values()])
    limits = Extension(np.eye(300), np.full(300, 1.05**2))
    before = state(m)
    inside, outside = (program.solve(s, limits) for s in (IN_PROCESS, Ipopt(executable=pounce())))
    assert state(m) == before
    assert (inside.status, outside.status) == ("optimal", "optimal")
    assert inside.objective == pytest.approx(outside.objective, rel=1e-7)
    assert inside.duals[m.p[7]] == pytest.approx(outside.duals[m.p[7]], rel=1e-4)
    program.load(inside)
    assert largest_violation(m).amount < 1e-8
    assert max(v.value for v in m.v.values()) == pytest.approx(1.05, abs=1e-8)


def test_new_numbers_and_rows_reuse_the_derivatives_and_the_solver(monkeypatch):
    built = []
    for name in ("_model", "_solver"):
        original = getattr(ipopt_casadi, name)
        monkeypatch.setattr(
            ipopt_casadi, name, lambda *given, f=original: built.append(f.__name__) or f(*given)
        )
    m = feeder(7)
    program = Program(m, m.v.values())
    mixes = np.random.default_rng(0).dirichlet(np.ones(7), size=12)
    for rows, sun, slack in [(2, 1.0, 1.03), (5, 1.2, 1.03), (8, 1.1, 1.04), (12, 1.3, 1.02)]:
        m.sun, m.v[0] = sun, slack
        program.refresh()
        program.load(program.solve(IN_PROCESS, Extension(mixes[:rows], 1.05)))
        assert largest_violation(m).amount < 1e-8
        assert (mixes[:rows] @ [v.value for v in m.v.values()]).max() == pytest.approx(1.05)
    assert built == ["_model", "_solver", "_solver"]


@pytest.mark.parametrize("start", [-2.0, 2.0])
def test_it_starts_from_the_models_values(start):
    m = plane(initialize=start)
    m.cost = pyo.Objective(expr=(m.x**2 - 1) ** 2)
    solve(m, IN_PROCESS)
    assert m.x.value == pytest.approx(np.sign(start))


def test_an_optimum_at_the_apex_of_a_cone():
    m = plane()
    m.top = pyo.Var()
    m.cost = pyo.Objective(expr=pyo.exp(m.top) + 0.1 * m.x)
    cone = Cone([0, 0, 1], 0, np.eye(3)[:2], [-1, -2])
    program = Program(m, [m.x, m.y, m.top])
    solution = program.solve(IN_PROCESS, Extension(np.zeros((0, 3)), [], [cone]))
    assert solution.outputs == pytest.approx([1, 2, 0], abs=1e-7)


@pytest.mark.parametrize(("room", "status"), [(0.0, "optimal"), (-0.01, "infeasible")])
def test_a_cone_with_no_interior_or_no_point(room, status):
    rows = np.random.default_rng(0).random((3, 6)) + 0.5
    cones = [Cone(-row, room, 0.25 * np.diag(row), 0) for row in rows]
    solution = curtailment(6)[1].solve(IN_PROCESS, Extension(np.zeros((0, 6)), [], cones))
    assert solution.status == status
