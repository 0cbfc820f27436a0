"""The certificate of affine rows, from an estimate of their risk."""

from __future__ import annotations

import numpy as np

from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.risk.certificate import ROUNDING, Certificate, GuaranteeKind, fewest_draws
from jcc_pyomo.risk.sampling import Estimate


def certificate(
    rows: Rows, found: Estimate, confidence: float, row_epsilon: np.ndarray | None, note: str = ""
) -> Certificate:
    """An estimate in the user's terms, with the guarantee that it supports."""
    allowed = rows.epsilon * (1 + ROUNDING)
    kind: GuaranteeKind = "none"
    if found.upper <= allowed:
        kind = "exact" if found.certain <= allowed else "confidence"
    elif 0 < found.draws < (needed := fewest_draws(rows.epsilon, confidence)):
        note += f" It takes at least {needed} samples to show this epsilon at this confidence."
    if rows.law.knowledge == "moments":
        note += " The risk is a bound over all distributions with these moments."
    return Certificate(
        epsilon=rows.epsilon,
        estimate=float(found.risk),
        upper=float(found.upper),
        confidence=confidence,
        draws=found.draws,
        kind=kind,
        rows=rows.keys,
        row_risk=rows.by_key(found.row_risk),
        row_epsilon=row_epsilon,
        note=note.strip(),
    )
