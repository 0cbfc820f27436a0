"""Variables that follow the outcome: the component, and the solution of its equations."""
