import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.sparse.csgraph import minimum_spanning_tree

from jcc_pyomo.risk import overlap
from jcc_pyomo.risk.overlap import estimate_overlap

small = arrays(bool, st.tuples(st.integers(1, 12), st.integers(0, 8)), fill=st.nothing())


def enumerated_sum(violations, k):
    subsets = itertools.combinations(range(violations.shape[1]), k)
    count = sum(int(violations[:, list(rows)].all(axis=1).sum()) for rows in subsets)
    return Fraction(count, len(violations))


def enumerated_bound(violations, k):
    return sum((-1) ** (j - 1) * enumerated_sum(violations, j) for j in range(1, 2 * k + 2))


def tree_bound(violations):
    pairs = violations.T.astype(float) @ violations
    weight = -minimum_spanning_tree(-np.triu(pairs, 1)).sum() if pairs.size else 0
    return Fraction(int(violations.sum() - weight), len(violations))


def correlated(draws, rows, limit=1.0, seed=0):
    rng = np.random.default_rng(seed)
    common = rng.standard_normal((draws, 1))
    return 0.8 * common + 0.6 * rng.standard_normal((draws, rows)) > limit


@given(small)
def test_every_order_matches_enumeration(violations):
    found = estimate_overlap(violations)
    rows = violations.shape[1]
    sums = [enumerated_sum(violations, k) for k in range(rows + 1)]
    bounds = [enumerated_bound(violations, k) for k in range(rows // 2 + 1)]

    assert [found.s(k, exact=True) for k in range(rows + 2)] == [*sums, 0]
    assert [found.b(k, exact=True) for k in range(rows // 2 + 1)] == bounds
    assert found.sums.tolist() == [float(value) for value in sums]
    assert found.bounds.tolist() == [float(value) for value in bounds]
    assert found.bound == found.union == violations.any(axis=1).mean() == found.bounds[-1]
    assert found.usable_overlap == found.overlap == float(bounds[0] - bounds[-1])
    assert found.row_risk.tolist() == violations.mean(axis=0).tolist()
    assert found.hunter_worsley == float(tree_bound(violations))


@settings(max_examples=100)
@given(small, st.integers(1, 9))
def test_bound_is_the_least_within_the_order(violations, max_order):
    allowed = [enumerated_bound(violations, k) for k in range((max_order - 1) // 2 + 1)]
    if max_order >= 2:
        allowed.append(tree_bound(violations))
    if max_order >= violations.shape[1]:
        allowed.append(violations.any(axis=1).mean())

    found = estimate_overlap(violations, max_order=max_order)

    assert found.bound == float(min(allowed))
    assert found.union <= found.bound <= found.s1
    assert found.order == min(max_order, violations.shape[1])


def test_each_order_counts_where_it_beats_the_tree():
    violations = correlated(300, 12, limit=0.8)
    violations = violations[violations.sum(axis=1) <= 8]
    bounds = [estimate_overlap(violations, max_order=k).bound for k in (2, 7, 9)]

    assert bounds == [
        float(tree_bound(violations)),
        float(enumerated_bound(violations, 3)),
        violations.any(axis=1).mean(),
    ]
    assert bounds[0] > bounds[1] > bounds[2]


def test_truncation_can_be_worse_than_boole():
    """Eight equal events of probability p have B_1 = 36 p, above S_1 = 8 p."""
    violations = np.zeros((1000, 8), dtype=bool)
    violations[:10] = True

    found = estimate_overlap(violations, max_order=3)

    assert (found.s1, found.b(1), found.overlap) == (0.08, 0.36, 0.07)
    assert found.bound == found.hunter_worsley == 0.01


@given(small, st.data())
def test_single_intersections(violations, data):
    columns = range(violations.shape[1])
    rows = [row for row in columns if data.draw(st.booleans())]
    expected = violations[:, rows].all(axis=1).mean()
    assert estimate_overlap(violations).intersection(rows) == expected


@pytest.mark.parametrize("rows", [255, 256])
@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, np.flipud])
def test_counts_do_not_wrap_in_any_layout(rows, layout):
    violations = layout(np.tri(rows + 1, rows, -1, dtype=bool))
    assert estimate_overlap(violations).histogram.tolist() == [1] * (rows + 1)


def test_tree_over_many_words_of_draws():
    violations = correlated(1001, 70)
    assert estimate_overlap(violations).hunter_worsley == float(tree_bound(violations))


def test_thousands_of_rows_stay_exact():
    violations = np.zeros((10, 2001), dtype=bool)
    violations[0] = True
    violations[1, :5] = True

    found = estimate_overlap(violations, max_order=1999)

    assert found.s(1000, exact=True) == Fraction(math.comb(2001, 1000), 10)
    assert found.s(1000) == found.sums[1000] == found.bounds[500] == math.inf
    assert found.bounds[-1] == found.bound == found.union == 0.2


def test_any_time_limit_gives_a_valid_bound(monkeypatch):
    violations = correlated(400, 12)
    ticks = itertools.count()
    monkeypatch.setattr(overlap.time, "perf_counter", lambda: next(ticks))

    found = [estimate_overlap(violations, max_order=9, time_limit=limit) for limit in range(20)]

    bounds = [each.bound for each in found]
    assert bounds == sorted(bounds, reverse=True)
    assert len(set(bounds)) > 10
    assert bounds[0] == found[0].s1
    assert bounds[-1] == estimate_overlap(violations, max_order=9).bound >= found[0].union
    assert sorted({each.order for each in found}) == [1, 2, 4, 6, 8, 9]


def test_no_time_is_boole():
    found = estimate_overlap(correlated(100, 4), time_limit=0)
    assert (found.bound, found.usable_overlap, found.order) == (found.s1, 0, 1)
    assert found.overlap > 0


def test_independent_rows_match_the_closed_form():
    violations = np.random.default_rng(1).random((20_000, 6)) < 0.2
    found = estimate_overlap(violations)

    extra = np.maximum(violations.sum(axis=1) - 1, 0)
    assert found.standard_error == pytest.approx(extra.std() / math.sqrt(20_000))
    assert found.overlap == pytest.approx(1.2 - (1 - 0.8**6), abs=4 * found.standard_error)


def test_the_caller_may_reuse_its_array():
    violations = np.ones((4, 3), dtype=bool)
    found = estimate_overlap(violations)
    violations[:] = False
    assert found.intersection([0, 2]) == found.hunter_worsley == 1


@pytest.mark.parametrize(
    ("violations", "options", "error", "message"),
    [
        ([[0.1, 0.0]], {}, TypeError, "must be boolean, got float64"),
        ([True, False], {}, ValueError, r"shape \(draws, rows\)"),
        (np.zeros((0, 2), dtype=bool), {}, ValueError, "at least one draw"),
        ([[True]], {"max_order": 0}, ValueError, "max_order .* at least 1, got 0"),
        ([[True]], {"max_order": 2.5}, ValueError, "max_order must be a whole number"),
        ([[True]], {"time_limit": math.nan}, ValueError, "time_limit .* got nan"),
    ],
)
def test_bad_input_is_named(violations, options, error, message):
    with pytest.raises(error, match=message):
        estimate_overlap(violations, **options)


@pytest.mark.parametrize("rows", [[2], [-1], [True, False]])
def test_intersection_takes_positions_only(rows):
    with pytest.raises(ValueError, match="rows must be"):
        estimate_overlap([[True, True]]).intersection(rows)
