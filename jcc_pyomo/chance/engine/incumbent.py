"""The cheapest certified solution so far, which every way out of a search returns."""

from __future__ import annotations

import math
from typing import Generic, TypeVar

SolutionT = TypeVar("SolutionT")


class Incumbent(Generic[SolutionT]):
    """Keeps the cheapest of the solutions offered. Offer only those that are certified.

    Attributes
    ----------
    best : object or None
        None until the first offer.
    cost : float
        Its cost, with the sign that makes lower better; infinite until then.
    """

    def __init__(self) -> None:
        self.best: SolutionT | None = None
        self.cost = math.inf

    def offer(self, cost: float, solution: SolutionT) -> bool:
        """Keep this solution if it is cheaper than all before it, and say whether it is."""
        cheaper = cost < self.cost
        if cheaper:
            self.best, self.cost = solution, cost
        return cheaper
