"""Transmission grids: generators, the network, and its DC and AC models."""
