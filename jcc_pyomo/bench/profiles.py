"""Performance profiles, after Dolan and Moré."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jcc_pyomo.files import replacing

if TYPE_CHECKING:
    import pandas as pd

_STYLES = ("-", "--", "-.", ":")


def performance_profile(table: pd.DataFrame, measure: str = "seconds") -> pd.DataFrame:
    """For each solver, the share of problems that it solves within a factor of the best.

    A problem is a case with a method. It is solved if the status is "optimal" or "inaccurate" and
    the solution is feasible. Problems that no solver solves are left out.

    Parameters
    ----------
    table : DataFrame
        From `run` or `load`, or some of its rows.
    measure : str
        A column in which less is better.

    Returns
    -------
    DataFrame
        A column for each solver, and a row for each factor at which some share rises.
    """
    import pandas as pd

    if measure not in (numbers := list(table.select_dtypes("number"))):
        raise ValueError(f"measure must be one of {', '.join(numbers)}, got {measure!r}.")
    solved = table["status"].isin(["optimal", "inaccurate"]) & table["feasible"]
    costs = table[measure].astype(float).where(solved)
    wide = table.assign(cost=costs).pivot_table("cost", ["case", "method"], "solver", "min")
    wide = wide.reindex(columns=table["solver"].unique())
    best = wide.min(axis=1)
    ratios = wide.div(best, axis=0).mask(wide.eq(best, axis=0), 1.0).to_numpy(float)
    factors = np.unique(ratios[np.isfinite(ratios)])
    shares = (ratios <= factors[:, None, None]).sum(axis=1) / max(len(ratios), 1)
    return pd.DataFrame(shares, pd.Index(factors, name="factor"), wide.columns)


def plot(table: pd.DataFrame, path: Path) -> None:
    """Draw the profile of the whole time, and that of the time inside the solver."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    titles = {"seconds": "Whole solve", "solve_seconds": "Inside the solver"}
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (measure, title) in zip(panels, titles.items(), strict=True):
        profile = performance_profile(table, measure)
        end = 2 * max(profile.index, default=1.0)
        lines = [
            axes.step(
                [*profile.index, end],
                [*profile[solver], max(profile[solver], default=0.0)],
                where="post",
                linestyle=_STYLES[number % len(_STYLES)],
            )[0]
            for number, solver in enumerate(profile)
        ]
        axes.set(xscale="log", xlim=(1, end), ylim=(-0.02, 1.02), title=title)
        axes.set_xlabel("Within this factor of the fastest solver")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("Share of problems solved")
    legend = figure.legend(lines, [f" {solver}" for solver in profile], loc="outside right center")
    for text in legend.get_texts():
        text.set_parse_math(False)
    with replacing(path) as draft:
        figure.savefig(draft, dpi=100)
