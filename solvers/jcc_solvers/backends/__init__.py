"""One module a solver. Each imports its library only when it first solves."""
