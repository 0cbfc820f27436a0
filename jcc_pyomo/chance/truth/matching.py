"""One truth in the loop: its pilots, the risk that a certificate can show, and the next step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.distributions import Discrete, Empirical, Gaussian, Law
from jcc_pyomo.chance.single_solve import Solved, SolveSettings
from jcc_pyomo.chance.truth.base import BaseTruth
from jcc_pyomo.chance.truth.certificates import Evidence
from jcc_pyomo.chance.truth.comparison import Comparison
from jcc_pyomo.chance.truth.control import FAR, NEAR, AffineRows, Strata, likely_rows
from jcc_pyomo.chance.truth.pilot import Pilot
from jcc_pyomo.chance.truth.sampler import REFERENCE, TruthSampler
from jcc_pyomo.chance.truth.shifts import LimitShifts, Step
from jcc_pyomo.risk.sampling import Sampling

#: A pilot is this share of the largest certificate: a glance where no row binds,
#: the usual one, and one for a truth that the affine rows say little of.
_GLANCE, _PILOT, _LARGE_PILOT = 1 / 64, 1 / 8, 1 / 2
#: The standard error, as a share of epsilon, that calls for the large pilot.
_UNSURE = 0.02
#: The share of epsilon that is left for a certificate's sampling error, beside the precision.
_RESERVE = 0.025


@dataclass(frozen=True, eq=False)
class Finding:
    """What a pilot showed of one constraint at one solution."""

    epsilon: float
    risk: float
    #: The risk that an affordable certificate is likely to show within epsilon.
    aim: float
    evidence: Evidence

    @property
    def tolerance(self) -> float:
        """A step, in standard deviations, that changes the risk by about a third of the reserve."""
        return max(1 - self.aim / self.epsilon, _RESERVE) / 6

    def passes(self, caution: float) -> bool:
        """Whether the risk is within `caution` times the aim, or a little above."""
        aim = caution * self.aim
        return self.risk <= (aim + min(self.epsilon - aim, 2 * aim) / 4) * (1 + 1e-9)

    def spends(self, caution: float) -> bool:
        """Whether the risk is so close to that aim that no solve is worth the rest."""
        aim = caution * self.aim
        return self.risk >= aim - max(min(self.epsilon - aim, aim) / 3, self.evidence.error)


class Matching:
    """The joint constraints that share one truth, and the shifts that match them to it."""

    def __init__(
        self, truth: BaseTruth, constraints: Sequence[Rows], settings: SolveSettings
    ) -> None:
        self.truth, self.sampler = truth, TruthSampler(truth, constraints, settings)
        self._spends = settings.method.name == "optimal"
        reserve = 0 if self.sampler.exact else settings.precision + _RESERVE / truth.effort
        self._highest = 1 / (1 + reserve)
        stand_in = self._stand_in(self.sampler.law) if self.sampler.paired else None
        kept = self._highest if self._spends else 1
        self.shifts = {
            r.name: LimitShifts(r, stand_in, kept * r.epsilon, not truth.exact_slopes)
            for r in constraints
        }
        self._limits = np.abs(np.concatenate([rows.limit for rows in constraints]))
        self._pilot_share, self._stratify = _PILOT, self._is_guided
        self._comparisons: dict[str, Comparison] = {}

    @property
    def _is_guided(self) -> bool:
        """Whether the affine rows can serve as a control variate, and give strata."""
        sampler = self.sampler
        return sampler.paired and not (sampler.exact or sampler.held_out or sampler.weighted)

    def _stand_in(self, law: Law) -> Law | None:
        """A distribution that is cheap for the method, and that keeps held-out samples unseen."""
        if self._spends and law.tail is None and not self.sampler.exact:
            core = law.gaussian_core
            return Gaussian(law.mean, (law if core is None else core.gaussian).covariance)
        return Discrete(law.tuning) if isinstance(law, Empirical) else None

    def compare(self, solved: Solved, confidence: float) -> dict[str, Finding]:
        """Put a pilot sample through the truth, at the solution that is in the model."""
        binds = any(solved.enforcement(name).binding.any() for name in self.shifts)
        findings = self._compare(solved, confidence, None if binds else _GLANCE)
        near = [self._comparisons[n] for n, f in findings.items() if 1 / 2 < f.risk / f.aim < 2]
        unsure = any(each.pilot_error > _UNSURE * each.epsilon for each in near)
        if near and not binds:
            findings = self._compare(solved, confidence, None)
        elif unsure and self._pilot_share == _PILOT and self.sampler.has_more:
            self._pilot_share = _LARGE_PILOT
            findings = self._compare(solved, confidence, None)
        return findings

    def _compare(
        self, solved: Solved, confidence: float, share: float | None
    ) -> dict[str, Finding]:
        sampler = self.sampler
        parts = {name: (solved.rows(name), solved.part(name).w) for name in self.shifts}
        binding = np.concatenate([solved.enforcement(name).binding for name in parts])
        std = np.concatenate([rows.values(w).std for rows, w in parts.values()])
        asked = binding | np.concatenate([likely_rows(*part) for part in parts.values()])
        scale = np.maximum(self._limits, std) if self.truth.scale is None else self.truth.scale
        scale = np.maximum(scale, 1e-12)
        random = std > 1e-9 * scale
        strata = self._strata(parts, asked & random) if random[binding].all() else None

        draws, batches = sampler.pilot((share or self._pilot_share) * sampler.largest(), strata)
        pilot, findings = Pilot(batches, draws.n, asked), {}
        at_the_mean = solved.result.method == "deterministic"
        on_points = sampler.exact or (sampler.held_out and not self._spends)
        size = None if on_points else draws.n * sampler.worth
        for number, (name, span) in enumerate(sampler.spans.items()):
            found = Comparison(
                *parts[name],
                pilot.part(span),
                binding[span],
                scale[span],
                size,
                self.shifts[name].factor,
                at_the_mean,
            )
            if self._is_guided and not share:
                stream = sampler.stream(REFERENCE, number)
                sampling = Sampling(stream, found.epsilon, precision=sampler.settings.precision)
                found.reduce_variance(sampler.reference, sampling)
            if strata is not None and found.fails_in(pilot.weights > 1.5 / draws.n):
                strata, self._stratify = None, False
            evidence = Evidence(found.risk, found.error, found.mismatch, found.control, strata)
            aim = self._aim(name, evidence, confidence)
            findings[name] = Finding(sampler.epsilon[name], found.risk, aim, evidence)
            self._comparisons[name] = found
        return findings

    def _strata(
        self, parts: Mapping[str, tuple[Rows, np.ndarray]], guides: np.ndarray
    ) -> Strata | None:
        """Strata by the `guides` among the rows, if they would save draws."""
        sampler = self.sampler
        saves = (NEAR + FAR) * sum(sampler.epsilon.values()) < 1
        if not (self._stratify and saves and guides.any()):
            return None
        indices = {name: np.flatnonzero(guides[span]) for name, span in sampler.spans.items()}
        return Strata([AffineRows(*parts[name], i) for name, i in indices.items() if len(i)])

    def _aim(self, name: str, evidence: Evidence, confidence: float) -> float:
        """The risk that an affordable certificate is likely to show within epsilon."""
        sampler, epsilon = self.sampler, self.sampler.epsilon[name]
        if sampler.exact:
            return epsilon
        outlook = evidence.outlook(sampler.settings.precision)
        highest = outlook.highest_risk(epsilon, sampler.planned_design(evidence.strata), confidence)
        return min(max(highest - evidence.error / 2, highest / 2), self._highest * epsilon)

    def step(self, name: str, aim: float) -> Step:
        """From the last pilot, the step that puts a constraint's risk on an aim."""
        return self.shifts[name].step_for(self._comparisons[name], aim, self._spends)

    def learn_slopes(self) -> bool:
        """Tell the truth where the binding rows failed in the pilot. True if slopes changed."""
        if not self.truth.learns_slopes:
            return False
        draws, rows = [], []
        for name, found in self._comparisons.items():
            failing, index = found.failing_draws()
            draws.append(failing)
            rows.append(self.sampler.spans[name].start + index)
        return any(map(len, rows)) and self.truth.fails_at(np.vstack(draws), np.concatenate(rows))
