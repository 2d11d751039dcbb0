"""An exact median in flat memory, with an interval that treats the trial as the sample (Woodruff, 1952).

One pass counts the values in narrow bins. A second keeps only those in the middle bins, and counts how many of
each trial lie below the middle.
"""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.metrics.intervals import Interval, Ratio

_DROPPED_BITS = 44  # of a float64, which leaves 256 bins to an octave


class Median:
    """Of the values, none negative, of one filter. They come as (trials, frames), with NaN where there is none."""

    def __init__(self) -> None:
        self._counts = _Tally()
        self._middle = _Tally()
        self._below = Ratio()

    def count(self, values: Array) -> None:
        self._counts.add(_bins(values[~np.isnan(values)]))

    def look_again(self, values: Array) -> None:
        """The same values, once all have been counted."""
        total = self._counts.total
        if not total:
            return
        low, high = self._counts.at(np.array([(total - 1) // 2, total // 2]))
        known = ~np.isnan(values)
        bins = _bins(values)
        self._middle.add(values[known & (bins >= low) & (bins <= high)])
        twice_below = (known & (bins < low)).sum(axis=1) + (known & (bins <= high)).sum(axis=1)
        self._below.add(twice_below / 2, known.sum(axis=1))

    def result(self) -> Interval:
        counts = self._counts
        total = counts.total
        if not total:
            return Interval(*np.full(3, np.nan))
        ranks = np.array([(total - 1) // 2, total // 2])
        passed_over = counts.counts[counts.values < counts.at(ranks)[0]].sum()
        value = self._middle.at(ranks - passed_over).mean()
        share = self._below.share()
        reach = float(max(share.high - share.value, share.value - share.low))
        ends = np.clip([np.floor((0.5 - reach) * total), np.ceil((0.5 + reach) * total)], 0, total - 1)
        lowest, highest = counts.at(ends)
        low, high = (np.array([lowest, highest + 1]) << _DROPPED_BITS).view(np.float64)
        return Interval(value, low, high if highest else np.float64(0))


def _bins(values: Array) -> Array:
    """The bits of a float that is not negative rise with it."""
    return np.ascontiguousarray(values).view(np.int64) >> _DROPPED_BITS


class _Tally:
    """Distinct values in rising order, and how often each has come."""

    def __init__(self) -> None:
        self.values: Array = np.zeros(0, np.int64)
        self.counts: Array = np.zeros(0, np.int64)

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    def add(self, values: Array) -> None:
        new, counts = np.unique(values, return_counts=True)
        self.values, places = np.unique(np.concatenate([self.values, new]), return_inverse=True)
        self.counts = np.bincount(places, np.concatenate([self.counts, counts])).astype(np.int64)

    def at(self, ranks: Array) -> Array:
        return self.values[np.searchsorted(self.counts.cumsum(), ranks, side="right")]
