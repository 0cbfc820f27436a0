"""What the parts of a problem have declared, kept for the problem to put together."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from pyomo.core.base.var import VarData

from jcc_pyomo.opf.model.recourse import Recourse, State

Power = Literal["p", "q"]
RowExcess = Callable[[np.ndarray, str, np.ndarray | None], np.ndarray]


class Row(NamedTuple):
    """One limit at one step, such as ``Row("v_max", 17, 0)``."""

    kind: str
    element: Hashable
    step: int = 0

    def __str__(self) -> str:
        parts = self.element if isinstance(self.element, tuple) else (self.element,)
        later = f" in step {self.step}" if self.step else ""
        return f"{self.kind} at {' '.join(map(str, parts))}{later}"


class SetPoints(NamedTuple):
    """Set points of devices, in the sign of their table."""

    devices: np.ndarray
    power: Power
    signal: Recourse


class GridQuantity(NamedTuple):
    """Quantities of the grid that limits or costs refer to."""

    quantity: Any
    kind: Literal["voltage", "line_to_line", "unbalance", "loading", "substation", "losses"]


class LimitRows(NamedTuple):
    """The rows ``sign * source[members] <= sign * limit``, repeated at every step."""

    group: str
    kind: str
    elements: Sequence[Hashable]
    source: GridQuantity | Recourse
    members: np.ndarray
    sign: float
    limit: np.ndarray


class Curtailed(NamedTuple):
    """What a control of one sgen's active power tells costs and other controls, for each step."""

    share: np.ndarray
    mw: np.ndarray
    #: The most that it lets through, given the step and the most that can be available.
    peak_mw: Callable[[int, Any], Any]


class Ways(NamedTuple):
    """Where to look from the safe point for larger values that hold, if the tangents find none."""

    #: Values of the safe point's variables. Each is approached in turn, and none of them falls.
    targets: Sequence[np.ndarray]
    #: The shares of each way that are tried, in falling order. The first that holds is refined.
    rungs: Sequence[float]
    #: The safe point in words that open a sentence, and what to do if even that breaks.
    safe_words: str
    advice: str = ""


class RowModel(Protocol):
    """Another model and truth for the rows on the grid: they are ``matrix @ terms <= upper``."""

    terms: list[Any]
    matrix: np.ndarray
    upper: np.ndarray

    def capture(self, policy: Any) -> RowExcess:
        """Freeze the present solution into what `Policy.excess` gives."""


@dataclass
class Declarations:
    """Everything declared so far."""

    drives: list[SetPoints] = field(default_factory=list)
    watches: list[GridQuantity] = field(default_factory=list)
    sides: list[LimitRows] = field(default_factory=list)
    reports: dict[str, tuple[Sequence[Hashable], Recourse]] = field(default_factory=dict)
    curtailed: dict[int, Curtailed] = field(default_factory=dict)
    costs: list[tuple[int, Any]] = field(default_factory=list)
    #: Called with the new state, and with the new distribution before each solve.
    on_state: list[Callable[[State], None]] = field(default_factory=list)
    on_forecast: list[Callable[[Any], None]] = field(default_factory=list)
    #: Called after a solve; True if it changed the model, which must then be solved again.
    revisions: list[Callable[[], bool]] = field(default_factory=list)
    #: Called last; says what is physically wrong with the solution, if anything.
    faults: list[Callable[[], str]] = field(default_factory=list)
    #: What the user should know of the net, or of how a part reads it.
    notes: list[str] = field(default_factory=list)
    #: Variables with the values at which limits are likely to hold: no PV, idle devices.
    safe_point: list[tuple[VarData, float]] = field(default_factory=list)
    ways: Ways | None = None
    #: Makes a `RowModel` from the problem's `Indexing`.
    row_model: Callable[[Any], RowModel] | None = None

    def driven(self, power: Power) -> set[int]:
        """The devices whose active, or reactive, power some part sets."""
        return {d for drive in self.drives if drive.power == power for d in drive.devices.tolist()}

    def limited_signals(self) -> list[Recourse]:
        """The devices' own quantities that have limits."""
        sources = {id(side.source): side.source for side in self.sides}
        return [source for source in sources.values() if isinstance(source, Recourse)]
