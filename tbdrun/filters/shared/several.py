"""What every multi-track filter provides."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from itertools import chain
from math import inf, nan
from numbers import Integral
from typing import NamedTuple

import numpy as np
from pydantic import Field

from tbdrun.arrays import STATE_NAMES, Array, LabelledStates
from tbdrun.filters.base import Estimate, Filter, FilterSpec
from tbdrun.numerics.random import Random
from tbdrun.parameters.limits import CELLS


class Track(NamedTuple):
    """One of a filter's tracks in one frame. It keeps its `label`, a whole number, for as long as it lives."""

    label: int
    score: float
    x: float = nan
    vx: float = nan
    y: float = nan
    vy: float = nan
    amplitude: float = nan
    spread: float = nan


class MultiTrackSpec(FilterSpec):
    per_cells: int | None = Field(
        None,
        ge=1,
        le=CELLS,
        description="The assumed `p_birth` and `p_initial` are for this many cells, so that one scenario serves frames "
        "of any size. Default: the whole frame.",
    )
    max_tracks: int = Field(5000, ge=1, le=100_000, description="Beyond this many tracks, the weakest end.")

    def area(self, cells: int) -> float:
        """Return the area of a frame of this many cells, in units of `per_cells`."""
        return cells / (self.per_cells or cells)


class MultiFilter(Filter):
    """A `Filter` whose `step` returns a list of `Track`. Each is declared if its own score passes the threshold."""

    @abstractmethod
    def step(self, frame: Array) -> Sequence[Track]:
        """Take the next frame, and return every track, declared or not."""

    def restart(self, random: Random) -> None:
        self._reports: list[Array] = []
        super().restart(random)

    def latest_tracks(self) -> list[Track]:
        """Return the tracks of the last frame."""
        tracks = self._reports[-1].copy()
        self.model.sensor.fold(tracks.T[Track._fields.index("x") :])
        tracks[:, [Track._fields.index(STATE_NAMES[row]) for row in self.model.missing_rows]] = nan
        return [Track(int(label), *rest) for label, *rest in tracks.tolist()]

    def take_tracks(self) -> LabelledStates:
        """Return and forget the tracks of the frames since the last call. Those frames count from 0."""
        frames = np.repeat(np.arange(len(self._reports)), [len(report) for report in self._reports])
        labels, scores, *states, _ = np.vstack([np.zeros((0, len(Track._fields))), *self._reports]).T
        self._reports = []
        tracks = LabelledStates(frames, labels.astype(np.int64), scores, np.array(states))
        self.model.sensor.fold(tracks.states)
        tracks.states[self.model.missing_rows] = nan
        return tracks

    def _estimate(self, frame: Array) -> Estimate:
        """Take a frame, record all its tracks, and return the strongest as an `Estimate`."""
        return self._strongest(self.step(frame), "step")

    def _strongest(self, tracks: Sequence[Track], method: str) -> Estimate:
        if not isinstance(tracks, list | tuple) or not _are_all(tracks, Track):
            raise TypeError(f"{method} should return a list of tbdrun.Track for a frame, not {tracks!r:.60}")
        labels = {track[0] for track in tracks}
        if len(labels) < len(tracks) or not _are_all(labels, Integral) or not _are_exact_in_floats(labels):
            raise ValueError("each track of a frame should have a whole number of its own as its label")
        report = np.fromiter(chain.from_iterable(tracks), np.float64).reshape(-1, len(Track._fields))
        self._reports.append(report)
        if not tracks:
            return Estimate(-inf)
        _, *strongest, spread = tracks[int(np.fmax(report[:, 1], -inf).argmax())]
        return Estimate._make((*strongest, nan, spread))


def _are_all(values: Iterable[object], kind: type) -> bool:
    return all(issubclass(one, kind) for one in set(map(type, values)))


def _are_exact_in_floats(labels: set[int]) -> bool:
    return not labels or -(2**53) < int(min(labels)) <= int(max(labels)) < 2**53
