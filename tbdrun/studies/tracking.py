"""The filters on recorded frames. Frames and places are reported as in the whole recording, before any crop."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from tbdrun.arrays import SCORE, STATE, STATE_NAMES, STATE_SIZE, VX, VY, Array, X, Y, zero_filled
from tbdrun.errors import InputError
from tbdrun.filters.base import Estimate
from tbdrun.metrics.detection import SMOOTHED, PointMetrics
from tbdrun.models.sensors import Sensor, build_sensor
from tbdrun.recordings.cleaning.pipeline import Wanted, Watch, clean
from tbdrun.recordings.cleaning.robust import median
from tbdrun.recordings.formats.stored import shape_text
from tbdrun.recordings.formats.truth import read_truth
from tbdrun.scenario.recording import RecordingSpec
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.recorded import fit_sensor, read_for
from tbdrun.simulation.trial import Trials
from tbdrun.simulation.world import Kind
from tbdrun.studies import track_checks as checks
from tbdrun.studies.plan import Plan, Point
from tbdrun.studies.progress import Progress
from tbdrun.studies.track_frames import Stretch, describe_intervals, empty_stretch, intervals_of, thresholds_from
from tbdrun.studies.unstored import set_thresholds
from tbdrun.workers.memory import workers_that_fit

_LONG_WAY = 10  # blurs
_SCORES = [
    *("pd", "pd_on_target", "false_report_rate", "rmse_position", "rmse_position_all", "delay_frames"),
    *("rmse_on_target", "rmse_settled", "rmse_smoothed", "median_error", "p_acquired"),
]


@dataclass(frozen=True)
class Tracks:
    rows: pd.DataFrame  # one for each filter and frame
    summary: pd.DataFrame  # one for each filter
    cells: Array  # (filters, axes, frames): the place of each estimate in the cleaned frames
    true_cells: Array | None  # (axes, frames)


class Tracking:
    """Making one reads, checks and cleans the input; `run` then only computes."""

    def __init__(
        self,
        scenario: Scenario,
        source: Path | Array,
        truth: Path | None = None,
        noise_trials: int | None = None,
        watch: Watch | None = None,
        pfa_method: str = "auto",
        calibrate_on: str | Path | None = None,
    ) -> None:
        self.recording = recording = read_for(scenario, source)
        self.scenario = fit_sensor(scenario, recording).model_copy(update={"noise": scenario.truth().noise})
        self.notes = list(recording.notes)
        self.whole_sensor = build_sensor(scenario.sensor.model_copy(update={"cells": recording.whole_shape[1:]}))
        self.frame_numbers = recording.origin[0] + np.arange(len(recording.frames))
        if calibrate_on is None:
            self._plan = Plan(self.scenario, [Point(self.scenario)], noise_trials, pfa_method=pfa_method)
        elif noise_trials is not None or pfa_method != "auto":
            raise InputError("--calibrate-on: simulates no noise, so leave out --noise-trials and --pfa-method.")
        self._intervals = intervals_of(recording.times)
        if self._intervals is not None:
            self.notes += describe_intervals(self.scenario, self._intervals)
        self._truth = self._read_truth(truth) if truth else None
        workers_that_fit([self.scenario.model_copy(update={"frames": len(recording.frames)})], 1, 1)

        self.wanted = Wanted.of(self.scenario.truth())
        spec = scenario.recording or RecordingSpec()
        cleaned = clean(recording.frames, spec, self.wanted, recording.origin[0], watch, self._intervals)
        self.frames = cleaned.frames
        self._sources = cleaned.sources
        # From the cleaned frames to the whole recording.
        self._offsets = np.zeros((len(self.whole_sensor.shape), len(self.frames)))
        self._offsets[1 - self.frames.ndim :] = (cleaned.shifts + recording.origin[1:]).T
        self.notes += [*cleaned.notes, *self._describe(scenario.sensor.cells, cleaned.is_scaled)]
        self.notes += checks.masked_frames(self.frames)
        self._empty = None
        if calibrate_on is None:
            self.notes += checks.correlated_frames(self.frames)
        else:
            tracked = Stretch("", self.frames, self._intervals)
            self._empty = empty_stretch(scenario, calibrate_on, source, recording, tracked, self.wanted)

    def run(self, progress: Progress | None = None) -> Tracks:
        trials = Trials(self.scenario)
        labels = list(self.scenario.filters)
        trials.warm_up()
        thresholds = self._thresholds(trials, progress or Progress())
        # The stream of trial 0, so that tracking generated frames repeats the study.
        followed = [trials.follow(label, Kind.TARGET, 0, self.frames, self._intervals) for label in labels]
        sensor = trials.world.model.sensor
        estimates = np.array([one.estimates for one in followed])
        cpu_seconds = np.array([one.cpu_seconds for one in followed])
        cells = np.array([sensor.to_cells(zero_filled(rows[STATE])) for rows in estimates])
        for rows in estimates:
            rows[STATE] = self._as_recorded(rows[STATE], sensor)

        score = estimates[:, SCORE]
        for label, missing in zip(labels, np.isnan(score).sum(axis=1), strict=True):
            if missing:
                self.notes.append(f"Warning: {label} gave a NaN score in {missing:,} frames, which are not declared.")
        bayesian = np.array([[spec.bayesian] for spec in self.scenario.filters.values()])
        columns = {
            "frame": np.broadcast_to(self.frame_numbers, score.shape),
            "score": score,
            "p_exist": np.where(bayesian, expit(score), np.nan),
            "detected": score > thresholds[:, None],
            **{name: estimates[:, row] for row, name in enumerate(Estimate._fields) if row != SCORE},
            "cpu_seconds": cpu_seconds,
        }
        if self.recording.times is not None:
            columns["time"] = np.broadcast_to(self.recording.times, score.shape)
        self.notes += self._check(trials, cells, columns["detected"])
        if any(one.smoothed is not None for one in followed):
            blank = np.full((STATE_SIZE, len(self.frames)), np.nan)
            paths = np.array(
                [blank if one.smoothed is None else self._as_recorded(one.smoothed, sensor) for one in followed]
            )
            columns |= dict(zip(SMOOTHED, (paths[:, X], paths[:, Y]), strict=True))
        true_cells = None
        if self._truth is not None:
            columns |= self._compare(self._truth, estimates[:, STATE])
            true_cells = self.whole_sensor.to_cells(zero_filled(self._truth)) - self._offsets
            true_cells[self._unknown_axes(self._truth)] = np.nan
        flat = {name: values.ravel() for name, values in columns.items()}
        table = pd.DataFrame({"filter": np.repeat(labels, len(self.frames)), **flat})
        return Tracks(table, self._summary(columns, thresholds), cells, true_cells)

    def _check(self, trials: Trials, cells: Array, declared: Array) -> Iterator[str]:
        first_frame = self.frame_numbers[0]
        if self._empty is None:
            _, rest = checks.without_tracks(self.frames, cells, declared, self.wanted.blur)
            yield from checks.heavy_tail(rest, trials.world)
        if self.wanted.holds == "real" and self.frames.ndim == 3 and declared.any():
            busiest = [declared.sum(axis=1).argmax()]  # another filter may be on another mover
            numbers, rest = checks.without_tracks(self.frames, cells[busiest], declared[busiest], self.wanted.blur)
            yield from checks.other_targets(numbers, rest, self.wanted.blur, self._offsets, first_frame)
        for label, own_cells, own_declared in zip(self.scenario.filters, cells, declared, strict=True):
            yield from checks.still_track(label, own_cells, own_declared, self._sources, first_frame)

    def _as_recorded(self, states: Array, sensor: Sensor) -> Array:
        """States in the cleaned frames, moved to the whole recording."""
        if not self._offsets.any():
            return states
        moved = zero_filled(states)
        self.whole_sensor.place(moved, sensor.to_cells(moved) + self._offsets)
        return np.where(np.isnan(states), np.nan, moved)

    def _describe(self, given: tuple[int, ...] | None, is_scaled: bool) -> list[str]:
        cells = self.frames.shape[1:]
        missing = np.count_nonzero(np.isnan(self.frames))
        differs = f" The size comes from the recording, not from sensor.cells ({shape_text(given or ())})."
        notes = [f"{len(self.frames):,} frames of {shape_text(cells)} cells.{differs * (given not in (None, cells))}"]
        if missing:
            share = missing / self.frames.size
            notes.append(f"{missing:,} values ({share:.1%}) are NaN or masked, and carry no evidence.")
        sample = np.abs(self.frames[:: 1 + self.frames.size // 2**20]) ** (0.5 if self.wanted.holds == "power" else 1)
        usual = 0.6745 if self.wanted.holds == "real" else math.sqrt(math.log(2))  # the median of unit noise
        ratio = median(sample) / (usual * self.wanted.noise_rms)
        if not is_scaled and abs(math.log(max(ratio, 1e-30))) > 0.5:
            notes.append(
                f"Warning: a typical cell is {ratio:.3g} times the scenario's noise, so scores will mislead. "
                "Clean the frames (--clean), or take the noise section from `tbdrun fit`."
            )
        periods = len(self.frames) if self._intervals is None else self._intervals.sum()
        least = max(self.scenario.belief(label).least_speed for label in self.scenario.filters)
        way = least * self.scenario.period * periods
        if way * np.abs(self.whole_sensor.jacobian[:, [X, Y]]).max() > _LONG_WAY * self.wanted.blur:
            notes.append(
                f"Targets slower than {least:g} are not looked for, though they may go {way:.3g} "
                f"{self.scenario.sensor.unit} in this recording. Lower assume.min_speed to include them."
            )
        return notes

    def _read_truth(self, path: Path) -> Array:
        """States (5, frames), NaN where not given or out of view."""
        components = ("x", "y")[: self.whole_sensor.axes]
        given = read_truth(path, components, self.recording.whole_shape[0], self.notes)
        states = np.full((STATE_SIZE, len(self.frame_numbers)), np.nan)
        for name, values in given.items():
            states[STATE_NAMES.index(name)] = values[self.frame_numbers]
        axes = len(self.whole_sensor.shape)
        first = np.array((0, *self.recording.origin[1:])[-axes:])[:, None]
        size = np.array((1, *self.recording.frames.shape[1:])[-axes:])[:, None]
        places = self.whole_sensor.to_cells(zero_filled(states)) - first
        listed = ~np.isnan(states[0])
        beyond = (places < -0.5) | (places > size - 0.5)
        beyond[self._unknown_axes(states)] = False
        outside = listed & beyond.any(axis=0)
        if listed.any() and (outside == listed).all():
            raise InputError(
                f"{path}: every position lies outside the image. Give x and y in {self.scenario.sensor.unit}, "
                "in the whole recording."
            )
        if outside.any() or not listed.all():
            self.notes.append(
                f"{path}: {np.sum(~listed):,} frames have no position and {outside.sum():,} one outside the image; "
                "they count as frames with no target."
            )
        states[:, outside] = np.nan
        return states

    def _unknown_axes(self, truth: Array) -> Array:
        """Of three axes, the one that sees velocity, if the truth gives none."""
        sensor = self.whole_sensor
        is_lacking = len(sensor.shape) > 2 and np.isnan(truth[[VX, VY]]).all(axis=1).any()
        return np.asarray(sensor.jacobian[:, [VX, VY]].any(axis=1) & is_lacking)

    def _thresholds(self, trials: Trials, progress: Progress) -> Array:
        levels = {label: spec.fixed_threshold for label, spec in self.scenario.filters.items()}
        found = thresholds_from(self._empty, trials) if self._empty else set_thresholds(self._plan, trials, progress)
        self.notes += found.notes
        self._doubts = found.doubts
        return np.array(list((levels | found.levels).values()))

    def _compare(self, truth: Array, estimates: Array) -> dict[str, Array]:
        shape = estimates[:, 0].shape
        errors = []
        for states in map(zero_filled, estimates):
            # Where the image also sees a velocity that the truth does not give, only the position is judged.
            true_states = np.where(np.isnan(truth) & ~np.isnan(truth[0]), states, truth)
            errors.append(
                reduce(np.hypot, self.whole_sensor.to_cells(states) - self.whole_sensor.to_cells(true_states))
            )
        return {
            "present": np.broadcast_to(~np.isnan(truth[0]), shape),
            **{f"true_{name}": np.broadcast_to(truth[row], shape) for row, name in enumerate(STATE_NAMES)},
            "cell_error": np.array(errors),
        }

    def _summary(self, columns: dict[str, Array], thresholds: Array) -> pd.DataFrame:
        labels = list(self.scenario.filters)
        detected = columns["detected"]
        first = self.frame_numbers[detected.argmax(axis=1)]
        summary = pd.DataFrame(
            {
                "filter": labels,
                "frames": len(self.frames),
                "threshold": np.where(np.isfinite(thresholds), thresholds, np.nan),
                "declared": detected.mean(axis=1),
                "first_declared": pd.Series(first, dtype="Int64").where(np.asarray(detected.any(axis=1))),
                "cpu_seconds": columns["cpu_seconds"].sum(axis=1),
                "pfa_unreliable": pd.array(list(map(self._doubts.get, labels)), "string"),
            }
        )
        if self._truth is None:
            return summary
        block = {name: values[None] for name, values in columns.items()}
        smoothed = columns.keys() >= set(SMOOTHED)
        metrics = PointMetrics(labels, thresholds, self.scenario.gate, lambda _: [block], lambda _: [], smoothed)
        return summary.join(metrics.summary()[_SCORES])
