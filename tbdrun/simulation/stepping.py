"""The one way to step a filter over frames, for trials, recordings, replays, importance sampling and live data."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tbdrun.arrays import SCORE, STATE, Array, LabelledStates
from tbdrun.filters import BatchFilter, MultiFilter, build_filter, why_times_must_be_even
from tbdrun.filters.base import blank_estimates
from tbdrun.filters.shared.normalisation import Normaliser
from tbdrun.filters.shared.smoothing import SmoothingFilter
from tbdrun.numerics.random import Random
from tbdrun.scenario.scenario import Scenario

_PROGRESS_STEPS = 100  # in each chunk of frames


class FilterOutput(NamedTuple):
    """One filter's answers to the frames of a trial or a recording."""

    estimates: Array  # (ESTIMATE_SIZE, frames)
    cpu_seconds: Array  # (frames,)
    smoothed: Array | None  # (STATE_SIZE, frames)
    tracks: LabelledStates | None = None  # of a multi-track filter

    @property
    def labelled_states(self) -> LabelledStates:
        """The filter's labelled tracks. A single-target filter has one, with the label 0."""
        return self.tracks or LabelledStates.of_one(self.estimates[STATE], self.estimates[SCORE])

    def with_only(self, tracks: LabelledStates, frames: Array) -> "FilterOutput":
        """Return the output with the strongest of `tracks` as the estimate of these frames, which have lost a track."""
        if not frames.size:
            return self
        estimates = self.estimates.copy()
        estimates[:, frames] = np.nan
        estimates[SCORE, frames] = -np.inf
        own = tracks.take(np.isin(tracks.frames, frames))
        own = own.take(np.argsort(-own.scores, kind="stable"))
        own = own.take(np.unique(own.frames, return_index=True)[1])
        estimates[SCORE, own.frames] = own.scores
        estimates[STATE, own.frames] = own.states
        return self._replace(estimates=estimates, tracks=tracks if self.tracks else None)


