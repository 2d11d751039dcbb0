"""One filter's figures minus another's, trial by trial, since both saw the same frames."""

from collections import defaultdict

import numpy as np
import pandas as pd

from tbdrun.arrays import Array
from tbdrun.metrics.block import Blocks
from tbdrun.metrics.intervals import Interval, Ratio, columns
from tbdrun.metrics.sets import GOSPA_PARTS, PAIRED, squared_gospa

_ROOTS = ("gospa", *GOSPA_PARTS)


class Pairs:
    def __init__(self, labels: list[str], pairs: list[tuple[str, str]]) -> None:
        """`labels` are the filters of the blocks, and `pairs` those to compare."""
        self.names = dict(zip(("filter", "versus"), zip(*pairs, strict=True), strict=True))
        self.first, self.second = np.array([[labels.index(label) for label in pair] for pair in pairs]).T

    def table(self, thresholds: Array, trials: Blocks, noise_trials: Blocks) -> pd.DataFrame:
        gaps: dict[str, Ratio] = defaultdict(Ratio)
        means: dict[str, Ratio] = defaultdict(Ratio)
        count = 0
        for block in trials(["present", "score", *PAIRED]):
            present = block["present"]
            frames = np.array(present.shape[2])
            gaps["pd"].add(self._gap(present & (block["score"] > thresholds[:, None])), present[:, :1].sum(axis=2))
            gaps["pd_on_target"].add(self._gap(block["held"]), block["targets"][:, :1].sum(axis=2))
            gaps["switches"].add(self._gap(block["switches"]), np.array(1))
            for name in _ROOTS:
                squares = squared_gospa(block) if name == "gospa" else block[name]
                gaps[name].add(self._gap(squares), frames)
                means[name].add(squares.sum(axis=2), frames)
            count += len(present)
        for block in noise_trials(["tracks_begun"]):
            gaps["false_tracks"].add(self._gap(block["tracks_begun"]), np.array(block["tracks_begun"].shape[2]))

        intervals = {name: _with_unseen(gaps[name].mean(-1, 1), count) for name in ("pd", "pd_on_target")}
        intervals |= {name: self._of_roots(gaps[name], means[name]) for name in _ROOTS}
        intervals |= {name: gaps[name].mean() for name in ("switches", "false_tracks")}
        found = [columns(f"{name}_difference", interval) for name, interval in intervals.items()]
        return pd.DataFrame({**self.names, "trials": count, **{key: part[key] for part in found for key in part}})

    def _gap(self, by_frame: Array) -> Array:
        totals = by_frame.sum(axis=2)
        return np.asarray(totals[:, self.first] - totals[:, self.second])

    def _of_roots(self, gap: Ratio, means: Ratio) -> Interval:
        """A difference of roots is that of their squares, over their sum."""
        roots = np.sqrt(means.value)
        return Interval(*np.divide(gap.mean(), np.maximum(roots[self.first] + roots[self.second], 1e-300)))


def _with_unseen(interval: Interval, trials: int) -> Interval:
    """Filters that have always agreed might still differ in the next trial: the rule of three."""
    value, low, high = interval
    unseen = np.where(low == high, min(3 / trials, 1), 0)
    return Interval(value, np.maximum(low - unseen, -1), np.minimum(high + unseen, 1))
