"""One picture of the report: its style, its legend and its embedding.

Every picture has the same small size, so that two fit side by side on a desktop and one stays
legible on a phone. Titles and legends are HTML, where long text can wrap.
"""

import base64
import io
import itertools
import math
import threading
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

# After Okabe and Ito's palette for readers with colour blindness; the purple is darker.
BLUE, GREEN, ORANGE = "#0072b2", "#009e73", "#e69f00"
RED, PURPLE, SKY = "#d55e00", "#b8488a", "#56b4e9"
GREY, INK = "#9aa0a6", "#202124"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, "#6b4c9a", "#8c6d31", "#444444")

_DASHES = {"line": "-", "dashed": "--", "dotted": ":"}
_STYLE: dict[str, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": GREY,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "font.size": 9.5,
    "grid.color": "#e8eaed",
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    # The browser draws the text, so names in any script show. The salt makes ids repeatable.
    "svg.fonttype": "none",
    "svg.hashsalt": "jcc-pyomo",
    "text.parse_math": False,
}
_STYLE_LOCK = threading.Lock()


@dataclass(frozen=True)
class Key:
    """An entry of a legend. `mark` is line, dashed, dotted, dot, square or cross."""

    label: str
    color: str
    mark: str = "line"

    @property
    def line(self) -> dict[str, Any]:
        """The arguments with which matplotlib draws this line."""
        return {"color": self.color, "linestyle": _DASHES[self.mark]}


@dataclass(frozen=True)
class Panel:
    """A finished picture. `image` is a data URL."""

    title: str
    image: str
    keys: tuple[Key, ...]


@contextmanager
def report_style() -> Iterator[None]:
    """Draw with the report's settings whatever the caller's are, and give those back after.

    matplotlib takes its SVG settings only from ``rcParams``, so threads take turns.
    """
    with _STYLE_LOCK, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield


def new_axes(xlabel: str = "", ylabel: str = "", *, left: float = 0.17) -> Axes:
    """Axes with fixed margins, which spares the second drawing that automatic layout takes."""
    bottom = 0.155 if xlabel else 0.1
    axes = Figure(figsize=(4.8, 3.0)).add_axes((left, bottom, 0.96 - left, 0.965 - bottom))
    axes.set(xlabel=label(xlabel, 56), ylabel=label(ylabel, 36))
    axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
    return axes


def finish(axes: Axes, title: str, keys: Iterable[Key] = ()) -> Panel:
    """The axes' figure as an SVG image, in which no script runs and no id clashes with others."""
    svg = io.BytesIO()
    axes.figure.canvas.print_figure(svg, format="svg", dpi=200, metadata={"Date": None})
    image = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    return Panel(title, image, tuple(keys))


def label(name: object, width: int) -> str:
    """A user's name on one line of at most `width` characters, all of which XML allows."""
    text = "".join(
        " " if unicodedata.category(char) in ("Cc", "Cs", "Cn") else char for char in str(name)
    )
    if len(text) <= width:
        return text
    # Names often differ only at their end.
    tail = (width - 1) // 2
    return f"{text[: width - 1 - tail]}…{text[-tail:]}"


def method_keys(methods: Iterable[str]) -> dict[str, Key]:
    """Each method's colour, the same in every picture."""
    styles = itertools.cycle(itertools.product(("line", "dotted"), PALETTE))
    return {
        name: Key(name, color, mark) for name, (mark, color) in zip(methods, styles, strict=False)
    }


def risk_axis(axes: Axes, which: Literal["x", "y"], epsilon: float) -> None:
    """An axis in percent. It is logarithmic above epsilon where 50% would otherwise flatten 2%."""
    highest = max(axes.dataLim.xmax if which == "x" else axes.dataLim.ymax, epsilon)
    axis = axes.xaxis if which == "x" else axes.yaxis
    if highest > 6 * epsilon:
        set_scale = axes.set_xscale if which == "x" else axes.set_yscale
        set_scale("symlog", linthresh=epsilon, linscale=0.7 * math.log10(highest / epsilon))
        rounds = (0.02, 0.05, 0.1, 0.2, 0.5, 1) if epsilon >= 0.01 else (1e-4, 1e-3, 0.01, 0.1, 1)
        axis.set_ticks(
            [0, epsilon / 2, epsilon, *(tick for tick in rounds if tick > 1.9 * epsilon)]
        )
        axes.minorticks_off()
        if which == "x":
            axes.set_xlabel(f"{axes.get_xlabel()} (log scale above {100 * epsilon:g}%)")
    axes.set(**{f"{which}lim": (-0.05 * epsilon, 1.12 * highest)})
    axis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
