"""What every batch filter provides. It sees a batch of frames at once, and so looks ahead."""

import time
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from tbdrun.arrays import ESTIMATE_SIZE, Array
from tbdrun.filters.base import FilterSpec
from tbdrun.filters.shared.several import MultiFilter, Track
from tbdrun.models.belief import Belief


class BatchSpec(FilterSpec):
    batch: int | None = Field(None, ge=1, description="Frames in a batch. Default: the trial, or the recording.")

    def batch_frames(self, frames: int) -> int | None:
        return self.batch or frames


class BatchFilter(MultiFilter):
    """A filter whose `search` takes a batch of frames at once, and returns a list of `Track` for each of them.

    Batches do not overlap, and the last may be short. The false-alarm rates take them as independent.
    `self.gains` (n,) is a steady target's SNR in each frame of the batch, as an amplitude over the usual one. It is 1
    unless the cleaning of a recording has measured otherwise.
    """

    _section = BatchSpec
    takes_uneven_times: ClassVar[bool] = True
    gains: Array

    @classmethod
    def why_too_large(cls, parameters: Any, belief: Belief, times: Array) -> str | None:
        """Return why a batch at these times would take too long to search, and what to narrow, or None."""
        return None

    @classmethod
    def threshold_for(cls, parameters: Any, belief: Belief, times: Array, false_tracks: float) -> float | None:
        """Return the score that so many false tracks pass in a batch of ideal noise, or None if it is not known."""
        return None

    def start(self) -> None:
        """Forget all batches. This is called before each trial."""

    @abstractmethod
    def search(self, frames: Array, times: Array) -> Sequence[Sequence[Track]]:
        """Take frames (n, *cells), and return every track in each, declared or not.

        `times` (n,) count from the trial's first frame, in the units of `period`.
        """

    def step(self, frame: Array) -> Sequence[Track]:
        raise TypeError("a batch filter takes its frames through search")

    def run_batch(self, frames: Array, times: Array, gains: Array) -> tuple[Array, Array]:
        """Take a batch, and return the estimates (8, n) and the CPU seconds (n,), which its frames share evenly."""
        began = time.process_time()
        self.gains = gains
        found = self.search(frames, times)
        if not isinstance(found, list | tuple) or len(found) != len(frames):
            raise TypeError(f"search should return a list for each of the {len(frames)} frames, not {found!r:.60}")
        estimates = np.array([self._strongest(tracks, "search") for tracks in found], np.float64)
        seconds = np.full(len(frames), (time.process_time() - began) / len(frames))
        return self._finish(estimates.reshape(-1, ESTIMATE_SIZE).T.copy()), seconds
