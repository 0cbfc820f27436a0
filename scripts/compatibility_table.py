"""Write docs/compatibility.md from what the distributions, methods and solvers declare."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jcc_solvers
from jcc_pyomo import chance
from jcc_pyomo.chance.distributions import Law
from jcc_pyomo.chance.methods import METHODS
from jcc_pyomo.chance.methods.base import ANY_KNOWLEDGE
from jcc_solvers.registry import is_able, resolve

PAGE = Path(__file__).parents[1] / "docs" / "compatibility.md"

DISTRIBUTIONS = {
    name: kind
    for name in chance.__all__
    if isinstance(kind := getattr(chance, name), type) and issubclass(kind, Law)
}
SOLVERS = [row.name for row in jcc_solvers.available()]
#: What each kind of model asks of a solver.
MODELS = {
    "L": frozenset(),
    "Q": frozenset({"quadratic"}),
    "I": frozenset({"integer"}),
    "N": frozenset({"nonlinear"}),
}

TEMPLATE = """\
# What goes with what

<!-- Written by `python scripts/compatibility_table.py`. Edit that script, not this page. -->

A pairing that these tables leave out is refused before solving, with the ones that can work.

## Methods and distributions

{distributions}

A method that guarantees sets out to keep epsilon, and gives the status `uncertified` if that cannot
be shown. A distribution of your own counts as a `Sampler`, and one of SciPy's as what it
[becomes](certificates.md#distributions).

## Methods and solvers

Each cell lists the models that the pair takes: **L** linear, **Q** a convex quadratic cost,
**I** linear with integer variables, **N** nonlinear.

{solvers}

The choice of distribution does not restrict the solver. Nor do random coefficients on variables: a
solver without cones gets tangent cuts. [Solvers](solvers.md) covers the other kinds of model, and
what `solver="auto"` picks.
"""


def takes_distribution(method: str, distribution: str) -> bool:
    """Whether the method declares that it can use what the distribution knows."""
    accepts = getattr(METHODS[method], "accepts", ANY_KNOWLEDGE)
    return DISTRIBUTIONS[distribution].knowledge in accepts


def takes_model(method: str, solver: str, model: str) -> bool:
    """Whether the solver declares all that the method and the model ask of it."""
    return is_able(resolve(solver), MODELS[model] | getattr(METHODS[method], "needs", frozenset()))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table; True is "yes" and False is blank."""
    words = {True: "yes", False: ""}
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(words.get(cell, cell) for cell in line)} |" for line in lines)


def merged(rows: Iterable[Sequence[Any]]) -> list[list[Any]]:
    """Rows that differ only in their first cell, as one."""
    names: dict[tuple[Any, ...], list[str]] = {}
    for name, *cells in rows:
        names.setdefault(tuple(cells), []).append(name)
    return [[", ".join(alike), *cells] for cells, alike in names.items()]


def page() -> str:
    """The text of the page."""
    distributions = [
        [f"`{name}`", method().promises, *(takes_distribution(name, d) for d in DISTRIBUTIONS)]
        for name, method in METHODS.items()
    ]
    solvers = [
        [f"`{name}`", *(" ".join(m for m in MODELS if takes_model(name, s, m)) for s in SOLVERS)]
        for name in METHODS
    ]
    return TEMPLATE.format(
        distributions=table(
            ["Method", "Guarantees", *map("`{}`".format, DISTRIBUTIONS)], merged(distributions)
        ),
        solvers=table(["Method", *map("`{}`".format, SOLVERS)], merged(solvers)),
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
