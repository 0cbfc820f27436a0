"""What power flows alone can find where the tangents fail.

A tangent holds the taps still. Behind a regulator it may stop short, or find no solution at all.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from pyomo.core.base.var import VarData

from jcc_pyomo import deadline
from jcc_pyomo.chance import Discrete, Empirical, Result
from jcc_pyomo.chance.distributions import Law
from jcc_pyomo.chance.engine.restoring import restored_on_error
from jcc_pyomo.chance.truth.replay import Draws, Tally, binomial_lower
from jcc_pyomo.chance.truth.safe_point import BOLD_RISK
from jcc_pyomo.opf.model import inputs, streams
from jcc_pyomo.opf.model.formulation import Formulation
from jcc_pyomo.opf.model.policy import Policy
from jcc_pyomo.opf.results import monte_carlo
from jcc_pyomo.opf.results.dispatch import Dispatch

#: The draws hold this many violations at a risk of epsilon, unless that takes more than the most.
_VIOLATIONS, _MOST_DRAWS = 100, 20_000
_BISECTIONS = 7
#: A point is worth a certificate if it is larger than the result by this share.
_WORTHWHILE = 0.02


class Fallback:
    """Searches the parts' `Ways`, with the same draws at every point."""

    def __init__(self, formulation: Formulation, law: Law, seed: int) -> None:
        self._formulation, self._seed, self._mean = formulation, seed, law.mean[None]
        self._ways, self._epsilon = formulation.declared.ways, formulation.epsilon
        self._source = law.tuning if isinstance(law, Empirical) else law
        self._n = min(math.ceil(_VIOLATIONS / min(self._epsilon.values())), _MOST_DRAWS)
        if isinstance(law, Discrete):
            self._n = max(self._n, min(len(law.points), _MOST_DRAWS))
        self._variables = [variable for variable, _ in formulation.declared.safe_point]
        self._safe = np.array([value for _, value in formulation.declared.safe_point], float)
        self._at_safe_point: dict[str, Tally] = {}

    def points(self, result: Result) -> Iterator[Sequence[tuple[VarData, float]]]:
        """Values beyond the result that seem to hold, and then more cautious ones, to certify."""
        if self._ways is None or any(variable.fixed for variable in self._variables):
            return
        if result.ok and not len(self._formulation.indexing.grid.state.positions):
            return
        last = np.array([variable.value for variable in self._variables], float)
        start = last if result.ok else self._safe
        for share in (BOLD_RISK, BOLD_RISK / 2):
            best, half_time = start, time.perf_counter() + deadline.seconds_left() / 2
            with suppress(deadline.OutOfTime), deadline.until(half_time):
                if not (result.ok or self._at_safe_point):
                    policy = self._policy(self._safe)
                    self._at_safe_point = monte_carlo.tally(policy, self._draws(self._n), "ac")
                for target in [last, *self._ways.targets]:
                    best = self._towards(best, np.fmax(best, target), share)
            if best.sum() <= (1 + _WORTHWHILE) * start.sum():
                return
            yield list(zip(self._variables, best.tolist(), strict=True))

    def explained(self, dispatch: Dispatch) -> Dispatch:
        """A dispatch that is not ok, with what power flows showed of the safe point."""
        if self._ways is None or not self._at_safe_point:
            return dispatch
        name = max(self._epsilon, key=lambda n: self._at_safe_point[n].weight / self._epsilon[n])
        tally, draws, indexing = (
            self._at_safe_point[name],
            self._draws(self._n),
            self._formulation.indexing,
        )
        risk = tally.weight / draws.n
        said = f"{self._ways.safe_words}, the risk under AC power flow is {risk:.1%}"
        least = risk if draws.exact else binomial_lower(tally.violations, draws.n, 0.95)
        if least <= self._epsilon[name]:
            status = "limit" if dispatch.status == "infeasible" else dispatch.status
            return dispatch.noted(f"{said}, which could not be certified.", status=status)
        broken = np.argsort(-tally.row_weight)[: np.count_nonzero(tally.row_weight)].tolist()
        named = inputs.listed([indexing.describe(indexing.groups[name].rows[i]) for i in broken])
        assert dispatch.result is not None
        rows = {self._formulation.rows[name].name: broken}
        return replace(
            dispatch,
            status="infeasible",
            cost=None,
            message=f"{said}. These rows break: {named}. {self._ways.advice}".strip(),
            result=replace(dispatch.result, status="infeasible", infeasible_rows=rows),
            _policy=None,
        )

    def _towards(self, start: np.ndarray, target: np.ndarray, share: float) -> np.ndarray:
        """The furthest point on the way that holds a share of epsilon, or else the start."""
        assert self._ways is not None
        way, too_far = target - start, 0.0
        for far in self._ways.rungs if way.any() else ():
            is_last = far * way.sum() < _WORTHWHILE * start.sum()
            if self._holds(start + far * way, share):
                break
            if is_last:
                return start
            too_far = far
        else:
            return start
        for _ in range(_BISECTIONS if too_far else 0):
            middle = (far + too_far) / 2
            holds = self._holds(start + middle * way, share)
            far, too_far = (middle, too_far) if holds else (far, middle)
        return start + far * way

    def _holds(self, values: np.ndarray, share: float) -> bool:
        """The mean rules out most points, and a tenth of the draws most of the rest."""
        policy = self._policy(values)
        if policy.indexing.violated(policy.excess(self._mean, "ac")).any():
            return False
        for draws, most in ((self._draws(self._n // 10), 2), (self._draws(self._n), share)):
            found = monte_carlo.tally(policy, draws, "ac")
            if any(found[name].weight > most * e * draws.n for name, e in self._epsilon.items()):
                return False
        return True

    def _policy(self, values: np.ndarray) -> Policy:
        with restored_on_error(self._formulation.model) as restore:
            for variable, value in zip(self._variables, values.tolist(), strict=True):
                variable.set_value(value, skip_validation=True)
            policy = Policy(self._formulation.base)
            restore()
        return policy

    def _draws(self, n: int) -> Draws:
        return Draws.of(self._source, n, streams.stream(self._seed, streams.CHOOSING))
