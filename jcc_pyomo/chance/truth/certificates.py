"""Certifies one solution against one truth, on draws that chose nothing."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jcc_pyomo.chance.single_solve import Solved
from jcc_pyomo.chance.truth.bound import MODEL_PRECISION, Design, Outlook, model_confidence
from jcc_pyomo.chance.truth.protocol import TruthCertificate
from jcc_pyomo.chance.truth.replay import PairedTally, SolvedRows, Tally
from jcc_pyomo.chance.truth.sampler import TruthSampler
from jcc_pyomo.risk.sampling import Estimate, Sampling

#: The relative precision of the model's risk where half of epsilon is to spare.
_COARSE = 0.05
#: Bounds that differ by less than this share of epsilon are not worth more draws.
_AS_GOOD = 0.005


def solved_rows(solved: Solved, names: Iterable[str], risks: Mapping[str, Estimate]) -> SolvedRows:
    """These constraints' rows at the solution, as the solver had them."""
    names = list(names)
    return SolvedRows([solved.rows(n) for n in names], [solved.part(n).w for n in names], risks)


def model_risk(solved: Solved, name: str, sampling: Sampling) -> Estimate:
    """A constraint's risk in the model."""
    rows, w = solved.rows(name), solved.part(name).w
    return rows.integrated_risk(w) or rows.risk(w, sampling)


def certify(
    solved: Solved,
    sampler: TruthSampler,
    pilot: Mapping[str, Outlook],
    confidence: float,
    attempt: int,
) -> dict[str, TruthCertificate]:
    """Each constraint's certificate. What the `pilot` saw sets the number of draws."""
    own, outlooks = {}, {}
    for number, (name, epsilon) in enumerate(sampler.epsilon.items()):
        if sampler.exact or sampler.law.knowledge == "samples":
            continue
        stream = sampler.model_stream(attempt, number)
        idle = name in pilot and pilot[name].model_risk < epsilon / 2
        sampling = Sampling(
            stream, epsilon, model_confidence(confidence), _COARSE if idle else MODEL_PRECISION
        )
        own[name] = found = model_risk(solved, name, sampling)
        seen = pilot.get(name, Outlook(found.risk, None, found.risk))
        # What the pilot saw beyond the model's risk is not expected to shrink with it.
        expected = max(seen.risk - seen.model_risk, 0) + min(seen.risk, found.risk)
        outlooks[name] = Outlook(expected, seen.mismatch, found.upper)
    design = _cheapest_design(sampler, outlooks, confidence)
    tally, far = sampler.count(
        solved_rows(solved, sampler.spans, own if sampler.paired else {}), design, attempt
    )
    certificates = {}
    for name, span in sampler.spans.items():
        rows = solved.rows(name)
        better: dict[str, Any] = {"row_risk": tally.truth.row_risk[span]}
        if name in outlooks:
            paired = outlooks[name].bound(design, confidence)[1]
            better = _bounded(tally, far, name, own[name] if paired else None, design, confidence)
        tally.truth.violations[name] += far.violations[name]
        tally.truth.diverged[name] += far.diverged[name]
        better |= {"rows": rows.keys, "row_risk": rows.by_key(better["row_risk"])}
        counted = tally.truth.certificate(
            name, sampler.epsilon[name], confidence, sampler.exact, **better
        )
        note = f"{counted.note} {sampler.note}".strip()
        certificates[name] = replace(counted, note=note, row_epsilon=solved.row_epsilon(name))
    return certificates


def _bounded(
    tally: PairedTally,
    far: Tally,
    name: str,
    model: Estimate | None,
    design: Design,
    confidence: float,
) -> dict[str, Any]:
    """The fields of a certificate, with the `model` as its control variate or without."""
    span, far_violations = far.spans[name], far.violations[name]
    estimate = tally.truth.risk(name) + far_violations / design.unsorted
    row_risk = tally.truth.row_risk[span] + far.rows[span] / design.unsorted
    if model is None:
        upper = design.plain(tally.truth.violations[name], far_violations, confidence)
    else:
        missed, needless = round(tally.missed[name]), round(tally.needless[name])
        upper = model.upper + design.paired(missed, needless, far_violations, confidence)
        estimate += model.risk - tally.model.risk(name)
        row_risk += model.row_risk - tally.model.row_risk[span]
    estimate = min(max(estimate, 0.0), 1.0)
    return {
        "estimate": estimate,
        "upper": min(max(upper, estimate), 1.0),
        "row_risk": np.clip(row_risk, 0, 1),
    }


def _cheapest_design(
    sampler: TruthSampler, outlooks: Mapping[str, Outlook], confidence: float
) -> Design:
    """The first design that is likely to certify every constraint, or else the likeliest."""
    sizes, epsilon = sampler.certificate_sizes, sampler.epsilon
    if any(outlook.risk > 1.5 * epsilon[name] for name, outlook in outlooks.items()):
        n = sizes[min(4, len(sizes) - 1)]  # none will, and this is enough to aim the next
        return Design(n, n)
    if not outlooks:
        return Design(sizes[0], sizes[0])

    def spent(design: Design) -> float:
        return max(each.bound(design, confidence)[0] / epsilon[n] for n, each in outlooks.items())

    designs = sampler.designs
    largest = [designs[-1], max(designs, key=lambda each: (each.draws, each.unsorted))]
    least = min(map(spent, largest))
    enough = 1 if least <= 1 else least + _AS_GOOD
    # No bound is closer to the risk than about 3 / n, which rules out most designs unasked.
    room = min(enough * epsilon[name] - each.risk for name, each in outlooks.items())
    hopeful = (each for each in designs if each.unsorted * room > 2 and spent(each) <= enough)
    return next(hopeful, designs[-1])
