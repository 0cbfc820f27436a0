"""Joint risk, overlap and screening, on arrays alone."""

from jcc_pyomo.risk.certificate import Certificate
from jcc_pyomo.risk.error_rates import ErrorRates
from jcc_pyomo.risk.overlap import Overlap, estimate_overlap
from jcc_pyomo.risk.screening import RowClassifier, WeightedSVC

__all__ = [
    "Certificate",
    "ErrorRates",
    "Overlap",
    "RowClassifier",
    "WeightedSVC",
    "estimate_overlap",
]
