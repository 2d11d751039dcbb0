"""Pd of one filter minus that of another, trial by trial, since both saw the same frames."""

import numpy as np
import pandas as pd

from tbdrun.arrays import Array
from tbdrun.metrics.block import Blocks
from tbdrun.metrics.intervals import Interval, Ratio, columns


def differences_table(
    labels: list[str], pairs: list[tuple[str, str]], thresholds: Array, trials: Blocks
) -> pd.DataFrame:
    """`labels` are the filters of the blocks, and `pairs` those to compare."""
    first, second = np.array([[labels.index(label) for label in pair] for pair in pairs]).T
    difference = Ratio()
    count = 0
    for block in trials(["present", "score"]):
        present = block["present"]
        found = (present & (block["score"] > thresholds[:, None])).sum(axis=2)
        difference.add(found[:, first] - found[:, second], present[:, :1].sum(axis=2))
        count += len(present)
    value, low, high = difference.mean(-1, 1)
    # Filters that have always agreed might still differ in the next trial: the rule of three.
    unseen = np.where(low == high, min(3 / count, 1), 0)
    interval = Interval(value, np.maximum(low - unseen, -1), np.minimum(high + unseen, 1))
    names = dict(zip(("filter", "versus"), zip(*pairs, strict=True), strict=True))
    return pd.DataFrame({**names, "trials": count, **columns("pd_difference", interval)})
