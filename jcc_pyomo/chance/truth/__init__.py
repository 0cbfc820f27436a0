"""Solving against a truth: the rows only approximate what happens, and draws certify it."""
