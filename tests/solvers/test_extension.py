import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from jcc_solvers import Cone, Extension, Program, attach, solve
from tests.solvers.models import curtailment, plane


def random_extension(size, rng):
    """Dense rows, a cone, and two-entry rows that tie each output to an auxiliary variable."""
    rows = rng.random((6, size))
    ties = sparse.hstack([0.5 * sparse.eye_array(size), -sparse.eye_array(size)])
    matrix = sparse.vstack([sparse.csr_array(np.hstack([rows, rows])), ties])
    upper = np.concatenate([1.2 * rows.sum(axis=1), np.zeros(size)])
    tail = sparse.eye_array(size, 2 * size)
    cone = Cone(np.zeros(2 * size), 0.795 * np.sqrt(size), tail, 0)
    return Extension(matrix, upper, [cone], aux_lower=np.zeros(size), aux_upper=np.inf)


@pytest.mark.parametrize("size", [5, 130])
@pytest.mark.parametrize("solver", ["clarabel", "ipopt"])
def test_an_extension_equals_the_same_constraints_written_in_pyomo(size, solver):
    m, _ = curtailment(size)
    m.pairs = pyo.Constraint(range(size - 1), rule=lambda m, j: m.a[j] - m.a[j + 1] <= 0.05)
    m.disc = pyo.Constraint(expr=m.a[0] ** 2 + m.a[1] ** 2 <= 0.05)
    m.cost.expr += 0.5 * m.a[0] * m.a[1]
    outputs = [1 - m.a[j] for j in m.a]
    extension = random_extension(size, np.random.default_rng(0))
    solution = Program(m, outputs).solve(solver, extension)
    m.extra = pyo.Block()
    attach(m.extra, outputs, extension)
    written = solve(m)
    assert (solution.status, written.solver) == ("optimal", "clarabel")
    assert solution.objective == pytest.approx(written.objective, rel=1e-7)
    duals = [-written.duals[row] for row in m.extra.rows.values()]
    assert solution.row_duals == pytest.approx(duals, abs=1e-4)
    assert solution.cone_duals == pytest.approx([-written.duals[m.extra.head_link[0]]], abs=1e-4)


def test_attach_writes_integers_costs_and_trivial_rows():
    m = plane(bounds=(2.5, 9))
    m.extra = pyo.Block()
    matrix, flat = [[1, 0, -1], [0, 1, 0], [1, 0, 0]], Cone([1, 0, 0], 0, [[0, 1, 0]], 0.5)
    extension = Extension(matrix, [0, 5, np.inf], [flat], [0], [np.inf], [True], [2.0])
    attach(m.extra, [m.x, 3.0], extension)
    assert (list(m.extra.rows), list(m.extra.cones)) == ([0], [])
    assert solve(m, "appsi_highs").objective == pytest.approx(8)
    with pytest.raises(ValueError, match="block must be empty"):
        attach(m.extra, [m.x, 3.0], extension)
    m.false = pyo.Block()
    attach(m.false, [3.0], Extension([[1]], [2]))
    assert "false.rows[0]" in solve(m).message


@pytest.mark.parametrize("solver", ["daqp", "highs"])
def test_a_warm_start_changes_the_work_but_not_the_answer(solver):
    rng = np.random.default_rng(1)
    m, program = curtailment(40)
    if solver == "highs":
        m.cost.expr = sum(m.a.values())
        program.refresh()
    rows = rng.random((30, 40)) ** 4
    upper = 0.6 * rows.sum(axis=1)
    program.solve(solver, Extension(rows[:-1], upper[:-1]))
    warm = program.solve(solver, Extension(rows, upper))
    program.refresh()
    cold = program.solve(solver, Extension(rows, upper))
    assert warm.objective == pytest.approx(cold.objective, rel=1e-8)
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Extension([1, 2], [1]), "matrix must have two dimensions"),
        (lambda: Extension([[1, 2]], [1, 2]), r"upper must have one entry per row of matrix \(1\)"),
        (lambda: Extension([[1, 2, 3]], [1]), "a column for each of 2 outputs and 0 auxiliary"),
        (lambda: Extension([[1, 2, 3]], [1], aux_lower=[0]), "aux_upper must have one entry"),
        (lambda: Extension([[1, np.inf]], [1]), "matrix must be finite"),
        (lambda: Extension([[1, 2]], [np.nan]), "upper holds NaN"),
        (lambda: Extension([[1, 2]], [1], [Cone([1], 0, [[1]], 0)]), "tail must have a column"),
        (lambda: Extension([[1, 2]], [1], [Cone([1, 1], np.nan, [[1, 1]], 0)]), "head_offset"),
    ],
)
def test_a_bad_extension_is_refused(make, words):
    with pytest.raises(ValueError, match=words):
        curtailment(2)[1].solve(extension=make())
