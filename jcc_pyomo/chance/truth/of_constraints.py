"""Finds the truths of a model's joint constraints, and validates a solution against them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jcc_pyomo.chance.compile.nonlinear_rows import NonlinearRows, is_nonlinear
from jcc_pyomo.chance.compile.standard_form import StandardForm
from jcc_pyomo.chance.distributions import Discrete, Empirical, Law, combine
from jcc_pyomo.chance.truth.protocol import GuardedTruth
from jcc_pyomo.chance.truth.replay import Tally, chunks, spans_of
from jcc_pyomo.risk.certificate import Certificate, draws_for
from jcc_pyomo.risk.sampling import Sampling

#: A simulator is dear, so unless told otherwise it is validated no more precisely than this.
_SIMULATOR_PRECISION = 0.05
_MOST_DRAWS = 2_000_000


def has_truth(constraint: Any) -> bool:
    """Whether its risk is not that of affine rows."""
    return constraint.truth is not None or is_nonlinear(constraint)


def users_truths(constraints: Sequence[Any]) -> list[tuple[GuardedTruth, list[str]]]:
    """Each constraint's ``truth=``, in the form that `TruthLoop` takes."""
    return [(_guarded(each)[0], [each.name]) for each in constraints if each.truth is not None]


def _guarded(constraint: Any) -> tuple[GuardedTruth, list[Any]]:
    if is_nonlinear(constraint):
        raise ValueError(
            f"{constraint.name} has a truth, so its rows must be affine in the random vector. "
            "Write an affine approximation of them, or leave the truth out."
        )
    vectors = StandardForm(constraint).vectors
    columns = spans_of({vector.name: len(vector) for vector in vectors})
    return GuardedTruth(constraint.truth, constraint.row_keys, columns), vectors


class TruthOfRows:
    """Out-of-sample validation of a constraint that has a truth, by plain Monte Carlo."""

    def __init__(self, constraint: Any) -> None:
        self._constraint = constraint
        self._truth: Any
        if constraint.truth is None:
            self._truth = NonlinearRows(constraint)
            self.vectors, self._key = self._truth.vectors, self._truth.key_of_side
        else:
            self._truth, self.vectors = _guarded(constraint)
            self._key = np.arange(len(constraint.row_keys))

    def validate(self, model: Any, given: Mapping[str, Law], sampling: Sampling) -> Certificate:
        """The certificate under the `given` laws, by name, or else under the vectors' own."""
        name, keys = self._constraint.name, self._constraint.row_keys
        law = combine([given.get(v.name) or v.checked_distribution() for v in self.vectors])
        source: Any = law
        n, weights = sampling.draws or self._enough(sampling), None
        if isinstance(law, Empirical):
            unseen = all(v.name in given or v.distribution.knowledge == "law" for v in self.vectors)
            source = law.samples if unseen else law.held_out
            n = min(len(source), n)
        elif isinstance(law, Discrete) and len(law.points) <= n:
            source, n, weights = law.points, len(law.points), law.probabilities
        tally = Tally({name: slice(0, len(self._key))})
        for draws in chunks(source, n, sampling.rng(), max(len(self._key), law.dimension)):
            own = None if weights is None else weights[tally.draws :][: len(draws)]
            tally.add(self._truth.excess(model, draws), own)
        by_key = {"rows": keys, "row_risk": np.bincount(self._key, tally.row_risk, len(keys))}
        exact = weights is not None
        found = tally.certificate(name, sampling.epsilon, sampling.confidence, exact, **by_key)
        return replace(found, note=f"{found.note} {getattr(self._truth, 'note', '')}".strip())

    def _enough(self, sampling: Sampling) -> int:
        least = 0.0 if self._constraint.truth is None else _SIMULATOR_PRECISION
        wanted = draws_for(sampling.epsilon, max(sampling.precision, least), sampling.confidence)
        return min(wanted, getattr(self._truth, "max_calls", None) or _MOST_DRAWS)
