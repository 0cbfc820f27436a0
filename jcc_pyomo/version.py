"""The version of jcc-pyomo."""

__version__ = "0.3.0"