class Stepper:
    """One of a scenario's filters, built once and run on many sequences of frames."""

    def __init__(self, scenario: Scenario, label: str) -> None:
        self.spec = scenario.filters[label]
        self.filter = build_filter(scenario, label)
        self._takes_intervals = self.filter.uses_motion and not why_times_must_be_even(scenario, label)
        self.batch = self.spec.batch_frames(scenario.frames)
        needs = (self.filter.model, self.spec.is_multi_track)
        self._normaliser = Normaliser(*needs) if Normaliser.is_needed(*needs) else None

    def start(self, random: Random) -> None:
        """Forget all frames, and draw from this stream from here on."""
        self.filter.restart(random)
        self._elapsed = 0.0  # in periods, at the next frame if its interval is 1
        if self._normaliser:
            self._normaliser.start()

    def advance(self, frames: Array, interval: float | None = None) -> tuple[Array, Array]:
        """Take frames (n, *cells), and return the estimates (ESTIMATE_SIZE, n) and the CPU seconds (n,).

        `interval` is the time before each frame, in periods. A filter that cannot use it takes the frames as even.
        A batch filter takes the frames as whole batches, of which the last may be short.
        """
        if self.batch:
            return _joined(list(self._batches([frames], None, None, None)))
        if interval is not None and self._takes_intervals:
            self.filter.model.set_interval(interval)
        if self._normaliser:
            return self._advance_normalised(frames, self._normaliser)
        # A user's filter gets a copy, so that it cannot change what the others see.
        return self.filter.run(frames.copy() if self.spec.plugin else frames)

    def _advance_normalised(self, frames: Array, normaliser: Normaliser) -> tuple[Array, Array]:
        """Take the frames one at a time, since each has gains of its own."""
        steps = []
        clock = [time.process_time()]
        for frame in frames:
            steps.append(self.filter.run(normaliser(frame)[None]))
            clock.append(time.process_time())
        found, own_seconds = _joined(steps)
        return found, own_seconds if self.spec.is_program else np.diff(clock)

    def run(
        self,
        random: Random,
        chunks: Iterable[Array],
        intervals: Array | None = None,
        tick: Callable[[int], None] | None = None,
        smooth: bool = False,
        gains: Array | None = None,
    ) -> FilterOutput:
        """Start afresh, and take every frame of the chunks, each of which is (n, *cells).

        `intervals` (frames,) are the times before the frames, in periods. `tick` is told how many more frames are
        done, at least once for each chunk. `smooth` asks for the smoothed path, if the filter's keys do too.
        `gains` (frames,) are for `BatchFilter.gains`.
        """
        self.start(random)
        smoother = self.filter if smooth and self.spec.smooths and isinstance(self.filter, SmoothingFilter) else None
        if smoother:
            smoother.keep_history()
        if self.batch:
            steps = self._batches(chunks, intervals, gains, tick)
        else:
            steps = self._steps(chunks, intervals if self._takes_intervals else None, tick)
        estimates, cpu_seconds = _joined(list(steps))
        path = None
        if smoother:
            began = time.process_time()
            path = smoother.smoothed_path()
            cpu_seconds[-1] += time.process_time() - began
            smoother.model.sensor.fold(path)
            path[smoother.model.missing_rows] = np.nan
        tracks = (
            self.filter.take_tracks() if isinstance(self.filter, MultiFilter) and self.spec.is_multi_track else None
        )
        return FilterOutput(estimates, cpu_seconds, path, tracks)

    def _steps(
        self, chunks: Iterable[Array], intervals: Array | None, tick: Callable[[int], None] | None
    ) -> Iterator[tuple[Array, Array]]:
        """Advance by as many frames at once as the intervals and the progress reports allow."""
        done = 0
        for chunk in chunks:
            length = 1 + len(chunk) // _PROGRESS_STEPS if tick else len(chunk)
            length = length if intervals is None else 1
            for start in range(0, len(chunk), length):
                frames = chunk[start : start + length]
                yield self.advance(frames, None if intervals is None else float(intervals[done]))
                done += len(frames)
                if tick:
                    tick(len(frames))

    def _batches(
        self, chunks: Iterable[Array], intervals: Array | None, gains: Array | None, tick: Callable[[int], None] | None
    ) -> Iterator[tuple[Array, Array]]:
        assert isinstance(self.filter, BatchFilter)
        assert self.batch
        done = 0
        for frames in _regrouped(chunks, self.batch):
            own = slice(done, done + len(frames))
            steps = np.ones(len(frames)) if intervals is None else np.r_[1, intervals[1:]][own]
            times = self._elapsed + steps.cumsum() - 1
            self._elapsed += steps.sum()
            if self._normaliser:
                frames = np.array([self._normaliser(frame) for frame in frames])
            elif self.spec.plugin:
                frames = frames.copy()
            own_gains = np.ones(len(frames)) if gains is None else gains[own]
            yield self.filter.run_batch(frames, self.filter.model.period * times, own_gains)
            done = own.stop
            if tick:
                tick(len(frames))


def _regrouped(chunks: Iterable[Array], length: int) -> Iterator[Array]:
    """Yield the chunks' frames in runs of this length, and then those that are left."""
    waiting: list[Array] = []
    for chunk in chunks:
        while len(chunk):
            lacking = length - sum(map(len, waiting))
            waiting.append(chunk[:lacking])
            chunk = chunk[lacking:]
            if len(waiting[-1]) == lacking:
                yield waiting[0] if len(waiting) == 1 else np.concatenate(waiting)
                waiting = []
    if waiting:
        yield waiting[0] if len(waiting) == 1 else np.concatenate(waiting)


def _joined(steps: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    if not steps:
        return blank_estimates(0), np.zeros(0)
    estimates, cpu_seconds = steps[0] if len(steps) == 1 else map(np.hstack, zip(*steps, strict=True))
    return estimates, cpu_seconds
