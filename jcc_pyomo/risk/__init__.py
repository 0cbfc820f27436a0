"""Joint risk, overlap and screening, on arrays alone."""
