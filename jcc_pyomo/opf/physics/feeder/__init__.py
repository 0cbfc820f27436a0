"""Feeders: linear, successively linearised, and the AC equations."""
