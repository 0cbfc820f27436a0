"""Forecasts from the past alone, the laws of their errors, and how often a promise really broke."""

from .correction import RiskCorrection
from .errors import GaussianErrors, LearnedErrors
from .forecaster import Forecaster
from .rate import ViolationRate, violation_rate

__all__ = [
    "Forecaster",
    "GaussianErrors",
    "LearnedErrors",
    "RiskCorrection",
    "ViolationRate",
    "violation_rate",
]
