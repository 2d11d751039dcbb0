"""Frames on their way through the cleaning steps."""

import math
from dataclasses import dataclass, field

import numpy as np

from tbdrun.arrays import Array
from tbdrun.recordings.cleaning.robust import deviation, median
from tbdrun.scenario.recording import RecordingSpec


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
    pointing: Array | None = None  # (frame, axis): where the stars lie, against a reference frame
    shifts: Array | None = None  # (frame, axis): add to a place in `frames` for the place as recorded
    notes: list[str] = field(default_factory=list)

    @property
    def is_signed(self) -> bool:
        return not self.is_envelope and not np.iscomplexobj(self.frames)

    def noise(self, values: Array) -> float:
        """The root mean square of the noise in `values`; NaN where there is none."""
        if self.is_signed:
            return deviation(values)
        return median(np.abs(values)) / math.sqrt(math.log(2)) or math.nan

    def typical_noise(self) -> float:
        return 1.0 if self.is_scaled else median(np.array([self.noise(frame) for frame in self.frames]))
