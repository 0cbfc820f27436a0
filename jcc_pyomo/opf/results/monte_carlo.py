"""Out-of-sample validation of a dispatch, through the true devices and the chosen physics."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jcc_pyomo import checks
from jcc_pyomo.chance import Empirical
from jcc_pyomo.chance.distributions import Law
from jcc_pyomo.chance.truth.protocol import TruthCertificate
from jcc_pyomo.chance.truth.replay import Draws, Tally, replay, tallies
from jcc_pyomo.opf.model.indexing import TOLERANCE
from jcc_pyomo.opf.model.policy import Policy
from jcc_pyomo.opf.model.streams import CHECKING, VALIDATING, stream
from jcc_pyomo.risk.certificate import draws_for

#: Enough draws to tell in percent how often a forecast leaves its physical range.
_RANGE_DRAWS = 2000
_UNDER = {
    "ac": "Under AC power flow.",
    "dc": "Under DC power flow.",
    "linear": "Under the linear model.",
    "simulator": "Under the simulator.",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class GridCertificate(TruthCertificate):
    """A `Certificate` from draws replayed through the grid.

    Attributes
    ----------
    physics : {"linear", "ac", "dc", "simulator"}
        What the draws went through.
    violations : int
        The draws that broke some row, or had no power flow solution.
    diverged : int
        The draws that had no solution.
    hunting : int
        Those of them in which taps or capacitors never came to rest.
    lower : float
        A lower bound on the risk, at the same confidence as `upper`.
    """

    physics: str
    hunting: int = 0


def of_the_grid(
    found: Mapping[str, Any], policy: Policy, source: Any, physics: str
) -> dict[str, GridCertificate]:
    """Certificates by group, with the grid's rows and with what the reader must know."""
    failures = policy.linearization.failures
    indexing, certificates = policy.indexing, {}
    out_of_range = _out_of_range(policy, source)
    controls = indexing.grid.control_notes if physics == "ac" else ()
    for name, each in found.items():
        values = {field.name: getattr(each, field.name) for field in fields(each)}
        # A solve's own count of draws has no causes, so those of all its flows apportion it.
        hunting = round(each.diverged * int(failures["hunting"]) / max(int(failures["all"]), 1))
        hunted = f"In {hunting} of them the controls hunted." if hunting else ""
        note = " ".join(filter(None, [_UNDER[physics], *controls, each.note, hunted, out_of_range]))
        values |= {"rows": indexing.groups[name].rows, "note": note, "hunting": hunting}
        certificates[name] = GridCertificate(physics=physics, **values)
    return certificates


def _out_of_range(policy: Policy, source: Any) -> str:
    indexing, sgens = policy.indexing, policy.indexing.grid.sgens
    entries = indexing.entry[sgens.device.to_numpy(int)]
    uncertain = indexing.sgen_in_service & (entries >= 0)
    if not isinstance(source, np.ndarray):
        source = source.sample(_RANGE_DRAWS, stream(0, CHECKING))
    power = policy.outcomes(source).draws[:, :, entries[uncertain]]
    outside = (power < 0) | (power > sgens.sn_mva.to_numpy(float)[uncertain])
    if not outside.any():
        return ""
    limited = ", within the limits of local controls" if indexing.grid.has_controls else ""
    return (
        f"In {outside.any(axis=(1, 2)).mean():.1%} of draws some sgen had less than 0 or more than "
        f"its sn_mva available; they were replayed as drawn{limited}."
    )


def tally(policy: Policy, draws: Draws, physics: str) -> dict[str, Tally]:
    """Each group's violations in the draws."""
    indexing = policy.indexing

    def excess(points: np.ndarray) -> np.ndarray:
        return policy.excess(points, physics, TOLERANCE * indexing.scale)

    batches = replay(excess, draws, max(indexing.size, indexing.dimension))
    return tallies(batches, {name: group.span for name, group in indexing.groups.items()})


def validate(
    policy: Policy,
    source: Law | np.ndarray,
    epsilon: dict[str, float],
    physics: str,
    draws: int | None,
    seed: int,
    confidence: float,
    precision: float,
) -> dict[str, GridCertificate]:
    """Each group's certificate on a distribution or an array of samples."""
    confidence = checks.probability("confidence", confidence)
    n = draws_for(min(epsilon.values()), checks.probability("precision", precision), confidence)
    n = n if draws is None else checks.whole_number("draws", draws)
    rng = stream(checks.whole_number("seed", seed, least=0), VALIDATING)
    if isinstance(source, Empirical):
        source = source.samples
    if isinstance(source, np.ndarray) and draws is None:
        n = len(source)
    taken = Draws.of(source, n, rng)
    policy.linearization.failures.clear()
    counted = tally(policy, taken, physics)
    found = {
        name: counted[name].certificate(each, confidence, taken.n, taken.exact)
        for name, each in epsilon.items()
    }
    return of_the_grid(found, policy, source, physics)
