"""Optimal power flow under joint chance constraints."""
