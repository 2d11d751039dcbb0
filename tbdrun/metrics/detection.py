"""The metrics of one point of a study, by filter and by frame."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from tbdrun.arrays import STATE_NAMES, Array
from tbdrun.metrics.block import Block, Blocks
from tbdrun.metrics.intervals import Interval, Ratio, columns
from tbdrun.metrics.lives import ages, beginnings, first_in_life, holds, second_halves
from tbdrun.metrics.median import Median
from tbdrun.metrics.ranges import DeclaredRanges, true_ranges
from tbdrun.metrics.sets import GOSPA_PARTS, SET_COLUMNS, Rules, score_one_track, squared_gospa

# A frame counts as `collapsed` (particle degeneracy) when the effective sample size is below this,
COLLAPSED_ESS = 5
# or when the estimate is on target in the image, yet the truth is this many posterior standard deviations away.
COLLAPSED_SPREADS = 4

SMOOTHED = ("smoothed_x", "smoothed_y")
_COLUMNS = [
    *("present", "score", "p_exist", "cell_error", "ess", "spread", "cpu_seconds"),
    *STATE_NAMES,
    *(f"true_{name}" for name in STATE_NAMES),
]
_ERRORS = ("rmse_position", "rmse_position_all", "rmse_velocity", "rmse_amplitude", "rmse_amplitude_all")
# With `has_sets`, each of these is the ratio of two of `SET_COLUMNS`.
_BY_TARGET = {
    "pd_on_target": ("held", "targets"),
    "rmse_on_target": ("held_error", "held"),
    "rmse_settled": ("settled_error", "settled"),
    "p_acquired": ("acquired", "born"),
    "delay_frames": ("delay", "acquired"),
}
_NOT_BY_FRAME = {"rmse_settled", "delay_frames", "collapsed", "unscored"}


class ExtraColumns(NamedTuple):
    """The optional columns that the blocks have."""

    smoothed: bool = False
    has_sets: bool = False  # `SET_COLUMNS`, which then count each target and track
    has_range: bool = False  # the truth is one target, whose x and y are from a sensor that measures range
    decided: Array | None = None  # (filters, frames): the last frame that each decision saw, where some look ahead


class PointMetrics:
    """The metrics of some filters at one point, accumulated from their trials. `thresholds` is (filters,)."""

    def __init__(
        self,
        labels: list[str],
        thresholds: Array,
        rules: Rules,
        trials: Blocks,
        noise_trials: Blocks,
        extra: ExtraColumns,
    ) -> None:
        self.labels = labels
        self.thresholds = thresholds[:, None]
        self.rules = rules
        self.extra = extra
        self.by_frame: dict[str, Ratio] = defaultdict(Ratio)
        self.overall: dict[str, Ratio] = defaultdict(Ratio)
        self.medians = [Median() for _ in labels]
        self.declared_ranges = DeclaredRanges(len(labels))
        self.trials = self.noise_trials = 0
        for block in trials([*_COLUMNS, *SMOOTHED * extra.smoothed, *SET_COLUMNS * extra.has_sets]):
            self._add(block)
        for block in trials(["present", "score", "x", "y", "true_x", "true_y"]):
            errors = self._declared_errors(block, self._squared_error(block, "x", "y"))
            for index, median in enumerate(self.medians):
                median.refine(errors[:, index])
        for block in noise_trials(["score", *["tracks_begun", "tracks_declared"] * extra.has_sets]):
            self._add_noise(block)

    def summary(self) -> pd.DataFrame:
        """Return a table with a row for each filter."""
        overall = self.overall
        levels = self.thresholds.ravel()
        medians = Interval(*np.transpose([median.result() for median in self.medians]))
        return pd.DataFrame(
            {
                "filter": self.labels,
                "trials": self.trials,
                "noise_trials": self.noise_trials,
                "threshold": np.where(np.isfinite(levels), levels, np.nan),
                **_proportions(overall, "pd", "pd_on_target", "false_report_rate", "pfa"),
                **_root_mean_squares(overall, *_ERRORS),
                **{name: overall[name].value for name in ("delay_frames", "ess", "spread", "collapsed", "unscored")},
                "cpu_seconds_per_trial": overall["cpu_seconds"].value * self.frames,
                **_root_mean_squares(overall, "rmse_on_target", "rmse_settled", "rmse_smoothed"),
                **columns("median_error", medians),
                **_proportions(overall, "p_acquired"),
                **columns("false_tracks", overall["false_tracks"].rate()),
                **columns("false_track_frames", overall["false_track_frames"].mean(1, self.frames)),
                **_root_mean_squares(overall, "gospa", *GOSPA_PARTS),
                **columns("switches", overall["switches"].mean(0)),
                **columns("hold_frames", overall["hold"].mean(0)),
                "hold_censored": overall["hold_censored"].value,
                **self.declared_ranges.columns(),
            }
        )

    def per_frame(self) -> pd.DataFrame:
        """Return a table with a row for each filter and frame."""
        by_frame = self.by_frame
        table = {
            "frame": np.arange(self.frames),
            "trials": np.array(self.trials),
            "target_trials": by_frame["pd"].count.astype(np.int64),
            **_proportions(by_frame, "pd"),
            **_proportions(by_frame, "pd_on_target", "false_report_rate"),
            **columns("p_exist", by_frame["p_exist"].mean(0, 1)),
            **_root_mean_squares(by_frame, *_ERRORS),
            **{name: by_frame[name].value for name in ("ess", "spread", "cpu_seconds")},
            **_root_mean_squares(by_frame, "rmse_on_target", "rmse_smoothed", "gospa", *GOSPA_PARTS),
            **columns("switches", by_frame["switches"].mean(0)),
            **_proportions(by_frame, "pd_cumulative"),
            "true_range": by_frame["true_range"].value if self.extra.has_range else np.array(np.nan),
        }
        shape = (len(self.labels), self.frames)
        flat = {name: np.broadcast_to(values, shape).ravel() for name, values in table.items()}
        return pd.DataFrame({"filter": np.repeat(self.labels, self.frames), **flat})

    def _add(self, block: Block) -> None:
        present = block["present"]
        truth = present[:, :1]  # it is the same for every filter
        declared = block["score"] > self.thresholds
        hits = present & declared
        always = np.ones_like(present)
        on_target = hits & (block["cell_error"] <= self.rules.gate)
        position = self._squared_error(block, "x", "y")
        amplitude = self._squared_error(block, "amplitude")
        overconfident = (position > (COLLAPSED_SPREADS * block["spread"]) ** 2) & on_target & (position > 0)
        quantities = {
            "pd": (declared, present),
            "pd_on_target": (on_target, present),
            "false_report_rate": (declared, ~present),
            "p_exist": (block["p_exist"], always),
            "rmse_position": (position, hits),
            "rmse_position_all": (position, present),
            "rmse_on_target": (position, on_target),
            "rmse_settled": (position, on_target & second_halves(truth)),
            "rmse_velocity": (self._squared_error(block, "vx", "vy"), hits),
            "rmse_amplitude": (amplitude, hits),
            "rmse_amplitude_all": (amplitude, present),
            "delay_frames": (ages(truth), first_in_life(hits, truth)),
            "ess": (block["ess"], hits),
            "spread": (block["spread"], hits),
            "collapsed": (overconfident | (block["ess"] < COLLAPSED_ESS), hits & ~np.isnan(block["ess"])),
            "unscored": (np.isnan(block["score"]), always),
            "cpu_seconds": (block["cpu_seconds"], always),
        }
        if self.extra.has_sets:
            quantities = {name: pair for name, pair in quantities.items() if name not in _BY_TARGET}
        if self.extra.has_range:
            quantities["true_range"] = (true_ranges(block), present)
            self.declared_ranges.add(block, self._when_decided(block["held"]) > 0 if self.extra.has_sets else on_target)
        if self.extra.smoothed:
            quantities["rmse_smoothed"] = (self._squared_error(block, "x", "y", "smoothed_"), hits)
        for name, (values, counted) in quantities.items():
            counted = counted & np.isfinite(values)
            values = np.where(counted, values, 0.0)
            self.overall[name].add(values.sum(axis=2), np.count_nonzero(counted, axis=2))
            if name not in _NOT_BY_FRAME:
                self.by_frame[name].add_one_each(values, counted)
        if self.extra.has_sets:
            waits = 0 if self.extra.decided is None else self.extra.decided - np.arange(present.shape[2])
            self._add_by_target({**block, "delay": block["delay"] + waits * block["acquired"]})
            acquired, born = self._when_decided(block["acquired"]), block["born"].sum(axis=2)
        else:
            acquired, born = first_in_life(on_target, truth), beginnings(truth).sum(axis=2)
            self.overall["p_acquired"].add(acquired.sum(axis=2), born)
        self.by_frame["pd_cumulative"].add(acquired.cumsum(axis=2), born[..., None])
        hold = block if self.extra.has_sets else holds(declared, truth)
        for name in ("hold", "hold_censored"):
            self.overall[name].add(hold[name].sum(axis=2), hold["departed"].sum(axis=2))
        self._add_gospa(block if self.extra.has_sets else score_one_track(block, self.thresholds[:, 0], self.rules))
        errors = self._declared_errors(block, position)
        for index, median in enumerate(self.medians):
            median.count(errors[:, index])
        self.trials += len(present)
        self.frames: int = present.shape[2]

    def _when_decided(self, counts: Array) -> Array:
        """Return counts (trials, filters, frames) with each moved to the frame in which it was decided."""
        if self.extra.decided is None:
            return counts
        moved = np.zeros(counts.shape)
        for index, decided in enumerate(self.extra.decided):
            ends, starts = np.unique(decided, return_index=True)
            moved[:, index, ends] = np.add.reduceat(counts[:, index], starts, axis=1)
        return moved

    def _add_by_target(self, block: Block) -> None:
        for name, (total, count) in _BY_TARGET.items():
            self.overall[name].add(block[total].sum(axis=2), block[count].sum(axis=2))
            self.by_frame[name].add(block[total], block[count])

    def _add_gospa(self, block: Block) -> None:
        squares = {"gospa": squared_gospa(block), **{name: block[name] for name in GOSPA_PARTS}}
        for name, values in squares.items():
            self.overall[name].add(values.sum(axis=2), np.array(values.shape[2]))
            self.by_frame[name].add_to_all(values)
        self.overall["switches"].add(block["switches"].sum(axis=2), np.array(1))
        self.by_frame["switches"].add_to_all(block["switches"])

    def _add_noise(self, block: Block) -> None:
        declared = block["score"] > self.thresholds
        frames = np.array(declared.shape[2])
        alarms = declared.sum(axis=2)
        tracks = (block["tracks_begun"] if self.extra.has_sets else beginnings(declared)).sum(axis=2)
        self.overall["pfa"].add(alarms, frames)
        self.overall["false_tracks"].add(tracks, frames)
        self.overall["false_track_frames"].add(
            block["tracks_declared"].sum(axis=2) if self.extra.has_sets else alarms, tracks
        )
        self.noise_trials += len(declared)

    def _squared_error(self, block: Block, first: str, second: str | None = None, prefix: str = "") -> Array:
        """Return the squared error as (trials, filters, frames). `second` counts only where the truth has it."""
        error: Array = self.rules.error(first, block[prefix + first], block[f"true_{first}"]) ** 2
        if second:
            true = block[f"true_{second}"]
            error += np.where(np.isnan(true), 0, self.rules.error(second, block[prefix + second], true) ** 2)
        return error

    def _declared_errors(self, block: Block, squared: Array) -> Array:
        counted = block["present"] & (block["score"] > self.thresholds) & np.isfinite(squared)
        return np.where(counted, np.sqrt(squared), np.nan)


def pd_interval(thresholds: Array, trials: Blocks, by_target: bool = False) -> Interval:
    """Return each filter's Pd, or with `by_target` its fraction of targets on target, as (filters,)."""
    ratio = Ratio()
    for block in trials(["held", "targets"] if by_target else ["present", "score"]):
        if by_target:
            ratio.add(block["held"].sum(axis=2), block["targets"].sum(axis=2))
        else:
            hits = block["present"] & (block["score"] > thresholds[:, None])
            ratio.add(hits.sum(axis=2), block["present"].sum(axis=2))
    return ratio.share()


def _proportions(ratios: dict[str, Ratio], *names: str) -> dict[str, Array]:
    return {column: values for name in names for column, values in columns(name, ratios[name].share()).items()}


def _root_mean_squares(ratios: dict[str, Ratio], *names: str) -> dict[str, Array]:
    return {column: values for name in names for column, values in columns(name, ratios[name].root()).items()}
