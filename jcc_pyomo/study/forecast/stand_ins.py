"""What stands in for a meter that lacks a reading: its own past, and the meters of its kind.

A meter's peers are the other PV systems, or the other loads. Arrays have a last axis of columns,
and NaN where nothing was measured. ``size`` is each column's rating or nominal power.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

_OFFSET_DAYS = 14


def as_days(values: np.ndarray, steps_per_day: int) -> pd.DataFrame:
    """A series with one line for each day; NaN completes the last."""
    rest = np.full((-len(values) % steps_per_day, *values.shape[1:]), np.nan)
    return pd.DataFrame(np.concatenate([values, rest]).reshape(-1, steps_per_day * values[0].size))


def as_steps(days: pd.DataFrame, like: np.ndarray) -> np.ndarray:
    """The inverse of `as_days`."""
    return days.to_numpy().reshape(-1, *like.shape[1:])[: len(like)]


def mean_of_peers(values: np.ndarray, is_pv: np.ndarray) -> np.ndarray:
    """For each entry, the mean of its measured peers, itself left out."""
    known, means = ~np.isnan(values), np.nan_to_num(values)
    for kind in (is_pv, ~is_pv):
        own, counted = means[..., kind], known[..., kind]
        count = counted.sum(axis=-1, keepdims=True) - counted
        means[..., kind] = _ratio(own.sum(axis=-1, keepdims=True) - own, count, np.nan)
    return means


def estimated_values(
    values: np.ndarray, size: np.ndarray, is_pv: np.ndarray, steps_per_day: int
) -> np.ndarray:
    """Each gap as the peers' mean, plus the meter's usual difference from it at that time of day.

    PV that was never measured is taken to have no difference. Such a load stays NaN.
    """
    peers = mean_of_peers(values / size, is_pv)
    differences = as_days(values / size - peers, steps_per_day)
    usual = as_steps(differences.ewm(span=_OFFSET_DAYS, ignore_na=True).mean(), values)
    estimate = size * np.where(is_pv, np.maximum(peers + np.nan_to_num(usual), 0), peers + usual)
    return np.where(np.isnan(values), estimate, values)


def completed_errors(
    errors: np.ndarray, size: np.ndarray, is_pv: np.ndarray, unfamiliar: np.ndarray
) -> np.ndarray:
    """Errors with no gaps and no less variance. The first axis is that of the past cases.

    A gap takes the meter's own error e_d of another case d, moved by what its peers did:
    e_i = e_d + beta (p_i - p_d), where p is the peers' mean error and beta the slope of e on p.
    An ``unfamiliar`` meter, new or long silent, takes the error of one peer after another instead.
    That adds to the variance of their sum, which is on the cautious side.
    """
    gap = np.isnan(errors)
    if not gap.any():
        return errors
    shares = errors / size
    peers = mean_of_peers(shares, is_pv)
    paired = ~gap & ~np.isnan(peers)
    centred = np.where(paired, peers, 0)
    centred -= paired * _ratio(centred.sum(axis=0), paired.sum(axis=0), 0)
    slope = _ratio((centred * np.nan_to_num(shares)).sum(axis=0), (centred**2).sum(axis=0), 0)

    donor = _in_turn(gap, gap.cumsum(axis=0), axis=0)
    moved = np.nan_to_num(peers - np.take_along_axis(peers, donor, axis=0))
    own = np.take_along_axis(shares, donor, axis=0) + slope * moved

    borrowed = np.empty_like(shares)
    cases = np.arange(len(errors)).reshape(-1, *[1] * (errors.ndim - 1))
    for kind in (is_pv, ~is_pv):
        peer = _in_turn(gap[..., kind], cases + gap[..., kind].cumsum(axis=-1), axis=-1)
        borrowed[..., kind] = np.take_along_axis(shares[..., kind], peer, axis=-1)
    # A meter that has shown larger errors than its peers keeps their size.
    borrowed *= np.maximum(_ratio(_root_mean_square(shares), _root_mean_square(borrowed), 1), 1)

    borrows = (unfamiliar | np.isnan(own)) & ~np.isnan(borrowed)
    return np.where(gap, size * np.where(borrows, borrowed, own), errors)


def _in_turn(gap: np.ndarray, turn: np.ndarray, axis: int) -> np.ndarray:
    """Along an axis, the position of the measured entry whose turn it is, counting in a circle."""
    measured_first = np.argsort(gap, axis=axis, kind="stable")
    count = np.maximum((~gap).sum(axis=axis, keepdims=True), 1)
    return np.take_along_axis(measured_first, -turn % count, axis=axis)


def _root_mean_square(values: np.ndarray) -> np.ndarray:
    return np.sqrt(_ratio(np.nansum(values**2, axis=0), (~np.isnan(values)).sum(axis=0), 0))


def _ratio(above: np.ndarray, below: np.ndarray, otherwise: float) -> np.ndarray:
    return np.divide(above, below, out=np.full(np.shape(above), float(otherwise)), where=below > 0)
