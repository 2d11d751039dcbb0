"""Frames after a square-law detector."""

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.noise.base import PowerSpec
from tbdrun.models.noise.shared.envelope import DetectedNoise


class ExponentialNoise(DetectedNoise):
    """The power of the target plus complex Gaussian noise."""

    frame_kind = "power"
    Parameters = PowerSpec

    def relative_power(self, frames: Array) -> Array:
        return np.asarray(np.abs(frames) * (1 / self.power))
