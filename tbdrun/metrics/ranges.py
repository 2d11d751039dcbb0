"""The range at which closing targets are first declared on target, for a sensor at the origin that measures range."""

import numpy as np
from scipy.special import bdtr

from tbdrun.arrays import Array
from tbdrun.metrics.block import Block
from tbdrun.metrics.intervals import Interval, columns
from tbdrun.metrics.lives import beginnings, first_in_life

PERCENTAGES = (50, 90)


def true_ranges(block: Block) -> Array:
    """Return the target's range as (trials, filters, frames), with NaN where it is absent."""
    return np.asarray(np.hypot(block["true_x"], np.nan_to_num(block["true_y"])))


class DeclaredRanges:
    """The range at which each filter first had each closing target on target. One that it never had counts as 0."""

    def __init__(self, filters: int) -> None:
        self._ranges: list[list[Array]] = [[] for _ in range(filters)]

    def add(self, block: Block, on_target: Array) -> None:
        """Add the lives of some trials. `on_target` is (trials, filters, frames)."""
        present = block["present"][:, 0]
        range_rates = sum(np.nan_to_num(block[f"true_{axis}"] * block[f"true_v{axis}"])[:, 0] for axis in "xy")
        is_first = beginnings(present)
        lives = is_first.cumsum().reshape(present.shape) - 1
        ranges = true_ranges(block)[:, 0]
        for index, found in enumerate(self._ranges):
            is_declared = first_in_life(on_target[:, index], present)
            by_life = np.bincount(lives[is_declared], ranges[is_declared], np.count_nonzero(is_first))
            found.append(by_life[np.asarray(range_rates)[is_first] < 0])

    def columns(self) -> dict[str, Array]:
        """Return `declared_range_50` and the like, with their intervals, each as (filters,)."""
        ranges = np.sort([np.concatenate([[], *found]) for found in self._ranges], axis=1)[:, ::-1]
        table: dict[str, Array] = {}
        for percentage in PERCENTAGES:
            table |= columns(f"declared_range_{percentage}", reached_by(ranges, percentage / 100))
        return table


def reached_by(ranges: Array, share: float) -> Interval:
    """Return the range by which this share is declared, from falling ranges (filters, targets), or NaN if it never is.

    The interval lies between two order statistics, and so holds for any distribution.
    """
    count = ranges.shape[1]
    below = bdtr(np.arange(count + 1), count, share)
    ranks = (int(np.ceil(share * count - 1e-9)), below.searchsorted(0.975) + 1, below.searchsorted(0.025))
    padded = np.pad(np.where(ranges > 0, ranges, np.nan), ((0, 0), (1, 1)), constant_values=np.nan)
    value, low, high = (padded[:, rank] for rank in ranks)
    return Interval(value, *np.where(np.isnan(value), np.nan, [low, high]))
