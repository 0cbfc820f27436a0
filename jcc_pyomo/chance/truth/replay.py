"""Monte Carlo through a truth: violation counts, alone or paired with those of the affine model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.truth.protocol import TruthCertificate
from jcc_pyomo.risk.certificate import ROUNDING, binomial_upper
from jcc_pyomo.risk.sampling import Estimate

#: Numbers in one array of draws by rows; it bounds the memory of every replay.
_CHUNK = 1_000_000
#: Rows whose risks add up to less than this share of epsilon are unlikely.
_UNLIKELY = 1e-3


def spans_of(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Where each constraint's rows are, when all stand side by side."""
    ends = pairwise(np.cumsum([0, *sizes.values()]).tolist())
    return {name: slice(*pair) for name, pair in zip(sizes, ends, strict=True)}


def chunks(source: Any, n: int, rng: np.random.Generator, width: int) -> Iterator[np.ndarray]:
    """n draws of a distribution, or the first n rows of an array, in pieces of bounded size."""
    size = max(_CHUNK // width, 256)
    for first in range(0, n, size):
        if isinstance(source, np.ndarray):
            yield source[first : min(first + size, n)]
        else:
            yield source.sample(min(size, n - first), rng)


def binomial_lower(violations: int, draws: int, confidence: float) -> float:
    """The one-sided Clopper-Pearson bound from below."""
    return 1 - binomial_upper(draws - violations, draws, confidence)


class SolvedRows:
    """The model's rows at one solution: ``excess = loadings @ (xi - mean) - margin``.

    By the constraints' `risks`, where known, the `likely` rows are those that are worth a look.
    """

    def __init__(
        self,
        constraints: Sequence[Rows],
        weights: Sequence[np.ndarray],
        risks: Mapping[str, Estimate],
    ) -> None:
        pairs = list(zip(constraints, weights, strict=True))
        loadings, margins = zip(*(rows.exposure(w) for rows, w in pairs), strict=True)
        self.loadings, self.margin = np.vstack(loadings), np.concatenate(margins)
        self.mean = constraints[0].law.mean
        self.std = np.concatenate([rows.values(w).std for rows, w in pairs])
        self._likely = []
        for rows, span in zip(
            constraints, spans_of({r.name: len(r) for r in constraints}).values(), strict=True
        ):
            risk = risks[rows.name].row_risk if rows.name in risks else np.zeros(0)
            order = np.argsort(risk)
            index = span.start + order[np.cumsum(risk[order]) > _UNLIKELY * rows.epsilon]
            self._likely.append(np.sort(index[self.std[index] > 0]))
        self.likely = np.concatenate(self._likely)

    def excess(
        self, draws: np.ndarray, index: np.ndarray | slice = slice(None), single: bool = False
    ) -> np.ndarray:
        """Shape (draws, rows). Above 0 is the very event whose risk `Rows.risk` gives.

        `single` precision will do for a pilot.
        """
        loadings, centred = self._single if single else self.loadings, (draws - self.mean).T
        excess = loadings[index] @ centred.astype(loadings.dtype, copy=False)
        excess -= self.margin[index, None]
        return excess.T

    @cached_property
    def _single(self) -> np.ndarray:
        return self.loadings.astype(np.float32)

    def nearness(self, draws: np.ndarray) -> np.ndarray:
        """By constraint and draw, about the likely rows' greatest standardised excess."""
        centred = (draws - self.mean).astype(np.float32).T
        return np.array(
            [(a @ centred - b).max(axis=0, initial=-np.inf) for a, b in self._standardised]
        )

    @cached_property
    def _standardised(self) -> list[tuple[np.ndarray, np.ndarray]]:
        found = []
        for index in self._likely:
            parts = (self.loadings[index], self.margin[index, None])
            a, b = ((part / self.std[index, None]).astype(np.float32) for part in parts)
            found.append((a, b))
        return found


class Tally:
    """The draws, or their total weight, that violate each row and each constraint."""

    def __init__(self, spans: Mapping[str, slice]) -> None:
        self.spans, self.draws, self.total = spans, 0, 0.0
        self.rows = np.zeros(max(span.stop for span in spans.values()))
        self.violations = dict.fromkeys(spans, 0)
        self.weight = dict.fromkeys(spans, 0.0)
        self.diverged, self.diverged_weight = dict.fromkeys(spans, 0), dict.fromkeys(spans, 0.0)

    def add(self, excess: np.ndarray, weights: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Count excesses of shape (draws, rows). Returns which draws violate each constraint."""
        weights = np.ones(len(excess)) if weights is None else weights
        self.draws, self.total = self.draws + len(excess), self.total + float(weights.sum())
        failed = {
            name: ~(excess[:, span].max(axis=1, initial=0) <= 0)
            for name, span in self.spans.items()
        }
        some = np.logical_or.reduce(list(failed.values()))
        self.rows += weights[some] @ ~(excess[some] <= 0)
        for name, draws in failed.items():
            self.violations[name] += int(draws.sum())
            self.weight[name] += float(weights[draws].sum())
            unanswered = np.isnan(excess[draws, self.spans[name]]).any(axis=1)
            self.diverged[name] += int(unanswered.sum())
            self.diverged_weight[name] += float(weights[draws] @ unanswered)
        return failed

    def risk(self, name: str) -> float:
        """The share of the draws that violate a constraint."""
        return self.weight[name] / self.total

    @property
    def row_risk(self) -> np.ndarray:
        """The same for each row."""
        return self.rows / self.total

    def certificate(
        self, name: str, epsilon: float, confidence: float, exact: bool = False, **better: Any
    ) -> TruthCertificate:
        """By the binomial bound, unless the draws are the whole law or `better` has another."""
        k, n, risk = self.violations[name], self.draws, self.risk(name)
        row_risk = self.row_risk[self.spans[name]]
        found: dict[str, Any] = {
            "estimate": risk,
            "upper": risk if exact else binomial_upper(k, n, confidence),
            "lower": risk if exact else binomial_lower(k, n, confidence),
            "rows": range(len(row_risk)),
            "row_risk": row_risk,
        } | better
        found["lower"] = min(found["lower"], found["estimate"])
        holds, diverged = found["upper"] <= epsilon * (1 + ROUNDING), self.diverged[name]
        note = f"{diverged} of {n} draws had no solution, and count as violations."
        return TruthCertificate(
            epsilon=epsilon,
            confidence=confidence,
            draws=n,
            kind="none" if not holds else "exact" if exact else "confidence",
            note=note if diverged else "",
            violations=k,
            diverged=diverged,
            **found,
        )


class PairedTally:
    """Violations in truth and in the model, on the same draws.

    Attributes
    ----------
    truth, model : Tally
    missed, needless : dict
        By constraint, the weight of the draws that violate only in truth, and only in the model.
    """

    def __init__(self, spans: Mapping[str, slice]) -> None:
        self.truth, self.model = Tally(spans), Tally(spans)
        self.missed, self.needless = dict.fromkeys(spans, 0.0), dict.fromkeys(spans, 0.0)

    def add(self, truth: np.ndarray, model: np.ndarray, weights: np.ndarray) -> None:
        """Count the two excesses, each of shape (draws, rows)."""
        failed = self.truth.add(truth, weights)
        for name, modelled in self.model.add(model, weights).items():
            self.missed[name] += float(weights @ (failed[name] & ~modelled))
            self.needless[name] += float(weights @ (modelled & ~failed[name]))

    def add_safe(self, weights: np.ndarray) -> None:
        """Count draws that violate nothing."""
        for tally in (self.truth, self.model):
            tally.draws, tally.total = (
                tally.draws + len(weights),
                tally.total + float(weights.sum()),
            )

    def mismatch(self, name: str) -> tuple[float, float]:
        """The probabilities of a violation only in truth, and only in the model."""
        return self.missed[name] / self.truth.total, self.needless[name] / self.truth.total
