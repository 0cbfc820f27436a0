"""The joint constraints that have no truth, in a model where some have one."""

from __future__ import annotations

from dataclasses import replace

from jcc_pyomo.chance.compile.audit import audit_affine
from jcc_pyomo.chance.compile.rows import Rows
from jcc_pyomo.chance.distributions import Discrete, Empirical
from jcc_pyomo.chance.engine.certificates import certificate
from jcc_pyomo.chance.engine.chance_problem import CERTIFYING
from jcc_pyomo.chance.single_solve import Solved, SolveSettings
from jcc_pyomo.chance.truth.bound import Design, Outlook
from jcc_pyomo.risk.certificate import Certificate
from jcc_pyomo.risk.sampling import Sampling

#: The multiple of the precision that is left for the errors of a proposal and of its certificate.
_WIDTHS = 3


class AffineConstraint:
    """A constraint whose affine rows are the truth. It needs no pilot, only a certificate."""

    def __init__(self, rows: Rows, settings: SolveSettings) -> None:
        self._stated, self._settings = rows, settings
        self._law, self._aim = rows.law, rows.epsilon
        if isinstance(law := rows.law, Empirical):  # held-out samples must choose nothing
            self._law, n = Discrete(law.tuning), len(law.held_out)
            self._aim = Outlook(0).highest_risk(rows.epsilon, Design(n, n), settings.confidence)
        elif not (isinstance(law, Discrete) or (len(rows) == 1 and law.tail is not None)):
            self._aim /= 1 + _WIDTHS * settings.precision
        self.held_out = isinstance(law, Empirical)

    def restated(self, rows: Rows, level: float) -> Rows:
        """The rows as the solver is to see them, at `level` times the risk that is aimed at."""
        self._stated = rows
        return replace(rows, law=self._law, epsilon=min(level, 1) * self._aim)

    def certify(self, solved: Solved, confidence: float) -> Certificate:
        """Its certificate, on draws that nothing has seen, or on its held-out samples."""
        rows, settings = self._stated, self._settings
        number, w = solved.number(rows.name), solved.part(rows.name).w
        audit_affine(solved.compiled.forms[number], rows, w, {})
        stream = settings.seed, CERTIFYING, next(settings.budget.attempts), number
        sampling = Sampling(stream, rows.epsilon, confidence, settings.precision)
        found = rows.integrated_risk(w) or rows.risk(w, sampling)
        return certificate(rows, found, settings.confidence, solved.row_epsilon(rows.name))
