"""Shift-and-stack, or the velocity-matched filter, for targets on straight paths.

With z a frame in noise sigmas, h the point spread function (PSF) and g the frame's gain, each frame gives

    ψ = g Σ h z        the matched filter, clipped so that no one frame makes a track
    φ = g² Σ h²        its variance, over the cells that are not masked

at each position, and a path's score is its stacked SNR, Σ ψ / √(Σ φ). See Whidden and others, "Fast algorithms for
slow moving asteroids", 2019.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import Field

from tbdrun.arrays import Array
from tbdrun.filters.shared.batch import BatchFilter, BatchSpec
from tbdrun.filters.shared.several import Track
from tbdrun.filters.stack.candidates import Candidates, trimmed
from tbdrun.filters.stack.evidence import CellStatistic, Evidence
from tbdrun.filters.stack.paths import PathSpace
from tbdrun.filters.stack.search import GridSearch
from tbdrun.filters.stack.significance import level_for
from tbdrun.models.belief import Belief
from tbdrun.models.model import Model
from tbdrun.parameters.base import Problem
from tbdrun.parameters.limits import Positive

_REPORTED_FALSE_TRACKS = 3.0  # in a batch of ideal noise; weaker paths are not listed
_GRID_LOSS = 0.8  # the least share of a path's score that its best neighbour on the grid usually keeps
_BRIGHT = 1.6  # times the least reported score; such a track may hide another from the search
_MOST_SEARCHES = 5
_MOST_PATHS = 1e13  # about an hour of one core
_MOST_FRAMES = 4000  # whose sums fit in 16 bits


class ShiftAndStack(BatchFilter):
    """Shift-and-stack: the score is the SNR of the matched filter, summed along a straight path through the batch."""

    uses_snr = False
    tuning_keys = {"clip": [2, 2.5, 3, 4, 6, 10]}  # noqa: RUF012

    class Parameters(BatchSpec):
        clip: Positive | None = Field(
            None, description="The most sigmas that one frame counts for. Default: 4, or more in under 9 frames."
        )
        max_tracks: int = Field(1000, ge=1, le=100_000, description="The most tracks in a batch.")

    def __init__(self, parameters: Parameters, model: Model) -> None:
        super().__init__(parameters, model)
        self.statistic = CellStatistic(model)

    def start(self) -> None:
        self.next_label = 0

    def search(self, frames: Array, times: Array) -> list[list[Track]]:
        space = PathSpace(self.model, self.statistic.psf_sigmas, times)
        evidence = Evidence(self.statistic(frames), self.gains, space, self.parameters.clip)
        least = level_for(_REPORTED_FALSE_TRACKS, space, self.statistic.skewness)
        grid = GridSearch(evidence, _GRID_LOSS * least)
        candidates = Candidates(evidence, grid.floor)
        tracks: list[list[Track]] = [[] for _ in frames]
        first_label = self.next_label
        tiles = grid.tiles
        for _ in range(_MOST_SEARCHES):
            candidates.add(grid.peaks(tiles))
            bright = []
            while self.next_label - first_label < self.parameters.max_tracks and (best := candidates.strongest()):
                # A batch's best path is reported however weak, so that every frame has a score.
                if best.score < least and self.next_label > first_label:
                    break
                path, span = trimmed(evidence, best.path)
                amplitude = self.statistic.amplitude(evidence.peak(path, span), space.cells(path, 0))
                evidence.blank(path, span)
                candidates.rescore_near(path)
                bright += [path] * (best.score > _BRIGHT * least)
                if space.is_fast_enough(path):
                    for number, (x, vx, y, vy) in space.states(path, span):
                        tracks[number].append(Track(self.next_label, best.score, x, vx, y, vy, amplitude))
                    self.next_label += 1
            if not (tiles := grid.tiles_near(bright)):
                break
        return tracks

    @classmethod
    def find_conflicts(cls, parameters: Any, belief: Belief) -> Iterator[Problem]:
        if belief.sensor.type not in ("image", "range_doppler"):
            yield ("type",), "stack takes the image and range_doppler sensors, in whose frames a path is straight"
        elif belief.sensor.is_tapered or np.any(getattr(belief.noise, "correlation", 0)):
            yield ("type",), "stack takes noise whose cells are independent, so no taper and no correlation"
        elif (getattr(belief.noise, "texture_cells", 1) or 1) != 1:
            yield ("type",), "stack takes noise whose cells are independent, so none that share a texture"
        if not belief.motion.part_class.has_velocity:
            yield ("type",), f"stack looks for straight paths, and {belief.motion.type} has no velocity"

    @classmethod
    def working_bytes(cls, parameters: Parameters, belief: Belief) -> float:
        return (parameters.batch or 0) * (4 * math.prod(belief.sensor.cells or ()) + GridSearch.BYTES_PER_FRAME)

    @classmethod
    def why_too_large(cls, parameters: Parameters, belief: Belief, times: Array) -> str | None:
        model = Model(belief)
        paths = PathSpace(model, CellStatistic(model).psf_sigmas, times).count
        if paths <= _MOST_PATHS and times.size <= _MOST_FRAMES:
            return None
        return (
            f"a batch of {times.size:,} frames has {paths:.2g} paths, and the limits are {_MOST_FRAMES:,} and "
            f"{_MOST_PATHS:.0g}. Lower its `batch` or assume.max_speed, or take a part of the frame with --crop"
        )

    @classmethod
    def threshold_for(cls, parameters: Parameters, belief: Belief, times: Array, false_tracks: float) -> float:
        model = Model(belief)
        statistic = CellStatistic(model)
        return level_for(false_tracks, PathSpace(model, statistic.psf_sigmas, times), statistic.skewness)
