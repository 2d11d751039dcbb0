"""The envelope or the power of a target in complex Gaussian noise, where the phase is lost."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from tbdrun.arrays import Array
from tbdrun.models.echo import STEADY, Echo
from tbdrun.models.kernels import draws, pooled, ratios
from tbdrun.models.noise.base import KernelLaw, Noise
from tbdrun.models.noise.shared.mapped import WindowNoise
from tbdrun.numerics.random import Random
from tbdrun.parameters.base import Problem


class DetectedNoise(Noise):
    def __init__(self, parameters: Any, echo: Echo = STEADY) -> None:
        super().__init__(parameters)
        self.echo = echo
        self.target_shape = echo.shape_by("cell")
        law = (ratios.Rician, ratios.Swerling1, ratios.Swerling3)[self.target_shape]
        self.kernel_law = KernelLaw(law(self.power**-0.5), log_factor=1.0 if self.target_shape else 0.5)

    @classmethod
    def for_frames(cls, parameters: Any, shape: tuple[int, ...], echo: Echo) -> Noise:
        return ScanNoise(cls(parameters), echo) if echo.shape_by("frame") else cls(parameters, echo)

    @classmethod
    def find_echo_conflicts(cls, parameters: Any, echo: Echo) -> Iterator[Problem]:
        yield from ()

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

    def log_ratio(self, values: Array, signal: Array) -> Array:
        from scipy.special import i0e  # slow to import, and particle filters never come here

        power = self.relative_power(values)
        snr = signal**2 / self.power
        if not self.target_shape:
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


class ScanNoise(WindowNoise):
    """The same frames, for a target whose power is drawn once a frame."""

    def __init__(self, steady: DetectedNoise, echo: Echo) -> None:
        super().__init__(steady.parameters)
        self.steady = steady
        self.echo = echo
        self.frame_kind = steady.frame_kind
        self.kernel_law = KernelLaw(pooled.Scan(self.power**-0.5, float(echo.shape)), is_pooled=True)

    def draw(self, signal: Array, random: Random) -> Array:
        return self.steady.draw(signal, random)

    def for_kernel(self, frames: Array) -> Array:
        return self.steady.for_kernel(frames)
