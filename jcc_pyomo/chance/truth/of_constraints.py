"""Finds the truths of a model's joint constraints, and validates a solution against them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from pyomo.core.base.block import BlockData

from jcc_pyomo.chance.compile.audit import audit_nonlinear, audit_states
from jcc_pyomo.chance.compile.elimination import StateForm
from jcc_pyomo.chance.compile.model_cache import compiled
from jcc_pyomo.chance.compile.model_states import ModelStates
from jcc_pyomo.chance.compile.nonlinear_rows import NonlinearRows, is_nonlinear
from jcc_pyomo.chance.compile.standard_form import StandardForm
from jcc_pyomo.chance.components.constraint_data import ChanceConstraintData
from jcc_pyomo.chance.components.random_vector import RandomVector
from jcc_pyomo.chance.distributions import Discrete, Empirical, Law, combine
from jcc_pyomo.chance.truth.replay import Draws, replay, spans_of, tallies
from jcc_pyomo.chance.truth.simulator import CheckedSimulator, SimulatedTruth
from jcc_pyomo.chance.truth.states import StateTruth
from jcc_pyomo.risk.certificate import Certificate, draws_for
from jcc_pyomo.risk.sampling import Sampling

#: A simulator is expensive, so unless told otherwise it is validated no more precisely than this.
_SIMULATOR_PRECISION = 0.05
_MOST_DRAWS = 2_000_000


def has_truth(constraint: ChanceConstraintData, form: StateForm | None) -> bool:
    """Whether its risk is not that of affine rows. It has a `form` if the rows hold states."""
    if constraint.truth is not None:
        return True
    return is_nonlinear(constraint) if form is None else not form.elimination.is_exact


def users_truths(
    model: BlockData, constraints: Sequence[ChanceConstraintData], states: ModelStates
) -> list[SimulatedTruth]:
    """Each constraint's ``truth=``, in the form that `TruthLoop` takes."""
    simulators = {
        each.name: _checked(each, states.forms.get(each))[0]
        for each in constraints
        if each.truth is not None
    }
    if not simulators:
        return []
    with compiled(model, list(constraints)) as current:
        variables = list(current.program.variables)
    return [SimulatedTruth(model, name, each, variables) for name, each in simulators.items()]


def _checked(
    constraint: ChanceConstraintData, form: StateForm | None
) -> tuple[CheckedSimulator, list[RandomVector]]:
    if form is None and is_nonlinear(constraint):
        raise ValueError(
            f"{constraint.name} has a truth, so its rows must be affine in the random vector. "
            "Write an affine approximation of them, or leave the truth out."
        )
    vectors = (form or StandardForm(constraint)).vectors
    columns = spans_of({vector.name: len(vector) for vector in vectors})
    return CheckedSimulator(constraint.truth, constraint.row_keys, columns), vectors


class TruthOfRows:
    """Out-of-sample validation of a constraint that has a truth, by plain Monte Carlo."""

    def __init__(self, constraint: ChanceConstraintData, form: StateForm | None) -> None:
        self._constraint, self._form = constraint, form
        self._truth: NonlinearRows | CheckedSimulator | StateTruth
        if constraint.truth is not None:
            self._truth, self.vectors = _checked(constraint, form)
            self._key = np.arange(len(constraint.row_keys))
        elif form is None:
            self._truth = NonlinearRows(constraint)
            self.vectors, self._key = self._truth.vectors, self._truth.key_of_side
        else:
            form.system.refuse_singular()
            self._truth = StateTruth(form.elimination, [form])
            self.vectors, self._key = form.vectors, form.key_of_side

    def audit(self, given: Mapping[str, Law]) -> None:
        """Refuse rows that Pyomo evaluates differently."""
        if isinstance(self._truth, NonlinearRows):
            audit_nonlinear(self._constraint, given)
        elif self._form is not None and self._constraint.truth is None:
            audit_states(self._form.elimination)

    def validate(
        self, model: BlockData, given: Mapping[str, Law], sampling: Sampling
    ) -> Certificate:
        """The certificate under the `given` distributions, by name, or else the vectors' own."""
        name, keys, truth = self._constraint.name, self._constraint.row_keys, self._truth
        law = combine([given.get(v.name) or v.checked_distribution() for v in self.vectors])
        simulated, note = isinstance(truth, CheckedSimulator), ""
        cap = truth.max_calls if isinstance(truth, CheckedSimulator) else math.inf
        precision = max(sampling.precision, _SIMULATOR_PRECISION * simulated)
        wanted = min(draws_for(sampling.epsilon, precision, sampling.confidence), _MOST_DRAWS)
        source: Law | np.ndarray = law
        if isinstance(law, Empirical):
            unseen = all(v.name in given or v.distribution.knowledge == "law" for v in self.vectors)
            source = sampling.rng().permutation(law.samples if unseen else law.held_out)
            wanted = len(source)
        repeatable = True
        if isinstance(law, Discrete) and isinstance(truth, CheckedSimulator):
            repeatable = truth.repeats(model, law, sampling.epsilon)
            cap = truth.max_calls
        n = sampling.draws or int(min(wanted, cap))
        draws = Draws.of(source, n, sampling.rng(), repeatable)
        if isinstance(source, np.ndarray) and draws.n < len(source):
            note = f"{draws.n} of the {len(source)} samples were read, chosen at random."

        excess = truth.excess if isinstance(truth, StateTruth) else partial(truth.excess, model)
        batches = replay(excess, draws, max(len(self._key), law.dimension))
        tally = tallies(batches, {name: slice(0, len(self._key))})[name]
        found = tally.certificate(sampling.epsilon, sampling.confidence, draws.n, draws.exact)
        notes = [found.note, truth.note if isinstance(truth, CheckedSimulator) else "", note]
        row_risk = np.bincount(self._key, found.row_risk, len(keys))
        return replace(found, rows=keys, row_risk=row_risk, note=" ".join(filter(None, notes)))
