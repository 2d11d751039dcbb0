"""The SNR at which a filter reaches a given Pd."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tbdrun.arrays import Array


def sensitivity_table(summary: pd.DataFrame, varied: list[str], levels: Sequence[float]) -> pd.DataFrame:
    """The interval runs between the SNRs at which the two ends of the Pd interval reach the level.

    A value is null where the sweep does not bracket it.
    """
    rows = []
    for key, curve in summary.groupby(["filter", *varied], sort=False, dropna=False):
        asked = curve["asked"].any()
        curve = curve.dropna(subset="pd").sort_values("snr_db")
        snr = curve["snr_db"].to_numpy(float)
        for level in levels:
            crossings = (crossing(snr, curve[name].to_numpy(float), level) for name in ("pd", "pd_high", "pd_low"))
            rows.append((*key, level, *crossings, asked))
    return pd.DataFrame(rows, columns=["filter", *varied, "pd", "snr_db", "snr_db_low", "snr_db_high", "asked"])


def crossing(x: Array, y: Array, level: float) -> float:
    """Where the line through the points rises to `level` for the last time."""
    below = np.flatnonzero(y < level)
    if not below.size or below[-1] == y.size - 1:
        return np.nan
    pair = slice(below[-1], below[-1] + 2)
    return float(np.interp(level, y[pair], x[pair]))
