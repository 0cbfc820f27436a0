"""Optimal risk allocation. `search` runs the stages; docs/internals/optimal.md explains them."""
