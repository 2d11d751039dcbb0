"""Frames on their way through the cleaning steps."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.robust import deviation, median
from tbdrun.recordings.cleaning.threads import each
from tbdrun.scenario.recording import RecordingSpec

_SOURCE_SIGMA = 5


@dataclass
class Stack:
    """Steps change `frames` in place. They hold amplitudes, never powers: signed, complex or envelopes."""

    frames: Array
    spec: RecordingSpec
    blur: float  # of a target, in cells
    is_envelope: bool
    learn: slice  # the frames from which the scene and its noise are learnt
    is_scaled: bool = False  # the noise has a root mean square of 1
    sources: Array | None = None  # the static scene that was subtracted
    starlight: Array | None = None  # the stars that were subtracted, in noise deviations, at their median place
    pointing: Array | None = None  # (frame, axis): where the stars lie, against a reference frame
    shifts: Array | None = None  # (frame, axis): add to a place in `frames` for the place as recorded
    intervals: Array | None = None  # the time before each frame, in median steps, unless they are even
    notes: list[str] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)  # of frames, by a note with a place for the number
    own: slice | None = None  # in a stretch of a recording, the frames that are not there only to be looked at

    @property
    def is_signed(self) -> bool:
        return not self.is_envelope and not np.iscomplexobj(self.frames)

    def noise(self, values: Array) -> float:
        """The root mean square of the noise in `values`; NaN where there is none."""
        if self.is_signed:
            return deviation(values)
        return median(np.abs(values)) / math.sqrt(math.log(2)) or math.nan

    def source_cells(self) -> Array:
        if self.starlight is not None:
            return np.asarray(self.starlight > 1)
        if self.sources is None:
            return np.zeros(self.frames.shape[1:], bool)
        size = np.abs(self.sources) if np.iscomplexobj(self.sources) else self.sources
        return np.asarray(size - median(size) > _SOURCE_SIGMA * deviation(size))

    def typical_noise(self) -> float:
        return 1.0 if self.is_scaled else median(np.array(each(self.noise, self.frames)))
