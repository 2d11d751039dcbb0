"""The metrics of one point of a study: by filter, by frame, and between pairs of filters."""

from collections import defaultdict

import numpy as np
import pandas as pd

from tbdrun.arrays import STATE_NAMES, Array
from tbdrun.metrics.block import Block, Blocks
from tbdrun.metrics.intervals import Ratio, columns

# A frame counts as collapsed when its weight sits on fewer particles than this,
COLLAPSED_ESS = 5
# or when the estimate is on target in the image, yet the truth is this many posterior spreads away.
COLLAPSED_SPREADS = 4

_COLUMNS = [
    *("present", "score", "p_exist", "cell_error", "ess", "spread", "cpu_seconds"),
    *STATE_NAMES,
    *(f"true_{name}" for name in STATE_NAMES),
]


class PointMetrics:
    def __init__(self, labels: list[str], thresholds: Array, gate: float, trials: Blocks, noise_trials: Blocks):
        self.labels, self.thresholds, self.gate = labels, thresholds, gate
        self.by_frame: dict[str, Ratio] = defaultdict(Ratio)
        self.overall: dict[str, Ratio] = defaultdict(Ratio)
        self.trials = self.noise_trials = 0
        for block in trials(_COLUMNS):
            self._add(block)
        for block in noise_trials(["score"]):
            declared = block["score"] > thresholds[:, None]
            self.overall["pfa"].add(declared.sum(axis=2), np.array(declared.shape[2]))
            self.noise_trials += len(declared)

    def summary(self) -> pd.DataFrame:
        overall = self.overall
        return pd.DataFrame(
            {
                "filter": self.labels,
                "trials": self.trials,
                "noise_trials": self.noise_trials,
                "threshold": np.where(np.isfinite(self.thresholds), self.thresholds, np.nan),
                **columns("pd", overall["pd"].share()),
                **columns("pd_on_target", overall["pd_on_target"].share()),
                **columns("false_report_rate", overall["false_report_rate"].share()),
                **columns("pfa", overall["pfa"].share()),
                **_errors(overall),
                **{name: overall[name].value for name in ("delay_frames", "ess", "spread", "collapsed", "unscored")},
                "cpu_seconds_per_trial": overall["cpu_seconds"].value * self.frames,
            }
        )

    def per_frame(self) -> pd.DataFrame:
        by_frame = self.by_frame
        table = {
            "frame": np.arange(self.frames),
            "trials": np.array(self.trials),
            "target_trials": by_frame["pd"].count.astype(np.int64),
            **columns("pd", by_frame["pd"].share()),
            "pd_on_target": by_frame["pd_on_target"].value,
            **columns("false_report_rate", by_frame["false_report_rate"].share()),
            **columns("p_exist", by_frame["p_exist"].mean(0, 1)),
            **_errors(by_frame),
            **{name: by_frame[name].value for name in ("ess", "spread", "cpu_seconds")},
        }
        flat = {
            name: np.broadcast_to(values, (len(self.labels), self.frames)).ravel() for name, values in table.items()
        }
        return pd.DataFrame({"filter": np.repeat(self.labels, self.frames), **flat})

    def _add(self, block: Block) -> None:
        present, declared = block["present"], block["score"] > self.thresholds[:, None]
        hits, always = present & declared, np.ones_like(present)
        on_target = hits & (block["cell_error"] <= self.gate)
        position, velocity = _squared_error(block, "x", "y"), _squared_error(block, "vx", "vy")
        amplitude = _squared_error(block, "amplitude")
        overconfident = (position > (COLLAPSED_SPREADS * block["spread"]) ** 2) & on_target & (position > 0)
        quantities = {
            "pd": (declared, present),
            "pd_on_target": (on_target, present),
            "false_report_rate": (declared, ~present),
            "p_exist": (block["p_exist"], always),
            "rmse_position": (position, hits),
            "rmse_position_all": (position, present),
            "rmse_velocity": (velocity, hits),
            "rmse_amplitude": (amplitude, hits),
            "rmse_amplitude_all": (amplitude, present),
            "delay_frames": _delays(present, hits),
            "ess": (block["ess"], hits),
            "spread": (block["spread"], hits),
            "collapsed": (overconfident | (block["ess"] < COLLAPSED_ESS), hits & ~np.isnan(block["ess"])),
            "unscored": (np.isnan(block["score"]), always),
            "cpu_seconds": (block["cpu_seconds"], always),
        }
        for name, (values, counted) in quantities.items():
            counted = counted & np.isfinite(values)
            values = np.where(counted, values, 0)
            self.by_frame[name].add(values, counted)
            self.overall[name].add(values.sum(axis=2), counted.sum(axis=2))
        self.trials += len(present)
        self.frames: int = present.shape[2]


def pd_half_width(thresholds: Array, trials: Blocks) -> float:
    """Half the widest Pd interval among the filters; 1 before any frame has held a target."""
    ratio = Ratio()
    for block in trials(["present", "score"]):
        ratio.add(
            (block["present"] & (block["score"] > thresholds[:, None])).sum(axis=2),
            block["present"].sum(axis=2),
        )
    _, low, high = ratio.share()
    return float(np.nan_to_num((high - low) / 2, nan=1).max())


def _errors(ratios: dict[str, Ratio]) -> dict[str, Array]:
    names = ("rmse_position", "rmse_position_all", "rmse_velocity", "rmse_amplitude", "rmse_amplitude_all")
    return {column: values for name in names for column, values in columns(name, ratios[name].root()).items()}


def _squared_error(block: Block, first: str, second: str | None = None) -> Array:
    """The second component counts only where the truth has it."""
    error: Array = (block[first] - block[f"true_{first}"]) ** 2
    if second:
        error += np.where(np.isnan(block[f"true_{second}"]), 0, (block[second] - block[f"true_{second}"]) ** 2)
    return error


def _delays(present: Array, hits: Array) -> tuple[Array, Array]:
    """The frames since the target appeared, and whether this is its first declaration."""
    frames = np.arange(present.shape[2])
    last_absent = np.maximum.accumulate(np.where(present, -1, frames), axis=2)
    last_hit = np.maximum.accumulate(np.where(hits, frames, -1), axis=2)
    first = hits.copy()
    first[..., 1:] &= last_hit[..., :-1] <= last_absent[..., 1:]
    return frames - last_absent - 1, first
