"""Studies over time."""
