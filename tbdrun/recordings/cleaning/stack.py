"""The state that the cleaning steps share."""

import math
from collections import Counter
from dataclasses import dataclass
from dataclasses import field as default

import numpy as np

from tbdrun.arrays import Array
from tbdrun.numerics.threads import thread_map
from tbdrun.recordings.cleaning.calibration import Calibration
from tbdrun.recordings.cleaning.robust import median, robust_sigma
from tbdrun.recordings.cleaning.sky.field import Mover, StarField
from tbdrun.recordings.cleaning.sky.pointing import Pointing
from tbdrun.scenario.recording import RecordingSpec

MIN_PSF_SIGMA = 0.6  # a sampled Gaussian that is narrower has the wrong area
_SOURCE_SIGMA = 5
_SPEED_MARGIN = 1.25  # on `max_speed`, which a filter's tracks can pass a little


@dataclass
class Stack:
    """A stack of frames (frames, *cells) that the steps change in place, with what earlier steps have estimated.

    The frames hold amplitudes, never powers. These are signed real values, complex values or envelopes.
    """

    frames: Array
    spec: RecordingSpec
    psf_sigma: float  # in cells
    is_envelope: bool
    training: slice  # the frames from which the scene and its noise are estimated
    is_scaled: bool = False  # the noise has a root mean square of 1
    static_scene: Array | None = None  # (*cells): the temporal median that was subtracted
    star_template: Array | None = None  # (rows, columns): the subtracted stars in noise sigmas, at the median pointing
    speeds: tuple[float, float] = (0.0, 1.5)  # the least and the most that filters assume, in cells a step on an axis
    pointing: Pointing | None = None  # where it is known beforehand
    stated_pointing: Pointing | None = None  # as the frames' headers give it
    field: StarField | None = None
    measured_psf_sigma: float | None = None  # where the stars' PSF has replaced the scenario's
    is_registered: bool = False  # the frames' cells are those of the sky
    calibration: Calibration = default(default_factory=Calibration)
    intervals: Array | None = None  # (frames,): the time before each frame, in median steps; None if even
    left_out: tuple[str, ...] = ()  # the steps for which there are too few frames
    notes: list[str] = default(default_factory=list)
    counts: Counter[str] = default(default_factory=Counter)  # numbers of frames, by the format string of a note
    core: slice | None = None  # in a chunk, the frames that are neither overlap nor loaded only for training

    @property
    def is_signed(self) -> bool:
        return not self.is_envelope and not np.iscomplexobj(self.frames)

    @property
    def training_count(self) -> int:
        return len(self.frames[self.training])

    @property
    def times(self) -> Array:
        """The time of each frame since the first, in median steps."""
        return (
            np.arange(len(self.frames), dtype=float)
            if self.intervals is None
            else self.intervals.cumsum() - self.intervals[0]
        )

    @property
    def movers(self) -> list[Mover]:
        """The bright movers of a star field that are slow enough for the filters, and are therefore protected."""
        found = self.field.movers if self.field else []
        limit = _SPEED_MARGIN * self.speeds[1]
        return [one for one in found if max(abs(one.velocity.real), abs(one.velocity.imag)) <= limit]

    def reach(self, number: int, other: int) -> int:
        """Return how many cells on an axis a target's image can move between two adjacent frames."""
        steps = 1 if self.intervals is None else self.intervals[max(number, other)]
        return min(
            max(round(1 + 2 * self.psf_sigma), math.ceil(self.speeds[1] * steps + 1)), max(self.frames.shape[1:])
        )

    def noise(self, values: Array) -> float:
        """Return a robust estimate of the noise RMS in `values`, or NaN if there is no noise.

        Magnitudes are taken as Rayleigh distributed, for which RMS = median / sqrt(ln 2).
        """
        if self.is_signed:
            return robust_sigma(values)
        return median(np.abs(values)) / math.sqrt(math.log(2)) or math.nan

    def source_mask(self) -> Array:
        """Return a mask (*cells) of the stars or other static sources that were subtracted."""
        if self.star_template is not None:
            return np.asarray(self.star_template > 1)
        if self.static_scene is None:
            return np.zeros(self.frames.shape[1:], bool)
        magnitude = np.abs(self.static_scene) if np.iscomplexobj(self.static_scene) else self.static_scene
        return np.asarray(magnitude - median(magnitude) > _SOURCE_SIGMA * robust_sigma(magnitude))

    def median_noise(self) -> float:
        """Return the median over the frames of their noise RMS."""
        return 1.0 if self.is_scaled else median(np.array(thread_map(self.noise, self.frames)))
