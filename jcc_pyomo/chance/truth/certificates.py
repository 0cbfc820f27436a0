"""Certifies one solution against one truth, on draws that chose nothing."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from jcc_pyomo.chance.single_solve import Solved
from jcc_pyomo.chance.truth.bound import Design, Outlook, control_confidence
from jcc_pyomo.chance.truth.control import AffineRows, Strata
from jcc_pyomo.chance.truth.protocol import TruthCertificate
from jcc_pyomo.chance.truth.replay import Tally
from jcc_pyomo.chance.truth.sampler import CONTROL, TruthSampler
from jcc_pyomo.risk.sampling import Estimate, Sampling

#: Bounds that differ by less than this share of epsilon are not worth more draws.
_AS_GOOD = 0.005
_WEIGHTED = (
    "By importance sampling, which assumes that the truth fails where its slopes point, or where "
    "wider draws find it."
)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What is known of a constraint before its certificate's draws are seen. See `Comparison`."""

    risk: float
    error: float = 0.0
    mismatch: float = 1.0
    control: AffineRows | None = None
    strata: Strata | None = None

    def outlook(self, precision: float) -> Outlook:
        """What to expect of a certificate, if the control's risk is bounded to this precision."""
        if self.control is None:
            return Outlook(self.risk + self.error)
        return Outlook(self.risk + self.error, self.mismatch, precision)


class _Count:
    """The terms of one constraint's bound. See `bound`."""

    def __init__(self, rows: int, control: AffineRows | None) -> None:
        self.near, self.far, self.control = Tally(rows), Tally(rows), control
        self.controlled = Tally(0 if control is None else len(control.index))
        self.missed = self.needless = 0

    def add_near(self, draws: np.ndarray, excess: np.ndarray, weights: np.ndarray) -> None:
        failed = self.near.add(excess, weights)
        if self.control is not None:
            controlled = self.controlled.add(self.control.excess(draws), weights)
            self.missed += int(np.sum(failed & ~controlled))
            self.needless += int(np.sum(controlled & ~failed))

    def certificate(
        self, epsilon: float, confidence: float, design: Design, known: Estimate | None, exact: bool
    ) -> TruthCertificate:
        """`known` is the control's own risk."""
        near, far, total = self.near, self.far, Tally(0)
        total.violations, total.diverged = (
            near.violations + far.violations,
            near.diverged + far.diverged,
        )
        n, rate = design.draws, design.draws / design.unsorted
        total.weight = near.weight + rate * far.weight
        total.row_weight = near.row_weight + rate * far.row_weight
        upper = None if exact else design.plain(near.violations, far.violations, confidence)
        if known is not None and self.control is not None:
            difference = design.paired(self.missed, self.needless, far.violations, confidence)
            upper = known.upper + difference
            total.weight += n * known.risk - self.controlled.weight
            total.row_weight[self.control.index] += n * known.row_risk - self.controlled.row_weight
        return total.certificate(epsilon, confidence, design.draws, exact, upper)


def certify(
    solved: Solved, sampler: TruthSampler, evidence: Mapping[str, Evidence], confidence: float
) -> dict[str, TruthCertificate]:
    """Each constraint's certificate, with the fewest draws that the `evidence` expects to pass."""
    strata = [each.strata for each in evidence.values()]
    guide = strata[0] if all(strata) else None
    outlooks = {name: each.outlook(sampler.settings.precision) for name, each in evidence.items()}
    design = _cheapest_design(sampler, outlooks, guide, confidence)

    known, counts, attempt = {}, {}, next(sampler.settings.budget.attempts)
    for number, (name, span) in enumerate(sampler.spans.items()):
        control = evidence[name].control if outlooks[name].bound(design, confidence)[1] else None
        counts[name] = _Count(span.stop - span.start, control)
        if control is not None:
            stream = sampler.stream(CONTROL, attempt, number)
            asked = control_confidence(confidence), sampler.settings.precision
            known[name] = control.risk(Sampling(stream, sampler.epsilon[name], *asked))

    for (draws, weights, excess), near in sampler.count(guide, design, attempt):
        chosen = slice(None) if near.all() else near
        for name, span in sampler.spans.items():
            counts[name].add_near(draws[chosen], excess[chosen, span], weights[chosen])
            counts[name].far.add(excess[~near, span], weights[~near])

    certificates = {}
    for name, count in counts.items():
        rows, epsilon = sampler.constraints[name], sampler.epsilon[name]
        found = count.certificate(epsilon, confidence, design, known.get(name), sampler.exact)
        if sampler.weighted:
            n = math.ceil(design.draws / sampler.worth)
            upper = count.near.weighted_bound(n, confidence)
            found = count.near.certificate(epsilon, confidence, n, upper=upper)
            found = replace(found, lower=0.0, note=f"{found.note} {_WEIGHTED}")
        certificates[name] = replace(
            found,
            rows=rows.keys,
            row_risk=rows.by_key(found.row_risk),
            row_epsilon=solved.row_epsilon(name),
            confidence=sampler.settings.confidence,
            note=f"{found.note} {sampler.truth.note}".strip(),
        )
    return certificates


def _cheapest_design(
    sampler: TruthSampler, outlooks: Mapping[str, Outlook], strata: Strata | None, confidence: float
) -> Design:
    """The first design that is likely to certify every constraint, or else the likeliest."""
    designs, epsilon = sampler.designs(strata), sampler.epsilon

    def spent(design: Design) -> float:
        return max(each.bound(design, confidence)[0] / epsilon[n] for n, each in outlooks.items())

    if any(outlook.risk > epsilon[name] for name, outlook in outlooks.items()):
        return designs[len(designs) // 3]  # none will, and this is enough to state the risk
    largest = [designs[-1], max(designs, key=lambda each: (each.draws, each.unsorted))]
    least = min(map(spent, largest))
    enough = 1 if least <= 1 else least + _AS_GOOD
    # No bound is closer to the risk than about 3 / n, which rules out most designs unasked.
    margin = min(enough * epsilon[name] - each.risk for name, each in outlooks.items())
    hopeful = (each for each in designs if each.unsorted * margin > 2 and spent(each) <= enough)
    return next(hopeful, designs[-1])
