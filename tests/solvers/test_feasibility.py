import math

import pyomo.environ as pyo
import pytest

from jcc_solvers import largest_violation
from tests.solvers.models import plane


@pytest.mark.parametrize(
    ("x", "y", "amount", "name"),
    [
        (1.0, 1, 0.0, None),
        (3.0, 2, 1.0, "inner.band"),
        (1.0, -1.0, 1.0, "y"),
        (1.0, 1.25, 0.25, "y"),
        (None, 1, math.inf, "x"),
        (math.nan, 1, math.inf, "x"),
        (-1.0, 1, math.inf, "root"),
    ],
)
def test_largest_violation(x, y, amount, name, capfd):
    m = plane()
    m.y.domain = pyo.NonNegativeIntegers
    m.unused = pyo.Var(bounds=(0, 1))
    m.inner = pyo.Block()
    m.inner.band = pyo.Constraint(expr=(0, m.x + m.y, 4))
    m.root = pyo.Constraint(expr=pyo.sqrt(m.x) <= 2)
    m.off = pyo.Constraint(expr=m.x >= 100)
    m.off.deactivate()
    m.x.set_value(x, skip_validation=True)
    m.y.set_value(y, skip_validation=True)
    assert largest_violation(m) == (amount, name)
    assert capfd.readouterr() == ("", "")
