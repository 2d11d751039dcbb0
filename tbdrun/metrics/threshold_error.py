"""Pd's interval with the error of a threshold that was itself measured."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.metrics.block import Blocks
from tbdrun.metrics.intervals import Interval, Ratio


def with_threshold_error(pd: Interval, ranges: Array, trials: Blocks) -> Interval:
    """`ranges` has the lowest and the highest threshold of each filter, as (2, filters).

    The threshold came from other trials, so its error is independent. The two are added in squares on each side
    (Zou and Donner, 2008).
    """
    at_ends = Ratio()
    for block in trials(["present", "score"]):
        present = block["present"][:, None]
        hits = present & (block["score"][:, None] > ranges[:, :, None])
        at_ends.add(hits.sum(axis=3), present.sum(axis=3))
    most, least = np.where(np.isnan(ranges), np.nan, at_ends.value)
    low = pd.value - np.hypot(pd.value - pd.low, pd.value - least)
    high = pd.value + np.hypot(pd.high - pd.value, most - pd.value)
    return Interval(pd.value, np.maximum(low, 0), np.minimum(high, 1))
