"""From channels to profiles: one grid, the sum that each column asks for, and its energy."""

from __future__ import annotations

import difflib
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .channel import Channel, Source, Term, Times, terms_of
from .faults import Findings, listed, quoted
from .file_settings import Column, FileSettings
from .gaps import fill_gaps, without_outages
from .table import Profiles, energy_text
from .timeline import Timeline, build_timeline, on_one_grid
from .units import plain
from .values import ChannelReader, Measured

_Signed = list[tuple[int, Channel]]
_FORECAST_HOURS = 48  # A day-ahead forecast runs this far past the measurements, at most.
_ROUNDING = 1e-9  # of a sum of many floats, relative to the sum of their sizes


@dataclass(frozen=True)
class _Sum:
    title: str
    values: np.ndarray
    filled: np.ndarray
    spread: np.ndarray
    unit: str
    in_source: float


def assemble(
    channels: dict[str, _Signed],
    columns: Mapping[str, Column],
    open_ended: Collection[str],
    settings: FileSettings,
    found: Findings,
) -> Profiles:
    """Empties `channels` as it goes, so that a large table is not in memory twice."""
    timelines: dict[tuple[Times, bool], Timeline] = {}
    for key, signed in channels.items():
        for _, channel in signed:
            if (kind := (channel.times, bool(columns[key].cumulative))) not in timelines:
                timelines[kind] = build_timeline(*kind, channel.title, settings, found)
    timelines = dict(zip(timelines, on_one_grid(list(timelines.values())), strict=True))
    grid = next(iter(timelines.values()))
    if settings.gaps != "refuse":  # otherwise a stray date is better reported as the gap it makes
        found.check_size(grid.length, len(columns))
    if grid.length < 2:
        found.stop("a profile needs two steps at least, so a register needs three readings.")

    reported, measured_kinds = _reported(channels, columns, timelines)
    sums: dict[str, _Sum] = {}
    for key, column in columns.items():
        parts = []
        for sign, channel in channels[key]:
            timeline = timelines[channel.times, bool(column.cumulative)]
            reader = ChannelReader(channel, column, timeline, settings, found)
            has_peers = key in open_ended and column.kind in measured_kinds
            is_silent = has_peers and bool(np.isnan(channel.values).all())
            if measured := reader.read(alone=len(channels[key]) == 1 and not is_silent):
                parts.append((sign, measured))
        complete = len(parts) == len(channels.pop(key))
        others = reported if key in open_ended else None
        if complete and (total := _add_up(parts, column, others, settings, found)):
            sums[key] = total
    found.raise_faults()
    _note_energy(list(sums.values()), grid.hours, found)
    return _profiles(sums, grid, found)


def _reported(
    channels: dict[str, _Signed],
    columns: Mapping[str, Column],
    timelines: dict[tuple[Times, bool], Timeline],
) -> tuple[np.ndarray, set[str]]:
    """The steps in which some channel has a value, and the kinds of the columns that have any."""
    valued = {kind: np.zeros(len(timeline.slots), bool) for kind, timeline in timelines.items()}
    kinds: set[str] = set()
    for key, signed in channels.items():
        for _, channel in signed:
            kind = channel.times, bool(columns[key].cumulative)
            if (own := ~np.isnan(channel.values[timelines[kind].kept])).any():
                kinds.add(columns[key].kind)
            if not columns[key].cumulative:
                valued[kind] |= own
    covered = (timelines[kind].covered for kind in valued)
    steps = [
        steps[rows[which]] for (steps, which), rows in zip(covered, valued.values(), strict=True)
    ]
    return np.unique(np.concatenate(steps)), kinds


def pick_channels(
    source: Source, columns: Mapping[str, Column], found: Findings
) -> dict[str, _Signed]:
    """Each column's channels. Of a sum, a meter may lack a channel that other meters have."""
    channels: dict[str, _Signed] = {}
    for key, column in columns.items():
        terms = [(sign, term) for sign, group in terms_of(column) for term in group]
        picks = dict.fromkeys(pick for _, term in terms for pick in term.where)
        cells = {name: source.cells(name) for name, _ in picks}
        if unknown := [(name, text) for name, text in picks if plain(text) not in cells[name]]:
            for name, text in unknown:
                found.fault(_no_such_cell(name, text, cells[name]), like=(name, quoted(text)))
            continue
        channels[key] = []
        for sign, term in terms:
            if channel := source.channel(term):
                channels[key].append((sign, channel))
            else:
                message = f"{_described(term)} has no rows, and adds nothing to its sum."
                found.note(message, like=("no rows", _described(term)))
        if not any(sign > 0 for sign, _ in channels[key]):
            first = _described(terms[0][1])
            found.fault(f"{first} has no rows. Check where.", like=("no rows", first))
    found.raise_faults()
    return channels


def _described(term: Term) -> str:
    picks = " and ".join(f"{name} is {quoted(text)}" for name, text in term.where)
    return f"column {quoted(term.column)} where {picks}"


