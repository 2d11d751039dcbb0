"""The envelope or the power of a target in complex Gaussian noise, where the phase is lost."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.kernels import draws, ratios
from tbdrun.models.noise.base import KernelLaw, Noise
from tbdrun.numerics.random import Random

# The shape of the gamma law of a fluctuating target's power.
_SWERLING_SHAPES = {"swerling1": 1, "swerling3": 2}


class DetectedNoise(Noise):
    takes_fluctuation = True

    def __init__(self, parameters: Any, fluctuation: str = "steady") -> None:
        super().__init__(parameters)
        self.target_shape = _SWERLING_SHAPES.get(fluctuation)
        law = {None: ratios.Rician, 1: ratios.Swerling1, 2: ratios.Swerling3}[self.target_shape]
        self.kernel_law = KernelLaw(law(self.power**-0.5), log_factor=1.0 if self.target_shape else 0.5)

    @classmethod
    def for_frames(cls, parameters: Any, shape: tuple[int, ...], fluctuation: str) -> Self:
        return cls(parameters, fluctuation)

    @abstractmethod
    def relative_power(self, frames: Array) -> Array:
        """The power in each cell, over that of the noise."""

    def draw(self, signal: Array, random: Random) -> Array:
        frames = np.empty(signal.shape, np.float32)
        signal = np.ascontiguousarray(signal, np.float32)
        draws.detect(
            signal.ravel(), (self.power / 2) ** 0.5, self.frame_kind == "envelope", frames.ravel(), random.lanes
        )
        return frames

    def fluctuate(self, signal: Array, random: Random) -> Array:
        if self.target_shape:
            # The noise has no preferred phase, so the target's magnitude is all that has to be drawn.
            lit = np.flatnonzero(signal != 0)
            signal.flat[lit] *= np.sqrt(random.generator.gamma(self.target_shape, 1 / self.target_shape, lit.size))
        return signal

    def log_ratio(self, values: Array, signal: Array) -> Array:
        from scipy.special import i0e  # slow to import, and particle filters never come here

        power = self.relative_power(values)
        snr = signal**2 / self.power
        if self.target_shape is None:
            x = 2 * np.sqrt(power * snr)
            return np.asarray(np.log(i0e(x)) + x - snr)
        s = snr / self.target_shape
        u = power * s / (1 + s)
        return np.asarray(u - self.target_shape * np.log1p(s) + (self.target_shape - 1) * np.log1p(u))

    def for_kernel(self, frames: Array) -> Array:
        if self.target_shape:
            return self.relative_power(frames)
        envelope = frames if self.frame_kind == "envelope" else np.sqrt(np.abs(frames))
        return np.asarray(envelope * (2 * self.power**-0.5))
