"""Pd's interval with the error of a threshold that was itself measured."""

import numpy as np
import pandas as pd

from tbdrun.arrays import Array
from tbdrun.metrics.block import Blocks
from tbdrun.metrics.intervals import Interval, Ratio


def with_threshold_error(found: Interval, ranges: Array, trials: Blocks) -> Interval:
    """`ranges` has the lowest and the highest threshold of each filter, as (2, filters)."""
    at_ends = Ratio()
    for block in trials(["present", "score"]):
        present = block["present"][:, None]
        hits = present & (block["score"][:, None] > ranges[:, :, None])
        at_ends.add(hits.sum(axis=3), present.sum(axis=3))
    most, least = np.where(np.isnan(ranges), np.nan, at_ends.value)
    return _widened(found, least, most)


def roc_band(curve: pd.DataFrame) -> Interval:
    """Pd along one ROC, whose rates fall and are above 0, with the error of each rate in its interval."""
    rates = np.log(curve[["pfa", "pfa_low", "pfa_high"]].clip(lower=1e-300))
    found = Interval(*(curve[name].to_numpy(float) for name in ("pd", "pd_low", "pd_high")))
    least, most = (np.interp(-rates[end], -rates["pfa"], found.value) for end in ("pfa_low", "pfa_high"))
    return _widened(found, least, most)


def _widened(found: Interval, least: Array, most: Array) -> Interval:
    """The two errors come from different trials, and are added in squares on each side (Zou and Donner, 2008)."""
    low = found.value - np.hypot(found.value - found.low, found.value - least)
    high = found.value + np.hypot(found.high - found.value, most - found.value)
    return Interval(found.value, np.maximum(low, 0), np.minimum(high, 1))
