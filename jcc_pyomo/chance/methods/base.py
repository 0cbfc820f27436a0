"""What a method is, and what it hands back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from numpy.typing import ArrayLike

from jcc_pyomo.chance.engine.chance_problem import ChanceProblem
from jcc_pyomo.chance.engine.row_generation import Point
from jcc_pyomo.risk.sampling import Estimate

#: What may be known of a distribution: the law itself, samples of it, or two moments.
ANY_KNOWLEDGE = frozenset({"law", "samples", "moments"})
#: The knowledge that a method needs if it draws outcomes.
DRAWABLE = frozenset({"law", "samples"})


@dataclass(frozen=True, eq=False)
class Outcome:
    """A method's answer. Sequences have one entry for each of ``problem.constraints``.

    Attributes
    ----------
    point : Point
        What ``problem.hold`` returned for the chosen solution.
    row_epsilon : sequence of float or arrays, optional
        The epsilon_i that the solution was held to.
    message : str
        What the status does not say, in words.
    lower_bound : float, optional
        A bound on the objective of the joint problem.
    local : bool
        Whether a better solution may exist elsewhere.
    finished : bool
        False if a limit stopped the method.
    risk_price : sequence of float or None, optional
        The objective gained per unit of epsilon.
    """

    point: Point
    row_epsilon: Sequence[ArrayLike] | None = None
    message: str = ""
    lower_bound: float | None = None
    local: bool = False
    finished: bool = True
    risk_price: Sequence[float | None] | None = None
    # Left None, the risks are certified after the method has returned.
    estimates: Sequence[Estimate] | None = None
    # The rows in the active set, where that is not simply those that the solver was given.
    active: Sequence[ArrayLike] | None = None


@runtime_checkable
class Method(Protocol):
    """How joint constraints become solvable.

    Whatever a method returns is certified independently of it. A method may also declare
    ``accepts``, the kinds of knowledge it can use ("law", "samples", "moments"; all by default),
    and ``needs``, what it asks of a solver beyond the model (such as "integer").
    """

    @property
    def name(self) -> str:
        """The name shown in results."""

    @property
    def promises(self) -> bool:
        """Whether it sets out to keep epsilon; if so, a failure gives the status "uncertified"."""

    def solve(self, problem: ChanceProblem) -> Outcome:
        """Choose a solution."""