def _no_such_cell(name: str, text: str, cells: Mapping[str, object]) -> str:
    close = difflib.get_close_matches(plain(text), list(cells)[:1000], n=1)
    guess = f" (did you mean {quoted(cells[close[0]])}?)" if close else ""
    return (
        f"no row has {quoted(text)} in {quoted(name)}{guess}, which holds "
        f"{listed(list(cells.values()))}. Check where."
    )


def _add_up(
    parts: list[tuple[int, Measured]],
    column: Column,
    reported: np.ndarray | None,
    settings: FileSettings,
    found: Findings,
) -> _Sum | None:
    """An open-ended column comes with the steps that are `reported` by any channel."""
    first = parts[0][1]
    if len(units := {part.unit for _, part in parts}) > 1:
        problem = f"{first.title} cannot be added to its plus or minus"
        found.fault(
            f"{problem}: they give {' and '.join(sorted(units))}.", like=("sum", first.title)
        )
        return None
    is_empty = all(part.values.empty for _, part in parts)
    if is_empty and (reported is None or not len(reported)):
        found.fault(f"{first.title} has no values. Check column.", like=("empty", first.title))
        return None
    for _, part in parts:
        if part.values.empty:
            effect = "so its values are unknown" if is_empty else "and adds nothing"
            found.note(f"{part.title} is empty, {effect}.", like=(effect, part.title))
    length = whole = first.timeline.length
    if reported is not None:
        ends = (part.values.index.max() + 1 for _, part in parts if len(part.values))
        length = max(ends, default=0)
        if not is_empty and (whole - length) * first.timeline.hours > _FORECAST_HOURS:
            end = first.timeline.time(length)
            found.note(
                f"{first.title} ends at {end}, days before others.", like=("end", first.title)
            )
    complete = []
    for sign in (1, -1):
        for part in _in_turns([part for its_sign, part in parts if its_sign == sign]):
            is_pv = column.kind == "pv"
            series = part.values
            if reported is not None:
                series = without_outages(series, reported, part.timeline, part.title, found)
            values = fill_gaps(series, length, part.timeline, part.title, is_pv, settings, found)
            if values is None:
                return None
            complete.append((sign, part.values.index, values))

    total, filled = np.zeros(whole), np.arange(whole) >= length
    for sign, measured_at, values in complete:
        total[:length] += sign * values
        if len(measured_at) < whole:
            filled |= ~np.isin(np.arange(whole), measured_at)
    spread = np.concatenate([part.spread for _, part in parts]).clip(0, whole - 1)
    for start, last in spread:
        filled[start : last + 1] = True
    filled[np.concatenate([part.estimated for _, part in parts])] = True
    if column.kind == "pv" and total.min() < 0:
        message = f"{first.title} less its minus is negative at times, and taken as zero there."
        found.note(message, like=("negative sum", first.title))
        total = total.clip(0)
    in_source = sum(sign * part.in_source for sign, part in parts)
    return _Sum(first.title, total, filled, spread, first.unit, in_source)


def _in_turns(parts: list[Measured]) -> list[Measured]:
    """Tariffs take turns, and one's blank is then no gap: join series that never overlap."""
    parts = [part for part in parts if len(part.values)]
    if len(parts) < 2:
        return parts
    joined = pd.concat([part.values for part in parts])
    if joined.index.has_duplicates:
        return parts
    return [replace(parts[0], values=joined.sort_index())]


def _note_energy(sums: list[_Sum], hours: float, found: Findings) -> None:
    """One note for each unit, on the columns whose energy is not that of the source."""
    differing: dict[str, dict[str, tuple[float, float]]] = defaultdict(
        dict
    )  # Several tables may use one column.
    for total in sums:
        read = total.values.sum() * hours
        if abs(read - total.in_source) > _ROUNDING * np.abs(total.values).sum() * hours:
            differing[total.unit].setdefault(total.title, (total.in_source, read))
    for unit, columns in differing.items():
        written, read = zip(*columns.values(), strict=True)
        more, distinct = sum(read) - sum(written), list(columns)
        found.note(
            f"the energy read is {energy_text(sum(read), unit)}, and the source has "
            f"{energy_text(sum(written), unit)}: {energy_text(abs(more), unit)} "
            f"{'more' if more > 0 else 'less'}, in {listed(distinct, quote=False)}."
        )


def _profiles(sums: dict[str, _Sum], grid: Timeline, found: Findings) -> Profiles:
    keys, units = list(sums), {key: total.unit for key, total in sums.items()}
    index = pd.date_range(grid.start, periods=grid.length, freq=grid.step, name="time")
    filled = pd.DataFrame({key: total.filled for key, total in sums.items()}, index)
    spread = {
        key: grid.start.value + (total.spread + np.array([0, 1])) * grid.step.value
        for key, total in sums.items()
        if len(total.spread)
    }
    table = np.empty((len(keys), grid.length))
    for row, key in zip(table, keys, strict=True):
        row[:] = sums.pop(key).values
    frame = pd.DataFrame(table.T, index=index, columns=keys, copy=False)
    return Profiles(
        frame, units, tuple(found.notes), found.name, {}, filled, spread, found.implied_zone
    )
