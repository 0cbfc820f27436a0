"""Pyomo components, distributions and methods for joint chance constraints."""
