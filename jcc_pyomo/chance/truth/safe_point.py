"""The last resort of a solve: a point that the model's author knows to be safe, such as PV off."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from jcc_pyomo.chance.compile.model_cache import chance_constraints, model_states
from jcc_pyomo.chance.engine.restoring import restored_on_error
from jcc_pyomo.chance.methods.boole import Boole
from jcc_pyomo.chance.result import Result
from jcc_pyomo.chance.single_solve import SolveSettings
from jcc_pyomo.chance.truth.base import BaseTruth
from jcc_pyomo.chance.truth.certificates import Evidence
from jcc_pyomo.chance.truth.certifier import Certifier
from jcc_pyomo.chance.truth.loop import LADDER
from jcc_pyomo.chance.truth.proposals import Proposer
from jcc_solvers.pyomo_internals import bound_expressions

#: The share of epsilon that a point may seem to take, if it is still to be certified with ease.
BOLD_RISK = 0.8


def at_safe_point(
    model: BlockData,
    settings: SolveSettings,
    truths: Sequence[BaseTruth],
    values: Sequence[tuple[VarData, float]],
    bold: bool = False,
) -> Result | None:
    """The solution with these variables at these values, if it can be certified.

    Rows that have a truth are left out of the solve, as their tangents may be far off here. A
    `bold` point was found by a search of the truth, and is known to have some risk.
    """
    if model_states(model, chance_constraints(model)).nonlinear:
        return None  # the given truths know nothing of states
    quickest = replace(settings, method=Boole(), solver="auto")
    proposer = Proposer(model, truths, quickest, without_rows=True)
    certifier = Certifier(proposer, settings)
    with restored_on_error(model) as restore:
        with _pinned(values):
            solved = proposer.solve(Boole(), 0, recover=False)
        # The first plan expects no violation, and takes few draws. The second allows for many.
        shares = [(1 + BOLD_RISK) / 2] if bold else [0, BOLD_RISK]
        for share in shares if solved.found and proposer.matchings else ():
            evidence = {r.name: Evidence(share * r.epsilon) for r in solved.constraints}
            error = 1 - settings.budget.spend(1 / 2)
            if (
                bold and proposer.uses_samples
            ):  # they chose among the solutions that it started from
                error /= len(LADDER) + 1
            found = certifier.certify(solved, evidence, 1 - error)
            if found.holds or any(e.estimate > e.epsilon for e in found.certificates.values()):
                break
            if any(each.sampler.held_out or each.sampler.exact for each in proposer.matchings):
                break
        note = "The search found no certified solution, so this is the safe point of the parts."
        if bold:
            note = "The tangents fell short of this solution, so a cheaper one may hold too."
        if (result := certifier.result(solved, [note])).ok:
            return replace(result, seconds=settings.budget.elapsed)
        restore()
    return None


@contextmanager
def _pinned(values: Sequence[tuple[VarData, float]]) -> Iterator[None]:
    """Within the block, bounds hold the variables. To fix them would compile the model anew."""
    bounds = [(variable, bound_expressions(variable)) for variable, _ in values]
    try:
        for variable, value in values:
            low, high = variable.bounds
            if not variable.fixed:
                held = np.clip(
                    value, -np.inf if low is None else low, np.inf if high is None else high
                )
                variable.bounds = float(held), float(held)
        yield
    finally:
        for variable, own in bounds:
            variable.bounds = own
