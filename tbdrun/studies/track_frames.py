"""Recorded frames as the filters get them: cleaned, and with the intervals between them."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tbdrun.arrays import SCORE, Array
from tbdrun.errors import InputError
from tbdrun.filters import why_times_must_be_even
from tbdrun.metrics.thresholds import FEWEST_ALARMS, calibrate
from tbdrun.recordings.cleaning.pipeline import Wanted, clean
from tbdrun.recordings.cleaning.spool import Frames, Spool, blocks
from tbdrun.recordings.formats.reading import Outline
from tbdrun.recordings.formats.stored import shape_text
from tbdrun.scenario.recording import TABLE_ENDINGS, RecordingSpec
from tbdrun.scenario.scenario import Scenario
from tbdrun.simulation.recorded import read_for
from tbdrun.simulation.trial import Trials
from tbdrun.simulation.world import Kind
from tbdrun.studies.unstored import Thresholds

_EVEN_ENOUGH = 0.05  # of a step: how far a frame may be from its place on an even clock
_SPAN = re.compile(r"\s*(\d+)\s*:\s*(\d+)\s*")


def intervals_of(times: Array | None) -> Array | None:
    """The time before each frame, in median steps; None if they are even."""
    if times is None or len(times) < 3:
        return None
    steps = np.diff(times)
    if np.abs(times - np.linspace(times[0], times[-1], len(times))).max() < _EVEN_ENOUGH * np.median(steps):
        return None
    return np.asarray(np.r_[1, steps / np.median(steps)])


def describe_intervals(scenario: Scenario, intervals: Array) -> list[str]:
    """Refuses a filter that cannot follow times which were asked for. Those merely found give a warning."""
    notes = [
        f"The frames are unevenly timed: steps are {intervals.min():.3g} to {intervals.max():.3g} times the median "
        "one, for which `period` stands."
    ]
    for label in scenario.filters:
        if reason := why_times_must_be_even(scenario, label):
            if scenario.recording and scenario.recording.times:
                raise InputError(
                    f"{label}: cannot follow uneven times, as {reason}. Leave it out, or give --times none."
                )
            notes.append(f"Warning: {label} takes them as even, as {reason}. Use a particle filter or cfar_kalman.")
    return notes


@dataclass(frozen=True)
class Stretch:
    """Cleaned frames."""

    name: str
    frames: Frames
    intervals: Array | None

    def scores(self, trials: Trials, label: str) -> Array:
        followed = trials.follow(label, Kind.CALIBRATION, 0, blocks(self.frames), self.intervals)
        return np.asarray(followed.estimates[SCORE])


def empty_stretch(
    scenario: Scenario, given: str | Path, source: Path | Array, recording: Outline, tracked: Stretch, wanted: Wanted
) -> Stretch:
    """The frames that `--calibrate-on` names: some of the `tracked` ones, others of their source, or a file."""
    rates = [spec.target_pfa for spec in scenario.filters.values() if spec.target_pfa]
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
            stretch = Stretch(name, frames, None if tracked.intervals is None else tracked.intervals[part])
        else:
            stretch = _read(name, scenario, source, spec.model_copy(update={"frames": (first, last)}), wanted)
    else:
        times = None if str(spec.times).lower().endswith(TABLE_ENDINGS) else spec.times  # a table is of one recording
        stretch = _read(
            str(given), scenario, Path(given), spec.model_copy(update={"frames": None, "times": times}), wanted
        )
    if stretch.frames.shape[1:] != tracked.frames.shape[1:]:
        raise InputError(
            f"--calibrate-on: the frames of {given} are {shape_text(stretch.frames.shape[1:])}, and those tracked "
            f"{shape_text(tracked.frames.shape[1:])}. A threshold holds for one size only."
        )
    if len(stretch.frames) < (needed := math.ceil(FEWEST_ALARMS / min(rates) - 1e-9)):
        raise InputError(
            f"--calibrate-on: a pfa of {min(rates):g} needs {needed:,} frames, to hold {FEWEST_ALARMS} false alarms, "
            f"and {given} has {len(stretch.frames):,}. Give more frames, or a higher pfa."
        )
    return stretch


def _read(name: str, scenario: Scenario, source: Path | Array, spec: RecordingSpec, wanted: Wanted) -> Stretch:
    spec = spec.model_copy(update={"learn_frames": None})
    recording = read_for(scenario.model_copy(update={"recording": spec}), source)
    intervals = intervals_of(recording.times)
    cleaned = clean(recording.frames, spec, wanted, recording.origin[0], None, intervals, overwrite=True)
    return Stretch(name, cleaned.frames, intervals)


def thresholds_from(stretch: Stretch, trials: Trials) -> Thresholds:
    found = Thresholds({}, {}, [])
    for label, spec in trials.scenario.filters.items():
        if spec.target_pfa:
            scores = stretch.scores(trials, label)
            block = {"score": scores[None, None]}
            (calibration,) = calibrate(lambda _: [block], len(scores), [spec.target_pfa])  # noqa: B023
            found.levels[label] = calibration.threshold
            alarms = scores > calibration.threshold
            bursts = int(np.sum(np.diff(alarms.astype(int), prepend=0) > 0))
            found.notes.append(
                f"The threshold of {label} comes from {stretch.name}, where {alarms.sum():,} frames pass it, "
                f"in {bursts:,} separate run{'s' * (bursts != 1)}."
            )
            if bursts < FEWEST_ALARMS:
                found.doubts[label] = f"it rests on only {bursts} separate false alarm{'s' * (bursts != 1)}"
                found.notes.append(
                    f"Warning: {label}'s rate may be several times off, as {found.doubts[label]}. "
                    "Calibrate on more frames."
                )
    return found
