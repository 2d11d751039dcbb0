"""The thresholds of `track`: from simulated noise, as a study sets them, or from recorded frames with no target."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import SCORE, Array
from tbdrun.errors import InputError
from tbdrun.filters.base import FilterSpec
from tbdrun.metrics.steady_state import ExceedanceCurve
from tbdrun.metrics.thresholds import FEWEST_ALARMS
from tbdrun.planning.aims import aims_of
from tbdrun.planning.plan import Plan
from tbdrun.planning.progress import Progress
from tbdrun.recordings.cleaning.pipeline import ExpectedFrames, clean
from tbdrun.recordings.cleaning.spool import Frames, Spool, blocks
from tbdrun.recordings.formats.reading import RecordingInfo
from tbdrun.recordings.formats.stored import shape_text
from tbdrun.scenario.recording import TABLE_ENDINGS, RecordingSpec
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.recorded import read_for
from tbdrun.simulation.trial import Trials
from tbdrun.simulation.world import Kind
from tbdrun.studies.study import simulated_thresholds
from tbdrun.tracking.intervals import intervals_of

_SPAN = re.compile(r"\s*(\d+)\s*:\s*(\d+)\s*")


class Thresholds(NamedTuple):
    """The thresholds that were set for a false-alarm rate, by label."""

    levels: dict[str, float]
    doubts: dict[str, str]  # why a rate is unreliable
    notes: list[str]


def thresholds_from_simulation(plan: Plan, progress: Progress) -> Thresholds:
    """Return the thresholds that a study of the plan's one point sets, in simulated noise."""
    (point,) = plan.points
    found = Thresholds({}, {}, [])
    stored = simulated_thresholds(plan, progress) if point.rates else {}
    caveat = "of simulated noise; real frames may give more false alarms."
    if counted := ", ".join(plan.counted_rates(point)):
        found.notes.append(f"The thresholds of {counted} hold in the steady state, and come from long runs {caveat}")
    for label, aim in point.aims.items():
        series = stored[label]
        found.levels[label] = series.level
        sampled = series.importance_sampled
        if doubt := series.why_unreliable:
            found.doubts[label] = doubt
            found.notes.append(f"Warning: {label}'s threshold for {aim} is unreliable: {doubt}.")
        elif sampled and sampled.late_pfa:
            pfa, low, high = sampled.late_pfa
            found.notes.append(
                f"The threshold of {label} has a steady-state pfa of {pfa:.2g} [{low:.2g}, {high:.2g}] in "
                f"{sampled.trials:,} importance-sampled trials {caveat}"
            )
        found.notes.extend(note for topic, note in series.notes.items() if topic != "keys")
    return found


@dataclass(frozen=True)
class CleanedFrames:
    """A named sequence of cleaned frames, with their intervals if they are uneven."""

    name: str
    frames: Frames
    intervals: Array | None
    phasors: Array | None = None  # (*cells), by which complex frames are turned

    def chunks_for(self, spec: FilterSpec) -> Iterator[Array]:
        """Yield the frames as a filter takes them, some at a time. A batch filter's need not then be joined again."""
        chunks = [self.frames] if spec.batch_frames(1) and isinstance(self.frames, np.ndarray) else blocks(self.frames)
        return (chunk if self.phasors is None else chunk * self.phasors for chunk in chunks)

    def scores(self, trials: Trials, label: str) -> Array:
        """Return a filter's scores on these frames, as (frames,)."""
        followed = trials.run_filter(
            label, Kind.CALIBRATION, 0, self.chunks_for(trials.scenario.filters[label]), self.intervals
        )
        return np.asarray(followed.estimates[SCORE])


def target_free_frames(
    scenario: Scenario,
    given: str | Path,
    source: Path | Array,
    recording: RecordingInfo,
    tracked: CleanedFrames,
    expected: ExpectedFrames,
) -> CleanedFrames:
    """Return the frames that `--calibrate-on` names: some of the `tracked` ones, others of their source, or a file."""
    rates = [aim.per_frame for aim in aims_of(scenario).values()]
    if not rates:
        raise InputError("--calibrate-on: needs the false-alarm rate to set; give --pfa.")
    spec = scenario.recording or RecordingSpec()
    if span := _SPAN.fullmatch(str(given)):
        first, last = map(int, span.groups())
        if not first <= last < recording.whole_shape[0]:
            raise InputError(f"--calibrate-on: should be first:last within 0:{recording.whole_shape[0] - 1}.")
        name = f"frames {first} to {last}"
        part = slice(first - recording.origin[0], last + 1 - recording.origin[0])
        if part.start >= 0 and part.stop <= len(tracked.frames):
            frames = tracked.frames.part(part) if isinstance(tracked.frames, Spool) else tracked.frames[part]
            target_free = CleanedFrames(name, frames, None if tracked.intervals is None else tracked.intervals[part])
        else:
            target_free = _read(name, scenario, source, spec.model_copy(update={"frames": (first, last)}), expected)
    else:
        times = None if str(spec.times).lower().endswith(TABLE_ENDINGS) else spec.times  # a table is of one recording
        target_free = _read(
            str(given), scenario, Path(given), spec.model_copy(update={"frames": None, "times": times}), expected
        )
    if target_free.frames.shape[1:] != tracked.frames.shape[1:]:
        raise InputError(
            f"--calibrate-on: the frames of {given} are {shape_text(target_free.frames.shape[1:])}, and those tracked "
            f"{shape_text(tracked.frames.shape[1:])}. A threshold holds for one size only."
        )
    if len(target_free.frames) < (needed := math.ceil(FEWEST_ALARMS / min(rates) - 1e-9)):
        raise InputError(
            f"--calibrate-on: a rate of {min(rates):g} a frame needs {needed:,} frames, to hold {FEWEST_ALARMS} false "
            f"alarms, and {given} has {len(target_free.frames):,}. Give more frames, or a higher pfa."
        )
    return replace(target_free, phasors=tracked.phasors)


def _read(
    name: str, scenario: Scenario, source: Path | Array, spec: RecordingSpec, expected: ExpectedFrames
) -> CleanedFrames:
    spec = spec.model_copy(update={"learn_frames": None})
    recording = read_for(scenario.model_copy(update={"recording": spec}), source)
    intervals = intervals_of(recording.times)
    cleaned = clean(recording.frames, spec, expected, recording.origin[0], None, intervals, overwrite=True)
    return CleanedFrames(name, cleaned.frames, intervals)


def thresholds_from_recording(target_free: CleanedFrames, trials: Trials) -> Thresholds:
    """Return the thresholds that give each filter's pfa on recorded frames with no target."""
    found = Thresholds({}, {}, [])
    for label, aim in aims_of(trials.scenario).items():
        scores = np.fmax(target_free.scores(trials, label), -np.inf)
        curve = ExceedanceCurve.of(scores[None], np.ones((1, scores.size)), counts_tracks=aim.counts_tracks)
        found.levels[label] = curve.threshold(aim.per_frame)
        alarms = scores > found.levels[label]
        bursts = int(np.sum(np.diff(alarms.astype(int), prepend=0) > 0))
        found.notes.append(
            f"The threshold of {label} comes from {target_free.name}, where {alarms.sum():,} frames pass it, "
            f"in {bursts:,} separate run{'s' * (bursts != 1)}."
        )
        if bursts < FEWEST_ALARMS:
            found.doubts[label] = f"it rests on only {bursts} separate false alarm{'s' * (bursts != 1)}"
            found.notes.append(
                f"Warning: {label}'s rate may be several times off, as {found.doubts[label]}. Calibrate on more frames."
            )
    return found
