"""Models of the grid: for feeders, for operating envelopes and for transmission."""
