"""Operating envelopes: the part, and the rows at their worst use."""
