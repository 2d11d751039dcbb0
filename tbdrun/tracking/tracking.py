"""The filters on recorded frames. Frames and positions are reported as in the whole recording, before any crop."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path

import numpy as np
import pandas as pd

from tbdrun.arrays import SCORE, STATE, STATE_SIZE, Array, LabelledStates, X, Y
from tbdrun.errors import InputError
from tbdrun.filters import fixed_threshold, warning_of_unused_keys
from tbdrun.filters.shared.external.process import closing_children
from tbdrun.metrics.detection import SMOOTHED, ExtraColumns, PointMetrics
from tbdrun.metrics.sets import GOSPA_PARTS, SET_COLUMNS, Rules
from tbdrun.models.model import Model
from tbdrun.models.sensors import Sensor, build_sensor
from tbdrun.models.sensors.image import ImageSensor
from tbdrun.numerics.threads import all_cores
from tbdrun.planning.plan import Plan, Point
from tbdrun.planning.progress import Progress
from tbdrun.recordings.cleaning.pipeline import ExpectedFrames, StepObserver
from tbdrun.recordings.cleaning.robust import median
from tbdrun.recordings.cleaning.spool import blocks
from tbdrun.recordings.formats.stored import shape_text
from tbdrun.recordings.noise.correlation import first_frames
from tbdrun.scenario.reader import load_scenario
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.stepping import FilterOutput
from tbdrun.simulation.trial import Trials, blame
from tbdrun.simulation.world import Kind
from tbdrun.store.columns import estimate_columns
from tbdrun.tracking import batches, checks, receiver_checks, vetting
from tbdrun.tracking.coordinates import Coordinates
from tbdrun.tracking.input import TrackInput
from tbdrun.tracking.intervals import describe_intervals, intervals_of
from tbdrun.tracking.reporting import Reporter
from tbdrun.tracking.tables import Declared, track_list
from tbdrun.tracking.thresholds import (
    CleanedFrames,
    target_free_frames,
    thresholds_from_recording,
    thresholds_from_simulation,
)
from tbdrun.tracking.truth import RecordedTruth
from tbdrun.workers.memory import refuse_large_searches

_LONG_DISTANCE = 10  # PSF sigmas
_SCORES = [
    *("pd", "pd_on_target", "false_report_rate", "rmse_position", "rmse_position_all", "delay_frames"),
    "hold_frames",
    *("rmse_on_target", "rmse_settled", "rmse_smoothed", "median_error", "p_acquired"),
    *("gospa", *GOSPA_PARTS, "switches"),
]


@dataclass(frozen=True)
class TrackTables:
    """The tables that `track` produces, with the positions that its plots need."""

    rows: pd.DataFrame  # one for each filter and frame, with its strongest track
    summary: pd.DataFrame  # one for each filter
    each: pd.DataFrame  # one for each filter, frame and track
    listed: pd.DataFrame  # one for each declared track of the multi-track filters
    set_apart: pd.DataFrame  # likewise, for the tracks that vetting took out of all the other tables
    declared: dict[str, Declared]  # by filter
    true_cells: Array | None  # (targets, axes, frames), in the cleaned frames


class Tracking:
    """A run of the filters on a recording. The constructor reads, checks and cleans the input."""

    def __init__(
        self,
        scenario: Scenario,
        source: Path | Array,
        truth: Path | None = None,
        noise_trials: int | None = None,
        watch: StepObserver | None = None,
        pfa_method: str = "auto",
        calibrate_on: str | Path | None = None,
        progress: Progress | None = None,
    ) -> None:
        given = TrackInput(scenario, source)
        self.recording = recording = given.info
        self.scenario = given.scenario
        self.notes = given.notes
        self.whole_sensor = build_sensor(scenario.sensor.model_copy(update={"cells": recording.whole_shape[1:]}))
        self.frame_numbers = recording.origin[0] + np.arange(recording.shape[0])
        self._intervals = intervals_of(recording.times)
        steps = np.ones(recording.shape[0]) if self._intervals is None else np.r_[1, self._intervals[1:]]
        self._times = scenario.period * (steps.cumsum() - 1)
        # These two come first so that a fault shows before the slow cleaning.
        refuse_large_searches(self.scenario, self._times)
        if calibrate_on is None:
            self._plan(noise_trials, pfa_method)
        elif noise_trials is not None or pfa_method != "auto":
            raise InputError("--calibrate-on: simulates no noise, so leave out --noise-trials and --pfa-method.")
        if self._intervals is not None:
            self.notes += describe_intervals(self.scenario, self._intervals)
        idle = (warning_of_unused_keys(self.scenario, label) for label in scenario.filters)
        self.notes += [f"Warning: {warning}" for warning in idle if warning]
        self.multi_track_labels = [label for label, spec in scenario.filters.items() if spec.is_multi_track]
        self._truth = None
        if truth:
            self._truth = RecordedTruth(truth, recording, self.whole_sensor, bool(self.multi_track_labels), self.notes)

        self.expected = ExpectedFrames.of(self.scenario)
        self.frames, cleaned = given.clean(self.expected, watch, self._intervals, progress or Progress())
        if cleaned.psf_sigma and isinstance(self.whole_sensor, ImageSensor):
            self.notes.append(f"The stars have a PSF sigma of {cleaned.psf_sigma:g} cells, which replaces sensor.blur.")
            self.scenario = load_scenario(self.scenario, {"sensor.blur": cleaned.psf_sigma})
            self.expected = ExpectedFrames.of(self.scenario)
        self._threshold_options = (noise_trials, pfa_method)
        self._gains = cleaned.gains
        self._coordinates = Coordinates(recording, len(self.whole_sensor.shape), cleaned)
        self._reporter = Reporter(self.scenario, self.frames, cleaned, self._coordinates, recording, self.whole_sensor)
        missing = sum(int(np.count_nonzero(np.isnan(block))) for block in blocks(self.frames))
        self._is_told_level = any(self.scenario.belief(label).noise_level == "known" for label in scenario.filters)
        self.notes += [*cleaned.notes, *self._describe(scenario.sensor.cells, cleaned.is_scaled, missing)]
        self.notes += checks.masked_frames(missing / self.frames.size)
        with blame("Building the sensor and the noise"):
            model = Model(self.scenario.truth())
        sample = first_frames(self.frames)
        self._tracked = CleanedFrames("", self.frames, self._intervals, receiver_checks.phase_correction(sample, model))
        if self._tracked.phasors is not None:
            self.notes.append("The phase steps from cell to cell are not those of a forward FFT, and are made so.")
        self._target_free = None
        if calibrate_on is None:
            self.notes += checks.correlated_frames(self.frames)
            self.notes += receiver_checks.correlated_cells(sample, model)
        else:
            given_frames = (source, recording, self._tracked, self.expected)
            self._target_free = target_free_frames(scenario, calibrate_on, *given_frames)

    @closing_children()
    def run(self, progress: Progress | None = None) -> TrackTables:
        """Set the thresholds, run each filter over the frames, and return the tables."""
        progress = progress or Progress()
        thresholds = self._thresholds(progress)
        trials = Trials(self.scenario)
        specs = self.scenario.filters
        trials.warm_up()
        with progress.stage("Frames", len(specs) * len(self.frames)) as tick:
            followed = [
                self._run_filter(trials, label, self._tracked.chunks_for(specs[label]), tick) for label in specs
            ]
        sensor = trials.world.model.sensor
        reports = dict(zip(specs, map(self._reporter.report, specs, followed, thresholds, repeat(sensor)), strict=True))
        columns = self._columns([one.output for one in reports.values()], thresholds, sensor)
        flat = {name: values.ravel() for name, values in columns.items()}
        rows = pd.DataFrame({"filter": np.repeat(list(specs), len(self.frames)), **flat})
        each = pd.concat([one.rows for one in reports.values()], ignore_index=True)
        declared = {label: one.declared for label, one in reports.items()}
        self.notes += self._check(trials, declared)

        verdicts = {label: one.verdicts for label, one in reports.items()}
        listed = track_list(each[each["filter"].isin(self.multi_track_labels)], verdicts)
        set_apart = track_list(pd.concat([one.set_apart for one in reports.values()]), verdicts)
        if len(set_apart):
            self.notes.append(vetting.describe_set_apart(set_apart["doubt"]))
        summary = self._summary(columns, [one.recorded for one in reports.values()], thresholds)
        counts = {
            "tracks": [len(set(declared[label].labels)) if specs[label].is_multi_track else None for label in specs],
            "batch": [spec.batch_frames(len(self.frames)) for spec in specs.values()],
            "negated_tracks": list(map(self._negated_tracks, repeat(trials), specs, thresholds)),
        }
        summary = summary.join(pd.DataFrame(counts, dtype="Int64"))
        true_cells = np.array(list(map(self._coordinates.as_cleaned, self._truth.cells()))) if self._truth else None
        return TrackTables(rows, summary, each, listed, set_apart, declared, true_cells)

    def _run_filter(
        self, trials: Trials, label: str, chunks: Iterable[Array], tick: Callable[[int], None] | None = None
    ) -> FilterOutput:
        with all_cores(math.prod(self.frames.shape[1:]) * bool(trials.steppers[label].batch)):
            # The stream of trial 0, so that tracking generated frames repeats the study.
            return trials.run_filter(label, Kind.TARGET, 0, chunks, self._intervals, tick, self._gains)

    def _negated_tracks(self, trials: Trials, label: str, threshold: float) -> int | None:
        """Return how many tracks a built-in batch filter finds in the negated frames, which hold no target."""
        if not trials.steppers[label].batch or self.scenario.filters[label].is_users or self.expected.kind != "real":
            return None
        with batches.negated(self.frames) as chunks:
            report = self._reporter.report(
                label, self._run_filter(trials, label, chunks), threshold, trials.world.model.sensor
            )
        return np.unique(report.declared.labels).size

    def _columns(self, followed: list[FilterOutput], thresholds: Array, sensor: Sensor) -> dict[str, Array]:
        """Return the columns of the strongest tracks, each as (filters, frames)."""
        estimates = np.array([one.estimates for one in followed])
        for rows in estimates:
            rows[STATE] = self._reporter.as_recorded(rows[STATE], sensor)
        score = estimates[:, SCORE]
        for label, missing in zip(self.scenario.filters, np.isnan(score).sum(axis=1), strict=True):
            if missing:
                self.notes.append(f"Warning: {label} gave a NaN score in {missing:,} frames, which are not declared.")
        bayesian = np.array([[spec.bayesian] for spec in self.scenario.filters.values()])
        columns = {
            "frame": np.broadcast_to(self.frame_numbers, score.shape),
            **estimate_columns(estimates.swapaxes(0, 1), thresholds[:, None], bayesian),
            "cpu_seconds": np.array([one.cpu_seconds for one in followed]),
        }
        if self.recording.times is not None:
            columns["time"] = np.broadcast_to(self.recording.times, score.shape)
        if (decided := self._reporter.decided) is not None:
            columns["decided_frame"] = self.frame_numbers[decided]
        if any(one.smoothed is not None for one in followed):
            blank = np.full((STATE_SIZE, len(self.frames)), np.nan)
            paths = np.array(
                [
                    blank if one.smoothed is None else self._reporter.as_recorded(one.smoothed, sensor)
                    for one in followed
                ]
            )
            columns |= dict(zip(SMOOTHED, (paths[:, X], paths[:, Y]), strict=True))
        return columns | self._truth.columns(estimates[:, STATE]) if self._truth else columns

    def _check(self, trials: Trials, declared: dict[str, Declared]) -> Iterator[str]:
        first_frame = self.frame_numbers[0]
        if self._target_free is None and self._is_told_level:
            _, rest = checks.without_tracks(self.frames, declared.values(), self.expected.psf_sigma)
            simulated = checks.simulated_noise(trials.world)
            yield from checks.heavy_tail(rest, simulated)
            yield from receiver_checks.louder_noise(rest, simulated, trials.world.model)
        busiest = max(declared.values(), key=lambda one: one.frames.size)  # another filter may be on another target
        if (
            self.expected.kind == "real"
            and self.frames.ndim == 3
            and busiest.frames.size
            and not self.multi_track_labels
        ):
            numbers, rest = checks.without_tracks(self.frames, [busiest], self.expected.psf_sigma)
            yield from checks.other_targets(numbers, rest, self.expected.psf_sigma, self._coordinates, first_frame)
        yield from self._reporter.lost_movers(list(declared.values()))
        near_sources = self._reporter.is_near_source
        for label, own in declared.items():
            for number in np.unique(own.labels):
                name = f"track {number} of {label}" if label in self.multi_track_labels else f"the track of {label}"
                yield from checks.still_track(
                    name, own.of(number).by_frame(len(self.frames)), near_sources, first_frame
                )

    def _describe(self, given: tuple[int, ...] | None, is_scaled: bool, missing: int) -> list[str]:
        cells = self.frames.shape[1:]
        differs = f" The size comes from the recording, not from sensor.cells ({shape_text(given or ())})."
        notes = [f"{len(self.frames):,} frames of {shape_text(cells)} cells.{differs * (given not in (None, cells))}"]
        if missing:
            fraction = missing / self.frames.size
            notes.append(f"{missing:,} values ({fraction:.1%}) are NaN or masked, and carry no evidence.")
        sample = np.abs(self.frames[:: 1 + self.frames.size // 2**20]) ** (0.5 if self.expected.kind == "power" else 1)
        usual = 0.6745 if self.expected.kind == "real" else math.sqrt(math.log(2))  # the median of unit noise
        ratio = median(sample) / (usual * self.expected.noise_rms)
        is_even = self._is_told_level and getattr(self.scenario.noise, "level_db", None) is None
        if is_even and not is_scaled and abs(math.log(max(ratio, 1e-30))) > 0.5:
            notes.append(
                f"Warning: a typical cell is {ratio:.3g} times the scenario's noise, so scores will mislead. "
                "Clean the frames (--clean), or take the noise section from `tbdrun fit`."
            )
        periods = len(self.frames) if self._intervals is None else self._intervals.sum()
        least = max(self.scenario.belief(label).least_speed for label in self.scenario.filters)
        distance = least * self.scenario.period * periods
        if distance * np.abs(self.whole_sensor.jacobian[:, [X, Y]]).max() > _LONG_DISTANCE * self.expected.psf_sigma:
            notes.append(
                f"Targets slower than {least:g} are not looked for, though they may go {distance:.3g} "
                f"{self.scenario.sensor.unit} in this recording. Lower assume.min_speed to include them."
            )
        return notes

    def _plan(self, noise_trials: int | None, pfa_method: str) -> Plan:
        computed = batches.thresholds_by_formula(self.scenario, self._times)
        others = {label: spec for label, spec in self.scenario.filters.items() if label not in computed}
        scenario = self.scenario.model_copy(update={"filters": others})
        return Plan(scenario, [Point(scenario, horizon=self.recording.shape[0])], noise_trials, pfa_method=pfa_method)

    def _thresholds(self, progress: Progress) -> Array:
        levels = {label: fixed_threshold(self.scenario, label, self._times) for label in self.scenario.filters}
        if self._target_free:
            found = thresholds_from_recording(self._target_free, Trials(self.scenario))
        else:
            found = thresholds_from_simulation(self._plan(*self._threshold_options), progress)
            for label, level in batches.thresholds_by_formula(self.scenario, self._times).items():
                found.levels[label] = level
                found.notes.append(
                    f"The threshold of {label} is computed for ideal noise; real frames may give more false alarms."
                )
        self.notes += found.notes
        self._doubts = found.doubts
        return np.array(list((levels | found.levels).values()))

    def _summary(self, columns: dict[str, Array], tracks: list[LabelledStates], thresholds: Array) -> pd.DataFrame:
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
        rules = Rules.of(self.scenario)
        has_sets = bool(self.multi_track_labels) or len(self._truth.states) > 1
        if has_sets:
            scored = [self._truth.score(one, level, rules) for one, level in zip(tracks, thresholds, strict=True)]
            columns = columns | {name: np.array([one[name] for one in scored]) for name in SET_COLUMNS}
        block = {name: values[None] for name, values in columns.items()}
        extra = ExtraColumns(
            smoothed=columns.keys() >= set(SMOOTHED), has_sets=has_sets, decided=self._reporter.decided
        )
        metrics = PointMetrics(labels, thresholds, rules, lambda _: [block], lambda _: [], extra)
        return summary.join(metrics.summary()[_SCORES]).assign(several=has_sets)
