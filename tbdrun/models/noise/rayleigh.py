"""Frames after an envelope detector."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.noise.base import PowerSpec
from tbdrun.models.noise.shared.envelope import DetectedNoise


class RayleighNoise(DetectedNoise):
    """The envelope of the target plus complex Gaussian noise."""

    frame_kind = "envelope"
    Parameters = PowerSpec

    def relative_power(self, frames: Array) -> Array:
        return np.asarray(np.square(frames * self.power**-0.5))
