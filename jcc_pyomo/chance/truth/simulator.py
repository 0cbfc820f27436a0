"""A user's simulator during one solve: its answers are checked, and its slopes are learned."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from jcc_pyomo import deadline
from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.distributions import Discrete, Law
from jcc_pyomo.chance.matrices import dense
from jcc_pyomo.chance.single_solve import Solved
from jcc_pyomo.chance.truth.base import BaseTruth
from jcc_pyomo.chance.truth.linearization import Linearization
from jcc_pyomo.chance.truth.protocol import Simulator, Truth

#: The most draws in one call of a user's function: what one exception can waste.
_BATCH = 500
#: The share of the time left that one call may take, and of a cap that one batch or round may.
_SHARE = 0.02
#: A simulator that raises for so many draws, and answers none, is broken.
_HOPELESS = 50
#: The draws that show a simulator's units and whether it repeats itself, and those that each
#: row's slopes are averaged over.
_PROBES, _ANCHORS = 32, 8
#: The draws, times epsilon, that test whether it repeats itself on points.
_REPEATS = 15
#: Slopes are learned for at most so many variables, as each takes a call in every round.
_MOST_SLOPES = 200
#: A truth whose correlation with a row is below minus this has the wrong sign.
_OPPOSED = 0.9
#: A relative change of the slopes that is worth another solve. The cost is flat near them.
_NEW_SLOPES = 0.05


class CheckedSimulator:
    """A user's truth, whose answers are checked and whose exceptions become NaN.

    Attributes
    ----------
    max_calls : float
    note : str
        A sentence on the first exception, if there was one.
    """

    def __init__(
        self, given: object, keys: Sequence[Hashable], vectors: Mapping[str, slice] | None = None
    ) -> None:
        self.truth: Any = given if isinstance(given, Truth) else Simulator(given)  # type: ignore[arg-type]
        self.keys, self._vectors = list(keys), vectors or {}
        self.max_calls: float = getattr(self.truth, "max_calls", None) or math.inf
        self._batch = int(min(_BATCH, max(_SHARE * self.max_calls, 1)))
        self.max_calls -= self._batch  # one batch may be simulated twice
        self._answered, self._raised, self._seconds, self.note = 0, 0, 0.0, ""

    def excess(self, decision: object, draws: np.ndarray) -> np.ndarray:
        """After the first exception, draws go one at a time, so that only the faulty ones fail."""
        n, first = len(draws), 0
        found = np.empty((n, len(self.keys)))
        while first < n:
            deadline.check()
            part, started = slice(first, min(first + self._next_batch(), n)), time.perf_counter()
            try:
                answer = self.truth.excess(decision, self._as_given(draws[part].copy()))
                self._answered += part.stop - first
                self._seconds += time.perf_counter() - started
            except Exception as error:
                self._raised += 1
                if not self._answered and self._raised >= min(_HOPELESS, self.max_calls):
                    error.add_note(f"The simulator raised for all of its first {first + 1} draws.")
                    raise
                self.note = self.note or f"The simulator raised {error!r}."
                if self._batch > 1:
                    self._batch = 1
                    continue
                answer = np.full((1, len(self.keys)), np.nan)
            found[part], first = self._checked(answer, part.stop - first), part.stop
        return found

    def _next_batch(self) -> int:
        """As many draws as take a small part of the time left. The first one shows how many."""
        if math.isinf(left := deadline.seconds_left()):
            return self._batch
        fitting = _SHARE * left * self._answered / max(self._seconds, 1e-9)
        return int(min(max(fitting, 1), self._batch))

    def repeats(self, decision: object, law: Law, epsilon: float) -> bool:
        """Whether it gives the same answers twice. Its calls come off `max_calls`.

        An exact guarantee rests on that, so for a `Discrete` it is asked often enough to show
        noise that strikes at a fraction of epsilon.
        """
        wanted = _REPEATS / epsilon if isinstance(law, Discrete) else _PROBES
        draws = law.sample(int(min(wanted, _SHARE * self.max_calls + 2)), np.random.default_rng(0))
        first, second = (self.excess(decision, draws) for _ in range(2))
        self.max_calls -= 2 * len(draws)
        noise = 1e-9 * np.nanmax(np.abs(first), initial=0)
        return np.allclose(first, second, rtol=0, atol=noise, equal_nan=True)

    def _as_given(self, draws: np.ndarray) -> np.ndarray | dict[str, np.ndarray]:
        if len(self._vectors) < 2:
            return draws
        return {name: draws[:, columns] for name, columns in self._vectors.items()}

    def _checked(self, answer: Any, n: int) -> np.ndarray:
        rows, columns = len(self.keys), list(getattr(answer, "columns", ()))
        if len(columns) == rows and set(columns) == set(self.keys):
            place = {key: number for number, key in enumerate(columns)}
            answer = answer.iloc[:, [place[key] for key in self.keys]]
        if columns and all(dtype.kind in "fiu" for dtype in answer.dtypes):
            answer = answer.astype(float)  # pandas' NA becomes NaN
        array = np.asarray(answer)
        if array.dtype.kind not in "fiu":
            raise TypeError(
                "The truth must return numbers: each row's value less its limit, got "
                f"{array.dtype}. True or False would not say how far a row is from its limit."
            )
        if array.shape != (n, rows) and not (rows == 1 and array.shape == (n,)):
            raise ValueError(
                f"The truth must return shape ({n}, {rows}), a line for each draw and a "
                f"column for each row, got {array.shape}."
            )
        return array.reshape(n, rows)


class _Decisions(Linearization):
    """The variables as coordinates, for move limits. `SimulatedTruth` takes the slopes itself."""

    def __init__(self, variables: Sequence[VarData]) -> None:
        self._variables = variables
        self.point = np.array([variable.value or 0.0 for variable in variables], dtype=float)

    def expressions(self) -> Sequence[VarData]:
        return self._variables

    def move_to(self, point: np.ndarray) -> bool:
        self.point = point
        return True


class SimulatedTruth(BaseTruth):
    """The ``truth=`` of one joint constraint.

    Each row's excess is brought to the row's own unit, by the ratio of their standard deviations.
    Its slopes in the decision are finite differences at the draws where the row fails, and the
    row gets a linear term that makes up the difference from its own.
    """

    def __init__(
        self, model: BlockData, name: str, simulator: CheckedSimulator, variables: list[VarData]
    ) -> None:
        self._model, self._simulator, self.names = model, simulator, (name,)
        self._probes = int(min(_PROBES, _SHARE * simulator.max_calls + 2))
        self.max_calls = simulator.max_calls - self._probes
        self._solved: Solved | None = None
        self._unit: np.ndarray | None = None
        self._added: np.ndarray | None = None
        # One variable has no direction to get wrong, and a truth that relinearises has its own.
        self._relinearize = getattr(simulator.truth, "relinearize", None)
        self._needs_slopes = len(variables) > 1 and self._relinearize is None
        calls_a_round = _ANCHORS * len(simulator.keys) * (len(variables) + 1)
        affordable = len(variables) <= _MOST_SLOPES and calls_a_round <= _SHARE * self.max_calls
        if affordable and self._relinearize is None:
            self.sloped = variables
            moving = [each for each in variables if self._needs_slopes and not each.is_integer()]
            self.linearization = _Decisions(moving)

    @property
    def caveat(self) -> str:  # type: ignore[override]
        if self.learns_slopes or not self._needs_slopes:
            return ""
        cause = "that takes too many calls" if self.repeatable else "it does not repeat itself"
        return f"The simulator's slopes in the decision were not learned, as {cause}."

    @property
    def note(self) -> str:  # type: ignore[override]
        return self._simulator.note

    def revise(self, solved: Solved) -> bool:
        if solved.found:
            self._solved = solved
            if self._unit is None:
                self._probe(solved.rows(self.names[0]))
        return self._relinearize is not None and bool(self._relinearize(self._model, solved.result))

    def _probe(self, rows: Rows) -> None:
        self.repeatable = self._simulator.repeats(self._model, rows.law, rows.epsilon)
        self.max_calls = self._simulator.max_calls - self._probes
        self.learns_slopes = self.repeatable and bool(self.sloped)
        self._unit = np.ones(len(rows))
        draws = rows.law.sample(self._probes, np.random.default_rng(0))
        true, modelled = (np.ma.masked_invalid(e(draws)) for e in (self.excess, self._modelled))
        is_random = modelled.std(axis=0) > 1e-9 * np.abs(rows.limit)
        covariance = (true.anom(axis=0) * modelled.anom(axis=0)).mean(axis=0)
        opposed = is_random & (covariance < -_OPPOSED * true.std(axis=0) * modelled.std(axis=0))
        if len(draws) == _PROBES and np.ma.filled(opposed, False).any():
            warnings.warn(
                f"The truth of {rows.name} falls where a row rises. It must return each row's "
                "value less its limit, so that above 0 is a violation: check its sign.",
                stacklevel=2,
            )
        if self.learns_slopes:  # otherwise another unit would change them
            ratio = np.ma.filled(true.std(axis=0) / modelled.std(axis=0), 1.0)
            self._unit = np.where((ratio > 0) & is_random, ratio, 1.0)

    def excess(self, draws: np.ndarray) -> np.ndarray:
        assert self._solved is not None
        key = self._solved.rows(self.names[0]).key_of_row
        truth = self._simulator.excess(self._model, draws)[:, key] / self._unit
        # A two-sided row has one answer, which goes to the side that is nearer in the model.
        if len(lower := np.flatnonzero(key[:-1] == key[1:])):
            modelled = self._modelled(draws)
            far = np.zeros(truth.shape, dtype=bool)
            far[:, lower] = modelled[:, lower + 1] > modelled[:, lower]
            far[:, lower + 1] = ~far[:, lower]
            truth = np.where(far, np.minimum(np.minimum(modelled, truth), 0), truth)
        return truth

    def _modelled(self, draws: np.ndarray) -> np.ndarray:
        assert self._solved is not None
        rows, w = self._solved.rows(self.names[0]), self._solved.compiled.program.start_outputs()
        first = sum(
            each.width for each in self._solved.constraints[: self._solved.number(rows.name)]
        )
        return rows.excess(w[first : first + rows.width], draws)

    def fails_at(self, draws: np.ndarray, rows: np.ndarray) -> bool:
        assert self._solved is not None and self.linearization is not None
        own = {row: np.flatnonzero(rows == row) for row in np.unique(rows).tolist()}
        own = {row: each[:: math.ceil(len(each) / _ANCHORS)] for row, each in own.items()}
        chosen = np.concatenate(list(own.values()))
        scale = self.linearization.scale(np.array([each.value for each in self.sloped]))
        true, modelled = self._differences(draws[chosen], rows[chosen], scale)
        missing = np.zeros((len(self._solved.rows(self.names[0])), len(self.sloped)))
        whole = np.zeros_like(missing)
        for row in own:
            # A truth that moves in steps shows no slope in most draws, and a jump in a few.
            moves = np.mean(true[rows[chosen] == row] != 0, axis=0) > 1 / 2
            whole[row] = true[rows[chosen] == row].mean(axis=0) * moves
            missing[row] = (whole[row] - modelled[rows[chosen] == row].mean(axis=0)) * moves.any()
        self._added = missing + (0 if self._added is None else self._added)
        change, size = (np.linalg.norm(each * scale, axis=1) for each in (missing, whole))
        return bool(np.any(change > _NEW_SLOPES * size))

    def _differences(self, draws: np.ndarray, rows: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The slopes of a row in each draw, in truth and in the model: (2, draws, variables)."""

        def excess() -> np.ndarray:
            both = self.excess(draws), self._modelled(draws)
            return np.array([each[np.arange(len(rows)), rows] for each in both])

        here, slopes = excess(), []
        for variable, size in zip(self.sloped, scale, strict=True):
            value, step = variable.value, 1 if variable.is_integer() else size / 1000
            step *= -1 if variable.ub is not None and value + step > variable.ub else 1
            variable.set_value(value + step, skip_validation=True)
            slopes.append((excess() - here) / step)
            variable.set_value(value, skip_validation=True)
        self.spare_calls += len(draws) * (len(slopes) + 1)
        return np.nan_to_num(np.stack(slopes, axis=2), posinf=0, neginf=0)

    def restated(self, rows: Rows) -> Rows:
        if self._added is None:
            return rows
        fixed = dense(rows.coefficients.fixed).copy()
        fixed[:, -len(self.sloped) :] += self._added
        return rows.with_fixed(fixed)
