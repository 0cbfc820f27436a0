"""Steps with no value: refused with the way out, or filled from the past."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .faults import Findings
from .file_settings import FileSettings
from .timeline import Timeline, minutes

_DAYTIME = 0.05  # of the peak
_TOO_LONG_TO_INVENT = pd.Timedelta(days=7)
_SHORTEST_DAY = pd.Timedelta(hours=23)


def without_outages(
    series: pd.Series, reported: np.ndarray, timeline: Timeline, title: str, found: Findings
) -> pd.Series:
    """With zeros where a meter is out for a day or more while others are `reported`.

    The others show that the file and its clock are sound, so the gap is the meter's own.
    """
    edges = np.r_[-1, series.index]
    long = np.r_[(np.diff(edges) - 1) * timeline.step >= _SHORTEST_DAY, False]
    after = np.searchsorted(series.index, reported)
    out = reported[long[after] & ~np.isin(reported, series.index)] if long.any() else reported[:0]
    if not len(out):
        return series
    found.note(
        f"{title} lacks {len(out):,} steps that others have, the first at {timeline.time(out[0])}.",
        timeline.row(out[0]),
        like=("meter out", title),
    )
    return pd.concat([series, pd.Series(0.0, out)]).sort_index()


def fill_gaps(
    series: pd.Series,
    length: int,
    timeline: Timeline,
    title: str,
    is_pv: bool,
    settings: FileSettings,
    found: Findings,
) -> np.ndarray | None:
    """The first `length` steps of `series`, which is indexed by step; None after a fault."""
    if len(series) == length:
        return series.to_numpy()
    edges = np.r_[-1, series.index, length]
    gaps = np.flatnonzero(np.diff(edges) > 1)
    starts, lengths = edges[gaps] + 1, np.diff(edges)[gaps] - 1
    rows, longest = timeline.row(starts), int(lengths.argmax())

    def gap(which: int) -> str:
        span, start = minutes(lengths[which] * timeline.step), timeline.time(starts[which])
        return f"{title} has no value for {span} from {start}"

    hint = timeline.clock_hint(starts[0], lengths[0])
    step_minutes = timeline.step / pd.Timedelta(minutes=1)
    limit = settings.max_gap_minutes or max(1440 if settings.gaps == "zero" else 60, step_minutes)
    too_long = lengths * step_minutes > limit
    if too_long[longest] and lengths[longest] * timeline.step > _TOO_LONG_TO_INVENT:
        way_out = around_long_gap(timeline, starts[longest], lengths[longest])
        found.fault(f"{gap(longest)}. {way_out}", rows[longest], like=("long gap", title))
    elif settings.gaps == "refuse":
        way_out = 'Set gaps = "zero" (as for PV at night) or gaps = "hold" (the value before).'
        message = f"{gap(0)}.{hint} Otherwise: {way_out}" if hint else f"{gap(0)}. {way_out}"
        found.fault(message, rows, like=("gap", title))
    elif too_long.any():
        needed = lengths[longest] * step_minutes
        way_out = f"Set max_gap_minutes = {needed:.10g} to fill that much; it is {limit:g}."
        found.fault(f"{gap(longest)}. {way_out}", rows[longest], like=("gap", title))
    elif settings.gaps == "hold" and starts[0] == 0:
        way_out = 'There is no earlier value to hold: set first_row, or gaps = "zero".'
        found.fault(f"{gap(0)}. {way_out}", rows[0], like=("first gap", title))
    else:
        found.note(
            f'{gap(longest)}, its longest gap. gaps = "{settings.gaps}" filled '
            f"{lengths.sum():,} of {length:,} steps.{hint}",
            rows[longest],
            like=("gap", title),
        )
        filled = series.reindex(range(length))
        if is_pv:
            _note_outages(filled, timeline, title, found)
        return (filled.ffill() if settings.gaps == "hold" else filled.fillna(0)).to_numpy()
    return None


def around_long_gap(timeline: Timeline, start: int, length: int) -> str:
    """Advice that keeps the longer side of a gap, since weeks of made-up values mislead."""
    before, after = (
        timeline.rows[side] for side in (timeline.slots < start, timeline.slots >= start + length)
    )
    kept, others = (before, after) if len(before) >= len(after) else (after, before)
    cut = "Cut the file to one side of it"
    if len(kept) and not len(others):
        cut = "Cut the file to the period that all series share"
    elif len(kept) and kept.max() < others.min():
        cut = f"Set last_row = {kept.max()} to leave out the {len(set(others)):,} rows beyond it"
    elif len(kept) and kept.min() > others.max():
        cut = f"Set first_row = {kept.min()} to leave out the {len(set(others)):,} rows beyond it"
    return (
        f"{cut}. Or is a date wrong, here or in the row before it in time? Only if the whole gap "
        "is to be made up, raise max_gap_minutes."
    )


def _note_outages(series: pd.Series, timeline: Timeline, title: str, found: Findings) -> None:
    """Among the gaps of PV at night, those by day would go unseen."""
    time_of_day = series.index % max(round(pd.Timedelta(days=1) / timeline.step), 1)
    usual = series.fillna(0).groupby(time_of_day).transform("median")
    if len(lost := np.flatnonzero(series.isna() & (usual > _DAYTIME * series.max()))):
        found.note(
            f"{title} lacks {len(lost):,} steps at hours when it usually produces, the "
            f"first at {timeline.time(lost[0])}. They were filled like the other gaps.",
            timeline.row(lost[0]),
            like=("outage", title),
        )
